//! Credentials, and the trust placed in them.
//!
//! A [`Credential`] is an X.509 certificate, a C509 certificate or a raw public key. With its
//! private key it gives the [`Identity`](crate::Identity) that one side presents. The other side
//! holds a [`Trust`], whose [`verify`](Trust::verify) turns the ID_CRED of a message into the
//! peer's key or into the reason for refusing it. Nothing here reads a file, a clock or the
//! network.

mod asn1;
mod c509;
mod catalogue;
mod cbor;
mod ccs;
mod certificate;
mod crl;
mod end_entity;
mod error;
mod expiry;
mod file;
mod issue;
mod issuer;
mod key;
mod kind;
mod path;
mod profile;
mod reference;
mod signature;
mod stand_in;
mod time;
mod trust;

pub use end_entity::Credential;
pub use error::CredentialError;
pub use expiry::Expiry;
pub use file::MAX_FILE_SIZE;
pub use issue::{
    parse_signing_request, self_signed, self_signed_c509, self_signed_ca, signing_request,
};
pub use issuer::{Issuer, IssuerKey, certificates_pem};
pub use key::{parse_private_key, parse_public_key, parse_rsa_private_key, private_key_pem};
pub use kind::{CredentialKind, ParseKindError};
pub use profile::Profile;
pub use time::{NO_EXPIRY, Time};
pub use trust::{Trust, Verified};
