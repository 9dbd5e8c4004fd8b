//! Several runs from one copy of the state. The simulator's pair checks every nonce on the wire.

use std::collections::BTreeSet;
use std::time::Duration;

use bp_safe_bpsec::{Algorithm, Protection};
use bp_safe_core::sim::harness::Side::{self, A, B};
use bp_safe_core::sim::harness::{Checked, Crash, Fate, Moment, Request};
use bp_safe_core::{Notice, Pdu, Transmit};

use crate::support::duo::Duo;
use crate::support::lone::Records;
use crate::support::{Lab, OWLT, RTT, SA, partial_iv_of};

fn backup(lab: &Lab, side: Side) -> Records {
    let records = lab.records(side);
    records.map(|(k, v)| (k.clone(), v.clone())).collect()
}

fn restore(lab: &mut Lab, side: Side, backup: &Records) -> Checked {
    let crash = Crash {
        moment: Moment::Idle,
        keeps_state: true,
        downtime: Duration::ZERO,
    };
    lab.crash(side, crash)?;
    lab.set_records(side, backup.clone());
    lab.run_for(Duration::ZERO)
}

#[test]
fn runs_from_one_backup_share_no_nonce_and_the_peer_accepts_them_all() -> Checked {
    for algorithm in [Algorithm::BcbAes256Gcm, Algorithm::CoseChaCha20Poly1305] {
        let mut lab = Lab::with(|config| {
            config.peers[0].policies[0].traffic.protect = vec![Protection::new(algorithm)]
        })
        .connected()?;
        let copy = backup(&lab, A);
        lab.script(|_| Fate::Lose);
        for _ in 0..24 {
            lab.request(A, Request::Rekey, SA)?;
            lab.stream(1)?;
            lab.drain(RTT)?;
            restore(&mut lab, A, &copy)?;
        }
        assert_eq!(lab.undelivered(), 0);
    }
    Ok(())
}

/// The bits that are 1 in some of `values` and 0 in others.
fn varying_bits(values: &[u128]) -> u128 {
    values
        .iter()
        .fold(0, |bits, value| bits | value ^ values[0])
}

#[test]
fn each_counter_jumps_by_56_random_bits_which_is_no_use_of_the_key() {
    let mut duo = Duo::connected(|_, _| {});
    let copy = duo.ends[A].records.clone();
    let (mut counters, mut partial_ivs) = (Vec::new(), Vec::new());
    for _ in 0..64 {
        duo.restore(A, &copy);
        partial_ivs.push(partial_iv_of(&duo.rekey(A, SA)[0]));
        let tx = duo.ends[A].sending()[0].tx.as_ref().unwrap();
        // A released peer keeps a window for counters up to 2^32, which might refuse a second run.
        assert!(tx.counter_offset >= 1 << 32 && tx.used.operations == 1 << 16);
        counters.push(tx.counter_offset.into());
    }
    for values in [counters, partial_ivs] {
        assert!(varying_bits(&values).trailing_ones() >= 56);
    }
}

/// Backs up each end before each of its steps of an exchange, and lets it take the step in three
/// runs. They may send the same bytes, but nothing else under the same nonce.
#[test]
fn a_half_done_exchange_is_safe_to_finish_in_several_runs() {
    type Begin = fn(&mut Duo) -> Vec<Transmit>;
    let exchanges: [(Begin, usize); 3] = [
        (|duo| duo.reauthenticate(A), 5),
        (|duo| duo.rekey(A, SA), 3),
        (|duo| duo.rekey(A, None), 3),
    ];
    for (begin, step) in exchanges
        .iter()
        .flat_map(|(f, n)| (0..*n).map(move |s| (f, s)))
    {
        let mut duo = Duo::connected(|_, _| {});
        let (mut sent, mut to) = (begin(&mut duo), B);
        for _ in 0..step {
            duo.deliver(to, &sent[0]).unwrap();
            (sent, to) = (duo.ends[to].flush(), to.other());
        }
        let copy = duo.ends[to].records.clone();
        let (mut edhoc, mut partial_ivs, mut ivs) = (0, BTreeSet::new(), BTreeSet::new());
        let mut stored = BTreeSet::new();
        let mut answers = Vec::new();
        for run in 0..3 {
            answers.clear();
            if run > 0 {
                duo.restore(to, &copy);
                answers = duo.ends[to].flush();
                stored.extend(answers.iter().map(|sent| sent.pdu.clone()));
            }
            let _ = duo.deliver(to, &sent[0]);
            answers.extend(duo.ends[to].flush());
            for answer in &answers {
                match Pdu::parse(&answer.pdu).unwrap() {
                    Pdu::Confidential {
                        partial_iv,
                        receiver,
                        ..
                    } => {
                        assert!(partial_ivs.insert((receiver, partial_iv.to_vec())))
                    }
                    Pdu::Handshake { .. } if answer.summary.steps[0].step >= 2 => {
                        edhoc += usize::from(!stored.contains(&answer.pdu))
                    }
                    _ => {}
                }
            }
            for tx in duo.ends[to].sas.values().flat_map(|sa| &sa.tx) {
                assert!(ivs.insert((tx.key.key.expose().to_vec(), tx.counter_offset >> 24)));
            }
        }
        assert!(edhoc <= 1, "step {step}");
        duo.carry(to, answers);
        duo.run(RTT * 20);
        assert!(duo.agree(), "step {step}");
    }
}

