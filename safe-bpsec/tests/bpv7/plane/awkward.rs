//! Bundles that are valid, but have broken other BPSec implementations.

use bp_safe_bpsec::block_type::{BCB, BIB, PAYLOAD, PRIMARY};
use bp_safe_bpsec::{Algorithm, Block, Bundle, Crc, Eid, Feedback, SecurityBlock};

use super::{
    KINDS, Link, TEXT, builder, flagged, halves, key, node, plain, policy, rebuild, sai, types,
    with_edit,
};

#[test]
fn several_results_for_one_target() {
    for (algorithm, result) in [
        (Algorithm::BibHmac256, "82015820"),
        (Algorithm::BcbAes256Gcm, "820150"),
    ] {
        let link = Link::on_payload(algorithm);
        // One of an unknown kind, and one of the right kind that does not verify.
        for (sequence, other) in [(0, "8209a1616182f5f6"), (1, "82014100")] {
            let wire = link.protect(&plain(sequence));
            let wire = with_edit(
                &wire,
                &format!("8181{result}"),
                &format!("8182{other}{result}"),
            );
            assert_eq!(link.accept(&wire).unwrap(), plain(sequence));
        }
    }
}

#[test]
fn an_encrypted_bib_in_any_block_order() {
    for (mac, cipher) in [(KINDS[0], KINDS[1]), (KINDS[2], KINDS[3])] {
        let link = Link::new(&[policy(mac, &[PAYLOAD]), policy(cipher, &[PAYLOAD])]);
        for turn in 0..6 {
            let wire = rebuild(&link.protect(&plain(turn)), |parts| {
                let (_, blocks) = parts.split_last_mut().unwrap();
                blocks.rotate_left(turn as usize % blocks.len());
                if turn >= 3 {
                    blocks.reverse();
                }
            });
            assert_eq!(link.accept(&wire).unwrap(), plain(turn));
        }
    }
}

#[test]
fn an_unknown_or_garbled_extension_block_under_each_flag() {
    for algorithm in KINDS {
        let link = Link::on_payload(algorithm);
        let mut sequence = 0;
        for flags in [0, 1, 2, 4, 0x10, 0x17, 1 << 40] {
            // What becomes of them is the agent's decision, so the data plane passes them on.
            for block_type in [6, 7, 10, 192] {
                sequence += 1;
                let sent = builder(sequence)
                    .block(block_type, flags, &[0xff, 0x1c])
                    .build(TEXT);
                assert_eq!(link.accept(&link.protect(&sent)).unwrap(), sent);
            }
            let wire = link.protect(&plain(1000 + flags));
            let with = |block_type| {
                rebuild(&wire, |parts| {
                    parts.insert(0, (block_type, 9, flags, vec![0xff]))
                })
            };
            assert_eq!(link.refusal(&with(BCB)), "malformed_security");
            if flags & Block::DELETE_BUNDLE_IF_UNPROCESSED != 0 {
                assert_eq!(link.refusal(&with(BIB)), "malformed_security");
            } else {
                let is_kept = flags & Block::DISCARD_IF_UNPROCESSED == 0;
                assert_eq!(
                    types(&link.accept(&with(BIB)).unwrap()).contains(&BIB),
                    is_kept
                );
            }
        }
    }
}

#[test]
fn only_the_accepted_operations_leave_a_security_block() {
    let sent = builder(0).block(192, 0, b"abc").build(TEXT);
    let wire = Link::new(&[policy(Algorithm::BibHmac256, &[192, PAYLOAD])]).protect(&sent);
    let rest = Link::on_payload(Algorithm::BibHmac256)
        .accept(&wire)
        .unwrap();
    let bib = Bundle::parse(&rest)
        .unwrap()
        .block_of_type(BIB)
        .unwrap()
        .data();
    assert_eq!(SecurityBlock::parse(bib).unwrap().targets(), [2]);
    assert_eq!(
        Link::new(&[policy(Algorithm::BibHmac256, &[192])])
            .accept(&rest)
            .unwrap(),
        sent
    );
}

#[test]
fn the_destination_decrypts_or_discards_every_block() {
    let sent = builder(0).block(192, 0, b"abc").build(TEXT);
    for algorithm in [KINDS[1], KINDS[3]] {
        let wire = Link::new(&[policy(algorithm, &[192, PAYLOAD])]).protect(&sent);
        assert_eq!(Link::on_payload(algorithm).accept(&wire).unwrap(), sent);

        let link = Link::on_payload(algorithm);
        let by_stranger = Link::new(&[policy(Algorithm::CoseA128Gcm, &[192])]).protect(&sent);
        assert_eq!(link.accept(&link.protect(&by_stranger)).unwrap(), plain(0));

        let link = Link::new(&[policy(Algorithm::BibHmac256, &[PRIMARY])]);
        assert_eq!(link.refusal(&link.protect(&wire)), "undecryptable");
    }
}

#[test]
fn a_bib_that_can_be_split_is_when_some_of_its_targets_are_encrypted() {
    let signing = policy(flagged(Algorithm::BibHmac256, 3), &[PRIMARY, PAYLOAD]);
    let encrypting = policy(Algorithm::CoseA256Gcm, &[PAYLOAD]);
    let both = Link::new(&[signing.clone(), encrypting.clone()]);
    let second = Link::without_sas(std::slice::from_ref(&encrypting));
    second.install(halves(&encrypting, (1, 2), 2));
    let wire = second.protect(&Link::new(&[signing]).protect(&plain(0)));
    assert_eq!(types(&wire), [BCB, BIB, BIB, PAYLOAD]);
    assert_eq!(both.accept(&wire).unwrap(), plain(0));
}

