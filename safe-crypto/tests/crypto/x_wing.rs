//! X-Wing, against the vectors of its draft and against bad input.

use std::convert::Infallible;

use bp_safe_crypto::rand_core::{SeedableRng, TryCryptoRng, TryRng};
use bp_safe_crypto::{Error, KeyType, Secret, XWingKey};
use rand_chacha::ChaCha8Rng;
use serde_json::Value;

use crate::unhex;

/// A random source that holds the bytes of one draw.
struct OneDraw(Vec<u8>);

impl TryRng for OneDraw {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        unreachable!("X-Wing draws only bytes")
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        unreachable!("X-Wing draws only bytes")
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Infallible> {
        out.copy_from_slice(&std::mem::take(&mut self.0));
        Ok(())
    }
}

impl TryCryptoRng for OneDraw {}

/// A key, a ciphertext for it, and the secret in that.
fn exchange() -> (XWingKey, Vec<u8>, Secret) {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    let key = XWingKey::generate(rng).unwrap();
    let (ciphertext, shared) = XWingKey::encapsulate(key.public(), rng).unwrap();
    (key, ciphertext, shared)
}

fn encapsulate(public: &[u8]) -> Result<(), Error> {
    XWingKey::encapsulate(public, &mut ChaCha8Rng::seed_from_u64(2)).map(drop)
}

#[test]
#[ignore = "needs the public vectors in BPSAFE_PUBLIC_VECTORS"]
fn the_drafts_vectors_are_reproduced() {
    let folder = std::env::var("BPSAFE_PUBLIC_VECTORS").unwrap();
    let file = std::fs::read(format!("{folder}/x-wing.json")).unwrap();
    let vectors: Vec<Value> = serde_json::from_slice(&file).unwrap();
    assert_eq!(vectors.len(), 3);
    for vector in vectors {
        let field = |name: &str| unhex(vector[name].as_str().unwrap());
        let key = XWingKey::generate(&mut OneDraw(field("seed"))).unwrap();
        assert_eq!(key.secret().expose(), field("sk"));
        assert_eq!(key.public(), field("pk"));
        let encapsulated = XWingKey::encapsulate(&field("pk"), &mut OneDraw(field("eseed")));
        assert_eq!(encapsulated, Ok((field("ct"), Secret::new(field("ss")))));
        assert_eq!(key.decapsulate(&field("ct")), Ok(Secret::new(field("ss"))));
    }
}

#[test]
fn a_key_rebuilt_from_its_seed_finds_the_secret() {
    let (key, ciphertext, shared) = exchange();
    let rebuilt = XWingKey::from_secret(key.secret()).unwrap();
    assert_eq!(rebuilt.public(), key.public());
    assert_eq!(rebuilt.decapsulate(&ciphertext), Ok(shared));
    assert_eq!(format!("{key:?}"), "XWingKey { .. }");
}

#[test]
fn the_secret_depends_on_both_parts_of_the_ciphertext() {
    let (key, ciphertext, shared) = exchange();
    for position in [0, 1087, 1088, 1119] {
        let mut changed = ciphertext.clone();
        changed[position] ^= 0x80;
        assert_ne!(key.decapsulate(&changed).unwrap(), shared, "{position}");
    }
}

#[test]
fn every_wrong_length_is_refused() {
    let (key, ..) = exchange();
    for len in 0..1300 {
        let bytes = vec![1; len];
        for (right, outcome) in [
            (32, XWingKey::from_secret(&bytes[..].into()).map(drop)),
            (1216, encapsulate(&bytes)),
            (1120, key.decapsulate(&bytes).map(drop)),
        ] {
            match outcome {
                Err(Error::Length { expected, .. }) => assert!(expected == right && len != right),
                other => assert_eq!((other, len), (Ok(()), right)),
            }
        }
    }
}

#[test]
fn a_coefficient_that_is_not_below_the_modulus_is_refused() {
    let (key, ..) = exchange();
    // Each three of the first 1,152 bytes hold two coefficients of 12 bits, least significant first.
    for (start, shift) in [(0, 0), (1149, 12)] {
        for (coefficient, outcome) in [
            (3328u32, Ok(())),
            (3329, Err(Error::InvalidEncapsulationKey)),
            (4095, Err(Error::InvalidEncapsulationKey)),
        ] {
            let mut public = key.public().to_vec();
            public[start..start + 3].copy_from_slice(&(coefficient << shift).to_le_bytes()[..3]);
            assert_eq!(encapsulate(&public), outcome, "{coefficient} at {start}");
        }
    }
}

#[test]
fn an_x25519_part_of_small_order_is_refused() {
    let (key, ciphertext, _) = exchange();
    for first in [0, 1] {
        let point = [&[first][..], &[0; 31]].concat();
        let refusal = Err(Error::InvalidPublicKey(KeyType::X25519));
        let public = [&key.public()[..1184], &point].concat();
        assert_eq!(encapsulate(&public), refusal);
        let ciphertext = [&ciphertext[..1088], &point].concat();
        assert_eq!(key.decapsulate(&ciphertext).map(drop), refusal);
    }
}
