//! Nodes that were switched off for long, or that boot with a wrong date.

use super::{Ip, pair, two_hosts};
use crate::harness::{Node, isolated, sh};

/// Starts the daemon with a date that is this many days ahead of the machine's.
fn start_on_day(node: &mut Node, day: u32) {
    // `faketime` itself would stay between the test and the daemon, and keep signals from it.
    let library = sh("faketime -m -f +0 printenv LD_PRELOAD");
    let preload = format!("LD_PRELOAD={}", library.trim());
    let date = format!("FAKETIME=+{day}d");
    let only_the_date = "FAKETIME_DONT_FAKE_MONOTONIC=1";
    node.start_under(&["env", &preload, &date, only_the_date], &[]);
}

fn connected_on_day(day: u32) -> (Node, Node) {
    let (mut a, mut b) = pair(two_hosts(), Ip::V4);
    start_on_day(&mut b, day);
    start_on_day(&mut a, day);
    a.wait_for_sas(&b, 1);
    a.exchange(&b, &[5]);
    (a, b)
}

fn rekey_after_ten_days(switch_off: fn(&mut Node)) {
    let (mut a, mut b) = connected_on_day(0);
    switch_off(&mut a);
    switch_off(&mut b);
    start_on_day(&mut b, 10);
    start_on_day(&mut a, 10);
    a.wait_for_peer(&b.id, |peer| {
        let is_replaced = |sa: &serde_json::Value| sa["generation"].as_u64() > Some(0);
        is_replaced(&peer["primary"]) && is_replaced(&peer["sas"][0])
    });
    a.exchange(&b, &[5]);
}

#[test]
#[ignore = "needs network namespaces and faketime"]
fn keys_are_replaced_after_ten_days_switched_off() {
    isolated(|| rekey_after_ten_days(Node::stop));
}

#[test]
#[ignore = "needs network namespaces and faketime"]
fn keys_are_replaced_ten_days_after_a_crash() {
    isolated(|| rekey_after_ten_days(Node::kill));
}

#[test]
#[ignore = "needs network namespaces and faketime"]
fn a_boot_with_a_date_far_ahead_does_not_shorten_retention() {
    isolated(|| {
        let (mut a, mut b) = connected_on_day(0);
        a.rekey_both_sas(&b);
        a.wait_for_sas(&b, 1);
        let keys = |node: &Node| node.peer_status("ipn:1.0")["sas"][0]["receive_keys"].as_u64();
        assert_eq!(keys(&b), Some(2));
        a.stop();
        for day in [400, 0] {
            b.stop();
            start_on_day(&mut b, day);
            assert_eq!(keys(&b), Some(2), "on day {day}");
        }
    });
}

#[test]
#[ignore = "needs network namespaces and faketime"]
fn a_node_that_boots_ten_days_behind_says_so_and_its_bundles_arrive() {
    isolated(|| {
        let (mut a, b) = connected_on_day(10);
        a.stop();
        start_on_day(&mut a, 0);
        a.exchange(&b, &[5]);
        a.rekey_both_sas(&b);
        a.wait_for_log("clock");
    });
}
