//! Bundles under a key of their own, which travels with them wrapped under the SA's key.

use aes_kw::{KeyInit, KwAes256};
use bp_safe_bpsec::block_type::PAYLOAD;
use bp_safe_bpsec::{Algorithm, Buffer, Bundle, Protection};

use super::{Link, TEXT, flagged, halves, key, plain, policy, with_edit};

const BOTH: [Algorithm; 2] = [Algorithm::BibHmac256, Algorithm::BcbAes256Gcm];

/// Bundle `sequence` under the key that `seed` gives, which is wrapped under that of `kek_seed`.
/// The SA of [`Link::on_payload`] has the seed 1. Every such bundle has the same IV.
fn wrapped(protection: &Protection, sequence: u64, seed: u32, kek_seed: u32) -> Vec<u8> {
    let policies = [policy(protection.clone(), &[PAYLOAD])];
    let sender = Link::without_sas(&policies);
    sender.install(halves(&policies[0], (1, 2), seed));
    let [content, kek] = [seed, kek_seed].map(|seed| key(protection.algorithm, seed, 0).key);
    let mut wrapped = [0; 40];
    let kek = KwAes256::new_from_slice(kek.expose()).unwrap();
    kek.wrap_key(content.expose(), &mut wrapped).unwrap();
    let wrapped = hex::encode(wrapped);
    let (from, to) = match protection.algorithm.context() {
        1 => ("82820105", format!("8382025828{wrapped}820105")),
        _ => ("8382014c", format!("8482035828{wrapped}82014c")),
    };
    with_edit(&sender.protect(&plain(sequence)), from, &to).to_vec()
}

fn payload(bundle: &Buffer) -> Vec<u8> {
    Bundle::parse(bundle).unwrap().payload().to_vec()
}

#[test]
fn fresh_keys_may_share_an_iv_and_each_bundle_passes_once() {
    for protection in BOTH.map(Protection::new) {
        let link = Link::on_payload(protection.clone());
        link.accept(&link.protect(&plain(0))).unwrap();
        let bundles = [2, 3].map(|seed| wrapped(&protection, seed.into(), seed, 1));
        for bundle in &bundles {
            assert_eq!(payload(&link.accept(bundle).unwrap()), TEXT);
        }
        for bundle in &bundles {
            assert_eq!(link.refusal(bundle), "replay");
        }
    }
}

#[test]
fn a_key_that_is_wrapped_under_another_key_or_under_itself_is_refused() {
    for protection in BOTH.map(Protection::new) {
        let link = Link::on_payload(protection.clone());
        for (seed, kek_seed) in [(2, 3), (1, 3), (1, 1)] {
            let bundle = wrapped(&protection, 0, seed, kek_seed);
            assert_eq!(link.refusal(&bundle), "unverified");
        }
    }
}

#[test]
fn a_ciphertext_is_a_replay_under_another_primary_block_too() {
    let protection = flagged(Algorithm::BcbAes256Gcm, 6);
    let link = Link::on_payload(protection.clone());
    link.accept(&wrapped(&protection, 0, 2, 1)).unwrap();
    assert_eq!(link.refusal(&wrapped(&protection, 1, 2, 1)), "replay");
}

#[test]
fn an_hmac_key_that_is_no_aes_key_unwraps_nothing() {
    let link = Link::on_payload(Algorithm::BibHmac384);
    let with_key = format!("8382025818{}820106", "00".repeat(24));
    let bundle = with_edit(&link.protect(&plain(0)), "82820106", &with_key);
    assert_eq!(link.refusal(&bundle), "unsupported");
}
