//! Bundles that wait for keys.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bp_safe_adapter::{Options, Request, Stage, Wait};
use bp_safe_bpsec::{Bundle, block_type};
use bp_safe_core::Now;

use crate::pair::{Host, at, connected, exchange, label, unconnected};
use crate::support::{TestStore, app, config, counter, id, payload, security, waiting};

fn numbered(count: u8) -> Vec<Vec<u8>> {
    (0..count).map(|n| vec![n]).collect()
}

/// Node `source`, with an SA that only another incarnation of node 1 holds.
fn forger(source: u8) -> Host {
    let (forger, other) = (
        Host::new(config(source, &[1])),
        Host::new(config(1, &[source])),
    );
    forger.connect(&other);
    exchange(&forger, &other);
    forger
}

#[test]
fn outbound_bundles_start_a_handshake_and_leave_in_order() {
    let (a, b) = unconnected();
    for payload in numbered(5) {
        assert_eq!(
            label(a.submit(Stage::Transmit, a.bundle(2, &payload))),
            "held"
        );
    }
    assert_eq!(waiting(&a.status(), Wait::Sa, 2), 5);
    assert_eq!(exchange(&a, &b), 5);

    // The SA is there, but this one must not overtake the five.
    assert_eq!(label(a.submit(Stage::Transmit, a.bundle(2, &[5]))), "held");
    let released = a.released();
    assert!(
        released
            .iter()
            .all(|bundle| security(bundle) == [false, true])
    );
    assert_eq!(b.accept(released), numbered(6));
    a.work();
    assert_eq!((a.store.count(b'h'), a.status().waiting.len()), (0, 0));
    assert_eq!(
        label(a.submit(Stage::Transmit, a.bundle(2, b"direct"))),
        "ready"
    );
}

#[test]
fn a_held_bundle_survives_crashes_until_its_receipt_is_done() {
    let (a, b) = unconnected();
    assert_eq!(
        label(a.submit(Stage::Transmit, a.bundle(2, b"kept"))),
        "held"
    );
    a.node.flush().unwrap();
    let mut a = a.crash();
    assert!(a.released().is_empty());
    exchange(&a, &b);
    drop(a.node.poll_released(a.now).unwrap());
    a.work();

    a = a.crash();
    assert_eq!(b.accept(a.released()), [b"kept"]);
    a.work();
    assert!(a.crash().released().is_empty());
}

#[test]
fn a_bundle_that_arrives_before_its_key_is_kept_across_a_crash() {
    let (a, mut b) = connected();
    // Node 2 takes the same rekey request twice, with the same randomness: once so that node 1
    // gets its answer, and once, for real, after the bundles have come.
    let (before, seed) = (b.store.snapshot(), 7);
    let rekey = Request::Rekey {
        peer: id(2),
        sa: Some("default".into()),
    };
    a.node.request(a.now, rekey).unwrap();
    let request = a.work();
    b = b.restart(before.snapshot(), seed);
    b.take(&request);
    exchange(&b, &a);

    b = b.restart(before, seed);
    for payload in numbered(3) {
        assert_eq!(
            label(b.submit(Stage::Deliver, a.protect(2, &payload))),
            "held"
        );
    }
    b.node.flush().unwrap();
    b = b.restart(b.store.snapshot(), seed);
    assert!(b.released().is_empty());
    assert_eq!(waiting(&b.status(), Wait::Key, 1), 3);

    b.take(&request);
    b.work();
    assert_eq!(label(b.submit(Stage::Deliver, a.protect(2, &[3]))), "held");
    assert_eq!(
        b.released()
            .iter()
            .map(|bundle| payload(bundle))
            .collect::<Vec<_>>(),
        numbered(4)
    );
}

#[test]
fn new_keys_retry_only_their_own_peers_queue() {
    let (a, b) = (Host::new(config(1, &[2, 3])), Host::new(config(2, &[1])));
    a.node.set_link(a.now, &id(3), false);
    for to in [3, 3, 3, 2] {
        assert_eq!(label(a.submit(Stage::Transmit, a.bundle(to, b"x"))), "held");
    }
    exchange(&a, &b);
    assert_eq!(a.released().len(), 1);
    assert_eq!(counter(&a.status(), "no_sa"), 4);
}

