//! Loss, duplication, pipelining, size limits and timers (`docs/protocol.md`, delivery).

use std::collections::BTreeSet;
use std::time::Duration;

use bp_safe_core::sim::harness::{Checked, Fate, Flow, Request, Side};
use bp_safe_core::{ActivityKind, Config, Failure, Pdu, Start};

use crate::support::{DAY, Lab, OWLT, RTT, SA, carries, configs, policy};

#[test]
fn the_first_sa_takes_five_pdus() -> Checked {
    let mut lab = Lab::established()?;
    lab.end_without_loss()?;
    let pdus: Vec<String> = lab
        .sent()
        .iter()
        .map(|sent| format!("{:?}: {}", sent.from, sent.summary))
        .collect();
    let expected = [
        "A: IA step 0",
        "B: IA step 1, CI#1 step 0",
        "A: IA step 2, SC#1 step 0, CI#1 step 1",
        "B: IA step 3, CI#1 step 2, SC#1 step 1",
        "A: SC#1 step 2",
    ];
    assert_eq!(pdus, expected);
    Ok(())
}

#[test]
fn any_of_the_five_pdus_may_be_lost_duplicated_or_late() -> Checked {
    let delays = [Duration::ZERO, OWLT, RTT * 3, DAY];
    let fates = delays
        .into_iter()
        .flat_map(|delay| [Fate::Duplicate(delay), Fate::Delay(delay)]);
    for fate in fates.chain([Fate::Lose]) {
        for nth in 0..5 {
            let mut lab = Lab::new(configs());
            lab.on_nth(nth, fate);
            lab.converge(&[])?;
            lab.end_without_loss()?;
            assert_eq!(lab.report().handshakes, 1, "{fate:?} for PDU {nth}");
        }
    }
    Ok(())
}

#[test]
fn any_subset_of_the_first_eight_pdus_may_be_lost() -> Checked {
    for mut lost in 0..=u8::MAX {
        let mut lab = Lab::new(configs());
        lab.script(move |_| {
            let fate = if lost & 1 == 1 {
                Fate::Lose
            } else {
                Fate::Pass
            };
            lost >>= 1;
            fate
        });
        lab.converge(&[])?;
        lab.end_without_loss()?;
        assert_eq!(lab.report().handshakes, 1);
    }
    Ok(())
}

#[test]
fn a_bundle_waits_for_its_sa_and_starts_the_handshake() -> Checked {
    let mut lab = Lab::with(|config| config.peers[0].start = Start::OnDemand);
    lab.run_for(DAY)?;
    assert!(lab.sent().is_empty());
    assert!(
        !lab.send(Side::B, &Flow::plain())?,
        "the bundle left without an SA"
    );
    lab.run_for(DAY)?;
    assert_eq!((lab.undelivered(), lab.sent().len()), (0, 5));
    Ok(())
}

#[test]
fn late_duplicates_of_finished_activities_start_nothing() -> Checked {
    let mut lab = Lab::established()?;
    for (side, name) in [(Side::A, SA), (Side::B, SA), (Side::A, SA)] {
        lab.ask(side, Request::Rekey, name)?.unwrap();
        lab.converge(&[])?;
    }
    let (count, sai) = (lab.sent().len(), lab.sa(Side::A).local_sai.clone());
    for number in (0..count).rev().chain(0..count) {
        lab.replay(number, false);
        lab.replay(number, true);
    }
    lab.end_without_loss()?;
    assert_eq!(
        (
            &lab.sa(Side::A).local_sai,
            lab.generation(SA),
            lab.report().handshakes
        ),
        (&sai, 3, 1)
    );
    Ok(())
}

#[test]
fn duplicates_are_answered_at_a_limited_rate() -> Checked {
    let mut lab = Lab::established()?;
    // The third PDU precedes the final step of IA, and the fourth that of SC.
    for number in [2, 3] {
        let before = lab.sent().len();
        (0..500).for_each(|_| lab.replay(number, false));
        lab.run_for(RTT * 10)?;
        assert!(
            lab.sent().len() - before <= 20,
            "{} answers",
            lab.sent().len() - before
        );
    }
    lab.end_without_loss()
}

