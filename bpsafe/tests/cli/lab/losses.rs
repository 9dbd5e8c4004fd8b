//! What our own host drops is sent again, and every other loss that it can see is shown.

use std::fs;

use bp_safe_bpsec::fragment;

use super::{Host, Ip, bundle, connected_pair, pair, router_socket, two_hosts};
use crate::harness::{Node, isolated, payload, sh, wait_until};

/// Sends payloads while host 1 is cut off, and expects them all once it is connected again.
fn outlast(ip: Ip, cut: fn(Host), mend: fn(Host)) {
    let hosts = two_hosts();
    let (a, b) = connected_pair(hosts, ip);
    a.exchange(&b, &[5]);
    cut(hosts[0]);
    let wait = ["send", "--from", "ipn:1.1", "--to", "ipn:2.1", "--wait"];
    std::thread::scope(|scope| {
        let send = scope.spawn(|| a.command(&wait).stdin("first").run().ok());
        a.wait_for_peer(&b.id, |peer| {
            assert!(!send.is_finished(), "`send --wait` ended with no link");
            peer["waiting"][0]["oldest_s"].as_f64() >= Some(1.0)
        });
        a.send("ipn:1.2", "ipn:2.2", payload(20_000));
        mend(hosts[0]);
    });
    assert_eq!(b.recv("ipn:2.1"), b"first");
    assert!(b.recv("ipn:2.2") == payload(20_000));
}

fn pull_cable(host: Host) {
    host.set_carrier(false);
}

fn plug_cable(host: Host) {
    host.set_carrier(true);
}

