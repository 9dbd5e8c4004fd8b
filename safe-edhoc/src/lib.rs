//! EDHOC (RFC 9528) and its credentials, free of I/O.
//!
//! It has methods 0 to 3, cipher suites 0 to 6 and 24, suite negotiation, error messages, EAD,
//! message_4, the exporter and KeyUpdate. Messages are byte strings that the caller carries, and
//! randomness is an argument. Two [private-use suites](Suite::HYBRID) have a hybrid key exchange.
//!
//! Each state is a type that the next step consumes, so no message can be built twice:
//!
//! - The initiator goes from [`AwaitingMessage2`] through [`ReceivedMessage2`] and
//!   [`AwaitingMessage4`] to a [`Session`].
//! - The responder goes from [`Message1`] through [`AwaitingMessage3`] and [`ReceivedMessage3`] to
//!   a [`Session`].
//!
//! A refused message hands the state back in a [`Rejected`], so a forgery need not end a
//! handshake. The waiting states can be saved, to outlive a restart. The [`credential`] module
//! reads certificates and keys, and decides whom to trust.
//!
//! # Example
//!
//! Two parties that know each other's raw public keys:
//!
//! ```
//! use std::sync::Arc;
//!
//! use bp_safe_edhoc::credential::CredentialError;
//! use bp_safe_edhoc::crypto::{CryptoRng, IdentityKey, KeyType, PrivateKey};
//! use bp_safe_edhoc::{AwaitingMessage2, ConnectionId, Error, IdCred, Identity};
//! use bp_safe_edhoc::{Message1, Method, PeerIdentity, Suite};
//!
//! fn party(kid: &[u8], rng: &mut dyn CryptoRng) -> Result<Identity, Error> {
//!     let key = PrivateKey::generate(KeyType::X25519, rng)?;
//!     // A CWT Claims Set with nothing but the key: {8: {1: {1: 1, -1: 4, -2: x}}}.
//!     let head = b"\xa1\x08\xa1\x01\xa3\x01\x01\x20\x04\x21\x58\x20";
//!     let cred = [head, key.public_key().as_bytes()].concat();
//!     Ok(Identity::new_unchecked(IdCred::from_kid(kid), cred, Arc::new(key)))
//! }
//!
//! fn trust_only(peer: &Identity, named: &IdCred) -> Result<PeerIdentity, CredentialError> {
//!     if named != peer.id_cred() {
//!         return Err(CredentialError::Unknown(format!("{named:?}")));
//!     }
//!     Ok(PeerIdentity::new(peer.cred().to_vec(), peer.public_key().clone()))
//! }
//!
//! # use bp_safe_edhoc::crypto::rand_core::SeedableRng;
//! # let rng = &mut rand_chacha::ChaCha20Rng::seed_from_u64(0);
//! // `rng` is a `CryptoRng` that the operating system has seeded.
//! let (lander, orbiter) = (party(b"L", rng)?, party(b"O", rng)?);
//! let (method, suites) = (Method::StaticStatic, &Suite::ALL[..1]);
//! let (c_i, c_r) = (ConnectionId::new([1])?, ConnectionId::new([2])?);
//!
//! let (initiator, message_1) = AwaitingMessage2::start(method, suites, suites[0], c_i, &[], rng)?;
//!
//! let responder = Message1::parse(&message_1, &[])?;
//! let (responder, message_2) = responder.write_message_2(suites, &orbiter, c_r, &[], rng)?;
//!
//! let initiator = initiator.read_message_2(&message_2, &[], |id| trust_only(&orbiter, id))?;
//! let (initiator, message_3) = initiator.write_message_3(&lander, &[])?;
//!
//! let responder = responder.read_message_3(&message_3, &[], |id| trust_only(&lander, id))?;
//! let (at_orbiter, message_4) = responder.write_message_4(&[])?;
//!
//! let (at_lander, _ead_4) = initiator.read_message_4(&message_4, &[])?;
//! assert_eq!(at_lander.export(32768, b"", 16)?, at_orbiter.export(32768, b"", 16)?);
//! # Ok::<(), Error>(())
//! ```

#![forbid(unsafe_code)]
#![allow(
    clippy::result_large_err,
    reason = "a refusal hands back the state, which is as large as the next one"
)]

mod cbor;
mod connection_id;
pub mod credential;
mod ead;
mod error;
mod error_message;
mod identity;
mod initiator;
pub mod limits;
mod message;
mod proof;
mod responder;
mod saved;
mod schedule;
mod session;
mod suite;

pub use bp_safe_crypto as crypto;
pub use connection_id::ConnectionId;
pub use ead::Ead;
pub use error::{Error, Rejected};
pub use error_message::ErrorMessage;
pub use identity::{IdCred, Identity, KeyUse, PeerIdentity};
pub use initiator::{AwaitingMessage2, AwaitingMessage4, ReceivedMessage2};
pub use responder::{AwaitingMessage3, Message1, ReceivedMessage3};
pub use schedule::kdf;
pub use session::Session;
pub use suite::{Method, Role, Suite};
