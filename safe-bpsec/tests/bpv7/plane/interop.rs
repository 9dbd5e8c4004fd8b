//! Contexts 1 and 2 against two other implementations, in both directions.

use bp_safe_bpsec::block_type::{BCB, BIB, PAYLOAD, PRIMARY};
use bp_safe_bpsec::{Algorithm, Bundle, Crc, Protection, Service};
use bp7::bpsec::rfc9173::{bcb, bib};
use hardy_bpv7::bpsec::key::{EncAlgorithm, Key, KeyAlgorithm, KeySet, Operation, Type};
use hardy_bpv7::bpsec::rfc9173::ScopeFlags;
use hardy_bpv7::bpsec::{encryptor, signer};
use hardy_bpv7::bundle::ParsedBundle;

use super::{Link, TEXT, builder, flagged, key, plain, policy, types};

/// Every algorithm of the two contexts under every scope, with the key of a link's first SA.
fn cases() -> impl Iterator<Item = (Protection, u8, Vec<u8>)> {
    let algorithms = Algorithm::ALL
        .iter()
        .filter(|algorithm| algorithm.context() != 3);
    algorithms.flat_map(|&algorithm| {
        (0..8).map(move |flags| {
            (
                flagged(algorithm, flags),
                flags,
                key(algorithm, 1, 0).key.expose().to_vec(),
            )
        })
    })
}

fn hardy_key(algorithm: Algorithm, secret: &[u8]) -> Key {
    let (key_algorithm, enc_algorithm) = match algorithm {
        Algorithm::BibHmac256 => (KeyAlgorithm::HS256, None),
        Algorithm::BibHmac384 => (KeyAlgorithm::HS384, None),
        Algorithm::BibHmac512 => (KeyAlgorithm::HS512, None),
        Algorithm::BcbAes128Gcm => (KeyAlgorithm::Direct, Some(EncAlgorithm::A128GCM)),
        _ => (KeyAlgorithm::Direct, Some(EncAlgorithm::A256GCM)),
    };
    let operations = match algorithm.service() {
        Service::Integrity => [Operation::Sign, Operation::Verify],
        Service::Confidentiality => [Operation::Encrypt, Operation::Decrypt],
    };
    Key {
        key_type: Type::OctetSequence { key: secret.into() },
        key_algorithm: Some(key_algorithm),
        enc_algorithm,
        operations: Some(operations.into()),
        id: None,
        key_use: None,
    }
}

fn hardy_scope(flags: u8) -> ScopeFlags {
    ScopeFlags {
        include_primary_block: flags & 1 != 0,
        include_target_header: flags & 2 != 0,
        include_security_header: flags & 4 != 0,
        unrecognised: None,
    }
}

fn hardy_protect(bundle: &[u8], algorithm: Algorithm, flags: u8, secret: &[u8]) -> Box<[u8]> {
    let parsed = ParsedBundle::parse_with_keys(bundle, &KeySet::EMPTY)
        .unwrap()
        .bundle;
    let (key, source) = (hardy_key(algorithm, secret), "ipn:1.0".parse().unwrap());
    if algorithm.service() == Service::Integrity {
        let context = signer::Context::HMAC_SHA2(hardy_scope(flags));
        signer::Signer::new(&parsed, bundle)
            .sign_block(1, context, source, &key)
            .ok()
            .unwrap()
            .rebuild()
            .unwrap()
    } else {
        let context = encryptor::Context::AES_GCM(hardy_scope(flags));
        let encryptor =
            encryptor::Encryptor::new(&parsed, bundle).encrypt_block(1, context, source, &key);
        encryptor.ok().unwrap().rebuild().unwrap()
    }
}

