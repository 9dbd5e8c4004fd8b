//! What a gateway has taken on outlasts a kill, and an agent that is down or slow.

use std::collections::BTreeSet;
use std::{fs, thread};

use super::stand_in::{self, Socket, bundle};
use super::{Agent, Capture, SECRET, Site, connect, secret};
use crate::harness::{Node, contains, wait_until};

fn wait_for_waiting(node: &Node, reason: &str, bundles: u64) {
    wait_until(&format!("{bundles} bundles wait for {reason}"), || {
        let status = node.status();
        let peers = status["peers"].as_array().unwrap().iter();
        let lists = peers
            .chain([&status])
            .map(|it| it["waiting"].as_array().unwrap());
        let queues = lists.flatten().filter(|it| it["reason"] == reason);
        queues
            .map(|it| it["bundles"].as_u64().unwrap())
            .sum::<u64>()
            == bundles
    });
}

/// Waits until the queue files of `node` hold these bytes.
fn wait_for_disk(node: &Node, bytes: &[u8]) {
    wait_until("the record is written", || {
        let files = fs::read_dir(node.path("state"))
            .unwrap()
            .map(|it| it.unwrap().path());
        let mut queues = files.filter(|it| it.to_string_lossy().contains("queue"));
        queues.any(|it| contains(&fs::read(it).unwrap_or_default(), bytes))
    });
}

/// A gateway, and a daemon as its peer, that reach each other by TCPCL.
fn over_tcpcl(scheme: &str) -> (Site, Node) {
    let (site, peer) = (Site::new(1, scheme), Node::new("ipn:2.0"));
    let addresses = [4610, 4611].map(|port| format!("tcpcl://{}", site.port(port)));
    for ((node, other), [own, to]) in [(&site.gateway, &peer), (&peer, &site.gateway)]
        .into_iter()
        .zip([[0, 1], [1, 0]])
    {
        node.edit(|text| text.replacen(&node.address.to_string(), &addresses[own], 1));
        node.add_peer_with(other, &["--address", &addresses[to], "--rtt", "200ms"]);
    }
    (site, peer)
}

#[test]
fn bundles_wait_on_disk_for_a_udp_agent_and_never_overrun_its_socket() {
    let (mut site, mut peer) = over_tcpcl("udp");
    connect(&mut site.gateway, &mut peer, 1);
    // A socket holds three of these by default.
    let payloads: Vec<_> = (0..12).map(|extra| secret(60_000 + extra)).collect();
    payloads.iter().for_each(|it| Agent::send(&peer, 1, it));
    wait_for_waiting(&site.gateway, "agent", 12);
    wait_for_waiting(&peer, "link", 0);
    wait_for_disk(&site.gateway, &payloads[11]);
    site.gateway.kill();

    // Without an [agent] block they stay where they are.
    let config = fs::read_to_string(site.gateway.config()).unwrap();
    let (top, rest) = config.split_once("[agent]").unwrap();
    site.gateway
        .edit(|_| format!("{top}{}", &rest[rest.find("[[peer]]").unwrap()..]));
    site.gateway.start();
    site.gateway.wait_for_log("12 bundles");
    site.gateway.stop();
    site.gateway.edit(|_| config);

    site.gateway.start();
    let shows = |text| {
        let status = || site.gateway.command(&["status"]).run().ok().stdout;
        wait_until(text, || status().contains(text));
    };
    shows("nothing listens there");
    let agent = Socket::of(&site);
    shows("does not read");
    payloads
        .iter()
        .for_each(|it| assert!(agent.payload() == *it));
}

#[test]
fn a_burst_reaches_the_agent_in_order_and_once_whether_or_not_it_listens() {
    let [mut a, mut b] = [1, 2].map(|number| Site::new(number, "udp"));
    a.gateway.add_peer(&b.gateway);
    b.gateway.add_peer(&a.gateway);
    connect(&mut a.gateway, &mut b.gateway, 1);
    let source = Socket::of(&a);
    // The gateway finds all of them in its socket at once. Each is protected twice.
    let send = |payloads: &[Vec<u8>]| {
        let sent = a.gateway.counter("bundles_from_agent") + 2 * payloads.len() as u64;
        b.gateway.signal("STOP");
        for payload in payloads {
            let bundle = bundle("ipn:1.7", "ipn:2.7").build(payload);
            (0..2).for_each(|_| source.send(&bundle));
        }
        a.gateway.wait_for_counter("bundles_from_agent", sent);
        wait_for_waiting(&a.gateway, "link", 0);
        b.gateway.signal("CONT");
    };
    let payloads: Vec<_> = (0..40).map(|n| vec![n; 100 + usize::from(n / 7)]).collect();
    send(&payloads[..20]);
    wait_for_waiting(&b.gateway, "agent", 20);
    let agent = Socket::of(&b);
    payloads[..20]
        .iter()
        .for_each(|it| assert_eq!(agent.payload(), *it));
    b.gateway.wait_for_counter("bundles_to_agent", 20);
    send(&payloads[20..]);
    payloads[20..]
        .iter()
        .for_each(|it| assert_eq!(agent.payload(), *it));
    b.gateway.wait_for_counter("dropped_duplicate", 40);
}

