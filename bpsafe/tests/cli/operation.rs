//! What an operator does to a running daemon, and what it shows.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};

use bp_safe_bpsec::Bundle;
use serde_json::Value;

use crate::harness::{DEADLINE, Node, connected_pair, pair, tapped_pair};

#[test]
fn without_a_daemon_every_command_fails_with_1() {
    let a = Node::new("ipn:1.0");
    for args in [
        &["status"][..],
        &["reload"],
        &["connect", "ipn:2.0"],
        &["recv", "--endpoint", "ipn:1.1"],
    ] {
        a.command(args).run().exits(1, "no daemon is running");
    }
}

#[test]
fn status_shows_the_sas_to_people_scripts_and_prometheus() {
    let (a, b) = connected_pair();
    a.deliver(&b, "12345");

    let status = a.status();
    let (primary, sa) = (
        &status["peers"][0]["primary"],
        &status["peers"][0]["sas"][0],
    );
    assert_eq!(
        (&status["node"], &status["peers"][0]["node"]),
        (&"ipn:1.0".into(), &"ipn:2.0".into())
    );
    assert_eq!(
        (&primary["suite"], &primary["generation"]),
        (&6.into(), &0.into())
    );
    assert_eq!(
        (&sa["name"], &sa["generation"]),
        (&"default".into(), &0.into())
    );
    for sai in [
        &primary["local_sai"],
        &primary["peer_sai"],
        &sa["local_sai"],
        &sa["peer_sai"],
    ] {
        assert_eq!(hex::decode(sai.as_str().unwrap()).unwrap().len(), 8);
    }

    let text = a.command(&["status", "ipn:2.0"]).run().ok().stdout;
    for row in [
        "state: established",
        "sa: default (active)",
        "traffic: ipn:0.1.* <-> ipn:0.2.*, end-to-end",
        "protection: bcb-aes256gcm on payload",
        "old, rekey in 23h",
        "sent: 1 operation",
    ] {
        assert!(text.contains(row), "no {row:?} in:\n{text}");
    }

    let metrics = a.command(&["status", "--prometheus"]).run().ok().stdout;
    assert!(
        metrics.contains("\nbpsafe_peer_sas{peer=\"ipn:2.0\"} 1\n"),
        "{metrics}"
    );
    for (name, count) in status["counters"].as_object().unwrap() {
        assert!(
            metrics.contains(&format!("\nbpsafe_{name}_total {count}\n")),
            "{name}: {metrics}"
        );
    }
}

#[test]
fn an_sa_that_cannot_send_is_not_listed_as_one_that_can() {
    let (mut a, mut b) = pair();
    for node in [&mut b, &mut a] {
        node.append("[[peer.sa]]\nchain_period = \"50y\"\nchain_ahead = 2");
        node.start();
    }
    let status = a.wait_for_peer(&b.id, |peer| {
        peer["other_sas"][1].is_object() && peer["sas"][0].is_object()
    });
    assert!(status["sas"][1].is_null());
    let text = a.command(&["status"]).run().ok().stdout;
    assert!(
        text.contains("sa: default (2 future, not sending"),
        "{text}"
    );
}

#[test]
fn connect_rekey_and_teardown_wait_for_their_outcome() {
    let (mut a, mut b) = pair();
    a.append("start = \"on-demand\"");
    a.start();
    a.command(&["connect", &b.id, "--timeout", "50ms"])
        .run()
        .exits(1, "timed out");
    a.command(&["connect", "ipn:9.0"])
        .run()
        .exits(1, "not a configured peer");
    a.command(&["rekey", &b.id, "--sa", "nope"])
        .run()
        .exits(1, "nope");
    b.start();
    let after = |args: &[&str]| {
        a.command(args).arg(&b.id).run().ok();
        a.peer_status(&b.id)
    };
    let first = after(&["connect", "--sa", "default"]);
    assert_eq!(first["sas"][0]["generation"], 0);
    assert_eq!(after(&["rekey"])["primary"]["generation"], 1);
    assert_eq!(
        after(&["rekey", "--sa", "default"])["sas"][0]["generation"],
        1
    );
    a.deliver(&b, "under the new key");
    assert_ne!(
        after(&["reauthenticate"])["primary"]["local_sai"],
        first["primary"]["local_sai"]
    );
    a.deliver(&b, "after a new handshake");

    let status = after(&["teardown", "--sa", "default"]);
    assert!(status["primary"].is_object() && status["sas"][0].is_null());
    assert!(after(&["teardown"])["primary"].is_null());
    b.wait_for_peer(&a.id, |peer| {
        peer["primary"].is_null() && peer["sas"][0].is_null()
    });
    a.command(&["rekey", &b.id]).run().exits(1, "connect first");
    a.deliver(&b, "a bundle starts it all again");
}

