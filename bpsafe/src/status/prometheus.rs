//! The status in Prometheus's text exposition format.

use super::report::{Peer, Report};

/// A figure that each peer has: its name, its description and its value.
type PeerGauge = (&'static str, &'static str, fn(&Peer) -> u64);

const PEER_GAUGES: [PeerGauge; 5] = [
    ("established", "Whether a primary SA exists.", |peer| {
        peer.primary.is_some().into()
    }),
    ("link_up", "Whether the link is up.", |peer| {
        peer.link_up.into()
    }),
    ("sas", "Secondary SAs that can send.", |peer| {
        peer.sas.len() as u64
    }),
    ("activities", "Steps that wait for an answer.", |peer| {
        peer.activities.len() as u64
    }),
    ("waiting_bundles", "Bundles that wait.", |peer| {
        peer.waiting.iter().map(|queue| queue.bundles).sum()
    }),
];

pub(super) fn render(report: &Report) -> String {
    let mut lines = Vec::new();
    for (name, count) in &report.counters {
        let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        lines.push(format!(
            "# TYPE bpsafe_{name}_total counter\nbpsafe_{name}_total {count}"
        ));
    }
    lines.push(gauge(
        "store_failing",
        "Whether the last write of the state failed.",
    ));
    lines.push(format!(
        "bpsafe_store_failing {}",
        u8::from(report.store_failure.is_some())
    ));
    for (name, help, value) in PEER_GAUGES {
        lines.push(gauge(&format!("peer_{name}"), help));
        for peer in &report.peers {
            lines.push(format!(
                "bpsafe_peer_{name}{{peer=\"{}\"}} {}",
                label(&peer.node),
                value(peer)
            ));
        }
    }
    lines.join("\n")
}

fn gauge(name: &str, help: &str) -> String {
    format!("# HELP bpsafe_{name} {help}\n# TYPE bpsafe_{name} gauge")
}

fn label(value: &str) -> String {
    value
        .replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('\n', r"\n")
}
