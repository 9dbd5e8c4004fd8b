//! Cuts, kills, refusals and silence lose nothing, and hold up nothing else.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::Duration;

use bp_safe_adapter::Clock;
use bp_safe_bpsec::{Bundle, BundleBuilder, Eid, Timestamp, fragment};

use super::scripted::Scripted;
use super::{address, connect, introduced_pair, node, wait_for_failure};
use crate::harness::{Node, payload, wait_until};

/// Node 1, which carries bundles in clear, and the socket to which it sends those for node 3.
fn relay() -> (Node, TcpListener) {
    let (node, next) = (node("tcpcl", 1, &[]), address());
    node.append(&format!(
        "allow_uncovered = true\n[[route]]\nto = 'ipn:3.0'\naddress = 'tcpcl://{next}'"
    ));
    (node, TcpListener::bind(next).unwrap())
}

fn bundle(to: u32, sequence: u64, payload: &[u8]) -> Vec<u8> {
    let created = Timestamp::new(Clock::System.read().unwrap(), sequence);
    let builder = BundleBuilder::new(Eid::ipn(0, 9, 1), Eid::ipn(0, to, 1), created);
    builder.build(payload).into_vec()
}

fn payload_of((_, bundle): &(u64, Vec<u8>)) -> &[u8] {
    Bundle::parse(bundle).unwrap().payload()
}

fn wait_until_idle(node: &Node) {
    wait_until("nothing waits", || node.status()["waiting"][0].is_null());
}

#[test]
fn what_was_acknowledged_survives_a_kill() {
    let (mut node, next) = relay();
    node.start();
    // The way onwards is open, so the relayed bundle does not wait for it.
    let _unanswering = Scripted::accept(&next, u64::MAX);
    let parts: Vec<_> = fragment(bundle(1, 0, &payload(1500)), 1000)
        .unwrap()
        .collect();
    let bundles = [
        &bundle(3, 1, b"relayed"),
        &bundle(1, 2, b"delivered"),
        &parts[0],
    ];
    let mut sender = Scripted::call(node.address, 0);
    (0..)
        .zip(bundles)
        .for_each(|(id, it)| sender.transfer(id, it));
    node.kill();

    node.start();
    let relayed = Scripted::accept(&next, u64::MAX).receive();
    assert_eq!(payload_of(&relayed), b"relayed");
    assert_eq!(node.recv("ipn:1.1"), b"delivered");
    Scripted::call(node.address, 0).transfer(0, &parts[1]);
    assert!(node.recv("ipn:1.1") == payload(1500));
    node.stop();
    node.start();
    Scripted::call(node.address, 0).transfer(0, &bundle(1, 3, b"last"));
    assert_eq!(node.status()["reassembling"]["bundles"], 0);
}

#[test]
fn a_bundle_is_sent_again_until_its_last_acknowledgement() {
    let (mut node, next) = relay();
    node.start();
    node.send("ipn:1.1", "ipn:3.1", "once");
    let receive = |end: &mut Scripted| {
        let transfer = end.receive();
        assert_eq!(payload_of(&transfer), b"once");
        transfer
    };
    receive(&mut Scripted::accept(&next, u64::MAX));
    let mut end = Scripted::accept(&next, u64::MAX);
    receive(&mut end);
    assert_eq!(node.status()["waiting"][0]["reason"], "link");
    node.kill();
    node.start();

    let mut end = Scripted::accept(&next, u64::MAX);
    let (id, _) = receive(&mut end);
    end.refuse(id, 2);
    let transfer = receive(&mut end);
    end.acknowledge(&transfer);
    wait_until_idle(&node);

    node.send("ipn:1.1", "ipn:3.1", "never");
    let transfer = end.receive();
    assert_eq!(payload_of(&transfer), b"never");
    end.refuse(transfer.0, 4);
    node.wait_for_counter("dropped_unacceptable", 1);
    node.stop();
    assert_eq!(end.read(3), b"\x05\0\0");
}

#[test]
fn a_bundle_is_fragmented_to_what_the_next_hop_takes_and_resumes_after_a_cut() {
    let (mut node, next) = relay();
    node.start();
    node.send("ipn:1.1", "ipn:3.1", payload(5000));
    let (mut end, mut joined) = (Scripted::accept(&next, 1000), Vec::<u8>::new());
    while joined.len() < 5000 {
        let transfer = end.receive();
        assert!(transfer.1.len() <= 1000);
        joined.extend(payload_of(&transfer));
        end.acknowledge(&transfer);
        if transfer.0 == 1 && joined.len() < 2000 {
            // Unlike a reset, this cannot overtake the acknowledgement.
            end.0.shutdown(Shutdown::Write).unwrap();
            end = Scripted::accept(&next, 1000);
        }
    }
    assert!(joined == payload(5000));
    wait_until_idle(&node);
}

