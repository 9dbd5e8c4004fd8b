//! The settings of `[[peer.sa]]`.

use std::fs;

use bp_safe_bpsec::block_type::{BCB, BIB};
use bp_safe_bpsec::{Bundle, SecurityBlock};

use super::Row;
use super::trial::{Trial, reload, set};

/// Makes the same change at the second node, which would otherwise refuse the new SA.
fn at_peer<'t>(t: &'t mut Trial, key: &str, value: &str) -> &'t mut Trial {
    set(&t.b, key, value);
    reload(&t.b);
    t
}

/// Asserts the encoded value of a parameter in the next bundle's security block.
#[track_caller]
fn sends(t: &Trial, block_type: u64, parameter: (u64, &[u8])) {
    let sent = t.on_the_wire(5);
    let block = Bundle::parse(&sent).unwrap().block_of_type(block_type);
    let block = SecurityBlock::parse(block.unwrap().data()).unwrap();
    assert!(block.parameters().contains(&parameter), "{block:?}");
}

fn wear(t: &mut Trial) {
    t.wears_out("/sas/0/generation", |t| drop(t.on_the_wire(100)));
}

pub(super) const ROWS: &[Row] = &[
    ("sa.name", |t| {
        t.up().reload("'renamed'").shows("/sas/0/name", "renamed");
        t.run(&["rekey", "--sa", "renamed"]).ok();
    }),
    ("sa.mode", |t| {
        at_peer(t.up(), "sa.mode", "'one-hop'").reload("'one-hop'");
        sends(t, BIB, (1, &[5]));
    }),
    ("sa.local", |t| {
        t.up().reload("'ipn:1.1'").on_the_wire(5);
        t.send("ipn:1.2", "ipn:2.1", 5).exits(1, "no policy");
    }),
    ("sa.remote", |t| {
        t.up().reload("'ipn:2.1'").on_the_wire(5);
        t.send("ipn:1.1", "ipn:2.2", 5).exits(1, "no policy");
    }),
    ("sa.protect", |t| {
        at_peer(t.up(), "sa.protect", "'bcb-aes128gcm'").reload("'bcb-aes128gcm'");
        sends(t, BCB, (2, &[1]));
    }),
    ("sa.targets", |t| {
        t.set_both("sa.protect", "'bib-hmac256'").up();
        let sent = at_peer(t, "sa.targets", "'primary'")
            .reload("'primary'")
            .on_the_wire(5);
        let block = Bundle::parse(&sent).unwrap().block_of_type(BIB).unwrap();
        assert_eq!(SecurityBlock::parse(block.data()).unwrap().targets(), [0]);
    }),
    ("sa.scope", |t| {
        at_peer(t.up(), "sa.scope", "3").reload("3");
        sends(t, BCB, (4, &[3]));
    }),
    ("sa.cose_scope", |t| {
        at_peer(t.up(), "sa.cose_scope", "{ 0 = 1 }").reload("{ 0 = 1 }");
        sends(t, BCB, (5, &[0xa1, 0, 1]));
    }),
    ("sa.rekey_after", |t| {
        t.up().reload("'1s'").wears_out("/sas/0/generation", |_| ())
    }),
    ("sa.rekey_operations", |t| wear(t.up().reload("3"))),
    ("sa.rekey_bytes", |t| wear(t.up().reload("300"))),
    ("sa.valid_from", |t| {
        t.set("sa.valid_until", "2200-01-01")
            .up()
            .reload("2020-01-01");
        t.shows("/sas/0/valid_from", "2020-01-01T00:00:00Z");
    }),
    ("sa.valid_until", |t| {
        t.up().reload("2200-01-01");
        t.shows("/sas/0/valid_until", "2200-01-01T00:00:00Z");
    }),
    ("sa.chain_period", |t| {
        t.up().reload("'1w'").shows("/other_sas/6/state", "future");
    }),
    ("sa.chain_ahead", |t| {
        t.set("sa.chain_period", "'1w'")
            .set("sa.chain_ahead", "1")
            .up();
        t.reload("3").shows("/other_sas/2/state", "future");
    }),
    ("sa.exported", |t| {
        t.set("export", "'keys.json'").up().reload("true");
        crate::harness::wait_until("the keys are exported", || {
            fs::read_to_string(t.a.path("keys.json"))
                .unwrap()
                .contains("\"kid\"")
        });
        t.send("ipn:1.1", "ipn:2.1", 5).exits(1, "exported");
    }),
];
