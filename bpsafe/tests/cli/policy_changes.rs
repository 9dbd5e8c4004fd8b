//! Covered traffic never goes in clear, whatever changes while it waits.

use std::net::UdpSocket;

use bp_safe_bpsec::Bundle;

use crate::harness::{Node, Tap, poll, tapped_pair};

const SECRET: &[u8] = b"a payload that must stay secret";

fn add_policy(node: &Node, name: &str, mode: &str, protect: &str) {
    node.append(&format!(
        "[[peer.sa]]\nname = '{name}'\nmode = '{mode}'\nprotect = ['{protect}']\ntargets = ['payload']"
    ));
}

/// Makes the edit, and has the daemon take it by a reload or a restart.
fn change_mode(node: &mut Node, [old, new]: [&str; 2], restarts: bool) {
    node.edit(|text| text.replace(&format!("mode = '{old}'"), &format!("mode = '{new}'")));
    if restarts {
        node.stop();
        node.start();
    } else {
        node.command(&["reload"]).run().ok();
    }
}

fn has_secret(datagram: &[u8]) -> bool {
    datagram.windows(SECRET.len()).any(|part| part == SECRET)
}

fn has_shown_secret(tap: &Tap) -> bool {
    tap.datagrams().iter().any(|datagram| has_secret(datagram))
}

#[test]
fn a_payload_that_waits_for_a_one_hop_sa_is_encrypted_once_the_mode_is_end_to_end() {
    let (mut a, mut b, _to_a, to_b) = tapped_pair("200ms");
    add_policy(&a, "p", "one-hop", "cose-a256gcm");
    add_policy(&b, "p", "end-to-end", "cose-a256gcm");
    a.start();
    a.send("ipn:1.1", "ipn:2.1", SECRET);
    a.wait_for_counter("no_sa", 1);
    change_mode(&mut a, ["one-hop", "end-to-end"], false);
    b.start();
    assert_eq!(b.recv("ipn:2.1"), SECRET);
    assert!(!has_shown_secret(&to_b));
}

#[test]
fn a_held_bundle_with_a_false_bib_is_not_delivered_once_the_mode_is_one_hop() {
    // A genuine BIB of another pair is as false as any, to a node that has never had an SA.
    let (mut a, mut b, _to_a, to_b) = tapped_pair("200ms");
    for node in [&mut b, &mut a] {
        add_policy(node, "p", "end-to-end", "bib-hmac256");
        node.start();
    }
    a.deliver(&b, SECRET);
    let forged = to_b.datagrams().into_iter().find(|it| has_secret(it));
    let forged = forged.unwrap();
    assert!(Bundle::parse(&forged).unwrap().block_of_type(11).is_some());

    for restarts in [false, true] {
        let (_absent, mut victim, _to_a, _to_b) = tapped_pair("200ms");
        add_policy(&victim, "p", "end-to-end", "bib-hmac256");
        victim.start();
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.send_to(&forged, victim.address).unwrap();
        victim.wait_for_counter("unknown_key", 1);
        change_mode(&mut victim, ["end-to-end", "one-hop"], restarts);
        // It is tried again, now for a one-hop key.
        let tries = if restarts { 1 } else { 2 };
        let settled = poll(|| {
            let delivered = victim.counter("bundles_delivered");
            (delivered > 0 || victim.counter("unknown_key") >= tries).then_some(delivered)
        });
        assert_eq!(settled, Some(0));
    }
}

#[test]
fn an_exported_policy_stops_traffic_that_another_policy_covers_too() {
    let (mut a, mut b, _to_a, to_b) = tapped_pair("200ms");
    a.prepend("export = 'keys.jwks'");
    for node in [&a, &b] {
        add_policy(node, "signed", "end-to-end", "bib-hmac256");
    }
    add_policy(&a, "secret", "end-to-end", "bcb-aes256gcm");
    a.append("exported = true");
    b.start();
    a.start();

    b.send("ipn:2.1", "ipn:1.1", SECRET);
    a.wait_for_counter("dropped_exported", 1);
    assert_eq!(a.counter("bundles_delivered"), 0);
    let send = a.command(&["send", "--from", "ipn:1.1", "--to", "ipn:2.1"]);
    send.stdin(SECRET).run().exits(1, "exported");
    assert!(!has_shown_secret(&to_b));
}
