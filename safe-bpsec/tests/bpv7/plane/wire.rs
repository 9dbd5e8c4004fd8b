//! The bytes that the data plane sends, and that they come back as they went.

use bp_safe_bpsec::block_type::{BCB, BIB, BUNDLE_AGE, HOP_COUNT, PAYLOAD, PRIMARY};
use bp_safe_bpsec::{
    Algorithm, Buffer, Bundle, Crc, DataPlane, Generation, Peers, Point, SecurityBlock, Selector,
    Service, Verdict,
};
use bp_safe_crypto::{AeadAlg, AeadKey, HashAlg, MacKey};

use super::{
    CREATED, KINDS, Link, NOW, TEXT, between, builder, cose_scoped, flagged, halves, key, mirror,
    plain, policy, sai, types,
};

fn security_blocks(bundle: &[u8]) -> Vec<(u64, Vec<u64>)> {
    let bundle = Bundle::parse(bundle).unwrap();
    let readable = bundle
        .blocks()
        .filter(|b| matches!(b.block_type(), BIB | BCB) && !bundle.is_encrypted(b.number()));
    readable
        .map(|b| {
            (
                b.block_type(),
                SecurityBlock::parse(b.data()).unwrap().targets().to_vec(),
            )
        })
        .collect()
}

#[test]
fn every_algorithm_and_scope_returns_the_bundle_that_was_sent() {
    for &algorithm in Algorithm::ALL {
        let protections: Vec<_> = match algorithm.context() {
            3 => ["a0", "a10001", "a3000120012101", "a203032101", "a203022001"]
                .map(|scope| cose_scoped(algorithm, scope))
                .into(),
            _ => (0..8).map(|flags| flagged(algorithm, flags)).collect(),
        };
        let encrypts = algorithm.service() == Service::Confidentiality;
        for protection in protections {
            for targets in [
                &[PAYLOAD][..],
                &[192],
                &[192, BUNDLE_AGE, PAYLOAD],
                &[PRIMARY],
                &[PAYLOAD, PRIMARY],
            ] {
                if encrypts && targets.contains(&PRIMARY) {
                    continue;
                }
                let link = Link::new(&[policy(protection.clone(), targets)]);
                // Lengths at which the tag pushes a byte string into a longer head.
                for len in [0, 8, 23, 24, 240, 256] {
                    let blocks = builder(len)
                        .block(192, 0, TEXT)
                        .block(HOP_COUNT, 0, &[0x82, 9, 0])
                        .block(192, 1, b"");
                    let sent = blocks.build(&vec![0x5a; len as usize]);
                    let wire = link.protect(&sent);
                    let is_hidden = !wire.windows(TEXT.len()).any(|window| window == TEXT);
                    assert_eq!(is_hidden, encrypts && targets.contains(&192));
                    assert_eq!(
                        link.accept(&wire).unwrap(),
                        sent,
                        "{protection} on {targets:?}"
                    );
                }
            }
        }
    }
}

