//! A limit on the work of many subset tests and intersections together.

use super::{EidPattern, PatternError};

/// The steps that subset tests and intersections may still take. A step is about one comparison
/// of two intervals.
///
/// One test never takes more than [`EidPattern::MAX_STEPS`]. A budget also bounds a series of
/// them whose length or operands a peer has chosen: once it is spent, each fails at once.
#[derive(Debug)]
pub struct PatternBudget {
    limit: usize,
    spent: usize,
}

impl PatternBudget {
    /// A budget of `steps`.
    pub fn new(steps: usize) -> Self {
        Self {
            limit: steps,
            spent: 0,
        }
    }

    pub(crate) fn unlimited() -> Self {
        Self::new(usize::MAX)
    }

    /// The steps taken so far.
    pub fn spent(&self) -> usize {
        self.spent
    }

    /// Whether nothing is left, so that the last answer may have been given for that reason.
    pub fn is_spent(&self) -> bool {
        self.spent == self.limit
    }

    pub(crate) fn spend(&mut self, steps: usize) -> Result<(), PatternError> {
        let fits = steps <= self.limit - self.spent;
        self.spent = self.spent.saturating_add(steps).min(self.limit);
        fits.then_some(()).ok_or(PatternError::TooComplex)
    }

    /// Runs one test, on as much of the budget as one test may take.
    pub(super) fn run<T>(&mut self, test: impl FnOnce(&mut Self) -> T) -> T {
        let mut share = Self::new(EidPattern::MAX_STEPS.min(self.limit - self.spent));
        let result = test(&mut share);
        self.spent += share.spent;
        result
    }
}