#[test]
fn a_bundle_that_can_never_pass_blocks_no_other() {
    let (a, b) = unconnected();
    let forged = forger(2).protect(1, b"forged");
    assert_eq!(label(a.submit(Stage::Deliver, forged)), "held");
    exchange(&a, &b);
    assert!(a.released().is_empty());
    assert_eq!(a.accept(vec![b.protect(1, b"good")]), [b"good"]);
}

#[test]
fn a_held_bundle_goes_when_its_lifetime_ends() {
    let (mut a, _) = unconnected();
    a.node.set_link(a.now, &id(2), false);
    let brief = a
        .builder(app(1), app(2))
        .lifetime(10_000)
        .build(b"brief")
        .into_vec();
    assert_eq!(label(a.submit(Stage::Transmit, brief.clone())), "held");
    assert_eq!(a.node.work(a.now), Some(Duration::from_secs(10)));
    a.now = at(9);
    a.work();
    assert_eq!(a.crash().status().waiting[0].oldest, Duration::from_secs(9));

    a.now = at(10);
    a.work();
    assert_eq!(
        (a.store.count(b'h'), counter(&a.status(), "dropped_expired")),
        (0, 1)
    );
    a.now = at(11);
    assert_eq!(label(a.submit(Stage::Transmit, brief)), "expired");
}

#[test]
fn without_a_clock_the_wait_is_added_to_the_bundles_age() {
    let without_clock = |seconds| Now::new(Duration::from_secs(seconds), None);
    let mut a = Host::open(
        config(1, &[2]),
        Options::default(),
        TestStore::default(),
        without_clock(0),
    );
    assert_eq!(
        label(a.submit(Stage::Transmit, a.bundle(2, b"aged"))),
        "held"
    );
    a.now = without_clock(7);
    exchange(&a, &Host::new(config(2, &[1])));
    let released = a.released().remove(0);
    let age = Bundle::parse(&released)
        .unwrap()
        .block_of_type(block_type::BUNDLE_AGE)
        .unwrap()
        .data();
    assert_eq!(minicbor::decode::<u64>(age).unwrap(), 7000);
}

#[test]
fn a_full_outbound_queue_refuses_new_bundles_of_that_peer_only() {
    let mut options = Options::default();
    options.limits.outbound = 20_000;
    let a = Host::open(config(1, &[2, 3]), options, TestStore::default(), at(0));
    let submit = |to| label(a.submit(Stage::Transmit, a.bundle(to, &[0; 2500])));
    assert_eq!(
        [2, 2, 2, 2, 3].map(submit),
        ["held", "held", "held", "queue_full", "held"]
    );
}

#[test]
fn forged_bundles_displace_no_other_peers_and_their_disk_writes_are_bounded() {
    let mut options = Options::default();
    options.limits.inbound = 8 << 20;
    let a = Host::open(config(1, &[2, 3, 4]), options, TestStore::default(), at(0));
    let early = forger(2);
    for payload in numbered(10) {
        assert_eq!(
            label(a.submit(Stage::Deliver, early.protect(1, &payload))),
            "held"
        );
    }
    let forged = [3, 4].map(|source| forger(source).protect(1, &[0; 50_000]));
    for bundle in forged.iter().cycle().take(2000) {
        assert_eq!(label(a.submit(Stage::Deliver, bundle.clone())), "held");
        a.node.flush().unwrap();
    }
    let status = a.status();
    assert_eq!(waiting(&status, Wait::Key, 2), 10);
    assert!(
        status
            .waiting
            .iter()
            .map(|waiting| waiting.bytes)
            .sum::<usize>()
            <= 8 << 20
    );
    assert!(a.store.controls.bytes.load(Ordering::SeqCst) < 17 << 20);
    assert!(a.store.controls.attempts.load(Ordering::SeqCst) < 700);
}
