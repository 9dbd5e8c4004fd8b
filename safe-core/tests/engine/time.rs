//! Time that passes while a node is switched off or suspended, and dates that are wrong.

use std::time::Duration;

use bp_safe_bpsec::DtnTime;
use bp_safe_core::Notice;
use bp_safe_core::sim::harness::Side::{A, B};

use crate::support::duo::Duo;
use crate::support::{DAY, RTT, SA};

const DAY_MS: i64 = 86_400_000;

fn duo() -> Duo {
    Duo::connected(|_, peer| peer.policies[0].rekey.age = Some(DAY))
}

/// Moves A's date, as a suspension does, or else a time switched off.
fn leap(duo: &mut Duo, days: i64, restarts: bool) {
    duo.ends[A].skew += days * DAY_MS;
    if restarts {
        duo.restart(A);
    }
    let now = duo.ends[A].now();
    duo.ends[A].engine.handle_timeout(now);
}

fn behind(duo: &Duo) -> Option<Duration> {
    duo.ends[A].engine.status(duo.ends[A].now()).clock_behind
}

#[test]
fn time_switched_off_or_suspended_counts_toward_a_rekey_and_a_new_handshake() {
    for restarts in [true, false] {
        let mut duo = Duo::connected(|side, peer| {
            peer.policies[0].rekey.age = Some(DAY);
            peer.reauthenticate = (side == A).then_some(DAY * 15);
        });
        let first = duo.status(A).primary.unwrap().local_sai;
        leap(&mut duo, 10, restarts);
        assert_eq!(duo.status(A).sas[0].age, DAY * 10);
        duo.run(Duration::ZERO);
        let (sa, primary) = (duo.status(A).sas.remove(0), duo.status(A).primary.unwrap());
        assert_eq!((sa.generation.0, sa.age), (1, Duration::ZERO));
        assert_eq!(primary.local_sai, first);

        leap(&mut duo, 6, restarts);
        duo.run(RTT * 10);
        assert!(duo.agree() && duo.status(A).primary.unwrap().local_sai != first);
    }
}

#[test]
fn a_date_far_ahead_shortens_no_retention_and_uses_up_no_patience() {
    for restarts in [true, false] {
        let mut duo = Duo::connected(|_, peer| peer.retain = DAY);
        let sent = duo.rekey(B, SA);
        duo.carry(B, sent);
        let _lost = duo.rekey(A, None);
        leap(&mut duo, 3650, restarts);
        duo.run(DAY - RTT);
        assert_eq!(duo.status(A).sas[0].receive_keys, 2);
        duo.run(RTT * 2);
        assert_eq!(duo.status(A).sas[0].receive_keys, 1);
        let mut notices = duo.ends[A].notices.iter();
        assert!(!notices.any(|notice| matches!(notice, Notice::Failed(_))));
    }
}

#[test]
fn a_node_knows_that_its_date_is_behind_until_it_is_set_which_ages_no_key() {
    for restarts in [true, false] {
        let mut duo = duo();
        leap(&mut duo, -10, restarts);
        assert_eq!(behind(&duo), Some(DAY * 10));
        duo.run(DAY * 11);
        let now = duo.ends[A].now();
        duo.ends[A].engine.checkpoint(now);
        duo.run(Duration::ZERO);
        duo.restart(A);
        assert_eq!(behind(&duo), Some(DAY * 10));
        let age = duo.status(A).sas[0].age;
        leap(&mut duo, 10, restarts);
        assert_eq!((behind(&duo), duo.status(A).sas[0].age), (None, age));
    }
}

#[test]
fn a_date_that_was_wrongly_ahead_is_forgotten_when_it_is_corrected_or_a_peer_agrees() {
    let mut duo = duo();
    leap(&mut duo, 3650, true);
    duo.run(RTT);
    leap(&mut duo, -3650, false);
    assert_eq!(behind(&duo), None);

    leap(&mut duo, 3650, true);
    duo.run(RTT);
    leap(&mut duo, -3650, true);
    let (peer, date) = (duo.peer_of(A), duo.ends[B].now().dtn.unwrap());
    for wrong in [0, date.0 - DAY_MS as u64, date.0 + DAY_MS as u64] {
        duo.ends[A].engine.handle_peer_date(&peer, DtnTime(wrong));
        assert!(behind(&duo).is_some());
    }
    // Time switched off counts meanwhile too.
    duo.run(Duration::ZERO);
    leap(&mut duo, 2, true);
    assert!(duo.status(A).sas[0].age >= DAY * 2);
    let date = duo.ends[A].now().dtn.unwrap();
    duo.ends[A].engine.handle_peer_date(&peer, date);
    duo.ends[A].flush();
    duo.restart(A);
    assert_eq!(behind(&duo), None);
}
