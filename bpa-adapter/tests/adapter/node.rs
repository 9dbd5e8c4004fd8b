//! The sans-I/O node: SAFE bundles, the store, and threads.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use bp_safe_adapter::{
    Change, Error, Event, Node, Options, Pdu, Request, Stage, Store, StoreError, os_rng,
};
use bp_safe_bpsec::{Buffer, Bundle, Eid, block_type, set_previous_node};
use bp_safe_core::{Now, RestoreError};

use crate::pair::{Host, at, connected, exchange, label, ready, unconnected};
use crate::support::{TestStore, active_sas, app, config, id, one_hop, payload, safe, security};

#[test]
fn the_engines_bundles_are_exempt_but_a_safe_source_earns_nothing() {
    let (a, b) = unconnected();
    a.connect(&b);
    let genuine = a.work().remove(0);
    for stage in [Stage::Transmit, Stage::Forward(id(2))] {
        assert_eq!(ready(a.submit(stage, genuine.clone())), genuine);
    }
    for stage in [Stage::Receive(None), Stage::Deliver] {
        assert_eq!(ready(b.submit(stage, genuine.clone())), genuine);
    }

    let invented = a.builder(safe(1), safe(2)).build(b"secret").into_vec();
    assert_eq!(label(a.submit(Stage::Transmit, invented)), "held");
    let diverted = a
        .builder(safe(1), app(2))
        .build(&payload(&genuine))
        .into_vec();
    assert_eq!(label(a.submit(Stage::Transmit, diverted.clone())), "held");
    assert_eq!(
        label(b.submit(Stage::Deliver, diverted)),
        "missing_protection"
    );
}

#[test]
fn a_pdu_needs_a_singleton_source_and_our_endpoint() {
    let (a, _) = unconnected();
    let group: Eid = "dtn://b/~all".parse().unwrap();
    let null: Eid = "dtn:none".parse().unwrap();
    for (source, destination) in [
        (null, safe(1)),
        (group, safe(1)),
        (safe(2), app(1)),
        (safe(2), safe(3)),
    ] {
        let pdu = Pdu::new(
            source,
            destination,
            a.node.timestamp(a.now).unwrap(),
            vec![1],
        );
        assert_eq!(a.node.handle_pdu(pdu).unwrap_err().label(), "not_safe");
    }
}

#[test]
fn a_pdu_gets_one_hop_protection_only_when_it_is_relayed() {
    let (mut first, mut second) = (config(1, &[2, 3]), config(2, &[1]));
    first.peers[0].policies = vec![one_hop(block_type::PREVIOUS_NODE)];
    second.peers[0].policies = vec![one_hop(block_type::PREVIOUS_NODE)];
    let (a, relay) = (Host::new(first), Host::new(second));
    a.connect(&relay);
    exchange(&a, &relay);

    let request = |request| {
        a.node.request(a.now, request).unwrap();
        let mut bundle = Buffer::from(a.work().remove(0));
        set_previous_node(&mut bundle, &id(1)).unwrap();
        (
            bundle.to_vec(),
            ready(a.submit(Stage::Forward(id(2)), bundle.into_vec())),
        )
    };
    let (bare, protected) = request(Request::Connect {
        peer: id(3),
        sa: None,
    });
    assert_eq!(security(&protected), [true, false]);
    assert_eq!(
        label(relay.submit(Stage::Receive(None), bare)),
        "missing_protection"
    );
    assert_eq!(
        security(&ready(relay.submit(Stage::Receive(None), protected))),
        [false; 2]
    );

    let (bare, direct) = request(Request::Rekey {
        peer: id(2),
        sa: None,
    });
    assert_eq!(direct, bare);
}

#[test]
fn a_failed_write_releases_nothing_until_the_store_recovers() {
    let (mut a, b) = unconnected();
    a.connect(&b);
    b.take(&a.work());
    a.take(&b.work());
    a.store.fail(true);
    assert!(a.work().is_empty());
    assert!(a.status().store_failure.is_some());
    assert_eq!(
        label(a.submit(Stage::Transmit, a.bundle(2, b"waits"))),
        "held"
    );
    assert!(a.node.flush().is_err());
    assert_eq!(a.node.work(a.now), Some(Duration::from_secs(1)));

    a.store.fail(false);
    a.now = at(1);
    exchange(&a, &b);
    assert!(a.status().store_failure.is_none());
    assert_eq!(b.accept(a.crash().released()), [b"waits"]);
}

#[test]
fn iv_reservations_that_cannot_be_stored_are_not_used() {
    let mut small = config(1, &[2]);
    small.counter_reserve = 256;
    let (mut a, b) = (Host::new(small), Host::new(config(2, &[1])));
    a.connect(&b);
    exchange(&a, &b);
    a.store.fail(true);
    let outcomes = (0..400).map(|_| {
        (
            label(a.submit(Stage::Transmit, a.bundle(2, b"x"))),
            a.work(),
        )
            .0
    });
    let sent = outcomes.filter(|outcome| *outcome == "ready").count();
    assert!((1..=256).contains(&sent), "{sent}");

    a.store.fail(false);
    a.now = at(1);
    let later: Vec<_> = (0..400).flat_map(|_| (a.work(), a.released()).1).collect();
    assert_eq!(b.accept(later).len(), 400 - sent);
}

