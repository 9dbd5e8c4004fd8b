//! What keeps queues bounded and fair.

mod budget;
mod fair;
mod recent;
mod shares;
mod token_bucket;

pub(crate) use budget::{Budget, Charge};
pub(crate) use fair::FairQueue;
pub(crate) use recent::Recent;
pub(crate) use shares::Shares;
pub(crate) use token_bucket::TokenBucket;

/// What a queued item is charged beyond its bytes, so that one limit bounds both size and number.
const ITEM_OVERHEAD: usize = 512;

/// What an item of `len` bytes counts against a limit.
pub(crate) fn cost(len: usize) -> usize {
    len.saturating_add(ITEM_OVERHEAD)
}
