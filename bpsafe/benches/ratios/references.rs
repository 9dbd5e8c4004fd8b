//! What we are compared with: the bare primitives, and two other BPSec implementations.

use std::hint::black_box;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use bp_safe_bpsec::{Algorithm, Bundle, block_type};
use bp7::bpsec::rfc9173::{bcb, bib};
use hardy_bpv7::bpsec::encryptor::{Context, Encryptor};
use hardy_bpv7::bpsec::key::{EncAlgorithm, Key, KeyAlgorithm, KeySet, Operation, Type};
use hardy_bpv7::bundle::ParsedBundle;
use hardy_bpv7::crc::CrcType;
use hardy_bpv7::editor::{Chunk, Editor};

use crate::measure::{Case, time};
use crate::ours::{self, KEY_BYTE, Load};

const KEY: [u8; 32] = [KEY_BYTE; 32];

fn cipher() -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &KEY).unwrap())
}

fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([1; 12])
}

/// AES-256-GCM in place, without associated data.
pub(crate) fn seal(load: Load) -> Case {
    let (key, mut texts) = (cipher(), vec![vec![0; load.len]; load.batch()]);
    Box::new(move || {
        texts.iter_mut().for_each(|text| text.fill(0x5a));
        time(texts.len(), || {
            for text in &mut texts {
                black_box(
                    &key.seal_in_place_separate_tag(nonce(), Aad::empty(), black_box(text))
                        .unwrap(),
                );
            }
        })
    })
}

pub(crate) fn open(load: Load) -> Case {
    let (key, mut sealed) = (cipher(), vec![0x5a; load.len]);
    key.seal_in_place_append_tag(nonce(), Aad::empty(), &mut sealed)
        .unwrap();
    let mut texts = vec![sealed.clone(); load.batch()];
    Box::new(move || {
        texts
            .iter_mut()
            .for_each(|text| text.copy_from_slice(&sealed));
        time(texts.len(), || {
            for text in &mut texts {
                black_box(
                    key.open_in_place(nonce(), Aad::empty(), black_box(text))
                        .unwrap(),
                );
            }
        })
    })
}

/// HMAC-SHA-256.
pub(crate) fn mac(load: Load) -> Case {
    let key = hmac::Key::new(hmac::HMAC_SHA256, &KEY);
    repeat(load, vec![0x5a; load.len], move |text| {
        hmac::sign(&key, text)
    })
}

/// Times `work` on a batch of copies of `input`, so that it meets the same caches as we do.
fn repeat<T>(load: Load, input: Vec<u8>, work: impl Fn(&[u8]) -> T + 'static) -> Case {
    let mut copies = vec![input.clone(); load.batch()];
    Box::new(move || {
        copies
            .iter_mut()
            .for_each(|copy| copy.copy_from_slice(&input));
        time(copies.len(), || {
            copies
                .iter()
                .for_each(|copy| drop(black_box(work(black_box(copy)))))
        })
    })
}

fn hardy_key() -> Key {
    Key {
        key_type: Type::OctetSequence { key: KEY.into() },
        key_algorithm: Some(KeyAlgorithm::Direct),
        enc_algorithm: Some(EncAlgorithm::A256GCM),
        operations: Some([Operation::Encrypt, Operation::Decrypt].into()),
        id: None,
        key_use: None,
    }
}

pub(crate) fn hardy_protect(load: Load) -> Case {
    let (key, source) = (
        hardy_key(),
        "ipn:1.0".parse::<hardy_bpv7::eid::Eid>().unwrap(),
    );
    repeat(load, load.bundle(2, 0).into_vec(), move |bytes| {
        let bundle = ParsedBundle::parse_with_keys(bytes, &KeySet::EMPTY)
            .unwrap()
            .bundle;
        let context = Context::AES_GCM(Default::default());
        let encryptor =
            Encryptor::new(&bundle, bytes).encrypt_block(1, context, source.clone(), &key);
        encryptor.ok().unwrap().rebuild().unwrap()
    })
}

/// Hardy gives a decrypted block a CRC. We add none at the destination, so it is spared that work.
pub(crate) fn hardy_accept(load: Load) -> Case {
    let keys = KeySet::new(vec![hardy_key()]);
    let accept = move |bytes: &[u8]| {
        let bundle = ParsedBundle::parse_with_keys(bytes, &keys).unwrap().bundle;
        let editor = Editor::new(&bundle, bytes)
            .remove_encryption(1, &keys)
            .ok()
            .unwrap();
        let editor = editor
            .update_block(1)
            .ok()
            .unwrap()
            .with_crc_type(CrcType::None)
            .rebuild();
        Chunk::flatten(editor.rebuild().unwrap(), bytes)
    };
    let protected = ours::protected(load);
    assert!(
        *accept(&protected) == *load.bundle(2, 0),
        "Hardy must do the same job"
    );
    repeat(load, protected, accept)
}

/// Less than the whole job: it yields the payload, and no bundle.
pub(crate) fn hardy_decrypt(load: Load) -> Case {
    let keys = KeySet::new(vec![hardy_key()]);
    repeat(load, ours::protected(load), move |bytes| {
        let bundle = ParsedBundle::parse_with_keys(bytes, &keys).unwrap().bundle;
        bundle.block_data(1, bytes, &keys).unwrap().as_ref().len()
    })
}

pub(crate) fn bp7_protect(load: Load) -> Case {
    let source = bp7::EndpointID::with_ipn(1, 0).unwrap();
    repeat(load, load.bundle(2, 0).into_vec(), move |bytes| {
        let mut bundle = bp7::Bundle::try_from(bytes).unwrap();
        if load.algorithm == Algorithm::BibHmac256 {
            let parameters = bib::BibSecurityContextParameter {
                sha_variant: Some((1, 5)),
                ..Default::default()
            };
            bib::sign(&mut bundle, &[1], &KEY, source.clone(), parameters).unwrap();
        } else {
            bcb::encrypt(
                &mut bundle,
                1,
                &KEY,
                &[1; 12],
                source.clone(),
                Default::default(),
            )
            .unwrap();
        }
        bundle.to_cbor()
    })
}

pub(crate) fn bp7_accept(load: Load) -> Case {
    let protected = ours::protected(load);
    let block = Bundle::parse(&protected).unwrap().blocks().next().unwrap();
    let (signed, number) = (block.block_type() == block_type::BIB, block.number());
    repeat(load, protected, move |bytes| {
        let mut bundle = bp7::Bundle::try_from(bytes).unwrap();
        match signed {
            true => assert!(bib::accept(&mut bundle, number, &KEY, bp7::crc::CRC_NO).unwrap()),
            false => bcb::decrypt(&mut bundle, number, &KEY, bp7::crc::CRC_NO).unwrap(),
        }
        bundle.to_cbor()
    })
}
