//! What keeps queues bounded and fair.

mod budget;
mod fair;
mod ration;
mod recent;
mod shares;

pub(crate) use budget::{Budget, Charge};
pub(crate) use fair::FairQueue;
pub(crate) use ration::Ration;
pub(crate) use recent::Recent;
pub(crate) use shares::Shares;

/// What a queued item is charged beyond its bytes, so that one limit bounds both size and number.
const ITEM_OVERHEAD: usize = 512;

/// What an item of `len` bytes counts against a limit.
fn cost(len: usize) -> usize {
    len.saturating_add(ITEM_OVERHEAD)
}
