//! A node finds its peers again when they move, and nobody else can make it look elsewhere.

use std::fs;

use bp_safe_bpsec::Bundle;

use super::{Host, Ip, connect, introduce, nft, router_socket, two_hosts};
use crate::harness::{Node, isolated, poll, sh, wait_until};

/// A hub on host 1, and a spoke on host 2 whose address the hub has to learn. Neither is started.
fn hub_and_spoke() -> (Node, Node) {
    let [hub, spoke] = two_hosts().map(|host| host.node(Ip::V4));
    introduce(&spoke, &hub, "10.0.1.2");
    (hub, spoke)
}

fn recover_from_lost_state(mut hub: Node, mut spoke: Node) {
    connect(&mut spoke, &mut hub);
    spoke.exchange(&hub, &[5]);
    hub.stop();
    fs::remove_dir_all(hub.path("state")).unwrap();
    hub.start();
    let sai = |peer: &serde_json::Value| peer["sas"][0]["local_sai"].as_str().map(str::to_owned);
    let old = sai(&spoke.peer_status(&hub.id));
    // Nobody can read this one any more, but it shows the hub where the spoke is.
    spoke.send("ipn:2.9", "ipn:1.9", "under the lost key");
    spoke.wait_for_peer(&hub.id, |peer| sai(peer).is_some() && sai(peer) != old);
    spoke.exchange(&hub, &[5]);
}

