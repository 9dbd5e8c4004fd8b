//! Tests that run the `bpsafe` binary as a user does, with real daemons on loopback.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![allow(dead_code)]

mod decode;
mod harness;
mod usage;
