//! The SQLite file: the engine's records, and every other that belongs to no queue.
//!
//! Format 1 kept the queues here too. Those rows stay until they are erased, so that the migration
//! is one changed number and needs no room.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use crc_fast::{CrcAlgorithm, Digest};
use foldhash::HashSet;
use rusqlite::{Connection, ErrorCode, OpenFlags, params};

use super::files::{self, corrupt, io_error, open_private, restrict};
use crate::store::{Change, StoreError};

const APPLICATION_ID: u32 = u32::from_be_bytes(*b"SAFE");
const FORMAT_VERSION: u32 = 2;
const PAGE_SIZE: u32 = 2048;

/// Fewer bytes of free pages than this are not worth giving back.
const MIN_GAIN: u64 = 64 << 10;

const SCHEMA: &str = "CREATE TABLE records (
    key BLOB NOT NULL UNIQUE, padding BLOB NOT NULL, value BLOB NOT NULL, checksum INTEGER NOT NULL
) STRICT";

/// A write-ahead log would keep erased keys, and SQLite drops a damaged tail of one without a
/// word, which would turn IV reservations back. A rollback journal is empty after every commit.
const SETTINGS: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = TRUNCATE;
    PRAGMA synchronous = FULL;
    PRAGMA fullfsync = ON;
    PRAGMA secure_delete = ON;
    PRAGMA temp_store = MEMORY;
    PRAGMA trusted_schema = OFF;
    PRAGMA cell_size_check = ON;";

#[derive(Debug)]
pub(super) struct Database {
    connection: Connection,
    /// Stays open as long as the connection, since closing it would drop SQLite's lock.
    file: File,
    path: PathBuf,
    version: u32,
    /// The keys of the rows that hold no secret, so that a queue's erasure need not ask SQLite.
    plain: HashSet<Box<[u8]>>,
    /// The bytes of the pages that are in use, and of those that are free.
    used: u64,
    free: u64,
    /// The least that `free` has been since the free pages were made holes.
    punched: u64,
}

