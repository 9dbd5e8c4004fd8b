//! Joins BP SAFE to a BPv7 agent.

#![forbid(unsafe_code)]

mod store;
mod sync;

#[cfg(feature = "sqlite")]
pub use store::SqliteStore;
pub use store::{Change, MemoryStore, Store, StoreError};
