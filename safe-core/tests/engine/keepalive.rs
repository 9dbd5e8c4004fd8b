//! Keepalives, and which PDUs may say where a peer is.

use bp_safe_core::sim::harness::Side::{A, B};
use bp_safe_core::{PeerState, Transmit};

use crate::support::duo::Duo;
use crate::support::lone::Records;
use crate::support::{OWLT, RTT, SA};

/// A sends a keepalive each `OWLT`.
fn duo() -> Duo {
    Duo::connected(|side, peer| peer.keepalive = (side == A).then_some(OWLT))
}

fn keepalive(duo: &mut Duo) -> Transmit {
    let sent = duo.ends[A].wait(OWLT).pop().unwrap();
    assert_eq!(sent.summary.to_string(), "keepalive");
    sent
}

fn is_newest(duo: &mut Duo, sent: &Transmit) -> bool {
    let received = duo.deliver(B, sent);
    duo.ends[B].flush();
    received.is_ok_and(|received| received.authenticated)
}

#[test]
fn keepalives_fill_silence_need_no_answer_and_are_seldom_stored() {
    let mut duo = duo();
    let before = [A, B].map(|side| duo.ends[side].writes);
    for _ in 0..48 {
        let sent = keepalive(&mut duo);
        assert!(sent.pdu.len() < 40 && duo.deliver(B, &sent).unwrap().authenticated);
        assert!(duo.ends[B].flush().is_empty());
    }
    assert_eq!(
        [A, B].map(|side| duo.ends[side].writes - before[side]),
        [0, 6]
    );

    assert!(duo.ends[A].wait(OWLT / 2).is_empty());
    let sent = duo.rekey(A, SA);
    duo.carry(A, sent);
    assert!(duo.ends[A].wait(OWLT * 3 / 4).is_empty());

    let (now, peer) = (duo.ends[A].now(), duo.peer_of(A));
    duo.ends[A].engine.set_link(now, &peer, false);
    assert!(duo.ends[A].wait(RTT * 10).is_empty());
}

#[test]
fn a_keepalive_makes_a_peer_that_lost_its_state_call_back() {
    let mut duo = duo();
    duo.restore(B, &Records::new());
    duo.run(RTT * 3);
    assert!(duo.agree() && duo.status(B).state == PeerState::Established);
}

#[test]
fn a_copy_is_never_the_newest_even_if_its_original_was_lost() {
    let mut duo = duo();
    let lost = duo.rekey(A, SA).remove(0);
    let later = keepalive(&mut duo);
    assert!(is_newest(&mut duo, &later));
    assert!(!is_newest(&mut duo, &later) && !is_newest(&mut duo, &lost));
    let mut sent = duo.ends[A].wait(RTT).into_iter();
    let retransmission = sent.find(|sent| sent.summary == lost.summary).unwrap();
    assert!(is_newest(&mut duo, &retransmission));
}

#[test]
fn a_copy_is_not_the_newest_after_a_restart_of_either_end() {
    for is_clean in [true, false] {
        let mut duo = duo();
        let copies: Vec<_> = (0..3).map(|_| keepalive(&mut duo)).collect();
        assert!(copies.iter().all(|sent| is_newest(&mut duo, sent)));
        if is_clean {
            let now = duo.ends[B].now();
            duo.ends[B].engine.checkpoint(now);
            duo.ends[B].flush();
        }
        duo.restart(B);
        assert!(!copies.iter().any(|sent| is_newest(&mut duo, sent)));
        let missed = (0..8).position(|_| {
            let sent = keepalive(&mut duo);
            is_newest(&mut duo, &sent)
        });
        assert_eq!(missed, Some(if is_clean { 0 } else { 5 }));

        let lost = keepalive(&mut duo);
        duo.restart(A);
        let sent = keepalive(&mut duo);
        assert!(is_newest(&mut duo, &sent) && !is_newest(&mut duo, &lost));
    }
}

#[test]
fn each_run_from_one_backup_is_newer_than_the_runs_before() {
    let mut duo = duo();
    let backup = duo.ends[A].records.clone();
    for _ in 0..20 {
        duo.restore(A, &backup);
        let sent = keepalive(&mut duo);
        assert!(is_newest(&mut duo, &sent));
    }
}

#[test]
fn a_handshake_is_the_newest_only_if_nothing_overtook_it_and_then_outdates_the_old_sa() {
    for is_overtaken in [false, true] {
        let mut duo = duo();
        let old = [keepalive(&mut duo), keepalive(&mut duo)];
        let message_1 = duo.reauthenticate(A).remove(0);
        assert!(!duo.deliver(B, &message_1).unwrap().authenticated);
        let message_2 = duo.ends[B].flush().remove(0);
        assert!(duo.deliver(A, &message_2).unwrap().authenticated);
        let message_3 = duo.ends[A].flush().remove(0);
        assert!(!is_overtaken || is_newest(&mut duo, &old[0]));
        assert_eq!(is_newest(&mut duo, &message_3), !is_overtaken);
        assert!(!is_newest(&mut duo, &message_3) && !is_newest(&mut duo, &old[1]));
    }
}
