//! The status at a glance.

use std::time::Duration;

use bp_safe_config::text::{counted, joined};
use bp_safe_config::units::{format_rough_duration, format_size};
use bp_safe_edhoc::Suite;

use crate::control::report::{Agent, Peer, Report, Sa, Session, Waiting};
use crate::control::roster;
use crate::terminal::sheet::Sheet;

/// Open activities listed for one peer; the rest are counted.
const ACTIVITIES_SHOWN: usize = 4;

pub(super) fn render(report: &Report) -> Sheet {
    let mut sheet = Sheet::default();
    sheet.heading(0, "node", &report.node);
    sheet.row("listening", joined(&report.listeners));
    if let Some(bridge) = &report.bridge {
        let state = (bridge.pid).map_or("not running".into(), |pid| {
            format!("running as process {pid}")
        });
        let (starts, sent) = (counted(bridge.starts, "start"), counted(bridge.sent, "PDU"));
        let (received, waiting) = (bridge.received, bridge.waiting);
        sheet.row(
            "bridge",
            format_args!("{state}, {starts}; {sent} sent, {received} received, {waiting} waiting"),
        );
        if let Some(failure) = &bridge.failure {
            sheet.row("BRIDGE FAILURE", failure);
        }
    }
    if let Some(failure) = &report.store_failure {
        sheet.row("STORE FAILURE", failure);
    }
    if let Some(failure) = &report.export_hook_failure {
        sheet.row("HOOK FAILURE", failure);
    }
    if let Some(behind) = report.clock_behind_s.map(rough) {
        sheet.row(
            "warning",
            format_args!(
                "the clock is {behind} behind a date at which this node has run; \
                 until it is set, bundles carry their age and no creation time"
            ),
        );
    }
    for warning in report.expiries.iter().flat_map(|expiry| &expiry.warning) {
        sheet.row("warning", warning);
    }
    let (for_agent, others): (Vec<_>, _) =
        report.waiting.iter().partition(|it| it.reason == "agent");
    others.iter().for_each(|queue| waiting(&mut sheet, queue));
    let unfinished = &report.reassembling;
    if unfinished.bundles > 0 {
        let (bundles, size) = (
            counted(unfinished.bundles, "bundle"),
            format_size(unfinished.bytes),
        );
        sheet.row(
            "reassembling",
            format_args!("{bundles} ({size}) with fragments missing"),
        );
    }
    if let Some(status) = &report.agent {
        agent(&mut sheet, status);
        for_agent
            .iter()
            .for_each(|queue| waiting(&mut sheet, queue));
    }
    if let Some(status) = &report.roster {
        roster(&mut sheet, status);
    }
    for status in &report.peers {
        peer(&mut sheet, status);
    }
    for status in &report.sessions {
        session(&mut sheet, status);
    }
    let mut counters = report
        .counters
        .iter()
        .filter(|(_, count)| **count > 0)
        .peekable();
    if counters.peek().is_some() {
        sheet.heading(0, "counters", "");
        counters.for_each(|(name, count)| sheet.row(name, count));
    }
    sheet
}

fn agent(sheet: &mut Sheet, agent: &Agent) {
    sheet.heading(0, "agent", agent.address.as_deref().unwrap_or("not known"));
    for port in &agent.ports {
        let next_hop =
            (port.next_hop.as_ref()).map(|peer| format!(", with {peer} as the next hop"));
        sheet.row(
            "sends to",
            port.listen.clone() + &next_hop.unwrap_or_default(),
        );
    }
    contact(sheet, agent.last_heard_s, agent.failure.as_deref());
}

fn contact(sheet: &mut Sheet, last_heard_s: Option<f64>, failure: Option<&str>) {
    let heard = last_heard_s.map(|ago| format!("{} ago", rough(ago)));
    sheet.row(
        "last heard",
        heard.as_deref().unwrap_or("not since the daemon started"),
    );
    if let Some(failure) = failure {
        sheet.row("link failure", failure);
    }
}

fn peer(sheet: &mut Sheet, peer: &Peer) {
    sheet.heading(0, "peer", &peer.node);
    let link = if peer.link_up { "" } else { ", link down" };
    sheet.row("state", format_args!("{}{link}", peer.state));
    let address = peer.address.map(|address| match peer.transport.as_deref() {
        None | Some("udp") => address.to_string(),
        Some(scheme) => format!("{scheme}://{address}"),
    });
    let unaddressed = if peer.bridged {
        "through the bridge"
    } else {
        "not known"
    };
    sheet.row("address", address.as_deref().unwrap_or(unaddressed));
    contact(sheet, peer.last_heard_s, peer.link_failure.as_deref());
    if let Some(primary) = &peer.primary {
        let key = key(primary.generation, primary.age_s, primary.rekey_in_s);
        sheet.row("primary", format_args!("suite {}, {key}", primary.suite));
    }
    if peer.primary.is_some() || !peer.sas.is_empty() {
        sheet.row("key exchange", key_exchange(peer));
    }
    for activity in peer.activities.iter().take(ACTIVITIES_SHOWN) {
        let (step, time) = (&activity.step, rough(activity.waiting_s));
        let again = counted(activity.retransmissions.into(), "retransmission");
        sheet.row(
            "waiting",
            format_args!("{step} unanswered for {time}, {again}"),
        );
    }
    if peer.activities.len() > ACTIVITIES_SHOWN {
        sheet.row(
            "waiting",
            format_args!("{} more", peer.activities.len() - ACTIVITIES_SHOWN),
        );
    }
    peer.waiting.iter().for_each(|queue| waiting(sheet, queue));
    if let Some(failure) = &peer.last_failure {
        sheet.row(
            "last failure",
            format_args!("{} ({} ago)", failure.message, rough(failure.ago_s)),
        );
    }
    for status in &peer.sas {
        sa(sheet, status);
    }
    // A chain can hold a thousand future SAs, so each run of idle ones takes one line.
    for run in peer
        .other_sas
        .chunk_by(|a, b| (&a.name, &a.state) == (&b.name, &b.state))
    {
        idle_sas(sheet, run);
    }
}

