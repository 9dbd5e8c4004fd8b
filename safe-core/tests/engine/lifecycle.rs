//! Rekeys, retention, chains, restarts and reconfiguration (`docs/protocol.md`, lifecycle).

use std::collections::BTreeSet;
use std::time::Duration;

use bp_safe_core::sim::harness::{Checked, Crash, Fate, Flow, Moment, Request, Side};
use bp_safe_core::{ActivityKind, Lifetime, Validity};

use crate::support::{DAY, Lab, OWLT, RTT, SA, carries, configs, policy};

#[test]
fn no_bundle_is_lost_to_a_rekey_or_a_reauthentication() -> Checked {
    for (request, name) in [
        (Request::Rekey, SA),
        (Request::Rekey, None),
        (Request::Reauthenticate, None),
    ] {
        for (side, lost) in Side::BOTH
            .into_iter()
            .flat_map(|side| (0..9).map(move |lost| (side, lost)))
        {
            let mut lab = Lab::established()?;
            lab.weather.jitter = OWLT / 2;
            lab.on_nth(lost, Fate::Lose);
            let id = lab.request(side, request, name)?.unwrap();
            lab.stream(8)?;
            lab.end_without_loss()?;
            assert_eq!(lab.outcome(side, id), Some(&Ok(())));
            assert_eq!(
                lab.report().handshakes,
                1 + u64::from(request == Request::Reauthenticate)
            );
        }
    }
    Ok(())
}

#[test]
fn each_trigger_starts_a_rekey() -> Checked {
    let lifetime = |set: fn(&mut Lifetime)| {
        let mut lifetime = Lifetime::default();
        set(&mut lifetime);
        lifetime
    };
    // Each is reached after about five round trips of traffic.
    for trigger in [
        lifetime(|l| l.age = Some(RTT * 8)),
        lifetime(|l| l.operations = Some(30)),
        lifetime(|l| l.bytes = Some(30 * Flow::PAYLOAD_LEN as u64)),
    ] {
        let mut configs = configs();
        configs[Side::B].peers[0].policies[0].rekey = trigger;
        let mut lab = Lab::new(configs).connected()?;
        lab.stream(2)?;
        assert_eq!(lab.generation(SA), 0, "{trigger:?}");
        lab.stream(6)?;
        assert_eq!(lab.generation(SA), 1, "{trigger:?}");
    }
    Ok(())
}

#[test]
fn reauthentication_by_age_replaces_the_primary_sa() -> Checked {
    let mut lab =
        Lab::with(|config| config.peers[0].reauthenticate = Some(RTT * 30)).connected()?;
    lab.stream(100)?;
    lab.converge(&[])?;
    assert!(
        (4..=5).contains(&lab.report().handshakes),
        "{:?}",
        lab.report()
    );
    assert_eq!(lab.undelivered(), 0);
    Ok(())
}

#[test]
fn an_old_key_serves_for_the_retention_time_even_across_a_reboot() -> Checked {
    for (delay, accepted) in [(DAY * 7 - RTT, true), (DAY * 7 + RTT * 4, false)] {
        let mut lab = Lab::established()?;
        lab.weather.owlt = delay;
        lab.send(Side::A, &Flow::plain())?;
        lab.weather.owlt = OWLT;
        lab.ask(Side::A, Request::Rekey, SA)?.unwrap();
        lab.run_for(DAY * 3)?;
        lab.restart(Side::B, Moment::CleanExit, true)?;
        lab.drain(DAY * 5)?;
        assert_eq!(lab.report().delivered, u64::from(accepted));
    }
    Ok(())
}

#[test]
fn a_chain_changes_keys_through_months_without_an_exchange() -> Checked {
    let chain = Validity::Chain {
        period: DAY,
        ahead: 200,
    };
    let mut lab = Lab::with(|config| config.peers[0].policies[0].validity = chain).connected()?;
    assert_eq!((lab.sent().len(), lab.sending(Side::B).len()), (5, 201));
    let keys: BTreeSet<_> = lab
        .sending(Side::A)
        .iter()
        .map(|sa| sa.tx.as_ref().unwrap().key.key.expose().to_vec())
        .collect();
    assert_eq!(keys.len(), 201);

    // No PDU gets through for half a year, and each day's bundles take two days.
    lab.script(|_| Fate::Lose);
    for side in Side::BOTH {
        lab.act(side, |engine, now, peer| engine.set_link(now, peer, false))?;
    }
    lab.weather.owlt = DAY * 2;
    for day in 0..180 {
        for side in Side::BOTH {
            assert!(lab.send(side, &Flow::plain())?, "no SA on day {day}");
        }
        lab.run_for(DAY)?;
    }
    lab.drain(DAY * 2)?;
    assert_eq!((lab.sent().len(), lab.undelivered()), (5, 0));
    assert!(
        lab.sas(Side::A).count() <= 20 + 8,
        "expired SAs outlive the retention time"
    );

    lab.weather.owlt = OWLT;
    lab.script(|_| Fate::Pass);
    for side in Side::BOTH {
        lab.act(side, |engine, now, peer| engine.set_link(now, peer, true))?;
    }
    lab.end_without_loss()?;
    assert_eq!(lab.report().handshakes, 1);
    Ok(())
}

