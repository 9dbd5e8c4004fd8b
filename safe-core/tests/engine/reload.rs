//! Policies that change while SAs exist, bundles travel and nodes restart.

use bp_safe_bpsec::Mode;
use bp_safe_core::sim::harness::{Checked, Crash, Fate, Flow, Moment, Request, Side};
use bp_safe_core::{ActivityKind, Config, SaPolicy};

use crate::support::{Lab, OWLT, RTT, SA, carries, configs, policy};

/// A policy for the services from 1 to `last` on both nodes.
fn services(side: Side, last: u32, protect: &[&str]) -> Vec<SaPolicy> {
    let [own, other] =
        [side, side.other()].map(|side| format!("ipn:0.{}.[1-{last}]", [1, 2][side]));
    vec![policy("default", &own, &other, protect)]
}

pub(crate) fn allow(side: Side, last: u32, protect: &'static [&str]) -> impl FnOnce(&mut Config) {
    move |config| config.peers[0].policies = services(side, last, protect)
}

pub(crate) const GCM: &[&str] = &["cose-a256gcm"];

pub(crate) fn connected(last: [u32; 2]) -> Checked<Lab> {
    let mut configs = configs();
    for side in Side::BOTH {
        allow(side, last[side], GCM)(&mut configs[side]);
    }
    Lab::new(configs).connected()
}

#[test]
fn withdrawing_one_sa_leaves_the_retained_keys_of_others() -> Checked {
    let mut lab = connected([5, 9])?;
    lab.weather.owlt = RTT * 50;
    lab.send(Side::A, &Flow::plain())?;
    lab.weather.owlt = OWLT;
    // The first change retires the bundle's SA, and the second forbids only its successor.
    for last in [9, 5] {
        lab.reconfigure(Side::A, allow(Side::A, last, GCM))?;
        lab.run_for(RTT * 10)?;
    }
    lab.end_without_loss()
}

#[test]
fn a_policy_that_comes_back_while_the_node_is_down_is_proposed_again() -> Checked {
    let moments = [Moment::BeforeWrite, Moment::AfterWrite, Moment::BeforeSend];
    for (side, moment) in Side::BOTH
        .into_iter()
        .flat_map(|side| moments.map(|moment| (side, moment)))
    {
        let mut lab = connected([9, 9])?;
        lab.crash(
            side,
            Crash {
                moment,
                keeps_state: true,
                downtime: RTT,
            },
        )?;
        lab.reconfigure(side, allow(side, 5, GCM))?;
        lab.reconfigure(side, allow(side, 9, GCM))?;
        lab.converge(&[])?;
        lab.end_without_loss()?;
    }
    Ok(())
}

#[test]
fn a_supplement_gives_way_to_the_policys_own_sa() -> Checked {
    for (widened, lead) in Side::BOTH
        .into_iter()
        .flat_map(|side| (0..4).map(move |lead| (side, lead)))
    {
        let mut last = [9, 9];
        last[widened] = 5;
        let mut lab = connected(last)?;
        lab.run_for(RTT * 20)?;
        lab.send(
            widened.other(),
            &Flow {
                mode: Mode::EndToEnd,
                service: 8,
            },
        )?;
        lab.run_for(OWLT * lead / 4)?;
        lab.reconfigure(widened, allow(widened, 9, GCM))?;
        lab.end_without_loss()?;
    }
    Ok(())
}

#[test]
fn a_changed_algorithm_replaces_the_sa_without_a_handshake() -> Checked {
    let mut lab = connected([9, 9])?;
    for side in Side::BOTH {
        lab.reconfigure(side, allow(side, 9, &["bcb-aes128gcm"]))?;
        lab.run_for(RTT * 5)?;
    }
    lab.converge(&[])?;
    lab.ask(Side::A, Request::Rekey, SA)?.unwrap();
    lab.end_without_loss()?;
    assert_eq!(
        (
            lab.sa(Side::B).terms.protection.algorithm.context(),
            lab.report().handshakes
        ),
        (2, 1)
    );
    Ok(())
}

#[test]
fn the_peers_supplement_does_not_keep_a_widened_policy_from_being_proposed() -> Checked {
    let mut configs = configs();
    for side in Side::BOTH {
        allow(side, [5, 9][side], GCM)(&mut configs[side]);
        configs[side].capabilities.concurrent_activities = 2;
    }
    let mut lab = Lab::new(configs).connected()?;
    lab.run_for(RTT * 20)?;
    // A's one activity is the rekey, so B's supplement arrives before A can propose.
    lab.request(Side::A, Request::Rekey, SA)?;
    lab.reconfigure(Side::A, allow(Side::A, 9, GCM))?;
    lab.send(
        Side::B,
        &Flow {
            mode: Mode::EndToEnd,
            service: 8,
        },
    )?;
    lab.end_without_loss()
}

#[test]
fn the_answer_to_a_withdrawn_offer_does_not_count_when_the_policy_comes_back() -> Checked {
    let mut configs = configs();
    for side in Side::BOTH {
        allow(side, 9, GCM)(&mut configs[side]);
    }
    let mut lab = Lab::new(configs);
    // The offer has left with message_3.
    lab.run_for(RTT)?;
    for last in [5, 9] {
        lab.reconfigure(Side::A, allow(Side::A, last, GCM))?;
        lab.run_for(RTT * 10)?;
    }
    lab.converge(&[])?;
    lab.end_without_loss()
}

#[test]
fn a_policy_is_not_left_bare_when_each_side_retires_another_of_its_sas() -> Checked {
    let mut configs = configs();
    for side in Side::BOTH {
        allow(side, 9, &["cose-a256gcm", "cose-a128gcm"])(&mut configs[side]);
    }
    let mut lab = Lab::new(configs);
    // B's answer is late. Meanwhile B forbids what it answered, and proposes an SA of its own,
    // which A retires in favour of the forbidden one.
    lab.script(|sent| {
        let answers = sent.from == Side::B && carries(sent, ActivityKind::Sc, 1);
        if answers && sent.at < RTT * 12 {
            Fate::Lose
        } else {
            Fate::Pass
        }
    });
    lab.run_for(RTT * 2)?;
    lab.reconfigure(Side::B, allow(Side::B, 9, &["cose-a128gcm"]))?;
    lab.converge(&[])?;
    lab.end_without_loss()
}
