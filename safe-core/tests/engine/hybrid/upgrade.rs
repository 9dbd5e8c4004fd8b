//! Classical SAs, when the settings come to prefer or demand a hybrid suite.

use bp_safe_bpsec::{Buffer, BundleBuilder, DataPlane, Eid, Evidence, Passage, Timestamp};
use bp_safe_core::SaState;
use bp_safe_core::sim::harness::{Checked, Crash, EPOCH, Fate, Flow, Moment, Request, Side};

use super::{assert_suite, configs, suites};
use crate::support::{Lab, OWLT, RTT};

/// Gives a node new suites, by a reload or while it is stopped.
fn change(lab: &mut Lab, side: Side, ids: &[i64], by_restart: bool) -> Checked {
    if by_restart {
        let crash = Crash {
            moment: Moment::CleanExit,
            keeps_state: true,
            downtime: OWLT / 8,
        };
        lab.crash(side, crash)?;
    }
    lab.reconfigure(side, |config| config.peers[0].auth.suites = suites(ids))?;
    lab.run_for(OWLT / 8)
}

fn each_side_and_way() -> impl Iterator<Item = (Side, bool)> {
    let sides = Side::BOTH.into_iter();
    sides.flat_map(|side| [(side, false), (side, true)])
}

#[test]
fn keys_become_hybrid_once_both_ends_prefer_that_and_traffic_never_waits() -> Checked {
    for (first, by_restart) in each_side_and_way() {
        let mut lab = Lab::new(configs([&[6]; 2])).connected()?;
        for (side, suite) in [(first, 6), (first.other(), -24)] {
            change(&mut lab, side, &[-24, 6], by_restart)?;
            assert!(!lab.status(side).unwrap().hybrid);
            for _ in 0..20 {
                assert!(lab.send(side, &Flow::plain())?);
                lab.run_for(OWLT)?;
            }
            lab.converge(&[])?;
            assert_suite(&lab, suite);
        }
        lab.end_without_loss()?;
    }
    Ok(())
}

#[test]
fn a_preference_that_the_peer_has_turned_down_is_not_put_again() -> Checked {
    let mut lab = Lab::new(configs([&[-24, 6], &[6]])).connected()?;
    for by_restart in [false, true] {
        change(&mut lab, Side::A, &[-24, 6], by_restart)?;
        lab.end_without_loss()?;
    }
    assert_eq!(lab.report().handshakes, 1);
    Ok(())
}

#[test]
fn a_demand_stops_classical_keys_at_once_and_loses_no_bundle() -> Checked {
    for (side, by_restart) in each_side_and_way() {
        let mut lab = Lab::new(configs([&[6, -24]; 2])).connected()?;
        lab.stream(1)?;
        change(&mut lab, side, &[-24], by_restart)?;
        assert!(!lab.send(side, &Flow::plain())?);
        let status = lab.status(side).unwrap();
        assert_eq!((status.hybrid, status.primary.is_some()), (false, false));
        assert_eq!(status.sas[0].state, SaState::Retired);
        lab.stream(5)?;
        lab.end_without_loss()?;
        assert_suite(&lab, -24);
    }
    Ok(())
}

#[test]
fn a_demand_that_the_peer_cannot_meet_stops_both_ends_until_it_can() -> Checked {
    let mut lab = Lab::new(configs([&[6]; 2])).connected()?;
    change(&mut lab, Side::B, &[-24], false)?;
    lab.run_for(RTT * 100)?;
    for side in Side::BOTH {
        assert!(!lab.send(side, &Flow::plain())?);
    }
    change(&mut lab, Side::A, &[-24], false)?;
    lab.end_without_loss()?;
    assert_suite(&lab, -24);
    Ok(())
}

#[test]
fn a_demand_also_stops_an_sa_that_has_outlived_its_primary_sa() -> Checked {
    for (before, sends) in [([6, -24], false), ([-24, 6], true)] {
        let mut lab = Lab::new(configs([&before; 2])).connected()?;
        lab.script(|_| Fate::Lose);
        assert!(lab.ask(Side::A, Request::Rekey, None)?.is_err());
        assert!(lab.status(Side::A).unwrap().primary.is_none());
        change(&mut lab, Side::A, &[-24], true)?;
        assert_eq!(lab.send(Side::A, &Flow::plain())?, sends);
        assert_eq!(lab.status(Side::A).unwrap().hybrid, sends);
        lab.script(|_| Fate::Pass);
        lab.end_without_loss()?;
        assert_suite(&lab, -24);
    }
    Ok(())
}

#[test]
fn a_classical_handshake_that_is_under_way_does_not_outlast_the_change() -> Checked {
    for ((side, by_restart), list) in
        each_side_and_way().flat_map(|case| [&[-24][..], &[-24, 6]].map(|list| (case, list)))
    {
        for crossings in 0..7 {
            let mut lists = [&[-24, 6][..]; 2];
            lists[side] = &[6];
            let mut lab = Lab::new(configs(lists));
            lab.run_for(OWLT * crossings + OWLT / 2)?;
            change(&mut lab, side, list, by_restart)?;
            lab.end_without_loss()?;
            assert_suite(&lab, -24);
        }
    }
    Ok(())
}

#[test]
fn a_bundle_that_was_protected_before_a_demand_may_not_leave_after_it() -> Checked {
    let lab = Lab::new(configs([&[6]; 2])).connected()?;
    let (mut config, sa) = (lab.config(Side::A).clone(), lab.sa(Side::A));
    let plane = DataPlane::new(config.node.clone());
    plane.set_policies(config.policies());
    plane.install(sa.clone()).unwrap();

    let created = Timestamp::new(EPOCH, 0);
    let plain = BundleBuilder::new(Eid::ipn(0, 1, 1), Eid::ipn(0, 2, 1), created).build(b"secret");
    let (mut bundle, mut evidence) = (Buffer::from(plain.to_vec()), Evidence::default());
    for passage in [Passage::Transmit, Passage::Forward(&sa.peer)] {
        let passed = plane.pass(passage, &mut bundle, Some(EPOCH), &mut evidence);
        passed.unwrap();
    }
    for (list, may_leave) in [(&[-24, 6][..], true), (&[-24], false)] {
        config.peers[0].auth.suites = suites(list);
        plane.set_policies(config.policies());
        assert_eq!(plane.may_leave(&sa.peer, &plain, &mut evidence), may_leave);
    }
    Ok(())
}
