//! The code points and encodings of `docs/protocol.md`, as a scripted peer sees them.

use bp_safe_bpsec::{Algorithm, CoseScope, Scope, Selector};
use bp_safe_core::sim::harness::{self, Checked, Side, node};
use bp_safe_core::{Notice, Wire};
use bp_safe_edhoc::Ead;

use crate::support::cbor::{Cbor, cbor, encode};
use crate::support::lone::Lone;
use crate::support::puppet::{CI, EAD_LABEL, EN, Message, Puppet, SC, SR, ST, offer, share};
use crate::support::{DAY, Lab, RTT, configs, policy, selector};

#[test]
fn the_safe_endpoint_is_service_99_by_default() {
    for (names, service, endpoints) in [
        (["ipn:1.0", "ipn:2.0"], None, ["ipn:1.99", "ipn:2.99"]),
        (["ipn:1.0", "ipn:2.0"], Some(7), ["ipn:1.7", "ipn:2.7"]),
        (
            ["dtn://a/", "dtn://b/"],
            None,
            ["dtn://a/safe", "dtn://b/safe"],
        ),
    ] {
        let mut config =
            harness::config(names[0], names[1], configs()[Side::A].peers[0].auth.clone());
        config.service = service.unwrap_or(config.service);
        let source = config.endpoint().to_string();
        assert_eq!(
            [
                source,
                Lone::new(config, 1).flush()[0].destination.to_string()
            ],
            endpoints
        );
    }
}

#[test]
fn ead_2_holds_only_ci_and_indexes_start_at_1() {
    let mut puppet = Puppet::new();
    assert_eq!(
        puppet.ead[0],
        [Message::new(
            1,
            0,
            CI,
            cbor!({1: 1024, 2: [1, 2], 3: [1, 2, 3]})
        )]
    );
    assert_eq!(puppet.ead[1], [Message::ack(1, 2)]);
    assert_eq!(puppet.expect(SC).index, 2);
    assert_eq!(puppet.received[0].0, [1], "the first Partial IV");
}

#[test]
fn both_signs_of_the_ead_label_are_read_and_sc_in_ead_names_no_generation() {
    for label in [EAD_LABEL, -EAD_LABEL] {
        let mut puppet = Puppet::unauthenticated(|_| {});
        puppet.authenticate(
            b"one",
            label,
            &[
                Message::new(1, 0, SC, offer(b"sai")),
                Puppet::capabilities(),
            ],
        );
        // The engine's own activity comes before its answer.
        let [ci, sc] = &puppet.ead[1][..] else {
            panic!("{:?}", puppet.ead)
        };
        assert_eq!(
            (ci, sc.data().labels()),
            (&Message::ack(1, 2), vec![1, 2, 3, 4, 5, 6, 7, 9])
        );
    }
}

#[test]
fn a_message_in_ead_1_is_never_acted_on() {
    for label in [EAD_LABEL, -EAD_LABEL] {
        let mut puppet = Puppet::unauthenticated(|_| {});
        let ead = Ead::new(label, Some(Message::new(1, 0, SC, offer(b"sai")).encode()));
        let answers = puppet
            .deliver(&Puppet::message_1(b"one", &[ead]).1)
            .unwrap_or_default();
        assert!(
            answers
                .iter()
                .all(|sent| !sent.summary.to_string().contains("SC"))
        );
        assert!(puppet.lone.sas.is_empty());
    }
}

#[test]
fn maps_are_sent_in_deterministic_order_and_read_in_any() {
    let mut puppet = Puppet::new();
    let mut backwards = offer(b"sai").with(cbor!({8: [1000000000000, 2000000000000]}));
    backwards.pairs().reverse();
    let answer = puppet.run(SC, backwards);
    assert_eq!(answer.labels(), [1, 2, 3, 4, 5, 6, 7, 8, 9, -1]);
    assert_eq!((answer[2].bytes().len(), answer[3].bytes().len()), (32, 16));
    assert_eq!(
        [&answer[4], &answer[9], &answer[-1]],
        [&cbor!([[1], 2]), &cbor!(1), &cbor!(0)]
    );
    assert_eq!(answer[8], cbor!([1000000000000, 2000000000000]));
}

#[test]
fn sc_needs_its_required_labels_and_no_others() {
    let mut puppet = Puppet::new();
    for label in [1, 4, 5, 6, 7, 9] {
        let answer = puppet.run(SC, offer(b"sai").without(label));
        assert!(
            answer.get(0).is_some() && puppet.lone.sas.is_empty(),
            "without {label}: {answer:?}"
        );
    }
    puppet.run(SC, offer(b"sai").without(2).without(3));
    assert!(puppet.sa(b"sai").tx.is_some());
}

