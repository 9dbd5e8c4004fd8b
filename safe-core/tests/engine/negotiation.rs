//! What SC agrees, and what it refuses.

use bp_safe_bpsec::{Algorithm, DtnTime, Interval, Mode};
use bp_safe_core::sim::harness::{Checked, EPOCH, Flow, Request, Side};
use bp_safe_core::{ActivityKind, SaPolicy, Validity};

use crate::support::cbor::cbor;
use crate::support::puppet::{Message, Puppet, SC, offer, pattern};
use crate::support::{DAY, Lab, RTT, SA, assert_mentions, carries, configs, policy, selector};

const GCM: &[&str] = &["cose-a256gcm"];

fn lab(a: SaPolicy, b: SaPolicy) -> Lab {
    let mut configs = configs();
    configs[Side::A].peers[0].policies = vec![a];
    configs[Side::B].peers[0].policies = vec![b];
    Lab::new(configs)
}

fn whole(side: Side, protect: &[&str]) -> SaPolicy {
    let nodes = ["ipn:0.1.*", "ipn:0.2.*"];
    policy("default", nodes[side], nodes[side.other()], protect)
}

fn valid(mut policy: SaPolicy, start: u64, end: u64) -> SaPolicy {
    policy.validity = Validity::Interval(Interval::new(
        DtnTime(EPOCH.0 + start),
        DtnTime(EPOCH.0 + end),
    ));
    policy
}

#[test]
fn every_algorithm_is_negotiated_and_protects_bundles() -> Checked {
    for algorithm in Algorithm::ALL {
        let protect = [&algorithm.to_string()[..]];
        let mut lab = lab(whole(Side::A, &protect), whole(Side::B, &protect)).connected()?;
        lab.ask(Side::B, Request::Rekey, SA)?.unwrap();
        lab.end_without_loss()?;
        assert_eq!(
            lab.sa(Side::A).terms.protection.algorithm.to_string(),
            protect[0]
        );
    }
    Ok(())
}

#[test]
fn the_responder_narrows_endpoints_algorithms_and_validity() -> Checked {
    let a = policy(
        "default",
        "ipn:0.1.[1-20]",
        "ipn:0.2.*",
        &["cose-chacha20poly1305", "cose-a128gcm", "cose-a256gcm"],
    );
    let b = policy(
        "default",
        "ipn:0.2.[1-5]",
        "ipn:0.1.[0-9,30]",
        &["cose-a256gcm", "cose-a128gcm"],
    );
    let mut lab = lab(valid(a, 0, 1 << 40), valid(b, 1000, 1 << 41)).connected()?;
    let terms = lab.sa(Side::A).terms.clone();
    assert!(
        terms.local.same_set(&selector("ipn:0.1.[1-9]"))
            && terms.remote.same_set(&selector("ipn:0.2.[1-5]"))
    );
    assert_eq!(terms.protection.algorithm, Algorithm::CoseA128Gcm);
    assert_eq!(
        terms.validity,
        Some(Interval::new(
            DtnTime(EPOCH.0 + 1000),
            DtnTime(EPOCH.0 + (1 << 40))
        ))
    );
    lab.end_without_loss()?;

    // A's policy covers this flow and the SA does not, so it waits, and asks only now and then.
    let before = lab.sent().len();
    for _ in 0..100 {
        assert!(!lab.send(
            Side::A,
            &Flow {
                mode: Mode::EndToEnd,
                service: 12
            }
        )?);
        lab.run_for(RTT / 10)?;
    }
    lab.converge(&[])?;
    lab.fall_silent()?;
    assert!(lab.sent().len() - before <= 30 && lab.undelivered() == 100);
    Ok(())
}

