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
    /// The tenth percentile, which ratios are made of. Noise only ever adds time.
    pub(crate) low: f64,
    pub(crate) median: f64,
}

/// Runs the cases in turn for `span`, so that all meet the same machine. The first in a round
/// changes with each round.
pub(crate) fn interleave(cases: &mut [Case], span: Duration) -> Vec<Timing> {
    let mut samples = vec![Vec::new(); cases.len()];
    let (start, mut round) = (Instant::now(), 0);
    while round < MIN_ROUNDS || start.elapsed() < span {
        for turn in 0..cases.len() {
            let at = (round + turn) % cases.len();
            samples[at].push(cases[at]());
        }
        round += 1;
    }
    let summarize = |mut samples: Vec<f64>| {
        samples.sort_by(f64::total_cmp);
        Timing {
            low: samples[samples.len() / 10],
            median: samples[samples.len() / 2],
        }
    };
    samples.into_iter().map(summarize).collect()
}