fn hundred_policies(config: &mut Config) {
    let [own, other] = if config.node.to_string() == "ipn:1.0" {
        [1, 2]
    } else {
        [2, 1]
    };
    let each = |n| {
        policy(
            &format!("sa{n}"),
            &format!("ipn:0.{own}.{n}"),
            &format!("ipn:0.{other}.{n}"),
            &["cose-a256gcm"],
        )
    };
    config.peers[0].policies = (100..200).map(each).collect();
}

#[test]
fn a_hundred_sas_take_five_pdus() -> Checked {
    let mut lab = Lab::with(hundred_policies).connected()?;
    lab.fall_silent()?;
    assert_eq!((lab.sent().len(), lab.sending(Side::A).len()), (5, 100));
    Ok(())
}

#[test]
fn a_hundred_sas_complete_with_cas_2_and_one_open_at_a_time() -> Checked {
    for narrow in Side::BOTH {
        let mut configs = configs();
        configs.iter_mut().for_each(hundred_policies);
        configs[narrow].capabilities.concurrent_activities = 2;
        let mut lab = Lab::new(configs).connected()?;
        lab.fall_silent()?;
        assert_eq!(lab.sending(Side::B).len(), 100);
        for side in Side::BOTH {
            // An activity is open from the first copy of its step 0 to the arrival of its step 1.
            let begun = lab.sent().iter().filter(|sent| sent.from == side);
            let begun = begun.flat_map(|sent| {
                sent.summary
                    .steps
                    .iter()
                    .filter(|step| step.step == 0)
                    .map(|_| sent.at)
            });
            let begun: Vec<Duration> = begun.collect();
            assert!(
                begun.windows(2).all(|two| two[1] >= two[0] + RTT),
                "{side:?}: {begun:?}"
            );
        }
    }
    Ok(())
}

#[test]
fn what_does_not_fit_the_size_limit_goes_in_further_pdus() -> Checked {
    let mut lab = Lab::with(|config| {
        hundred_policies(config);
        config.peers[0].max_pdu = 500;
    });
    lab.converge(&[])?;
    assert_eq!(lab.sending(Side::A).len(), 100);
    assert!(lab.sent().iter().all(|sent| sent.pdu.len() <= 500));
    assert!(
        lab.now() <= RTT * 4,
        "the PDUs of one flight were not sent together"
    );
    lab.fall_silent()
}

#[test]
fn padding_hides_which_step_a_pdu_carries() -> Checked {
    let mut lab = Lab::with(|config| config.peers[0].padding = Some(256)).connected()?;
    for name in [SA, None] {
        lab.ask(Side::B, Request::Rekey, name)?.unwrap();
    }
    lab.end_without_loss()?;
    let sizes: BTreeSet<usize> = lab.sent()[4..].iter().map(|sent| sent.pdu.len()).collect();
    assert_eq!(sizes.len(), 1, "{sizes:?}");
    assert!(lab.sent()[1..].iter().all(|sent| sent.pdu.len() >= 256));
    Ok(())
}

#[test]
fn with_repeat_a_loss_costs_no_time() -> Checked {
    let mut lab = Lab::with(|config| config.peers[0].repeat = 3);
    let mut counter = 0..;
    lab.script(move |_| {
        if counter.next().unwrap() % 3 == 2 {
            Fate::Pass
        } else {
            Fate::Lose
        }
    });
    lab.converge(&[])?;
    assert_eq!(
        (lab.report().first_sa, lab.sent().len()),
        (Some(OWLT * 5), 15)
    );
    Ok(())
}

#[test]
fn copies_that_all_arrive_provoke_no_further_pdus() -> Checked {
    let mut lab = Lab::with(|config| config.peers[0].repeat = 3).connected()?;
    lab.fall_silent()?;
    assert_eq!(lab.sent().len(), 15);
    Ok(())
}

