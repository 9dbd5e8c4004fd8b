//! The pauses between polls.

use std::time::Duration;

use bp_safe_crypto::CryptoRng;

/// Exponential backoff with jitter, up to a bound (requirement 6 of section 3).
#[derive(Clone, Debug)]
pub struct Backoff {
    next: Duration,
}

impl Backoff {
    const FIRST: Duration = Duration::from_millis(40);

    /// No pause is longer than this.
    pub const LONGEST: Duration = Duration::from_secs(5);

    /// The next pause. Its upper limit doubles each time, and up to a quarter is taken off at
    /// random, so that peers which started together do not poll together.
    pub fn pause(&mut self, rng: &mut dyn CryptoRng) -> Duration {
        let limit = self.next;
        self.next = Self::LONGEST.min(limit * 2);
        limit - limit * (rng.next_u32() % 256) / 1024
    }
}

impl Default for Backoff {
    fn default() -> Self {
        Self { next: Self::FIRST }
    }
}