#[test]
#[ignore = "needs network namespaces"]
fn a_hub_that_lost_its_state_calls_a_named_spoke_back() {
    isolated(|| {
        let (hub, spoke) = hub_and_spoke();
        recover_from_lost_state(hub, spoke);
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn a_hub_that_lost_its_state_calls_back_a_spoke_that_a_pattern_admits() {
    isolated(|| {
        let (hub, spoke) = hub_and_spoke();
        hub.edit(|config| config.replace("\"ipn:2.0\"", "\"ipn:0.[2-99].*\""));
        recover_from_lost_state(hub, spoke);
    });
}

/// Makes the router forget its mappings, and show host 2 to host 1 at this port of its own.
fn translate_to(port: u16) -> String {
    let outside = format!("10.0.1.1:{port}");
    let rule = format!("ip saddr 10.0.2.2 meta l4proto udp snat ip to {outside}");
    let nat = nft("nat hook postrouting priority 100", &rule);
    sh(&format!("nft flush ruleset\n{nat}\nconntrack --flush"));
    outside
}

/// A hub, and a connected spoke with these settings behind a NAT.
fn behind_a_nat(spoke_settings: &str) -> (Node, Node) {
    let (mut hub, mut spoke) = hub_and_spoke();
    spoke.append(spoke_settings);
    translate_to(40_000);
    connect(&mut spoke, &mut hub);
    hub.exchange(&spoke, &[5]);
    (hub, spoke)
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_from_a_new_port_of_a_nat_are_followed() {
    isolated(|| {
        let (mut hub, spoke) = behind_a_nat("");
        translate_to(40_001);
        spoke.exchange(&hub, &[5]);
        let outside = translate_to(40_002);
        spoke.exchange(&hub, &[10_000]);

        hub.stop();
        hub.start();
        hub.deliver(&spoke, "to the port that was stored");
        assert_eq!(hub.peer_status(&spoke.id)["address"], outside);
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn keepalives_from_a_new_port_of_a_nat_are_followed() {
    isolated(|| {
        let (hub, spoke) = behind_a_nat("keepalive = \"1s\"");
        let outside = translate_to(40_001);
        hub.wait_for_peer(&spoke.id, |peer| peer["address"] == outside);
        hub.deliver(&spoke, "to a spoke that has sent no bundle");
    });
}

/// The datagrams in a node's capture of IPv4 packets that are bundles for `destination`.
fn captured(node: &Node, destination: &str) -> Vec<Vec<u8>> {
    let file = fs::read(node.path("capture")).unwrap();
    let (mut rest, mut found) = (&file[24..], Vec::new());
    while let Some((header, after)) = rest.split_first_chunk::<16>() {
        let length = u32::from_le_bytes(header[8..12].try_into().unwrap());
        let (packet, after) = after.split_at(length as usize);
        let datagram = &packet[28..];
        if Bundle::parse(datagram).is_ok_and(|it| it.destination().to_string() == destination) {
            found.push(datagram.to_vec());
        }
        rest = after;
    }
    found
}

/// Like [`hub_and_spoke`], but connected, and with a capture on the spoke.
fn with_a_capture() -> (Node, Node) {
    let (mut hub, mut spoke) = hub_and_spoke();
    hub.start();
    let capture = spoke.path("capture");
    spoke.start_with(&["--pcap", capture.to_str().unwrap()]);
    spoke.wait_for_sas(&hub, 1);
    (hub, spoke)
}

/// Sends the hub a copy of a datagram from another address than the spoke's.
fn send_copy(hub: &Node, copy: &[u8]) {
    let received = hub.counter("datagrams_received");
    router_socket(50_000).send_to(copy, hub.address).unwrap();
    hub.wait_for_counter("datagrams_received", received + 1);
}

/// Repeats each datagram that the spoke has sent to this endpoint of the hub.
fn ignore_copies(endpoint: &str) {
    let (mut hub, spoke) = with_a_capture();
    spoke.rekey_both_sas(&hub);
    spoke.exchange(&hub, &[3_000]);
    spoke.wait_for_sas(&hub, 1);
    let copies = captured(&spoke, endpoint);
    assert!(copies.len() >= 3);

    for after_a_restart in [false, true] {
        if after_a_restart {
            hub.stop();
            hub.start();
        }
        for copy in &copies {
            send_copy(&hub, copy);
            hub.deliver(&spoke, "to the spoke, and not to the copier");
        }
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn a_copied_pdu_from_elsewhere_diverts_nothing() {
    isolated(|| ignore_copies("ipn:1.99"));
}

#[test]
#[ignore = "needs network namespaces"]
fn a_copied_bundle_from_elsewhere_diverts_nothing() {
    isolated(|| ignore_copies("ipn:1.1"));
}

/// Drops all that the spoke sends, until the router's rules are flushed. Returns the first datagram
/// for this endpoint of the hub that `cause` makes it send.
fn withhold(spoke: &Node, endpoint: &str, cause: impl FnOnce()) -> Vec<u8> {
    let earlier = captured(spoke, endpoint).len();
    let rule = "ip saddr 10.0.2.2 drop";
    sh(&nft("filter hook forward priority 0", rule));
    cause();
    poll(|| captured(spoke, endpoint).into_iter().nth(earlier)).unwrap()
}

#[test]
#[ignore = "needs network namespaces"]
fn a_copied_pdu_that_arrives_first_diverts_only_until_the_next_bundle() {
    isolated(|| {
        let (hub, spoke) = with_a_capture();
        let rekey = hub.command(&["rekey", &spoke.id, "--timeout", "100ms"]);
        let answer = withhold(&spoke, "ipn:1.99", || drop(rekey.run().exits(1, "")));
        let rekeys = hub.counter("rekeys");
        send_copy(&hub, &answer);
        hub.wait_for_counter("rekeys", rekeys + 1);
        sh("nft flush ruleset");
        spoke.exchange(&hub, &[5]);
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn a_late_bundle_from_elsewhere_is_delivered_and_diverts_nothing() {
    isolated(|| {
        let (hub, spoke) = with_a_capture();
        let send = || spoke.send("ipn:2.2", "ipn:1.2", "late");
        let late = withhold(&spoke, "ipn:1.2", send);
        sh("nft flush ruleset");
        spoke.deliver(&hub, "newer");
        send_copy(&hub, &late);
        assert_eq!(hub.recv("ipn:1.2"), b"late");
        hub.deliver(&spoke, "to where the newest came from");
    });
}

/// Calls host 1 at an address that its kernel would not choose as a source.
fn call_a_second_address(listen: Ip, add: &str, call: &str) {
    let hosts = two_hosts();
    hosts[0].sh(&format!("ip address add {add}"));
    // Like any stateful firewall, the caller's takes answers only from the address that it called.
    let rules = "ct state established accept; meta l4proto udp drop";
    hosts[1].sh(&nft("filter hook input priority 0", rules));
    let [mut hub, mut spoke] = hosts.map(|host| host.node(listen));
    introduce(&spoke, &hub, call);
    connect(&mut spoke, &mut hub);
    hub.exchange(&spoke, &[5, 10_000]);
    hub.stop();
    hub.start();
    hub.rekey_both_sas(&spoke);
}

#[test]
#[ignore = "needs network namespaces"]
fn a_call_to_a_second_ipv4_address_is_answered_from_it() {
    isolated(|| call_a_second_address(Ip::V4, "10.0.1.3/24 dev eth0", "10.0.1.3"));
}

#[test]
#[ignore = "needs network namespaces"]
fn a_call_to_a_second_ipv4_address_of_a_dual_stack_socket_is_answered_from_it() {
    isolated(|| call_a_second_address(Ip::V6, "10.0.1.3/24 dev eth0", "10.0.1.3"));
}

#[test]
#[ignore = "needs network namespaces"]
fn a_call_to_a_second_ipv6_address_is_answered_from_it() {
    let deprecated = "fd00:1::3/64 dev eth0 nodad preferred_lft 0";
    isolated(|| call_a_second_address(Ip::V6, deprecated, "[fd00:1::3]:4556"));
}

#[test]
#[ignore = "needs network namespaces"]
fn the_ipv6_wildcard_serves_ipv4_whatever_bindv6only_says() {
    isolated(|| {
        let hosts = two_hosts();
        hosts[0].sh("echo 1 > /proc/sys/net/ipv6/bindv6only");
        let (mut hub, mut spoke) = (hosts[0].node(Ip::V6), hosts[1].node(Ip::V4));
        introduce(&spoke, &hub, "10.0.1.2");
        connect(&mut spoke, &mut hub);
        hub.exchange(&spoke, &[5, 10_000]);
        assert_eq!(hub.peer_status(&spoke.id)["address"], "10.0.2.2:4556");
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn link_local_addresses_name_their_interface() {
    isolated(|| {
        let hosts = two_hosts();
        sh("ip link add eth1 netns host1 type veth peer name eth1 netns host2");
        for host @ Host(n) in hosts {
            host.sh(&format!(
                "ip address add fe80::{n}/64 dev eth1 nodad\nip link set eth1 up"
            ));
        }
        wait_until("the second cable is up", || {
            hosts[1].sh("ip link show eth1").contains("state UP")
        });
        for address in ["fe80::1%eth1", "[fe80::1%eth1]:4556"] {
            let [mut hub, mut spoke] = hosts.map(|host| host.node(Ip::V6));
            hub.edit(|config| config.replace("[::]:4556", address));
            introduce(&spoke, &hub, address);
            connect(&mut spoke, &mut hub);
            hub.stop();
            hub.start();
            hub.exchange(&spoke, &[5, 10_000]);
        }
    });
}
