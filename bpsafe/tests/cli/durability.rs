//! What survives a crash, and what must not survive a teardown.

#[cfg(target_os = "linux")]
mod full_disk;
mod stores;

use std::collections::HashMap;
use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use bp_safe_bpsec::Bundle;
use serde_json::Value;

use crate::harness::{Node, Tap, bpsafe, contains, pair, tapped_pair, wait_until};

const SA_WITH_EXPLICIT_IV: &str = "[[peer.sa]]\nprotect = \"bcb-aes256gcm\"";

/// The IV of a context 2 BCB: parameter 1, a byte string of 12 bytes (RFC 9173 section 4.3.1).
fn iv(bundle: &Bundle<'_>) -> Option<Vec<u8>> {
    let bcb = bundle.block_of_type(12)?.data();
    let at = bcb
        .windows(3)
        .position(|head| head == [0x82, 0x01, 0x4c])
        .unwrap();
    Some(bcb[at + 3..at + 15].to_vec())
}

/// Asserts that no IV serves two bundles. A bundle that a restart sends again is the same bundle.
fn distinct_ivs(tap: &Tap) -> usize {
    let mut used = HashMap::new();
    for datagram in tap.datagrams() {
        let bundle = Bundle::parse(&datagram).unwrap();
        if let Some(iv) = iv(&bundle) {
            let message = [bundle.primary_block(), bundle.payload()].concat();
            let first = used.entry(iv.clone()).or_insert_with(|| message.clone());
            assert!(*first == message, "IV {iv:02x?} was used twice");
        }
    }
    used.len()
}

fn identifiers(node: &Node, peer: &Node) -> [Value; 2] {
    let status = node.peer_status(&peer.id);
    [
        status["primary"]["local_sai"].clone(),
        status["sas"][0]["local_sai"].clone(),
    ]
}

#[test]
fn daemons_killed_under_traffic_keep_their_sas_and_repeat_no_iv() {
    const KILLS: usize = 12;
    let (mut a, mut b, to_a, to_b) = tapped_pair("10m");
    for node in [&mut b, &mut a] {
        node.prepend("counter_reserve = 256");
        node.append(SA_WITH_EXPLICIT_IV);
        node.start();
    }
    a.wait_for_sas(&b, 1);
    let before = (identifiers(&a, &b), identifiers(&b, &a));

    /// Ends the traffic even if an assertion fails.
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::SeqCst);
        }
    }
    let stopped = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = Stop(&stopped);
        for (from, to) in [(&a, &b), (&b, &a)] {
            let (config, source, destination) = (from.config(), from.endpoint(2), to.endpoint(2));
            let stopped = &stopped;
            scope.spawn(move || {
                for number in (0..).take_while(|_| !stopped.load(Ordering::SeqCst)) {
                    // This fails whenever the daemon is down, which is the point.
                    let send = bpsafe(["send", "--from", &source, "--to", &destination, "-c"]);
                    send.arg(&config).stdin(format!("payload {number}")).run();
                }
            });
        }
        for round in 0..KILLS {
            let (victim, tap) = if round % 2 == 0 {
                (&mut a, &to_b)
            } else {
                (&mut b, &to_a)
            };
            let enough = distinct_ivs(tap) + 2 + round % 5;
            wait_until("traffic flows", || distinct_ivs(tap) >= enough);
            victim.kill();
            victim.start();
        }
    });

    a.deliver(&b, "after all that");
    b.deliver(&a, "still here");
    assert!(distinct_ivs(&to_a) > KILLS && distinct_ivs(&to_b) > KILLS);
    assert_eq!((identifiers(&a, &b), identifiers(&b, &a)), before);
    let datagrams = [to_a.datagrams(), to_b.datagrams()].concat();
    let pdus = datagrams
        .iter()
        .filter(|datagram| iv(&Bundle::parse(datagram).unwrap()).is_none());
    assert_eq!(pdus.count(), 5, "there was a second handshake");
}

#[test]
fn held_and_undelivered_payloads_survive_a_crash() {
    let (mut a, mut b) = pair();
    a.start();
    a.send("ipn:1.1", "ipn:2.1", "held");
    a.kill();
    b.start();
    a.start();
    b.wait_for_peer(&a.id, |peer| peer["waiting"][0]["reason"] == "reader");
    b.stop();
    b.start();
    assert_eq!(b.recv("ipn:2.1"), b"held");
    b.kill();
    b.start();
    let again = b.command(&["recv", "--endpoint", "ipn:2.1", "--timeout", "0"]);
    assert_eq!(again.run().exits(1, "timed out").stdout, "");
}

