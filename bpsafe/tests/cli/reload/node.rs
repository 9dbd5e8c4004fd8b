//! The settings at the top of the file, and those of `[[route]]`.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;

use bp_safe_bpsec::Bundle;

use super::Row;
use super::trial::{Trial, set};
use crate::harness::{Node, contains, wait_until};

/// Gives the first node another key and certificate, which the second has pinned beforehand.
fn renew(t: &mut Trial) {
    let next = Node::new("ipn:1.0");
    let [key, cert] = ["node.key", "node.crt"].map(|it| format!("{:?}", next.path(it)));
    set(&t.b, "peer.cert", &format!("['peers/ipn-1.crt', {cert}]"));
    t.up().set("key", &key).set("cert", &cert);
    super::trial::reload(&t.a);
    t.shakes_hands_again();
}

fn exporting(t: &mut Trial) -> &mut Trial {
    t.set("export", "'keys'").set("sa.exported", "true")
}

fn sai_length(t: &Trial, pointer: &str, bytes: usize) {
    t.wait(|peer| {
        peer.pointer(pointer)
            .and_then(|it| it.as_str())
            .map(str::len)
            == Some(2 * bytes)
    });
}

pub(super) const ROWS: &[Row] = &[
    ("node", |t| {
        let other = Node::new("ipn:5.0");
        t.up();
        for file in ["node.key", "node.crt"] {
            fs::copy(other.path(file), t.a.path(file)).unwrap();
        }
        t.refused("'ipn:5.0'");
    }),
    ("listen", |t| t.up().refused("'127.0.0.1:1'")),
    ("tls", |t| {
        t.set(
            "listen",
            &format!("['{}', 'tcpcl://127.0.0.1:0']", t.a.address),
        );
        let status = t.up().a.status();
        let listener = status["listeners"][1].as_str().unwrap();
        if !cfg!(feature = "aws-lc") {
            let refusal = t.set("tls", "true").a.command(&["reload"]).run();
            return drop(refusal.exits(2, "this build has no TLS"));
        }
        t.reload("true");
        let mut tcp = TcpStream::connect(&listener["tcpcl://".len()..]).unwrap();
        tcp.write_all(b"dtn!\x04\0").unwrap();
        t.a.wait_for_log("does not offer TLS");
    }),
    ("state", |t| t.up().refused("'elsewhere'")),
    ("service", |t| t.up().refused("77")),
    ("key", renew),
    ("cert", renew),
    ("url", |t| {
        let urls = "{ 'https://a/1' = 'peers/ipn-1.crt', 'https://a/2' = 'peers/ipn-1.crt' }";
        set(&t.b, "peer.urls", urls);
        t.set("url", "'https://a/1'")
            .set("peer.tx_credentials", "'x5u'");
        t.up().reload("'https://a/2'").shakes_hands_again();
    }),
    ("lifetime", |t| {
        let sent = t.up().reload("'1h'").on_the_wire(5);
        assert_eq!(Bundle::parse(&sent).unwrap().lifetime(), 3_600_000);
    }),
    ("forward", |t| {
        t.routed().up().relay(0, 5);
        t.at_third();
        t.reload("false").relay(1, 5);
        t.counts("dropped_no_route", 1);
    }),
    ("echo", |t| {
        t.up().reload("7");
        let ping = ["ping", "ipn:1.7", "--count", "1", "--timeout", "60s"];
        t.b.command(&ping).run().ok();
    }),
    ("allow_uncovered", |t| {
        t.routed().up().send("ipn:1.1", "ipn:3.1", 5).ok();
        assert!(contains(&t.at_third(), [7; 5]));
        let refusal = t.reload("false").send("ipn:1.1", "ipn:3.1", 5);
        refusal.exits(1, "no policy");
    }),
    ("export", |t| {
        t.set("export", "'old.json'")
            .set("sa.exported", "true")
            .up();
        let keys = fs::read(t.a.path("old.json")).unwrap();
        t.reload("'new.json'");
        assert_eq!(fs::read(t.a.path("new.json")).unwrap(), keys);
        assert!(!t.a.path("old.json").exists());
        let refusal = t.set("export", "'node.key'").a.command(&["reload"]).run();
        refusal.exits(2, "cannot export");
    }),
    ("export_format", |t| {
        let path = exporting(t).up().a.path("keys");
        t.reload("'raw'");
        assert_eq!(fs::read(path.join("ipn-2-default-tx")).unwrap().len(), 32);
        t.reload("'jwk-named'");
        assert!(contains(&fs::read(&path).unwrap(), "ipn-2-default-tx"));
    }),
    ("export_group", |t| {
        let path = exporting(t).up().a.path("keys");
        let mode = || fs::metadata(&path).unwrap().mode() & 0o777;
        t.reload(&fs::metadata(&path).unwrap().gid().to_string());
        assert_eq!(mode(), 0o640);
        t.reload("");
        assert_eq!(mode(), 0o600);
    }),
    ("export_hook", |t| {
        exporting(t).up().reload("['touch', 'ran']");
        wait_until("the hook runs", || t.a.path("ran").exists());
    }),
    ("clock", |t| {
        t.set("peer.check_time", "false").up();
        let sent = t.reload("'unset'").on_the_wire(5);
        assert_eq!(Bundle::parse(&sent).unwrap().timestamp().time.0, 0);
    }),
    // A handshake is followed by the announcement of capabilities.
    ("cas", |t| t.up().reload("2").shakes_hands_again()),
    ("schemes", |t| t.up().reload("'ipn'").shakes_hands_again()),
    ("contexts", |t| {
        t.up().reload("3").shakes_hands_again();
        t.shows("/sas/0/algorithm", "cose-a256gcm");
    }),
    ("connection_id_length", |t| {
        t.up().reload("3").run(&["reauthenticate"]).ok();
        sai_length(t, "/primary/local_sai", 3);
    }),
    ("sai_length", |t| {
        t.up().reload("3").run(&["reauthenticate"]).ok();
        sai_length(t, "/sas/0/local_sai", 3);
    }),
    ("nonce_length", |t| {
        t.up().reload("256").rekey_sa();
        assert!(t.pdus().iter().any(|pdu| pdu.len() > 256));
    }),
    // The size of a reservation shows only in the store, so this checks that keys carry on.
    ("counter_reserve", |t| {
        t.up().reload("256").rekey_sa().on_the_wire(5);
        t.a.kill();
        t.a.start();
        t.on_the_wire(5);
    }),
    ("queue_outbound", |t| {
        t.up().on_the_wire(100_000);
        let refusal = t.reload("'128 KiB'").send("ipn:1.1", "ipn:2.1", 100_000);
        assert_eq!(refusal.code, 1);
    }),
    ("queue_transit", |t| {
        t.routed().up().reload("'128 KiB'");
        t.a.command(&["link", "down", "ipn:3.0"]).run().ok();
        (0..2).for_each(|sequence| t.relay(sequence, 40_000));
        t.counts("dropped_queue_full", 1);
    }),
    ("queue_inbound", |t| {
        t.up().reload("'128 KiB'");
        t.b.deliver(&t.a, vec![7; 40_000]);
        let real = t.to_a.datagrams().into_iter().max_by_key(Vec::len).unwrap();
        for at in [20_000, 20_001] {
            let mut changed = real.clone();
            changed[at] ^= 1;
            t.third.send_to(&changed, t.a.address).unwrap();
        }
        t.counts("dropped_queue_full", 1);
    }),
    ("queue_undelivered", |t| {
        t.up().reload("'128 KiB'");
        t.b.send("ipn:2.1", "ipn:1.1", vec![7; 100_000]);
        t.counts("dropped_queue_full", 1);
    }),
];

