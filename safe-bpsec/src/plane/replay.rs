//! What has been accepted under one key.
//!
//! A DTN reorders by hours, so a sliding window of the IPsec kind would refuse good bundles.
//! Counters are kept as a sparse bitmap, a bit for each. A bundle without a counter is known by a
//! fingerprint, of which the latest are kept.
//!
//! A sender's counter jumps when it restarts, and after a restored backup it may land below where
//! it was. So each range of 2^32 counters has a bitmap of its own, which gives up on its own.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::HashSet;

const PAGE_WORDS: usize = 16;
const PAGE_BITS: u64 = 64 * PAGE_WORDS as u64;

/// A range is the counters that agree in all but this many bits.
const RANGE_BITS: u32 = 32;
/// The most ranges of a key beside the first. Counters in any other serve as fingerprints.
const MAX_STRETCHES: usize = 16;

/// The pages of a range: a bundle may be overtaken by 16,384 x 1,024 later operations. Past that, the
/// oldest page counts as seen.
const PAGES: Quota = Quota {
    least: 16,
    most: 16_384,
    step: 1,
    step_bytes: 160,
};
/// The fingerprints of a key. Past that, the oldest is forgotten.
const FINGERPRINTS: Quota = Quota {
    least: 1024,
    most: 262_144,
    step: 256,
    step_bytes: 256 * 32,
};
/// The bytes that all keys together may hold beyond their least.
const MAX_POOL_BYTES: usize = 256 << 20;

/// How many items a key may hold, and how it draws on the pool for them.
struct Quota {
    /// Always allowed.
    least: usize,
    most: usize,
    step: usize,
    step_bytes: usize,
}

/// What tells a bundle from all others under the same key.
#[derive(Clone, Copy, Debug)]
pub(super) enum Mark {
    /// From 1.
    Counter(u64),
    Fingerprint(u64),
}

/// The memory that the windows of one data plane have drawn.
#[derive(Clone, Default)]
pub(super) struct Pool(Arc<AtomicUsize>);

pub(super) struct Window {
    first: CounterRange,
    /// By the upper bits of their counters.
    others: Vec<(u64, CounterRange)>,
    fingerprints: Option<Box<Fingerprints>>,
    pool: Pool,
    drawn: usize,
}

#[derive(Default)]
struct CounterRange {
    /// Every counter in the pages below this one counts as seen.
    floor: u64,
    pages: BTreeMap<u64, Box<[u64; PAGE_WORDS]>>,
    room: usize,
}

#[derive(Default)]
struct Fingerprints {
    set: HashSet<u64>,
    order: VecDeque<u64>,
    room: usize,
}

impl Window {
    pub(super) fn new(pool: Pool) -> Self {
        Self {
            first: CounterRange::default(),
            others: Vec::new(),
            fingerprints: None,
            pool,
            drawn: 0,
        }
    }

    /// Records `mark`, and says whether it is new.
    #[inline]
    pub(super) fn admit(&mut self, mark: Mark) -> bool {
        match mark {
            Mark::Counter(counter) => self.admit_counter(counter - 1),
            Mark::Fingerprint(fingerprint) => self.admit_print(fingerprint),
        }
    }

    #[inline]
    fn admit_counter(&mut self, index: u64) -> bool {
        let upper = index >> RANGE_BITS;
        let range = match self.others.iter().position(|(held, _)| *held == upper) {
            Some(position) => &mut self.others[position].1,
            None if upper == 0 => &mut self.first,
            None if self.others.len() == MAX_STRETCHES => return self.admit_print(index),
            None => {
                let position = self.others.len();
                self.others.push((upper, CounterRange::default()));
                &mut self.others[position].1
            }
        };
        range.admit(index, &self.pool, &mut self.drawn)
    }

    fn admit_print(&mut self, fingerprint: u64) -> bool {
        let fingerprints = self.fingerprints.get_or_insert_default();
        if fingerprints.set.contains(&fingerprint) {
            return false;
        }
        if !self.pool.makes_room(
            &FINGERPRINTS,
            fingerprints.order.len() + 1,
            &mut fingerprints.room,
            &mut self.drawn,
        ) && let Some(oldest) = fingerprints.order.pop_front()
        {
            fingerprints.set.remove(&oldest);
        }
        fingerprints.order.push_back(fingerprint);
        fingerprints.set.insert(fingerprint)
    }
}

