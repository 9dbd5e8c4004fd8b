//! The sending key of a secondary SA: its use so far, the use reserved for it, and where its
//! IV counter stands.

use bp_safe_bpsec::{Algorithm, Key, TxKey, Usage};

use crate::config::Lifetime;

/// The first reservation. It is small, because each restart uses one up, also of an idle key.
const FIRST_RESERVE: Usage = Usage {
    operations: 1 << 16,
    bytes: 128 << 20,
};
/// Each later one is this many times all that the key was allowed before, up to a cap.
const GROWTH: u64 = 4;
const MAX_BYTE_RESERVE: u64 = 2 << 30;
/// An offset past this starts again from the bottom, since the key's use is yet to be added to it.
const MAX_OFFSET: u64 = u64::MAX - (1 << 48);

#[derive(Clone, Debug)]
pub(crate) struct SendKey {
    /// The key, with its generation and Base IV.
    pub(crate) key: Key,
    /// What the data plane last reported.
    pub(crate) used: Usage,
    /// What the data plane may use without asking. After a restart all of it counts as used.
    pub(crate) allowed: Usage,
    /// The part of `used` that restarts skipped, which the operator's triggers leave out.
    pub(crate) skipped: Usage,
    /// The IV counter less `used.operations`: the sum of its jumps.
    pub(crate) offset: u64,
}

fn each(a: Usage, b: Usage, combine: fn(u64, u64) -> u64) -> Usage {
    Usage {
        operations: combine(a.operations, b.operations),
        bytes: combine(a.bytes, b.bytes),
    }
}

fn hard_limit(algorithm: Algorithm) -> Usage {
    Usage {
        operations: algorithm.max_operations(),
        bytes: algorithm.max_bytes(),
    }
}

fn soft_limit(lifetime: Lifetime) -> Usage {
    Usage {
        operations: lifetime.operations.unwrap_or(u64::MAX),
        bytes: lifetime.bytes.unwrap_or(u64::MAX),
    }
}

impl SendKey {
    pub(crate) fn new(key: Key, algorithm: Algorithm, block: u64) -> Self {
        let unused = Usage::default();
        let mut key = Self {
            key,
            used: unused,
            allowed: unused,
            skipped: unused,
            offset: 0,
        };
        key.record(unused, algorithm, block);
        key
    }

    /// Takes a report from the data plane, and reserves the next block.
    pub(crate) fn record(&mut self, usage: Usage, algorithm: Algorithm, block: u64) {
        self.used = each(self.used, usage, u64::max);
        let grown = each(self.allowed, self.skipped, |allowed, skipped| {
            allowed.saturating_sub(skipped).saturating_mul(GROWTH)
        });
        let cap = Usage {
            operations: block,
            bytes: MAX_BYTE_RESERVE,
        };
        let reserve = each(each(grown, FIRST_RESERVE, u64::max), cap, u64::min);
        let wanted = each(self.used, reserve, u64::saturating_add);
        // What was once allowed may have been used, so a smaller block cannot take it back.
        self.allowed = each(
            self.allowed,
            each(wanted, hard_limit(algorithm), u64::min),
            u64::max,
        );
    }

    /// After a restart, counts what was reserved as used. That stops at half the hard limit, where
    /// a rekey is due, so that no number of restarts exhausts a key.
    pub(crate) fn skip_reserved(&mut self, algorithm: Algorithm, block: u64) {
        let unaccounted = each(self.allowed, self.used, u64::saturating_sub);
        let room = each(hard_limit(algorithm), self.skipped, |hard, skipped| {
            (hard / 2).saturating_sub(skipped)
        });
        let skip = each(unaccounted, room, u64::min);
        self.skipped = each(self.skipped, skip, u64::saturating_add);
        self.record(each(self.used, skip, u64::saturating_add), algorithm, block);
    }

    /// Moves the IV counter ahead, which is no use of the key.
    pub(crate) fn jump(&mut self, jump: u64) {
        let ahead = self.offset.checked_add(jump);
        self.offset = ahead.filter(|ahead| *ahead <= MAX_OFFSET).unwrap_or(jump);
    }

    /// The use at which a rekey starts. Half the hard limit leaves the other half for the delay.
    fn trigger(&self, algorithm: Algorithm, lifetime: Lifetime) -> Usage {
        let soft = each(soft_limit(lifetime), self.skipped, u64::saturating_add);
        each(soft, hard_limit(algorithm), |soft, hard| soft.min(hard / 2))
    }

