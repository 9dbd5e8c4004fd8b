//! The IV counter of a sending key, and the allowance that it must stay within.
//!
//! Counters are handed out one by one under a lock. Threads that send under one key at the same
//! time would be slowed by passing that lock's cache line around, so once that is
//! seen, each takes a short run of counters at a time. A counter is only ever skipped, never reused.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use crossbeam_utils::CachePadded;

use super::keys::lock;
use super::report::{SHARDS, shard};
use crate::Usage;

/// How many bundles a run is for.
const RUN: u64 = 32;
/// Longer targets take so long that the lock does not matter.
const MAX_RUN_TARGET_BYTES: u64 = 16 << 10;
/// Runs begin once the thread has changed for most of this many bundles in a row.
const CONTENTION: u16 = 1024;
/// A run lapses when the count passes a multiple of 2^16, so that a thread that was idle does not
/// send a counter which the acceptor has long given up on.
const EPOCH_BITS: u32 = 16;

/// The first counter, if the use is allowed, and any use to report.
pub(super) type Grant = (Option<u64>, Option<Usage>);

#[derive(Default)]
pub(super) struct Meter {
    total: Box<CacheLine>,
    runs: OnceLock<Box<Runs>>,
}

/// Keeps what sending threads write in common on a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
struct CacheLine(Mutex<Total>);

#[derive(Default)]
struct Total {
    /// Includes what threads hold in their runs.
    used: Usage,
    /// The last counter less `used.operations`.
    offset: u64,
    allowed: Usage,
    report_at: Usage,
    /// Whether `report_at` has been reported.
    reported: bool,
    /// Whether `used` has been reported as it stands.
    is_known: bool,
    last_shard: u8,
    contention: u16,
}

#[derive(Default)]
struct Runs {
    epoch: AtomicU64,
    by_shard: [CachePadded<Mutex<Run>>; SHARDS],
}

#[derive(Default)]
struct Run {
    next: u64,
    left: Usage,
    epoch: u64,
}

impl Usage {
    #[inline]
    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            operations: self.operations.saturating_add(other.operations),
            bytes: self.bytes.saturating_add(other.bytes),
        }
    }

    pub(super) fn at_least(self, other: Self) -> Self {
        Self {
            operations: self.operations.max(other.operations),
            bytes: self.bytes.max(other.bytes),
        }
    }

    #[inline]
    fn fits(self, limit: Self) -> bool {
        self.operations <= limit.operations && self.bytes <= limit.bytes
    }

    #[inline]
    fn reaches(self, mark: Self) -> bool {
        self.operations >= mark.operations || self.bytes >= mark.bytes
    }
}

impl Total {
    #[inline]
    fn take(&mut self, wanted: Usage) -> Grant {
        let after = self.used.plus(wanted);
        if !after.fits(self.allowed) {
            // Telling the same figure again would have a host that retries on each install spin.
            let is_news = !std::mem::replace(&mut self.is_known, true);
            return (None, is_news.then_some(self.used));
        }
        let first = self.offset + self.used.operations + 1;
        (self.used, self.is_known) = (after, false);
        (Some(first), self.due())
    }

    /// The use to report, once for each `report_at`.
    #[inline]
    fn due(&mut self) -> Option<Usage> {
        (self.used.reaches(self.report_at) && !self.reported).then(|| {
            (self.reported, self.is_known) = (true, true);
            self.used
        })
    }
}

impl Run {
    #[inline]
    fn take(&mut self, wanted: Usage) -> Option<u64> {
        wanted.fits(self.left).then(|| {
            self.left.operations -= wanted.operations;
            self.left.bytes -= wanted.bytes;
            self.next += wanted.operations;
            self.next - wanted.operations
        })
    }
}

impl Meter {
    /// Sets aside `wanted`, which has at least one operation.
    #[inline]
    pub(super) fn reserve(&self, wanted: Usage) -> Grant {
        let shard = shard();
        if let Some(runs) = self.runs.get() {
            return self.reserve_in_run(runs, shard, wanted);
        }
        let mut total = lock(&self.total.0);
        total.contention =
            match std::mem::replace(&mut total.last_shard, shard as u8) == shard as u8 {
                true => total.contention.saturating_sub(1),
                false => total.contention.saturating_add(1),
            };
        if total.contention >= CONTENTION {
            self.runs.get_or_init(Box::default);
        }
        total.take(wanted)
    }

