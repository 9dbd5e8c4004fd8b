//! Situations that are known to wedge IKE daemons.

use std::time::Duration;

use bp_safe_bpsec::DtnTime;
use bp_safe_core::sim::harness::{self, Checked, EPOCH, Fate, Flow, Moment, Request, Side};
use bp_safe_core::{ActivityKind, Start, Validity};

use crate::support::cbor::cbor;
use crate::support::puppet::{Puppet, SC, offer};
use crate::support::{DAY, Lab, OWLT, RTT, SA, carries, configs, policy};

#[test]
fn both_sides_rekey_at_once_with_each_message_lost_in_turn() -> Checked {
    for name in [SA, None] {
        // The crossed exchange has six messages at most, so the last turn loses none.
        for lost in 0..=6 {
            let mut lab = Lab::established()?;
            lab.on_nth(lost, Fate::Lose);
            let requests = [
                lab.request(Side::A, Request::Rekey, name)?,
                lab.request(Side::B, Request::Rekey, name)?,
            ];
            lab.stream(6)?;
            lab.converge(&[])?;
            for side in Side::BOTH {
                assert_eq!(
                    lab.outcome(side, requests[side].unwrap()),
                    Some(&Ok(())),
                    "{name:?}, {lost}"
                );
                assert_eq!(lab.failures(side), "");
            }
            lab.end_without_loss()?;
            assert_eq!(
                (lab.generation(name), lab.report().handshakes),
                (1, 1),
                "{name:?}, {lost}"
            );
        }
    }
    Ok(())
}

/// After a teardown of `name` nothing of it is left, and a new request brings it back.
fn assert_torn_down(lab: &mut Lab, name: Option<&str>) -> Checked {
    match name {
        None => lab.end_empty()?,
        Some(_) => lab.agree().and_then(|()| lab.fall_silent())?,
    }
    assert_eq!(lab.sas(Side::A).count() + lab.sas(Side::B).count(), 0);
    assert_eq!(lab.report().handshakes, 1);
    lab.ask(Side::A, Request::Connect, name)?.unwrap();
    lab.end_without_loss()
}

#[test]
fn a_teardown_overtakes_a_rekey_answer() -> Checked {
    for (rekeyed, torn_down) in [(SA, SA), (SA, None), (None, SA), (None, None)] {
        for (rekeying, tearing) in Side::BOTH
            .into_iter()
            .flat_map(|side| [(side, side), (side, side.other())])
        {
            let mut lab = Lab::established()?;
            lab.on_step(ActivityKind::Sr, 1, Fate::Delay(RTT * 10));
            lab.request(rekeying, Request::Rekey, rekeyed)?;
            lab.run_for(OWLT)?;
            lab.ask(tearing, Request::Teardown, torn_down)?.unwrap();
            assert_torn_down(&mut lab, torn_down)?;
        }
    }
    Ok(())
}

#[test]
fn two_rekeys_in_a_row_and_then_a_teardown() -> Checked {
    for name in [SA, None] {
        for lost in 0..8 {
            let mut lab = Lab::established()?;
            lab.on_nth(lost, Fate::Lose);
            // Each request follows at once, while the peer still waits for the last step 2.
            lab.ask(Side::B, Request::Rekey, name)?.unwrap();
            lab.ask(Side::B, Request::Rekey, name)?.unwrap();
            lab.ask(Side::B, Request::Teardown, name)?.unwrap();
            assert_torn_down(&mut lab, name)?;
        }
    }
    Ok(())
}

#[test]
fn both_sides_start_ia_at_once_on_a_long_link() -> Checked {
    for lost in 0..16 {
        let mut lab = Lab::new(harness::configs(Duration::from_secs(10 * 3600)));
        lab.on_nth(lost, Fate::Lose);
        lab.run_for(Duration::ZERO)?;
        assert!(
            lab.sent().len() == 2
                && lab
                    .sent()
                    .iter()
                    .all(|sent| carries(sent, ActivityKind::Ia, 0))
        );
        lab.send(Side::A, &Flow::plain())?;
        lab.run_for(Duration::from_secs(20 * 3600))?;
        lab.stream(1)?;
        lab.end_without_loss()?;
        assert!(lab.report().handshakes <= 2);
    }
    Ok(())
}

