//! What a gateway does to the bundles of its agent, and what it keeps from the agent.

use std::net::UdpSocket;

use bp_safe_bpsec::{
    Block, Bundle, BundleBuilder, DtnTime, Eid, Reassembler, Timestamp, block_type, fragment,
};

use super::stand_in::{Socket, bundle};
use super::{Capture, SECRET, Site, connect, secret};
use crate::harness::{DEADLINE, Node, contains, poll};

/// Two running gateways, with a socket as the agent of each.
struct Pair {
    sites: [Site; 2],
    agents: [Socket; 2],
    capture: Capture,
}

impl Pair {
    /// Both have these `[[peer.sa]]` blocks, or else the default policy.
    fn new(policies: &[&str]) -> Self {
        let [mut a, mut b] = [1, 2].map(|number| Site::new(number, "udp"));
        let capture = Capture::between(&a.gateway, &b.gateway);
        for (site, policy) in [&a, &b]
            .iter()
            .flat_map(|it| policies.iter().map(move |p| (it, p)))
        {
            site.gateway.append(&format!("[[peer.sa]]\n{policy}"));
        }
        connect(&mut a.gateway, &mut b.gateway, policies.len().max(1));
        Self {
            agents: [&a, &b].map(Socket::of),
            sites: [a, b],
            capture,
        }
    }

    /// What the second agent gets when the first sends `bundle`.
    #[track_caller]
    fn carry(&self, bundle: &[u8]) -> Vec<u8> {
        self.agents[0].send(bundle);
        self.agents[1].receive()
    }

    /// Asserts that the next bundle to reach the second agent is one that is sent now.
    #[track_caller]
    fn assert_nothing_else_has_passed(&self) {
        let next = bundle("ipn:1.7", "ipn:2.7").build(SECRET);
        assert_eq!(self.carry(&next), *next);
    }

    /// The latest bundle that has gone to the second gateway, other than a PDU.
    fn on_the_wire(&self) -> Vec<u8> {
        let is_traffic = |it: &Vec<u8>| *Bundle::parse(it).unwrap().source() != Eid::ipn(0, 1, 99);
        let mut datagrams = self.capture.0[1].datagrams().into_iter();
        datagrams.rfind(is_traffic).unwrap()
    }
}

const END_TO_END: &str = "name = 'payload'";
const HOP: &str = "name = 'hop'\nmode = 'one-hop'\nlocal = 'ipn:**'\nremote = 'ipn:**'\n\
                   protect = 'bib-hmac256'";

#[test]
fn a_bundle_keeps_every_byte() {
    let pair = Pair::new(&[]);
    let sent = bundle("ipn:1.7", "ipn:2.7")
        // The limit is 3 hops, and all are used.
        .block(block_type::HOP_COUNT, 0, b"\x82\x03\x03")
        .block(200, Block::DISCARD_IF_UNPROCESSED, b"optional")
        .block(201, Block::DELETE_BUNDLE_IF_UNPROCESSED, b"essential")
        .build(SECRET);
    assert_eq!(pair.carry(&sent), *sent);
    let back = bundle("ipn:2.0", "ipn:1.0").build(SECRET);
    pair.agents[1].send(&back);
    assert_eq!(pair.agents[0].receive(), *back);
    pair.capture.assert_is_encrypted();
}

#[test]
fn a_previous_node_block_is_added_only_where_a_policy_needs_one() {
    let previous = |bytes: &[u8]| {
        let block = Bundle::parse(bytes)
            .unwrap()
            .block_of_type(block_type::PREVIOUS_NODE);
        block.map(|it| it.as_bytes().to_vec())
    };
    let pair = Pair::new(&[END_TO_END, HOP]);
    for (from, to) in [("ipn:1.7", "ipn:2.7"), ("ipn:8.7", "ipn:2.7")] {
        let added = previous(&pair.carry(&bundle(from, to).build(SECRET))).unwrap();
        assert!(contains(&added, Eid::ipn(0, 1, 0).to_cbor()));
    }
    let own = bundle("ipn:1.7", "ipn:2.7")
        .block(
            block_type::PREVIOUS_NODE,
            0x10,
            &Eid::ipn(0, 1, 0).to_cbor(),
        )
        .build(SECRET);
    assert_eq!(pair.carry(&own), *own);

    let pair = Pair::new(&[&format!("{HOP}\ntargets = 'payload'")]);
    pair.assert_nothing_else_has_passed();
    assert_eq!(previous(&pair.on_the_wire()), None);
}

