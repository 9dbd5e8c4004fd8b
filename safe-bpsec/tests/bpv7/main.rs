//! Bundles, selectors and the data plane, through the public interface.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod eid;
mod fragments;
mod ion;
mod pattern;
mod plane;
mod set_logic;
mod transit;
mod view;

use bp_safe_bpsec::{BundleBuilder, DtnTime, Eid, Timestamp};

/// A bundle from `ipn:1.7` to `ipn:2.7` that lives for ten seconds.
fn builder(created: u64) -> BundleBuilder {
    let timestamp = Timestamp::new(DtnTime(created), 0);
    BundleBuilder::new(Eid::ipn(0, 1, 7), Eid::ipn(0, 2, 7), timestamp).lifetime(10_000)
}

/// The data of a security block in a private context. Each target's one result is its number.
fn security_block(targets: &[u8]) -> Vec<u8> {
    let count = [0x80 + targets.len() as u8];
    let shared = hex::decode("20018202820100818201f5").unwrap();
    let results: Vec<u8> = targets.iter().flat_map(|n| [0x81, 0x82, 1, *n]).collect();
    [&count, targets, &shared, &count, &results].concat()
}
