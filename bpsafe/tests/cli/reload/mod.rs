//! Changes every setting of a running daemon. Each must take effect, or be refused.

mod node;
mod peer;
mod sa;
mod trial;

use std::collections::BTreeSet;
use std::panic::catch_unwind;
use std::sync::Mutex;
use std::thread;

use crate::harness::Node;
use trial::Trial;

/// A key, and a test that changes it and observes the effect.
type Row = (&'static str, fn(&mut Trial));

const TABLES: [&[Row]; 4] = [node::ROWS, node::ROUTE_ROWS, peer::ROWS, sa::ROWS];

/// Runs the rows side by side, since most of their time is spent waiting.
fn run(rows: &[Row]) {
    let (left, failed) = (Mutex::new(rows.iter()), Mutex::new(Vec::new()));
    let next = || left.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                while let Some(&(key, test)) = next() {
                    if catch_unwind(|| test(&mut Trial::new(key))).is_err() {
                        failed.lock().unwrap().push(key);
                    }
                }
            });
        }
    });
    assert_eq!(*failed.lock().unwrap(), [""; 0], "these rows failed");
}

#[test]
fn every_setting_is_applied_or_refused() {
    run(&TABLES.concat());
}

#[test]
#[ignore = "needs openssl"]
fn every_setting_that_involves_a_ca_is_applied() {
    run(peer::CA_ROWS);
}

/// The keys come from the binary's own lists, which another test compares with the manual.
#[test]
fn every_setting_has_a_row() {
    let node = Node::new("ipn:1.0");
    let top = std::fs::read_to_string(node.config()).unwrap();
    node.add_peer(&Node::new("ipn:2.0"));
    let mut keys = BTreeSet::new();
    for (prefix, header) in [
        ("", ""),
        ("peer.", "[[peer]]"),
        ("sa.", "[[peer]]\ncert = \"peers/ipn-2.crt\"\n[[peer.sa]]"),
        ("route.", "[[route]]"),
    ] {
        node.edit(|_| format!("{top}{header}\nzzzzzz = 1\n"));
        let error = node.command(&["check"]).run().stderr;
        let (_, listed) = error.trim().split_once("the keys here are ").unwrap();
        // `fleet::roster` reloads the roster's settings, which need a CA and a mirror.
        // The modules `bridge` and `gateway` reload theirs.
        let others = [
            "peer",
            "sa",
            "route",
            "roster",
            "bridge",
            "agent",
            "intercept",
        ];
        let settings = listed.split(", ").filter(|key| !others.contains(key));
        keys.extend(settings.map(|key| format!("{prefix}{key}")));
    }
    let rows = TABLES.into_iter().flatten().chain(peer::CA_ROWS);
    assert_eq!(keys, rows.map(|(key, _)| (*key).to_owned()).collect());
}