#[test]
fn retransmission_starts_after_a_round_trip_and_backs_off_to_a_cap() -> Checked {
    let mut lab = Lab::new(configs());
    lab.script(|_| Fate::Lose);
    lab.run_for(RTT * 1000)?;
    let gaps: Vec<Duration> = lab
        .sent()
        .windows(2)
        .map(|two| two[1].at - two[0].at)
        .collect();
    assert!(
        gaps[0] > RTT && gaps[0] < RTT * 2 && gaps[8] > gaps[0] * 2,
        "{gaps:?}"
    );
    assert!(
        gaps.len() > 50 && gaps.iter().all(|gap| *gap < RTT * 32),
        "{gaps:?}"
    );
    assert_eq!(lab.sent()[0].pdu, lab.sent()[1].pdu);
    Ok(())
}

#[test]
fn timers_stand_still_while_the_link_is_down() -> Checked {
    let mut lab = Lab::established()?;
    lab.on_step(ActivityKind::Sr, 0, Fate::Lose);
    let request = lab.request(Side::A, Request::Rekey, SA)?.unwrap();
    lab.outage(DAY * 100, true, false)?;
    let before = lab.sent().len();
    lab.run_for(DAY * 99)?;
    assert_eq!(lab.sent().len(), before);
    lab.run_for(DAY)?;
    lab.end_without_loss()?;
    assert_eq!(
        (lab.outcome(Side::A, request), lab.report().handshakes),
        (Some(&Ok(())), 1)
    );
    Ok(())
}

#[test]
fn giving_up_starts_ia_again_and_keeps_confirmed_sas_in_use() -> Checked {
    let mut lab = Lab::with(|config| config.peers[0].patience = 2).connected()?;
    let old = lab.primary(Side::A).local_sai;
    lab.script(|_| Fate::Lose);
    assert_eq!(
        lab.ask(Side::A, Request::Rekey, SA)?,
        Err(Failure::NoAnswer)
    );
    lab.stream(20)?;
    assert!(carries(lab.sent().last().unwrap(), ActivityKind::Ia, 0));
    lab.drain(RTT)?;
    assert_eq!(lab.undelivered(), 0);
    lab.script(|_| Fate::Pass);
    lab.stream(20)?;
    lab.end_without_loss()?;
    assert_ne!(lab.primary(Side::A).local_sai, old);
    Ok(())
}

#[test]
fn giving_up_on_a_teardown_only_deletes() -> Checked {
    let mut lab = Lab::established()?;
    lab.script(|_| Fate::Lose);
    let before = lab.sent().len();
    lab.request(Side::A, Request::Teardown, None)?;
    lab.run_for(DAY * 30)?;
    assert!(
        lab.sent()[before..]
            .iter()
            .all(|sent| carries(sent, ActivityKind::St, 0))
    );
    assert!(lab.status(Side::A).unwrap().primary.is_none());
    assert_eq!(lab.sas(Side::A).count(), 0);
    Ok(())
}

#[test]
fn message_3_is_not_sent_again_once_all_that_it_carried_is_answered() -> Checked {
    let mut lab = Lab::new(configs());
    lab.script(|sent| {
        if carries(sent, ActivityKind::Ia, 3) {
            Fate::Lose
        } else {
            Fate::Pass
        }
    });
    lab.converge(&[])?;
    lab.run_for(DAY)?;
    let before = lab.sent().len();
    lab.on_step(ActivityKind::Sr, 0, Fate::Lose);
    lab.ask(Side::A, Request::Rekey, SA)?.unwrap();
    assert!(
        !lab.sent()[before..]
            .iter()
            .any(|sent| carries(sent, ActivityKind::Ia, 2))
    );
    lab.end_without_loss()
}

#[test]
fn a_peer_that_missed_a_teardown_learns_of_it_after_a_new_connection() -> Checked {
    // A chooses among several primary SAs, so only there could the old one be left for ever.
    let mut lab = Lab::established()?;
    let old = lab.primary(Side::A).peer_sai;
    lab.script(move |sent| match Pdu::parse(&sent.pdu) {
        Ok(Pdu::Confidential { receiver, .. }) if receiver == old => Fate::Lose,
        _ => Fate::Pass,
    });
    lab.request(Side::A, Request::Teardown, None)?;
    lab.ask(Side::A, Request::Connect, None)?.unwrap();
    lab.converge(&[])?;
    lab.end_without_loss()
}