#[test]
fn hardy_opens_ours_and_we_open_hardys() {
    for (protection, flags, secret) in cases() {
        let algorithm = protection.algorithm;
        let sent = builder(0).block_crc(Crc::Crc16).build(TEXT);
        let link = Link::on_payload(protection);
        let ours = link.protect(&sent);
        let keys = KeySet::new(vec![hardy_key(algorithm, &secret)]);
        let parsed = ParsedBundle::parse_with_keys(&ours, &keys).unwrap();
        assert!(!parsed.non_canonical);
        assert_eq!(
            parsed.bundle.block_data(1, &ours, &keys).unwrap().as_ref(),
            TEXT
        );
        if algorithm.service() == Service::Integrity {
            assert!(parsed.bundle.verify_block(1, &ours, &keys).unwrap());
        }

        let theirs = hardy_protect(&plain(1), algorithm, flags, &secret);
        assert_eq!(link.accept(&theirs), Ok(plain(1)), "{algorithm} {flags}");
        assert_eq!(link.refusal(&theirs), "replay", "Hardy's IVs are random");
    }
}

#[test]
fn an_encrypted_bib_passes_both_ways_with_hardy() {
    let (mac, cipher) = (Algorithm::BibHmac384, Algorithm::BcbAes256Gcm);
    let link = Link::new(&[policy(mac, &[PAYLOAD]), policy(cipher, &[PAYLOAD])]);
    let (mac_key, cipher_key) = (key(mac, 1, 0).key, key(cipher, 2, 0).key);
    let keys = KeySet::new(vec![
        hardy_key(mac, mac_key.expose()),
        hardy_key(cipher, cipher_key.expose()),
    ]);
    let ours = link.protect(&plain(0));
    let parsed = ParsedBundle::parse_with_keys(&ours, &keys).unwrap().bundle;
    assert_eq!(parsed.block_data(1, &ours, &keys).unwrap().as_ref(), TEXT);
    assert!(parsed.verify_block(1, &ours, &keys).unwrap());

    let theirs = hardy_protect(
        &hardy_protect(&plain(1), mac, 7, mac_key.expose()),
        cipher,
        7,
        cipher_key.expose(),
    );
    assert_eq!(types(&theirs).len(), 4);
    assert_eq!(link.accept(&theirs), Ok(plain(1)));
}

#[test]
fn bp7_opens_ours_and_we_open_bp7s() {
    for (protection, flags, secret) in cases() {
        let (variant, signs) = (
            protection.algorithm.code(),
            protection.algorithm.service() == Service::Integrity,
        );
        let link = Link::new(&[policy(
            protection.clone(),
            if signs {
                &[PRIMARY, PAYLOAD]
            } else {
                &[PAYLOAD]
            },
        )]);
        let ours = link.protect(&plain(0));
        let number = Bundle::parse(&ours)
            .unwrap()
            .block_of_type(if signs { BIB } else { BCB })
            .unwrap()
            .number();
        let mut received = bp7::Bundle::try_from(&ours[..]).unwrap();
        received.validate().unwrap();
        match signs {
            true => assert!(
                bib::verify(&received, number, &secret).unwrap(),
                "{protection}"
            ),
            false => bcb::decrypt(&mut received, number, &secret, bp7::crc::CRC_NO).unwrap(),
        }
        assert_eq!(received.payload().unwrap(), TEXT);

        let mut theirs = bp7::Bundle::try_from(&plain(1)[..]).unwrap();
        let source = bp7::EndpointID::with_ipn(1, 0).unwrap();
        if signs {
            let parameters = bib::BibSecurityContextParameter {
                sha_variant: Some((1, variant as u16)),
                wrapped_key: None,
                integrity_scope_flags: Some((3, flags.into())),
            };
            bib::sign(&mut theirs, &[0, 1], &secret, source, parameters).unwrap();
        } else {
            let parameters = bcb::BcbSecurityContextParameter {
                iv: None,
                aes_variant: Some(variant as _),
                wrapped_key: None,
                aad_scope_flags: Some(flags.into()),
            };
            bcb::encrypt(&mut theirs, 1, &secret, b"Twelve121212", source, parameters).unwrap();
        }
        let accepted = link.accept(&theirs.to_cbor()).unwrap();
        assert_eq!(
            (
                types(&accepted),
                Bundle::parse(&accepted).unwrap().payload()
            ),
            (vec![PAYLOAD], TEXT)
        );
    }
}
