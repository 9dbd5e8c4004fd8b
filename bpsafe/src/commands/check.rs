//! `bpsafe check`: validates a config, and prints what it comes to with the defaults filled in.

use std::time::Duration;

use bp_safe_adapter::Gateway;
use bp_safe_adapter::udp::{Route, Transport};
use bp_safe_bpsec::Peers;
use bp_safe_config::roster::RosterConfig;
use bp_safe_config::text::{counted, joined};
use bp_safe_config::units::{format_duration, format_size};
use bp_safe_config::{Address, Loaded, STARTS, WIRES, target_name};
use bp_safe_core::{Authentication, Lifetime, PeerConfig, SaPolicy, Validity};
use bp_safe_edhoc::{Method, Role, Suite};

use super::{ConfigArg, cert};
use crate::failure::Outcome;
use crate::terminal;
use crate::terminal::sheet::Sheet;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Print only errors and warnings
    #[arg(short, long)]
    quiet: bool,
}

pub(super) fn run(args: Args) -> Outcome {
    let loaded = crate::daemon::load(&args.config.path)?;
    let to_agent = loaded.settings.gateway.iter().map(|it| &it.agent);
    let names = loaded.settings.routes.iter().chain(to_agent);
    let unknown =
        Address::lookup_warnings(names.filter_map(|route| route.name.as_ref()?.parse().ok()));
    for warning in loaded.warnings().into_iter().chain(unknown) {
        terminal::warn(warning);
    }
    if args.quiet {
        return Ok(());
    }
    let mut sheet = Sheet::default();
    node(&mut sheet, &loaded);
    if let Some(config) = &loaded.roster {
        roster(&mut sheet, config);
    }
    (loaded.settings.gateway.iter()).for_each(|it| agent(&mut sheet, it, &loaded));
    let (safe, routes) = (&loaded.settings.safe, &loaded.settings.routes);
    for (config, notes) in safe.peers.iter().zip(&loaded.peers) {
        sheet.heading(0, "peer", &config.nodes);
        match notes.route {
            Some(index) => path(&mut sheet, &routes[index], true),
            None if loaded.settings.bridge.is_some() => {
                sheet.row("address", "that of a route, or else through the bridge");
            }
            None => {
                let address = "that of a route, or else learnt when the peer calls";
                sheet.row("address", address);
                sheet.row(
                    "max_datagram",
                    format_args!("that of a route, or else {FITTED}"),
                );
            }
        }
        sheet.row("trust", &notes.trust);
        authentication(&mut sheet, &config.auth);
        sheet.row("service", config.service.unwrap_or(safe.service));
        peer(&mut sheet, config);
        for policy in safe.policies_of(config).iter() {
            proposal(&mut sheet, policy);
            let (traffic, format) = (&policy.traffic, loaded.settings.options.export_format);
            if let Peers::Node(node) = &config.nodes
                && let Some(stem) = format
                    .stem(node, &traffic.name)
                    .filter(|_| traffic.exported)
            {
                sheet.row("keys", format!("{stem}-tx, {stem}-rx, {stem}-rx-previous"));
            }
        }
    }
    let of_peers = loaded.peers.iter().filter_map(|notes| notes.route).count();
    for route in &routes[of_peers..] {
        sheet.heading(0, "route", &route.to);
        let is_peer = safe.peers.iter().any(|peer| peer.nodes == route.to);
        path(&mut sheet, route, is_peer);
    }
    sheet.print()
}

