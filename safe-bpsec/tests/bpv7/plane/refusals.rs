//! Each kind of bad bundle is refused under its own reason, and the good copy still arrives.

use bp_safe_bpsec::block_type::{BCB, BIB, PAYLOAD, PRIMARY};
use bp_safe_bpsec::{
    Algorithm, Bundle, Crc, DtnTime, Eid, Interval, Point, Protection, Refusal, fragment,
};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::{
    CREATED, KINDS, Link, NOW, TEXT, between, builder, cose_scoped, flagged, halves, pass, plain,
    policy, rebuild, stripped, with_changed_payload, with_edit,
};

/// Has `spoil` make a bad bundle from a good one in each kind of security block. `labels` are the
/// refusals in the contexts of RFC 9173 and in the COSE context.
fn check(labels: [&str; 2], spoil: impl Fn(&Link, Algorithm, &[u8]) -> Vec<u8>) {
    for algorithm in KINDS {
        let link = Link::on_payload(algorithm);
        let good = link.protect(&plain(0));
        let bad = spoil(&link, algorithm, &good);
        assert_eq!(
            link.refusal(&bad),
            labels[usize::from(algorithm.context() == 3)],
            "{algorithm}"
        );
        assert_eq!(link.accept(&good).unwrap(), plain(0), "{algorithm}");
    }
}

#[test]
fn a_stripped_security_block() {
    check(["missing_protection"; 2], |_, _, good| stripped(good));
}

#[test]
fn a_changed_byte() {
    check(["unverified", "bad_tag"], |_, _, good| {
        with_changed_payload(good)
    });
    check(["unverified", "bad_tag"], |_, _, good| {
        rebuild(good, |parts| parts[1].2 = 1)
    });
    check(["bad_crc"; 2], |_, _, good| {
        let mut bad = good.to_vec();
        bad[9] ^= 1;
        bad
    });
}

#[test]
fn a_weaker_variant() {
    for (agreed, weaker) in [
        (Algorithm::BibHmac512, Algorithm::BibHmac256),
        (Algorithm::BcbAes256Gcm, Algorithm::BcbAes128Gcm),
        (Algorithm::CoseA256Gcm, Algorithm::CoseA128Gcm),
        (Algorithm::CoseHmac384, Algorithm::CoseHmac256),
        (Algorithm::CoseA256Gcm, Algorithm::BcbAes256Gcm),
    ] {
        // Whether or not the policy would have allowed it, the SA did not agree to it.
        for also_allowed in [None, Some(Protection::new(weaker))] {
            let mut policy = policy(agreed, &[PAYLOAD]);
            policy.protect.extend(also_allowed);
            let link = Link::new(&[policy]);
            assert_eq!(
                link.refusal(&Link::on_payload(weaker).protect(&plain(0))),
                "wrong_algorithm"
            );
            assert_eq!(link.accept(&link.protect(&plain(0))).unwrap(), plain(0));
        }
    }
}

#[test]
fn a_weaker_scope() {
    check(["wrong_scope"; 2], |_, algorithm, _| {
        let weaker = if algorithm.context() == 3 {
            cose_scoped(algorithm, "a12001")
        } else {
            flagged(algorithm, 6)
        };
        Link::on_payload(weaker).protect(&plain(0)).to_vec()
    });
}

#[test]
fn the_key_of_an_sa_for_other_endpoints() {
    check(["unverified", "wrong_sa"], |link, algorithm, _| {
        let wide = policy(algorithm, &[PAYLOAD]);
        let (sending, mut receiving) = halves(&wide, (1, 2), 9);
        receiving.terms.local = "ipn:2.8".parse().unwrap();
        link.receiver.install(receiving).unwrap();
        let forger = Link::without_sas(&[wide]);
        forger.sender.install(sending).unwrap();
        forger.protect(&plain(0)).to_vec()
    });
}

