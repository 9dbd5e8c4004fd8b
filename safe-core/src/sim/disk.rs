//! A node's disk, which can fail, and on which the node can die.

use std::collections::BTreeMap;

use bp_safe_crypto::Secret;

use super::host::{Crash, Moment};

/// All that is on a disk.
#[derive(Clone, Default)]
pub(super) struct Records {
    pub(super) engine: BTreeMap<Vec<u8>, Secret>,
    others: BTreeMap<Vec<u8>, Secret>,
}

/// A simulated disk.
#[derive(Default)]
pub struct Disk {
    pub(super) records: Records,
    pub(super) is_failing: bool,
    /// A write that reports failure has reached the disk all the same, as after a failed sync.
    pub(super) failed_writes_land: bool,
    /// A crash that waits for the next write.
    pub(super) next_crash: Option<Crash>,
    /// The crash that has come. The disk takes nothing more from that process.
    pub(super) crashed_by: Option<Crash>,
}

impl Disk {
    /// Every record: whether it is the engine's, its key and its value.
    pub fn read(&self) -> impl Iterator<Item = (bool, &[u8], &[u8])> {
        let tables = [(true, &self.records.engine), (false, &self.records.others)];
        tables.into_iter().flat_map(|(is_engine, table)| {
            (table.iter()).map(move |(key, value)| (is_engine, &key[..], value.expose()))
        })
    }

    /// Puts or erases records, given as by [`read`](Self::read), and says whether that succeeded.
    pub fn write<'a>(
        &mut self,
        changes: impl ExactSizeIterator<Item = (bool, &'a [u8], Option<&'a [u8]>)>,
    ) -> bool {
        if self.crashed_by.is_some() {
            return false;
        }
        self.crashed_by = self.next_crash.take_if(|_| changes.len() > 0);
        let (succeeds, lands) = match self.crashed_by {
            Some(crash) => (true, crash.moment != Moment::BeforeWrite),
            None if self.is_failing => (false, self.failed_writes_land),
            None => (true, true),
        };
        for (is_engine, key, value) in changes.filter(|_| lands) {
            let table = match is_engine {
                true => &mut self.records.engine,
                false => &mut self.records.others,
            };
            match value {
                Some(value) => table.insert(key.to_vec(), value.into()),
                None => table.remove(key),
            };
        }
        succeeds
    }
}