#[test]
fn a_primary_block_with_a_bib_and_no_crc() {
    for algorithm in [KINDS[0], KINDS[2]] {
        let link = Link::new(&[policy(algorithm, &[PRIMARY, PAYLOAD])]);
        let sent = builder(0).primary_crc(Crc::None).build(TEXT);
        let wire = link.protect(&sent);
        let mut changed = wire.to_vec();
        changed[Bundle::parse(&wire).unwrap().primary_block().len()] ^= 1;
        assert!(link.accept(&changed).is_err());
        assert_eq!(link.accept(&wire).unwrap(), sent);
    }
}

#[test]
fn null_and_unusual_report_to_eids() {
    let eids = [
        "820100",
        "8202820000",
        "820283000507",
        "8202821b000ee8680000006401",
        "8201632f2f61",
        "821863a16161f6",
    ];
    for algorithm in KINDS {
        let link = Link::on_payload(algorithm);
        for (eid, sequence) in eids.into_iter().zip(0..) {
            let usual = builder(sequence)
                .primary_crc(Crc::None)
                .report_to(Eid::ipn(0, 9, 9))
                .build(TEXT);
            let sent = hex::decode(hex::encode(&*usual).replacen("8202820909", eid, 1)).unwrap();
            assert_eq!(*link.accept(&link.protect(&sent)).unwrap(), sent, "{eid}");
        }
    }
}

#[test]
fn what_a_relay_may_encode_differently_is_authenticated_in_canonical_form() {
    for algorithm in KINDS {
        let link = Link::on_payload(algorithm);
        let wire = hex::encode(&*link.protect(&builder(0).primary_crc(Crc::None).build(TEXT)));
        let loose =
            wire.replacen("9f8807", "9f98081807", 1)
                .replacen("8202820207", "9f029f0207ffff", 1);
        let accepted = link.accept(&hex::decode(loose).unwrap()).unwrap();
        assert_eq!(Bundle::parse(&accepted).unwrap().payload(), TEXT);
    }
    // RFC 9172 section 4: block flags that are not assigned count as zero.
    let link = Link::on_payload(Algorithm::BcbAes256Gcm);
    link.accept(&rebuild(&link.protect(&plain(0)), |parts| {
        parts[1].2 = 0x88
    }))
    .unwrap();
}

#[test]
fn what_may_be_left_out_of_a_security_block() {
    for (algorithm, from, to) in [
        (
            Algorithm::BibHmac384,
            "01820282010082820106820307",
            "008202820100",
        ),
        (Algorithm::BibHmac384, "8101010182", "8101011903ff82"),
        (
            Algorithm::BcbAes256Gcm,
            "8382014c000000000000000000000001820203820407",
            "8182014c000000000000000000000001",
        ),
        (
            Algorithm::CoseA256Gcm,
            "018202820100818205a3000120012101",
            "008202820100",
        ),
        (Algorithm::CoseA256Gcm, "a3000120012101", "bf210100012001ff"),
        (
            Algorithm::CoseA256Gcm,
            "538343a10103a30441000641010a44000003e9",
            "4d8343a10103a2064101044100",
        ),
        // The kid context is a hint: a wrong one does not hide the right key.
        (Algorithm::CoseA256Gcm, "000003e9", "00000000"),
    ] {
        let link = Link::on_payload(algorithm);
        assert_eq!(
            link.accept(&with_edit(&link.protect(&plain(0)), from, to)),
            Ok(plain(0)),
            "{to}"
        );
    }
}

#[test]
fn a_context_2_tag_may_end_the_ciphertext() {
    let link = Link::on_payload(Algorithm::BcbAes128Gcm);
    let wire = rebuild(&link.protect(&plain(0)), |parts| {
        let block = &mut parts[0].3;
        let tag = block.split_off(block.len() - 16);
        block.splice(block.len() - 4.., [0x80]);
        parts[1].3.extend(tag);
    });
    assert_eq!(link.accept(&wire).unwrap(), plain(0));
}

#[test]
fn a_bundle_that_arrives_before_its_key() {
    for algorithm in KINDS {
        let policy = policy(algorithm, &[PAYLOAD]);
        let link = Link::without_sas(std::slice::from_ref(&policy));
        let (mut sending, mut receiving) = halves(&policy, (1, 2), 1);
        let mut steps = vec![(sending.clone(), receiving.clone())];
        // A rekey, and then a second SA with equal terms and generation 0 again.
        sending.tx.as_mut().unwrap().key = key(algorithm, 1, 1);
        receiving.rx.push(key(algorithm, 1, 1));
        steps.extend([(sending, receiving), halves(&policy, (1, 2), 2)]);
        for ((sending, receiving), sequence) in steps.into_iter().zip(0..) {
            let (sai, generation) = (
                receiving.local_sai.clone(),
                receiving.rx.last().unwrap().generation,
            );
            link.sender.install(sending).unwrap();
            let wire = link.protect(&plain(sequence));
            assert_eq!(
                link.accept(&wire).unwrap_err().peer(),
                Some(&node(1)),
                "{algorithm}"
            );
            link.receiver.install(receiving).unwrap();
            assert_eq!(link.accept(&wire).unwrap(), plain(sequence));
            let feedback = [
                Feedback::UnknownKey { peer: node(1) },
                Feedback::Verified { sai, generation },
            ];
            assert_eq!(link.receiver.take_feedback(), feedback);
        }
        assert_eq!(
            link.receiver.usage(&sai(1001)).unwrap().received.operations,
            2
        );
    }
}