#[test]
fn a_chain_stays_in_use_when_its_primary_sa_is_given_up() -> Checked {
    let chain = Validity::Chain {
        period: DAY * 7,
        ahead: 20,
    };
    let mut lab = Lab::with(|config| config.peers[0].policies[0].validity = chain).connected()?;
    lab.script(|_| Fate::Lose);
    for _ in 0..18 {
        lab.run_for(DAY * 7)?;
        lab.stream(1)?;
    }
    lab.drain(RTT)?;
    assert_eq!(lab.undelivered(), 0);
    lab.script(|_| Fate::Pass);
    lab.end_without_loss()
}

#[test]
fn a_crash_in_any_write_of_the_handshake_or_a_rekey_needs_no_new_handshake() -> Checked {
    let moments = [
        Moment::Idle,
        Moment::BeforeWrite,
        Moment::AfterWrite,
        Moment::BeforeSend,
    ];
    for (side, moment) in Side::BOTH
        .into_iter()
        .flat_map(|side| moments.map(|moment| (side, moment)))
    {
        for pdus in 1..12 {
            let mut lab = Lab::with(|config| {
                config.peers[0].rekey.age = Some(RTT * 7);
                config.peers[0].policies[0].rekey.age = Some(RTT * 9);
            });
            lab.run_for(Duration::ZERO)?;
            assert!(lab.run_until(DAY, |pair| pair.sent().len() >= pdus)?);
            lab.crash(
                side,
                Crash {
                    moment,
                    keeps_state: true,
                    downtime: OWLT / 2,
                },
            )?;
            lab.run_until(DAY, |pair| pair.report().first_sa.is_some())?;
            lab.stream(5)?;
            lab.converge(&[Flow::plain()])?;
            let report = lab.report();
            assert_eq!(
                (report.restarts, lab.undelivered()),
                (1, 0),
                "{side:?} {moment:?} after {pdus}"
            );
            let handshakes: BTreeSet<_> = lab
                .sent()
                .iter()
                .filter(|sent| carries(sent, ActivityKind::Ia, 2))
                .map(|sent| &sent.pdu)
                .collect();
            assert_eq!(handshakes.len(), 1, "{side:?} {moment:?} after {pdus}");
        }
    }
    Ok(())
}

#[test]
fn counters_stay_ahead_of_use_through_crashes() -> Checked {
    let mut lab = Lab::with(|config| config.counter_reserve = 256).connected()?;
    for moment in [
        Moment::Idle,
        Moment::BeforeWrite,
        Moment::AfterWrite,
        Moment::BeforeSend,
        Moment::CleanExit,
    ] {
        lab.restart(Side::A, moment, true)?;
        // Several reservations' worth, so that a crash in a write comes while one is renewed.
        for _ in 0..700 {
            lab.send(Side::A, &Flow::plain())?;
            lab.run_for(Duration::from_millis(1))?;
        }
    }
    lab.end_without_loss()?;
    assert_eq!((lab.report().restarts, lab.generation(SA)), (5, 0));
    Ok(())
}

#[test]
fn nothing_that_depends_on_a_failed_write_is_sent() -> Checked {
    for land in [false, true] {
        let mut lab = Lab::with(|config| config.counter_reserve = 256).connected()?;
        lab.fail_writes(Side::A, RTT * 10, land);
        lab.request(Side::A, Request::Rekey, SA)?;
        let mut left = 0;
        for _ in 0..300 {
            left += usize::from(lab.send(Side::A, &Flow::plain())?);
        }
        assert!((1..=256).contains(&left), "{left} bundles left");
        lab.run_for(RTT * 9)?;
        assert_eq!(lab.sent().len(), 5);
        lab.end_without_loss()?;
        assert_eq!(lab.generation(SA), 1);
    }
    Ok(())
}

