//! Daemons whose state is on a real volume of 4 MB.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::{env, fs, io};

use bp_safe_adapter::{Change, SqliteStore, Store};
use serde_json::json;

use crate::harness::{Node, pair, program, wait_until};

const ISOLATED: &str = "BPSAFE_TEST_ISOLATED";
const VOLUME: u64 = 4 << 20;

/// Runs the calling test again in a mount namespace of its own, and there runs `test` with two
/// connected nodes. The second one has the small volume.
fn on_a_small_volume(test: impl FnOnce(&mut Node, &mut Node)) {
    if env::var_os(ISOLATED).is_none() {
        let run = Command::new("unshare")
            .args(["--map-root-user", "--mount"])
            .arg(env::current_exe().unwrap())
            .args([
                "--ignored",
                "--exact",
                std::thread::current().name().unwrap(),
            ])
            .env(ISOLATED, "1")
            .output()
            .unwrap();
        let [out, err] = [&run.stdout, &run.stderr].map(|it| String::from_utf8_lossy(it));
        return assert!(out.contains(" 1 passed"), "{err}{out}");
    }
    let (mut a, mut b) = pair();
    for (node, size) in [(&a, 16 * VOLUME), (&b, VOLUME)] {
        fs::create_dir_all(node.path("state")).unwrap();
        let options = ["-t", "tmpfs", "-o", &format!("size={size},mode=700"), "-"];
        program("mount", options).arg(node.path("state")).run().ok();
        node.prepend("counter_reserve = 256");
    }
    b.start();
    a.start();
    a.wait_for_sas(&b, 1);
    test(&mut a, &mut b);
    for mut node in [a, b] {
        node.kill();
        program("umount", [node.path("state")]).run().ok();
    }
}

fn payload(number: usize, size: usize) -> Vec<u8> {
    let mut bytes = format!("{number:08}").into_bytes();
    bytes.resize(size, number as u8);
    bytes
}

/// Sends payloads over one connection, which is quicker than a command for each. Stops at the
/// first that is refused, and returns how many were taken.
fn send_all(from: &Node, to: &str, payloads: impl Iterator<Item = Vec<u8>>) -> usize {
    let mut stream = UnixStream::connect(from.path("state/control.sock")).unwrap();
    let is_taken = |payload: &Vec<u8>| {
        let send =
            json!({"from": from.endpoint(1), "to": to, "size": payload.len(), "wait": false});
        let request = json!({ "Send": send }).to_string();
        let mut length = (request.len() as u32).to_be_bytes();
        let message = [&length[..], request.as_bytes(), payload].concat();
        stream.write_all(&message).unwrap();
        stream.read_exact(&mut length).unwrap();
        let mut reply = vec![0; u32::from_be_bytes(length) as usize];
        stream.read_exact(&mut reply).unwrap();
        reply == b"\"Done\""
    };
    payloads.take_while(is_taken).count()
}

/// Has `a` send numbered payloads, and waits until `b` has them, on its disk or not.
fn deliver(a: &Node, b: &Node, service: u32, count: usize, size: usize) {
    // A few at a time, so that no socket overflows.
    let step = (400_000 / (size + 1000)).max(1);
    for first in (0..count).step_by(step) {
        let before = b.counter("bundles_delivered");
        let payloads = (first..count).take(step).map(|it| payload(it, size));
        let sent = send_all(a, &b.endpoint(service), payloads) as u64;
        wait_until("they arrive", || {
            b.counter("bundles_delivered") == before + sent
        });
    }
}

/// Asserts that the first payloads for `service` are those that [`deliver`] sent, in some order.
#[track_caller]
fn read(node: &Node, service: u32, count: usize, size: usize) {
    let (endpoint, limit) = (node.endpoint(service), count.to_string());
    let recv = node.command(&["recv", "--endpoint", &endpoint, "--count", &limit]);
    let bytes = recv.run().ok().bytes;
    let mut found: Vec<_> = bytes.chunks(size).collect();
    found.sort_unstable();
    assert!(found.into_iter().eq((0..count).map(|it| payload(it, size))));
}

