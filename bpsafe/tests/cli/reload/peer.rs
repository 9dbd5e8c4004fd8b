//! The settings of `[[peer]]`.

use std::fs;

use super::Row;
use super::node::is_slow;
use super::trial::{Trial, set};
use crate::expiry::expire_in;
use crate::harness::{Node, wait_until};
use crate::pki::Authority;

pub(super) const ROWS: &[Row] = &[
    ("peer.node", |t| {
        let other = Node::new("ipn:5.0");
        let cert = format!("{:?}", other.path("node.crt"));
        t.up().set("peer.cert", &cert).reload("'ipn:5.0'");
        assert_eq!(t.a.peer_status("ipn:5.0")["state"], "connecting");
        assert_eq!(t.send("ipn:1.1", "ipn:2.1", 5).code, 1);
    }),
    ("peer.cert", |t| {
        let other = Node::new("ipn:2.0");
        t.up()
            .reload(&format!("{:?}", other.path("node.crt")))
            .distrusts();
    }),
    ("peer.urls", |t| {
        set(&t.b, "url", "'https://b/1'");
        set(&t.b, "peer.tx_credentials", "'x5u'");
        t.set("peer.urls", "{ 'https://b/1' = 'peers/ipn-2.crt' }")
            .up();
        t.reload("{ 'https://b/2' = 'peers/ipn-2.crt' }")
            .distrusts();
    }),
    ("peer.check_time", |t| {
        expire_in(&t.b, -86_400);
        fs::copy(t.b.path("node.crt"), t.a.path("peers/ipn-2.crt")).unwrap();
        t.set("peer.check_time", "false")
            .up()
            .reload("true")
            .distrusts();
    }),
    ("peer.tx_credentials", |t| {
        t.set("peer.tx_credentials", "'x5t'").up();
        t.reload("'x5chain'").shakes_hands_again();
    }),
    ("peer.rx_credentials", |t| {
        t.up().reload("'kid'").distrusts()
    }),
    ("peer.suites", |t| {
        t.up().reload("2").shows("/primary/suite", 2);
    }),
    ("peer.methods", |t| {
        t.up().reload("3").shakes_hands_again();
        assert!(
            t.pdus()
                .iter()
                .any(|pdu| pdu.starts_with(&[1, 0xf6, 0xf5, 3]))
        );
    }),
    ("peer.service", |t| {
        t.up().reload("77").run(&["rekey", "--timeout", "0"]);
        wait_until("a PDU goes to service 77", || !t.bundles_to(77).is_empty());
    }),
    ("peer.address", |t| {
        let third = t.third_address();
        t.up().run(&["link", "down"]).ok();
        t.send("ipn:1.1", "ipn:2.1", 5).ok();
        t.reload(&third).run(&["link", "up"]).ok();
        t.at_third();
    }),
    ("peer.via", |t| {
        t.routed().up().set("peer.address", "").reload("'ipn:3.0'");
        t.send("ipn:1.1", "ipn:2.1", 5).ok();
        t.at_third();
    }),
    ("peer.rate", |t| {
        is_slow(t.up().reload("'1 kB/s'"), "ipn:2.1")
    }),
    ("peer.max_datagram", |t| {
        t.up().reload("600").on_the_wire(2000);
        assert!(t.bundles_to(1).iter().all(|part| part.len() <= 600));
    }),
    // The step that is already waiting must not keep its old timer.
    ("peer.rtt", |t| {
        t.set("peer.rtt", "'1h'").a.start();
        t.counts("pdus_sent", 1)
            .reload("'50ms'")
            .counts("retransmissions", 2);
    }),
    ("peer.start", |t| {
        t.b.start();
        t.set("peer.start", "'on-demand'").a.start();
        t.shows("/state", "idle")
            .reload("'boot'")
            .shows("/state", "established");
    }),
    ("peer.repeat", |t| {
        t.up().reload("3").rekey_sa();
        wait_until("a PDU goes three times", || {
            t.pdus().chunk_by(Vec::eq).any(|copies| copies.len() >= 3)
        });
    }),
    ("peer.patience", |t| {
        t.set("peer.patience", "1000").up().reload("1").b.kill();
        t.run(&["rekey", "--timeout", "0"]);
        t.a.wait_for_log("no answer");
    }),
    ("peer.retain", |t| {
        t.up().rekey_sa();
        t.b.deliver(&t.a, "under the new key");
        t.shows("/sas/0/receive_keys", 2);
        t.reload("'0s'").shows("/sas/0/receive_keys", 1);
    }),
    ("peer.rekey_after", |t| {
        t.up()
            .reload("'1s'")
            .wears_out("/primary/generation", |_| ())
    }),
    ("peer.rekey_operations", |t| {
        wear_primary(t.up().reload("8"))
    }),
    ("peer.rekey_bytes", |t| {
        wear_primary(t.set("peer.padding", "16384").up().reload("'128 KiB'"))
    }),
    ("peer.reauthenticate", |t| {
        t.up().reload("'2s'").shakes_hands_again()
    }),
    ("peer.keepalive", |t| {
        t.up().reload("'100ms'");
        wait_until("PDUs keep coming", || t.pdus().len() > 8);
    }),
    ("peer.padding", |t| {
        t.up().reload("1024").rekey_sa();
        assert!(t.pdus().iter().any(|pdu| pdu.len() > 1024));
    }),
    ("peer.max_pdu", |t| {
        t.up().set("sa.chain_period", "'1d'").reload("256");
        t.wait(|peer| peer["other_sas"][5].is_object());
        assert!(t.pdus().iter().all(|pdu| pdu.len() <= 256));
    }),
    ("peer.wire", |t| {
        t.up()
            .reload("'appendix'")
            .shows("/sas/0/algorithm", "cose-a256gcm");
    }),
];

fn wear_primary(t: &mut Trial) {
    t.wears_out("/primary/generation", |t| {
        t.rekey_sa();
    });
}

/// Has the first node trust the second through a CA.
fn certified(t: &mut Trial) -> Authority {
    let authority = Authority::new();
    let issued = authority.node("ipn:2.0");
    for file in ["node.key", "node.crt"] {
        fs::copy(issued.path(file), t.b.path(file)).unwrap();
    }
    authority.copy("ca/root.crt", &t.a, "root.crt");
    t.set("peer.cert", "").set("peer.ca", "'root.crt'");
    set(&t.b, "peer.tx_credentials", "'x5chain'");
    authority
}

pub(super) const CA_ROWS: &[Row] = &[
    ("peer.ca", |t| {
        certified(t);
        Authority::new().copy("ca/root.crt", &t.a, "other.crt");
        t.up().reload("'other.crt'").distrusts();
    }),
    ("peer.crl", |t| {
        certified(t).revoke(&t.b, &t.a);
        t.up().reload("'issuing.crl'").distrusts();
    }),
    ("peer.known", |t| {
        certified(t);
        set(&t.b, "peer.tx_credentials", "'x5t'");
        let known = format!("{:?}", t.b.path("node.crt"));
        t.set("peer.known", &known).up().reload("").distrusts();
    }),
];
