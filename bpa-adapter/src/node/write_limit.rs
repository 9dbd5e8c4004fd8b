//! The limit on disk writes for bundles that anyone could have made.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use bp_safe_bpsec::NodeId;
use bp_safe_core::Now;

use crate::queue::TokenBucket;

/// Peers share a fixed number of token buckets, by a keyed hash.
#[derive(Default)]
pub(super) struct WriteLimit {
    buckets: [TokenBucket; 16],
    hasher: RandomState,
}

impl WriteLimit {
    const BYTES_PER_SECOND: u64 = 64 << 10;
    const BURST: Duration = Duration::from_secs(128);
    const COST_OF_A_WRITE: usize = 2048;

    pub(super) fn allow(&mut self, now: Now, peer: &NodeId, len: usize) -> bool {
        let index = self.hasher.hash_one(peer) as usize % self.buckets.len();
        let bucket = &mut self.buckets[index];
        let allowed = bucket.ready_at(Self::BURST) <= now.elapsed;
        if allowed {
            let cost = len + Self::COST_OF_A_WRITE;
            bucket.spend(now.elapsed, cost, Self::BYTES_PER_SECOND);
        }
        allowed
    }
}
