//! Ephemeral Compute Attestation (draft-ritz-eca-00), with the profile ECA-VM-v1 of
//! draft-ritz-eca-impl-00. A new instance, the [`Attester`], proves to a [`Verifier`] that it
//! holds the [`Factors`] which it was given.
//!
//! | Phase | From | Made by | Checked by |
//! | --- | --- | --- | --- |
//! | 1 | Attester | [`Attester::proof`] | [`Verifier::challenge`], at gates 1 to 4 |
//! | 2 | Verifier | [`Verifier::challenge`] | [`Attester::open_challenge`] |
//! | 3 | Attester | [`Challenged::evidence`] | [`Verifier::appraise`], at gates 5 to 11 |
//! | Result | Verifier | [`Verifier::appraise`] | [`Challenged::request`] |
//! | 4 | Attester | [`Challenged::request`] | [`Verifier::open_request`] |
//! | Answer | Verifier | [`Verifier::answer`] | [`Challenged::open_answer`] |
//!
//! The fourth phase is not in the drafts. In it the Attester presents its Attestation Result with a
//! request of the application's own, such as one for a certificate.
//!
//! Nothing here reads a file, a clock or the network. An artifact is the content of one file.

#![forbid(unsafe_code)]

mod attester;
mod claims;
mod error;
mod factors;
#[cfg(test)]
mod tests;
mod verifier;
mod wire;

pub use attester::{Attester, Challenged};
pub use error::{Error, Gate};
pub use factors::{Factors, MIN_FACTOR_LEN};
pub use verifier::{Appraisal, Verifier};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
