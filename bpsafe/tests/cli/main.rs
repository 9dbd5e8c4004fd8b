//! Tests that run the `bpsafe` binary as a user does, with real daemons on loopback.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod bridge;
#[cfg(target_os = "linux")]
mod bsl;
mod config;
mod decode;
mod defaults;
#[cfg(target_os = "linux")]
mod dtn7;
mod durability;
mod expiry;
mod export;
#[cfg(feature = "fleet")]
mod fleet;
#[cfg(target_os = "linux")]
mod flood;
#[cfg(target_os = "linux")]
mod gateway;
mod hardy;
mod harness;
#[cfg(target_os = "linux")]
mod lab;
mod manual;
mod mistakes;
mod operation;
mod peers;
mod pki;
mod policy_changes;
mod post_quantum;
mod relays;
mod released;
mod reload;
#[cfg(target_os = "linux")]
mod sessions;
mod setup;
mod sim;
mod traffic;
mod tshark;
mod usage;
mod vectors;
