//! Room that the queues cannot take: a file of zeros, given up for a write that must not fail.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::files::{self, io_error};
use crate::store::StoreError;

/// The reserve is this much more than the database, which bounds what its journal can need.
const MIN_RESERVE: u64 = 256 << 10;
const MAX_RESERVE: u64 = 64 << 20;

/// The queues also leave this much free, for files that others write, such as the exported keys.
const MARGIN: u64 = 128 << 10;

#[derive(Debug)]
pub(super) struct Reserve {
    folder: PathBuf,
    path: PathBuf,
    /// Opened by the first write to the store, since a store that is refused must stay as it is.
    file: Option<File>,
    len: u64,
}

impl Reserve {
    pub(super) fn new(folder: &Path) -> Self {
        let path = folder.join("reserve");
        Self {
            folder: folder.to_owned(),
            len: path.metadata().map_or(0, |metadata| metadata.len()),
            path,
            file: None,
        }
    }

    /// The free bytes of the volume.
    pub(super) fn free(&self) -> u64 {
        files::volume(&self.folder).free
    }

    /// The bytes that a write through [`lend`](Self::lend) can count on.
    pub(super) fn room(&self) -> u64 {
        self.free().saturating_add(self.len)
    }

    /// Runs `write`, and if that fails, runs it again with the reserve given up.
    pub(super) fn lend<T, E>(&mut self, mut write: impl FnMut() -> Result<T, E>) -> Result<T, E> {
        write().or_else(|error| match self.len > 0 && self.resize(0).is_ok() {
            true => write(),
            false => Err(error),
        })
    }

    /// Takes as much as there is of the reserve for a database of `database` bytes.
    pub(super) fn refill(&mut self, database: u64) -> Result<(), StoreError> {
        let wanted = (MIN_RESERVE + database)
            .next_multiple_of(64 << 10)
            .min(MAX_RESERVE)
            .min(files::volume(&self.folder).size / 8);
        if self.len == wanted {
            return Ok(());
        }
        self.resize(wanted).map_err(io_error(&self.path))
    }

    /// Succeeds if the queues may take `size` more bytes.
    pub(super) fn admit(&mut self, database: u64, size: u64) -> Result<(), StoreError> {
        let is_short = matches!(self.refill(database), Err(StoreError::Full(_)));
        let free = self.free().saturating_sub(MARGIN.min(self.len / 2));
        if is_short || size > free {
            return Err(StoreError::Full(format!(
                "no space left on the device of {:?} for {size} bytes",
                self.folder
            )));
        }
        Ok(())
    }

    fn resize(&mut self, len: u64) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(files::open_private(&self.path)?),
        };
        let end = file.seek(SeekFrom::End(0))?;
        let outcome = match end <= len {
            true => files::write_zeros(file, end..len),
            // Some file systems free the blocks only with the sync.
            false => file.set_len(len).and_then(|()| file.sync_all()),
        };
        self.len = file.metadata()?.len();
        outcome
    }
}
