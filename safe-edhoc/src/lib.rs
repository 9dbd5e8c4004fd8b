//! EDHOC (RFC 9528) and its credentials, free of I/O.

#![forbid(unsafe_code)]

mod cbor;
pub mod credential;
mod error;
mod identity;

pub use error::Error;
pub use identity::{IdCred, Identity, PeerIdentity};
