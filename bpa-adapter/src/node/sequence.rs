//! Sequence numbers that keep creation timestamps unique, whatever the clock does.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::journal::Journal;
use super::record::{self, Kind, Records};
use crate::store::StoreError;

/// The version of the adapter's records. It comes first in the node's record in every version.
const FORMAT_VERSION: u32 = 1;

/// How many numbers are reserved in the store at a time. A restart skips what is left of them.
const RESERVE: u64 = 1 << 24;

/// A counter that never goes back, and never passes what the store has reserved.
pub(super) struct Sequence {
    next: AtomicU64,
    reserved: Arc<AtomicU64>,
}

impl Sequence {
    /// Carries on from the store, or starts at `first` if the store is new.
    pub(super) fn restore(records: &mut Records, first: u64) -> Result<Self, StoreError> {
        let next = match records.take(Kind::Node).get(&[][..]) {
            Some(value) => {
                let mut decoder = minicbor::Decoder::new(value);
                match decoder
                    .array()
                    .and_then(|_| decoder.u32())
                    .map_err(record::corrupt)?
                {
                    FORMAT_VERSION => decoder.u64().map_err(record::corrupt)?,
                    version => {
                        return Err(StoreError::Newer {
                            store: "the store".into(),
                            version,
                        });
                    }
                }
            }
            None => first,
        };
        Ok(Self {
            next: AtomicU64::new(next),
            reserved: Arc::default(),
        })
    }

    /// Reserves numbers from the next one on, with effect from the next flush.
    pub(super) fn reserve(&self, journal: &Journal) {
        let reserved = Arc::clone(&self.reserved);
        journal.write(|batch| {
            let limit = self.next.load(Ordering::Relaxed).saturating_add(RESERVE);
            batch.put(
                Kind::Node.key(&[]),
                record::encode(&(FORMAT_VERSION, limit)),
            );
            batch.on_success(move || reserved.store(limit, Ordering::Relaxed));
        });
    }

    /// `None` if the store has been failing for so long that the reserve is used up.
    pub(super) fn next(&self, journal: &Journal) -> Option<u64> {
        let reserved = self.reserved.load(Ordering::Relaxed);
        let advance = |next| (next < reserved).then(|| next + 1);
        let number = self
            .next
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, advance)
            .ok()?;
        if number % (RESERVE / 2) == RESERVE / 2 - 1 {
            self.reserve(journal);
        }
        Some(number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::MemoryStore;

    #[test]
    fn no_number_is_given_out_before_it_is_reserved_or_again_after_a_restart() {
        let mut store = MemoryStore::new();
        let journal = Journal::new(Box::new(store.clone()), 0, Default::default());
        let sequence = Sequence::restore(&mut Records::default(), 0).unwrap();
        sequence.reserve(&journal);
        assert_eq!(sequence.next(&journal), None);
        journal.flush().unwrap();

        sequence.next.store(RESERVE - 1, Ordering::Relaxed);
        assert_eq!(sequence.next(&journal), Some(RESERVE - 1));
        assert_eq!(sequence.next(&journal), None);
        journal.flush().unwrap();
        assert_eq!(sequence.next(&journal), Some(RESERVE));

        let restarted = Sequence::restore(&mut Records::load(&mut store).unwrap(), 0).unwrap();
        assert_eq!(restarted.next.into_inner(), 2 * RESERVE);
    }
}
