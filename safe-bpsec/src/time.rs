//! DTN time (RFC 9171 section 4.2.6) and intervals of it.

use std::fmt;

/// 2000-01-01T00:00:00Z on the Unix scale.
const EPOCH_UNIX_MS: u64 = 946_684_800_000;
const MS_PER_DAY: u64 = 86_400_000;

/// Milliseconds since 2000-01-01T00:00:00Z, not counting leap seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DtnTime(pub u64);

impl DtnTime {
    /// Converts milliseconds since 1970. Earlier than 2000 gives 0, DTN's "time unknown".
    pub const fn from_unix_ms(ms: u64) -> Self {
        Self(ms.saturating_sub(EPOCH_UNIX_MS))
    }

    /// Milliseconds since 1970, saturating.
    pub const fn to_unix_ms(self) -> u64 {
        self.0.saturating_add(EPOCH_UNIX_MS)
    }
}

/// The Gregorian year, month and day that lie `days` after 2000-01-01.
fn date(days: u64) -> (u64, u64, u64) {
    // The calendar repeats every 400 years, and 2000 starts such a cycle.
    const CYCLE_DAYS: u64 = 146_097;
    let leap = |y: u64| {
        u64::from(y.is_multiple_of(4) && (!y.is_multiple_of(100) || y.is_multiple_of(400)))
    };
    let mut year = 2000 + days / CYCLE_DAYS * 400;
    let mut day = days % CYCLE_DAYS;
    while day >= 365 + leap(year) {
        day -= 365 + leap(year);
        year += 1;
    }
    let mut month = 1;
    for length in [31, 28 + leap(year), 31, 30, 31, 30, 31, 31, 30, 31, 30] {
        if day < length {
            break;
        }
        day -= length;
        month += 1;
    }
    (year, month, day + 1)
}

/// RFC 3339 in UTC, with milliseconds only when there are some.
impl fmt::Display for DtnTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (year, month, day) = date(self.0 / MS_PER_DAY);
        let seconds = self.0 % MS_PER_DAY / 1000;
        let (hour, minute, second) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
        write!(
            f,
            "{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}"
        )?;
        match self.0 % 1000 {
            0 => f.write_str("Z"),
            ms => write!(f, ".{ms:03}Z"),
        }
    }
}

/// The times from `start` up to, but not including, `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Interval {
    /// The first instant inside.
    pub start: DtnTime,
    /// The first instant past it.
    pub end: DtnTime,
}

impl Interval {
    /// From `start` up to `end`.
    pub const fn new(start: DtnTime, end: DtnTime) -> Self {
        Self { start, end }
    }

    /// Whether no instant lies inside.
    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    /// Whether `time` lies inside.
    pub fn contains(&self, time: DtnTime) -> bool {
        self.start <= time && time < self.end
    }

    /// The instants in both, or `None` if there are none.
    pub fn intersection(&self, other: &Self) -> Option<Self> {
        let both = Self::new(self.start.max(other.start), self.end.min(other.end));
        (!both.is_empty()).then_some(both)
    }

    /// Whether every instant of `self` lies in `other`.
    pub fn is_subset(&self, other: &Self) -> bool {
        self.is_empty() || (other.start <= self.start && self.end <= other.end)
    }
}

impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} to {}", self.start, self.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_print_as_rfc_3339() {
        for (unix_ms, text) in [
            (0, "2000-01-01T00:00:00Z"),
            (951_868_799_999, "2000-02-29T23:59:59.999Z"),
            (1_735_689_599_000, "2024-12-31T23:59:59Z"),
            (4_107_542_400_007, "2100-03-01T00:00:00.007Z"),
            (253_402_300_799_000, "9999-12-31T23:59:59Z"),
        ] {
            assert_eq!(DtnTime::from_unix_ms(unix_ms).to_string(), text);
        }
        assert!(DtnTime(u64::MAX).to_string().ends_with(".615Z"));
    }

    #[test]
    fn adjacent_intervals_share_no_instant() {
        let span = |start, end| Interval::new(DtnTime(start), DtnTime(end));
        assert!(span(5, 9).contains(DtnTime(5)));
        assert!(!span(5, 9).contains(DtnTime(9)));
        assert_eq!(span(5, 9).intersection(&span(9, 12)), None);
        assert_eq!(span(5, 9).intersection(&span(8, 12)), Some(span(8, 9)));
        assert!(span(5, 9).is_subset(&span(5, 9)));
        assert!(!span(5, 10).is_subset(&span(5, 9)));
    }
}