impl Database {
    pub(super) fn open(path: &Path) -> Result<Self, StoreError> {
        if !path.try_exists().map_err(io_error(path))? {
            create(path)?;
        }
        check_header(path)?;
        restrict(path, 0o600).map_err(io_error(path))?;
        let file = open_private(path).map_err(io_error(path))?;
        let connection = connect(path).map_err(read_error(path))?;
        let verdict: String = connection
            .query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))
            .map_err(read_error(path))?;
        if verdict != "ok" {
            return Err(corrupt(path, &verdict));
        }
        let mut database = Self {
            connection,
            file,
            path: path.to_owned(),
            version: 0,
            plain: HashSet::default(),
            used: 0,
            free: 0,
            punched: 0,
        };
        database.measure().map_err(read_error(path))?;
        Ok(database)
    }

    pub(super) fn is_old(&self) -> bool {
        self.version < FORMAT_VERSION
    }

    pub(super) fn contains(&self, key: &[u8]) -> bool {
        self.plain.contains(key)
    }

    pub(super) fn used(&self) -> u64 {
        self.used
    }

    /// Whether the file is mostly free pages, and `room` is enough to rewrite the others.
    pub(super) fn can_shrink_in(&self, room: u64) -> bool {
        self.free > MIN_GAIN.max(3 * self.used) && room > 2 * self.used + MIN_GAIN
    }

    /// Gives back the room of the free pages as holes, which unlike shrinking needs no journal.
    /// SQLite ignores what the leaves of its free list hold ("Database File Format", section 1.5).
    pub(super) fn punch_free_pages(&mut self) -> Result<(), StoreError> {
        if self.free < self.punched + MIN_GAIN {
            return Ok(());
        }
        // After a failed write the journal may have yet to be played back, and the list is not final.
        let journal = self.path.with_extension("db-journal").metadata();
        if journal.is_ok_and(|journal| journal.len() > 0) {
            return Ok(());
        }
        let mut leaves = self.free_leaves().map_err(io_error(&self.path))?;
        leaves.sort_unstable();
        for run in leaves.chunk_by(|page, next| page + 1 == *next) {
            files::punch(
                &self.file,
                &(offset(run[0])..offset(run[run.len() - 1] + 1)),
            );
        }
        self.punched = self.free;
        Ok(())
    }

    /// Walks the free list, which SQLite checked when the store was opened. Each of its trunk
    /// pages holds the next trunk's number, a count, and that many leaves.
    fn free_leaves(&mut self) -> io::Result<Vec<u32>> {
        let mut words = |page| {
            let mut bytes = [0; PAGE_SIZE as usize];
            self.file.seek(SeekFrom::Start(offset(page)))?;
            self.file.read_exact(&mut bytes)?;
            let words = bytes.as_chunks().0.iter().copied();
            io::Result::Ok(words.map(u32::from_be_bytes).collect::<Vec<_>>())
        };
        let (header, mut leaves) = (words(1)?, Vec::new());
        // A tool may have rewritten the file with pages of another size.
        let mut trunk = if header[4] >> 16 == PAGE_SIZE {
            header[8]
        } else {
            0
        };
        while trunk != 0 {
            let page = words(trunk)?;
            leaves.extend(page[2..].iter().take(page[1] as usize));
            trunk = page[0];
        }
        Ok(leaves)
    }

    pub(super) fn shrink(&mut self) -> Result<(), StoreError> {
        self.connection
            .execute_batch("PRAGMA secure_delete = ON; VACUUM")
            .and_then(|()| self.measure())
            .map_err(write_error(&self.path))
    }

    pub(super) fn load(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<(), StoreError> {
        let mut all_intact = || {
            let mut select = self
                .connection
                .prepare("SELECT key, value, checksum, length(padding) FROM records")?;
            let mut rows = select.query([])?;
            while let Some(row) = rows.next()? {
                match (
                    row.get_ref(0)?.as_blob(),
                    row.get_ref(1)?.as_blob(),
                    row.get_ref(2)?.as_i64(),
                ) {
                    (Ok(key), Ok(value), Ok(sum)) if sum == checksum(key, value) => {
                        if row.get_ref(3)?.as_i64() == Ok(0) {
                            self.plain.insert(key.into());
                        }
                        visit(key, value)
                    }
                    _ => return Ok(false),
                }
            }
            Ok(true)
        };
        if all_intact().map_err(read_error(&self.path))? {
            Ok(())
        } else {
            Err(corrupt(&self.path, "a record fails its checksum"))
        }
    }

    /// Applies changes in one transaction. Unless `is_zeroed`, the pages that it frees keep their
    /// contents, which is only for rows that hold no secret.
    pub(super) fn write(
        &mut self,
        changes: &[Change<'_>],
        is_zeroed: bool,
    ) -> Result<(), StoreError> {
        let setting = if is_zeroed { "ON" } else { "FAST" };
        self.connection
            .execute_batch(&format!("PRAGMA secure_delete = {setting}"))
            .and_then(|()| self.commit(changes))
            .map_err(write_error(&self.path))?;
        for change in changes {
            match change.value {
                Some(_) if !change.secret => self.plain.insert(change.key.into()),
                _ => self.plain.remove(change.key),
            };
        }
        // The changes are made, and stale figures only put off giving back room.
        let _ = self.measure();
        Ok(())
    }

    fn measure(&mut self) -> rusqlite::Result<()> {
        let number = |name| {
            self.connection
                .pragma_query_value(None, name, |row| row.get::<_, u32>(0))
        };
        let (pages, free) = (number("page_count")?, number("freelist_count")?);
        self.version = number("user_version")?;
        self.used = u64::from(pages.saturating_sub(free)) * u64::from(PAGE_SIZE);
        self.free = u64::from(free) * u64::from(PAGE_SIZE);
        self.punched = self.punched.min(self.free);
        Ok(())
    }

    fn commit(&mut self, changes: &[Change<'_>]) -> rusqlite::Result<()> {
        let is_old = self.is_old();
        let transaction = self.connection.transaction()?;
        if is_old {
            transaction.pragma_update(None, "user_version", FORMAT_VERSION)?;
        }
        {
            let mut erase = transaction.prepare("DELETE FROM records WHERE key = ?1")?;
            let mut put = transaction.prepare(
                "INSERT INTO records VALUES (?1, zeroblob(?2), ?3, ?4) ON CONFLICT (key) DO UPDATE
                 SET padding = excluded.padding, value = excluded.value, checksum = excluded.checksum",
            )?;
            for change in changes {
                // When SQLite rebalances its tree it leaves copies of the rows that it moved, even
                // with secure_delete. It never moves overflow pages, and zeroes them when they
                // are freed, so a page of padding pushes a secret value out to those.
                let padding = if change.secret { PAGE_SIZE } else { 0 };
                match change.value {
                    Some(value) => put.execute(params![
                        change.key,
                        padding,
                        value,
                        checksum(change.key, value)
                    ])?,
                    None => erase.execute([change.key])?,
                };
            }
        }
        transaction.commit()
    }
}

/// Where a page starts. Pages count from 1.
fn offset(page: u32) -> u64 {
    u64::from(page - 1) * u64::from(PAGE_SIZE)
}

fn checksum(key: &[u8], value: &[u8]) -> i64 {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    digest.update(&(key.len() as u64).to_be_bytes());
    digest.update(key);
    digest.update(value);
    digest.finalize().cast_signed()
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.execute_batch(SETTINGS)?;
    Ok(connection)
}

/// Builds the store under another name, so that a file at `path` is complete or else damaged.
fn create(path: &Path) -> Result<(), StoreError> {
    // The journal of a store that was moved away must not be played into this one.
    files::remove(&path.with_extension("db-journal")).map_err(io_error(path))?;
    let temporary = path.with_extension("new");
    let file = open_private(&temporary).map_err(io_error(&temporary))?;
    file.set_len(0).map_err(io_error(&temporary))?;
    let layout = format!(
        "PRAGMA page_size = {PAGE_SIZE}; PRAGMA journal_mode = OFF; PRAGMA application_id = {APPLICATION_ID};
         PRAGMA user_version = {FORMAT_VERSION}; {SCHEMA};"
    );
    Connection::open_with_flags(&temporary, OpenFlags::SQLITE_OPEN_READ_WRITE)
        .and_then(|connection| connection.execute_batch(&layout))
        .map_err(|error| StoreError::Failed(format!("cannot create {path:?}: {error}")))?;
    file.sync_all()
        .and_then(|()| fs::rename(&temporary, path))
        .and_then(|()| files::sync_folder(path))
        .map_err(io_error(path))
}

/// Reads the version without SQLite, which may write to a file that it opens.
fn check_header(path: &Path) -> Result<(), StoreError> {
    let mut header = [0; 100];
    match File::open(path).and_then(|mut file| file.read_exact(&mut header)) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            return Err(corrupt(path, "it is cut short"));
        }
        other => other.map_err(io_error(path))?,
    }
    let word = |at: usize| {
        u32::from_be_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]])
    };
    if !header.starts_with(b"SQLite format 3\0") || word(68) != APPLICATION_ID {
        return Err(corrupt(path, "it is not a BP SAFE store"));
    }
    match word(60) {
        1..=FORMAT_VERSION => Ok(()),
        0 => Err(corrupt(path, "it has no format version")),
        version => Err(files::newer(path, version)),
    }
}

/// The statements are fixed, so whatever is not the system's fault is the file's.
fn read_error(path: &Path) -> impl Fn(rusqlite::Error) -> StoreError {
    move |error| match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
            StoreError::Locked(path.parent().unwrap_or(path).to_owned())
        }
        Some(
            ErrorCode::CannotOpen
            | ErrorCode::DiskFull
            | ErrorCode::OutOfMemory
            | ErrorCode::PermissionDenied
            | ErrorCode::ReadOnly
            | ErrorCode::SystemIoFailure,
        ) => StoreError::Failed(format!("cannot read {path:?}: {error}")),
        _ => corrupt(path, &error.to_string()),
    }
}

fn write_error(path: &Path) -> impl Fn(rusqlite::Error) -> StoreError {
    move |error| {
        let text = format!("cannot write {path:?}: {error}");
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => StoreError::Full(text),
            _ => StoreError::Failed(text),
        }
    }
}
