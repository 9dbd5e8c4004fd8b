//! A daemon under a memory cap, and under floods from a sender that holds no key.

use std::fs;
use std::net::UdpSocket;
use std::time::Instant;

use bp_safe_bpsec::{Bundle, BundleBuilder, Eid};

use crate::harness::{Node, Tap, tapped_pair, wait_until};

const FLOOD: u32 = 100_000;
/// Few enough to fit the daemon's socket buffer, so that it reads every one.
const BURST: u32 = 100;
/// The most that the flood runs ahead of the daemon's work. Its queue for datagrams may hold far more
/// than a flood is to leave behind, and how much of that it takes would depend on the machine's load.
const AHEAD: u32 = 2500;
/// Payloads sent between the peers in the course of a flood.
const PROBES: u32 = 5;
/// The most that a flood may add to the daemon's peak memory.
const GROWTH_KIB: u64 = 16 << 10;
/// 256 MiB of heap and stacks.
const MEMORY_CAP: [&str; 4] = ["sh", "-c", "ulimit -d 262144 && exec \"$@\"", "sh"];

fn peak_kib(node: &Node) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", node.pid())).unwrap();
    let mut words = status
        .split_whitespace()
        .skip_while(|word| *word != "VmHWM:");
    words.nth(1).unwrap().parse().unwrap()
}

/// Whether the daemon has read all that was sent to its socket.
fn drained(node: &Node) -> bool {
    let local = format!(" 0100007F:{:04X} ", node.address.port());
    let sockets = fs::read_to_string("/proc/net/udp").unwrap();
    let mut ours = sockets.lines().filter(|line| line.contains(&local));
    ours.any(|line| {
        line.split_whitespace()
            .nth(4)
            .unwrap()
            .ends_with(":00000000")
    })
}

/// Floods `b` with what `forge` makes of a serial number and a's real message_1 bundle. Returns
/// how many datagrams `b` sent in reply.
fn survive(forge: impl Fn(u32, &[u8]) -> Vec<u8>) -> usize {
    let (mut a, mut b, to_a, to_b): (Node, Node, Tap, Tap) = tapped_pair("500ms");
    b.start_under(&MEMORY_CAP, &[]);
    a.start();
    a.wait_for_sas(&b, 1);
    let message_1 = to_b.datagrams().remove(0);
    let sa = || b.peer_status(&a.id)["sas"][0]["local_sai"].clone();
    let (sa_before, peak_before, sent_before) = (sa(), peak_kib(&b), to_a.datagrams().len());

    // It waits in line behind the forgeries, and is counted once they have been handled.
    let created = Bundle::parse(&message_1).unwrap().timestamp();
    let marker = BundleBuilder::new(Eid::ipn(0, 7, 1), Eid::ipn(0, 8, 1), created).build(b"");

    let (forger, start) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Instant::now());
    for serial in 1..=FLOOD {
        forger
            .send_to(&forge(serial, &message_1), b.address)
            .unwrap();
        if serial % (FLOOD / PROBES) == BURST / 2 {
            a.deliver(&b, format!("amid forgery {serial}"));
        }
        if serial % BURST == 0 {
            wait_until("the daemon has read the burst", || drained(&b));
        }
        if serial % AHEAD == 0 {
            forger.send_to(&marker, b.address).unwrap();
            b.wait_for_counter("dropped_no_route", (serial / AHEAD).into());
        }
    }

    assert_eq!(sa(), sa_before);
    let growth = peak_kib(&b) - peak_before;
    assert!(growth < GROWTH_KIB, "memory grew by {growth} KiB");
    // The log's limits hold for each ten seconds, however long the machine takes.
    let lines = b.log().lines().count() as u64;
    let windows = 1 + start.elapsed().as_secs() / 10;
    assert!(lines < 500 * windows, "{lines} log lines");
    forger.set_nonblocking(true).unwrap();
    assert!(
        forger.recv(&mut [0; 16]).is_err(),
        "the forger got an answer"
    );
    let replies = to_a.datagrams().len() - sent_before;

    a.command(&["reauthenticate", &b.id]).run().ok();
    a.deliver(&b, "after a real handshake");
    b.stop();
    assert!(b.log().contains("suppressed="), "{}", b.log());
    replies
}

#[test]
fn junk_leaves_memory_bounded_and_traffic_flowing() {
    let replies = survive(|serial, real| {
        let mut junk = real.to_vec();
        let at = serial as usize % real.len();
        match serial % 3 {
            0 => junk.truncate(at),
            1 => junk[at..].fill(serial.to_le_bytes()[1]),
            _ => junk = serial.wrapping_mul(0x9e37_79b9).to_le_bytes().repeat(at),
        }
        junk
    });
    assert!(replies < 1000, "{replies} replies");
}

#[test]
fn forged_handshakes_leave_memory_bounded_and_get_few_replies() {
    let replies = survive(|serial, real| {
        let real = Bundle::parse(real).unwrap();
        // message_1 ends with its connection identifier, so each forgery is a new handshake.
        let mut pdu = real.payload().to_vec();
        *pdu.last_chunk_mut().unwrap() = serial.to_be_bytes();
        let mut timestamp = real.timestamp();
        timestamp.sequence += u64::from(serial) << 20;
        let builder =
            BundleBuilder::new(real.source().clone(), real.destination().clone(), timestamp);
        builder.build(&pdu).into_vec()
    });
    assert!((1..1000).contains(&replies), "{replies} replies");
}