fn node(sheet: &mut Sheet, loaded: &Loaded) {
    let (settings, safe) = (&loaded.settings, &loaded.settings.safe);
    let (options, capabilities) = (&settings.options, &safe.capabilities);
    sheet.heading(0, "node", &safe.node);
    sheet.row("listen", joined(&loaded.listen));
    sheet.row("tls", settings.tls.is_some());
    if let Some(program) = &settings.bridge {
        sheet.row("bridge", program);
    }
    sheet.row("state", loaded.state.display());
    sheet.row("SAFE endpoint", safe.endpoint());
    sheet.row(
        "lifetime",
        settings
            .lifetime
            .map_or("7d, or 32 round trips if longer".into(), format_duration),
    );
    sheet.row("forward", settings.forward);
    sheet.row("echo", joined(&settings.echo));
    sheet.row("allow_uncovered", options.allow_uncovered);
    sheet.row(
        "export",
        joined(options.export.iter().map(|path| path.display())),
    );
    if options.export.is_some() {
        sheet.row("export_format", options.export_format.label());
        sheet.row("export_group", joined(options.export_group));
        sheet.row("export_hook", joined(&options.export_hook));
    }
    let is_set = loaded.expiries.knows_the_date;
    sheet.row("clock", if is_set { "system" } else { "unset" });
    sheet.row("cas", capabilities.concurrent_activities);
    let scheme = |code: &u64| if *code == 1 { "dtn" } else { "ipn" };
    sheet.row("schemes", joined(capabilities.schemes.iter().map(scheme)));
    sheet.row("contexts", joined(&capabilities.contexts));
    let lengths = safe.identifier_lengths;
    let (connection, sai, nonce) = (lengths.connection, lengths.sai, lengths.nonce);
    sheet.row(
        "lengths",
        format_args!("connection id {connection}, SAI {sai}, nonce {nonce}"),
    );
    sheet.row("counter_reserve", safe.counter_reserve);
    let limits = &options.limits;
    let queues = [
        ("outbound", limits.outbound),
        ("transit", limits.transit),
        ("inbound", limits.inbound),
        ("undelivered", limits.undelivered),
    ];
    sheet.row(
        "queues",
        joined(queues.map(|(name, size)| format!("{name} {}", format_size(size as u64)))),
    );
    for (path, credential) in &loaded.credentials {
        sheet.heading(1, "cert", path.display());
        cert::describe(sheet, credential);
    }
}

fn agent(sheet: &mut Sheet, gateway: &Gateway, loaded: &Loaded) {
    let route = &gateway.agent;
    let place = route
        .address
        .map(|it| it.to_string())
        .or(route.name.clone());
    sheet.heading(
        0,
        "agent",
        route.transport.address(place.unwrap_or_default()),
    );
    for port in &gateway.ports {
        let address = port.transport.address(port.address);
        match &port.next_hop {
            Some(peer) => sheet.row("intercept", format_args!("{address}, for {peer}")),
            None => sheet.row("listen", address),
        }
    }
    let mut transports = gateway
        .ports
        .iter()
        .map(|it| it.transport)
        .chain([route.transport]);
    if transports.any(|it| it == Transport::Tcpcl) {
        let neighbour = gateway
            .neighbour
            .as_ref()
            .unwrap_or(&loaded.settings.safe.node);
        sheet.row(
            "TCPCL node id",
            format_args!("{neighbour}, or the peer of an intercept"),
        );
    }
    sheet.row("allow_remote", gateway.allow_remote);
    let is_local = route.address.is_some_and(|it| it.ip().is_loopback());
    sheet.row(
        "rate",
        match route.rate {
            None if route.transport == Transport::Udp && !is_local => "2.5 MB/s".to_owned(),
            None | Some(u64::MAX) => "as fast as the agent reads".to_owned(),
            Some(rate) => format!("{rate} B/s"),
        },
    );
}

const FITTED: &str = "what the path's MTU allows, since many networks drop IP fragments";

fn path(sheet: &mut Sheet, route: &Route, to_peer: bool) {
    let place = route
        .address
        .map(|it| it.to_string())
        .or(route.name.clone())
        .map(|place| route.transport.address(place));
    let is_tcp = route.transport != Transport::Udp;
    let is_shared = matches!(route.to, Peers::Pattern(_)) && place.is_some();
    let is_relayed = route
        .via
        .as_ref()
        .is_some_and(|via| route.to != Peers::Node(via.clone()));
    let is_direct = to_peer && !is_shared && !is_relayed;
    sheet.row(
        "address",
        match (place, &route.via) {
            (Some(place), _) => place,
            (None, Some(via)) => format!("that of {via}"),
            (None, None) => "learnt when the peer calls".to_owned(),
        },
    );
    if let Some(via) = &route.via {
        sheet.row("via", via);
    }
    sheet.row(
        "rate",
        match route.rate {
            None if is_tcp => "unlimited".to_owned(),
            None if is_direct => "12.5 MB/s".to_owned(),
            None => "the next hop's, or 2.5 MB/s".to_owned(),
            Some(u64::MAX) => "unlimited".to_owned(),
            Some(rate) => format!("{rate} B/s"),
        },
    );
    let most = route.max_datagram;
    sheet.row(
        "max_datagram",
        match (route.fit_path, is_direct) {
            (false, _) => format!("{most}, whatever the path's MTU"),
            _ if is_tcp => "whatever the next hop takes".to_owned(),
            (true, true) => format!("{FITTED}; {most} if the address turns out to be a relay's"),
            (true, false) => format!(
                "the next hop's, or {most}, since some relays (HDTN) drop bundle fragments; \
                 set it to 1200 if IP fragments do not reach the relay"
            ),
        },
    );
}