#[test]
fn a_peer_reuses_a_live_sai() {
    let mut puppet = Puppet::new();
    puppet.run(SC, offer(b"first"));
    let key = |puppet: &Puppet| {
        puppet
            .sa(b"first")
            .tx
            .clone()
            .map(|tx| (tx.key.key, tx.key.base_iv))
    };
    let before = key(&puppet);
    for sai in [b"first".to_vec(), puppet.own_id.clone()] {
        let text = puppet.refused(SC, offer(&sai).with(cbor!({3: b"another nonce"})), 3);
        assert!(text.contains("SAI"), "{text}");
    }
    assert!(before.is_some() && key(&puppet) == before);
}

#[test]
fn one_side_restarts_empty() -> Checked {
    // A starts again by itself. B learns of its loss from a bundle, or from a PDU.
    for (side, by_pdu) in [(Side::A, false), (Side::B, false), (Side::B, true)] {
        let mut lab = Lab::established()?;
        let old = lab.primary(Side::A).local_sai;
        // The lost node's last bundle is still good.
        lab.send(side, &Flow::plain())?;
        lab.restart(side, Moment::Idle, false)?;
        match (side, by_pdu) {
            (Side::A, _) => {}
            (_, true) => drop(lab.request(Side::A, Request::Rekey, SA)?),
            (_, false) => drop(lab.send(Side::A, &Flow::plain())?),
        }
        let start = lab.now();
        lab.converge(&[])?;
        assert!(lab.now() - start <= RTT * 6, "recovery waited for a timer");
        lab.fall_silent()?;
        assert_ne!(lab.primary(Side::A).local_sai, old);
        assert_eq!((lab.report().handshakes, lab.report().delivered), (2, 1));
    }
    Ok(())
}

#[test]
fn a_node_boots_with_its_clock_at_zero() -> Checked {
    for validity in [
        Validity::Always,
        Validity::Chain {
            period: DAY,
            ahead: 2,
        },
    ] {
        for zero in [None, Some(DtnTime(1))] {
            let mut lab =
                Lab::with(|config| config.peers[0].policies[0].validity = validity).connected()?;
            let sais = |lab: &Lab| {
                lab.sending(Side::B)
                    .iter()
                    .map(|sa| sa.local_sai.clone())
                    .collect::<Vec<_>>()
            };
            let before = sais(&lab);
            lab.crash(
                Side::B,
                harness::Crash {
                    moment: Moment::Idle,
                    keeps_state: true,
                    downtime: RTT,
                },
            )?;
            lab.set_clock(Side::B, zero)?;
            lab.run_for(RTT * 2)?;
            if validity == Validity::Always {
                lab.stream(2)?;
            }
            lab.send(Side::A, &Flow::plain())?;
            lab.run_for(RTT * 2)?;
            assert_eq!(lab.undelivered(), 0);
            // Thirty years pass at a stroke, which must not look like the age of a key.
            lab.set_clock(Side::B, Some(EPOCH))?;
            lab.converge(&[])?;
            assert!(before.iter().all(|sai| sais(&lab).contains(sai)));
            lab.end_without_loss()?;
            assert_eq!((lab.report().handshakes, lab.report().rekeys), (1, 0));
        }
    }
    Ok(())
}

#[test]
fn a_long_idle_run_keeps_its_handshake_count_at_one() -> Checked {
    let mut lab = Lab::with(|config| {
        config.peers[0].rekey.age = Some(DAY * 7);
        config.peers[0].policies[0].rekey.age = Some(DAY);
    });
    lab.weather.loss = 0.1;
    lab.run_for(DAY * 3 * 365)?;
    lab.weather.loss = 0.0;
    lab.converge(&[Flow::plain()])?;
    assert_eq!((lab.report().handshakes, lab.undelivered()), (1, 0));
    let (secondary, primary) = (lab.generation(SA), lab.generation(None));
    assert!(
        (1095..1120).contains(&secondary) && (156..160).contains(&primary),
        "{secondary}, {primary}"
    );
    assert!(
        lab.sa(Side::B).rx.len() <= 9,
        "keys outlive the retention time"
    );
    Ok(())
}