#[test]
fn an_erasing_teardown_leaves_no_key_in_any_record() -> Checked {
    let mut lab = Lab::established()?;
    lab.ask(Side::A, Request::Rekey, SA)?.unwrap();
    lab.converge(&[])?;
    let stored = |lab: &Lab| {
        Side::BOTH
            .iter()
            .flat_map(|side| lab.records(*side))
            .flat_map(|(_, value)| value.expose().to_vec())
            .collect::<Vec<u8>>()
    };
    let before = stored(&lab);
    let secrets = lab.primary_secrets(Side::A).unwrap();
    let sa = lab.sa(Side::A);
    let keys = sa
        .rx
        .iter()
        .chain(sa.tx.iter().map(|tx| &tx.key))
        .map(|key| key.key.clone());
    let keys: Vec<_> = keys
        .chain(secrets.into_iter().map(|(_, secret)| secret))
        .collect();
    let holds = |records: &[u8], key: &[u8]| records.windows(key.len()).any(|window| window == key);
    assert!(
        keys.iter().any(|key| holds(&before, key.expose())),
        "this test cannot see keys"
    );

    lab.ask(Side::B, Request::Teardown, None)?.unwrap();
    lab.agree()?;
    let after = stored(&lab);
    assert!(!keys.iter().any(|key| holds(&after, key.expose())));
    Ok(())
}

#[test]
fn stragglers_do_not_undo_a_teardown() -> Checked {
    let mut lab = Lab::established()?;
    lab.ask(Side::A, Request::Rekey, SA)?.unwrap();
    lab.weather.owlt = RTT * 5;
    lab.send(Side::A, &Flow::plain())?;
    lab.weather.owlt = OWLT;
    lab.ask(Side::A, Request::Teardown, None)?.unwrap();
    lab.run_for(RTT)?;
    (0..lab.sent().len()).for_each(|number| lab.replay(number, false));
    lab.end_empty()?;
    assert_eq!(lab.report().handshakes, 1);
    Ok(())
}

#[test]
fn a_chain_that_overtakes_the_teardowns_of_both_sides_is_still_extended() -> Checked {
    let (period, ahead) = (DAY, 2);
    for connecting in Side::BOTH {
        let mut lab = Lab::with(|config| {
            config.peers[0].policies[0].validity = Validity::Chain { period, ahead }
        })
        .connected()?;
        // By then the IA responder may propose too.
        lab.run_for(RTT * 2)?;
        lab.script(|sent| match carries(sent, ActivityKind::St, 0) {
            true => Fate::Lose,
            false => Fate::Pass,
        });
        for side in Side::BOTH {
            lab.request(side, Request::Teardown, SA)?;
        }
        lab.run_for(RTT / 4)?;
        lab.request(connecting, Request::Connect, SA)?;
        lab.run_for(RTT * 4)?;
        assert_eq!(lab.sending(Side::A).len(), 3, "the new chain came first");
        lab.script(|_| Fate::Pass);
        lab.run_for(DAY * 5)?;
        lab.converge(&[])?;
    }
    Ok(())
}

#[test]
fn reconfiguration_keeps_the_sas_that_it_does_not_affect() -> Checked {
    let policies = |side: Side, names: &[u32]| {
        let [own, other] = [side, side.other()].map(|side| [1, 2][side]);
        let each = |n: &u32| {
            policy(
                &format!("sa{n}"),
                &format!("ipn:0.{own}.{n}"),
                &format!("ipn:0.{other}.{n}"),
                &["bcb-aes256gcm"],
            )
        };
        names.iter().map(each).collect::<Vec<_>>()
    };
    for first in Side::BOTH {
        let mut configs = configs();
        Side::BOTH
            .into_iter()
            .for_each(|side| configs[side].peers[0].policies = policies(side, &[1, 2]));
        let mut lab = Lab::new(configs).connected()?;
        let kept = |lab: &Lab| {
            lab.sas(Side::A)
                .find(|sa| sa.policy == "sa1")
                .map(|sa| sa.local_sai.clone())
        };
        let before = kept(&lab);
        for side in [first, first.other()] {
            lab.reconfigure(side, |config| {
                config.peers[0].policies = policies(side, &[3, 1])
            })?;
            lab.stream(2)?;
            lab.converge(&[])?;
        }
        lab.end_without_loss()?;
        let names: BTreeSet<&str> = lab.sas(Side::B).map(|sa| sa.policy.as_str()).collect();
        assert_eq!(
            (names, kept(&lab), lab.report().handshakes),
            (["sa1", "sa3"].into(), before, 1)
        );
    }
    Ok(())
}

#[test]
fn a_reauthentication_ends_when_the_peers_earlier_handshake_wins() -> Checked {
    for (first, lead) in Side::BOTH
        .into_iter()
        .flat_map(|side| (0..4).map(move |lead| (side, lead)))
    {
        let mut lab = Lab::established()?;
        lab.on_step(ActivityKind::Ia, 1, Fate::Lose);
        lab.request(first, Request::Reauthenticate, None)?;
        lab.run_for(OWLT * lead + OWLT / 2)?;
        lab.ask(first.other(), Request::Reauthenticate, None)?
            .unwrap();
        lab.end_without_loss()?;
    }
    Ok(())
}
