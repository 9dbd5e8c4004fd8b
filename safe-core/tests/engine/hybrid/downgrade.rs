//! EDHOC errors are not authenticated, and must not lead two nodes away from a hybrid suite.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use bp_safe_core::sim::harness::{Checked, Fate, Moment, Request, Sent, Side};
use bp_safe_core::{Config, Notice, Pdu, Start};
use bp_safe_edhoc::{ErrorMessage, Message1, Method};

use super::{assert_suite, configs};
use crate::support::cbor::{cbor, encode};
use crate::support::{Lab, OWLT, RTT, assert_mentions};

fn message_1(sent: &Sent) -> Option<Message1> {
    match Pdu::parse(&sent.pdu) {
        Ok(Pdu::Message1 { message }) => Message1::parse(message, &[]).ok(),
        _ => None,
    }
}

/// For forty round trips, every message_1 that selects the hybrid suite is lost, and so is every
/// genuine error. Each such message_1 is answered with `error`, and a node restarts halfway.
fn forge(configs: [Config; 2], error: &ErrorMessage, restarts: Option<Side>) -> Checked<Lab> {
    let mut lab = Lab::new(configs);
    let is_over = Rc::new(Cell::new(false));
    let passes = is_over.clone();
    lab.script(move |sent| {
        let is_hybrid = message_1(sent).is_some_and(|it| it.selected_suite() < 0);
        let is_error = matches!(Pdu::parse(&sent.pdu), Ok(Pdu::Error { .. }));
        match (is_hybrid || is_error) && !passes.get() {
            true => Fate::Lose,
            false => Fate::Pass,
        }
    });
    let mut seen = 0;
    for round in 0..80 {
        lab.run_for(OWLT)?;
        let sent = lab.sent()[seen..].to_vec();
        seen += sent.len();
        for sent in sent {
            if let Some(first) = message_1(&sent).filter(|it| it.selected_suite() < 0) {
                let header = encode(&[cbor!(1), cbor!(null), cbor!(first.c_i().as_bytes())]);
                lab.inject(sent.from, &[header, error.encode()].concat())?;
            }
        }
        if let Some(side) = restarts.filter(|_| round == 40) {
            lab.restart(side, Moment::Idle, true)?;
        }
    }
    is_over.set(true);
    Ok(lab)
}

#[test]
fn forged_errors_never_bring_two_nodes_that_prefer_it_to_a_classical_suite() -> Checked {
    // In suite 2 a P-256 key serves every method, so an error can also lead to another method.
    for (list, error) in [
        ([-24, 6], ErrorMessage::WrongSuite(vec![6])),
        ([-23, 0], ErrorMessage::WrongSuite(vec![0])),
        ([-24, 2], ErrorMessage::Unspecified("no".into())),
        ([-24, 2], ErrorMessage::UnknownCredential),
    ] {
        for (start, restarts) in [
            (Start::OnDemand, None),
            (Start::OnDemand, Some(Side::A)),
            (Start::Boot, Some(Side::B)),
        ] {
            let mut configs = configs([&list; 2]);
            configs[Side::B].peers[0].start = start;
            let mut lab = forge(configs, &error, restarts)?;
            assert_mentions(&lab.failures(Side::B), &["forged"]);
            lab.end_without_loss()?;
            assert_suite(&lab, list[0]);
            for notice in Side::BOTH.iter().flat_map(|side| lab.notices(*side)) {
                assert!(!matches!(notice, Notice::Authenticated { suite: 0.., .. }));
            }
        }
    }
    Ok(())
}

#[test]
fn a_node_that_demands_it_never_offers_another_suite() -> Checked {
    let error = ErrorMessage::WrongSuite(vec![6, 2]);
    let mut lab = forge(configs([&[-24], &[6, 2, -24]]), &error, None)?;
    lab.end_without_loss()?;
    let sent = lab.sent().iter().filter(|sent| sent.from == Side::A);
    let mut offers = sent.filter_map(message_1);
    assert!(offers.all(|offer| offer.selected_suite() == -24));
    Ok(())
}

#[test]
fn a_fallback_is_not_remembered_and_its_replay_changes_nothing() -> Checked {
    let mut lab = Lab::new(configs([&[-24, 6], &[6]])).connected()?;
    assert_suite(&lab, 6);
    let recorded = lab.sent().len();
    // B does not prefer the hybrid suite, so it is A that selects it.
    lab.reconfigure(Side::B, |config| {
        config.peers[0].auth.suites = super::suites(&[6, -24]);
    })?;
    lab.request(Side::A, Request::Reauthenticate, None)?;
    (0..recorded).for_each(|number| lab.replay(number, false));
    lab.end_without_loss()?;
    assert_suite(&lab, -24);
    Ok(())
}

#[test]
fn a_preference_reaches_a_classical_peer_in_either_role_and_any_method() -> Checked {
    for (method, classical) in [(Method::SignSign, 6), (Method::StaticStatic, 2)] {
        for plain in Side::BOTH {
            let mut configs = configs([&[-24, classical]; 2]);
            let auth = &mut configs[plain].peers[0].auth;
            (auth.suites, auth.methods) = (super::suites(&[classical]), vec![method]);
            let mut lab = Lab::new(configs);
            lab.end_without_loss()?;
            assert_suite(&lab, classical);
        }
    }
    Ok(())
}

#[test]
fn a_preferred_method_gives_way_to_a_preferred_hybrid_suite() -> Checked {
    let mut configs = configs([&[-24, 2]; 2]);
    configs[Side::A].peers[0].auth.methods = vec![Method::StaticStatic, Method::SignSign];
    assert_suite(&Lab::new(configs).connected()?, -24);
    Ok(())
}

#[test]
fn a_demand_and_a_classical_peer_end_in_a_clear_error_at_both() -> Checked {
    for lists in [[&[-24], &[6]], [&[6], &[-24]]] {
        let mut lab = Lab::new(configs(lists.map(|list| &list[..])));
        lab.run_for(Duration::ZERO)?;
        assert!(lab.ask(Side::A, Request::Connect, None)?.is_err());
        lab.run_for(RTT * 100)?;
        assert_eq!(lab.report().handshakes, 0);
        for side in Side::BOTH {
            assert_mentions(&lab.failures(side), &["suite", "-24", "6"]);
        }
    }
    Ok(())
}
