//! The certificate authority of a BP SAFE fleet, and both sides of a node's enrolment.
//!
//! An [`Authority`] is a folder with the CA's keys and its register. It certifies a signing request
//! at once, or makes an [`Invitation`]. The invited node then runs an [`Enrolment`], and the CA
//! answers with [`Authority::step`], through a store that neither of them trusts.
//!
//! All times are seconds since 1970, and all durations are seconds. The caller gives the time.

#![forbid(unsafe_code)]

mod authority;
mod enrolment;
mod folder;
mod invitation;
mod phases;
mod register;
pub mod roster;
mod serve;

pub use authority::{Authority, Entry, Publication, Revocation, Standing, Terms};
pub use enrolment::{Enrolment, Progress};
pub use folder::Import;
pub use invitation::Invitation;
pub use phases::Grant;
pub use serve::{Step, Task};

use bp_safe_edhoc::credential::CredentialError;

/// Why the CA or an enrolment cannot go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A request to the store failed. The enrolment can carry on once that is mended.
    #[error(transparent)]
    Repository(#[from] bp_safe_sae::Error),
    /// The enrolment has failed, and its invitation is spent.
    #[error("{0}")]
    Refused(String),
    /// A key, a certificate or a request cannot be used.
    #[error(transparent)]
    Credential(#[from] CredentialError),
    /// One of the CA's own files cannot be read or written.
    #[error("{0}")]
    Storage(String),
    /// What the caller asks for makes no sense, or is past a limit.
    #[error("{0}")]
    Invalid(String),
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Storage(format!("the CA's register: {error}"))
    }
}

impl From<bp_safe_eca::Error> for Error {
    fn from(error: bp_safe_eca::Error) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<bp_safe_crypto::Error> for Error {
    fn from(error: bp_safe_crypto::Error) -> Self {
        Self::Invalid(error.to_string())
    }
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