/// The expected bytes are put together here from the specifications, with bare primitives.
#[test]
fn each_context_sends_the_agreed_bytes() {
    let unhex = |text: &str| hex::decode(text.replace(' ', "")).unwrap();
    let sent = plain(0);
    let primary = hex::encode(Bundle::parse(&sent).unwrap().primary_block());
    let text = hex::encode(TEXT);
    let source = "8202820100";
    for algorithm in KINDS {
        let policy = policy(algorithm, &[PAYLOAD]);
        let link = Link::without_sas(std::slice::from_ref(&policy));
        let (mut sa, _) = halves(&policy, (1, 2), 1);
        let key = key(algorithm, 1, 0x0102);
        let tx = sa.tx.as_mut().unwrap();
        (tx.key, tx.used.operations) = (key.clone(), 0x01ff);
        link.sender.install(sa).unwrap();

        let mac = |input: String| {
            hex::encode(MacKey::new(HashAlg::Sha256, key.key.expose()).sign(&[&unhex(&input)]))
        };
        let seal = |nonce: &[u8], aad: String| {
            let mut data = TEXT.to_vec();
            let tag = AeadKey::new(AeadAlg::A256Gcm, key.key.expose())
                .unwrap()
                .seal(nonce, &unhex(&aad), &mut data);
            (hex::encode(data), hex::encode(tag.unwrap()))
        };
        let bstr = |content: String| format!("58{:02x}{content}", unhex(&content).len());
        let external = |header: &str| {
            bstr(format!(
                "{source} a3000120012101 {primary} 010100 {header} 40"
            ))
        };
        let cose = format!("8101 03 01 {source} 81 8205a3000120012101 8181");
        let (header, block, payload) = match algorithm {
            Algorithm::BibHmac256 => {
                let tag = mac(format!("07 {primary} 010100 0b0200 5823{text}"));
                (
                    "0b0200",
                    format!("8101 01 01 {source} 82 820105 820307 8181 82015820{tag}"),
                    text.clone(),
                )
            }
            Algorithm::BcbAes256Gcm => {
                let iv = "00000102 0000000000000200";
                let (data, tag) = seal(&unhex(iv), format!("07 {primary} 010100 0c0201"));
                (
                    "0c0201",
                    format!("8101 02 01 {source} 83 82014c{iv} 820203 820407 8181 820150{tag}"),
                    data,
                )
            }
            Algorithm::CoseHmac256 => {
                let tag = mac(format!(
                    "84 644d414330 43a10105 {} 5823{text}",
                    external("0b0200")
                ));
                let message = bstr(format!("84 43a10105 a2 04420102 0a44000003e9 f6 5820{tag}"));
                ("0b0200", format!("{cose} 8211 {message}"), text.clone())
            }
            _ => {
                let mut nonce = key.base_iv.expose().to_vec();
                nonce[10] ^= 0x02;
                let (data, tag) = seal(
                    &nonce,
                    format!("83 68456e637279707430 43a10103 {}", external("0c0201")),
                );
                (
                    "0c0201",
                    format!("{cose} 8210 55 83 43a10103 a3 04420102 06420200 0a44000003e9 f6"),
                    data + &tag,
                )
            }
        };
        let expected = format!(
            "9f {primary} 85{header}00 {} 8501010000 {} ff",
            bstr(block),
            bstr(payload)
        );
        assert_eq!(
            hex::encode(&*link.protect(&sent)),
            expected.replace(' ', ""),
            "{algorithm}"
        );
    }
}

#[test]
fn the_first_key_has_kid_zero_and_counts_from_one() {
    let wire = hex::encode(&*Link::on_payload(Algorithm::CoseA128Gcm).protect(&plain(0)));
    assert!(wire.contains("8343a10101a3044100064101"), "{wire}");
    let wire = hex::encode(&*Link::on_payload(Algorithm::CoseChaCha20Poly1305).protect(&plain(0)));
    assert!(wire.contains("8344a1011818a3044100064101"), "{wire}");
    let wire = hex::encode(&*Link::on_payload(Algorithm::BcbAes128Gcm).protect(&plain(0)));
    assert!(
        wire.contains("82014c000000000000000000000001820201"),
        "{wire}"
    );
}

#[test]
fn only_context_2_has_a_block_for_each_target() {
    let sent = builder(0).block(192, 0, TEXT).build(TEXT);
    let blocks = |algorithm| {
        security_blocks(&Link::new(&[policy(algorithm, &[PAYLOAD, 192])]).protect(&sent))
    };
    assert_eq!(
        blocks(Algorithm::BcbAes256Gcm),
        [(BCB, vec![1]), (BCB, vec![2])]
    );
    assert_eq!(blocks(Algorithm::CoseA256Gcm), [(BCB, vec![2, 1])]);
    assert_eq!(blocks(Algorithm::BibHmac384), [(BIB, vec![2, 1])]);
}

#[test]
fn a_target_loses_its_crc_only_in_the_contexts_of_rfc_9173() {
    for algorithm in KINDS {
        for crc in [Crc::Crc16, Crc::Crc32c] {
            let link = Link::on_payload(algorithm);
            let sent = builder(0)
                .primary_crc(crc)
                .block_crc(crc)
                .block(192, 0, b"kept")
                .build(&[7; 300]);
            let wire = link.protect(&sent);
            let kept = |bundle: &[u8]| {
                Bundle::parse(bundle)
                    .unwrap()
                    .block_of_type(192)
                    .unwrap()
                    .as_bytes()
                    .to_vec()
            };
            let payload_crc = Bundle::parse(&wire)
                .unwrap()
                .block_of_type(PAYLOAD)
                .unwrap()
                .crc();
            assert_eq!(
                payload_crc,
                if algorithm.context() == 3 {
                    crc
                } else {
                    Crc::None
                }
            );
            assert_eq!(kept(&wire), kept(&sent));
            assert_eq!(kept(&link.accept(&wire).unwrap()), kept(&sent));
        }
    }
}

