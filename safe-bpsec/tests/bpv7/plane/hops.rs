//! One-hop policies, alone and beside end-to-end ones.

use bp_safe_bpsec::block_type::{BCB, BIB, PAYLOAD, PREVIOUS_NODE, PRIMARY};
use bp_safe_bpsec::{
    Algorithm, Buffer, Bundle, Crc, DataPlane, Eid, Peers, Point, Refusal, Selector, Verdict,
    prepare_forward, set_previous_node,
};

use super::{
    CREATED, KINDS, Link, NOW, TEXT, between, builder, halves, hop_policy, mirror, node, pass,
    plain, policy, rebuild, stripped, types, with_changed_payload, with_edit,
};

fn forward(plane: &DataPlane, next: u32, bundle: &[u8]) -> Result<Buffer, Refusal> {
    pass(bundle, |buffer| {
        plane.protect(Point::OneHop(Some(&node(next))), buffer, NOW)
    })
}

fn receive(plane: &DataPlane, bundle: &[u8]) -> Result<Buffer, Refusal> {
    pass(bundle, |buffer| {
        plane.accept(Point::OneHop(None), buffer, NOW)
    })
}

fn from_node(number: u32, mut bundle: Buffer) -> Buffer {
    set_previous_node(&mut bundle, &node(number)).unwrap();
    bundle
}

#[test]
fn end_to_end_encryption_crosses_two_hops_that_each_have_integrity() {
    for (mac, cipher) in [(KINDS[0], KINDS[1]), (KINDS[2], KINDS[3])] {
        let hop = hop_policy(mac, &[PREVIOUS_NODE]);
        let mut ends = policy(cipher, &[PAYLOAD]);
        ends.remote = Selector::Node(node(3));
        let [a, b, c] = [1, 2, 3].map(|number| DataPlane::new(node(number)));
        let with = |number, policy: &bp_safe_bpsec::Policy| {
            (Peers::Node(node(number)), vec![policy.clone()])
        };
        a.set_policies(vec![with(2, &hop), with(3, &ends)]);
        b.set_policies(vec![with(1, &hop), with(3, &hop)]);
        c.set_policies(vec![with(2, &hop), with(1, &mirror(&ends))]);
        for (sender, receiver, (sending, receiving)) in [
            (&a, &b, halves(&hop, (1, 2), 1)),
            (&b, &c, halves(&hop, (2, 3), 2)),
            (&a, &c, halves(&ends, (1, 3), 3)),
        ] {
            sender.install(sending).unwrap();
            receiver.install(receiving).unwrap();
        }

        let mut bundle = between(Eid::ipn(0, 1, 7), Eid::ipn(0, 3, 7), CREATED, 0).build(TEXT);
        a.protect(Point::EndToEnd, &mut bundle, NOW).unwrap();
        let first_hop = forward(&a, 2, &from_node(1, bundle)).unwrap();
        assert!(
            receive(&c, &first_hop).is_err(),
            "the relay cannot be skipped"
        );
        let mut bundle = receive(&b, &first_hop).unwrap();
        assert!(!types(&bundle).contains(&BIB) && Bundle::parse(&bundle).unwrap().is_encrypted(1));
        prepare_forward(&mut bundle, &node(2)).unwrap();
        let mut bundle = receive(&c, &forward(&b, 3, &bundle).unwrap()).unwrap();
        c.accept(Point::EndToEnd, &mut bundle, NOW).unwrap();
        assert_eq!(types(&bundle), [PREVIOUS_NODE, PAYLOAD]);
        assert_eq!(Bundle::parse(&bundle).unwrap().payload(), TEXT);
    }
}

#[test]
fn no_claim_about_its_neighbour_lets_a_bundle_escape() {
    let link = Link::new(&[hop_policy(Algorithm::BibHmac256, &[PREVIOUS_NODE])]);
    link.receiver.allow_uncovered(true);
    let good = forward(&link.sender, 2, &from_node(1, plain(0))).unwrap();
    for (bad, label) in [
        (plain(0).to_vec(), "missing_protection"),
        (from_node(9, plain(0)).to_vec(), "missing_protection"),
        (stripped(&good), "missing_protection"),
        (
            with_edit(&good, "8202820100", "8202820900"),
            "missing_protection",
        ),
        (
            rebuild(&good, |parts| parts[1].3 = node(9).to_cbor()),
            "unverified",
        ),
        (
            rebuild(&good, |parts| parts.retain(|part| part.0 != PREVIOUS_NODE)),
            "no_target",
        ),
        (
            rebuild(&good, |parts| {
                parts.insert(0, (PREVIOUS_NODE, 9, 0, vec![0]))
            }),
            "missing_protection",
        ),
    ] {
        assert_eq!(receive(&link.receiver, &bad).unwrap_err().label(), label);
    }
    let unknown_hop = pass(&plain(0), |buffer| {
        link.sender.protect(Point::OneHop(None), buffer, NOW)
    });
    assert_eq!(unknown_hop, Err(Refusal::UnknownNextHop));
    receive(&link.receiver, &good).unwrap();
    assert_eq!(receive(&link.receiver, &good), Err(Refusal::Replay));
}

