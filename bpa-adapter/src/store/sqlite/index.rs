//! Where each queued record is. The node reads records back through this while the store writes.

use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::files::{self, corrupt, io_error};
use super::segment::{self, Fault};
use crate::store::{ReadBack, StoreError};
use crate::sync::Lock;

pub(super) const PREFIX: &str = "state.db-queue-";

/// Where an entry is in its file.
#[derive(Debug)]
pub(super) struct Place {
    pub(super) offset: u64,
    pub(super) value: Range<u64>,
}

impl Place {
    pub(super) fn of(offset: u64, key: &[u8], value: &[u8]) -> Self {
        let start = offset + segment::value_offset(key);
        Self {
            offset,
            value: start..start + value.len() as u64,
        }
    }

    pub(super) fn len(&self) -> u64 {
        self.value.end - self.offset
    }
}

/// The number of a file, and an entry in it.
type Location = (u64, Place);

/// An entry is here from when it is on disk until just before it is erased or moved.
#[derive(Debug)]
pub(super) struct Index {
    pub(super) folder: PathBuf,
    pub(super) places: Lock<HashMap<Box<[u8]>, Location>>,
}

impl Index {
    pub(super) fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{PREFIX}{number}"))
    }
}

impl ReadBack for Index {
    fn holds(&self, key: &[u8]) -> bool {
        self.places.lock().contains_key(key)
    }

    /// The lock is held throughout, so that the entry stays where it is.
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        let places = self.places.lock();
        let Some((number, place)) = places.get(key) else {
            return Ok(None);
        };
        let path = self.path(*number);
        let read = || segment::read_value(File::open(&path)?, place.offset..place.value.end, key);
        read().map(Some).map_err(fault(&path))
    }
}

pub(super) fn fault(path: &Path) -> impl Fn(Fault) -> StoreError {
    move |fault| match fault {
        Fault::Corrupt(reason) => corrupt(path, reason),
        Fault::Newer(version) => files::newer(path, version),
        Fault::Io(error) => io_error(path)(error),
    }
}