fn take_down(host: Host) {
    host.sh("ip link set eth0 down");
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_wait_for_a_carrier_over_ipv4() {
    isolated(|| outlast(Ip::V4, pull_cable, plug_cable));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_wait_for_a_carrier_over_ipv6() {
    isolated(|| outlast(Ip::V6, pull_cable, plug_cable));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_wait_for_an_interface_that_is_down_over_ipv4() {
    isolated(|| outlast(Ip::V4, take_down, Host::bring_up));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_wait_for_an_interface_that_is_down_over_ipv6() {
    isolated(|| outlast(Ip::V6, take_down, Host::bring_up));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_wait_for_a_next_hop_that_does_not_answer_arp() {
    let mute = |host: Host| {
        sh("ip link set to1 arp off");
        host.sh("ip neighbour flush all");
    };
    isolated(|| outlast(Ip::V4, mute, |_| drop(sh("ip link set to1 arp on"))));
}

#[test]
#[ignore = "needs network namespaces"]
fn a_node_that_boots_without_a_network_connects_when_it_has_one() {
    isolated(|| {
        let hosts = two_hosts();
        let (mut a, mut b) = pair(hosts, Ip::V4);
        take_down(hosts[0]);
        b.start();
        a.start();
        a.send("ipn:1.1", "ipn:2.1", "early");
        hosts[0].bring_up();
        assert_eq!(b.recv("ipn:2.1"), b"early");
    });
}

fn cross_a_shaped_interface(ip: Ip) {
    let hosts = two_hosts();
    hosts[0].sh("tc qdisc add dev eth0 root tbf rate 20mbit burst 16k limit 32k");
    let (a, b) = connected_pair(hosts, ip);
    let send = a.command(&["send", "--from", "ipn:1.1", "--to", "ipn:2.1", "--wait"]);
    send.stdin(payload(2 << 20)).run().ok();
    assert!(b.recv("ipn:2.1") == payload(2 << 20));
}

#[test]
#[ignore = "needs network namespaces"]
fn a_payload_crosses_an_interface_shaped_to_20_mbit_over_ipv4() {
    isolated(|| cross_a_shaped_interface(Ip::V4));
}

#[test]
#[ignore = "needs network namespaces"]
fn a_payload_crosses_an_interface_shaped_to_20_mbit_over_ipv6() {
    isolated(|| cross_a_shaped_interface(Ip::V6));
}

#[test]
#[ignore = "needs network namespaces"]
fn datagrams_that_a_closed_port_refuses_are_counted() {
    isolated(|| {
        let (a, mut b) = connected_pair(two_hosts(), Ip::V4);
        assert_eq!(a.counter("datagrams_refused"), 0);
        b.stop();
        a.send("ipn:1.1", "ipn:2.1", "to nobody");
        a.wait_for_counter("datagrams_refused", 1);
        b.start();
        b.deliver(&a, "back again");
    });
}

/// The kernel's count of the datagrams for which the daemon's sockets had no room.
fn kernel_drops(node: &Node) -> u64 {
    let sockets = fs::read_to_string(format!("/proc/{}/net/udp", node.pid())).unwrap();
    let drops = |line: &str| line.split_whitespace().last()?.parse::<u64>().ok();
    sockets.lines().filter_map(drops).sum()
}

#[test]
#[ignore = "needs network namespaces"]
fn datagrams_that_overrun_the_socket_are_counted() {
    isolated(|| {
        let (a, b) = connected_pair(two_hosts(), Ip::V4);
        let socket = router_socket(0);
        a.signal("STOP");
        wait_until("the socket is full", || {
            for _ in 0..100 {
                socket.send_to(&[0xff; 30_000], a.address).unwrap();
            }
            kernel_drops(&a) > 0
        });
        a.signal("CONT");
        // The kernel tells of drops along with the next datagram that it has room for.
        wait_until("the count is the kernel's", || {
            socket.send_to(&[0xff], a.address).unwrap();
            a.counter("datagrams_dropped_by_socket") == kernel_drops(&a)
        });
        b.deliver(&a, "afterwards");
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn unfinished_reassemblies_are_shown_and_counted_when_they_expire() {
    isolated(|| {
        let (a, _b) = connected_pair(two_hosts(), Ip::V4);
        for lifetime in [3_600_000, 3_000] {
            let whole = bundle("ipn:2.1", "ipn:1.1", lifetime).lifetime(lifetime);
            let pieces = fragment(whole.build(&payload(5_000)), 1_000).unwrap();
            for piece in pieces.skip(1) {
                router_socket(0).send_to(&piece, a.address).unwrap();
            }
        }
        a.wait_for_counter("reassembly_expired", 1);
        let held = &a.status()["reassembling"];
        assert_eq!(held["bundles"], 1, "{held}");
        assert!(held["bytes"].as_u64() >= Some(4_000), "{held}");
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn udpcl_keepalives_padding_and_extension_maps_are_no_losses() {
    isolated(|| {
        let mut node = Host::new(1).node(Ip::V4);
        node.prepend("allow_uncovered = true");
        node.start();
        let socket = router_socket(0);
        let last = bundle("ipn:7.1", "ipn:1.1", 0).build(b"last");
        // A keepalive, padding that ends in other octets, and a map with an unknown extension.
        let ignored: [&[u8]; 3] = [&[0; 4], &[0, 0, 7], &[0xa1, 0x19, 0x7f, 0, 0xf6, 0, 0]];
        for datagram in ignored.into_iter().chain([&*last]) {
            socket.send_to(datagram, node.address).unwrap();
        }
        assert_eq!(node.recv("ipn:1.1"), b"last");
        let counters = node.status()["counters"].take();
        let mut counters = counters.as_object().unwrap().iter();
        let loss = counters.find(|(name, count)| name.contains("malformed") && **count != 0);
        assert_eq!(loss, None);
    });
}

fn unpaced_pair(hosts: [Host; 2], ip: Ip) -> (Node, Node) {
    let (mut a, mut b) = pair(hosts, ip);
    a.append("rate = 'unlimited'");
    super::connect(&mut a, &mut b);
    (a, b)
}

#[test]
#[ignore = "needs network namespaces"]
fn without_pacing_datagrams_leave_together_and_are_counted_singly() {
    isolated(|| {
        let hosts = two_hosts();
        let (a, b) = unpaced_pair(hosts, Ip::V4);
        a.deliver(&b, payload(100_000));
        let datagrams = a.counter("datagrams_sent");
        b.wait_for_counter("datagrams_received", 100_000 / 1472);
        let link = hosts[0].sh("ip -json -stats link show eth0");
        let link: serde_json::Value = serde_json::from_str(&link).unwrap();
        let calls = link[0]["stats64"]["tx"]["packets"].as_u64().unwrap();
        assert!(calls < datagrams, "{calls} calls for {datagrams} datagrams");
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn without_pacing_a_shaped_interface_still_loses_nothing() {
    isolated(|| {
        let hosts = two_hosts();
        hosts[0].sh("tc qdisc add dev eth0 root tbf rate 20mbit burst 16k limit 32k");
        let (a, b) = unpaced_pair(hosts, Ip::V6);
        a.deliver(&b, payload(1 << 20));
    });
}
