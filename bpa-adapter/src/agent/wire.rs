//! The way to one address: its pace, and whether what was sent on it has left our host.
//!
//! UDP has no flow control and no acknowledgement, so there this is all there is. A session says
//! itself when it has room, and what has become of each bundle.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use bp_safe_bpsec::{FragmentError, NodeId};
use bp_safe_core::Now;

use super::datagrams::{Datagrams, Sizes};
use super::outbox::{Outbox, Transfer};
use super::routes::Path;
use crate::link::stream::Ending;
use crate::link::{Hop, Link, Reach};
use crate::node::Node;
use crate::queue::TokenBucket;

/// 100 Mbit/s.
const DEFAULT_RATE: u64 = 12_500_000;

/// ION leaves its socket with Linux's default buffer, which holds three large datagrams. At this
/// rate it may pause for 75 ms and lose none.
const DEFAULT_RELAY_RATE: u64 = 2_500_000;

/// What a datagram counts beyond its length at the default rate. A receiver's socket buffer is
/// charged about this much for each, however small.
const DEFAULT_OVERHEAD: usize = 1200;

/// What it counts at a configured rate: the IPv6 and UDP headers.
const HEADERS: usize = 48;

/// How far sending may run ahead of the rate. This covers the timer's granularity.
const BURST: Duration = Duration::from_millis(4);

/// The pause after a failure is a millisecond, doubled for each failure in a row up to this many.
/// A fixed short pause would keep a full queue full, so that no large datagram ever fitted.
const MAX_DOUBLINGS: u32 = 10;

/// After this many failures in a row, a quarter of a second, the operator is told.
const REPORTED_FAILURES: u32 = 8;

/// The bytes of PDUs that may wait for one address. The engine sends a dropped one again.
const PDU_QUEUE: usize = 16 << 20;

/// A wire looks at its session this often, if it has work and the session has not woken it.
const SESSION_POLL: Duration = Duration::from_secs(1);

/// The engine's timers stand still while a session is down, so a PDU waits for it so much longer.
const PDU_SESSION_WAIT: Duration = Duration::from_secs(60);

/// The most datagrams that one destination sends in a row. Linux takes that many in one call.
const MAX_BURST: usize = 64;

/// A SAFE bundle. These go ahead of all other traffic.
pub(super) struct QueuedPdu {
    pub(super) datagrams: Datagrams,
    pub(super) path: Path,
    /// While the way is blocked it is kept until then, when the engine will have repeated it.
    pub(super) kept_until: Duration,
}

/// What has become of the datagrams that were sent since the last check.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Unknown,
    Left,
    Lost,
    /// A session has them, and tells of each.
    EachItsOwn,
}

pub(super) struct Wire {
    pub(super) hop: Hop,
    /// The destinations that have bundles for this address. They take turns by the datagram.
    pub(super) turns: VecDeque<NodeId>,
    /// The bundles that have been sent and are not yet known to have left, with their destinations.
    pub(super) sent: VecDeque<(NodeId, Transfer)>,
    /// When those that a session has are next checked against their lifetimes and the policy.
    pub(super) next_review: Duration,
    /// The wire's place in the schedule.
    pub(super) due: Duration,
    /// Why nothing leaves, once that has lasted long enough to tell the operator.
    pub(super) fault: Option<String>,
    /// The first `pdus_sent` have been sent, and are not yet known to have left.
    pdus: VecDeque<QueuedPdu>,
    pdus_sent: usize,
    pdu_bytes: usize,
    fits: usize,
    takes_bursts: bool,
    next_check: Duration,
    /// Whether the host knew a way, or was looking for one, at the last check.
    had_way: bool,
    failures: u32,
    bucket: TokenBucket,
    paused_until: Duration,
}

impl Wire {
    pub(super) fn new(hop: Hop) -> Self {
        Self {
            hop,
            turns: VecDeque::new(),
            sent: VecDeque::new(),
            next_review: Duration::ZERO,
            due: Duration::ZERO,
            fault: None,
            pdus: VecDeque::new(),
            pdus_sent: 0,
            pdu_bytes: 0,
            fits: 0,
            takes_bursts: false,
            next_check: Duration::ZERO,
            had_way: false,
            failures: 0,
            bucket: TokenBucket::default(),
            paused_until: Duration::ZERO,
        }
    }

    pub(super) fn is_session(&self) -> bool {
        self.hop.link.transport.has_sessions()
    }

    /// Has the session looked at before anything else is done.
    pub(super) fn wake(&mut self) {
        (self.next_check, self.paused_until) = Default::default();
    }

    /// Has what a session is sending checked against a new policy.
    pub(super) fn review(&mut self) {
        if self.is_session() {
            self.next_review = Duration::ZERO;
            self.wake();
        }
    }