#[test]
fn the_record_of_replays_is_written_although_no_bundle_is() {
    let [mut a, mut b] = [1, 2].map(|number| Site::new(number, "udp"));
    let capture = Capture::between(&a.gateway, &b.gateway);
    connect(&mut a.gateway, &mut b.gateway, 1);
    let (agents, sent) = (
        [&a, &b].map(Socket::of),
        bundle("ipn:1.7", "ipn:2.7").build(SECRET),
    );
    agents[0].send(&sent);
    agents[1].receive();
    let created = bp_safe_bpsec::Bundle::parse(&sent)
        .unwrap()
        .timestamp()
        .time;
    wait_for_disk(&b.gateway, &created.0.to_be_bytes());
    for node in [&mut a.gateway, &mut b.gateway] {
        node.kill();
        let files = fs::read_dir(node.path("state")).unwrap();
        let mut contents = files.filter_map(|it| fs::read(it.unwrap().path()).ok());
        assert!(!contents.any(|it| contains(&it, SECRET)));
    }
    b.gateway.start();
    for datagram in capture.0[1].datagrams() {
        agents[0].send_to(&datagram, b.gateway.address);
    }
    b.gateway.wait_for_counter("dropped_duplicate", 1);
}

#[test]
fn what_the_agent_was_told_is_taken_outlasts_a_kill() {
    let (mut site, mut peer) = over_tcpcl("tcpcl");
    let mut agent = stand_in::daemon(&site, "tcpcl", 2);
    // The second payload comes in fragments.
    agent.append("max_datagram = 30000");
    site.gateway.start();
    agent.start();
    let payloads = [secret(100), secret(100_000)];
    payloads.iter().for_each(|it| Agent::send(&agent, 2, it));
    wait_for_waiting(&site.gateway, "sa", 2);
    wait_for_waiting(&agent, "link", 0);
    site.gateway.kill();
    agent.kill();
    site.gateway.start();
    peer.start();
    payloads
        .iter()
        .for_each(|it| assert!(peer.receive() == *it));
}

#[test]
fn kills_amid_traffic_lose_nothing_in_either_direction() {
    const COUNT: usize = 30;
    let (mut site, mut peer) = over_tcpcl("tcpcl");
    let mut agent = stand_in::daemon(&site, "tcpcl", 2);
    connect(&mut site.gateway, &mut peer, 1);
    agent.start();
    thread::scope(|scope| {
        let ends = [(&agent, 2, &peer), (&peer, 1, &agent)].map(|(from, number, to)| {
            scope.spawn(move || {
                (1..=COUNT).for_each(|size| Agent::send(from, number, &secret(size * 3000)));
                // Each end is a daemon, which drops what comes twice.
                let sizes: BTreeSet<_> = (0..COUNT).map(|_| to.receive().len()).collect();
                assert_eq!(sizes.len(), COUNT);
            })
        });
        for _ in 0..4 {
            wait_until("a bundle passes", || {
                let counters = ["bundles_from_agent", "bundles_to_agent"];
                ends.iter().all(|it| it.is_finished())
                    || counters.iter().any(|it| site.gateway.counter(it) > 0)
            });
            site.gateway.kill();
            site.gateway.start();
        }
    });
}

#[test]
fn acknowledged_fragments_of_the_agents_outlast_a_kill() {
    let (mut site, mut peer) = over_tcpcl("tcpcl");
    let mut agent = stand_in::daemon(&site, "tcpcl", 2);
    agent.append("max_datagram = 30000\nrate = '100 B/s'");
    connect(&mut site.gateway, &mut peer, 1);
    agent.start();
    Agent::send(&agent, 2, &secret(100_000));
    agent.wait_for_counter("transfers_sent", 1);
    site.gateway.kill();
    site.gateway.start();
    wait_until("the fragment is back", || {
        site.gateway.status()["reassembling"]["bundles"] == 1
    });
    assert_eq!(site.gateway.counter("transfers_received"), 0);
    agent.kill();
    agent.edit(|text| text.replace("100 B/s", "unlimited"));
    agent.start();
    assert!(peer.receive() == secret(100_000));
}

#[test]
fn a_clean_stop_keeps_the_agents_datagrams_that_were_about_to_leave() {
    let (mut site, mut peer) = over_tcpcl("udp");
    connect(&mut site.gateway, &mut peer, 1);
    site.gateway.append("rate = '10 B/s'");
    site.gateway.command(&["reload"]).run().ok();
    let agent = Socket::of(&site);
    let sizes: BTreeSet<_> = (1000..1010).collect();
    for size in &sizes {
        agent.send(&bundle("ipn:1.7", "ipn:2.7").build(&secret(*size)));
    }
    site.gateway.wait_for_counter("bundles_from_agent", 10);
    site.gateway.stop();
    (site.gateway).edit(|text| text.replace("10 B/s", "unlimited"));
    site.gateway.start();
    assert_eq!(sizes, sizes.iter().map(|_| peer.receive().len()).collect());
}
