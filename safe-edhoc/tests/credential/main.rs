//! Credentials, against OpenSSL and published examples.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod bad_input;
mod files;
mod forms;
mod openssl;
mod paths;
mod revocation;
mod support;
mod vectors;
