//! A rate in bytes per second.

use std::time::Duration;

/// A token bucket that may go into debt, so that an item larger than the burst can still pass.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TokenBucket {
    /// When everything spent so far will have been earned.
    settled: Duration,
}

impl TokenBucket {
    /// When the next item may pass, if `burst` worth of the rate may be spent in advance.
    pub(crate) fn ready_at(self, burst: Duration) -> Duration {
        self.settled.saturating_sub(burst)
    }

    pub(crate) fn spend(&mut self, now: Duration, bytes: usize, rate: u64) {
        let nanos = (bytes as u64).saturating_mul(1_000_000_000) / rate.max(1);
        self.settled = self
            .settled
            .max(now)
            .saturating_add(Duration::from_nanos(nanos));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_earns_no_more_than_the_burst() {
        let mut bucket = TokenBucket::default();
        let mut passed_at = |seconds| {
            let now = Duration::from_secs(seconds);
            let mut passed = 0;
            while bucket.ready_at(Duration::from_secs(2)) <= now {
                bucket.spend(now, 100, 100);
                passed += 1;
            }
            passed
        };
        assert_eq!([0, 1, 1000].map(&mut passed_at), [3, 1, 3]);
    }
}