#[test]
fn the_time_spent_waiting_is_added_to_the_age() {
    let pair = Pair::new(&[]);
    let link = |state| {
        drop(
            pair.sites[0]
                .gateway
                .command(&["link", state, "ipn:2.0"])
                .run()
                .ok(),
        )
    };
    link("down");
    let ends = (Eid::ipn(0, 1, 7), Eid::ipn(0, 2, 7));
    let timeless = BundleBuilder::new(ends.0, ends.1, Timestamp::new(DtnTime(0), 1));
    pair.agents[0].send(&timeless.build(SECRET));
    let has_waited = |it: &serde_json::Value| it["waiting"][0]["oldest_s"].as_f64() > Some(0.3);
    pair.sites[0].gateway.wait_for_peer("ipn:2.0", has_waited);
    link("up");
    let received = pair.agents[1].receive();
    let age = Bundle::parse(&received)
        .unwrap()
        .block_of_type(block_type::BUNDLE_AGE);
    assert!(minicbor::decode::<u64>(age.unwrap().data()).unwrap() >= 300);
}

#[test]
fn fragments_are_joined_and_cut_again_only_for_a_link_that_needs_it() {
    let pair = Pair::new(&[]);
    let sent = bundle("ipn:1.7", "ipn:2.7").build(&secret(60_000));
    let pieces: Vec<_> = fragment(sent.clone(), 9000).unwrap().collect();
    pieces.iter().rev().for_each(|it| pair.agents[0].send(it));
    assert!(pair.agents[1].receive() == *sent);

    let whole = bundle("ipn:1.7", "ipn:2.7").flags(Bundle::DO_NOT_FRAGMENT);
    let whole = whole.build(&secret(65_200));
    assert!(pair.carry(&whole) == *whole);

    let sent = bundle("ipn:1.7", "ipn:2.7").build(&secret(100_000));
    (fragment(sent.clone(), 60_000).unwrap()).for_each(|it| pair.agents[0].send(&it));
    let mut reassembler = Reassembler::new(1 << 20);
    let joined = poll(|| {
        let piece = pair.agents[1].receive();
        let versions = reassembler.insert(&Bundle::parse(&piece).unwrap(), Default::default());
        versions.unwrap().pop()
    });
    assert!(joined == Some(sent));
    assert!(!contains(&pair.capture.0[1].datagrams().concat(), SECRET));
}

#[test]
fn a_fragment_from_the_network_is_never_joined_with_the_agents() {
    let pair = Pair::new(&[]);
    let (agent, gateway) = (&pair.agents[0], &pair.sites[0].gateway);
    let sent = bundle("ipn:1.7", "ipn:2.7").build(&secret(1000));
    let pieces: Vec<_> = fragment(sent, 700).unwrap().collect();
    agent.send_to(&pieces[0], gateway.address);
    gateway.wait_for_counter("dropped_looping", 1);
    agent.send(&pieces[1]);
    pair.assert_nothing_else_has_passed();
}