    /// Queues a SAFE bundle, if there is room.
    pub(super) fn push_pdu(&mut self, pdu: QueuedPdu) -> bool {
        let len = pdu.datagrams.bundle().len();
        let has_room = self.pdu_bytes + len <= PDU_QUEUE;
        if has_room {
            self.pdu_bytes += len;
            self.pdus.push_back(pdu);
        }
        has_room
    }

    pub(super) fn has_pdus(&self) -> bool {
        self.pdus.len() > self.pdus_sent
    }

    pub(super) fn is_ready(&self, now: Duration) -> bool {
        self.ready_at() <= now
    }

    fn ready_at(&self) -> Duration {
        self.bucket.ready_at(BURST).max(self.paused_until)
    }

    /// When there is next something to send or to check, if there is anything.
    pub(super) fn busy_at(&self) -> Option<Duration> {
        let send = (self.has_pdus() || !self.turns.is_empty()).then(|| self.ready_at());
        let check = (self.pdus_sent > 0 || !self.sent.is_empty()).then_some(self.next_check);
        send.into_iter().chain(check).min()
    }

    /// When the wire will have earned what it has spent.
    pub(super) fn settled_at(&self) -> Duration {
        self.bucket.ready_at(Duration::ZERO)
    }

    /// Asks the host what has become of the latest datagrams, if that is due or `is_last`.
    pub(super) fn check(
        &mut self,
        node: &Node,
        link: &dyn Link,
        now: Duration,
        is_last: bool,
    ) -> Fate {
        if now < self.next_check && !is_last {
            return Fate::Unknown;
        }
        let reach = link.reach(self.hop);
        if self.is_session() {
            self.check_session(node, reach, now);
            return Fate::EachItsOwn;
        }
        let had_way = std::mem::replace(&mut self.had_way, !matches!(reach, Reach::Unknown(_)));
        let fate = match reach {
            Reach::Open(capacity) => {
                self.next_check = now + capacity.settles_in;
                self.takes_bursts = capacity.takes_bursts;
                // A router has refused a datagram as too large.
                match std::mem::replace(&mut self.fits, capacity.fits) > capacity.fits {
                    true => Fate::Lost,
                    false => Fate::Left,
                }
            }
            // One datagram starts the search, and the check after it holds back the others.
            Reach::Unknown(capacity) => {
                (self.fits, self.next_check) = (capacity.fits, now);
                if had_way { Fate::Lost } else { Fate::Left }
            }
            Reach::Searching => {
                self.fail(now, || "the next device on the way does not answer".into());
                self.next_check = self.paused_until;
                // Other traffic may start a new search before we see that ours has failed.
                match self.failures > MAX_DOUBLINGS {
                    true => Fate::Lost,
                    false => Fate::Unknown,
                }
            }
            Reach::Closed(why) => {
                self.fail(now, || why);
                self.next_check = self.paused_until;
                Fate::Lost
            }
        };
        match fate {
            Fate::Left => self.forget_pdus(self.pdus_sent),
            Fate::Lost => {
                self.pdus_sent = 0;
                self.pdus.iter_mut().for_each(|it| it.datagrams.rewind());
                self.drop_stale_pdus(node, now);
            }
            Fate::Unknown | Fate::EachItsOwn => {}
        }
        fate
    }

    fn check_session(&mut self, node: &Node, reach: Reach, now: Duration) {
        self.next_check = now + SESSION_POLL;
        let is_open = matches!(reach, Reach::Open(_));
        (self.paused_until, self.fault) = match reach {
            Reach::Open(capacity) => {
                self.fits = capacity.fits;
                (now, None)
            }
            Reach::Closed(why) => (self.next_check, Some(why)),
            _ => (self.next_check, Some("the session is being opened".into())),
        };
        while self.pdus_sent > 0
            && let Some(ending) = self.pdus[0].datagrams.ending()
        {
            if ending == Ending::Cut {
                self.pdus_sent = 0;
                self.pdus.iter_mut().for_each(|it| it.datagrams.rewind());
            } else {
                // If it was refused, the engine sends it again.
                self.forget_pdus(1);
            }
        }
        if !is_open {
            self.drop_stale_pdus(node, now.saturating_sub(PDU_SESSION_WAIT));
        }
    }

    /// Sends the next datagram of the oldest SAFE bundle.
    pub(super) fn send_pdu(&mut self, node: &Node, link: &dyn Link, now: Duration) {
        let Some(mut pdu) = self.pdus.remove(self.pdus_sent) else {
            return;
        };
        match self.send(node, link, now, &pdu.path, &mut pdu.datagrams) {
            Ok(()) => {
                let is_sent = pdu.datagrams.is_sent();
                self.pdus.insert(self.pdus_sent, pdu);
                self.pdus_sent += usize::from(is_sent);
            }
            Err(error) => {
                self.pdu_bytes -= pdu.datagrams.bundle().len();
                node.discard(error.into(), pdu.datagrams.bundle());
            }
        }
        if self.fault.is_some() && self.pdus_sent == 0 && !self.is_session() {
            self.drop_stale_pdus(node, now);
        }
    }

