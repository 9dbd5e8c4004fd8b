//! Calls into the host.

use std::ffi::c_int;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use bp_safe_adapter::Clock;
use bp_safe_bpsec::DtnTime;
use bp_safe_core::Now;

use crate::failure::c_string;
use crate::types::Host;

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// A [`Host`] that was given to `bpsafe_open`, which binds its caller to what the header demands.
#[derive(Clone, Copy)]
pub(crate) struct Callbacks(pub(crate) Host);

// SAFETY: the context is only passed back to the host's functions, and the header demands that
// these work on every thread that calls the library.
unsafe impl Send for Callbacks {}
// SAFETY: as above, and the header says that they may be called on several threads at once.
unsafe impl Sync for Callbacks {}

impl Callbacks {
    pub(crate) fn now(&self) -> Now {
        let Some(clock) = self.0.clock else {
            return Now::new(ORIGIN.elapsed(), Clock::System.read());
        };
        // SAFETY: the function and its context are valid until the node is closed.
        let time = unsafe { clock(self.0.context) };
        let dtn = Some(DtnTime(time.dtn_ms));
        Now::new(Duration::from_millis(time.elapsed_ms), dtn)
    }

    pub(crate) fn wake(&self) {
        if let Some(wake) = self.0.wake {
            // SAFETY: the function and its context are valid until the node is closed.
            unsafe { wake(self.0.context) }
        }
    }

    pub(crate) fn log(&self, level: c_int, reason: &str, line: &str) {
        if let Some(log) = self.0.log {
            let (reason, line) = (c_string(reason), c_string(line));
            // SAFETY: the function and its context are valid until the node is closed, and both
            // strings outlive the call.
            unsafe { log(self.0.context, level, reason.as_ptr(), line.as_ptr()) }
        }
    }
}
