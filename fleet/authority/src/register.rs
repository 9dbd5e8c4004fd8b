//! The register: a SQLite file with all that the CA has issued, revoked and invited.

use std::path::Path;
use std::time::Duration;

use bp_safe_bpsec::NodeId;
use rusqlite::{Connection, OpenFlags, Row, Transaction, TransactionBehavior};

use crate::Error;

/// "bpCA", which tells a register from any other SQLite file.
const APPLICATION_ID: i32 = 0x6270_4341;
const VERSION: i32 = 1;

/// How long to wait for another command's transaction.
const PATIENCE: Duration = Duration::from_secs(60);

const SCHEMA: &str = "
    CREATE TABLE counters (roster INTEGER NOT NULL, crl INTEGER NOT NULL) STRICT;
    INSERT INTO counters VALUES (0, 0);

    CREATE TABLE certificates (
        id INTEGER PRIMARY KEY,
        serial BLOB NOT NULL UNIQUE,
        node TEXT NOT NULL,
        key BLOB NOT NULL,
        expires INTEGER NOT NULL,
        address TEXT,
        chain BLOB NOT NULL
    ) STRICT;
    CREATE INDEX certificates_by_node ON certificates (node);
    CREATE INDEX certificates_by_key ON certificates (key);

    -- An imported list can name certificates that the register does not hold.
    CREATE TABLE revocations (serial BLOB PRIMARY KEY, time INTEGER NOT NULL) STRICT;

    CREATE TABLE invitations (
        uuid TEXT PRIMARY KEY,
        node TEXT NOT NULL,
        file TEXT NOT NULL,          -- the public invitation
        valid INTEGER NOT NULL,      -- for how long the certificate will be
        error_key BLOB NOT NULL,
        instance_factor BLOB,        -- erased when the ceremony is over
        released BLOB,               -- the Validator Factor and the nonce, erased likewise
        withdrawn INTEGER NOT NULL DEFAULT 0,
        answers INTEGER NOT NULL DEFAULT 0,  -- how many of the CA's three phases are decided
        accepted INTEGER,            -- when the Evidence passed gate 11
        failure TEXT,                -- the error code, if the last answer is a refusal
        outgoing BLOB,               -- the last answer, until it is published
        remove_at INTEGER            -- when to clear the store; NULL once that is done
    ) STRICT;
    CREATE INDEX invitations_by_node ON invitations (node);
    CREATE INDEX invitations_in_store ON invitations (remove_at) WHERE remove_at IS NOT NULL;
";

/// Fills an empty file, and records the first entries in the same transaction.
pub(crate) fn create(
    path: &Path,
    first_entries: impl FnOnce(&Connection) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut register = connect(path)?;
    let transaction = begin(&mut register)?;
    transaction.execute_batch(SCHEMA)?;
    transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    transaction.pragma_update(None, "user_version", VERSION)?;
    first_entries(&transaction)?;
    Ok(transaction.commit()?)
}

pub(crate) fn open(path: &Path) -> Result<Connection, Error> {
    let read = || {
        let register = connect(path)?;
        let number = |name| register.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
        Ok((number("application_id")?, number("user_version")?, register))
    };
    let why = match read() {
        Ok((APPLICATION_ID, VERSION, register)) => return Ok(register),
        Ok((APPLICATION_ID, version, _)) => {
            format!("it has format {version}, and this bpsafe reads {VERSION}; upgrade bpsafe")
        }
        Ok(_) => "it is not a CA's register, or the making of the CA was cut short".to_owned(),
        Err::<_, rusqlite::Error>(error) => error.to_string(),
    };
    Err(Error::Storage(format!("{}: {why}", path.display())))
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    // SQLite would read a relative path that starts with "file:" as a URI.
    let path = Path::new(".").join(path);
    let register = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    register.busy_timeout(PATIENCE)?;
    register.execute_batch("PRAGMA synchronous = EXTRA; PRAGMA secure_delete = ON;")?;
    Ok(register)
}

/// Starts a transaction that no other process can interleave with.
pub(crate) fn begin(register: &mut Connection) -> rusqlite::Result<Transaction<'_>> {
    register.transaction_with_behavior(TransactionBehavior::Immediate)
}

/// A time or a count as SQLite holds it.
pub(crate) fn stored(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

pub(crate) fn number(row: &Row<'_>, column: &str) -> rusqlite::Result<u64> {
    Ok(row.get::<_, i64>(column)?.max(0).unsigned_abs())
}

pub(crate) fn node(row: &Row<'_>) -> Result<NodeId, Error> {
    let text: String = row.get("node")?;
    let damaged = |_| Error::Storage(format!("the CA's register has the bad node id {text:?}"));
    text.parse().map_err(damaged)
}
