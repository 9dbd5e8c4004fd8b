//! What a node does while its date is earlier than one at which it has run.

use std::sync::atomic::Ordering;

use bp_safe_core::{Engine, Now};

use super::Node;

impl Node {
    /// Takes the engine's view of the date, and logs a change.
    pub(super) fn watch_clock(&self, engine: &Engine) {
        let behind = engine.clock_behind();
        let was_behind = self.clock_behind.swap(behind.is_some(), Ordering::Relaxed);
        match (was_behind, behind) {
            (false, Some(behind)) => tracing::warn!(
                reason = "clock_behind",
                "the clock is {:.1} hours behind a date at which this node has run; \
                 until it is set, bundles carry their age and no creation time",
                behind.as_secs_f64() / 3600.0
            ),
            (true, None) => {
                tracing::info!("the clock has been set right, or a peer agrees with it")
            }
            _ => {}
        }
    }

    /// Other nodes would drop a bundle as expired that bears a date which is behind. One with no
    /// date lives by its age instead (RFC 9171 section 4.2.7).
    pub(super) fn for_stamping(&self, now: Now) -> Now {
        let is_behind = self.clock_behind.load(Ordering::Relaxed);
        Now::new(now.elapsed, now.dtn.filter(|_| !is_behind))
    }
}