#[test]
fn a_list_that_spans_contexts_is_narrowed_by_the_peers_capabilities_and_tried_in_order() -> Checked
{
    let list = ["cose-a256gcm", "bcb-aes256gcm"];
    for (contexts, proposals) in [(vec![2], 1), (vec![2, 3], 2)] {
        let mut configs = configs();
        configs[Side::A].peers[0].policies = vec![whole(Side::A, &list)];
        configs[Side::B].peers[0].policies = vec![whole(Side::B, &list[1..])];
        configs[Side::B].capabilities.contexts = contexts;
        let mut lab = Lab::new(configs).connected()?;
        lab.end_without_loss()?;
        assert_eq!(lab.sa(Side::A).terms.protection.algorithm.context(), 2);
        let offers = lab
            .sent()
            .iter()
            .filter(|sent| sent.from == Side::A && carries(sent, ActivityKind::Sc, 0));
        assert_eq!(
            (offers.count(), lab.failures(Side::A)),
            (proposals, String::new())
        );
    }
    Ok(())
}

#[test]
fn the_responder_proposes_only_what_remains_uncovered() -> Checked {
    let mut configs = configs();
    configs[Side::A].peers[0].policies = vec![policy("wide", "ipn:0.1.*", "ipn:0.2.*", GCM)];
    configs[Side::B].peers[0].policies = vec![
        policy("one", "ipn:0.2.1", "ipn:0.1.1", GCM),
        policy("two", "ipn:0.2.2", "ipn:0.1.2", GCM),
    ];
    let mut lab = Lab::new(configs);
    lab.run_for(RTT * 50)?;
    lab.fall_silent()?;
    for service in [1, 2] {
        assert!(lab.send(
            Side::A,
            &Flow {
                mode: Mode::EndToEnd,
                service
            }
        )?);
    }
    lab.drain(RTT)?;
    let offers = lab
        .sent()
        .iter()
        .filter(|sent| carries(sent, ActivityKind::Sc, 0));
    assert_eq!(
        (
            offers.count(),
            lab.sending(Side::B).len(),
            lab.undelivered()
        ),
        (2, 2, 0)
    );
    Ok(())
}

#[test]
fn a_refusal_tells_both_operators_the_item_the_offer_and_what_is_allowed() -> Checked {
    let one_hop = |mut policy: SaPolicy| {
        policy.traffic.mode = Mode::OneHop;
        policy
    };
    let mut more_targets = whole(Side::B, GCM);
    more_targets.traffic.targets = vec![1, 192];
    let cases = [
        (
            whole(Side::B, &["cose-a128gcm"]),
            vec!["KUS", "cose-a256gcm", "cose-a128gcm"],
        ),
        (
            policy("default", "ipn:0.2.*", "ipn:0.7.*", GCM),
            vec!["ESI", "ipn:0.1.*", "ipn:0.7.*"],
        ),
        (
            policy("default", "ipn:0.8.*", "ipn:0.1.*", GCM),
            vec!["ESR", "ipn:0.2.*", "ipn:0.8.*"],
        ),
        (
            one_hop(whole(Side::B, GCM)),
            vec!["SMS", "end-to-end", "one-hop"],
        ),
        (more_targets, vec!["SOS", "[1]", "[1, 192]"]),
        (
            valid(whole(Side::B, GCM), 1 << 40, 1 << 41),
            vec!["NTI", "2030-", "2064-"],
        ),
    ];
    for (b, words) in cases {
        let mut lab = lab(valid(whole(Side::A, GCM), 0, 1 << 36), b);
        lab.run_for(RTT * 50)?;
        lab.fall_silent()?;
        for side in Side::BOTH {
            assert_mentions(&lab.failures(side), &words);
            assert!(lab.status(side).unwrap().last_failure.is_some());
            assert_eq!(lab.sas(side).count(), 0);
        }
        assert_mentions(
            &lab.ask(Side::A, Request::Connect, SA)?
                .unwrap_err()
                .to_string(),
            &words,
        );
    }
    Ok(())
}

fn restricted() -> Puppet {
    Puppet::with(|peer| {
        peer.policies = vec![policy("default", "ipn:0.2.[1-5]", "ipn:0.1.[1-5]", GCM)]
    })
}

