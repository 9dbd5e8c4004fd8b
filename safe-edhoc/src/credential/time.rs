//! The clock as credential checks see it.

/// What the caller knows of the current time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Time {
    /// Seconds since 1970.
    Unix(u64),
    /// The clock is not set: anything with a validity period is refused.
    Unknown,
    /// The operator has chosen to skip the time check.
    Ignore,
}
