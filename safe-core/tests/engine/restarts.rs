//! A restart is stored once, and an idle peer's records catch up with it later.

use std::time::Duration;

use bp_safe_bpsec::{Feedback, Usage};
use bp_safe_core::sim::harness::Side::{A, B};
use bp_safe_core::{Engine, RestoreError};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::SeedableRng;

use crate::support::duo::Duo;
use crate::support::lone::Records;
use crate::support::{RTT, SA, partial_iv_of};

/// The key of the node's own record.
const NODE: &[u8] = &[0];

fn idle_pair() -> Duo {
    let mut duo = Duo::connected(|_, _| {});
    duo.run(RTT * 4);
    duo
}

/// Restarts A after a minute's absence, and says how many records that has written.
fn restart(duo: &mut Duo) -> usize {
    let before = duo.ends[A].records.clone();
    duo.ends[A].skew += 60_000;
    duo.restart(A);
    duo.ends[A].flush();
    changed(&before, &duo.ends[A].records)
}

fn changed(before: &Records, after: &Records) -> usize {
    let is_new = |(key, value): &(&Vec<u8>, _)| before.get(*key) != Some(*value);
    after.iter().filter(is_new).count()
}

/// The first IV counter that A may use, and the one past its last.
fn counters(duo: &Duo) -> (u64, u64) {
    let tx = duo.ends[A].sending()[0].tx.as_ref().unwrap();
    let counter = |usage: Usage| tx.counter_offset + usage.operations;
    (counter(tx.used), counter(tx.allowed))
}

#[test]
fn a_restart_writes_no_record_of_an_idle_peer_until_32_have_passed() {
    let mut duo = idle_pair();
    let all = duo.ends[A].records.len();
    for number in 1..=70 {
        let (_, end) = counters(&duo);
        let expected = if number % 33 == 0 { all } else { 1 };
        assert_eq!(restart(&mut duo), expected, "restart {number}");
        assert!(counters(&duo).0 >= end + (1 << 32) && duo.agree());
        assert!(duo.ends[A].records[NODE].len() < 1024);
    }
}

#[test]
fn every_restart_counts_against_the_key_whether_or_not_its_record_is_written() {
    let mut duo = idle_pair();
    for number in 1..=5 {
        restart(&mut duo);
        assert_eq!(duo.status(A).sas[0].skipped.operations, number << 16);
    }
}

#[test]
fn whatever_a_peer_does_after_a_restart_brings_all_its_records_up_to_date() {
    let uses_its_key = |duo: &mut Duo| {
        let (now, sa) = (duo.ends[A].now(), duo.ends[A].sending()[0]);
        let tx = sa.tx.as_ref().unwrap();
        let feedback = Feedback::Used {
            sai: sa.local_sai.clone(),
            generation: tx.key.generation,
            usage: tx.report_at,
        };
        duo.ends[A].engine.handle_feedback(now, feedback);
        duo.ends[A].flush();
    };
    let rekeys_the_primary = |duo: &mut Duo| drop(duo.rekey(A, None));
    let answers = |duo: &mut Duo| {
        let sent = duo.rekey(B, SA);
        duo.deliver(A, &sent[0]).unwrap();
        duo.ends[A].flush();
    };
    let actions: [fn(&mut Duo); 3] = [uses_its_key, rekeys_the_primary, answers];
    for act in actions {
        let mut duo = idle_pair();
        (0..3).for_each(|_| assert_eq!(restart(&mut duo), 1));
        let before = duo.ends[A].records.clone();
        act(&mut duo);
        assert!(changed(&before, &duo.ends[A].records) >= before.len() - 1);
        let key = |duo: &Duo| duo.ends[A].sending()[0].tx.clone().unwrap();
        let ((_, end), allowed) = (counters(&duo), key(&duo).allowed);
        restart(&mut duo);
        // No earlier restart is applied twice, or left out.
        assert_eq!(key(&duo).used, allowed);
        assert!(counters(&duo).0 >= end + (1 << 32));
    }
}

#[test]
fn the_jump_of_the_partial_iv_is_stored_before_even_a_keepalive_leaves() {
    let mut duo = Duo::connected(|_, peer| peer.keepalive = Some(Duration::from_secs(3600)));
    duo.run(RTT * 4);
    let mut last = 0;
    for _ in 0..20 {
        duo.restart(A);
        let number = partial_iv_of(&duo.ends[A].flush()[0]);
        assert!(std::mem::replace(&mut last, number) + (1 << 32) <= number);
    }
}

#[test]
fn records_that_lack_a_restart_which_the_node_has_forgotten_are_refused() {
    let mut duo = idle_pair();
    let mut records = duo.ends[A].records.clone();
    for _ in 0..2 {
        restart(&mut duo);
        duo.rekey(A, None);
    }
    records.insert(NODE.into(), duo.ends[A].records[NODE].clone());
    let rng = Box::new(ChaCha8Rng::seed_from_u64(1));
    let outcome = Engine::restore(duo.configs[A].clone(), rng, duo.ends[A].now(), records);
    assert!(matches!(outcome, Err(RestoreError::Corrupt(_))));
}
