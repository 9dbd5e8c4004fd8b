//! Counters, allowances, generations and feedback.

use std::collections::HashSet;

use bp_safe_bpsec::block_type::{BCB, PAYLOAD};
use bp_safe_bpsec::{
    Algorithm, Bundle, Feedback, Generation, Refusal, Sa, SaError, SecurityBlock, Usage,
};

use super::{KINDS, Link, TEXT, UNLIMITED, builder, halves, key, node, plain, policy, sai};

const GCM: Algorithm = Algorithm::BcbAes256Gcm;

fn operations(operations: u64) -> Usage {
    Usage {
        operations,
        ..UNLIMITED
    }
}

/// The IV counters of a bundle's context 2 BCBs.
fn counters(bundle: &[u8]) -> Vec<u64> {
    let bundle = Bundle::parse(bundle).unwrap();
    let iv = |data| {
        *SecurityBlock::parse(data).unwrap().parameters()[0]
            .1
            .last_chunk()
            .unwrap()
    };
    bundle
        .blocks()
        .filter(|b| b.block_type() == BCB)
        .map(|b| u64::from_be_bytes(iv(b.data())))
        .collect()
}

fn sending(targets: &[u64], allowed: Usage, report_at: Usage) -> Sa {
    let (mut sa, _) = halves(&policy(GCM, targets), (1, 2), 1);
    let tx = sa.tx.as_mut().unwrap();
    (tx.allowed, tx.report_at) = (allowed, report_at);
    sa
}

fn used(operations: u64) -> Feedback {
    let usage = Usage {
        operations,
        bytes: operations * TEXT.len() as u64,
    };
    Feedback::Used {
        sai: sai(1),
        generation: Generation(0),
        usage,
    }
}

#[test]
fn every_target_counts_and_the_allowance_is_never_passed() {
    let targets = [192, PAYLOAD];
    let link = Link::without_sas(&[policy(GCM, &targets)]);
    let bundle = builder(0).block(192, 0, TEXT).build(TEXT);
    link.sender
        .install(sending(&targets, operations(5), operations(2)))
        .unwrap();
    assert!(!link.sender.has_feedback());
    assert_eq!(counters(&link.protect(&bundle)), [2, 1]);
    assert_eq!(counters(&link.protect(&bundle)), [4, 3]);
    assert_eq!(link.sender.take_feedback(), [used(2)]);

    assert_eq!(
        link.try_protect(&bundle),
        Err(Refusal::KeyExhausted(node(2)))
    );
    assert_eq!(link.sender.take_feedback(), [used(4)]);
    assert!(link.try_protect(&bundle).is_err() && !link.sender.has_feedback());

    link.sender
        .install(sending(&targets, operations(6), operations(3)))
        .unwrap();
    assert_eq!(
        link.sender.take_feedback(),
        [used(4)],
        "a mark that is already passed"
    );
    assert_eq!(counters(&link.protect(&bundle)), [6, 5]);
}

#[test]
fn the_byte_allowance_and_the_hard_limit_hold_too() {
    let link = Link::without_sas(&[policy(GCM, &[PAYLOAD])]);
    link.sender
        .install(sending(
            &[PAYLOAD],
            Usage {
                bytes: 100,
                ..UNLIMITED
            },
            UNLIMITED,
        ))
        .unwrap();
    assert!(
        link.try_protect(&builder(0).build(&[0; 101]))
            .unwrap_err()
            .may_succeed_later()
    );
    link.protect(&builder(0).build(&[0; 100]));

    let mut worn = sending(&[PAYLOAD], UNLIMITED, UNLIMITED);
    worn.tx.as_mut().unwrap().used.operations = GCM.max_operations() - 1;
    link.sender.install(worn).unwrap();
    assert_eq!(counters(&link.protect(&plain(0))), [1 << 32]);
    assert_eq!(
        link.try_protect(&plain(0)),
        Err(Refusal::KeyExhausted(node(2)))
    );
}

#[test]
fn a_counter_never_goes_back_under_one_key() {
    let link = Link::on_payload(GCM);
    let first = sending(&[PAYLOAD], UNLIMITED, UNLIMITED);
    let with = |change: &dyn Fn(&mut Sa)| {
        let mut sa = first.clone();
        change(&mut sa);
        link.sender.install(sa).unwrap();
        link.try_protect(&plain(0))
            .map(|bundle| counters(&bundle)[0])
            .ok()
    };
    assert_eq!(with(&|_| {}), Some(1));
    assert_eq!(with(&|_| {}), Some(2));
    assert_eq!(with(&|sa| sa.tx = None), None);
    assert_eq!(with(&|_| {}), Some(3));
    // Other key bytes under the same generation, as after a rekey that was rolled back.
    assert_eq!(
        with(&|sa| sa.tx.as_mut().unwrap().key = key(GCM, 2, 0)),
        Some(1)
    );
    assert_eq!(
        with(&|sa| sa.terms.remote = "ipn:2.7".parse().unwrap()),
        Some(4)
    );
    assert_eq!(
        with(&|sa| sa.tx.as_mut().unwrap().used.operations = 100),
        Some(101)
    );
}

