//! Two daemons with default settings that reach each other only through another agent.

#[cfg(target_os = "linux")]
mod hdtn_settings;
#[cfg(target_os = "linux")]
pub(crate) mod real_hdtn;
#[cfg(target_os = "linux")]
mod real_ion;
mod stand_in;

use std::net::SocketAddr;

use crate::harness::Node;

/// Payloads of up to one datagram.
const SMALL: [usize; 4] = [5, 1_000, 2_000, 60_000];
/// Payloads that the sender has to fragment.
const LARGE: [usize; 2] = [100_000, 1 << 20];

fn nodes() -> [Node; 2] {
    ["ipn:1.0", "ipn:2.0"].map(Node::new)
}

/// Starts both nodes with nothing set but the way to the other, which is the relay `ipn:9.0`.
fn connect([mut a, mut b]: [Node; 2], relay: SocketAddr) -> (Node, Node) {
    for (node, peer) in [(&a, &b), (&b, &a)] {
        node.add_peer_with(peer, &["--address", &relay.to_string(), "--via", "ipn:9.0"]);
    }
    b.start();
    a.start();
    a.wait_for_sas(&b, 1);
    (a, b)
}

/// Exchanges payloads of these sizes before and after a rekey and a restart, and pings both ways.
fn cross(nodes: [Node; 2], relay: SocketAddr, sizes: &[usize]) {
    let (mut a, b) = connect(nodes, relay);
    a.exchange(&b, sizes);
    a.rekey_both_sas(&b);
    // A restart makes the sequence numbers of bundles jump.
    a.stop();
    a.start();
    a.exchange(&b, sizes);
    for (node, peer) in [(&a, &b), (&b, &a)] {
        let ping = ["ping", &peer.id, "--count", "1", "--timeout", "60s"];
        node.command(&ping).run().ok();
    }
}
