//! TCPCL and MTCP between daemons, and against other implementations.

#[cfg(target_os = "linux")]
mod backlog;
mod faults;
mod hardy;
mod scripted;
#[cfg(feature = "aws-lc")]
mod tls;

use std::net::SocketAddr;
use std::process;
use std::sync::atomic::{AtomicU16, Ordering};

use serde_json::Value;

use crate::harness::{Node, binary, connect, payload, poll};

/// An address that no other test uses. Connections come from 127.0.0.1, so they never take it.
fn address() -> SocketAddr {
    static NEXT_PORT: AtomicU16 = AtomicU16::new(14_556);
    let [_, x, y, z] = process::id().to_be_bytes();
    let port = NEXT_PORT.fetch_add(1, Ordering::Relaxed);
    ([127, x | 0x80, y, z], port).into()
}

/// The node `ipn:NUMBER.0`, which listens only on this scheme.
pub(crate) fn node(scheme: &str, number: u8, init: &[&str]) -> Node {
    let (id, address) = (format!("ipn:{number}.0"), address());
    let listen = format!("{scheme}://{address}");
    let args = [&["--listen", &listen], init].concat();
    Node::init(vec![binary()], &id, address, "node", &args)
}

fn call(caller: &Node, scheme: &str, called: &Node) {
    let address = format!("{scheme}://{}", called.address);
    caller.add_peer_with(called, &["--address", &address, "--rtt", "200ms"]);
}

/// The first node calls the second on TCPCL, and the second is told no address.
fn introduce(caller: &Node, called: &Node) {
    call(caller, "tcpcl", called);
    called.add_peer_with(caller, &["--rtt", "200ms", "--start", "on-demand"]);
}

fn introduced_pair() -> (Node, Node) {
    let [a, b] = [1, 2].map(|number| node("tcpcl", number, &[]));
    introduce(&a, &b);
    (a, b)
}

/// Waits until the node has a session that meets `condition`.
#[track_caller]
fn wait_for_session(node: &Node, condition: impl Fn(&Value) -> bool) -> Value {
    let find = || {
        let sessions = node.status()["sessions"].as_array()?.clone();
        sessions.into_iter().find(&condition)
    };
    poll(find).unwrap_or_else(|| panic!("no such session:\n{:#}", node.status()))
}

#[track_caller]
fn wait_for_failure(node: &Node, cause: &str) {
    let has_cause = |it: &Value| it["failure"].as_str().is_some_and(|it| it.contains(cause));
    wait_for_session(node, has_cause);
}

#[test]
fn daemons_exchange_and_rekey_on_each_transport_and_show_their_sessions() {
    for scheme in ["tcpcl", "mtcp"] {
        let [mut a, mut b] = [1, 2].map(|number| node(scheme, number, &[]));
        call(&a, scheme, &b);
        call(&b, scheme, &a);
        b.append("start = 'on-demand'");
        connect(&mut a, &mut b);
        a.exchange(&b, &[1, 1_000_000]);
        a.rekey_both_sas(&b);

        let session = wait_for_session(&a, |it| {
            it["role"] == "active" && it["bytes_sent"].as_u64() > Some(1_000_000)
        });
        assert_eq!(session["address"], b.address.to_string());
        assert_eq!(session["node"] == "ipn:2.0", scheme == "tcpcl");
        assert_eq!(a.peer_status(&b.id)["transport"], scheme);
        let address = format!("{scheme}://{}", b.address);
        for command in ["status", "check"] {
            assert!(a.command(&[command]).run().ok().stdout.contains(&address));
        }
        let metrics = a.command(&["status", "--prometheus"]).run().ok().stdout;
        let labels = format!("transport=\"{scheme}\",role=\"passive\",address=\"127.0.0.1\"");
        assert!(metrics.contains(&format!("bpsafe_session_up{{{labels}}} 1")));
    }
}