#[track_caller]
fn assert_nothing_comes_back(node: &mut Node, service: u32) {
    node.kill();
    node.start();
    let recv = node.command(&[
        "recv",
        "--endpoint",
        &node.endpoint(service),
        "--timeout",
        "0",
    ]);
    assert!(recv.run().exits(1, "timed out").bytes.is_empty());
}

#[track_caller]
fn assert_send_fails(from: &Node, to: &Node, size: usize) {
    let send = from.command(&["send", "--from", &from.endpoint(1), "--to", &to.endpoint(1)]);
    send.stdin(vec![0; size]).run().exits(1, "the disk is full");
}

fn wait_until_full(node: &Node) {
    wait_until("the disk is full", || {
        node.status().to_string().contains("the disk is full")
    });
}

/// Fills the volume to the last byte, as another program might.
fn fill(node: &Node) -> fs::File {
    let mut options = fs::File::options();
    let file = options
        .create(true)
        .append(true)
        .open(node.path("state/other"));
    let mut file = file.unwrap();
    let error = io::copy(&mut io::repeat(1), &mut file).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    file
}

fn manage_keys(node: &Node, peer: &Node) {
    for command in ["rekey", "reauthenticate"] {
        node.command(&[command, &peer.id]).run().ok();
    }
}

#[test]
#[ignore = "needs unshare, to mount a small volume"]
fn unread_payloads_fill_the_disk_and_reading_them_frees_it() {
    on_a_small_volume(|a, b| {
        deliver(a, b, 1, 30, 200_000);
        wait_until_full(b);
        assert_send_fails(b, a, 200_000);
        manage_keys(b, a);
        manage_keys(a, b);
        read(b, 1, 30, 200_000);
        b.deliver(a, payload(0, 3_000_000));
        assert_nothing_comes_back(b, 1);
    });
}

#[test]
#[ignore = "needs unshare, to mount a small volume"]
fn on_a_disk_that_something_else_has_filled_a_daemon_starts_and_its_payloads_are_read() {
    on_a_small_volume(|a, b| {
        for (size, has_reserve) in [(100, true), (100, false), (200_000, false)] {
            deliver(a, b, 1, 5, size);
            b.stop();
            if !has_reserve {
                fs::remove_file(b.path("state/reserve")).unwrap();
            }
            fill(b);
            b.start();
            assert_send_fails(b, a, 100);
            if has_reserve {
                manage_keys(b, a);
            }
            read(b, 1, 5, size);
            let other = fill(b);
            assert_nothing_comes_back(b, 1);
            other.set_len(0).unwrap();
            a.deliver(b, "there is room again");
            b.deliver(a, "here too");
        }
    });
}

#[test]
#[ignore = "needs unshare, to mount a small volume"]
fn a_payload_larger_than_the_disk_holds_up_no_other() {
    on_a_small_volume(|a, b| {
        deliver(a, b, 2, 1, 5_000_000);
        wait_until_full(b);
        a.deliver(b, "overtakes");
        b.deliver(a, "leaves");
        assert_nothing_comes_back(b, 1);
    });
}

#[test]
#[ignore = "needs unshare, to mount a small volume"]
fn room_comes_back_around_payloads_that_are_never_read() {
    on_a_small_volume(|a, b| {
        for _ in 0..4 {
            deliver(a, b, 1, 500, 3000);
            deliver(a, b, 2, 1, 100_000);
            deliver(a, b, 3, 10, 100_000);
            read(b, 3, 10, 100_000);
            read(b, 1, 500, 3000);
        }
        b.deliver(a, payload(0, 2_500_000));
        assert_nothing_comes_back(b, 1);
        (0..4).for_each(|_| read(b, 2, 1, 100_000));
    });
}

#[test]
#[ignore = "needs unshare, to mount a small volume"]
fn tiny_payloads_and_their_duplicate_records_do_not_fill_the_disk_for_good() {
    on_a_small_volume(|a, b| {
        // This leaves the queues about 450 kB, and the duplicate records alone take 530 kB.
        fill(b).set_len(VOLUME - (900 << 10)).unwrap();
        deliver(a, b, 1, 9600, 8);
        wait_until_full(b);
        read(b, 1, 9600, 8);
        b.deliver(a, "there is room again");
        assert_nothing_comes_back(b, 1);
    });
}

