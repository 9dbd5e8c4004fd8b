use bp_safe_crypto::{AeadAlg, AeadKey, Error, HashAlg, MacKey, Secret};

use crate::answers::{HASHED, SEALED, TEXT};
use crate::{counting, unhex};

fn key_and_nonce(alg: AeadAlg) -> (AeadKey, Vec<u8>) {
    (
        AeadKey::new(alg, &counting(1, alg.key_len())).unwrap(),
        counting(64, alg.nonce_len()),
    )
}

#[test]
fn ciphers_give_the_known_answers() {
    for (alg, sealed) in SEALED {
        let (key, nonce) = key_and_nonce(alg);
        let mut text = TEXT.to_vec();
        let tag = key.seal(&nonce, b"header", &mut text).unwrap();
        assert_eq!([&text, tag.as_ref()].concat(), unhex(sealed), "{alg:?}");
        assert_eq!(tag.as_ref().len(), alg.tag_len());

        let mut out = vec![0; text.len()];
        key.open_into(&nonce, b"header", &text, tag.as_ref(), &mut out)
            .unwrap();
        key.open(&nonce, b"header", &mut text, tag.as_ref())
            .unwrap();
        assert_eq!((&text[..], &out[..]), (TEXT, TEXT));
    }
}

#[test]
fn any_change_fails_to_open_and_releases_no_plaintext() {
    for (alg, sealed) in SEALED {
        let (key, nonce) = key_and_nonce(alg);
        let input = [&nonce[..], b"header", &unhex(sealed)].concat();
        let flipped = (0..input.len()).map(|at| {
            let mut changed = input.clone();
            changed[at] ^= 1;
            changed
        });
        let short_tag = input[..input.len() - 1].to_vec();
        for changed in flipped.chain([short_tag]) {
            let (nonce, rest) = changed.split_at(nonce.len());
            let (aad, rest) = rest.split_at(b"header".len());
            let (ciphertext, tag) = rest.split_at(TEXT.len());
            let (mut text, mut out) = (ciphertext.to_vec(), vec![1; TEXT.len()]);
            assert_eq!(key.open(nonce, aad, &mut text, tag), Err(Error::BadTag));
            assert_eq!(
                key.open_into(nonce, aad, ciphertext, tag, &mut out),
                Err(Error::BadTag)
            );
            assert_eq!([text, out].concat(), vec![0; 2 * TEXT.len()]);
        }
    }
}

#[test]
fn wrong_lengths_are_named() {
    let what = |error| match error {
        Error::Length { what, .. } => what,
        other => panic!("{other}"),
    };
    for (alg, _) in SEALED {
        let (key, nonce) = key_and_nonce(alg);
        assert_eq!(what(AeadKey::new(alg, &[0; 24]).unwrap_err()), "key");
        assert_eq!(
            what(key.seal(&nonce[1..], b"", &mut []).unwrap_err()),
            "nonce"
        );
        assert_eq!(
            what(key.open(&[], b"", &mut [], &[0; 16]).unwrap_err()),
            "nonce"
        );
        let error = key
            .open_into(&nonce, b"", b"abc", &[0; 16], &mut [0; 2])
            .unwrap_err();
        assert_eq!(what(error), "output buffer");
    }
    assert_eq!(
        what(
            HashAlg::Sha384
                .expand(&Secret::new(vec![0; 32]), &[], 1)
                .unwrap_err()
        ),
        "pseudorandom key"
    );
}

#[test]
fn ccm_stops_at_its_length_field() {
    let (key, nonce) = key_and_nonce(AeadAlg::AesCcm16_64_128);
    key.seal(&nonce, b"", &mut vec![0; 65_535]).unwrap();
    let error = key.seal(&nonce, b"", &mut vec![0; 65_536]).unwrap_err();
    assert!(matches!(error, Error::TooLong { limit: 65_535, .. }));
    assert_eq!(
        key.open(&nonce, b"", &mut vec![0; 65_536], &[0; 8]),
        Err(Error::BadTag)
    );
}

#[test]
fn hashes_macs_and_hkdf_give_the_known_answers() {
    let (head, tail) = TEXT.split_at(7);
    for (hash, digest, mac, okm) in HASHED {
        assert_eq!(*hash.digest(&[head, tail]), unhex(digest));
        assert_eq!(hash.output_len(), unhex(digest).len());
        assert_eq!(
            hash.expand(&hash.extract(b"salt", TEXT), &[b"in", b"fo"], 70)
                .unwrap()
                .expose(),
            unhex(okm)
        );

        let (key, mac) = (MacKey::new(hash, &counting(1, 32)), unhex(mac));
        assert_eq!(key.sign(&[head, tail]).as_ref(), mac);
        assert_eq!(key.verify(&[TEXT], &mac), Ok(()));
        for (text, tag) in [(head, &mac[..]), (TEXT, &mac[..16]), (TEXT, &[])] {
            assert_eq!(key.verify(&[text], tag), Err(Error::BadTag));
        }
    }
}

#[test]
fn hkdf_stops_at_255_blocks_before_it_allocates() {
    let prk = HashAlg::Sha256.extract(b"", b"");
    assert_eq!(HashAlg::Sha256.expand(&prk, &[], 8160).unwrap().len(), 8160);
    for len in [8161, usize::MAX] {
        assert!(matches!(
            HashAlg::Sha256.expand(&prk, &[], len),
            Err(Error::TooLong { limit: 8160, .. })
        ));
    }
}

#[test]
fn cose_ids_are_those_of_the_registry() {
    let ciphers = [1, 3, 24, 10, 30, 2].map(AeadAlg::from_cose_id);
    assert_eq!(ciphers[..5], SEALED.map(|(alg, _)| Some(alg)));
    let hashes = [-16, -43, -44, -14].map(HashAlg::from_cose_id);
    assert_eq!(hashes[..3], HASHED.map(|(alg, ..)| Some(alg)));
    assert_eq!((ciphers[5], hashes[3]), (None, None));
}

#[test]
fn secrets_do_not_print() {
    let key = [0xab; 16];
    assert_eq!(format!("{:?}", Secret::from(&key[..])), "Secret(16 bytes)");
    assert_eq!(
        format!("{:?}", MacKey::new(HashAlg::Sha256, &key)),
        "MacKey { .. }"
    );
    assert_eq!(
        format!("{:?}", AeadKey::new(AeadAlg::A128Gcm, &key).unwrap()),
        "AeadKey { alg: A128Gcm, .. }"
    );
}