#[test]
fn a_bib_is_encrypted_with_its_target_and_the_primary_block_keeps_one_in_the_clear() {
    for (mac, cipher) in [
        (KINDS[0], KINDS[1]),
        (KINDS[2], KINDS[3]),
        (KINDS[0], KINDS[3]),
        (KINDS[2], KINDS[1]),
    ] {
        let link = Link::new(&[policy(cipher, &[PAYLOAD]), policy(mac, &[PRIMARY, PAYLOAD])]);
        let wire = link.protect(&plain(0));
        let expected = match cipher.context() {
            2 => vec![(BCB, vec![1]), (BCB, vec![3]), (BIB, vec![0])],
            _ => vec![(BCB, vec![3, 1]), (BIB, vec![0])],
        };
        assert_eq!(security_blocks(&wire), expected);
        assert_eq!(link.accept(&wire).unwrap(), plain(0));
        assert_eq!(link.sender.usage(&sai(1)).unwrap().sent.operations, 2);
    }
}

#[test]
fn protecting_does_not_move_the_payload() {
    for algorithm in KINDS {
        let link = Link::on_payload(algorithm);
        let mut buffer = builder(0).block_crc(Crc::Crc32c).build(&[1; 65_530]);
        let address = |buffer: &Buffer| Bundle::parse(buffer).unwrap().payload().as_ptr();
        let before = address(&buffer);
        link.sender
            .protect(Point::EndToEnd, &mut buffer, NOW)
            .unwrap();
        assert_eq!(address(&buffer), before, "{algorithm}");
    }
}

#[test]
fn a_buffer_without_room_and_a_large_payload_pass_too() {
    for algorithm in KINDS {
        let link = Link::on_payload(algorithm);
        for len in [3 << 20, 5, 70_000] {
            let sent = builder(len)
                .block(192, 0, &[2; 1000])
                .build(&vec![1; len as usize]);
            let mut buffer = Buffer::from(sent.to_vec());
            link.sender
                .protect(Point::EndToEnd, &mut buffer, NOW)
                .unwrap();
            let mut buffer = Buffer::from(buffer.into_vec());
            link.receiver
                .accept(Point::EndToEnd, &mut buffer, NOW)
                .unwrap();
            assert!(buffer == sent);
        }
    }
}

#[test]
fn dtn_nodes_protect_and_accept() {
    let [a, b] = ["dtn://a/", "dtn://b/"].map(|id| id.parse::<bp_safe_bpsec::NodeId>().unwrap());
    let mut policy = policy(Algorithm::CoseA256Gcm, &[PAYLOAD]);
    (policy.local, policy.remote) = (Selector::Node(a.clone()), Selector::Node(b.clone()));
    let link = Link {
        sender: DataPlane::new(a.clone()),
        receiver: DataPlane::new(b.clone()),
    };
    link.sender
        .set_policies(vec![(Peers::Node(b.clone()), vec![policy.clone()])]);
    link.receiver
        .set_policies(vec![(Peers::Node(a.clone()), vec![mirror(&policy)])]);
    let (mut sending, mut receiving) = halves(&policy, (1, 2), 1);
    (sending.peer, receiving.peer) = (b.clone(), a.clone());
    link.install((sending, receiving));

    let mut bundle =
        link.protect(&between(a.endpoint(0, "out"), b.endpoint(0, "in"), CREATED, 0).build(TEXT));
    assert_eq!(types(&bundle), [BCB, PAYLOAD]);
    let verdict = link.receiver.accept(Point::EndToEnd, &mut bundle, NOW);
    assert_eq!(
        verdict,
        Ok(Verdict::Accepted {
            peer: a,
            sai: sai(1001),
            generation: Generation(0)
        })
    );
    assert_eq!(Bundle::parse(&bundle).unwrap().payload(), TEXT);
}
