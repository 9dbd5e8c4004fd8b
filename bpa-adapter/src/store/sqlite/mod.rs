//! The store in one folder: a SQLite database, and files beside it for the queues.
//! docs/store-format.md describes the format.

mod database;
mod files;
mod index;
mod queue;
mod reserve;
mod segment;
#[cfg(test)]
mod tests;
mod writing;

use std::fs::{self, File, TryLockError};
use std::path::Path;
use std::sync::Arc;

use self::database::Database;
use self::files::{io_error, open_private, restrict};
use self::queue::Queue;
use self::reserve::Reserve;
use super::{Change, ReadBack, Store, StoreError};

/// SQLite's limit on a path, less the suffix of its journal.
const MAX_PATH: usize = 500;

/// With less than this free, the queue files give back all the room that they can.
const TIGHT: u64 = 8 << 20;

/// A durable store in a folder that only its owner can read.
#[derive(Debug)]
pub struct SqliteStore {
    database: Database,
    queue: Queue,
    reserve: Reserve,
    is_loaded: bool,
    has_written: bool,
    /// Declared last, so that the lock outlives the connection.
    _lock: File,
}

impl SqliteStore {
    /// Opens the store in `folder`, creating both if need be, and locks it against other users of
    /// the folder. A corrupt or newer store is refused, here or on loading, and is not written to.
    pub fn open(folder: &Path) -> Result<Self, StoreError> {
        let path = std::path::absolute(folder.join("state.db")).map_err(io_error(folder))?;
        if path.as_os_str().len() > MAX_PATH {
            return Err(StoreError::Failed(format!(
                "{path:?} is longer than the {MAX_PATH} bytes that SQLite allows; choose a shorter state folder"
            )));
        }
        fs::create_dir_all(folder).map_err(io_error(folder))?;
        restrict(folder, 0o700).map_err(|error| {
            StoreError::Failed(format!(
                "cannot close {folder:?} to other users ({error}); it must belong to this user"
            ))
        })?;
        let lock = open_private(&folder.join("lock")).map_err(io_error(folder))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::Locked(folder.to_owned()),
            TryLockError::Error(error) => io_error(folder)(error),
        })?;
        let folder = path.parent().unwrap_or(folder);
        Ok(Self {
            database: Database::open(&path)?,
            queue: Queue::new(folder),
            reserve: Reserve::new(folder),
            is_loaded: false,
            has_written: false,
            _lock: lock,
        })
    }

    /// Applies changes in one transaction of the database, with the reserve if need be.
    fn write_database(&mut self, changes: &[Change<'_>]) -> Result<(), StoreError> {
        self.reserve.lend(|| self.database.write(changes, true))?;
        // Trouble with a queue file must not fail the engine's writes.
        if !changes.iter().any(|it| self.queue.contains(it.key)) {
            return Ok(());
        }
        changes.iter().for_each(|it| self.queue.forget(it.key));
        self.reserve.lend(|| self.queue.sweep())
    }

    fn write_queues(&mut self, changes: &[Change<'_>]) -> Result<(), StoreError> {
        let (puts, erasures) = changes.split_at(changes.partition_point(|it| it.value.is_some()));
        if !puts.is_empty() && erasures.iter().all(|it| it.is_final) {
            erasures.iter().for_each(|it| self.queue.forget(it.key));
            self.queue.mark_ahead();
        }
        self.append(puts)?;
        // Format 1 kept these records in the database.
        let keys = changes.iter().map(|change| change.key);
        let rows = keys.filter(|key| self.database.contains(key));
        let rows: Vec<_> = rows.map(|key| Change::new(key, None, false)).collect();
        self.erase_rows(&rows)?;
        erasures.iter().for_each(|it| self.queue.forget(it.key));
        self.reserve.lend(|| self.queue.sweep())
    }

    fn append(&mut self, puts: &[Change<'_>]) -> Result<(), StoreError> {
        if puts.is_empty() {
            return Ok(());
        }
        // An earlier release must refuse the store, and not run without its queue files.
        if self.database.is_old() {
            self.write_database(&[])?;
        }
        let attempt = |this: &mut Self| {
            this.reserve
                .admit(this.database.used(), queue::size(puts))?;
            this.queue.append(puts)
        };
        match attempt(self) {
            Err(StoreError::Full(_)) => {
                self.tidy(true);
                attempt(self)
            }
            outcome => outcome,
        }
    }

    /// Erases queued records that are in the database. Zeroing a row copies it to the journal, so
    /// without room for that the rows are only freed, in smaller and smaller transactions.
    fn erase_rows(&mut self, rows: &[Change<'_>]) -> Result<(), StoreError> {
        let (mut rest, mut count, mut is_zeroed) = (rows, rows.len(), true);
        while !rest.is_empty() {
            let part = &rest[..count.min(rest.len())];
            match self.reserve.lend(|| self.database.write(part, is_zeroed)) {
                Ok(()) => rest = &rest[part.len()..],
                Err(_) if is_zeroed => is_zeroed = false,
                Err(_) if count > 1 => count /= 2,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Gives back room and takes the reserve. No record depends on that, so a failure fails no
    /// write, and the next one tries again.
    fn tidy(&mut self, is_tight: bool) {
        let mut shrunk = Ok(());
        if is_tight {
            shrunk = self.database.punch_free_pages();
        }
        if self.database.can_shrink_in(self.reserve.room()) {
            shrunk = self.reserve.lend(|| self.database.shrink());
        }
        let compacted = self.queue.compact(&mut self.reserve, is_tight);
        let refilled = self.reserve.refill(self.database.used());
        match shrunk.and(compacted).and(refilled) {
            Ok(()) | Err(StoreError::Full(_)) => {}
            Err(error) => tracing::warn!(reason = "store_untidy", "{error}"),
        }
    }
}

impl Store for SqliteStore {
    fn load(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<(), StoreError> {
        self.is_loaded = false;
        self.queue.load(visit)?;
        self.database.load(&mut |key, value| {
            if !self.queue.contains(key) {
                visit(key, value);
            }
        })?;
        self.is_loaded = true;
        Ok(())
    }

    fn apply(&mut self, changes: &[Change<'_>]) -> Result<(), StoreError> {
        if !self.is_loaded {
            self.load(&mut |_, _| ())?;
        }
        if !self.has_written {
            self.queue.remove_draft()?;
            self.has_written = true;
        }
        let outcome = match changes.iter().all(|change| change.is_queued) {
            true => self.write_queues(changes),
            false => self.write_database(changes),
        };
        self.tidy(self.reserve.free() < TIGHT);
        outcome
    }

    fn read_back(&self) -> Option<Arc<dyn ReadBack>> {
        Some(self.queue.index.clone())
    }
}
