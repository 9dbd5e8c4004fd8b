//! What the agent's threads and a session's task share.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bp_safe_bpsec::{Buffer, NodeId};
use tokio::sync::Notify;

use super::handover::{Ending, Handover};
use super::{ONE_WAY, Stream, Totals};
use crate::link::{Capacity, Hop, Reach};
use crate::queue::cost;
use crate::status::{SessionState, SessionStatus};
use crate::sync::Lock;

/// A session takes another bundle while less than this is unacknowledged, and less than this is
/// unwritten. The second is small, since a PDU has to wait behind it.
const WINDOW: usize = 16 << 20;
const UNWRITTEN: usize = 256 << 10;

/// How often the agent looks at a session of which there is no news.
const POLL: Duration = Duration::from_secs(1);

/// A number of bytes that is also part of a sum over all sessions.
pub(super) struct Gauge(AtomicUsize, Arc<AtomicUsize>);

impl Gauge {
    pub(super) fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    pub(super) fn sum(&self) -> usize {
        self.1.load(Ordering::Relaxed)
    }

    pub(super) fn add(&self, bytes: usize) {
        self.0.fetch_add(bytes, Ordering::Relaxed);
        self.1.fetch_add(bytes, Ordering::Relaxed);
    }

    pub(super) fn subtract(&self, bytes: usize) {
        self.0.fetch_sub(bytes, Ordering::Relaxed);
        self.1.fetch_sub(bytes, Ordering::Relaxed);
    }
}

/// What a session's task is told from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    /// End in good order at this time, and do not call again.
    Retire(Instant),
    /// End at once, to make room for others.
    Evict,
    /// End in good order now, since this end's node ID has changed.
    Restart,
}

/// What is known of the other end once a session is established.
#[derive(Clone, Default)]
pub(super) struct Terms {
    pub(super) node: Option<NodeId>,
    /// Its certificates, if the session uses TLS.
    pub(super) chain: Option<Vec<Vec<u8>>>,
    /// The largest bundle that it takes. Zero if it takes none.
    pub(super) max_len: usize,
}

pub(super) struct State {
    pub(super) phase: SessionState,
    since: Instant,
    pub(super) terms: Terms,
    /// Why the latest connection ended, or could not be made.
    failure: Option<String>,
    pub(super) order: Option<Order>,
    /// Set when the settings have changed, under which the terms may be unacceptable.
    pub(super) needs_review: bool,
    /// The nodes as which the other end may authenticate. If there are none, any peer will do.
    pub(super) expected: Vec<NodeId>,
    /// A reason to call again sooner than the backoff says: the longest pause that it allows.
    pub(super) hurry: Option<Duration>,
    queue: VecDeque<Arc<Handover>>,
    unwritten: usize,
    unacknowledged: usize,
    /// Whether the agent has been turned away, and waits to hear that there is room.
    is_blocked: bool,
    /// Bundles and bytes, over all of its connections.
    sent: (u64, u64),
    pub(super) received: (u64, u64),
}

/// A connection that was accepted, or the successive connections to an address that is called.
pub(super) struct Session {
    pub(super) hop: Hop,
    pub(super) announced: Arc<Lock<NodeId>>,
    pub(super) is_active: bool,
    pub(super) is_reserved: bool,
    /// Whether it is known to be no stranger's: we called, or something authentic has come on it.
    pub(super) is_proven: AtomicBool,
    /// Whether one transfer, in either direction, has been under way for long.
    pub(super) is_busy: AtomicBool,
    /// The bytes of the transfer that is coming in.
    pub(super) incomplete: Gauge,
    /// The bytes of the bundles that the agent has yet to answer.
    pub(super) unanswered: Gauge,
    pub(super) state: Lock<State>,
    /// Wakes the task.
    pub(super) wake: Notify,
}

impl Session {
    pub(super) fn new(link: &Stream, hop: Hop, totals: &Totals) -> Arc<Self> {
        let gauge = |sum| Gauge(AtomicUsize::new(0), Arc::clone(sum));
        Arc::new(Self {
            hop,
            announced: Arc::clone(&link.announced),
            is_active: link.calls,
            is_reserved: link.is_reserved,
            is_proven: AtomicBool::new(link.calls),
            is_busy: AtomicBool::new(false),
            incomplete: gauge(&totals.incomplete),
            unanswered: gauge(&totals.unanswered),
            state: Lock::new(State {
                phase: SessionState::Connecting,
                since: Instant::now(),
                terms: Terms::default(),
                failure: None,
                order: None,
                needs_review: false,
                expected: Vec::new(),
                hurry: None,
                queue: VecDeque::new(),
                unwritten: 0,
                unacknowledged: 0,
                is_blocked: false,
                sent: (0, 0),
                received: (0, 0),
            }),
            wake: Notify::new(),
        })
    }

