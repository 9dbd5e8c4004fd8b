//! Group commit: many threads note changes in memory, and one flush writes them all.

use std::collections::BTreeMap;
use std::mem;
use std::sync::atomic::{AtomicU64, Ordering};

use bp_safe_core::Write;

use super::record::Kind;
use super::wake::{Wake, Waker};
use crate::store::{Change, Store, StoreError};
use crate::sync::Lock;

type OnOutcome = Box<dyn FnOnce(Result<(), StoreError>) + Send>;
type OnSuccess = Box<dyn FnOnce() + Send>;

/// Changes that reach the store together, and those who wait for them.
#[derive(Default)]
pub(crate) struct Batch {
    records: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    on_outcome: Vec<OnOutcome>,
    on_success: Vec<OnSuccess>,
}

impl Batch {
    pub(crate) fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.records.insert(key, Some(value));
    }

    /// Erases a record. A bundle that is still unwritten never reaches the disk.
    pub(crate) fn erase(&mut self, key: Vec<u8>) {
        if Kind::is_numbered(&key) && matches!(self.records.get(&key), Some(Some(_))) {
            self.records.remove(&key);
        } else {
            self.records.insert(key, None);
        }
    }

    /// Calls back after the next flush, however that ends.
    pub(crate) fn on_outcome(
        &mut self,
        callback: impl FnOnce(Result<(), StoreError>) + Send + 'static,
    ) {
        self.on_outcome.push(Box::new(callback));
    }

    /// Calls back once this batch is on disk, however many flushes that takes.
    pub(crate) fn on_success(&mut self, callback: impl FnOnce() + Send + 'static) {
        self.on_success.push(Box::new(callback));
    }

    fn append(&mut self, newer: Self) {
        for (key, value) in newer.records {
            match value {
                Some(value) => self.put(key, value),
                None => self.erase(key),
            }
        }
        self.on_outcome.extend(newer.on_outcome);
        self.on_success.extend(newer.on_success);
    }
}

pub(crate) struct Journal {
    /// `None` once closed.
    store: Lock<Option<Box<dyn Store>>>,
    /// `None` once closed.
    pending: Lock<Option<Batch>>,
    /// Held through a flush and its callbacks, which thus run in order.
    flushing: Lock<()>,
    /// How the latest write of the engine's records, and of the others, failed.
    failures: Lock<[Option<StoreError>; 2]>,
    next_id: AtomicU64,
    waker: Waker,
}

impl Journal {
    pub(crate) fn new(store: Box<dyn Store>, next_id: u64, waker: Waker) -> Self {
        Self {
            store: Lock::new(Some(store)),
            pending: Lock::new(Some(Batch::default())),
            flushing: Lock::default(),
            failures: Lock::default(),
            next_id: AtomicU64::new(next_id),
            waker,
        }
    }

    /// A number above that of every bundle in the store.
    pub(crate) fn next_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    /// Notes changes for the next flush. Once the journal is closed, does nothing.
    pub(crate) fn write(&self, changes: impl FnOnce(&mut Batch)) {
        let mut pending = self.pending.lock();
        let Some(batch) = pending.as_mut() else {
            return;
        };
        changes(batch);
        drop(pending);
        self.waker.wake(Wake::Flush);
    }

    /// Writes what has been noted. What fails stays noted.
    pub(crate) fn flush(&self) -> Result<(), StoreError> {
        let _flushing = self.flushing.lock();
        let mut batch = self
            .pending
            .lock()
            .as_mut()
            .map(mem::take)
            .unwrap_or_default();
        let records = batch.records.iter();
        let changes: Vec<_> = records
            .map(|(key, value)| Change::new(key, value.as_deref(), false))
            .collect();
        let outcome = self.apply(&changes, false);
        let waiting = mem::take(&mut batch.on_outcome);
        if outcome.is_ok() {
            batch.on_success.into_iter().for_each(|callback| callback());
        } else if let Some(pending) = self.pending.lock().as_mut() {
            let newer = mem::replace(pending, batch);
            pending.append(newer);
        }
        waiting
            .into_iter()
            .for_each(|callback| callback(outcome.clone()));
        outcome
    }

    /// Writes the engine's records now, apart from bundles, so that neither can fail the other.
    pub(crate) fn commit(&self, writes: &[Write]) -> Result<(), StoreError> {
        let keys: Vec<_> = writes
            .iter()
            .map(|write| Kind::Engine.key(&write.key))
            .collect();
        let values = writes
            .iter()
            .map(|write| write.value.as_ref().map(|value| value.expose()));
        let changes: Vec<_> = keys
            .iter()
            .zip(values)
            .map(|(key, value)| Change::new(key, value, true))
            .collect();
        self.apply(&changes, true)
    }

    pub(crate) fn failure(&self) -> Option<StoreError> {
        self.failures.lock().iter().flatten().next().cloned()
    }

    /// Flushes for the last time and lets go of the store, and so of its lock.
    pub(crate) fn close(&self) -> Result<(), StoreError> {
        let outcome = self.flush();
        let _flushing = self.flushing.lock();
        let _unwritten = self.pending.lock().take();
        self.store.lock().take();
        outcome
    }

    fn apply(&self, changes: &[Change<'_>], engine: bool) -> Result<(), StoreError> {
        let outcome = if changes.is_empty() {
            Ok(())
        } else {
            match self.store.lock().as_mut() {
                Some(store) => store.apply(changes),
                None => return Err(StoreError::Failed("the node is closed".into())),
            }
        };
        if let Err(error) = &outcome {
            tracing::error!(
                reason = "store_failed",
                "{error}; nothing that depends on the write is sent"
            );
        }
        self.failures.lock()[usize::from(engine)] = outcome.clone().err();
        outcome
    }
}