#[test]
fn a_node_that_listens_nowhere_is_reached_on_its_own_session_even_after_a_restart() {
    let (mut a, mut b) = introduced_pair();
    a.edit(|text| text.replace(&format!("\"tcpcl://{}\"", a.address), "[]"));
    connect(&mut a, &mut b);
    assert!(a.status()["listen"].is_null());
    b.deliver(&a, "on the caller's session");

    a.stop();
    b.wait_for_peer(&a.id, |peer| peer["link_up"] == false);
    b.send("ipn:2.1", "ipn:1.1", payload(100_000));
    b.kill();
    b.start();
    a.start();
    assert!(a.recv("ipn:1.1") == payload(100_000));
    b.wait_for_peer(&a.id, |peer| peer["link_up"] == true);
}

#[test]
fn the_link_is_down_and_the_timers_stand_still_until_the_session_is_up() {
    let (mut a, mut b) = introduced_pair();
    a.start();
    a.send("ipn:1.1", "ipn:2.1", "early");
    a.wait_for_counter("sessions_failed", 3);
    let peer = a.peer_status(&b.id);
    assert_eq!(peer["link_up"], false);
    let failure = peer["link_failure"].as_str().unwrap();
    assert!(failure.contains("nothing listens there"), "{failure}");
    // The operator's word does not bring up a link that has no session.
    a.command(&["link", "up", &b.id]).run().ok();
    assert_eq!(a.peer_status(&b.id)["link_up"], false);
    b.start();
    assert_eq!(b.recv("ipn:2.1"), b"early");
    assert_eq!(a.peer_status(&b.id)["link_up"], true);
}

#[test]
fn a_reload_moves_a_peer_to_another_transport_and_its_bundles_follow() {
    let (mtcp, udp) = (format!("mtcp://{}", address()), address().to_string());
    let more = ["--listen", &mtcp, "--listen", &udp];
    let mut a = node("tcpcl", 1, &["--listen", "127.0.0.1:0"]);
    let mut b = node("tcpcl", 2, &more);
    introduce(&a, &b);
    connect(&mut a, &mut b);
    assert_eq!(b.status()["listeners"][1], mtcp);
    let mut before = format!("tcpcl://{}", b.address);
    let mut move_to = |address: &str| {
        a.edit(|text| text.replace(&before, address));
        a.command(&["reload"]).run().ok();
        before = address.to_owned();
    };
    for address in [&mtcp, &udp] {
        move_to(&format!("tcpcl://{}", self::address()));
        a.send("ipn:1.1", "ipn:2.1", address);
        move_to(address);
        assert_eq!(b.recv("ipn:2.1"), address.as_bytes());
    }
}

#[test]
fn two_protocols_on_one_tcp_port_are_refused() {
    let node = node("tcpcl", 1, &["--listen", "mtcp://127.0.0.1:7"]);
    node.edit(|text| text.replace("127.0.0.1:7", &node.address.to_string()));
    node.command(&["check"]).run().exits(2, "has the TCP port");
}

#[test]
fn a_udp_peer_of_a_node_without_a_udp_socket_is_refused() {
    let [a, b] = [1, 2].map(|number| node("tcpcl", number, &[]));
    call(&a, "tcpcl", &b);
    a.edit(|text| text.replace("address = \"tcpcl://", "address = \""));
    a.command(&["check"]).run().exits(2, "no UDP address");
}

#[test]
fn a_hub_that_starts_at_boot_lets_go_of_the_handshake_that_it_could_not_send() {
    let [mut spoke, mut hub] = [1, 2].map(|number| node("tcpcl", number, &[]));
    // No step is due again within this test.
    let address = format!("tcpcl://{}", hub.address);
    spoke.add_peer_with(&hub, &["--address", &address, "--rtt", "1h"]);
    hub.add_peer_with(&spoke, &["--rtt", "1h"]);
    hub.start();
    hub.wait_for_log("is not sent yet");
    spoke.start();
    spoke.wait_for_sas(&hub, 1);
    // A session keeps its order, so any answer to a stray message_1 has come before these.
    hub.deliver(&spoke, "there");
    spoke.deliver(&hub, "back");
    assert_eq!(hub.counter("pdus_dropped_unknown_sa"), 0);
}