#[test]
fn a_refusal_tells_both_operators_what_mismatched() {
    let (mut a, mut b) = pair();
    a.append("[[peer.sa]]\nprotect = \"cose-a128gcm\"");
    b.append("[[peer.sa]]\nprotect = \"cose-chacha20poly1305\"");
    b.start();
    a.start();
    let names_both =
        |text: &str| text.contains("cose-a128gcm") && text.contains("cose-chacha20poly1305");
    for (node, peer) in [(&a, &b), (&b, &a)] {
        node.wait_for_peer(&peer.id, |status| {
            status["last_failure"]["message"]
                .as_str()
                .is_some_and(names_both)
        });
        node.wait_for_log("cose-chacha20poly1305");
    }
    a.command(&["connect", &b.id, "--sa", "default"])
        .run()
        .exits(1, "cose-a128gcm");
}

#[test]
fn bundles_wait_while_the_link_is_down() {
    let (a, b) = connected_pair();
    a.command(&["link", "down", &b.id]).run().ok();
    a.send("ipn:1.1", "ipn:2.1", "at the next contact");
    let status = a.wait_for_peer(&b.id, |peer| peer["waiting"][0]["reason"] == "link");
    assert_eq!(status["link_up"], false);
    a.command(&["link", "up", &b.id]).run().ok();
    assert_eq!(b.recv("ipn:2.1"), b"at the next contact");
    a.command(&["link", "down", "ipn:9.0"])
        .run()
        .exits(1, "ipn:9.0");
}

#[test]
fn reload_and_sighup_keep_the_sas_that_they_do_not_affect() {
    let sa = |name: &str, services: &str| {
        format!(
            "[[peer.sa]]\nname = \"{name}\"\nlocal = \"ipn:0.*.{services}\"\nremote = \"ipn:0.*.{services}\""
        )
    };
    let (mut a, mut b) = pair();
    for node in [&mut b, &mut a] {
        node.append(&sa("kept", "1"));
        node.start();
    }
    a.wait_for_sas(&b, 1);
    let kept = a.peer_status(&b.id)["sas"][0]["local_sai"].clone();

    b.append(&sa("new", "2"));
    b.signal("HUP");
    b.wait_for_log("reloaded");
    a.append(&sa("new", "2"));
    a.command(&["reload"]).run().ok();
    a.wait_for_sas(&b, 2);
    a.send("ipn:1.2", "ipn:2.2", "under the new policy");
    assert_eq!(b.recv("ipn:2.2"), b"under the new policy");

    a.edit(|text| text.replace(&sa("new", "2"), ""));
    a.command(&["reload"]).run().ok();
    a.wait_for_sas(&b, 1);
    assert_eq!(a.peer_status(&b.id)["sas"][0]["local_sai"], kept);
}

#[test]
fn a_bad_file_leaves_the_running_config_in_place() {
    let (a, b) = connected_pair();
    let good = fs::read_to_string(a.config()).unwrap();
    for (bad, reason) in [
        (
            good.replace(&a.address.to_string(), "127.0.0.1:1"),
            "`listen` cannot change",
        ),
        (format!("{good}repeat = 0\n"), "repeat"),
        (format!("{good}[[peer\n"), "bpsafe.toml:"),
    ] {
        fs::write(a.config(), bad).unwrap();
        a.command(&["reload"]).run().exits(2, reason);
    }
    fs::write(a.config(), format!("{good}adress = 1\n")).unwrap();
    a.signal("HUP");
    a.wait_for_log("did you mean \"address\"?");
    a.deliver(&b, "as before");
}