#[test]
fn sc_during_a_primary_rekey() -> Checked {
    let sides = Side::BOTH
        .into_iter()
        .flat_map(|side| [(side, side), (side, side.other())]);
    for (rekeying, creating) in sides {
        for (lead, lost) in [0, 1, 2]
            .into_iter()
            .flat_map(|lead| (0..7).map(move |lost| (lead, lost)))
        {
            let mut lab = Lab::established()?;
            lab.ask(creating, Request::Teardown, SA)?.unwrap();
            lab.agree()?;
            lab.on_nth(lost, Fate::Delay(RTT * 5));
            lab.request(rekeying, Request::Rekey, None)?;
            lab.run_for(OWLT * lead)?;
            lab.ask(creating, Request::Connect, SA)?.unwrap();
            lab.end_without_loss()?;
            assert_eq!((lab.generation(None), lab.report().handshakes), (1, 1));
        }
    }
    Ok(())
}

#[test]
fn an_sc_answer_outlasts_several_primary_rekeys() -> Checked {
    let mut configs = configs();
    configs[Side::A].peers[0].policies = vec![policy(
        "default",
        "ipn:0.1.1",
        "ipn:0.2.1",
        &["cose-a256gcm"],
    )];
    let mut lab = Lab::new(configs).connected()?;
    lab.ask(Side::A, Request::Teardown, SA)?.unwrap();
    lab.agree()?;
    lab.script(|sent| {
        let alone = sent.summary.steps.len() == 1;
        if alone && carries(sent, ActivityKind::Sc, 1) {
            Fate::Delay(RTT * 8)
        } else {
            Fate::Pass
        }
    });
    lab.request(Side::A, Request::Connect, SA)?;
    for _ in 0..3 {
        lab.run_for(RTT / 7)?;
        lab.ask(Side::A, Request::Rekey, None)?.unwrap();
    }
    lab.end_without_loss()?;
    assert_eq!((lab.generation(None), lab.report().handshakes), (3, 1));
    Ok(())
}

#[test]
fn the_last_step_of_a_primary_teardown_is_lost() -> Checked {
    for (side, restart) in Side::BOTH
        .into_iter()
        .flat_map(|side| [(side, false), (side, true)])
    {
        for step in [1, 2] {
            let mut lab = Lab::established()?;
            // A node that starts at boot would rightly connect again after its restart.
            let start = if restart {
                Start::OnDemand
            } else {
                Start::Boot
            };
            lab.reconfigure(side, |config| config.peers[0].start = start)?;
            lab.on_step(ActivityKind::St, step, Fate::Lose);
            lab.ask(side, Request::Teardown, None)?.unwrap();
            if restart {
                lab.restart(side, Moment::Idle, true)?;
            }
            let asked = lab.now();
            lab.agree()?;
            assert!(
                lab.now() - asked <= RTT * 4,
                "the duplicate was not answered"
            );
            assert_torn_down(&mut lab, None)?;
        }
    }
    Ok(())
}

#[test]
fn an_outage_longer_than_the_retention_time_in_the_middle_of_a_rekey() -> Checked {
    for (lost, announced) in (0..3).flat_map(|step| [(step, true), (step, false)]) {
        let mut lab = Lab::with(|config| config.peers[0].retain = DAY).connected()?;
        lab.on_step(ActivityKind::Sr, lost, Fate::Lose);
        lab.request(Side::A, Request::Rekey, SA)?;
        lab.run_for(OWLT * lost.into() + OWLT / 2)?;
        lab.outage(DAY * 10, announced, false)?;
        lab.run_for(DAY * 10)?;
        // Each side may still send under the old key, which the other must therefore still hold.
        lab.stream(15)?;
        lab.end_without_loss()?;
    }
    Ok(())
}
