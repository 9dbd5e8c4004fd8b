//! Sets of numbers: one element of an `ipn` pattern.

use smallvec::SmallVec;

use super::EidPattern;

/// The first and last value of an interval.
pub(crate) type Span = (u64, u64);

/// Ascending intervals that neither overlap nor touch (section 2.4). Never empty.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ranges(SmallVec<[Span; 1]>);

pub(super) const TOO_LARGE: &str =
    "number too large: allocators and nodes have 32 bits, services 64";
pub(super) const TOO_MANY_INTERVALS: &str = "more than 1024 intervals in a range";

impl Ranges {
    pub(crate) fn span(first: u64, last: u64) -> Self {
        Self(SmallVec::from_buf([(first, last)]))
    }

    /// The allocator and node elements that match one node.
    pub(super) fn of_fqnn(fqnn: u64) -> [Self; 2] {
        [fqnn >> 32, fqnn & u64::from(u32::MAX)].map(|x| Self::span(x, x))
    }

    /// Cuts intervals to the domain `0..=max`, sorts them and joins those that touch.
    pub(super) fn normalize(mut input: Vec<(u128, u128)>, max: u64) -> Result<Self, &'static str> {
        input.sort_unstable();
        let mut spans: Vec<Span> = Vec::new();
        for (first, last) in input.into_iter().filter(|(first, _)| *first <= max.into()) {
            let (first, last) = (first as u64, last.min(max.into()) as u64);
            match spans.last_mut() {
                Some((_, end)) if first <= end.saturating_add(1) => *end = last.max(*end),
                _ => spans.push((first, last)),
            }
        }
        match spans.len() {
            0 => Err(TOO_LARGE),
            1..=EidPattern::MAX_INTERVALS => Ok(Self(SmallVec::from_slice(&spans))),
            _ => Err(TOO_MANY_INTERVALS),
        }
    }

    pub(crate) fn spans(&self) -> &[Span] {
        &self.0
    }

    /// The least and the greatest member.
    pub(crate) fn hull(&self) -> Span {
        (self.0[0].0, self.0[self.0.len() - 1].1)
    }

    pub(super) fn contains(&self, x: u64) -> bool {
        self.run_at(x).0
    }

    /// Whether `x` is a member, and the last value from `x` on with the same answer.
    pub(super) fn run_at(&self, x: u64) -> (bool, u64) {
        match self.0.get(self.0.partition_point(|(_, last)| *last < x)) {
            Some(&(first, last)) if first <= x => (true, last),
            Some(&(first, _)) => (false, first - 1),
            None => (false, u64::MAX),
        }
    }

    /// The members of both, if there are any. The caller checks the number of intervals.
    pub(super) fn intersection(&self, other: &Self) -> Option<Self> {
        let mut spans = Vec::new();
        let (mut left, mut right) = (self.spans(), other.spans());
        while let ([a, left_rest @ ..], [b, right_rest @ ..]) = (left, right) {
            let (first, last) = (a.0.max(b.0), a.1.min(b.1));
            if first <= last {
                spans.push((first, last));
            }
            if a.1 < b.1 {
                left = left_rest;
            } else {
                right = right_rest;
            }
        }
        (!spans.is_empty()).then(|| Self(SmallVec::from_slice(&spans)))
    }
}