/// At 1 kB/s, some of these bundles still wait when `status` is asked.
pub(super) fn is_slow(t: &mut Trial, to: &str) {
    for _ in 0..8 {
        t.send("ipn:1.1", to, 60_000).ok();
    }
    let status = t.a.command(&["status"]).run().ok().stdout;
    assert!(status.contains("for the link"), "{status}");
}

pub(super) const ROUTE_ROWS: &[Row] = &[
    ("route.to", |t| {
        t.routed().up().reload("'ipn:4.0'");
        t.send("ipn:1.1", "ipn:3.1", 5).exits(1, "no route");
        t.send("ipn:1.1", "ipn:4.1", 5).ok();
        t.at_third();
    }),
    ("route.address", |t| {
        let (third, elsewhere) = (t.third_address(), format!("'{}'", t.to_b.address));
        t.routed()
            .set("route.address", &elsewhere)
            .up()
            .reload(&third);
        t.send("ipn:1.1", "ipn:3.1", 5).ok();
        t.at_third();
    }),
    ("route.via", |t| {
        t.routed().up().set("route.address", "").reload("'ipn:2.0'");
        t.send("ipn:1.1", "ipn:3.1", 5).ok();
        t.b.wait_for_counter("dropped_no_route", 1);
    }),
    ("route.rate", |t| {
        is_slow(t.routed().up().reload("'1 kB/s'"), "ipn:3.1")
    }),
    ("route.max_datagram", |t| {
        t.routed()
            .up()
            .reload("600")
            .send("ipn:1.1", "ipn:3.1", 2000)
            .ok();
        assert!(t.at_third().len() <= 600);
    }),
];