#[test]
fn a_restored_node_that_missed_changes_catches_up_once_it_gets_traffic_or_rekeys() {
    type Change = fn(&mut Duo, Side) -> Vec<Transmit>;
    let changes: [Change; 3] = [
        |duo, side| duo.rekey(side, SA),
        |duo, side| duo.rekey(side, None),
        |duo, side| duo.reauthenticate(side),
    ];
    for (number, change) in changes.iter().enumerate() {
        for (restored, by, has_traffic) in
            (0..8).map(|n| (Side::BOTH[n & 1], Side::BOTH[n >> 1 & 1], n < 4))
        {
            let mut duo = Duo::connected(|_, peer| peer.retain = RTT * 5);
            let copy = duo.ends[restored].records.clone();
            let sent = change(&mut duo, by);
            duo.carry(by, sent);
            duo.run(RTT * 200);
            duo.restore(restored, &copy);
            match has_traffic {
                true => duo.refuse_bundle(restored),
                false => {
                    let sent = duo.rekey(restored, SA);
                    duo.carry(restored, sent);
                }
            }
            duo.run(RTT * 2000);
            let case = format!("change {number} by {by:?}, {restored:?} restored, {has_traffic}");
            assert!(duo.agree(), "{case}");
            let [a, b] = [A, B].map(|side| duo.status(side));
            assert!(a.activities.is_empty() && b.activities.is_empty(), "{case}");
            assert_eq!(
                a.primary.unwrap().local_sai,
                b.primary.unwrap().peer_sai,
                "{case}"
            );
        }
    }
}

#[test]
fn an_answer_to_another_run_is_not_taken_for_an_answer_to_this_one() {
    let mut duo = Duo::connected(|_, _| {});
    duo.restart(A);
    duo.ends[A].flush();
    let copy = duo.ends[A].records.clone();
    let step_0 = duo.rekey(A, SA).remove(0);
    duo.deliver(B, &step_0).unwrap();
    let old_answer = duo.ends[B].flush();
    duo.restore(A, &copy);
    let step_0 = duo.rekey(A, SA);
    duo.carry(B, old_answer);
    assert!(duo.agree());
    duo.carry(A, step_0);
    duo.run(RTT * 20);
    assert!(duo.agree());
}

#[test]
fn a_second_answer_from_a_restored_peer_is_not_acknowledged() {
    let mut duo = Duo::connected(|_, _| {});
    let copy = duo.ends[B].records.clone();
    let step_0 = duo.rekey(A, SA);
    duo.carry(A, step_0.clone());
    duo.run(RTT);
    duo.restore(B, &copy);
    duo.carry(A, step_0);
    duo.run(RTT * 20);
    assert!(duo.agree());
}

#[test]
fn a_pdu_that_a_restored_node_cannot_open_leads_to_a_handshake_unless_it_is_a_replay() {
    for is_replay in [true, false] {
        let mut duo = Duo::connected(|side, peer| {
            peer.retain = RTT;
            peer.keepalive = (side == B).then_some(RTT * 10);
        });
        let (copy, old) = (duo.ends[A].records.clone(), duo.ends[B].wait(RTT * 10));
        let sent = duo.reauthenticate(A);
        duo.carry(A, sent);
        duo.run(RTT * 1000);
        let latest = duo.status(A).primary.unwrap().local_sai;
        match is_replay {
            true => duo.restart(A),
            false => duo.restore(A, &copy),
        }
        duo.carry(B, old);
        duo.run(RTT * 1000);
        assert!(duo.agree());
        assert_eq!(
            duo.status(A).primary.unwrap().local_sai == latest,
            is_replay
        );
    }
}

#[test]
fn forged_bundles_cost_one_handshake_for_each_start() {
    let mut duo = Duo::connected(|_, _| {});
    for starts in 0..3 {
        for _ in 0..5 {
            duo.refuse_bundle(A);
            duo.run(OWLT);
            assert!(duo.agree());
        }
        let notices = duo.ends[A].notices.iter();
        let doubts = notices.filter(|notice| matches!(notice, Notice::Reauthenticating(_)));
        assert_eq!(doubts.count(), starts);
        duo.restart(A);
    }
}

#[test]
fn restarts_never_leave_more_gaps_in_our_indexes_than_a_peer_remembers() {
    let mut duo = Duo::connected(|_, peer| peer.retain = Duration::ZERO);
    let first = duo.status(A).primary.unwrap().local_sai;
    for _ in 0..1030 {
        duo.restart(A);
        let sent = duo.rekey(A, SA);
        duo.carry(A, sent);
    }
    duo.run(RTT * 20);
    assert!(duo.agree() && duo.status(A).primary.unwrap().local_sai != first);
}
