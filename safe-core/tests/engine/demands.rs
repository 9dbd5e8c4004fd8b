//! Bundles that a policy covers get an SA, also when the policy's ordinary SAs do not cover them.

use std::time::Duration;

use bp_safe_bpsec::Mode;
use bp_safe_core::sim::harness::{Checked, Fate, Flow, Request, Side};
use bp_safe_core::{ActivityKind, Validity};

use crate::support::{DAY, Lab, RTT, carries, configs, policy};

const GCM: &[&str] = &["cose-a256gcm"];

fn service(service: u32) -> Flow {
    let mode = Mode::EndToEnd;
    Flow { mode, service }
}

#[test]
fn sides_that_divide_their_traffic_differently_cover_all_that_both_allow() -> Checked {
    let mut configs = configs();
    configs[Side::A].peers[0].policies = vec![
        policy("low", "ipn:0.1.[1-2]", "ipn:0.2.*", GCM),
        policy("high", "ipn:0.1.[3-4]", "ipn:0.2.*", GCM),
    ];
    configs[Side::B].peers[0].policies = vec![
        policy("odd", "ipn:0.2.[1,3]", "ipn:0.1.*", GCM),
        policy("even", "ipn:0.2.[2,4]", "ipn:0.1.*", GCM),
    ];
    let mut lab = Lab::new(configs);
    for number in 1..=4 {
        for side in Side::BOTH {
            lab.send(side, &service(number))?;
        }
    }
    lab.run_for(RTT * 20)?;
    assert_eq!(lab.undelivered(), 0);
    lab.fall_silent()
}

#[test]
fn a_bundle_from_the_broader_side_brings_back_one_of_several_sas() -> Checked {
    let mut configs = configs();
    configs[Side::A].peers[0].policies = vec![
        policy("one", "ipn:0.1.1", "ipn:0.2.*", GCM),
        policy("two", "ipn:0.1.2", "ipn:0.2.*", GCM),
    ];
    let mut lab = Lab::new(configs);
    lab.run_for(RTT * 10)?;
    lab.ask(Side::A, Request::Teardown, Some("one"))?.unwrap();
    assert!(!lab.send(Side::B, &service(1))?);
    lab.run_for(RTT * 10)?;
    assert_eq!(lab.undelivered(), 0);
    lab.fall_silent()
}

#[test]
fn bundles_created_before_a_chain_was_negotiated_get_their_intervals_in_one_flight() -> Checked {
    let chain = Validity::Chain {
        period: DAY,
        ahead: 2,
    };
    let mut lab = Lab::with(|config| config.peers[0].policies[0].validity = chain);
    lab.script(|_| Fate::Lose);
    for _ in 0..4 {
        assert!(!lab.send(Side::A, &Flow::plain())?);
        lab.run_for(DAY)?;
    }
    lab.script(|_| Fate::Pass);
    lab.run_for(RTT * 30)?;
    assert_eq!(lab.undelivered(), 0);
    assert_eq!(lab.sending(Side::B).len(), 3 + 4);
    let proposals = lab
        .sent()
        .iter()
        .filter(|sent| carries(sent, ActivityKind::Sc, 0));
    assert_eq!(proposals.count(), 2);
    Ok(())
}

#[test]
fn a_chain_that_is_always_being_extended_still_settles() -> Checked {
    let chain = Validity::Chain {
        period: RTT / 4,
        ahead: 20,
    };
    let mut lab = Lab::with(|config| config.peers[0].policies[0].validity = chain);
    lab.run_for(Duration::ZERO)?;
    lab.ask(Side::A, Request::Connect, None)?.unwrap();
    lab.ask(Side::A, Request::Reauthenticate, None)?.unwrap();
    lab.run_for(RTT * 10)?;
    assert!(
        lab.sent()
            .iter()
            .any(|sent| carries(sent, ActivityKind::St, 2))
    );
    assert_eq!(lab.status(Side::A).unwrap().other_primaries, 0);
    Ok(())
}
