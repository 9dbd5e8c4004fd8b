//! Tests of both signed forms through the public interface.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod exchange;
mod mice;
mod response;
mod vectors;

use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey, Secret};
use bp_safe_signed_http::Trust;

const URL: &str = "https://example.org/file?v=1";
const NOW: u64 = 1_800_000_000;

fn key(key_type: KeyType, seed: u8) -> PrivateKey {
    PrivateKey::from_secret(key_type, &Secret::new(vec![seed; 32])).unwrap()
}

fn ed25519(seed: u8) -> PrivateKey {
    key(KeyType::Ed25519, seed)
}

fn trust(key: &PrivateKey) -> Trust {
    Trust::Key(key.public_key().clone())
}
