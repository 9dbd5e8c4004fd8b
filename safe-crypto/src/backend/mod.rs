//! The seam between the public types and the libraries that do the arithmetic.
//!
//! A backend is four types with the same methods. Their callers check lengths and name the errors,
//! so a backend only answers `None`.

mod portable;

pub(crate) use portable::{Agreement, Cipher, Signer, Verifier};
