//! Two daemons, set up with `init` and `peer add`, negotiate and carry payloads.

use std::{fs, thread};

use bp_safe_bpsec::Bundle;

use crate::harness::{Node, Tap, connected_pair, contains, pair, tapped_pair, wait_until};

/// Nodes that both start the handshake at boot.
fn eager_pair(a: Node, b: Node) -> (Node, Node) {
    a.add_peer(&b);
    b.add_peer(&a);
    (a, b)
}

#[track_caller]
fn assert_connected(a: &Node, b: &Node) {
    a.wait_for_sas(b, 1);
    // After crossed handshakes, one of the two primary SAs is still to be retired.
    wait_until("both ends hold the same SAs", || {
        let (ours, theirs) = (a.peer_status(&b.id), b.peer_status(&a.id));
        ["/primary", "/sas/0"].iter().all(|sa| {
            let sai =
                |peer: &serde_json::Value, side| peer.pointer(&format!("{sa}/{side}_sai")).cloned();
            sai(&ours, "local").is_some()
                && sai(&ours, "local") == sai(&theirs, "peer")
                && sai(&ours, "peer") == sai(&theirs, "local")
        })
    });
    a.deliver(b, "there");
    b.deliver(a, "and back");
}

#[test]
fn daemons_connect_when_started_in_either_order() {
    for ids in [["ipn:1.0", "ipn:2.0"], ["ipn:2.0", "ipn:1.0"]] {
        let (mut first, mut second) = eager_pair(Node::new(ids[0]), Node::new(ids[1]));
        first.start();
        second.start();
        assert_connected(&first, &second);
    }
}