#[test]
#[ignore = "needs unshare, to mount a small volume"]
fn unsent_payloads_fill_the_disk_and_sending_them_frees_it() {
    on_a_small_volume(|a, b| {
        b.command(&["link", "down", &a.id]).run().ok();
        let count = send_all(b, "ipn:1.1", (0..).map(|it| payload(it, 5000)));
        assert!(count > 650, "{count}");
        assert_send_fails(b, a, 5000);
        b.kill();
        b.append("rate = \"2 MB/s\"");
        let other = fill(b);
        b.start();
        read(a, 1, count, 5000);
        b.deliver(a, payload(0, 2_000_000));
        drop(other);
    });
}

#[test]
#[ignore = "needs unshare, to mount a small volume"]
fn bundles_in_transit_fill_the_disk_and_forwarding_them_frees_it() {
    on_a_small_volume(|a, b| {
        let mut c = Node::new("ipn:3.0");
        a.add_peer_via(&c, b.address, "200ms");
        c.add_peer_via(a, b.address, "200ms");
        for end in [&*a, &c] {
            end.edit(|text| text.replace("[[peer]]", "[[peer]]\nrate = \"2 MB/s\""));
        }
        b.append(&format!(
            "[[route]]\nto = \"ipn:3.0\"\naddress = \"{}\"\nrate = \"2 MB/s\"",
            c.address
        ));
        c.start();
        for node in [&*b, a] {
            node.command(&["reload"]).run().ok();
        }
        a.deliver(&c, "through the relay");
        b.command(&["link", "down", &c.id]).run().ok();
        let before = b.counter("datagrams_received");
        send_all(a, "ipn:3.1", (0..100).map(|it| payload(it, 50_000)));
        wait_until("all have come", || {
            b.counter("datagrams_received") >= before + 100
        });
        wait_until_full(b);
        manage_keys(b, a);
        b.command(&["link", "up", &c.id]).run().ok();
        read(&c, 1, 100, 50_000);
        b.deliver(a, payload(0, 3_000_000));
    });
}

#[test]
#[ignore = "needs unshare, to mount a small volume"]
fn a_full_store_of_format_1_gives_up_its_payloads_and_then_its_room() {
    on_a_small_volume(|a, b| {
        deliver(a, b, 1, 16, 200_000);
        deliver(a, b, 2, 1, 200_000);
        b.stop();
        let (state, mut records) = (b.path("state"), Vec::new());
        let mut keep = |key: &[u8], value: &[u8]| records.push((key.to_vec(), value.to_vec()));
        SqliteStore::open(&state).unwrap().load(&mut keep).unwrap();
        for file in fs::read_dir(&state).unwrap() {
            fs::remove_file(file.unwrap().path()).unwrap();
        }
        // Format 1 is the database alone, with every record in it.
        let changes = records.iter();
        let changes = changes.map(|(key, value)| Change::new(key, Some(value), key[0] == b'e'));
        let old = tempfile::tempdir().unwrap();
        let store = SqliteStore::open(old.path());
        store.unwrap().apply(&changes.collect::<Vec<_>>()).unwrap();
        let mut database = fs::read(old.path().join("state.db")).unwrap();
        database[63] = 1;
        fs::write(state.join("state.db"), database).unwrap();
        // What the journal of its last write took.
        let other = fill(b);
        other
            .set_len(other.metadata().unwrap().len() - (24 << 10))
            .unwrap();

        b.start();
        read(b, 1, 16, 200_000);
        assert_nothing_comes_back(b, 1);
        b.deliver(a, payload(0, 2_000_000));
        manage_keys(b, a);
        read(b, 2, 1, 200_000);
        wait_until("the database shrinks", || {
            state.join("state.db").metadata().unwrap().len() < 100_000
        });
    });
}
