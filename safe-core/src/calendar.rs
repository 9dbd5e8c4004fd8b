//! What the date tells the engine that the monotonic clock cannot: how long the node was switched
//! off or suspended, and that the date has gone back.

use std::time::Duration;

use bp_safe_bpsec::DtnTime;

use crate::time::Tick;

/// The date has stepped when it moves this many milliseconds against the monotonic clock.
pub(crate) const STEP_MS: u64 = 1000;
/// Dates that are within this many milliseconds of each other agree.
const TOLERANCE_MS: u64 = 60_000;
/// No key may be older than a century, so a longer absence would change nothing.
const MAX_MISSED_MS: u64 = 36_525 * 86_400_000;

/// A date, and the engine's clock when the host showed it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    /// What the host showed.
    pub(crate) date: DtnTime,
    /// When it showed that.
    pub(crate) at: Tick,
}

impl Reading {
    /// The earliest that the date can be at `now`, if this reading was right.
    fn projected(self, now: Tick) -> u64 {
        self.date.0.saturating_add(now.0.saturating_sub(self.at.0))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Calendar {
    /// The latest reading, against which the next is compared.
    pub(crate) last: Option<Reading>,
    /// While the date is earlier than one at which the node has run: that later one.
    pub(crate) later: Option<Reading>,
    /// The reading before the date first leapt ahead in this process. A step back that goes no
    /// further than this corrects the leap.
    pub(crate) before_leap: Option<Reading>,
}

impl Calendar {
    /// Takes a reading, and returns the milliseconds that have passed without the engine's clock
    /// counting them. The caller moves that clock on by as much.
    pub(crate) fn observe(&mut self, now: Tick, date: Option<DtnTime>) -> u64 {
        let Some(date) = date else { return 0 };
        let last = self.last.unwrap_or(Reading { date, at: now });
        let has_reached = |bound: u64| date.0.saturating_add(TOLERANCE_MS) >= bound;
        let mut expected = last.projected(now);
        match self.later {
            Some(later) if has_reached(later.projected(now)) => {
                expected = expected.max(later.projected(now));
                self.later = None;
            }
            None if !has_reached(last.date.0) => {
                let before_leap = self.before_leap.take();
                if !before_leap.is_some_and(|before| has_reached(before.projected(now))) {
                    self.later = Some(last);
                }
            }
            _ => {}
        }
        let missed = match date.0.saturating_sub(expected) {
            0..=STEP_MS => 0,
            missed => missed.min(MAX_MISSED_MS),
        };
        if missed > 0 && self.later.is_none() {
            self.before_leap.get_or_insert(Reading {
                date: DtnTime(expected),
                at: now,
            });
        }
        // These two are carried forward only by time that is certain.
        for reading in self.later.iter_mut().chain(&mut self.before_leap) {
            reading.at = reading.at.plus(missed);
        }
        let at = now.plus(missed);
        self.last = Some(Reading { date, at });
        missed
    }

    /// By how much, at least, the date is behind.
    pub(crate) fn behind(&self) -> Option<Duration> {
        let (last, later) = self.last.zip(self.later)?;
        let lag = later.projected(last.at).saturating_sub(last.date.0);
        Some(Duration::from_millis(lag))
    }

    /// A peer showed `date` up to `delay` milliseconds ago. If that agrees with ours, it was the
    /// later date that was wrong. Says whether that is news.
    pub(crate) fn compare(&mut self, date: DtnTime, delay: u64) -> bool {
        let agrees = self.last.is_some_and(|last| {
            date.0 <= last.date.0.saturating_add(TOLERANCE_MS)
                && last.date.0 <= date.0.saturating_add(TOLERANCE_MS + delay)
        });
        self.later.take_if(|_| agrees).is_some()
    }
}