#[test]
fn a_peer_never_obtains_endpoints_beyond_the_policy() {
    let mut puppet = restricted();
    let answer = puppet.run(
        SC,
        offer(b"greedy").with(cbor!({6: (pattern("*:**")), 7: (pattern("ipn:**"))})),
    );
    assert_eq!(
        (&answer[6], &answer[7]),
        (&pattern("ipn:0.1.[1-5]"), &pattern("ipn:0.2.[1-5]"))
    );
    let terms = &puppet.sa(b"greedy").terms;
    assert!(
        terms.remote.same_set(&selector("ipn:0.1.[1-5]"))
            && terms.local.same_set(&selector("ipn:0.2.[1-5]"))
    );

    for (label, endpoints) in [
        (6, "ipn:0.3.*"),
        (6, "ipn:0.2.1"),
        (7, "ipn:0.2.6"),
        (7, "dtn:**"),
    ] {
        let mut items = offer(b"other").without(label);
        items.pairs().push((cbor!(label), pattern(endpoints)));
        puppet.refused(SC, items, 3);
    }
}

#[test]
fn the_responder_chooses_one_of_several_proposals() {
    let mut puppet = restricted();
    let answer = puppet.run(
        SC,
        offer(b"many").with(cbor!({
            5: [3, [{3: 99}, {3: "text"}, {3: 1}, {3: 3}]],
            6: [(pattern("ipn:0.9.*")), (pattern("ipn:0.1.[4-8]"))]
        })),
    );
    assert_eq!(
        (&answer[5], &answer[6]),
        (&cbor!([3, {3: 3}]), &pattern("ipn:0.1.[4-5]"))
    );
}

#[test]
fn an_answer_that_is_no_subset_of_the_offer_makes_no_sa() {
    let narrow = cbor!({6: (pattern("ipn:0.2.[1-2]")), 7: (pattern("ipn:0.1.3"))});
    for (change, item) in [
        (cbor!({}), None),
        (cbor!({6: (pattern("ipn:0.2.[1-6]"))}), Some("ESI")),
        (cbor!({7: null}), Some("ESR")),
        (cbor!({5: [3, {3: 1}]}), Some("KUS")),
        (cbor!({5: [2, {1: 3, 2: 7}]}), Some("KUS")),
        (cbor!({4: [[192], 2]}), Some("SOS")),
        (cbor!({9: 2}), Some("SMS")),
    ] {
        let mut puppet = restricted();
        let index = puppet.expect(SC).index;
        let answer = offer(b"answer").with(narrow.clone()).with(change);
        let last = puppet.send(&[Message::new(index, 1, SC, answer)]).remove(0);
        let Some(item) = item else {
            assert_eq!(
                (last, puppet.lone.sending().len()),
                (Message::ack(index, 2), 1)
            );
            continue;
        };
        // A bare step 2 would tell the responder that the SA is in use.
        assert_eq!(
            (last.step, last.data().get(0)),
            (2, Some(&cbor!([3]))),
            "{item}"
        );
        assert!(puppet.lone.sas.is_empty(), "{item}");
        assert_mentions(&puppet.lone.notices.last().unwrap().to_string(), &[item]);
    }
}

#[test]
fn text_from_the_peer_reaches_the_operator_escaped() {
    let mut puppet = Puppet::new();
    let index = puppet.expect(SC).index;
    let answers = puppet.send(&[Message::new(
        index,
        1,
        SC,
        cbor!({0: [3], -2: "no\u{1b}[2J\nway"}),
    )]);
    assert_eq!(answers, [Message::ack(index, 2)]);
    let line = puppet.lone.notices.last().unwrap().to_string();
    assert!(
        line.contains("way") && !line.contains(char::is_control),
        "{line:?}"
    );
}

#[test]
fn a_refused_chain_is_not_proposed_for_ever() -> Checked {
    let mut chain = whole(Side::A, &["cose-a256gcm", "bcb-aes256gcm"]);
    chain.validity = Validity::Chain {
        period: DAY * 365,
        ahead: 8,
    };
    let mut lab = lab(chain, whole(Side::B, &["cose-a128gcm"]));
    // One proposal at a time, so that some links have rested while others have just been refused.
    lab.reconfigure(Side::A, |config| {
        config.capabilities.concurrent_activities = 2
    })?;
    lab.run_for(RTT * 16)?;
    assert!(!lab.send(Side::A, &Flow::plain())?);
    lab.agree()?;
    lab.fall_silent()
}