#[test]
fn what_the_agent_may_not_send_does_not_leave() {
    let pair = Pair::new(&["name = 'seven'\nlocal = 'ipn:0.*.7'\nremote = 'ipn:0.*.7'"]);
    let gateway = &pair.sites[0].gateway;
    for (from, to, counter, count) in [
        ("ipn:1.99", "ipn:2.99", "dropped_reserved", 1),
        ("ipn:1.99", "ipn:2.7", "dropped_reserved", 2),
        ("ipn:1.8", "ipn:2.7", "uncovered", 1),
        ("dtn:none", "ipn:2.7", "uncovered", 2),
        ("ipn:1.7", "ipn:1.7", "dropped_looping", 1),
        ("ipn:2.99", "ipn:1.99", "dropped_looping", 2),
        ("ipn:1.7", "ipn:3.7", "dropped_no_route", 1),
    ] {
        pair.agents[0].send(&bundle(from, to).build(SECRET));
        gateway.wait_for_counter(counter, count);
    }
    pair.agents[0].send(b"\x9f\x01");
    gateway.wait_for_counter("dropped_malformed", 1);

    // A BCB in this node's name is no proof that the payload is encrypted.
    pair.assert_nothing_else_has_passed();
    let real = pair.on_the_wire();
    let bcb = Bundle::parse(&real)
        .unwrap()
        .block_of_type(block_type::BCB)
        .unwrap();
    let posing = bundle("ipn:1.7", "ipn:2.7").block(block_type::BCB, bcb.flags(), bcb.data());
    pair.agents[0].send(&posing.build(SECRET));
    gateway.wait_for_counter("conflict", 1);
    assert!(!contains(&pair.capture.0[1].datagrams().concat(), SECRET));
}

#[test]
fn what_a_daemon_would_refuse_does_not_reach_the_agent() {
    let mut pair = Pair::new(&[]);
    pair.assert_nothing_else_has_passed();
    let real = pair.on_the_wire();
    let mut changed = real.clone();
    changed[real.len() - 3] ^= 1;
    let plain = |from, to| bundle(from, to).build(SECRET).into_vec();
    let gateway = &mut pair.sites[1].gateway;
    for (bytes, counter) in [
        (plain("ipn:1.7", "ipn:2.7"), "missing_protection"),
        (plain("ipn:3.7", "ipn:2.7"), "uncovered"),
        // The agent would send it back, and the gateway would protect it.
        (plain("ipn:2.7", "ipn:1.7"), "dropped_looping"),
        (changed, "unverified"),
        (real.clone(), "replay"),
    ] {
        pair.agents[0].send_to(&bytes, gateway.address);
        gateway.wait_for_counter(counter, 1);
    }
    gateway.stop();
    gateway.start();
    pair.agents[0].send_to(&real, gateway.address);
    gateway.wait_for_counter("dropped_duplicate", 1);
    pair.assert_nothing_else_has_passed();
}

#[test]
fn a_bundle_in_transit_is_verified_for_its_hop_and_reaches_the_agent_whole() {
    let pair = Pair::new(&[&format!("{HOP}\ntargets = 'payload'")]);
    let [a, b] = pair.sites.each_ref().map(|site| &site.gateway);
    a.append("[[route]]\nto = 'ipn:9.0'\nvia = 'ipn:2.0'\nmax_datagram = 1000");
    a.command(&["reload"]).run().ok();
    let sent = bundle("ipn:8.7", "ipn:9.7").build(&secret(5000));
    pair.agents[0].send_to(&sent, b.address);
    b.wait_for_counter("missing_protection", 1);
    pair.agents[0].send(&sent);
    assert!(pair.agents[1].payload() == secret(5000));

    for node in [b, a] {
        node.prepend("forward = false");
        node.command(&["reload"]).run().ok();
        pair.agents[0].send(&bundle("ipn:8.7", "ipn:9.7").build(SECRET));
        node.wait_for_counter("dropped_no_route", 1);
    }
    pair.assert_nothing_else_has_passed();
}

#[test]
fn a_bundle_in_transit_that_waits_for_the_agent_meets_the_policy_of_the_moment() {
    let (mut site, peer) = (Site::new(1, "udp"), Node::new("ipn:2.0"));
    site.gateway.add_peer(&peer);
    site.gateway.start();
    let outsider = UdpSocket::bind("127.0.0.1:0").unwrap();
    let transit = bundle("ipn:8.7", "ipn:9.7").build(SECRET);
    outsider.send_to(&transit, site.gateway.address).unwrap();
    poll(|| site.gateway.status()["agent"]["failure"].as_str().map(drop)).unwrap();
    site.gateway.append(&format!("[[peer.sa]]\n{HOP}"));
    site.gateway.command(&["reload"]).run().ok();
    let _agent = Socket::of(&site);
    site.gateway.wait_for_counter("missing_protection", 1);
    assert_eq!(site.gateway.counter("bundles_to_agent"), 0);
}

