//! Time as the engine counts it: the host's clocks, retransmission timers and rate limits.

use std::time::Duration;

use bp_safe_bpsec::{DtnTime, Interval};

/// The host's two clocks at the moment of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Now {
    /// A monotonic clock, from any origin. Every timer runs on it.
    pub elapsed: Duration,
    /// DTN time, if the node knows it. Validity intervals and credentials use it, and so do the
    /// ages of keys, for time that `elapsed` misses while the node is switched off or suspended.
    pub dtn: Option<DtnTime>,
}

impl Now {
    /// Both clocks. DTN time 0 means, as in RFC 9171, that the time is unknown.
    pub fn new(elapsed: Duration, dtn: Option<DtnTime>) -> Self {
        let dtn = dtn.filter(|time| time.0 != 0);
        Self { elapsed, dtn }
    }
}

/// A duration in whole milliseconds, the unit of both engine clocks.
pub(crate) fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

/// The DTN time of a date in a credential.
pub(crate) fn from_unix_seconds(seconds: u64) -> DtnTime {
    DtnTime::from_unix_ms(seconds.saturating_mul(1000))
}

/// The interval that holds `time`, in a chain of SAs that each last one `period`.
pub(crate) fn chain_interval(period: Duration, time: DtnTime) -> Interval {
    let start = time.0 - time.0 % millis(period);
    Interval::new(
        DtnTime(start),
        DtnTime(start.saturating_add(millis(period))),
    )
}

macro_rules! clock {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) struct $name(pub(crate) u64);

        impl $name {
            pub(crate) fn plus(self, millis: u64) -> Self {
                Self(self.0.saturating_add(millis))
            }

            pub(crate) fn since(self, earlier: Self) -> Duration {
                Duration::from_millis(self.0.saturating_sub(earlier.0))
            }
        }
    };
}

clock! {
    /// Milliseconds since the engine first ran. A restored engine counts on from its last commit,
    /// and the clock leaps by whatever time the date shows that it has missed.
    Tick
}

clock! {
    /// Milliseconds for which the engine has run while the link to one peer was up.
    LinkTick
}

/// Orders what happened with one peer. Unlike a clock, it never gives two events the same value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub(crate) u64);

impl Moment {
    pub(crate) fn advance(&mut self) -> Self {
        self.0 += 1;
        *self
    }
}

/// The retransmission interval grows to this many times its first value.
const MAX_BACKOFF: u64 = 8;

/// The timer of a step that waits for its answer (draft §4.3).
#[derive(Clone, Debug)]
pub(crate) struct Timer {
    /// When the step was made.
    pub(crate) started: LinkTick,
    /// How often its deadline has passed.
    pub(crate) retransmissions: u32,
    /// When to send the step again; `None` while it waits for room in a PDU or for the link.
    pub(crate) deadline: Option<LinkTick>,
}

impl Timer {
    /// The timer of a step that is yet to be sent.
    pub(crate) fn new(now: LinkTick) -> Self {
        Self {
            started: now,
            retransmissions: 0,
            deadline: None,
        }
    }

    pub(crate) fn is_due(&self) -> bool {
        self.deadline.is_none()
    }

    /// Records that the step has been sent. The interval doubles only every second time, because
    /// on a long link loss is far more likely than congestion.
    pub(crate) fn sent(&mut self, now: LinkTick, timeout: u64) {
        let factor = 1 << (self.retransmissions / 2).min(MAX_BACKOFF.ilog2());
        self.deadline = Some(now.plus(timeout.saturating_mul(factor)));
    }

    /// Moves to the longest interval, for a step that the peer is not expected to accept.
    pub(crate) fn slow_down(&mut self) {
        self.retransmissions = self.retransmissions.max(2 * MAX_BACKOFF.ilog2());
    }

    /// Makes the step due if its deadline has passed, and says whether it did.
    pub(crate) fn expire(&mut self, now: LinkTick) -> bool {
        let expired = self.deadline.is_some_and(|deadline| deadline <= now);
        if expired {
            self.deadline = None;
            self.retransmissions = self.retransmissions.saturating_add(1);
        }
        expired
    }

    /// An upper bound on the time that `patience` retransmissions take.
    pub(crate) fn span(timeout: u64, patience: u32) -> u64 {
        timeout.saturating_mul(MAX_BACKOFF * (u64::from(patience) + 1))
    }
}

/// A rate limit with a burst allowance (the generic cell rate algorithm).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limiter {
    /// When the whole burst is available again.
    drained_at: Tick,
}

impl Limiter {
    /// Allows one event each `interval` milliseconds, and `burst` at once.
    pub(crate) fn allow(&mut self, now: Tick, interval: u64, burst: u64) -> bool {
        let drained_at = self.drained_at.max(now).plus(interval);
        let allowed = drained_at <= now.plus(interval.saturating_mul(burst));
        if allowed {
            self.drained_at = drained_at;
        }
        allowed
    }
}

/// Finds the next moment at which a peer needs attention, across all three clocks.
///
/// Code that asks whether a time has come also books a wake-up if it has not, so that a deadline
/// cannot be checked in one place and forgotten in another.
#[derive(Debug)]
pub(crate) struct Clock {
    /// The engine's clock, for ages and retention.
    pub(crate) now: Tick,
    /// The link's clock, for retransmissions.
    pub(crate) link: LinkTick,
    /// Whether the link's clock runs.
    pub(crate) link_up: bool,
    /// The date, for validity intervals and credentials.
    pub(crate) dtn: Option<DtnTime>,
    /// The earliest time that has been asked about and has not come.
    pub(crate) wake: Option<Tick>,
}

impl Clock {
    pub(crate) fn reached(&mut self, at: Tick) -> bool {
        if at > self.now {
            self.wake = Some(self.wake.map_or(at, |wake| wake.min(at)));
        }
        at <= self.now
    }

    pub(crate) fn link_reached(&mut self, at: LinkTick) -> bool {
        if at > self.link && self.link_up {
            self.reached(self.now.plus(at.0 - self.link.0));
        }
        at <= self.link
    }

    /// False while the DTN time is unknown.
    pub(crate) fn dtn_reached(&mut self, at: DtnTime) -> bool {
        self.dtn
            .is_some_and(|dtn| self.reached(self.now.plus(at.0.saturating_sub(dtn.0))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backoff_doubles_every_second_time_up_to_its_cap() {
        let mut now = LinkTick(0);
        let mut timer = Timer::new(now);
        let mut intervals = Vec::new();
        for _ in 0..10 {
            timer.sent(now, 10);
            let deadline = timer.deadline.unwrap();
            assert!(!timer.expire(LinkTick(deadline.0 - 1)));
            assert!(timer.expire(deadline));
            intervals.push(deadline.0 - now.0);
            now = deadline;
        }
        assert_eq!(intervals, [10, 10, 20, 20, 40, 40, 80, 80, 80, 80]);
        assert!(now.0 <= Timer::span(10, 9));
    }

    #[test]
    fn limiter_allows_a_burst_and_then_its_rate() {
        let mut limiter = Limiter::default();
        let mut allowed_at = |now| (0..10).filter(|_| limiter.allow(Tick(now), 100, 3)).count();
        assert_eq!([0, 99, 100, 10_000].map(&mut allowed_at), [3, 0, 1, 3]);
    }
}