    fn has_reached(&self, limit: Usage) -> bool {
        self.used.operations >= limit.operations || self.used.bytes >= limit.bytes
    }

    pub(crate) fn needs_rekey(&self, algorithm: Algorithm, lifetime: Lifetime) -> bool {
        self.has_reached(self.trigger(algorithm, lifetime))
    }

    pub(crate) fn is_exhausted(&self, algorithm: Algorithm) -> bool {
        self.has_reached(hard_limit(algorithm))
    }

    /// The key for the data plane. It reports halfway through its reservation, and at each quarter
    /// of the way to a trigger, so that a restart forgets little use.
    pub(crate) fn for_data_plane(&self, algorithm: Algorithm, lifetime: Lifetime) -> TxKey {
        let half_left = each(self.allowed, self.used, |allowed, used| {
            allowed.saturating_sub(used) / 2
        });
        let mut report_at = each(self.used, half_left, |used, half| {
            used.saturating_add(half.max(1))
        });
        if !self.needs_rekey(algorithm, lifetime) {
            let quarter = each(self.used, soft_limit(lifetime), |used, soft| {
                used.saturating_add(soft.div_ceil(4))
            });
            let next = each(quarter, self.trigger(algorithm, lifetime), u64::min);
            report_at = each(report_at, next, u64::min);
        }
        let mut key = TxKey::new(self.key.clone(), self.used, self.allowed, report_at);
        key.counter_offset = self.offset;
        key
    }
}

#[cfg(test)]
mod tests {
    use bp_safe_bpsec::Generation;
    use bp_safe_crypto::Secret;

    use super::*;

    const ALGORITHM: Algorithm = Algorithm::CoseA256Gcm;

    fn fresh() -> SendKey {
        let key = Key::new(
            Generation(0),
            Secret::new(vec![1; 32]),
            Secret::new(vec![2; 12]),
        );
        SendKey::new(key, ALGORITHM, 1000)
    }

    fn operations(operations: u64) -> Usage {
        Usage {
            operations,
            bytes: 0,
        }
    }

    #[test]
    fn a_restart_skips_the_reservation_without_causing_a_rekey() {
        let lifetime = Lifetime {
            operations: Some(100),
            ..Lifetime::default()
        };
        let mut key = fresh();
        key.record(operations(25), ALGORITHM, 1000);
        key.skip_reserved(ALGORITHM, 256);
        assert_eq!(
            key.for_data_plane(ALGORITHM, lifetime).used.operations,
            1025
        );
        assert!(!key.needs_rekey(ALGORITHM, lifetime));
        key.record(operations(1100), ALGORITHM, 256);
        assert!(key.needs_rekey(ALGORITHM, lifetime));
    }

    #[test]
    fn a_thousand_restarts_do_not_use_up_an_idle_key() {
        let mut key = fresh();
        (0..1000).for_each(|_| key.skip_reserved(ALGORITHM, 1 << 24));
        assert!(!key.needs_rekey(ALGORITHM, Lifetime::default()));
    }

    #[test]
    fn no_number_of_restarts_exhausts_a_key_or_its_counter() {
        let mut key = fresh();
        for _ in 0..100_000 {
            key.skip_reserved(ALGORITHM, 1 << 24);
            key.jump((1 << 56) - 1);
            assert!(key.offset.checked_add(ALGORITHM.max_operations()).is_some());
        }
        assert!(key.needs_rekey(ALGORITHM, Lifetime::default()) && !key.is_exhausted(ALGORITHM));
        assert!(key.allowed.operations > key.used.operations && key.allowed.bytes > key.used.bytes);
    }

    #[test]
    fn nothing_is_reserved_past_the_hard_limit() {
        let mut key = fresh();
        key.record(operations(ALGORITHM.max_operations() - 1), ALGORITHM, 1000);
        assert_eq!(key.allowed.operations, ALGORITHM.max_operations());
        assert!(key.needs_rekey(ALGORITHM, Lifetime::default()) && !key.is_exhausted(ALGORITHM));
        key.record(key.allowed, ALGORITHM, 1000);
        assert!(key.is_exhausted(ALGORITHM));
    }
}
