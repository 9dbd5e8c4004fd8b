//! The roster in the state folder, and the frozen files of its formats.

use std::fs;
use std::path::Path;

use super::{FLEET_BLOCK, Fleet, assert_revoked, reload, wait_for, wait_for_failure};
use crate::harness::Node;

/// Reads a file of a roster that was published in 2025, so its exchange's signature has lapsed.
/// It has the serial 2, revokes `ipn:3.0`, and lists `ipn:2.0` at 192.0.2.2.
fn fixture(name: &str) -> Vec<u8> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cli/stores/roster-1");
    fs::read(folder.join(name)).unwrap()
}

fn follower() -> Node {
    let node = Node::new("ipn:1.0");
    let key = String::from_utf8(fixture("key")).unwrap();
    fs::write(node.path("ca.crt"), fixture("ca.crt")).unwrap();
    fs::create_dir(node.path("state")).unwrap();
    let roster = format!("[roster]\nkey = '{}'\nsource = 'drive.sxg'", key.trim());
    // A block of its own shows the peer in the status, and nothing is sent to it.
    let peer = FLEET_BLOCK.replace("'ipn:**'", "'ipn:2.0'\nstart = 'on-demand'");
    node.append(&format!("{roster}\n{peer}"));
    node
}

#[test]
fn a_roster_of_format_1_is_taken_though_its_signature_has_lapsed_and_its_stored_form_opens() {
    for (name, place) in [("roster.sxg", "drive.sxg"), ("stored", "state/roster")] {
        let mut node = follower();
        fs::write(node.path(place), fixture(name)).unwrap();
        node.start();
        let roster = wait_for(&node, |roster| roster["serial"] == 2);
        assert!(roster["published"].as_str().unwrap().starts_with("2025-"));
        assert_eq!(node.peer_status("ipn:2.0")["address"], "192.0.2.2:4556");
        node.wait_for_log("the roster: a revocation list expired");
    }
}

#[test]
fn a_stored_roster_that_cannot_be_read_stops_the_start() {
    let (node, stored) = (follower(), fixture("stored"));
    let changed = |at: usize| [&stored[..at], &[stored[at] ^ 3], &stored[at + 1..]].concat();
    for (file, cause) in [
        (changed(11), "format version 2"),
        (changed(stored.len() - 1), "corrupt"),
        (stored[..stored.len() - 1].to_vec(), "corrupt"),
        (Vec::new(), "corrupt"),
    ] {
        fs::write(node.path("state/roster"), file).unwrap();
        node.command(&["run"]).run().exits(1, cause);
    }
}

#[test]
fn a_roster_that_cannot_be_written_revokes_all_the_same_and_is_written_later() {
    let fleet = Fleet::new();
    let mut a = fleet.member("ipn:1.0", "source = 'drive.sxg'");
    let mut b = fleet.certified("ipn:2.0", None);
    b.add_peer(&a);
    a.start();
    b.start();
    a.wait_for_sas(&b, 1);

    let published = fleet.revoke(&b);
    // This makes the pause between the attempts to fetch short again.
    reload(&a);
    fs::create_dir(a.path("state/roster")).unwrap();
    fs::write(a.path("drive.sxg"), published.sxg).unwrap();
    wait_for_failure(&a, "source_failure", "a restart would lose roster 2");
    reload(&a);
    assert_revoked(&a, &mut b);

    fs::remove_dir(a.path("state/roster")).unwrap();
    reload(&a);
    wait_for(&a, |roster| roster["source_failure"].is_null());
    a.kill();
    fs::remove_file(a.path("drive.sxg")).unwrap();
    a.start();
    assert_eq!(a.status()["roster"]["serial"], 2);
}