#[test]
fn the_fragments_of_a_source_that_starts_again_replace_its_earlier_ones() {
    let (mut node, _) = relay();
    node.start();
    let created = Timestamp::new(Clock::System.read().unwrap(), 0);
    let mut sender = Scripted::call(node.address, 0);
    for (attempt, count) in [(1, 3), (2, 2), (3, usize::MAX)] {
        let builder = BundleBuilder::new(Eid::ipn(0, 9, 1), Eid::ipn(0, 1, 1), created);
        let parts = fragment(builder.build(&[attempt; 5000]), 1000).unwrap();
        for (id, part) in (u64::from(attempt) * 10..).zip(parts.take(count)) {
            sender.transfer(id, &part);
        }
    }
    assert!(node.recv("ipn:1.1") == [3; 5000]);
    assert_eq!(node.counter("bundles_delivered"), 1);
}

#[test]
fn the_timers_stand_still_while_a_transfer_holds_up_the_session() {
    let (mut node, peer, next) = (node("tcpcl", 1, &[]), Node::new("ipn:9.0"), address());
    let listener = TcpListener::bind(next).unwrap();
    node.add_peer_with(
        &peer,
        &["--address", &format!("tcpcl://{next}"), "--rtt", "50ms"],
    );
    node.start();
    let mut end = Scripted::accept(&listener, u64::MAX);
    // With its timers running, the engine would not be silent for so long between two attempts.
    end.0
        .set_read_timeout(Some(Duration::from_secs(3)))
        .unwrap();
    wait_until("no PDU comes", || end.0.read(&mut [0; 4096]).is_err());
    assert_eq!(node.peer_status(&peer.id)["link_up"], true);
    assert_eq!(node.counter("failures"), 0);
}

#[test]
fn a_full_receiver_refuses_and_gets_everything_once_it_has_room() {
    let (mut a, mut b) = introduced_pair();
    b.prepend("queue_undelivered = '128 KiB'");
    connect(&mut a, &mut b);
    for byte in [1, 2] {
        a.send("ipn:1.1", "ipn:2.1", [byte; 40_000]);
    }
    b.wait_for_counter("transfers_refused", 1);
    // The pause for room does not apply to PDUs.
    a.command(&["rekey", &b.id]).run().ok();
    for byte in [1, 2] {
        assert!(b.recv("ipn:2.1") == [byte; 40_000]);
    }
    assert_eq!(b.counter("dropped_queue_full") + b.counter("replay"), 0);
}

#[test]
fn silent_sessions_past_the_limit_keep_no_peer_out_and_cut_none_off() {
    let (mut a, mut b) = introduced_pair();
    // Half of the files are for sessions.
    b.start_under(&["sh", "-c", "ulimit -n 128 && exec \"$@\"", "sh"], &[]);
    let open = |number: u32| {
        if number.is_multiple_of(2) {
            return TcpStream::connect(b.address).unwrap();
        }
        let mut end = Scripted::call(b.address, 0);
        end.write(&[b"\x01\x03", &[0; 17], b"\x10\0\0half of a transfer"]);
        end.0
    };
    let before: Vec<_> = (0..80).map(open).collect();
    a.start();
    a.wait_for_sas(&b, 1);
    let after: Vec<_> = (0..80).map(open).collect();
    a.exchange(&b, &[300_000]);
    assert_eq!(a.counter("sessions_established"), 1);
    assert!(b.status()["sessions"].as_array().unwrap().len() <= 64);
    drop((before, after));
}

#[test]
fn a_session_that_falls_silent_is_ended_as_idle() {
    let (mut node, _) = relay();
    node.start();
    let (mut end, mut rest) = (Scripted::call(node.address, 1), Vec::new());
    end.0.read_to_end(&mut rest).unwrap();
    // A daemon that is kept from the processor can miss the time for its keepalive.
    let last = rest.strip_prefix(b"\x04").unwrap_or(&rest);
    assert_eq!(last, b"\x05\0\x01");
}

#[test]
fn another_protocol_or_version_is_named() {
    let (mut node, next) = relay();
    node.start();
    let mut old = TcpStream::connect(node.address).unwrap();
    old.write_all(b"dtn!\x03\0\0\0\0").unwrap();
    let mut answer = Vec::new();
    old.read_to_end(&mut answer).unwrap();
    assert_eq!(answer, b"dtn!\x04\0\x05\0\x02");
    node.wait_for_log("version 3 of TCPCL");
    let (mut web, _) = next.accept().unwrap();
    web.write_all(b"HTTP/1.1 400 Bad Request\r\n").unwrap();
    wait_for_failure(&node, "does not speak TCPCL");
}
