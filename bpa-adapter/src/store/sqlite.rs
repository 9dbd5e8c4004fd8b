//! The store in one SQLite file. docs/state.md describes the format.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crc_fast::{CrcAlgorithm, Digest};
use rusqlite::{Connection, ErrorCode, OpenFlags, params};

use super::{Change, Store, StoreError};

const APPLICATION_ID: u32 = u32::from_be_bytes(*b"SAFE");
const FORMAT_VERSION: u32 = 1;
const PAGE_SIZE: u32 = 2048;

/// SQLite's limit on a path, less the suffix of its journal.
const MAX_PATH: usize = 500;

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

/// A durable store in a folder that only its owner can read.
#[derive(Debug)]
pub struct SqliteStore {
    connection: Connection,
    path: PathBuf,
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

        if !path.try_exists().map_err(io_error(&path))? {
            create(folder, &path)?;
        }
        check_header(&path)?;
        restrict(&path, 0o600).map_err(io_error(&path))?;
        let connection = connect(&path).map_err(read_error(&path))?;
        let verdict: String = connection
            .query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))
            .map_err(read_error(&path))?;
        if verdict != "ok" {
            return Err(corrupt(&path, &verdict));
        }
        Ok(Self {
            connection,
            path,
            _lock: lock,
        })
    }

    fn write(&mut self, changes: &[Change<'_>]) -> rusqlite::Result<()> {
        let transaction = self.connection.transaction()?;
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

impl Store for SqliteStore {
    fn load(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<(), StoreError> {
        let mut all_intact = || {
            let mut select = self
                .connection
                .prepare("SELECT key, value, checksum FROM records")?;
            let mut rows = select.query([])?;
            while let Some(row) = rows.next()? {
                match (
                    row.get_ref(0)?.as_blob(),
                    row.get_ref(1)?.as_blob(),
                    row.get_ref(2)?.as_i64(),
                ) {
                    (Ok(key), Ok(value), Ok(sum)) if sum == checksum(key, value) => {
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

    fn apply(&mut self, changes: &[Change<'_>]) -> Result<(), StoreError> {
        self.write(changes)
            .map_err(|error| StoreError::Failed(format!("cannot write {:?}: {error}", self.path)))
    }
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
fn create(folder: &Path, path: &Path) -> Result<(), StoreError> {
    // The journal of a store that was moved away must not be played into this one.
    match fs::remove_file(path.with_extension("db-journal")) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(io_error(path)(error)),
        _ => {}
    }
    let draft = path.with_extension("new");
    let file = open_private(&draft).map_err(io_error(&draft))?;
    file.set_len(0).map_err(io_error(&draft))?;
    let layout = format!(
        "PRAGMA page_size = {PAGE_SIZE}; PRAGMA journal_mode = OFF; PRAGMA application_id = {APPLICATION_ID};
         PRAGMA user_version = {FORMAT_VERSION}; {SCHEMA};"
    );
    Connection::open_with_flags(&draft, OpenFlags::SQLITE_OPEN_READ_WRITE)
        .and_then(|connection| connection.execute_batch(&layout))
        .map_err(|error| StoreError::Failed(format!("cannot create {path:?}: {error}")))?;
    file.sync_all()
        .and_then(|()| fs::rename(&draft, path))
        .and_then(|()| {
            if cfg!(unix) {
                File::open(folder)?.sync_all()
            } else {
                Ok(())
            }
        })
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
        FORMAT_VERSION => Ok(()),
        0 => Err(corrupt(path, "it has no format version")),
        version => Err(StoreError::Newer {
            store: format!("{path:?}"),
            version,
        }),
    }
}

fn open_private(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create(true).truncate(false).open(path)
}

/// Takes away the access of group and others. A shared folder such as /tmp is left as it is.
#[cfg(unix)]
fn restrict(path: &Path, mode: u32) -> io::Result<()> {
    use std::os::unix::fs::PermissionsExt;
    const STICKY: u32 = 0o1000;
    let found = fs::metadata(path)?.permissions().mode();
    if found & 0o077 == 0 || found & STICKY != 0 {
        return Ok(());
    }
    fs::set_permissions(path, fs::Permissions::from_mode(mode))
}

#[cfg(not(unix))]
fn restrict(_: &Path, _: u32) -> io::Result<()> {
    Ok(())
}

fn corrupt(path: &Path, reason: &str) -> StoreError {
    StoreError::Corrupt {
        store: format!("{path:?}"),
        reason: reason.escape_debug().to_string(),
    }
}

fn io_error(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| StoreError::Failed(format!("{path:?}: {error}"))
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
