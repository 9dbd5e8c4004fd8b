//! Credentials, on their own and against OpenSSL and published examples.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod bad_input;
mod cross_check;
mod files;
mod forms;
mod maker;
mod openssl;
mod paths;
mod revocation;
mod rollover;
mod support;
mod vectors;