#[test]
fn a_node_that_lost_its_state_is_taken_back() {
    let (mut a, mut b) = pair();
    b.start();
    a.start();
    a.wait_for_sas(&b, 1);
    b.kill();
    fs::remove_dir_all(b.path("state")).unwrap();
    b.start();
    a.send("ipn:1.2", "ipn:2.2", "under a key that b has lost");
    b.wait_for_peer(&a.id, |peer| peer["sas"][0].is_object());
    let fresh = b.peer_status(&a.id)["sas"][0]["local_sai"].clone();
    a.wait_for_peer(&b.id, |peer| {
        peer["sas"][0]["peer_sai"] == fresh && peer["sas"][1].is_null()
    });
    a.deliver(&b, "under a new one");
}

#[test]
fn a_second_daemon_is_refused_and_disturbs_nothing() {
    let mut a = Node::new("ipn:1.0");
    a.start();
    a.command(&["run"]).run().exits(1, "already running");
    a.status();
}

#[test]
fn a_corrupt_newer_or_foreign_store_is_refused_and_left_untouched() {
    let (mut a, mut b) = pair();
    b.start();
    a.start();
    a.wait_for_sas(&b, 1);
    a.stop();
    b.stop();
    a.edit(|text| text.replace(&a.address.to_string(), "127.0.0.1:0"));
    let path = a.path("state/state.db");
    let good = fs::read(&path).unwrap();
    let mut newer = good.clone();
    // The last byte of SQLite's user version.
    newer[63] += 1;
    for (content, reason) in [
        (newer, "newer"),
        (good[..good.len() / 2].to_vec(), "corrupt"),
        (b"not a database".repeat(100), "corrupt"),
        (fs::read(b.path("state/state.db")).unwrap(), "ipn:2.0"),
    ] {
        fs::write(&path, &content).unwrap();
        a.command(&["run"]).run().exits(1, reason);
        assert!(fs::read(&path).unwrap() == content, "{reason}");
        assert!(!a.path("state/control.sock").exists());
    }
}

#[test]
fn a_full_disk_refuses_the_payload_and_not_the_node() {
    let (mut a, mut b) = pair();
    b.start();
    a.start_under(&["sh", "-c", "ulimit -f 1024 && exec \"$@\"", "sh"], &[]);
    a.wait_for_sas(&b, 1);
    a.command(&["link", "down", &b.id]).run().ok();
    let send = a.command(&["send", "--from", "ipn:1.1", "--to", "ipn:2.1"]);
    send.stdin(vec![7; 2 << 20]).run().exits(1, "state.db");
    a.command(&["link", "up", &b.id]).run().ok();
    a.deliver(&b, "a small one fits");
}

#[test]
fn after_a_teardown_the_keys_are_in_no_file() {
    let (mut a, mut b) = pair();
    for node in [&mut b, &mut a] {
        // Exporting is the only way for a test to learn the keys.
        node.prepend("export = \"state/keys.jwks\"");
        node.append(&format!("{SA_WITH_EXPLICIT_IV}\nexported = true"));
        node.start();
    }
    a.wait_for_sas(&b, 1);
    let exported = || -> Vec<String> {
        let set: Value =
            serde_json::from_slice(&fs::read(a.path("state/keys.jwks")).unwrap()).unwrap();
        let keys = set["keys"].as_array().unwrap().iter();
        keys.map(|key| key["k"].as_str().unwrap().to_owned())
            .collect()
    };
    wait_until("both keys are exported", || exported().len() == 2);
    let keys = exported();
    let on_disk = |node: &Node| {
        let files = fs::read_dir(node.path("state")).unwrap();
        let contents: Vec<_> = files
            .filter_map(|file| fs::read(file.unwrap().path()).ok())
            .collect();
        let forms = keys
            .iter()
            .flat_map(|key| [key.clone().into_bytes(), base64url(key)]);
        forms
            .filter(|form| contents.iter().any(|content| contains(content, form)))
            .count()
    };
    assert!(on_disk(&a) >= 2);

    a.command(&["teardown", &b.id]).run().ok();
    wait_until("the keys are erased", || on_disk(&a) + on_disk(&b) == 0);
}

fn base64url(text: &str) -> Vec<u8> {
    const ALPHABET: &str = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let bits: String = text
        .chars()
        .map(|c| format!("{:06b}", ALPHABET.find(c).unwrap()))
        .collect();
    (0..bits.len() / 8)
        .map(|at| u8::from_str_radix(&bits[8 * at..8 * at + 8], 2).unwrap())
        .collect()
}
