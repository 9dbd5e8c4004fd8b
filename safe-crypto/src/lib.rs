//! Cryptographic primitives by COSE algorithm id.
//!
//! This crate knows no protocol and has no random source of its own: randomness is an argument,
//! and signatures are deterministic, so a run can be replayed byte for byte. The one exception is
//! asked for by name: [`PrivateKey::hedged`].
//!
//! ```
//! use bp_safe_crypto::{AeadAlg, AeadKey, HashAlg};
//!
//! let prk = HashAlg::Sha256.extract(b"salt", b"shared secret");
//! let key = HashAlg::Sha256.expand(&prk, &[b"traffic"], AeadAlg::A256Gcm.key_len())?;
//! let key = AeadKey::new(AeadAlg::A256Gcm, key.expose())?;
//!
//! let mut text = *b"telemetry";
//! let tag = key.seal(&[7; 12], b"header", &mut text)?;
//! key.open(&[7; 12], b"header", &mut text, tag.as_ref())?;
//! assert_eq!(&text, b"telemetry");
//! # Ok::<(), bp_safe_crypto::Error>(())
//! ```
//!
//! # Backends
//!
//! By default everything is pure Rust. The `aws-lc` feature moves AES-GCM, ChaCha20/Poly1305, key
//! agreement, Ed25519 and ECDSA verification to AWS-LC, and changes no output. HMAC-SHA-256 moves
//! too on a CPU without SHA instructions. AES-CCM, the hashes and HKDF stay in Rust. So does ECDSA
//! signing, because AWS-LC offers only random nonces. Of ML-KEM, decapsulation moves. Key generation
//! and encapsulation stay, because AWS-LC takes no randomness from its caller for them.

#![forbid(unsafe_code)]

mod aead;
mod backend;
mod ephemeral;
mod error;
mod exchange;
mod gcm_iv;
mod hash;
mod key_wrap;
mod mac;
pub mod pkix;
mod private_key;
mod public_key;
mod secret;
mod tag;
mod x_wing;

pub use aead::{AeadAlg, AeadKey};
pub use ephemeral::{Curve, EphemeralKey};
pub use error::Error;
pub use exchange::ExchangeKey;
pub use gcm_iv::open_gcm;
pub use hash::{HashAlg, Hashed};
pub use key_wrap::unwrap_key;
pub use mac::MacKey;
pub use private_key::{IdentityKey, PrivateKey};
pub use public_key::{KeyType, PublicKey};
pub use rand_core::{self, CryptoRng};
pub use secret::Secret;
pub use tag::Tag;
pub use x_wing::XWingKey;

/// The backend in this build: `"aws-lc"` or `"pure-rust"`.
pub const BACKEND: &str = backend::NAME;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