fn session(sheet: &mut Sheet, session: &Session) {
    let Session {
        transport,
        address,
        role,
        state,
        ..
    } = session;
    sheet.heading(0, "session", format_args!("{transport}://{address}"));
    let age = rough(session.age_s);
    sheet.row("state", format_args!("{state} for {age}, {role}"));
    if let Some(failure) = &session.failure {
        sheet.row("failure", failure);
    }
    if let Some(node) = &session.node {
        let proof = if session.tls {
            "authenticated by TLS"
        } else {
            "without TLS"
        };
        sheet.row("node", format_args!("{node}, {proof}"));
    }
    for (name, bundles, bytes) in [
        ("sent", session.bundles_sent, session.bytes_sent),
        ("received", session.bundles_received, session.bytes_received),
    ] {
        let (bundles, size) = (counted(bundles, "bundle"), format_size(bytes));
        sheet.row(name, format_args!("{bundles}, {size}"));
    }
}

fn key_exchange(peer: &Peer) -> &'static str {
    let suite = peer
        .primary
        .as_ref()
        .and_then(|it| Suite::from_id(it.suite));
    match (peer.hybrid, suite.is_some_and(Suite::is_hybrid)) {
        (true, _) => "hybrid post-quantum (X-Wing)",
        (false, true) => "classical until the older SAs are replaced",
        (false, false) => "classical",
    }
}

fn sa(sheet: &mut Sheet, sa: &Sa) {
    sheet.heading(1, "sa", format_args!("{} ({})", sa.name, sa.state));
    sheet.row(
        "traffic",
        format_args!("{} <-> {}, {}", sa.local, sa.remote, sa.mode),
    );
    sheet.row(
        "protection",
        format_args!("{} on {}", sa.algorithm, joined(&sa.targets)),
    );
    if let (Some(from), Some(until)) = (&sa.valid_from, &sa.valid_until) {
        sheet.row("valid", format_args!("{from} to {until}"));
    }
    sheet.row("key", key(sa.generation, sa.age_s, sa.rekey_in_s));
    sheet.row(
        "sent",
        format_args!(
            "{}, {}",
            counted(sa.operations, "operation"),
            format_size(sa.bytes)
        ),
    );
    sheet.row(
        "SAIs",
        format_args!("local {}, peer {}", sa.local_sai, sa.peer_sai),
    );
}

fn roster(sheet: &mut Sheet, roster: &roster::Report) {
    let state = match (roster.serial, roster.age_s) {
        (Some(serial), Some(age)) => format!("serial {serial}, {} old", rough(age)),
        (Some(serial), None) => format!("serial {serial}, of {}", joined(&roster.published)),
        (None, _) => "none has arrived with this key".to_owned(),
    };
    sheet.heading(0, "roster", state);
    sheet.row("key", &roster.key);
    if let Some(source) = &roster.source {
        sheet.row("source", source);
    }
    if let Some(ago) = roster.last_fetched_s {
        sheet.row("last fetched", format_args!("{} ago", rough(ago)));
    }
    for failure in roster.source_failure.iter().chain(&roster.bundle_failure) {
        let (message, ago) = (&failure.message, rough(failure.ago_s));
        sheet.row("last failure", format_args!("{message} ({ago} ago)"));
    }
}

fn idle_sas(sheet: &mut Sheet, run: &[Sa]) {
    let (Some(first), Some(last)) = (run.first(), run.last()) else {
        return;
    };
    let count = if run.len() > 1 {
        format!("{} ", run.len())
    } else {
        String::new()
    };
    let until = last
        .valid_until
        .as_ref()
        .map(|end| format!(", valid until {end}"));
    let (name, state, until) = (&first.name, &first.state, until.unwrap_or_default());
    sheet.heading(
        1,
        "sa",
        format_args!("{name} ({count}{state}, not sending{until})"),
    );
}

fn key(generation: u32, age: f64, rekey_in: Option<f64>) -> String {
    let rekey = match rekey_in {
        Some(0.0) => "rekey due".to_owned(),
        Some(seconds) => format!("rekey in {}", rough(seconds)),
        None => "no rekey planned".to_owned(),
    };
    format!("generation {generation}, {} old, {rekey}", rough(age))
}

fn waiting(sheet: &mut Sheet, queue: &Waiting) {
    let node = &queue.node;
    let cause = match queue.reason.as_str() {
        "sa" => format!("for an SA with {node}"),
        "key" => format!("from {node} for a key"),
        "link" => format!("for the link to {node}"),
        "reader" => format!("from {node} for `bpsafe recv`"),
        "agent" => "for the agent".to_owned(),
        other => format!("for {other}"),
    };
    let (bundles, size) = (counted(queue.bundles, "bundle"), format_size(queue.bytes));
    sheet.row(
        "waiting",
        format_args!(
            "{bundles} ({size}) {cause}, the oldest for {}",
            rough(queue.oldest_s)
        ),
    );
}

fn rough(seconds: f64) -> String {
    format_rough_duration(Duration::try_from_secs_f64(seconds).unwrap_or_default())
}
