//! Where a node keeps what must outlive the process.

mod memory;
#[cfg(feature = "sqlite")]
mod sqlite;

use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

pub use memory::MemoryStore;
#[cfg(feature = "sqlite")]
pub use sqlite::SqliteStore;

/// A durable map from short opaque keys to opaque values.
///
/// A node reads its store once, when it opens, and from then on only writes. Two nodes must never
/// share a store. A store that goes back to an earlier state brings back what was erased.
pub trait Store: Send {
    /// Calls `visit` with the key and value of every record, in any order.
    fn load(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<(), StoreError>;

    /// Applies all of `changes`, in order, or none. `Ok` means that they will survive a power cut.
    fn apply(&mut self, changes: &[Change<'_>]) -> Result<(), StoreError>;

    /// Without this, the node keeps a copy of every waiting bundle in memory.
    #[doc(hidden)]
    fn read_back(&self) -> Option<Arc<dyn ReadBack>> {
        None
    }
}

/// Reads queued records from any thread, without waiting for a write to reach the disk.
#[allow(unreachable_pub, reason = "only this crate's stores implement it")]
pub trait ReadBack: Send + Sync {
    /// Whether [`read`](Self::read) would find the record.
    fn holds(&self, key: &[u8]) -> bool;

    /// The record's value.
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError>;
}

/// One record to write or erase.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Change<'a> {
    /// The record's key.
    pub key: &'a [u8],
    /// The new value, or `None` to erase the record if there is one.
    pub value: Option<&'a [u8]>,
    /// The record holds keys: once it is replaced or erased, no copy of it may remain.
    pub secret: bool,
    /// The record belongs to the node's queues. A list has only such changes or none, with the
    /// erasures last. The node repeats or undoes a list that fails, so it need not be atomic.
    #[cfg_attr(not(feature = "sqlite"), allow(dead_code))]
    pub(crate) is_queued: bool,
    /// A queued record that must be written together with the next one, or not at all.
    #[cfg_attr(not(feature = "sqlite"), allow(dead_code))]
    pub(crate) is_joined: bool,
    /// A queued erasure whose record nothing replaces, so that it may precede the list's writes.
    #[cfg_attr(not(feature = "sqlite"), allow(dead_code))]
    pub(crate) is_final: bool,
}

impl<'a> Change<'a> {
    /// A change from its parts.
    pub fn new(key: &'a [u8], value: Option<&'a [u8]>, secret: bool) -> Self {
        Self {
            key,
            value,
            secret,
            is_queued: false,
            is_joined: false,
            is_final: false,
        }
    }

    pub(crate) fn queued(key: &'a [u8], value: Option<&'a [u8]>, is_joined: bool) -> Self {
        Self {
            is_queued: true,
            is_joined,
            ..Self::new(key, value, false)
        }
    }
}

impl fmt::Debug for Change<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Change")
            .field("key", &self.key)
            .field("value_len", &self.value.map(<[u8]>::len))
            .field("secret", &self.secret)
            .finish()
    }
}

/// Why a store cannot be opened, read or written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// Another process has the store open.
    #[error("the state folder {0:?} is locked: another daemon is already running on it")]
    Locked(PathBuf),
    /// A later release wrote the store.
    #[error(
        "{store} has format version {version}, which is newer than this release reads; run a later release"
    )]
    Newer {
        /// The store's name.
        store: String,
        /// The version found.
        version: u32,
    },
    /// The store is damaged, or is not a store.
    #[error("{store} is corrupt ({reason}); move it away to start with no SAs")]
    Corrupt {
        /// The store's name.
        store: String,
        /// What is wrong with it.
        reason: String,
    },
    /// Reading or writing failed.
    #[error("the store failed: {0}")]
    Failed(String),
    /// There is no room for the write. Smaller ones, and erasures, may still succeed.
    #[error("the store failed: the disk is full: {0}")]
    Full(String),
}

impl StoreError {
    /// The error for a write that the system refused.
    pub(crate) fn of(kind: io::ErrorKind, text: String) -> Self {
        match kind {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full(text),
            _ => Self::Failed(text),
        }
    }
}
