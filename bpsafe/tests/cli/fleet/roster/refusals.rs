//! Each kind of bad roster, by each way that a roster can come.

use std::fs;

use bp_safe_authority::roster::{Roster, RosterError};
use bp_safe_signed_http::parse_key;

use super::{Fleet, Mirror, Published, reload, wait_for, wait_for_failure, wait_for_serial};
use crate::harness::{Node, bpsafe};

/// `published` with both of its forms changed alike.
fn changed(published: &Published, change: impl Fn(&mut Vec<u8>)) -> Published {
    let mut changed = published.clone();
    change(&mut changed.roster);
    change(&mut changed.sxg);
    changed
}

/// Any bytes, signed in both forms with the fleet's own key.
fn signed(fleet: &Fleet, bytes: Vec<u8>) -> Published {
    let artifact = |args: &[&str]| {
        let args = [&["artifact"], args, &["-", "--key", "ca/roster.key"]].concat();
        bpsafe(args)
            .dir(&fleet.scratch)
            .stdin(&bytes)
            .run()
            .ok()
            .stdout
    };
    artifact(&["pack", "--url", "a:b", "--out", "other.sxg"]);
    Published {
        headers: artifact(&["sign"]),
        sxg: fs::read(fleet.path("other.sxg")).unwrap(),
        roster: bytes,
    }
}

/// Puts roster 3 in force by `offer`, and then offers the bad ones, before and after a crash.
fn refuses_each(fleet: &Fleet, mut node: Node, failure: &str, offer: impl Fn(&Node, &Published)) {
    let [older, current, newer] = [(); 3].map(|()| fleet.publish());
    let foreign = Fleet::new();
    let foreign = [(); 4].map(|()| foreign.publish());
    let rewritten = |change: &dyn Fn(&mut Roster)| {
        let mut roster = Roster::decode(&newer.roster).unwrap();
        change(&mut roster);
        signed(fleet, roster.encode().unwrap())
    };
    let foreign_crl = Roster::decode(&foreign[0].roster).unwrap().crl;
    let bad = [
        (older, "it is older: its serial is 2, and 3 is in force"),
        (
            changed(&newer, |it| *it.last_mut().unwrap() ^= 1),
            "damaged",
        ),
        (foreign[3].clone(), "signed by another key"),
        (changed(&newer, |it| it.truncate(it.len() - 9)), "truncated"),
        (rewritten(&|it| it.serial = 3), "differs from the roster"),
        (
            rewritten(&|it| it.crl = foreign_crl.clone()),
            "list is unusable",
        ),
        (
            signed(fleet, b"\x82\x6dbpsafe roster\x02".into()),
            "version 2",
        ),
        (
            signed(fleet, b"a script".into()),
            "not a well-formed roster",
        ),
    ];
    node.start();
    offer(&node, &current);
    wait_for_serial(&node, 3);
    for count in [bad.len(), 4] {
        for (roster, cause) in &bad[..count] {
            offer(&node, roster);
            assert_eq!(wait_for_failure(&node, failure, cause)["serial"], 3);
        }
        node.kill();
        node.start();
    }
    offer(&node, &newer);
    wait_for(&node, |it| it["serial"] == 4 && it[failure].is_null());
}

#[test]
fn bad_responses_are_refused_by_name_also_after_a_restart() {
    let (fleet, mirror) = (Fleet::new(), Mirror::new());
    let node = fleet.member("ipn:1.0", &mirror.as_source());
    refuses_each(&fleet, node, "source_failure", |node, published| {
        mirror.serve(published.response());
        reload(node);
    });
}

#[test]
fn bad_files_are_refused_by_name_also_after_a_restart() {
    let fleet = Fleet::new();
    let node = fleet.member("ipn:1.0", "source = 'drive.sxg'");
    refuses_each(&fleet, node, "source_failure", |node, published| {
        fs::write(node.path("drive.sxg"), &published.sxg).unwrap();
        reload(node);
    });
}

#[test]
fn bad_bundles_are_refused_by_name_also_after_a_restart() {
    let fleet = Fleet::new();
    let node = fleet.member("ipn:1.0", "endpoint = 'ipn:1.98'");
    let mut sender = fleet.certified("ipn:2.0", None);
    sender.add_peer(&node);
    sender.start();
    refuses_each(&fleet, node, "bundle_failure", |_, published| {
        sender.send("ipn:2.1", "ipn:1.98", &published.sxg);
    });
}

#[test]
fn no_byte_of_a_published_exchange_can_change() {
    let fleet = Fleet::new();
    let (file, key) = (fleet.publish().sxg, parse_key(&fleet.key).unwrap());
    assert_eq!(Roster::from_exchange(&key, &file).unwrap().serial, 2);
    for at in 0..file.len() {
        let mut changed = file.clone();
        changed[at] = changed[at].wrapping_sub(1);
        let error = Roster::from_exchange(&key, &changed).unwrap_err();
        assert!(matches!(error, RosterError::Unverified(_)), "{at}: {error}");
    }
}
