//! The pace at which datagrams go to one address. UDP has no flow control, so this is all there is.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use bp_safe_bpsec::NodeId;
use bp_safe_core::Now;

use crate::queue::Ration;

/// 100 Mbit/s.
const DEFAULT_RATE: u64 = 12_500_000;

/// What a datagram counts beyond its length at the default rate. A receiver's socket buffer is
/// charged about this much for each, however small.
const DEFAULT_OVERHEAD: usize = 1200;

/// What it counts at a configured rate: the IPv6 and UDP headers.
const HEADERS: usize = 48;

/// How far sending may run ahead of the rate. This covers the timer's granularity.
const BURST: Duration = Duration::from_millis(4);

#[derive(Default)]
pub(super) struct Wire {
    /// SAFE bundles, each with the rate of its route.
    pub(super) urgent: VecDeque<(Vec<u8>, Option<u64>)>,
    pub(super) urgent_bytes: usize,
    /// The destinations that have bundles for this address. They take turns by the datagram.
    pub(super) turns: VecDeque<NodeId>,
    /// The wire's place in the schedule.
    pub(super) due: Duration,
    ration: Ration,
    paused_until: Duration,
}

impl Wire {
    pub(super) fn ready_at(&self) -> Duration {
        self.ration.ready_at(BURST).max(self.paused_until)
    }

    pub(super) fn settled_at(&self) -> Duration {
        self.ration.ready_at(Duration::ZERO)
    }

    /// Accounts for a datagram that left or, with a `delay`, for one that did not.
    pub(super) fn account(
        &mut self,
        now: Now,
        len: usize,
        rate: Option<u64>,
        delay: Option<Duration>,
    ) {
        match (delay, rate) {
            (Some(delay), _) => self.paused_until = now.elapsed + delay,
            (None, Some(rate)) => self.ration.spend(now.elapsed, len + HEADERS, rate),
            (None, None) => self
                .ration
                .spend(now.elapsed, len + DEFAULT_OVERHEAD, DEFAULT_RATE),
        }
    }
}

/// How long to wait after the socket has refused a datagram.
pub(super) fn send_delay(error: &io::Error) -> Duration {
    match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => Duration::from_millis(2),
        _ => Duration::from_secs(1),
    }
}
