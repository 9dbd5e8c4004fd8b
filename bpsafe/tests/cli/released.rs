//! This build and the released one, side by side and one after the other, with default settings.

use std::{env, fs};

use crate::harness::{Node, binary, payload, program, wait_until};

/// Up to several datagrams of the largest size.
const SIZES: [usize; 3] = [5, 2_000, 200_000];

fn released() -> String {
    env::var("BPSAFE_RELEASED").expect("BPSAFE_RELEASED names the released binary")
}

/// Nodes that these binaries have made and run. The first has started the handshake.
fn connect(binaries: [&str; 2]) -> (Node, Node) {
    connect_with(binaries, ["", ""])
}

/// The same, with a line for each node's `[[peer]]`.
fn connect_with(binaries: [&str; 2], lines: [&str; 2]) -> (Node, Node) {
    let mut a = Node::of_binary(binaries[0], "ipn:1.0");
    let mut b = Node::of_binary(binaries[1], "ipn:2.0");
    a.add_peer_with(&b, &["--address", &b.address.to_string()]);
    b.add_peer_with(&a, &["--address", &a.address.to_string()]);
    a.append(lines[0]);
    b.append(lines[1]);
    b.append("start = \"on-demand\"");
    b.start();
    a.start();
    a.wait_for_sas(&b, 1);
    (a, b)
}

/// The identifiers of a node's primary and secondary SA.
fn sais(node: &Node) -> [String; 2] {
    let peer = &node.status()["peers"][0];
    [&peer["primary"], &peer["sas"][0]].map(|sa| sa["local_sai"].as_str().unwrap().to_owned())
}

/// Takes `node` through everything that it can begin with `peer`.
fn operate(node: &mut Node, peer: &Node) {
    node.exchange(peer, &SIZES);
    node.rekey_both_sas(peer);
    node.wait_for_sas(peer, 1);

    let before = sais(node);
    node.stop();
    node.start();
    node.exchange(peer, &[5]);
    assert_eq!(sais(node), before);

    node.command(&["reauthenticate", &peer.id]).run().ok();
    node.exchange(peer, &[5]);
    node.wait_for_sas(peer, 1);
    assert_ne!(sais(node)[0], before[0]);
    node.rekey_both_sas(peer);
}

fn work_together(binaries: [&str; 2]) {
    let (mut a, mut b) = connect(binaries);
    operate(&mut a, &b);
    operate(&mut b, &a);
}

#[test]
#[ignore = "needs the released binary in BPSAFE_RELEASED"]
fn a_released_initiator_works_with_this_responder() {
    work_together([&released(), &binary()]);
}

#[test]
#[ignore = "needs the released binary in BPSAFE_RELEASED"]
fn this_initiator_works_with_a_released_responder() {
    work_together([&binary(), &released()]);
}

#[test]
#[ignore = "needs the released binary in BPSAFE_RELEASED"]
fn a_released_peer_accepts_every_run_from_one_backup_and_hears_of_its_removal() {
    let (mut a, b) = connect([&binary(), &released()]);
    let (state, backup) = (a.path("state"), a.path("backup"));
    let copy = |from, to| program("cp", ["-a"]).arg(from).arg(to).run().ok();
    let restore = |node: &mut Node| {
        node.stop();
        fs::remove_dir_all(&state).unwrap();
        copy(&backup, &state);
        node.start();
    };
    a.stop();
    a.append("keepalive = \"100ms\"");
    copy(&state, &backup);
    a.start();
    for _ in 0..4 {
        a.exchange(&b, &[5, 2_000]);
        restore(&mut a);
    }
    b.wait_for_counter("messages_ignored", 5);
    assert_eq!(a.counter("handshakes"), 0);
    assert!(!b.log().contains("dropped"), "{}", b.log());

    // The copy lacks the keys of these rekeys.
    a.rekey_both_sas(&b);
    restore(&mut a);
    b.send(&b.endpoint(9), &a.endpoint(9), "under a key that is lost");
    a.wait_for_counter("handshakes", 1);
    a.exchange(&b, &SIZES);

    a.command(&["peer", "remove", &b.id]).run().ok();
    a.command(&["reload"]).run().ok();
    wait_until("the peer has erased its SAs", || {
        b.peer_status(&a.id)["sas"][0].is_null()
    });
}

const PREFERS_HYBRID: &str = "suites = [-24, 6]";

#[test]
#[ignore = "needs the released binary in BPSAFE_RELEASED"]
fn a_preference_for_a_hybrid_suite_reaches_a_released_peer_in_both_roles() {
    let (old, new) = (released(), binary());
    for (binaries, lines) in [
        ([&*new, &old], [PREFERS_HYBRID, ""]),
        ([&old, &new], ["", PREFERS_HYBRID]),
    ] {
        let (mut a, mut b) = connect_with(binaries, lines);
        operate(&mut a, &b);
        operate(&mut b, &a);
        assert_eq!(a.peer_status(&b.id)["primary"]["suite"], 6);
    }
}

#[test]
#[ignore = "needs the released binary in BPSAFE_RELEASED"]
fn keys_become_hybrid_when_a_released_peer_is_upgraded_and_prefers_that_too() {
    let (a, mut b) = connect_with([&binary(), &released()], [PREFERS_HYBRID, ""]);
    b.stop();
    b.launcher = vec![binary()];
    b.append(PREFERS_HYBRID);
    b.start();
    a.wait_for_peer(&b.id, |status| status["hybrid"] == true);
    a.exchange(&b, &SIZES);
}

/// Replaces the binary of `node` while it holds a payload to send and one to be read.
fn upgrade(node: &mut Node, peer: &Node, end: fn(&mut Node)) {
    let (here, there) = (node.endpoint(2), peer.endpoint(2));
    peer.send(&there, &here, "not yet read");
    peer.deliver(node, "sent later, so the other is stored");
    node.wait_for_counter("bundles_delivered", 2);
    node.command(&["link", "down", &peer.id]).run().ok();
    node.send(&here, &there, payload(100_000));
    let before = sais(node);

    end(node);
    node.launcher = vec![binary()];
    node.start();
    assert_eq!(node.recv(&here), b"not yet read");
    assert!(peer.recv(&there) == payload(100_000));
    node.exchange(peer, &SIZES);
    assert_eq!(sais(node), before);
    assert_eq!(node.counter("handshakes"), 0);
    node.rekey_both_sas(peer);
    peer.rekey_both_sas(node);
    node.wait_for_sas(peer, 1);
}

#[test]
#[ignore = "needs the released binary in BPSAFE_RELEASED"]
fn an_upgrade_in_place_keeps_sas_and_waiting_bundles() {
    let (mut a, mut b) = connect([&released(), &released()]);
    a.rekey_both_sas(&b);
    upgrade(&mut a, &b, Node::stop);
    upgrade(&mut b, &a, Node::kill);
    operate(&mut a, &b);
}