impl CounterRange {
    #[inline]
    fn admit(&mut self, index: u64, pool: &Pool, drawn: &mut usize) -> bool {
        let number = index / PAGE_BITS;
        if number < self.floor {
            return false;
        }
        let page = self.pages.entry(number).or_default();
        let (word, bit) = (
            &mut page[(index % PAGE_BITS / 64) as usize],
            1 << (index % 64),
        );
        if *word & bit != 0 {
            return false;
        }
        *word |= bit;
        if *word == u64::MAX || self.pages.len() > PAGES.least + self.room {
            self.tidy(pool, drawn);
        }
        true
    }

    fn tidy(&mut self, pool: &Pool, drawn: &mut usize) {
        let mut excess = !pool.makes_room(&PAGES, self.pages.len(), &mut self.room, drawn);
        while let Some(first) = self.pages.first_entry() {
            let is_complete = *first.key() == self.floor && **first.get() == [u64::MAX; PAGE_WORDS];
            if !std::mem::take(&mut excess) && !is_complete {
                break;
            }
            self.floor = first.remove_entry().0 + 1;
        }
    }
}

impl Pool {
    /// Whether `len` items fit, drawing one more step of `room` if they need it.
    fn makes_room(&self, quota: &Quota, len: usize, room: &mut usize, drawn: &mut usize) -> bool {
        if len <= quota.least + *room {
            return true;
        }
        let draw =
            |held: usize| Some(held + quota.step_bytes).filter(|&held| held <= MAX_POOL_BYTES);
        let granted = len <= quota.most
            && self
                .0
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, draw)
                .is_ok();
        if granted {
            *room += quota.step;
            *drawn += quota.step_bytes;
        }
        granted
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.pool.0.fetch_sub(self.drawn, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use rand_chacha::ChaCha8Rng;
    use rand_chacha::rand_core::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn any_order_of_arrival_agrees_with_a_plain_set() {
        let mut rng = ChaCha8Rng::seed_from_u64(4);
        let mut window = Window::new(Pool::default());
        let mut seen = HashSet::default();
        for step in 0..120_000 {
            // The second range stands for the counters after a restart of the sender.
            let counter = 1 + rng.next_u64() % 4096 + if step % 3 == 0 { 1 << 20 } else { 0 };
            assert_eq!(
                window.admit(Mark::Counter(counter)),
                seen.insert(counter),
                "{counter}"
            );
        }
        assert_eq!(
            (window.first.floor, window.first.pages.len()),
            (4, 4),
            "complete pages are dropped"
        );
    }

    #[test]
    fn a_late_counter_passes_until_the_limit_and_no_replay_ever_does() {
        let pool = Pool::default();
        let mut window = Window::new(pool.clone());
        let first_of = |page: usize| Mark::Counter(1 + page as u64 * PAGE_BITS);
        assert!((0..PAGES.most).all(|page| window.admit(first_of(page))));
        assert!(window.admit(Mark::Counter(2)));
        assert!(window.admit(first_of(PAGES.most)));
        assert!(!window.admit(Mark::Counter(3)));
        assert!((0..=PAGES.most).all(|page| !window.admit(first_of(page))));
        assert_eq!(window.first.pages.len(), PAGES.most);
        drop(window);
        assert_eq!(pool.0.load(Ordering::Relaxed), 0);
    }

    #[test]
    fn a_run_below_one_that_has_filled_its_pages_passes_once() {
        let mut window = Window::new(Pool(Arc::new(MAX_POOL_BYTES.into())));
        for run in (0..2 * MAX_STRETCHES as u64).rev() {
            let marks = (0..20).map(|page| Mark::Counter((run << 50) + 7 + page * PAGE_BITS));
            assert!(marks.clone().all(|mark| window.admit(mark)), "run {run}");
            assert!(!marks.clone().any(|mark| window.admit(mark)), "run {run}");
        }
        assert_eq!(window.others.len(), MAX_STRETCHES);
    }

    #[test]
    fn only_the_oldest_fingerprints_are_forgotten() {
        for (in_pool, kept) in [(0, FINGERPRINTS.most), (MAX_POOL_BYTES, FINGERPRINTS.least)] {
            let mut window = Window::new(Pool(Arc::new(in_pool.into())));
            assert!(
                (0..=kept as u64).all(|fingerprint| window.admit(Mark::Fingerprint(fingerprint)))
            );
            assert!(!window.admit(Mark::Fingerprint(1)));
            assert!(window.admit(Mark::Fingerprint(0)));
            assert_eq!(window.fingerprints.as_ref().unwrap().set.len(), kept);
        }
    }
}
