//! The status in Prometheus's text exposition format.

use std::collections::BTreeMap;
use std::fmt::Display;

use bp_safe_config::{clock, text};

use super::counters::{FAMILIES, SINGLE};
use crate::control::report::{Peer, Report, Session, Waiting};

pub(super) fn render(report: &Report) -> String {
    let mut page = Page::default();
    counters(&mut page, report);
    page.gauge("build_info", "The release of bpsafe, as a label.");
    page.sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    page.gauge(
        "store_failing",
        "Whether the last write of the state failed.",
    );
    page.sample(&[], u8::from(report.store_failure.is_some()));
    page.gauge(
        "export_hook_failing",
        "Whether the export hook fails, or is slow.",
    );
    page.sample(&[], u8::from(report.export_hook_failure.is_some()));
    if let Some(bridge) = &report.bridge {
        page.gauge("bridge_running", "Whether the bridge runs.");
        page.sample(&[], u8::from(bridge.pid.is_some()));
    }
    page.gauge(
        "clock_behind_seconds",
        "How far the clock is behind a date at which this node has run.",
    );
    page.sample(&[], report.clock_behind_s.unwrap_or(0.0));
    page.gauge(
        "reassembling_bundles",
        "Bundles that lack some of their fragments.",
    );
    page.sample(&[], report.reassembling.bundles);
    page.gauge(
        "peer_last_heard_timestamp_seconds",
        "When the peer was last heard, in this run.",
    );
    let now = clock::since_unix_epoch().as_secs_f64();
    for peer in &report.peers {
        if let Some(ago) = peer.last_heard_s {
            page.sample(&[("peer", &peer.node)], (now - ago).round());
        }
    }
    if let Some(agent) = &report.agent {
        page.gauge("agent_failing", "Whether bundles fail to reach the agent.");
        page.sample(&[], u8::from(agent.failure.is_some()));
        page.gauge(
            "agent_last_heard_timestamp_seconds",
            "When a bundle last came from the agent, in this run.",
        );
        if let Some(ago) = agent.last_heard_s {
            page.sample(&[], (now - ago).round());
        }
    }
    waiting(&mut page, report);
    expiries(&mut page, report);
    roster(&mut page, report);
    sessions(&mut page, report);
    let mut gauge = |name, help, value: fn(&Peer) -> u64| {
        page.gauge(&format!("peer_{name}"), help);
        for peer in &report.peers {
            page.sample(&[("peer", &peer.node)], value(peer));
        }
    };
    gauge("established", "Whether a primary SA exists.", |peer| {
        peer.primary.is_some().into()
    });
    gauge(
        "hybrid",
        "Whether all keys that can send come from a hybrid key exchange.",
        |peer| peer.hybrid.into(),
    );
    gauge("link_up", "Whether the link is up.", |peer| {
        peer.link_up.into()
    });
    gauge(
        "link_failing",
        "Whether status shows a link failure.",
        |peer| peer.link_failure.is_some().into(),
    );
    gauge("sas", "Secondary SAs that can send.", |peer| {
        peer.sas.len() as u64
    });
    gauge("activities", "Steps that wait for an answer.", |peer| {
        peer.activities.len() as u64
    });
    gauge("waiting_bundles", "Bundles that wait.", |peer| {
        peer.waiting.iter().map(|queue| queue.bundles).sum()
    });
    page.lines.join("\n")
}

/// Each counter under its own name, and those of a family also as one metric with a label.
fn counters(page: &mut Page, report: &Report) {
    let single = SINGLE.iter().map(|(name, _)| (*name).to_owned());
    let by_reason = FAMILIES.iter().flat_map(|family| {
        let name = |reason| format!("{}{reason}", family.prefix);
        family.reasons.iter().map(name)
    });
    let mut counts: BTreeMap<_, _> = single.chain(by_reason).map(|name| (name, 0)).collect();
    counts.extend(report.counters.clone());

    for (name, count) in &counts {
        let single = SINGLE.iter().find(|(known, _)| known == name);
        let help = single.map(|(_, help)| (*help).to_owned()).or_else(|| {
            let mut families = FAMILIES.iter();
            families
                .find_map(|it| Some(format!("{}, for the reason {}.", it.help, it.reason(name)?)))
        });
        page.counter(
            name,
            &help.unwrap_or_else(|| format!("The count of {name}.")),
        );
        page.sample(&[], count);
    }
    for family in FAMILIES {
        page.counter(family.name, &format!("{}, by reason.", family.help));
        for (name, count) in &counts {
            if let Some(reason) = family.reason(name) {
                page.sample(&[("reason", reason)], count);
            }
        }
    }
}