fn roster(sheet: &mut Sheet, config: &RosterConfig) {
    sheet.heading(0, "roster", "");
    sheet.row("key", config.key_text());
    sheet.row("source", joined(&config.source));
    sheet.row("refresh", format_duration(config.refresh));
    sheet.row("endpoint", joined(&config.endpoint));
}

fn authentication(sheet: &mut Sheet, auth: &Authentication) {
    let usable = |method: Method| {
        [Role::Initiator, Role::Responder]
            .map(|role| auth.usable_suites(method, role))
            .concat()
    };
    let served: Vec<Suite> = auth
        .methods
        .iter()
        .flat_map(|method| usable(*method))
        .collect();
    let suites = auth.suites.iter().filter(|suite| served.contains(suite));
    let methods = auth
        .methods
        .iter()
        .filter(|method| !usable(**method).is_empty());
    sheet.row("suites", joined(suites.clone().map(|suite| suite.id())));
    let hybrid: Vec<bool> = suites.map(|suite| suite.is_hybrid()).collect();
    if hybrid.contains(&true) {
        sheet.row(
            "key exchange",
            match (hybrid[0], hybrid.contains(&false)) {
                (_, false) => "hybrid only",
                (true, true) => "hybrid, or classical if the peer prefers or has only that",
                (false, true) => "classical, or hybrid if the peer prefers or has only that",
            },
        );
    }
    sheet.row("methods", joined(methods.map(|method| method.id())));
    sheet.row("rx_credentials", joined(&auth.accept));
    sheet.row("check_time", auth.check_time);
}

fn peer(sheet: &mut Sheet, peer: &PeerConfig) {
    sheet.row("rtt", format_duration(peer.rtt));
    sheet.row("start", name_of(peer.start, STARTS));
    sheet.row("repeat", peer.repeat);
    sheet.row("patience", peer.patience);
    sheet.row("padding", joined(peer.padding));
    sheet.row("max_pdu", peer.max_pdu);
    sheet.row("wire", name_of(peer.wire, WIRES));
    sheet.row("retain", format_duration(peer.retain));
    sheet.row("rekey", triggers(peer.rekey));
    sheet.row("reauthenticate", or_never(peer.reauthenticate));
    sheet.row("keepalive", or_never(peer.keepalive));
}

fn proposal(sheet: &mut Sheet, policy: &SaPolicy) {
    let traffic = &policy.traffic;
    sheet.heading(1, "sa", &traffic.name);
    sheet.row("mode", traffic.mode);
    sheet.row("local", &traffic.local);
    sheet.row("remote", &traffic.remote);
    sheet.row(
        "targets",
        joined(traffic.targets.iter().copied().map(target_name)),
    );
    sheet.row("protect", joined(&traffic.protect));
    sheet.row("rekey", triggers(policy.rekey));
    sheet.row(
        "valid",
        match policy.validity {
            Validity::Interval(interval) => interval.to_string(),
            Validity::Chain { period, ahead } => {
                format!("one SA for each {}, {ahead} ahead", format_duration(period))
            }
            _ => "always".to_owned(),
        },
    );
    if traffic.exported {
        sheet.row("exported", true);
    }
}

/// The word that a config has for `value`.
fn name_of<T: PartialEq>(value: T, names: [(&str, T); 2]) -> String {
    joined(names.iter().filter(|it| it.1 == value).map(|it| it.0))
}

fn triggers(limits: Lifetime) -> String {
    let limits = [
        limits.age.map(format_duration),
        limits.operations.map(|count| counted(count, "operation")),
        limits.bytes.map(format_size),
    ];
    match limits.into_iter().flatten().collect::<Vec<_>>() {
        set if set.is_empty() => "only at the algorithm's limit".into(),
        set => format!("after {}", set.join(" or ")),
    }
}

fn or_never(age: Option<Duration>) -> String {
    age.map_or("never".into(), |age| {
        format!("after {}", format_duration(age))
    })
}
