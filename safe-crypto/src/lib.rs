//! Cryptographic primitives by COSE algorithm id.

#![forbid(unsafe_code)]
