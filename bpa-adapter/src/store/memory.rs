//! A store that lasts as long as the process.

use std::collections::BTreeMap;
use std::sync::Arc;

use bp_safe_crypto::Secret;

use super::{Change, Store, StoreError};
use crate::sync::Lock;

/// Keeps records in memory, so a node negotiates new SAs each time that its process starts.
///
/// Clones share their records. Opening a node on a clone, once the first node has gone, is a restart.
#[derive(Clone, Debug, Default)]
pub struct MemoryStore(Arc<Lock<BTreeMap<Vec<u8>, Secret>>>);

impl MemoryStore {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Store for MemoryStore {
    fn load(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<(), StoreError> {
        for (key, value) in self.0.lock().iter() {
            visit(key, value.expose());
        }
        Ok(())
    }

    fn apply(&mut self, changes: &[Change<'_>]) -> Result<(), StoreError> {
        let mut records = self.0.lock();
        for change in changes {
            match change.value {
                Some(value) => records.insert(change.key.to_vec(), value.into()),
                None => records.remove(change.key),
            };
        }
        Ok(())
    }
}
