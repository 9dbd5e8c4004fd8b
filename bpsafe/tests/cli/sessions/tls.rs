//! TCPCL under TLS.

use std::fs;

use super::{connect, introduce, introduced_pair, node, wait_for_failure, wait_for_session};
use crate::harness::Node;

fn demand_tls(nodes: &[&Node]) {
    nodes.iter().for_each(|node| node.prepend("tls = true"));
}

#[test]
fn each_type_of_key_authenticates_its_node() {
    for kinds in [["p256", "ed25519"], ["ed25519", "p384"]] {
        let [mut a, mut b] =
            [1, 2].map(|n| node("tcpcl", n, &["--key-type", kinds[usize::from(n - 1)]]));
        introduce(&a, &b);
        demand_tls(&[&a, &b]);
        b.start();
        a.start();
        for (node, peer) in [(&a, &b), (&b, &a)] {
            wait_for_session(node, |it| it["tls"] == true && it["node"] == *peer.id);
        }
    }
}

#[test]
fn a_reload_ends_the_sessions_that_it_no_longer_allows() {
    let (mut a, mut b) = introduced_pair();
    connect(&mut a, &mut b);
    for (node, cause) in [(&a, Some("does not offer TLS")), (&b, None)] {
        demand_tls(&[node]);
        node.command(&["reload"]).run().ok();
        cause.inspect(|cause| wait_for_failure(&a, cause));
    }
    wait_for_session(&a, |it| it["tls"] == true);
    a.exchange(&b, &[5, 1_000_000]);

    let other = Node::new("ipn:1.0");
    fs::copy(other.path("node.crt"), b.path("peers/ipn-1.crt")).unwrap();
    b.command(&["reload"]).run().ok();
    b.wait_for_log("its certificate for ipn:1.0 is refused");
    a.wait_for_peer(&b.id, |peer| peer["link_up"] == false);
}

#[test]
fn a_listener_that_demands_tls_takes_no_session_without_it() {
    let (mut a, mut b) = introduced_pair();
    demand_tls(&[&b]);
    b.start();
    a.start();
    wait_for_failure(&a, "contact failure");
    assert_eq!(b.counter("sessions_established"), 0);
}

#[test]
fn a_peer_cannot_answer_at_the_address_of_another() {
    let [mut a, mut b, mut c] = [1, 2, 3].map(|number| node("tcpcl", number, &[]));
    b.address = c.address;
    introduce(&a, &b);
    a.add_peer_with(&c, &[]);
    c.add_peer_with(&a, &[]);
    demand_tls(&[&a, &c]);
    c.start();
    a.start();
    wait_for_failure(&a, "it is ipn:3.0, not ipn:2.0");
}

#[test]
fn an_address_that_tls_does_not_cover_is_warned_of() {
    let node = node("mtcp", 1, &[]);
    demand_tls(&[&node]);
    node.command(&["check"]).run().exits(0, "also has mtcp://");
}

#[test]
fn a_credential_that_tls_cannot_present_is_refused() {
    let node = node("tcpcl", 1, &["--credential", "ccs"]);
    demand_tls(&[&node]);
    node.command(&["check"])
        .run()
        .exits(2, "TLS needs an X.509");
}