#[test]
fn bad_labels_get_errors_1_and_2_and_unknown_negative_ones_are_ignored() {
    let mut puppet = Puppet::new();
    for (label, code) in [
        (cbor!(9), 1),
        (cbor!(32768), 1),
        (cbor!(-32769), 1),
        (cbor!("a"), 1),
        (cbor!(10), 2),
    ] {
        let mut items = offer(b"sai");
        items.pairs().push((label, cbor!(1)));
        puppet.refused(SC, items, code);
    }
    puppet.run(
        SC,
        offer(b"sai").with(cbor!({-77: [{1: "anything"}], -32768: null})),
    );
    assert!(puppet.sa(b"sai").tx.is_some());
}

#[test]
fn bad_values_and_unknown_activity_types_get_error_3() {
    let mut puppet = Puppet::new();
    for change in [
        cbor!({2: b"short"}),
        cbor!({2: (&[0; 32])}),
        cbor!({3: b""}),
        cbor!({3: (&[7; 257])}),
        cbor!({4: [[], 2]}),
        cbor!({4: [[1], 1]}),
        cbor!({5: [77, {1: 1}]}),
        cbor!({5: [3, []]}),
        cbor!({6: b"\xff"}),
        cbor!({8: [2000, 1000]}),
        cbor!({9: 3}),
    ] {
        puppet.refused(SC, offer(b"sai").with(change), 3);
    }
    for kind in [0, 6, 7, -1, 32767] {
        puppet.refused(kind, cbor!({}), 3);
    }
}

#[test]
fn an_error_is_sent_until_it_is_acknowledged() {
    let mut puppet = Puppet::new();
    puppet.run(SC, offer(b"sai"));
    let error = puppet.begin(6, cbor!({}));
    assert_eq!(
        (error.data().labels(), puppet.wait(RTT * 2)),
        (vec![0, -2], vec![error.clone()])
    );
    puppet.send(&[Message::ack(error.index, 2)]);
    assert_eq!(puppet.wait(DAY), []);
}

#[test]
fn sr_and_st_name_the_senders_sai_in_both_steps() {
    let mut puppet = Puppet::new();
    let theirs = puppet.run(SC, offer(b"sai"))[1].clone();
    for kind in [SR, ST] {
        puppet.refused(kind, cbor!({1: b"unknown"}), 256);
        puppet.refused(kind, cbor!({1: (theirs.clone())}), 256);
    }
    assert_eq!(puppet.run(SR, share(b"sai"))[1], theirs);
    assert_eq!(
        puppet.run(ST, cbor!({1: b"sai"})),
        cbor!({1: (theirs.clone())})
    );
    assert!(puppet.lone.sas.is_empty());
}

#[test]
fn st_with_true_removes_the_primary_sa_and_its_secondary_sas() {
    let mut puppet = Puppet::new();
    puppet.run(SC, offer(b"sai"));
    let answer = puppet.begin(ST, cbor!({1: true}));
    assert_eq!(answer.data().get(0), None);
    let last = puppet.seal(
        0,
        encode(&[Cbor::Bytes(Message::ack(answer.index, 2).encode())]),
    );
    puppet.deliver(&last).ok();
    assert!(puppet.lone.sas.is_empty() && puppet.lone.wait(DAY).is_empty());
    assert!(
        puppet.lone.engine.status(puppet.lone.now()).peers[0]
            .primary
            .is_none()
    );
}

#[test]
fn a_retiring_st_keeps_the_receive_keys_for_the_retention_time() {
    let mut puppet = Puppet::new();
    puppet.run(SC, offer(b"old"));
    puppet.run(SC, offer(b"new"));
    puppet.run(ST, cbor!({1: b"old", -3: true}));
    puppet.wait(DAY * 7 - RTT);
    assert!(puppet.sa(b"old").tx.is_none() && puppet.sa(b"old").rx.len() == 1);
    puppet.wait(RTT * 2);
    assert_eq!(puppet.lone.sas.len(), 1);
}

#[test]
fn en_is_a_step_0_and_an_acknowledgement() {
    let mut puppet = Puppet::new();
    assert_eq!(puppet.begin(EN, cbor!({1: [1, 0]})), Message::ack(1, 1));
    assert_eq!(puppet.lone.notices.last(), Some(&Notice::Notified));
}

