//! Group commit: many threads note changes in memory, and one flush writes them all.

mod backlog;

use std::mem;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bp_safe_core::Write;

use self::backlog::Backlog;
use super::record::{self, Kind};
use super::wake::{Wake, Waker};
use crate::store::{Change, ReadBack, Store, StoreError};
use crate::sync::Lock;

/// Shared, so that whoever wrote a record can see it until it is on disk.
type Value = Arc<Vec<u8>>;
type OnOutcome = Box<dyn FnOnce(Result<(), StoreError>) + Send>;
type OnSuccess = Box<dyn FnOnce() + Send>;
type OnFull = Box<dyn Fn(usize, &mut Batch) + Send + Sync>;

/// The changes of one [`Journal::write`], and those who wait for them.
///
/// A bundle and its duplicate record reach the store together. Erasures do not wait for them.
#[derive(Default)]
pub(crate) struct Batch {
    records: Vec<(Vec<u8>, Option<Value>)>,
    /// Nothing takes the place of the records that it erases.
    is_final: bool,
    on_outcome: Vec<OnOutcome>,
    on_success: Vec<OnSuccess>,
}

impl Batch {
    pub(crate) fn put(&mut self, key: Vec<u8>, value: impl Into<Value>) {
        self.records.push((key, Some(value.into())));
    }

    /// Erases a record. A bundle that is still unwritten never reaches the disk.
    pub(crate) fn erase(&mut self, key: Vec<u8>) {
        self.records.push((key, None));
    }

    /// Like [`erase`](Self::erase), as the only change of this batch, for a record that no other
    /// replaces. The erasure then need not wait for earlier writes.
    pub(crate) fn erase_for_good(&mut self, key: Vec<u8>) {
        self.erase(key);
        self.is_final = true;
    }

    /// Calls back after the next flush, with how that ended for this batch.
    pub(crate) fn on_outcome(
        &mut self,
        callback: impl FnOnce(Result<(), StoreError>) + Send + 'static,
    ) {
        self.on_outcome.push(Box::new(callback));
    }

    /// Calls back once what this batch puts is on disk, however many flushes that takes.
    pub(crate) fn on_success(&mut self, callback: impl FnOnce() + Send + 'static) {
        self.on_success.push(Box::new(callback));
    }
}

pub(crate) struct Journal {
    /// `None` once closed.
    store: Lock<Option<Box<dyn Store>>>,
    read_back: Option<Arc<dyn ReadBack>>,
    /// What has been noted since the last flush began. `None` once closed.
    pending: Lock<Option<Vec<Batch>>>,
    /// Held through a flush and its callbacks, which thus run in order.
    backlog: Lock<Backlog>,
    on_full: OnceLock<OnFull>,
    /// How the latest write of the engine's records, and of the others, failed.
    failures: Lock<[Option<StoreError>; 2]>,
    next_id: AtomicU64,
    waker: Waker,
}

impl Journal {
    pub(crate) fn new(store: Box<dyn Store>, next_id: u64, waker: Waker) -> Self {
        Self {
            read_back: store.read_back(),
            store: Lock::new(Some(store)),
            pending: Lock::new(Some(Vec::new())),
            backlog: Lock::default(),
            on_full: OnceLock::new(),
            failures: Lock::default(),
            next_id: AtomicU64::new(next_id),
            waker,
        }
    }

    /// A number above that of every bundle in the store.
    pub(crate) fn next_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    /// Whether a bundle that this run has written can be [read](Self::read).
    pub(crate) fn reads_back(&self) -> bool {
        self.read_back.is_some()
    }

    /// The value of a queued record that is on disk.
    pub(crate) fn read(&self, key: &[u8]) -> Result<Vec<u8>, StoreError> {
        let value = self
            .read_back
            .as_ref()
            .map_or(Ok(None), |it| it.read(key))?;
        value.ok_or_else(|| record::corrupt("it is missing"))
    }

    /// Sets who is asked to erase something when a bundle of the given size finds the disk full.
    pub(crate) fn on_full(&self, make_room: impl Fn(usize, &mut Batch) + Send + Sync + 'static) {
        let _ = self.on_full.set(Box::new(make_room));
    }

    /// Notes changes for the next flush. Once the journal is closed, does nothing.
    pub(crate) fn write(&self, changes: impl FnOnce(&mut Batch)) {
        let mut pending = self.pending.lock();
        let Some(batches) = pending.as_mut() else {
            return;
        };
        let mut batch = Batch::default();
        changes(&mut batch);
        let is_empty = batch.records.is_empty() && batch.on_outcome.is_empty();
        if !is_empty {
            batches.push(batch);
            drop(pending);
            self.waker.wake(Wake::Flush);
        }
    }

    /// Writes what has been noted. What fails stays noted, and holds up nothing else.
    pub(crate) fn flush(&self) -> Result<(), StoreError> {
        let backlog = &mut *self.backlog.lock();
        let apply = |changes: &[Change<'_>]| self.apply(changes);
        backlog.extend(self.take_pending());
        let mut outcome = backlog.write(&apply);
        if let (Err(StoreError::Full(_)), Some(size), Some(make_room)) =
            (&outcome, backlog.smallest(), self.on_full.get())
        {
            self.write(|batch| make_room(size, batch));
            let noted = self.take_pending();
            if !noted.is_empty() {
                backlog.extend(noted);
                outcome = backlog.write(&apply);
            }
        }
        self.note_outcome(&outcome, false);
        backlog.tell_outcomes(&outcome);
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
        let outcome = self.apply(&changes);
        self.note_outcome(&outcome, true);
        outcome
    }

    pub(crate) fn failure(&self) -> Option<StoreError> {
        self.failures.lock().iter().flatten().next().cloned()
    }

    /// Flushes for the last time and lets go of the store, and so of its lock.
    pub(crate) fn close(&self) -> Result<(), StoreError> {
        let outcome = self.flush();
        let mut backlog = self.backlog.lock();
        let _unwritten = (self.pending.lock().take(), mem::take(&mut *backlog));
        self.store.lock().take();
        outcome
    }

    fn take_pending(&self) -> Vec<Batch> {
        let mut pending = self.pending.lock();
        pending.as_mut().map(mem::take).unwrap_or_default()
    }

    fn apply(&self, changes: &[Change<'_>]) -> Result<(), StoreError> {
        if changes.is_empty() {
            return Ok(());
        }
        match self.store.lock().as_mut() {
            Some(store) => store.apply(changes),
            None => Err(StoreError::Failed("the node is closed".into())),
        }
    }

    fn note_outcome(&self, outcome: &Result<(), StoreError>, engine: bool) {
        if let Err(error) = outcome {
            if self.pending.lock().is_none() {
                return;
            }
            tracing::error!(
                reason = "store_failed",
                "{error}; nothing that depends on the write is sent"
            );
        }
        self.failures.lock()[usize::from(engine)] = outcome.clone().err();
    }
}