#[test]
fn a_crash_costs_no_handshake_and_repeats_no_timestamp_or_iv() {
    let (mut a, b) = connected();
    let (mut timestamps, mut security_blocks) = (HashSet::new(), HashSet::new());
    for _ in 0..5 {
        for _ in 0..3 {
            let protected = a.protect(2, b"again");
            let view = Bundle::parse(&protected).unwrap();
            assert!(timestamps.insert(view.timestamp()));
            assert!(
                security_blocks
                    .insert(view.block_of_type(block_type::BCB).unwrap().data().to_vec())
            );
            assert_eq!(b.accept(vec![protected]), [b"again"]);
        }
        a = a.crash();
        assert_eq!(exchange(&a, &b), 0);
    }
}

#[test]
fn a_node_without_a_clock_or_a_store_starts_its_timestamps_anywhere() {
    let now = Now::new(Duration::ZERO, None);
    let first = || {
        Host::open(
            config(1, &[2]),
            Options::default(),
            TestStore::default(),
            now,
        )
        .node
        .timestamp(now)
        .unwrap()
    };
    assert_ne!(first(), first());
}

#[test]
fn state_that_cannot_be_used_is_refused_without_a_write() {
    let (a, _) = connected();
    let open = |config, change: Option<Change<'_>>| {
        let mut store = a.store.snapshot();
        store.apply(change.as_slice()).unwrap();
        let error =
            Node::open(config, store.clone(), Options::default(), os_rng(), a.now).unwrap_err();
        assert_eq!(store.controls.attempts.load(Ordering::SeqCst), 1);
        error
    };
    assert!(matches!(
        open(config(3, &[2]), None),
        Error::Restore(RestoreError::OtherNode(_))
    ));
    let newer = Change::new(b"n", Some(&[0x82, 2, 0]), false);
    assert!(matches!(
        open(config(1, &[2]), Some(newer)),
        Error::Store(StoreError::Newer { version: 2, .. })
    ));
    for key in [&b"n"[..], b"h\0\0\0\0\0\0\0\x01", b"h", b"?", b""] {
        let error = open(
            config(1, &[2]),
            Some(Change::new(key, Some(b"junk"), false)),
        );
        assert!(
            matches!(error, Error::Store(StoreError::Corrupt { .. })),
            "{error}"
        );
    }
}

#[test]
fn traffic_on_many_threads_does_not_wait_for_a_hung_disk() {
    let (a, b) = connected();
    let attempts = || a.store.controls.attempts.load(Ordering::SeqCst);
    let (gate, before) = (a.store.controls.gate.lock(), attempts());
    a.node
        .request(
            a.now,
            Request::Rekey {
                peer: id(2),
                sa: None,
            },
        )
        .unwrap();
    thread::scope(|scope| {
        scope.spawn(|| a.work());
        while attempts() == before {
            thread::yield_now();
        }
        let traffic = || {
            assert_eq!(
                b.accept((0..50).map(|_| a.protect(2, b"out")).collect())
                    .len(),
                50
            );
            assert_eq!(a.accept(vec![b.protect(1, b"in")]), [b"in"]);
        };
        let outcomes = [(); 4]
            .map(|()| scope.spawn(traffic))
            .map(|thread| thread.join());
        drop(gate);
        assert!(outcomes.iter().all(Result::is_ok));
    });
}

#[test]
fn a_request_ends_in_an_event_and_an_idle_node_asks_for_no_early_call() {
    let (a, b) = connected();
    let id = a
        .node
        .request(
            a.now,
            Request::Connect {
                peer: id(2),
                sa: None,
            },
        )
        .unwrap();
    let deadline = a.node.work(a.now);
    assert!(
        matches!(a.node.poll(), Some(Event::Done { request, outcome: Ok(()) }) if request == id)
    );
    assert!(
        deadline.is_none_or(|at| at >= Duration::from_secs(60)),
        "{deadline:?}"
    );
    assert_eq!([active_sas(&a.status()), active_sas(&b.status())], [1, 1]);
}

#[test]
fn reconfiguring_keeps_unaffected_sas_and_a_bad_config_changes_nothing() {
    let (a, b) = connected();
    assert!(
        a.node
            .reconfigure(a.now, config(9, &[]), &Options::default())
            .is_err()
    );
    a.node
        .reconfigure(a.now, config(1, &[2, 3]), &Options::default())
        .unwrap();
    assert_eq!(exchange(&a, &b), 0);
    assert_eq!(b.accept(vec![a.protect(2, b"kept")]), [b"kept"]);

    assert_eq!(
        label(a.submit(Stage::Transmit, a.bundle(3, b"orphan"))),
        "held"
    );
    a.node
        .reconfigure(a.now, config(1, &[2]), &Options::default())
        .unwrap();
    assert!(a.released().is_empty() && a.status().waiting.is_empty());
}
