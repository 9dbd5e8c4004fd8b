//! Where a node keeps what must outlive the process.

mod memory;
#[cfg(feature = "sqlite")]
mod sqlite;

use std::fmt;
use std::path::PathBuf;

pub use memory::MemoryStore;
#[cfg(feature = "sqlite")]
pub use sqlite::SqliteStore;

/// A durable map from short opaque keys to opaque values.
///
/// A node reads its store once, when it opens, and from then on only writes. Two nodes must never
/// share a store, and a store must never go back to an earlier state: either would repeat IVs.
pub trait Store: Send {
    /// Calls `visit` with the key and value of every record, in any order.
    fn load(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<(), StoreError>;

    /// Applies all of `changes`, in order, or none. `Ok` means that they will survive a power cut.
    fn apply(&mut self, changes: &[Change<'_>]) -> Result<(), StoreError>;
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
}

impl<'a> Change<'a> {
    /// A change from its parts.
    pub fn new(key: &'a [u8], value: Option<&'a [u8]>, secret: bool) -> Self {
        Self { key, value, secret }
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
    #[error(
        "{store} is corrupt ({reason}); move it away to start with no SAs, and never restore a backup of it"
    )]
    Corrupt {
        /// The store's name.
        store: String,
        /// What is wrong with it.
        reason: String,
    },
    /// Reading or writing failed.
    #[error("the store failed: {0}")]
    Failed(String),
}
