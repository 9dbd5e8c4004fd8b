//! A `[[peer]]` block.

use std::sync::Arc;

use bp_safe_adapter::{Clock, Settings};
use bp_safe_bpsec::Peers;
use bp_safe_core::{Authentication, PeerConfig, Start, Wire, pki};
use bp_safe_edhoc::credential::{Credential, Trust};
use bp_safe_edhoc::{Method, Suite};

use crate::identity::Identities;
use crate::source::ConfigError;
use crate::table::{Result, Table, Value, unless_off};
use crate::{keys, policy};

/// The values of `start`.
pub const STARTS: [(&str, Start); 2] = [("boot", Start::Boot), ("on-demand", Start::OnDemand)];
/// The values of `wire`.
pub const WIRES: [(&str, Wire); 2] = [("standard", Wire::Standard), ("appendix", Wire::Appendix)];

/// Whom the block admits: its `node`, or else the node that its certificate names.
pub(crate) fn nodes(peer: Table<'_>) -> Result<Peers> {
    match (peer.get("node"), peer.items("cert").as_slice()) {
        (None, [cert]) => {
            let node = pki::node_of(&cert.file(Credential::parse)?);
            node.map(Peers::Node).map_err(|error| cert.error(error))
        }
        _ => peer.require("node", "\"ipn:2.0\"")?.with(parse_peers),
    }
}

/// A node id, or a pattern of them.
pub fn parse_peers(text: &str) -> std::result::Result<Peers, String> {
    let peers = match text.contains(['*', '[', '|']) {
        true => Peers::Pattern(text.parse().map_err(|error| format!("{error}"))?),
        false => Peers::Node(text.parse().map_err(|error| format!("{error}"))?),
    };
    Ok(peers)
}

pub(crate) fn authentication(
    peer: Table<'_>,
    identities: &mut Identities,
    trust: Arc<Trust>,
) -> Result<Authentication> {
    let presented = identities.presented(peer)?;
    let Some(first) = presented.first() else {
        return Err(peer.error_at("tx_credentials", "name the form of this node's credential"));
    };
    let mut auth = Authentication::new(first.clone(), trust);
    auth.identities = presented;
    peer.set("rx_credentials", &mut auth.accept, |value| {
        value.list(Value::parsed)
    })?;
    peer.set("check_time", &mut auth.check_time, Value::flag)?;
    peer.set("suites", &mut auth.suites, |value| {
        let known = "the cipher suites are 0 to 6 and 24, and the hybrid ones -24 and -23";
        value.list(|item| {
            // A copy from a typeset page may have a minus sign or a dash.
            let id = match item.text()?.strip_prefix(['-', '\u{2212}', '\u{2013}']) {
                Some(digits) => digits.parse::<u8>().ok().map(|id| -i64::from(id)),
                None => Some(item.count()?),
            };
            id.and_then(Suite::from_id).ok_or_else(|| item.error(known))
        })
    })?;
    peer.set("methods", &mut auth.methods, |value| {
        let known = "the methods are 0 to 3";
        value.list(|item| Method::from_id(item.count()?).ok_or_else(|| item.error(known)))
    })?;
    Ok(auth)
}

pub(crate) fn read(
    table: Table<'_>,
    nodes: Peers,
    auth: Authentication,
    settings: &Settings,
    warnings: &mut Vec<ConfigError>,
) -> Result<PeerConfig> {
    if auth.check_time && matches!(settings.options.clock, Clock::Unset) {
        let warning = "with clock = \"unset\" every certificate is refused; set this to false";
        warnings.push(table.error_at("check_time", warning));
    }
    let mut peer = PeerConfig::new(nodes, auth);
    peer.service = table.read("service", Value::count)?;
    table.set("rtt", &mut peer.rtt, Value::duration)?;
    table.set("repeat", &mut peer.repeat, |value| {
        value.small_count("1 to 16")
    })?;
    table.set("patience", &mut peer.patience, Value::count)?;
    table.set("max_pdu", &mut peer.max_pdu, Value::size)?;
    table.set("retain", &mut peer.retain, Value::duration)?;
    table.set("padding", &mut peer.padding, |value| {
        Ok(unless_off(Value::size)(value)?.filter(|multiple| *multiple > 0))
    })?;
    table.set(
        "reauthenticate",
        &mut peer.reauthenticate,
        unless_off(Value::duration),
    )?;
    table.set(
        "keepalive",
        &mut peer.keepalive,
        unless_off(Value::duration),
    )?;
    table.set("wire", &mut peer.wire, |value| value.choice(&WIRES))?;
    if matches!(peer.nodes, Peers::Pattern(_)) {
        peer.start = Start::OnDemand;
    }
    table.set("start", &mut peer.start, |value| {
        match value.choice(&STARTS)? {
            Start::Boot if matches!(peer.nodes, Peers::Pattern(_)) => {
                Err(value.error("a pattern names no node to call at boot; remove this line"))
            }
            start => Ok(start),
        }
    })?;
    policy::rekey(table, &mut peer.rekey)?;
    for sa in table.blocks("sa", &keys::SA)? {
        peer.policies
            .push(policy::read(sa, &peer.nodes, settings, warnings)?);
    }
    Ok(peer)
}