#[test]
fn a_bundle_that_only_a_one_hop_policy_covers_cannot_take_another_link() {
    let link = Link::new(&[hop_policy(Algorithm::CoseA256Gcm, &[PAYLOAD])]);
    let (mut bundle, other) = (plain(0), node(9));
    assert_eq!(
        link.sender.protect(Point::EndToEnd, &mut bundle, NOW),
        Ok(Verdict::Uncovered)
    );
    assert_eq!(forward(&link.sender, 9, &bundle), Err(Refusal::Uncovered));
    assert_eq!(
        link.receiver
            .accept(Point::OneHop(Some(&other)), &mut bundle, NOW),
        Err(Refusal::Uncovered)
    );
    let anonymous = between(Eid::NULL, Eid::ipn(0, 2, 7), CREATED, 0).build(TEXT);
    assert_eq!(
        forward(&link.sender, 9, &anonymous),
        Err(Refusal::Uncovered)
    );

    let mut transit = between(Eid::ipn(0, 5, 1), Eid::ipn(0, 6, 1), CREATED, 0).build(TEXT);
    assert_eq!(forward(&link.sender, 9, &transit), Ok(transit.clone()));
    assert_eq!(
        link.receiver
            .accept(Point::OneHop(Some(&other)), &mut transit, NOW),
        Ok(Verdict::Uncovered)
    );

    let wire = forward(&link.sender, 2, &bundle).unwrap();
    assert_eq!(
        link.accept(&receive(&link.receiver, &wire).unwrap()),
        Ok(plain(0))
    );
    let disguised = rebuild(&wire, |parts| parts.insert(0, (192, 9, 0, vec![1])));
    assert_eq!(receive(&link.receiver, &disguised), Err(Refusal::Replay));
}

#[test]
fn a_copy_damaged_where_the_hop_does_not_look_does_not_shadow_the_good_one() {
    let link = Link::new(&[
        policy(KINDS[3], &[PAYLOAD]),
        hop_policy(KINDS[0], &[PREVIOUS_NODE]),
    ]);
    let good = forward(&link.sender, 2, &from_node(1, link.protect(&plain(0)))).unwrap();
    assert_eq!(
        link.refusal(&receive(&link.receiver, &with_changed_payload(&good)).unwrap()),
        "bad_tag"
    );
    link.accept(&receive(&link.receiver, &good).unwrap())
        .unwrap();
}

#[test]
fn a_hop_encrypts_what_is_signed_end_to_end_and_leaves_what_is_encrypted() {
    for (mac, cipher) in [(KINDS[0], KINDS[1]), (KINDS[2], KINDS[3])] {
        let sent = builder(0).block(192, 0, b"abc").build(TEXT);
        let link = Link::new(&[
            policy(mac, &[PRIMARY, 192, PAYLOAD]),
            policy(cipher, &[192]),
            hop_policy(cipher, &[PAYLOAD]),
        ]);
        let inner = link.protect(&sent);
        let wire = forward(&link.sender, 2, &inner).unwrap();
        assert!(Bundle::parse(&wire).unwrap().is_encrypted(1));
        assert_eq!(receive(&link.receiver, &wire).unwrap(), inner);
        assert_eq!(link.accept(&inner).unwrap(), sent);
        assert!(
            !link
                .receiver
                .take_feedback()
                .iter()
                .any(|f| matches!(f, bp_safe_bpsec::Feedback::UnknownKey { .. }))
        );
    }
}

#[test]
fn a_hop_cannot_sign_or_encrypt_a_payload_that_is_encrypted_end_to_end() {
    for algorithm in KINDS {
        let link = Link::new(&[
            policy(KINDS[3], &[PAYLOAD]),
            hop_policy(algorithm, &[PAYLOAD]),
        ]);
        let inner = link.protect(&plain(0));
        assert_eq!(types(&inner), [BCB, PAYLOAD]);
        assert_eq!(
            forward(&link.sender, 2, &inner).unwrap_err().label(),
            "conflict"
        );
        assert!(receive(&link.receiver, &inner).is_err());
    }
}

#[test]
fn a_block_that_travels_on_gets_a_crc_again() {
    for algorithm in [KINDS[0], KINDS[1]] {
        let link = Link::new(&[hop_policy(algorithm, &[PAYLOAD])]);
        let sent = between(Eid::ipn(0, 1, 7), Eid::ipn(0, 3, 7), CREATED, 0)
            .block_crc(Crc::Crc32c)
            .build(TEXT);
        assert_eq!(
            receive(&link.receiver, &forward(&link.sender, 2, &sent).unwrap()).unwrap(),
            sent
        );
    }
}

#[test]
fn a_host_can_ask_what_is_covered() {
    let Link { sender, receiver } = Link::new(&[policy(KINDS[3], &[PAYLOAD])]);
    let (ours, theirs, neighbour) = (Eid::ipn(0, 1, 7), Eid::ipn(0, 2, 7), node(2));
    assert!(sender.may_send(&ours, &theirs) && !sender.may_send(&theirs, &ours));
    assert!(receiver.covers_inbound(Point::EndToEnd, &ours, &theirs));
    assert!(!sender.covers_outbound(Point::OneHop(None), &ours, &theirs));

    let sender = Link::new(&[hop_policy(KINDS[0], &[PREVIOUS_NODE])]).sender;
    let stranger = node(9);
    let points = [
        Point::EndToEnd,
        Point::OneHop(None),
        Point::OneHop(Some(&neighbour)),
        Point::OneHop(Some(&stranger)),
    ];
    assert_eq!(
        points.map(|point| sender.covers_outbound(point, &ours, &theirs)),
        [false, true, true, false]
    );
    assert!(sender.may_send(&ours, &theirs));
}