#[test]
fn the_key_of_another_peer() {
    let forged = |link: &Link, algorithm| {
        let policy = policy(algorithm, &[PAYLOAD]);
        let (sending, receiving) = halves(&policy, (3, 2), 9);
        link.receiver.install(receiving).unwrap();
        let forger = Link::without_sas(&[policy]);
        forger.sender.install(sending).unwrap();
        forger.protect(&plain(0)).to_vec()
    };
    check(["unverified", "wrong_sa"], |link, algorithm, _| {
        forged(link, algorithm)
    });
    check(["wrong_source"; 2], |link, algorithm, _| {
        with_edit(&forged(link, algorithm), "8202820100", "8202820300")
    });
}

#[test]
fn a_replay() {
    for algorithm in KINDS {
        let link = Link::on_payload(algorithm);
        let wire: Vec<_> = (0..50)
            .map(|sequence| link.protect(&plain(sequence)))
            .collect();
        for bundle in wire.iter().rev() {
            link.accept(bundle).unwrap();
            assert_eq!(link.refusal(bundle), "replay");
            let disguised = rebuild(bundle, |parts| parts.insert(0, (192, 9, 0, vec![1])));
            assert_eq!(link.refusal(&disguised), "replay");
        }
    }
}

#[test]
fn equal_payloads_are_no_replay_when_the_primary_block_is_out_of_scope() {
    for protection in [
        flagged(Algorithm::BibHmac256, 0),
        cose_scoped(Algorithm::CoseHmac256, "a0"),
    ] {
        let link = Link::on_payload(protection);
        let [first, second] = [0, 1].map(|sequence| link.protect(&plain(sequence)));
        assert!(link.accept(&first).is_ok() && link.accept(&second).is_ok());
        assert_eq!(link.refusal(&first), "replay");
    }
}

#[test]
fn a_timestamp_outside_the_interval() {
    for created in [CREATED - 1, CREATED + 10] {
        check(["outside_validity"; 2], |link, algorithm, _| {
            let (_, mut receiving) = halves(&policy(algorithm, &[PAYLOAD]), (1, 2), 1);
            receiving.terms.validity = Some(Interval::new(DtnTime(CREATED), DtnTime(CREATED + 10)));
            link.receiver.install(receiving).unwrap();
            let outside = between(Eid::ipn(0, 1, 7), Eid::ipn(0, 2, 7), created, 0).build(TEXT);
            assert_eq!(link.refusal(&outside), "missing_protection");
            link.protect(&outside).to_vec()
        });
    }
}

#[test]
fn a_payload_of_the_wrong_cbor_type() {
    // A text string, an array and an integer, each with the byte string's argument.
    for head in [0x78, 0x98, 0x18] {
        check(["malformed"; 2], |_, _, good| {
            let mut bad = good.to_vec();
            bad[Bundle::parse(good)
                .unwrap()
                .block_of_type(PAYLOAD)
                .unwrap()
                .data_range()
                .start
                - 2] = head;
            bad
        });
    }
}

#[test]
fn security_blocks_that_break_rfc_9172() {
    let twice = |good: &[u8]| {
        rebuild(good, |parts| {
            parts.insert(0, (parts[0].0, 9, parts[0].2, parts[0].3.clone()))
        })
    };
    check(["conflict"; 2], |_, _, good| twice(good));
    check(["conflict"; 2], |_, _, good| {
        with_edit(good, "8101", "8102")
    });
    check(["malformed_security"; 2], |_, _, good| {
        with_edit(good, "8101", "8109")
    });
    check(["malformed_security"; 2], |_, _, good| {
        with_edit(good, "8101", "820101")
    });
    check(["malformed_security"; 2], |_, _, good| {
        with_edit(good, "8101", "80")
    });
    check(["malformed_security"; 2], |_, _, good| {
        rebuild(good, |parts| parts[0].3.push(0))
    });
    let link = Link::on_payload(Algorithm::BcbAes256Gcm);
    assert_eq!(
        link.refusal(&with_edit(&link.protect(&plain(0)), "8101", "8100")),
        "conflict"
    );
}