fn waiting(page: &mut Page, report: &Report) {
    let of_peers = report.peers.iter().flat_map(|peer| &peer.waiting);
    let queues: Vec<&Waiting> = of_peers.chain(&report.waiting).collect();
    let mut gauge = |name, help, size: fn(&Waiting) -> u64| {
        page.gauge(name, help);
        for reason in ["sa", "key", "link", "reader", "agent"] {
            let chosen = queues.iter().filter(|queue| queue.reason == reason);
            page.sample(
                &[("reason", reason)],
                chosen.map(|it| size(it)).sum::<u64>(),
            );
        }
    };
    gauge("waiting_bundles", "Bundles that wait, by what for.", |it| {
        it.bundles
    });
    gauge(
        "waiting_bytes",
        "The size of the bundles that wait.",
        |it| it.bytes,
    );
}

fn sessions(page: &mut Page, report: &Report) {
    let mut metric = |name: &str, kind, help, value: fn(&Session) -> u64| {
        page.begin(&format!("session_{name}"), kind, help);
        // The sessions that one host opens are summed, since each has a port that never recurs.
        let mut sums: BTreeMap<_, u64> = BTreeMap::new();
        for session in &report.sessions {
            let address = match session.role.as_str() {
                "active" => session.address.to_string(),
                _ => session.address.ip().to_string(),
            };
            let labels = (&session.transport, &session.role, address);
            *sums.entry(labels).or_default() += value(session);
        }
        for ((transport, role, address), sum) in sums {
            let labels = [
                ("transport", transport),
                ("role", role),
                ("address", &address),
            ];
            page.sample(&labels.map(|(name, value)| (name, value.as_str())), sum);
        }
    };
    metric("up", "gauge", "Sessions that are established.", |it| {
        (it.state == "established").into()
    });
    metric(
        "sent_bytes_total",
        "counter",
        "The size of the bundles sent.",
        |it| it.bytes_sent,
    );
    metric(
        "received_bytes_total",
        "counter",
        "The size of the bundles received.",
        |it| it.bytes_received,
    );
}

fn expiries(page: &mut Page, report: &Report) {
    page.gauge(
        "expiry_timestamp_seconds",
        "When a certificate expires, or a revocation list is due to be replaced.",
    );
    for expiry in &report.expiries {
        let labels = [
            ("kind", expiry.kind.as_str()),
            ("file", expiry.file.as_deref().unwrap_or_default()),
            ("peer", expiry.peer.as_deref().unwrap_or_default()),
            ("subject", &expiry.subject),
        ];
        page.sample(&labels, expiry.expires_unix_s);
    }
}

fn roster(page: &mut Page, report: &Report) {
    let Some(roster) = &report.roster else {
        return;
    };
    page.gauge("roster_serial", "The serial of the roster in force, or 0.");
    page.sample(&[], roster.serial.unwrap_or(0));
    if let Some(age) = roster.age_s {
        page.gauge(
            "roster_age_seconds",
            "How long ago that roster was published.",
        );
        page.sample(&[], age);
    }
    page.gauge(
        "roster_failing",
        "Whether status shows a failure of the roster.",
    );
    let is_failing = roster.source_failure.is_some() || roster.bundle_failure.is_some();
    page.sample(&[], u8::from(is_failing));
    page.counter(
        "roster_failures",
        "Rosters that were refused, or not fetched or stored.",
    );
    page.sample(&[], roster.failures);
}

#[derive(Default)]
struct Page {
    lines: Vec<String>,
    /// The name of the metric that samples are added to.
    metric: String,
}

impl Page {
    fn counter(&mut self, name: &str, help: &str) {
        self.begin(&format!("{name}_total"), "counter", help);
    }

    fn gauge(&mut self, name: &str, help: &str) {
        self.begin(name, "gauge", help);
    }

    fn begin(&mut self, name: &str, kind: &str, help: &str) {
        let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let metric = format!("bpsafe_{name}");
        self.lines
            .push(format!("# HELP {metric} {help}\n# TYPE {metric} {kind}"));
        self.metric = metric;
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        let label = |(name, value): &(&str, &str)| {
            let value = text::escape(value)
                .replace('\\', r"\\")
                .replace('"', "\\\"");
            format!("{name}=\"{value}\"")
        };
        let labels = labels.iter().map(label).collect::<Vec<_>>().join(",");
        self.lines.push(match labels.is_empty() {
            true => format!("{} {value}", self.metric),
            false => format!("{}{{{labels}}} {value}", self.metric),
        });
    }
}