#[test]
fn what_is_sent_to_a_peers_intercept_has_that_peer_as_its_next_hop() {
    let (mut site, mut relay) = (Site::new(1, "udp"), Node::new("ipn:2.0"));
    let (intercept, beyond) = (site.port(4602), UdpSocket::bind("127.0.0.1:0").unwrap());
    beyond.set_read_timeout(Some(DEADLINE)).unwrap();
    let _capture = Capture::between(&site.gateway, &relay);
    let gateway = &mut site.gateway;
    gateway.append(&format!("intercept = '{intercept}'\n[[peer.sa]]\n{HOP}"));
    let route = format!(
        "[[route]]\nto = 'ipn:9.0'\naddress = '{}'",
        beyond.local_addr().unwrap()
    );
    relay.append(&format!("[[peer.sa]]\n{HOP}\n{route}"));
    connect(gateway, &mut relay, 1);

    // The choice outlasts a wait and a restart.
    gateway.command(&["link", "down", "ipn:2.0"]).run().ok();
    let sent = bundle("ipn:1.7", "ipn:9.7").build(SECRET);
    beyond.send_to(&sent, intercept).unwrap();
    gateway.wait_for_peer("ipn:2.0", |it| it["waiting"][0]["bundles"] == 1);
    gateway.stop();
    gateway.start();
    let mut buffer = [0; 1000];
    let len = beyond.recv(&mut buffer).unwrap();
    assert_eq!(Bundle::parse(&buffer[..len]).unwrap().payload(), SECRET);
    assert_eq!(relay.counter("accepted"), 1);

    beyond.send_to(&sent, site.listen).unwrap();
    site.gateway.wait_for_counter("dropped_no_route", 1);
}

#[test]
fn the_other_end_may_be_a_plain_daemon() {
    let (mut site, mut daemon) = (Site::new(1, "udp"), Node::new("ipn:2.0"));
    let capture = Capture::between(&site.gateway, &daemon);
    let (agent, pcap) = (Socket::of(&site), site.gateway.path("pcap"));
    // The first bundle waits for the handshake.
    site.gateway.start_with(&["--pcap", pcap.to_str().unwrap()]);
    agent.send(&bundle("ipn:1.7", "ipn:2.7").build(SECRET));
    site.gateway.wait_for_counter("no_sa", 1);
    daemon.start();
    assert_eq!(daemon.recv("ipn:2.7"), SECRET);
    daemon.send("ipn:2.7", "ipn:1.7", SECRET);
    assert_eq!(agent.payload(), SECRET);

    let ping = ["ping", "ipn:1.0", "--count", "1", "--timeout", "60s"];
    daemon.command(&ping).run().ok();
    let recv = site.gateway.command(&["recv", "--endpoint", "ipn:1.7"]);
    recv.run().exits(1, "gateway");
    site.gateway.stop();
    capture.assert_is_encrypted();
    let pcap = std::fs::read(pcap).unwrap();
    assert!(pcap.len() > 1000 && !contains(&pcap, SECRET));
}

#[test]
fn nothing_passes_as_in_transit_that_the_agent_may_take_for_its_own() {
    let mut site = Site::new(1, "udp");
    site.gateway.start();
    let agent = Socket::of(&site);
    for to in ["dtn:none", "dtn://%72over/inbox", "dtn://rover/inbox"] {
        let sent = bundle("ipn:8.7", to).build(to.as_bytes());
        agent.send_to(&sent, site.gateway.address);
    }
    assert_eq!(agent.payload(), b"dtn://rover/inbox");
    site.gateway.wait_for_counter("dropped_no_route", 2);
}