#[test]
fn ci_lists_the_other_primary_sas_and_an_unlisted_one_is_retired() {
    for listed in [true, false] {
        let mut puppet = Puppet::new();
        puppet.run(SC, offer(b"sai"));
        let first = puppet.engine_id.clone();
        puppet.wait(DAY);
        let mut capabilities = Puppet::capabilities().data().clone();
        if listed {
            capabilities = capabilities.with(cbor!({-1: [b"one"]}));
        }
        puppet.authenticate(b"two", -EAD_LABEL, &[Message::new(1, 1, CI, capabilities)]);
        assert_eq!(puppet.ead[0][0].data()[-1], cbor!([(&first[..])]));
        let status = puppet
            .lone
            .engine
            .peer_status(puppet.lone.now(), &Puppet::node())
            .unwrap();
        assert_eq!(status.other_primaries, usize::from(listed));
        assert_eq!(puppet.sa(b"sai").rx.len(), 1);
    }
}

#[test]
fn padding_after_the_messages_is_skipped() {
    let mut puppet = Puppet::new();
    let message = puppet.step_0(EN, cbor!({}));
    let padded = [
        encode(&[Cbor::Bytes(message.encode())]),
        vec![0xd9, 0xd9, 0xf7],
        encode(&[cbor!(&[0; 40])]),
    ];
    let pdu = puppet.seal(0, padded.concat());
    let sent = puppet.deliver(&pdu).unwrap();
    assert!(puppet.open(sent).contains(&Message::ack(1, 1)));
}

#[test]
fn null_selects_a_whole_node_and_is_sent_for_a_dtn_node() -> Checked {
    let mut puppet = Puppet::new();
    puppet.run(SC, offer(b"sai"));
    assert!(
        puppet
            .sa(b"sai")
            .terms
            .remote
            .same_set(&selector("ipn:0.1.*"))
    );

    // No pattern can express these nodes, so only `null` can bring this about.
    let mut lab = Lab::new(harness::configs_of(["dtn://a/", "dtn://b/"], RTT)).connected()?;
    lab.end_without_loss()?;
    assert_eq!(
        lab.sa(Side::A).terms.remote,
        Selector::Node(node("dtn://b/"))
    );
    Ok(())
}

#[test]
fn the_appendix_form_is_accepted_and_answered_in_kind() {
    for (algorithm, code) in [(Algorithm::CoseA128Gcm, 1), (Algorithm::CoseHmac256, 5)] {
        let allowed = policy(
            "default",
            "ipn:0.2.*",
            "ipn:0.1.*",
            &[&algorithm.to_string()],
        );
        let mut puppet = Puppet::with(|peer| peer.policies = vec![allowed]);
        puppet.refused(SC, offer(b"sai").with(cbor!({4: 3, 5: {1: 3}})), 3);
        let answer = puppet.run(SC, offer(b"sai").with(cbor!({4: 3, 5: {1: code}})));
        assert_eq!(
            [4, 5, 6, 7].map(|label| answer[label].clone()),
            [cbor!(3), cbor!({1: code}), cbor!(null), cbor!(null)]
        );
        let terms = &puppet.sa(b"sai").terms;
        assert_eq!(
            (terms.protection.algorithm, &terms.targets[..]),
            (algorithm, &[1][..])
        );
    }
}

#[test]
fn the_appendix_form_is_sent_first_only_when_configured() {
    let standard = Puppet::new().expect(SC).data().clone();
    assert_eq!(standard.labels(), [1, 2, 3, 4, 5, 6, 7, 9]);
    assert_eq!(
        (&standard[4], &standard[5]),
        (&cbor!([[1], 2]), &cbor!([3, [{3: 3}, {3: 1}]]))
    );
    let appendix = Puppet::with(|peer| peer.wire = Wire::Appendix)
        .expect(SC)
        .data()
        .clone();
    assert_eq!(appendix.labels(), [1, 3, 4, 5, 9, 6, 7, 2]);
    assert_eq!(
        (&appendix[4], &appendix[5], &appendix[6]),
        (&cbor!(3), &cbor!({1: 3}), &cbor!(null))
    );
}

#[test]
fn an_aad_scope_other_than_the_default_travels_as_option_minus_1() {
    let scope = cbor!({0: 1, -1: 1});
    let mut puppet = Puppet::with(|peer| {
        let protect = &mut peer.policies[0].traffic.protect;
        protect.truncate(1);
        protect[0].scope =
            Scope::Cose(CoseScope::from_cbor(&encode(std::slice::from_ref(&scope))).unwrap());
    });
    puppet.refused(SC, offer(b"sai"), 3);
    let options = cbor!([3, {3: 3, -1: (scope.clone())}]);
    assert_eq!(
        puppet.run(SC, offer(b"sai").with(cbor!({5: (options.clone())})))[5],
        options
    );
}
