//! Timing that holds up on a machine with other work.

use std::time::{Duration, Instant};

/// Runs one short batch, and returns the nanoseconds that each operation in it took.
pub(crate) type Case = Box<dyn FnMut() -> f64>;

/// The fewest batches of each case.
const MIN_ROUNDS: usize = 30;

/// The nanoseconds for each of `count` operations that `work` does.
pub(crate) fn time(count: usize, work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_nanos() as f64 / count as f64
}

/// The batches of one case, in nanoseconds for each operation.
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    /// The tenth percentile. Noise only ever adds time.
    pub(crate) low: f64,
    pub(crate) median: f64,
}

impl Timing {
    fn of(mut samples: Vec<f64>) -> Self {
        samples.sort_by(f64::total_cmp);
        Self {
            low: samples[samples.len() / 10],
            median: samples[samples.len() / 2],
        }
    }
}

/// Runs rounds of one batch of each case for `span`, and each case goes first in every other round.
/// Returns the first case's speed over the second's, and the timing of each.
///
/// The ratio is the median of the rounds' own ratios. A shared host changes speed from moment to
/// moment, and only the two batches of one round meet the same machine.
pub(crate) fn interleave(mut cases: [Case; 2], span: Duration) -> (f64, [Timing; 2]) {
    let (start, mut rounds) = (Instant::now(), Vec::new());
    while rounds.len() < MIN_ROUNDS || start.elapsed() < span {
        let (mut round, first) = ([0.0; 2], rounds.len() % 2);
        for at in [first, 1 - first] {
            round[at] = cases[at]();
        }
        rounds.push(round);
    }
    let ratios = rounds.iter().map(|[ours, reference]| reference / ours);
    let timing = |at: usize| Timing::of(rounds.iter().map(|round| round[at]).collect());
    (Timing::of(ratios.collect()).median, [0, 1].map(timing))
}