    /// The other end, as a user would write it.
    pub(super) fn address(&self) -> String {
        self.hop.link.transport.address(self.hop.remote)
    }

    /// Changes the state, and has the task look at it.
    pub(super) fn tell(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.wake.notify_one();
    }

    pub(super) fn send(&self, bundle: Arc<Buffer>) -> io::Result<Arc<Handover>> {
        let mut state = self.state.lock();
        state.is_blocked = state.phase != SessionState::Established
            || bundle.len() > state.terms.max_len
            || state.unacknowledged >= WINDOW
            || state.unwritten >= UNWRITTEN;
        if state.is_blocked {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        state.unwritten += cost(bundle.len());
        state.unacknowledged += cost(bundle.len());
        let handover = Handover::new(bundle);
        state.queue.push_back(Arc::clone(&handover));
        drop(state);
        self.wake.notify_one();
        Ok(handover)
    }

    pub(super) fn reach(&self) -> Reach {
        let state = self.state.lock();
        match (state.phase, &state.failure) {
            (SessionState::Established, _) if state.terms.max_len == 0 => {
                Reach::Closed(ONE_WAY.into())
            }
            (SessionState::Established, _) => Reach::Open(Capacity {
                takes_bursts: false,
                fits: state.terms.max_len,
                settles_in: POLL,
            }),
            (_, Some(failure)) => Reach::Closed(failure.clone()),
            (_, None) => Reach::Searching,
        }
    }

    /// The next bundle to write, and whether the agent waits to hear that it has been taken.
    pub(super) fn next(&self) -> Option<(Arc<Handover>, bool)> {
        let mut state = self.state.lock();
        let handover = state.queue.pop_front()?;
        state.unwritten -= cost(handover.bundle.len());
        Some((handover, std::mem::take(&mut state.is_blocked)))
    }

    /// Ends a transfer that [`next`](Self::next) has given.
    pub(super) fn settle(&self, handover: &Handover, ending: Ending) {
        let (mut state, len) = (self.state.lock(), handover.bundle.len());
        state.unacknowledged -= cost(len);
        if ending == Ending::Done {
            state.sent = (state.sent.0 + 1, state.sent.1 + len as u64);
        }
        let _ = handover.ending.set(ending);
    }

    pub(super) fn establish(&self, terms: Terms) {
        self.is_proven
            .fetch_or(terms.chain.is_some(), Ordering::Relaxed);
        let mut state = self.state.lock();
        (state.phase, state.since) = (SessionState::Established, Instant::now());
        (state.terms, state.failure) = (terms, None);
    }

    /// Takes no more bundles, and gives back those that have not begun.
    pub(super) fn leave(&self, phase: SessionState) {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.phase, phase) != phase {
            state.since = Instant::now();
        }
        drop(state);
        while let Some((handover, _)) = self.next() {
            self.settle(&handover, Ending::Cut);
        }
    }

    /// Notes why there is no connection, and says whether that is news.
    pub(super) fn fail(&self, why: &str) -> bool {
        self.leave(SessionState::Connecting);
        let before = self.state.lock().failure.replace(why.to_owned());
        before.as_deref() != Some(why)
    }

    pub(super) fn since(&self) -> Instant {
        self.state.lock().since
    }

    pub(super) fn status(&self) -> SessionStatus {
        let state = self.state.lock();
        let is_open = state.phase != SessionState::Connecting;
        SessionStatus {
            transport: self.hop.link.transport,
            remote: self.hop.remote,
            is_active: self.is_active,
            state: state.phase,
            age: state.since.elapsed(),
            local_node: self.announced.lock().clone(),
            node: state.terms.node.clone().filter(|_| is_open),
            tls: state.terms.chain.is_some() && is_open,
            bundles_sent: state.sent.0,
            bytes_sent: state.sent.1,
            bundles_received: state.received.0,
            bytes_received: state.received.1,
            failure: state.failure.clone(),
        }
    }
}
