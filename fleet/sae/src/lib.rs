//! Static Artifact Exchange (draft-ritz-sae-00): two peers talk through a passive store, and
//! neither listens.
//!
//! An [`Exchange`] goes through [`Phase`]s. One peer publishes the artifacts of a phase and then an
//! empty status. The other polls for that status, with a [`Backoff`], and then fetches the
//! artifacts. A status that is not empty ends the exchange. The store is a [`Repository`], which
//! [`Location::open`] gives for a folder or an HTTPS URL.
//!
//! The store is not trusted, and this crate does not authenticate artifacts. That is the job of the
//! protocol above it.

#![forbid(unsafe_code)]

mod backoff;
mod exchange;
mod folder;
#[cfg(feature = "https")]
pub mod http;
mod repository;

pub use backoff::Backoff;
pub use exchange::{CODES, Exchange, MAX_ARTIFACT_SIZE, Phase, Status};
pub use repository::{Location, Name, Repository};

/// Why a request to the store failed. The text names the request, and says what to do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store cannot be reached at present, so a later attempt may succeed.
    #[error("{0}")]
    Unavailable(String),
    /// The store refuses, or is not the one that was meant. Someone has to correct that.
    #[error("{0}")]
    Refused(String),
    /// An artifact is larger than [`MAX_ARTIFACT_SIZE`]. This has its name.
    #[error("{0} is larger than {kib} KiB", kib = MAX_ARTIFACT_SIZE >> 10)]
    TooLarge(String),
    /// The caller gave a location, name or root certificate that cannot be used.
    #[error("{0}")]
    Invalid(String),
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