#[test]
fn daemons_connect_when_started_together() {
    let (mut a, mut b) = eager_pair(Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    thread::scope(|scope| {
        scope.spawn(|| a.start());
        b.start();
    });
    assert_connected(&a, &b);
}

#[test]
fn daemons_connect_over_ipv6_with_dtn_names() {
    let node = |id| Node::with(id, "::1", "node", &[]);
    let (mut a, mut b) = eager_pair(node("dtn://a/"), node("dtn://b/"));
    a.start();
    b.start();
    assert_connected(&a, &b);
}

#[test]
fn with_one_side_on_demand_the_handshake_takes_five_pdus() {
    let (mut a, mut b, to_a, to_b) = tapped_pair("10m");
    b.start();
    a.start();
    a.wait_for_sas(&b, 1);
    a.deliver(&b, "a secret for b");
    b.deliver(&a, "a secret for a");

    let count = |tap: &Tap, destination: &str| {
        let datagrams = tap.datagrams();
        assert!(
            !datagrams
                .iter()
                .any(|datagram| contains(datagram, "secret"))
        );
        let bundles = datagrams
            .iter()
            .map(|datagram| Bundle::parse(datagram).unwrap());
        bundles
            .filter(|bundle| bundle.destination().to_string() == destination)
            .count()
    };
    assert_eq!((count(&to_b, "ipn:2.99"), count(&to_a, "ipn:1.99")), (3, 2));
    assert_eq!((count(&to_b, "ipn:2.1"), count(&to_a, "ipn:1.1")), (1, 1));
}

#[test]
fn payloads_sent_before_the_sa_exists_wait_and_arrive_in_order() {
    let (mut a, mut b) = pair();
    a.append("start = \"on-demand\"");
    a.start();
    a.send("ipn:1.1", "ipn:2.1", "one ");
    a.send("ipn:1.1", "ipn:2.1", "two");
    let status = a.command(&["status"]).run().ok().stdout;
    assert!(status.contains("waiting: 2 bundles"), "{status}");
    b.start();
    let recv = b.command(&["recv", "--endpoint", "ipn:2.1", "--count", "2"]);
    assert_eq!(recv.run().ok().stdout, "one two");
}

#[test]
fn a_wrong_certificate_gets_no_sa_and_a_reason() {
    for wrong_side in 0..2 {
        let mut nodes = <[Node; 2]>::from(pair());
        let impostor = Node::new(&nodes[wrong_side].id);
        for name in ["node.key", "node.crt"] {
            fs::copy(impostor.path(name), nodes[wrong_side].path(name)).unwrap();
        }
        nodes.iter_mut().rev().for_each(Node::start);
        let judge = &nodes[1 - wrong_side];
        judge.wait_for_log("credential");
        let status = judge.wait_for_peer(&impostor.id, |peer| {
            peer["last_failure"]["message"]
                .as_str()
                .is_some_and(|why| why.contains("credential"))
        });
        assert!(status["primary"].is_null() && status["sas"][0].is_null());
        assert!(nodes[wrong_side].peer_status(&judge.id)["sas"][0].is_null());
    }
}

#[test]
fn send_refuses_what_no_policy_covers() {
    let (mut a, _b) = pair();
    a.append("[[peer.sa]]\nremote = \"ipn:0.2.[1-20]\"");
    a.start();
    let send = |from, to| a.command(&["send", "--from", from, "--to", to]).run();
    send("ipn:1.1", "ipn:2.21").exits(1, "policy");
    send("ipn:1.1", "ipn:3.1").exits(1, "ipn:3.1");
    send("ipn:2.1", "ipn:2.1").exits(1, "ipn:2.1");
    send("ipn:1.99", "ipn:2.1").exits(1, "SAFE");
    send("ipn:1.1", "nowhere").exits(2, "nowhere");

    let huge = a.path("huge");
    fs::File::create(&huge)
        .unwrap()
        .set_len((64 << 20) + 1)
        .unwrap();
    let send = a.command(&["send", "--from", "ipn:1.1", "--to", "ipn:2.1"]);
    send.arg(huge).run().exits(1, "64 MiB");
}

#[test]
fn recv_keeps_a_payload_that_it_could_not_write() {
    let (mut a, mut b) = pair();
    b.start();
    a.start();
    a.send("ipn:1.1", "ipn:2.1", "precious");
    let recv = |timeout| {
        b.command(&[
            "recv",
            "--endpoint",
            "ipn:2.1",
            "--count",
            "1",
            "--timeout",
            timeout,
        ])
    };
    assert_eq!(recv("80s").run_with_closed_output().exits(1, "").stderr, "");
    assert_eq!(recv("0").run().ok().stdout, "precious");
    recv("10ms").run().exits(1, "timed out");
    b.command(&["recv", "--endpoint", "ipn:1.1"])
        .run()
        .exits(1, "ipn:1.1");
}

#[test]
fn recv_takes_waiting_payloads_in_order_and_no_more_than_its_count() {
    let (a, b) = connected_pair();
    let payloads: Vec<_> = [1, 0, 3000, 2000, 70_000, 70_000, 5, 6, 7]
        .into_iter()
        .zip('a'..)
        .map(|(len, letter)| letter.to_string().repeat(len))
        .collect();
    for (payload, count) in payloads.iter().zip(1..) {
        a.send("ipn:1.1", "ipn:2.1", payload);
        b.wait_for_counter("bundles_delivered", count);
    }
    let recv = |count| b.command(&["recv", "--endpoint", "ipn:2.1", "--count", count]);
    recv("9").run_with_closed_output().exits(1, "");
    assert!(recv("7").run().ok().stdout == payloads[..7].concat());
    assert_eq!(recv("2").run().ok().stdout, payloads[7..].concat());
}

#[test]
fn payloads_from_empty_to_larger_than_a_datagram_arrive_intact() {
    let (mut a, mut b) = pair();
    // Slow enough for a receiver that shares its cores with the other tests.
    a.append("rate = \"500 kB/s\"\nmax_datagram = 8000");
    b.start();
    a.start();
    a.deliver(&b, "");

    let payload: Vec<u8> = (0..250_000u32).flat_map(u32::to_be_bytes).collect();
    fs::write(a.path("payload"), &payload).unwrap();
    let send = a.command(&["send", "--wait", "--from", "ipn:1.1", "--to", "ipn:2.1"]);
    send.arg(a.path("payload")).run().ok();
    assert!(b.recv("ipn:2.1") == payload);
}

#[test]
fn a_relay_checks_each_hop_and_cannot_read_the_payload() {
    let [mut a, mut b, mut c] = ["ipn:1.0", "ipn:2.0", "ipn:3.0"].map(Node::new);
    let hop = |local: &str, remote: &str| {
        format!(
            "[[peer.sa]]\nname = \"hop\"\nmode = \"one-hop\"\nlocal = \"{local}\"\nremote = \"{remote}\""
        )
    };
    let to_c = Tap::to(c.address);
    for (end, far, own, others, address) in [
        (&a, &c, "ipn:0.1.*", "ipn:0.[2-3].*", a.address),
        (&c, &a, "ipn:0.3.*", "ipn:0.[1-2].*", to_c.address),
    ] {
        end.add_peer(&b);
        end.append(&hop(own, others));
        end.add_peer_via(far, b.address, "400ms");
        end.append("via = \"ipn:2.0\"");
        b.add_peer_via(end, address, "200ms");
        b.append("start = \"on-demand\"");
        b.append(&hop(others, own));
    }
    c.append("start = \"on-demand\"");
    [&mut b, &mut c, &mut a].into_iter().for_each(Node::start);
    a.deliver(&c, "secret, by way of b");
    c.deliver(&a, "secret, on the way back");

    let datagrams = to_c.datagrams();
    assert!(
        !datagrams
            .iter()
            .any(|datagram| contains(datagram, "secret"))
    );
    let mut bundles = datagrams
        .iter()
        .map(|datagram| Bundle::parse(datagram).unwrap());
    let relayed = bundles
        .find(|bundle| bundle.destination().to_string() == "ipn:3.1")
        .unwrap();
    let targets = |block_type| {
        let block = relayed.block_of_type(block_type).unwrap();
        minicbor::decode::<Vec<u64>>(block.data()).unwrap()
    };
    let previous_node = relayed.block_of_type(6).unwrap();
    assert_eq!(previous_node.data(), [0x82, 2, 0x82, 2, 0]);
    assert_eq!(
        (targets(11), targets(12)),
        (vec![previous_node.number()], vec![1])
    );
    for (from, to) in [(&a, &b), (&b, &c), (&c, &b), (&b, &a)] {
        assert!(from.peer_status(&to.id)["sas"][0]["operations"].as_u64() > Some(0));
    }
}

#[test]
fn peers_without_an_address_use_a_route_or_learn_it() {
    let (mut a, mut b) = (Node::new("ipn:1.0"), Node::new("ipn:2.0"));
    for (node, peer) in [(&a, &b), (&b, &a)] {
        let add = node.command(&["peer", "add", "--start", "on-demand"]);
        add.arg("--cert").arg(peer.path("node.crt")).run().ok();
    }
    a.append(&format!(
        "[[route]]\nto = \"ipn:**\"\naddress = \"{}\"",
        b.address
    ));
    b.start();
    a.start();
    a.deliver(&b, "by the default route");
    b.deliver(&a, "to where that came from");
}

#[test]
fn a_node_without_a_clock_takes_part() {
    let (mut a, mut b) = pair();
    a.prepend("clock = \"unset\"");
    a.append("check_time = false");
    b.start();
    a.start();
    assert_connected(&a, &b);
}