#[test]
fn parameters_and_headers_that_break_their_context() {
    let (gcm, cose) = (Algorithm::BcbAes256Gcm, Algorithm::CoseA256Gcm);
    let message = "538343a10103a30441000641010a44000003e9f6";
    for (algorithm, from, to, label) in [
        (gcm, "8382014c", "8482020382014c", "malformed_security"),
        (gcm, "8382014c", "848203410082014c", "malformed_security"),
        (gcm, "82014c00000000", "820148", "unverified"),
        (gcm, "82014c0000000000", "820147", "malformed_security"),
        (gcm, "82014c", "8201510000000000", "malformed_security"),
        (gcm, "82014c", "82094c", "malformed_security"),
        (gcm, "820407", "8204190107", "wrong_scope"),
        (cose, "8210", "821860", "unsupported"),
        (cose, "81818210", "81828210408210", "malformed_security"),
        (cose, "044100", "034100", "malformed_security"),
        (cose, "064101", "054101", "malformed_security"),
        (cose, "064101", "044101", "malformed_security"),
        (cose, "e9f6", "e940", "malformed_security"),
        (
            cose,
            message,
            "528340a401030441000641010a44000003e9f6",
            "malformed_security",
        ),
        (
            cose,
            message,
            "568346a20103028103a30441000641010a44000003e9f6",
            "unsupported",
        ),
        (
            cose,
            "818205",
            "83820343a10300820443a103008205",
            "malformed_security",
        ),
        (cose, "818205", "82820341a08205", "bad_tag"),
    ] {
        let link = Link::on_payload(algorithm);
        let good = link.protect(&plain(0));
        assert_eq!(
            link.refusal(&with_edit(&good, from, to)),
            label,
            "{from} to {to}"
        );
        assert_eq!(link.accept(&good).unwrap(), plain(0));
    }
}

#[test]
fn a_bundle_that_no_policy_covers_passes_only_if_allowed() {
    let link = Link::without_sas(&[]);
    assert_eq!(link.try_protect(&plain(0)), Err(Refusal::Uncovered));
    assert_eq!(link.refusal(&plain(0)), "uncovered");
    link.sender.allow_uncovered(true);
    link.receiver.allow_uncovered(true);
    assert_eq!(link.accept(&link.protect(&plain(0))).unwrap(), plain(0));

    let link = Link::without_sas(&[policy(Algorithm::CoseA256Gcm, &[PAYLOAD])]);
    link.receiver.allow_uncovered(true);
    assert_eq!(link.refusal(&plain(0)), "missing_protection");
}

#[test]
fn nothing_is_added_to_a_fragment_or_accepted_on_one() {
    let link = Link::on_payload(Algorithm::CoseA256Gcm);
    let whole = builder(0).build(&[0; 1000]);
    assert_eq!(
        link.try_protect(&fragment(whole.clone(), 400).unwrap().next().unwrap()),
        Err(Refusal::Fragment)
    );
    assert_eq!(
        link.refusal(&fragment(link.protect(&whole), 400).unwrap().next().unwrap()),
        "fragment"
    );
}

#[test]
fn absent_targets_are_skipped_unless_none_is_left_and_present_ones_are_demanded() {
    let link = Link::new(&[policy(Algorithm::BibHmac256, &[192, 193])]);
    assert_eq!(link.try_protect(&plain(0)), Err(Refusal::NoTarget));
    assert_eq!(link.refusal(&plain(0)), "no_target");
    let wire = link.protect(&builder(0).block(192, 0, b"a").build(TEXT));
    for smuggled in [192, 193] {
        let bad = rebuild(&wire, |parts| parts.insert(1, (smuggled, 9, 0, vec![1])));
        assert_eq!(link.refusal(&bad), "missing_protection");
    }
    link.accept(&wire).unwrap();
}

