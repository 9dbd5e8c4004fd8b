//! Sequence numbers that keep creation timestamps unique, also across restarts and backups.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bp_safe_core::Now;
use bp_safe_crypto::CryptoRng;

use super::journal::Journal;
use super::record::{self, Kind, Records};
use crate::store::StoreError;

/// The version of the adapter's records. It comes first in the node's record in every version.
const FORMAT_VERSION: u32 = 1;

/// How many numbers are reserved in the store at a time. A restart skips what is left of them.
const RESERVE: u64 = 1 << 24;

/// The random bits of the jump that each start makes, so that two runs from one copy of the store
/// count from different places. The low half, which is all that a node with a clock sends, moves by
/// at most a sixteenth of its range.
const JUMP: u64 = 0x000f_ffff_0fff_ffff;

/// A counter that only goes forward, modulo 2^64, and never passes what the store has reserved.
pub(super) struct Sequence {
    /// The first number of this run. The two counts are from there.
    first: u64,
    used: AtomicU64,
    reserved: Arc<AtomicU64>,
}

impl Sequence {
    /// Carries on from a random place beyond what the store has reserved.
    pub(super) fn restore(
        records: &mut Records,
        now: Now,
        rng: &mut dyn CryptoRng,
    ) -> Result<Self, StoreError> {
        let first = match records.take(Kind::Node).get(&[][..]) {
            Some(value) => first_unreserved(value)?.wrapping_add(rng.next_u64() & JUMP),
            None if now.dtn.is_some() => 0,
            // Without a clock, only chance keeps a node that has lost its store from repeating itself.
            None => rng.next_u64() >> 16,
        };
        Ok(Self {
            first,
            used: AtomicU64::new(0),
            reserved: Arc::default(),
        })
    }

    /// Reserves numbers from the next one on, with effect from the next flush.
    pub(super) fn reserve(&self, journal: &Journal) {
        let reserved = Arc::clone(&self.reserved);
        journal.write(|batch| {
            let limit = self.used.load(Ordering::Relaxed) + RESERVE;
            batch.put(
                Kind::Node.key(&[]),
                record::encode(&(FORMAT_VERSION, self.first.wrapping_add(limit))),
            );
            batch.on_success(move || reserved.store(limit, Ordering::Relaxed));
        });
    }

    /// The number for a bundle created `now`. It has 32 bits if there is a creation time to go
    /// with it, since ION keeps no more and would alter the primary block.
    pub(super) fn next(&self, journal: &Journal, now: Now) -> Result<u64, StoreError> {
        let reserved = self.reserved.load(Ordering::Relaxed);
        let advance = |used| (used < reserved).then(|| used + 1);
        let used_up = || StoreError::Failed("no more sequence numbers could be reserved".into());
        let used = self
            .used
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, advance)
            .map_err(|_| journal.failure().unwrap_or_else(used_up))?;
        if used % (RESERVE / 2) == RESERVE / 2 - 1 {
            self.reserve(journal);
        }
        let number = self.first.wrapping_add(used);
        Ok(match now.dtn {
            Some(_) => number & u64::from(u32::MAX),
            None => number,
        })
    }
}

fn first_unreserved(value: &[u8]) -> Result<u64, StoreError> {
    let mut decoder = minicbor::Decoder::new(value);
    let version = decoder.array().and_then(|_| decoder.u32());
    match version.map_err(record::corrupt)? {
        FORMAT_VERSION => decoder.u64().map_err(record::corrupt),
        version => Err(StoreError::Newer {
            store: "the store".into(),
            version,
        }),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use bp_safe_bpsec::DtnTime;
    use rand_chacha::ChaCha8Rng;
    use rand_chacha::rand_core::SeedableRng;

    use super::*;
    use crate::store::MemoryStore;

    fn now(has_clock: bool) -> Now {
        Now::new(Duration::ZERO, has_clock.then_some(DtnTime(1)))
    }

    /// Reads `store`, and writes to it only through the journal that is returned.
    fn start(store: &MemoryStore, seed: u64) -> (Sequence, Journal) {
        let records = &mut Records::load(&mut store.clone()).unwrap();
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let sequence = Sequence::restore(records, now(true), rng).unwrap();
        let journal = Journal::new(Box::new(store.clone()), 0, Default::default());
        sequence.reserve(&journal);
        (sequence, journal)
    }

    fn first_of_a_run(store: &MemoryStore, seed: u64, has_clock: bool) -> u64 {
        let (sequence, journal) = start(store, seed);
        journal.flush().unwrap();
        sequence.next(&journal, now(has_clock)).unwrap()
    }

    #[test]
    fn no_number_is_given_out_before_it_is_reserved_or_again_after_a_restart() {
        let store = MemoryStore::new();
        let (sequence, journal) = start(&store, 0);
        let next = || sequence.next(&journal, now(true)).ok();
        assert_eq!(next(), None);
        journal.flush().unwrap();

        sequence.used.store(RESERVE - 1, Ordering::Relaxed);
        assert_eq!(next(), Some(RESERVE - 1));
        assert_eq!(next(), None);
        journal.flush().unwrap();
        assert_eq!(next(), Some(RESERVE));
        assert!(first_of_a_run(&store, 1, true) >= 2 * RESERVE);
    }

    #[test]
    fn runs_from_one_copy_of_the_store_repeat_no_timestamp_without_a_clock() {
        let store = MemoryStore::new();
        first_of_a_run(&store, 0, false);
        let mut firsts: Vec<_> = (0..200).map(|seed| start(&store, seed).0.first).collect();
        firsts.sort_unstable();
        assert!(firsts.windows(2).all(|two| two[1] - two[0] > 1_000_000));
    }

    #[test]
    fn with_a_clock_numbers_fit_in_32_bits_however_often_the_node_starts() {
        let store = MemoryStore::new();
        let firsts: Vec<_> = (0..1000)
            .map(|seed| first_of_a_run(&store, seed, true))
            .collect();
        assert!(firsts.iter().all(|first| u32::try_from(*first).is_ok()));
        assert!(firsts[..15].is_sorted_by(|a, b| a + RESERVE <= *b));
    }
}