    /// Sends from `outbox`, which is that of the path's destination.
    pub(super) fn serve(
        &mut self,
        node: &Node,
        link: &dyn Link,
        now: Now,
        path: &Path,
        outbox: &mut Outbox,
    ) {
        // Any other datagram may be one that only starts a search.
        let may_go_on = |wire: &Self| {
            wire.turns.is_empty() && wire.next_check > now.elapsed && wire.is_ready(now.elapsed)
        };
        let is_unpaced = path.rate == Some(u64::MAX);
        if self.takes_bursts && is_unpaced && self.failures == 0 && may_go_on(self) {
            let sizes = self.sizes(link, path);
            let burst = outbox.burst(node, now, &path.next_hop, sizes, (self.fits, MAX_BURST));
            if burst.len() > 1 && link.send_together(self.hop, &burst).is_ok() {
                let sent = burst.iter().filter_map(|_| outbox.mark_sent(now.elapsed));
                return self
                    .sent
                    .extend(sent.map(|it| (path.destination.clone(), it)));
            }
        }
        for _ in 0..MAX_BURST {
            let send = |datagrams: &mut _| self.send(node, link, now.elapsed, path, datagrams);
            let sent = outbox.send(node, now, &path.next_hop, send);
            self.sent
                .extend(sent.map(|it| (path.destination.clone(), it)));
            if !outbox.has_datagram() || !may_go_on(self) || (self.takes_bursts && is_unpaced) {
                return;
            }
        }
    }

    /// Offers the host the next of `datagrams`. An error says that the bundle can never be sent.
    fn send(
        &mut self,
        node: &Node,
        link: &dyn Link,
        now: Duration,
        path: &Path,
        datagrams: &mut Datagrams,
    ) -> Result<(), FragmentError> {
        let datagram = datagrams.next(self.sizes(link, path))?;
        let len = datagram.len();
        match link.send(self.hop, datagram) {
            Ok(handover @ Some(_)) => {
                if let Some(rate) = path.rate {
                    self.bucket.spend(now, len, rate);
                }
                datagrams.sent(now, handover);
            }
            Err(_) if self.is_session() => self.paused_until = self.next_check,
            Ok(None) => {
                let (overhead, rate) = match path.rate {
                    Some(rate) => (HEADERS, rate),
                    None if path.is_direct => (DEFAULT_OVERHEAD, DEFAULT_RATE),
                    None => (DEFAULT_OVERHEAD, DEFAULT_RELAY_RATE),
                };
                self.bucket.spend(now, len + overhead, rate);
                datagrams.sent(now, None);
                // A datagram that only starts a search proves nothing yet.
                if self.next_check > now && self.fault.take().is_some() {
                    tracing::info!("datagrams leave for {} again", self.hop.remote);
                }
                self.failures = 0;
            }
            Err(error) => {
                if error.kind() != io::ErrorKind::WouldBlock {
                    node.counters.add(["datagrams", "send_failed"], 1);
                }
                self.fail(now, || error.to_string());
            }
        }
        Ok(())
    }

    fn sizes(&self, link: &dyn Link, path: &Path) -> Sizes {
        if self.is_session() {
            let chosen = (!path.fit_path).then_some(path.max_datagram);
            return [
                self.fits.min(chosen.unwrap_or(usize::MAX)),
                self.fits,
                self.fits,
            ];
        }
        let fitted = match path.fit_path && path.is_direct {
            true => path.max_datagram.min(self.fits),
            false => path.max_datagram,
        };
        [fitted, path.max_datagram, link.max_len()]
    }

    fn fail(&mut self, now: Duration, why: impl FnOnce() -> String) {
        self.paused_until = now + Duration::from_millis(1 << self.failures.min(MAX_DOUBLINGS));
        self.failures = self.failures.saturating_add(1);
        if self.failures >= REPORTED_FAILURES {
            let fault = format!("cannot send to {}: {}", self.hop.remote, why());
            if self.fault.as_ref() != Some(&fault) {
                tracing::warn!(reason = "send_failed", "{fault}; its bundles wait");
            }
            self.fault = Some(fault);
        }
    }

    fn drop_stale_pdus(&mut self, node: &Node, now: Duration) {
        let stale = self.pdus.iter().take_while(|it| it.kept_until <= now);
        let count = stale.count();
        if count > 0 {
            node.counters
                .add(["pdus_dropped", "no_route"], count as u64);
            self.forget_pdus(count);
        }
    }

    fn forget_pdus(&mut self, count: usize) {
        let lens = self
            .pdus
            .drain(..count)
            .map(|it| it.datagrams.bundle().len());
        self.pdu_bytes -= lens.sum::<usize>();
        self.pdus_sent = self.pdus_sent.saturating_sub(count);
    }
}
