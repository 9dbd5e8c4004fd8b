//! Payloads cross paths that carry only small packets.

use bp_safe_bpsec::Bundle;

use super::{Host, Ip, PORT, bundle, connect, connected_pair, nft, pair, router_socket, two_hosts};
use crate::harness::{Node, isolated, payload, sh};

/// Payloads that fit every link, that fit only 1,500 bytes, and that fit none.
const SIZES: [usize; 4] = [1_000, 1_300, 2_000, 100_000];

/// Two hosts whose cables have these MTUs, and whose firewalls drop IP fragments.
fn filtered_hosts(mtus: [usize; 2]) -> [Host; 2] {
    let hosts = two_hosts();
    for (host, mtu) in hosts.into_iter().zip(mtus) {
        host.set_mtu(mtu);
        host.drop_ip_fragments();
    }
    hosts
}

fn exchange(hosts: [Host; 2], ip: Ip) {
    let (a, b) = connected_pair(hosts, ip);
    a.exchange(&b, &SIZES);
}

/// Keeps the router from telling anyone that a packet was too big.
fn filter_icmp() {
    let rules = "icmp type destination-unreachable drop; icmpv6 type packet-too-big drop";
    sh(&nft("filter hook output priority 0", rules));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_fit_our_own_link_of_1500_bytes_over_ipv4() {
    isolated(|| exchange(filtered_hosts([1500, 1500]), Ip::V4));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_fit_our_own_link_of_1500_bytes_over_ipv6() {
    isolated(|| exchange(filtered_hosts([1500, 1500]), Ip::V6));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_fit_our_own_link_of_1280_bytes_over_ipv4() {
    isolated(|| exchange(filtered_hosts([1280, 1280]), Ip::V4));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_fit_our_own_link_of_1280_bytes_over_ipv6() {
    isolated(|| exchange(filtered_hosts([1280, 1280]), Ip::V6));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_fit_a_later_link_of_1280_bytes_over_ipv4() {
    isolated(|| exchange(filtered_hosts([1500, 1280]), Ip::V4));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_fit_a_later_link_of_1280_bytes_over_ipv6() {
    isolated(|| exchange(filtered_hosts([1500, 1280]), Ip::V6));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_fit_a_later_link_of_1500_bytes_over_ipv4() {
    isolated(|| exchange(filtered_hosts([9000, 1500]), Ip::V4));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_fit_a_later_link_of_1500_bytes_over_ipv6() {
    isolated(|| exchange(filtered_hosts([9000, 1500]), Ip::V6));
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_fit_a_later_link_when_icmp_is_filtered_over_ipv4() {
    isolated(|| {
        filter_icmp();
        exchange(filtered_hosts([1500, 1280]), Ip::V4);
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_fit_a_later_link_when_icmp_is_filtered_over_ipv6() {
    isolated(|| {
        filter_icmp();
        exchange(filtered_hosts([1500, 1280]), Ip::V6);
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_fit_a_link_that_shrinks_while_in_use() {
    isolated(|| {
        let hosts = filtered_hosts([1500, 1500]);
        let (a, b) = connected_pair(hosts, Ip::V4);
        a.exchange(&b, &[10_000]);
        hosts.into_iter().for_each(|host| host.set_mtu(1000));
        a.exchange(&b, &[10_000]);
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn bundles_fit_a_later_link_of_576_bytes_over_ipv4() {
    isolated(|| exchange(filtered_hosts([1500, 576]), Ip::V4));
}

/// A hybrid message_1, SC or SR is too large for one packet on such a link.
fn exchange_hybrid_keys(mtus: [usize; 2], ip: Ip) {
    let (mut a, mut b) = pair(filtered_hosts(mtus), ip);
    a.append("suites = [-24]");
    b.append("suites = [-24]");
    connect(&mut a, &mut b);
    a.rekey_both_sas(&b);
    b.rekey_both_sas(&a);
    assert_eq!(a.peer_status(&b.id)["hybrid"], true);
}

#[test]
#[ignore = "needs network namespaces"]
fn hybrid_exchanges_cross_our_own_link_of_1280_bytes_over_ipv4() {
    isolated(|| exchange_hybrid_keys([1280, 1280], Ip::V4));
}

#[test]
#[ignore = "needs network namespaces"]
fn hybrid_exchanges_cross_a_later_link_of_1280_bytes_over_ipv6() {
    isolated(|| exchange_hybrid_keys([1500, 1280], Ip::V6));
}

#[test]
#[ignore = "needs network namespaces"]
fn hybrid_exchanges_cross_a_later_link_of_1280_bytes_when_icmp_is_filtered() {
    isolated(|| {
        filter_icmp();
        exchange_hybrid_keys([1500, 1280], Ip::V4);
    });
}

/// The size of the first datagram in which a node relays a 3,000-byte payload with these bundle
/// flags, to a peer with these settings.
fn first_datagram(peer_settings: &str, flags: u64) -> usize {
    let mut node = Host::new(1).node(Ip::V4);
    let next_hop = router_socket(PORT);
    let address = next_hop.local_addr().unwrap();
    node.add_peer_via(&Node::new("ipn:2.0"), address, "200ms");
    node.append(&format!("start = \"on-demand\"\n{peer_settings}"));
    node.start();
    let transit = bundle("ipn:7.1", "ipn:2.1", 0).flags(flags);
    let transit = transit.build(&payload(3_000));
    router_socket(0).send_to(&transit, node.address).unwrap();
    next_hop.recv(&mut [0; 4_000]).unwrap()
}

#[test]
#[ignore = "needs network namespaces"]
fn a_bundle_for_the_next_hop_itself_is_cut_to_fit() {
    isolated(|| assert!(first_datagram("", 0) <= 1_472));
}

#[test]
#[ignore = "needs network namespaces"]
fn a_bundle_that_must_not_be_fragmented_goes_whole() {
    isolated(|| assert!(first_datagram("", Bundle::DO_NOT_FRAGMENT) > 3_000));
}

#[test]
#[ignore = "needs network namespaces"]
fn a_bundle_goes_whole_through_a_relay() {
    isolated(|| assert!(first_datagram("via = \"ipn:9.0\"", 0) > 3_000));
}

#[test]
#[ignore = "needs network namespaces"]
fn an_explicit_max_datagram_is_not_lowered_to_fit() {
    isolated(|| assert!(first_datagram("max_datagram = 65000", 0) > 3_000));
}
