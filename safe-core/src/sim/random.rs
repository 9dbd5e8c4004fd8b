//! The seeded random choices of a run.

use std::ops::RangeInclusive;
use std::time::Duration;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::time::millis;

/// Each use has its own stream, so that a change in one leaves the others' draws as they were.
pub(super) const SCENARIO: u64 = 0;
pub(super) const LINK: u64 = 1;
pub(super) const KEYS: u64 = 2;
pub(super) const PAUSES: u64 = u64::MAX;
pub(super) const SUITES: u64 = u64::MAX - 1;
/// The first of the streams of the engines: one for each boot of each node.
pub(super) const ENGINES: u64 = 3;

pub(super) fn stream(seed: u64, stream: u64) -> ChaCha8Rng {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    rng.set_stream(stream);
    rng
}

pub(super) struct Random(ChaCha8Rng);

impl Random {
    pub(super) fn new(seed: u64, purpose: u64) -> Self {
        Self(stream(seed, purpose))
    }

    pub(super) fn chance(&mut self, probability: f64) -> bool {
        probability > 0.0 && f64::from(self.0.next_u32()) < probability * 2f64.powi(32)
    }

    pub(super) fn within(&mut self, range: RangeInclusive<u64>) -> u64 {
        range.start() + self.0.next_u64() % (range.end() - range.start() + 1)
    }

    /// An index into `len` items, of which there must be one.
    pub(super) fn index(&mut self, len: usize) -> usize {
        self.within(0..=len as u64 - 1) as usize
    }

    pub(super) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.index(choices.len())].clone()
    }

    /// `value` with the given probability.
    pub(super) fn maybe<T>(
        &mut self,
        probability: f64,
        value: impl FnOnce(&mut Self) -> T,
    ) -> Option<T> {
        self.chance(probability).then(|| value(self))
    }

    /// Whole milliseconds, up to `most`.
    pub(super) fn up_to(&mut self, most: Duration) -> Duration {
        Duration::from_millis(self.within(0..=millis(most)))
    }

    /// Whole milliseconds up to `most`, with each order of magnitude from `least` equally likely.
    pub(super) fn spread(&mut self, least: Duration, most: Duration) -> Duration {
        let (least, most) = (millis(least).max(1), millis(most).max(1));
        let floor = least << self.within(0..=u64::from((most / least).max(1).ilog2()));
        Duration::from_millis(self.within(floor..=2 * floor).min(most))
    }
}