    fn reserve_in_run(&self, runs: &Runs, shard: usize, wanted: Usage) -> Grant {
        let mut run = lock(&runs.by_shard[shard]);
        if run.epoch != runs.epoch.load(Ordering::Relaxed) {
            run.left.operations = 0;
        }
        if let Some(first) = run.take(wanted) {
            return (Some(first), None);
        }
        let mut total = lock(&self.total.0);
        let epoch = total.used.operations >> EPOCH_BITS;
        if runs.epoch.load(Ordering::Relaxed) != epoch {
            runs.epoch.store(epoch, Ordering::Relaxed);
        }
        // Bytes that the last run left over count toward this one.
        let bytes = wanted
            .bytes
            .saturating_mul(RUN)
            .saturating_sub(run.left.bytes);
        let more = Usage {
            operations: wanted.operations.saturating_mul(RUN),
            bytes,
        };
        let is_spent = run.left.operations < wanted.operations;
        if !is_spent
            || wanted.bytes > MAX_RUN_TARGET_BYTES
            || !total.used.plus(more).fits(total.allowed)
        {
            return total.take(wanted);
        }
        let (first, report) = total.take(more);
        let Some(next) = first else {
            return (None, report);
        };
        *run = Run {
            next,
            left: Usage {
                bytes: run.left.bytes + more.bytes,
                ..more
            },
            epoch,
        };
        (run.take(wanted), report)
    }

    pub(super) fn used(&self) -> Usage {
        lock(&self.total.0).used
    }

    pub(super) fn set_offset(&mut self, offset: u64) {
        lock(&self.total.0).offset = offset;
    }

    /// Takes new figures from the control plane, which has heard of `known`. Counting goes on from
    /// `floor` if that is higher. Returns any use to report.
    pub(super) fn renew(
        &mut self,
        known: Usage,
        floor: Usage,
        allowed: Usage,
        report_at: Usage,
    ) -> Option<Usage> {
        // The runs were cut from an allowance that may no longer stand.
        self.runs.take();
        let mut total = lock(&self.total.0);
        total.used = total.used.at_least(known).at_least(floor);
        total.is_known = total.used == known;
        total.reported &= total.report_at == report_at;
        (total.allowed, total.report_at, total.contention) = (allowed, report_at, 0);
        total.due()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand_chacha::ChaCha8Rng;
    use rand_chacha::rand_core::{Rng, SeedableRng};

    use super::*;

    fn usage(operations: u64, bytes: u64) -> Usage {
        Usage { operations, bytes }
    }

    #[test]
    fn runs_repeat_no_counter_pass_no_limit_and_do_not_go_stale() {
        let mut rng = ChaCha8Rng::seed_from_u64(5);
        for allowed in [usage(300_000, u64::MAX), usage(u64::MAX, 1 << 26)] {
            let (mut meter, runs) = (Meter::default(), Runs::default());
            let report_at = usage(allowed.operations / 2, allowed.bytes / 2);
            meter.renew(Usage::default(), Usage::default(), allowed, report_at);
            let (mut seen, mut bytes, mut reports) = (HashSet::new(), 0, 0);
            for turn in 0.. {
                // Shard 2 wakes seldom.
                let shard = if turn % 100_000 == 0 {
                    2
                } else {
                    rng.next_u32() as usize % 2
                };
                let wanted = usage(1 + rng.next_u64() % 2, 1 << (rng.next_u32() % 16));
                let (first, report) = meter.reserve_in_run(&runs, shard, wanted);
                let Some(first) = first else { break };
                reports += u32::from(report.is_some());
                bytes += wanted.bytes;
                assert!((first..first + wanted.operations).all(|counter| seen.insert(counter)));
                let used = meter.used();
                assert!(used.fits(allowed) && bytes <= used.bytes);
                assert!((1..=used.operations).contains(&(first + wanted.operations - 1)));
                assert!(used.operations - first < 2 << EPOCH_BITS);
            }
            let used = meter.used();
            assert_eq!(reports, 1);
            assert!(
                seen.len() as u64 > used.operations / 10 * 9 && bytes > used.bytes / 10 * 9,
                "little is wasted"
            );
        }
    }

    #[test]
    fn only_threads_that_take_turns_get_runs_and_a_renewal_ends_them() {
        let (one, all) = (usage(1, 1), usage(u64::MAX, u64::MAX));
        let mut meter = Meter::default();
        meter.renew(Usage::default(), Usage::default(), all, all);
        assert!(
            (1..5000).all(|counter| meter.reserve(one).0 == Some(counter)
                && meter.used().operations == counter)
        );
        for _ in 0..=CONTENTION {
            lock(&meter.total.0).last_shard = u8::MAX;
            meter.reserve(one);
        }
        let used = meter.used();
        assert_eq!(used.operations, 4999 + u64::from(CONTENTION) + RUN);
        meter.renew(used, used, used, all);
        assert_eq!(meter.reserve(one).0, None);
    }
}