#[test]
fn sigterm_exits_cleanly_and_the_sas_outlive_it() {
    let (mut a, b) = connected_pair();
    let before = a.peer_status(&b.id)["sas"][0]["local_sai"].clone();
    a.stop();
    assert!(!a.path("state/control.sock").exists());
    a.start();
    assert_eq!(a.peer_status(&b.id)["sas"][0]["local_sai"], before);
    a.deliver(&b, "after the restart");
}

#[test]
fn the_state_is_for_its_owner_only_even_under_a_long_path() {
    let folder = format!("{0}/{0}", "nœud 🛰 ".repeat(10));
    let mut a = Node::with("ipn:1.0", "127.0.0.1", &folder, &[]);
    a.start_under(&["sh", "-c", "umask 0 && exec \"$@\"", "sh"], &[]);
    assert!(a.path("state/control.sock").exists());
    let files = fs::read_dir(a.path("state"))
        .unwrap()
        .map(|file| file.unwrap().path());
    for path in files.chain([a.path("state")]) {
        assert_eq!(
            fs::metadata(&path).unwrap().permissions().mode() & 0o077,
            0,
            "{path:?}"
        );
    }
    a.stop();
}

#[test]
fn the_control_socket_refuses_oversized_and_garbled_requests() {
    let mut a = Node::new("ipn:1.0");
    a.start();
    let framed = |json: &str| [&(json.len() as u32).to_be_bytes(), json.as_bytes()].concat();
    let huge = r#"{"Send":{"from":"ipn:1.1","to":"ipn:1.2","size":1000000000000,"wait":false}}"#;
    let _idle = UnixStream::connect(a.path("state/control.sock")).unwrap();
    for (request, answer) in [
        (vec![0xff; 4], "limit"),
        (framed("{]"), "understand"),
        (framed(huge), "limit"),
    ] {
        let mut stream = UnixStream::connect(a.path("state/control.sock")).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.write_all(&request).unwrap();
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply).unwrap();
        assert!(String::from_utf8_lossy(&reply).contains(answer));
    }
    a.stop();
}

#[test]
fn logs_can_be_json_and_systemd_hears_when_the_daemon_is_ready() {
    let (mut a, mut b) = pair();
    let manager = UnixDatagram::bind(a.path("notify")).unwrap();
    manager.set_read_timeout(Some(DEADLINE)).unwrap();
    b.start();
    let variable = format!("NOTIFY_SOCKET={}", a.path("notify").display());
    a.start_under(&["env", &variable], &["--log-format", "json"]);
    let mut message = [0; 7];
    manager.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1");

    a.wait_for_sas(&b, 1);
    a.stop();
    let lines: Vec<Value> = a
        .log()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(
        lines
            .iter()
            .all(|line| line["time"].is_string() && line["level"].is_string())
    );
    assert!(
        lines.iter().any(|line| line["peer"] == "ipn:2.0"),
        "{lines:?}"
    );
}

#[test]
fn the_capture_holds_every_datagram_as_it_was_on_the_wire() {
    const FILE_HEADER: usize = 24;
    const RECORD_HEADER: usize = 16;
    const IP_AND_UDP: usize = 28;
    let (mut a, mut b, to_a, to_b) = tapped_pair("10m");
    let capture = a.path("a.pcap");
    b.start();
    a.start_with(&["--pcap", capture.to_str().unwrap()]);
    a.wait_for_sas(&b, 1);
    a.deliver(&b, "captured");
    a.stop();

    let file = fs::read(capture).unwrap();
    assert_eq!(file[..4], [0xd4, 0xc3, 0xb2, 0xa1]);
    let (mut rest, mut sent, mut received) = (&file[FILE_HEADER..], Vec::new(), Vec::new());
    while !rest.is_empty() {
        let length = u32::from_le_bytes(rest[8..12].try_into().unwrap());
        let packet;
        (packet, rest) = rest[RECORD_HEADER..].split_at(length as usize);
        Bundle::parse(&packet[IP_AND_UDP..]).unwrap();
        let outgoing = packet[20..22] == a.address.port().to_be_bytes();
        if outgoing { &mut sent } else { &mut received }.push(packet[IP_AND_UDP..].to_vec());
    }
    assert_eq!((sent, received), (to_b.datagrams(), to_a.datagrams()));
}