#[test]
fn threads_share_no_iv_while_the_sa_is_installed_again_and_accept_a_bundle_once() {
    let link = Link::on_payload(GCM);
    let protect = || {
        (0..500)
            .map(|sequence| link.protect(&plain(sequence)))
            .collect::<Vec<_>>()
    };
    let wire: Vec<_> = std::thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(protect));
        (0..200).for_each(|_| link.install(halves(&policy(GCM, &[PAYLOAD]), (1, 2), 1)));
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    });
    let ivs: HashSet<u64> = wire.iter().flat_map(|bundle| counters(bundle)).collect();
    assert_eq!(ivs.len(), 2000);

    let accept = || {
        wire.iter()
            .filter(|bundle| link.accept(bundle).is_ok())
            .count()
    };
    let accepted = std::thread::scope(|scope| {
        [(); 3]
            .map(|()| scope.spawn(accept))
            .map(|t| t.join().unwrap())
    });
    assert_eq!(accepted.iter().sum::<usize>(), 2000);
    assert!(link.receiver.counters().contains(&("replay", 4000)));
}

#[test]
fn late_bundles_pass_under_every_generation_that_is_kept() {
    for algorithm in KINDS {
        let link = Link::on_payload(algorithm);
        let (mut sending, mut receiving) = halves(&policy(algorithm, &[PAYLOAD]), (1, 2), 1);
        let under = |generation: u32| {
            sending.tx.as_mut().unwrap().key = key(algorithm, 1, generation);
            link.sender.install(sending.clone()).unwrap();
            link.protect(&plain(generation.into()))
        };
        let wire: Vec<_> = (0..65).map(under).collect();
        receiving.rx = (1..65)
            .map(|generation| key(algorithm, 1, generation))
            .collect();
        link.receiver.install(receiving.clone()).unwrap();
        assert!(wire[1..].iter().all(|bundle| link.accept(bundle).is_ok()));
        let expired =
            ["unverified", "unknown_key", "expired_key"][algorithm.context() as usize - 1];
        assert_eq!(link.refusal(&wire[0]), expired);

        link.receiver.install(receiving).unwrap();
        assert_eq!(
            link.refusal(&wire[9]),
            "replay",
            "installing again forgets nothing"
        );
        link.receiver.retire(&sai(1001));
        assert_eq!(link.refusal(&wire[9]), "unknown_key");
        assert_eq!(link.receiver.usage(&sai(1001)), None);
    }
}

#[test]
fn the_generation_in_an_iv_is_only_a_hint() {
    let link = Link::on_payload(GCM);
    let (_, mut receiving) = halves(&policy(GCM, &[PAYLOAD]), (1, 2), 1);
    receiving.rx[0].generation = Generation(5);
    receiving.rx.push(key(GCM, 7, 0));
    link.receiver.install(receiving).unwrap();
    assert_eq!(link.accept(&link.protect(&plain(0))).unwrap(), plain(0));
    assert_eq!(
        link.receiver.take_feedback(),
        [Feedback::Verified {
            sai: sai(1001),
            generation: Generation(5)
        }]
    );
}

#[test]
fn every_missing_sa_is_asked_for_once() {
    let mut policies = [policy(GCM, &[PAYLOAD]), policy(Algorithm::BibHmac256, &[0])];
    policies[1].name = "second".into();
    let link = Link::without_sas(&policies);
    (0..3).for_each(|_| assert_eq!(link.try_protect(&plain(0)), Err(Refusal::NoSa(node(2)))));
    let bytes = plain(0);
    let bundle = bp_safe_bpsec::Bundle::parse(&bytes).unwrap();
    let needs = ["test", "second"].map(|name| Feedback::NeedSa {
        peer: node(2),
        policy: name.into(),
        local: bundle.source().clone(),
        remote: bundle.destination().clone(),
        time: Some(bundle.timestamp().time),
    });
    assert_eq!(link.sender.take_feedback(), needs);
    assert!(!link.sender.has_feedback());
}

#[test]
fn a_bad_sa_is_refused_and_leaves_the_old_one() {
    let link = Link::on_payload(GCM);
    let mut sa = sending(&[PAYLOAD], UNLIMITED, UNLIMITED);
    sa.rx = vec![key(Algorithm::BcbAes128Gcm, 1, 3)];
    assert_eq!(
        link.sender.install(sa.clone()),
        Err(SaError::KeyLength(Generation(3)))
    );
    sa.rx = vec![key(GCM, 1, 3); 2];
    assert_eq!(link.sender.install(sa.clone()), Err(SaError::RxKeys));
    sa.terms.targets = vec![0];
    assert!(matches!(link.sender.install(sa), Err(SaError::Terms(_))));
    assert_eq!(link.accept(&link.protect(&plain(0))).unwrap(), plain(0));
}

#[test]
fn the_keys_tried_for_one_bundle_are_bounded() {
    for algorithm in KINDS {
        let link = Link::on_payload(algorithm);
        let [within, past] = [0, 1].map(|sequence| link.protect(&plain(sequence)));
        let newer = |id| link.install(halves(&policy(algorithm, &[PAYLOAD]), (1, 2), id));
        (2..=128).for_each(newer);
        link.accept(&within).unwrap();
        newer(129);
        // A block that names its SA needs no search.
        assert_eq!(link.accept(&past).is_ok(), algorithm.context() == 3);
    }
}
