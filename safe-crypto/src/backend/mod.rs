//! The seam between the public types and the libraries that do the arithmetic.
//!
//! A backend is six types with the same methods. Their callers check lengths and name the errors,
//! so a backend only answers `None`. Both backends give the same bytes and refuse the same input.

#[cfg(feature = "aws-lc")]
mod aws_lc;
#[cfg(all(test, feature = "aws-lc"))]
mod cross_check;
#[cfg_attr(
    feature = "aws-lc",
    allow(dead_code, reason = "AWS-LC falls back on only a part of it")
)]
mod portable;

#[cfg(feature = "aws-lc")]
pub(crate) use aws_lc::{Agreement, Cipher, Decapsulator, Mac, NAME, Signer, Verifier};
#[cfg(not(feature = "aws-lc"))]
pub(crate) use portable::{Agreement, Cipher, Decapsulator, Mac, NAME, Signer, Verifier};

// AWS-LC encapsulates only with randomness of its own.
pub(crate) use portable::encapsulate;