#[test]
fn what_rfc_9172_forbids_a_source_is_refused_by_name() {
    let encrypted = Link::on_payload(Algorithm::CoseA256Gcm).protect(&plain(0));
    let signed = Link::on_payload(Algorithm::BibHmac256).protect(&plain(0));
    let both_signed =
        Link::new(&[policy(Algorithm::BibHmac256, &[PRIMARY, PAYLOAD])]).protect(&plain(0));
    let full = (0..127)
        .fold(builder(0), |builder, _| builder.block(192, 0, b""))
        .build(TEXT);
    for (protection, bundle, reason) in [
        (
            Algorithm::BcbAes256Gcm.into(),
            &encrypted,
            "encrypted already",
        ),
        (
            Algorithm::BibHmac256.into(),
            &encrypted,
            "cannot take a BIB",
        ),
        (Algorithm::CoseHmac256.into(), &signed, "has a BIB already"),
        (
            Algorithm::CoseA256Gcm.into(),
            &both_signed,
            "does not let it be split",
        ),
        (Algorithm::CoseA256Gcm.into(), &full, "more than 128 blocks"),
        (
            cose_scoped(Algorithm::CoseA256Gcm, "a10901"),
            &plain(0),
            "not in the bundle",
        ),
        (
            cose_scoped(Algorithm::CoseA256Gcm, "a10103"),
            &plain(0),
            "being encrypted",
        ),
        (
            cose_scoped(Algorithm::CoseHmac256, "a10103"),
            &plain(0),
            "data of the target",
        ),
    ] {
        let refusal = Link::on_payload(protection)
            .try_protect(bundle)
            .unwrap_err();
        assert!(
            refusal.label() == "conflict" && refusal.to_string().contains(reason),
            "{refusal}"
        );
    }
}

#[test]
fn an_invalid_policy_says_why_and_refuses_what_it_covers() {
    let mut mixed = policy(Algorithm::BibHmac256, &[PAYLOAD]);
    mixed.protect.push(Algorithm::CoseA256Gcm.into());
    let mut empty = mixed.clone();
    empty.protect.clear();
    for (policy, reason) in [
        (
            policy(Algorithm::CoseA256Gcm, &[PRIMARY]),
            "cannot be encrypted",
        ),
        (policy(Algorithm::CoseA256Gcm, &[BIB]), "security block"),
        (policy(Algorithm::BibHmac256, &[BCB]), "security block"),
        (policy(Algorithm::BibHmac256, &[]), "from 1 to 32"),
        (
            policy(Algorithm::BibHmac256, &(100..140).collect::<Vec<_>>()),
            "from 1 to 32",
        ),
        (policy(Algorithm::BibHmac256, &[1, 1]), "twice"),
        (policy(flagged(Algorithm::BibHmac256, 8), &[1]), "0 to 7"),
        (
            policy(flagged(Algorithm::CoseHmac256, 7), &[1]),
            "takes a map",
        ),
        (mixed, "different services"),
        (empty, "no algorithm"),
    ] {
        assert!(
            policy.validate().unwrap_err().to_string().contains(reason),
            "{reason}"
        );
        let link = Link::without_sas(&[policy]);
        link.sender.allow_uncovered(true);
        assert_eq!(link.try_protect(&plain(0)).unwrap_err().label(), "conflict");
        assert_eq!(link.refusal(&plain(0)), "conflict");
    }
}

#[test]
fn no_damage_panics_changes_a_refused_bundle_or_delivers_another_payload() {
    let mut rng = ChaCha8Rng::seed_from_u64(9172);
    for (mac, cipher) in [(KINDS[0], KINDS[1]), (KINDS[2], KINDS[3])] {
        let link = Link::new(&[
            policy(cipher, &[PAYLOAD, 192]),
            policy(mac, &[PRIMARY, PAYLOAD]),
        ]);
        let mut refused = 0;
        for sequence in 0..2000 {
            let sent = builder(sequence)
                .primary_crc(Crc::None)
                .block(192, 0, b"abc")
                .build(TEXT);
            let mut wire = link.protect(&sent).to_vec();
            let (at, byte) = (rng.next_u32() as usize % wire.len(), rng.next_u32() as u8);
            match sequence % 4 {
                0 => wire.insert(at, byte),
                1 => drop(wire.remove(at)),
                _ => wire[at] = byte,
            }
            match link.accept(&wire) {
                Ok(accepted) => assert_eq!(Bundle::parse(&accepted).unwrap().payload(), TEXT),
                Err(_) => refused += 1,
            }
            drop(pass(&wire, |buffer| {
                link.sender.protect(Point::EndToEnd, buffer, NOW)
            }));
        }
        assert!(refused > 1800, "{refused}");
    }
}
