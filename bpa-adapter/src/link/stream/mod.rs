//! The convergence layers that run over TCP: TCPCLv4 (RFC 9174) and MTCP.
//!
//! One thread serves all sessions, each in a task that waits for nothing but its own socket. The
//! two protocols are state machines without I/O, which [`pump`] drives.

mod connect;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod feed;
mod handover;
mod mtcp;
mod pump;
mod session;
mod tcpcl;
#[cfg(test)]
mod tests;
#[cfg_attr(not(feature = "tls"), path = "no_tls.rs")]
mod tls;
mod transfers;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bp_safe_bpsec::{Buffer, NodeId};
use tokio::sync::{Notify, Semaphore};

pub(crate) use self::connect::Tasks;
pub(crate) use self::handover::{Ack, Ending, Handover};
use self::session::{Order, Session};
pub(crate) use self::tls::Tls;
use super::{Hop, Link, LinkId, Reach};
use crate::settings::Transport;
use crate::status::{SessionState, SessionStatus};
use crate::sync::Lock;

/// The largest bundle that a session takes: the largest payload, and room for the other blocks.
const MAX_TRANSFER: usize = 65 << 20;

/// The memory for the transfers that are coming in, over all sessions.
const INCOMPLETE_MEMORY: usize = 512 << 20;

/// The most sessions that are accepted at once, however many files the process may open.
const MAX_ACCEPTED: usize = 8192;

/// A session that no route needs any more lasts this long, so that a removed peer can be told.
const RETIREMENT: Duration = Duration::from_secs(10);

/// The longest pause between calls while bundles wait.
const PAUSE_WHILE_WANTED: Duration = Duration::from_secs(4);

const ONE_WAY: &str = "MTCP carries bundles one way, so the peer needs an `address`";

/// The sums over all sessions.
#[derive(Default)]
struct Totals {
    incomplete: Arc<AtomicUsize>,
    unanswered: Arc<AtomicUsize>,
    sessions_established: AtomicU64,
    sessions_failed: AtomicU64,
    transfers_sent: AtomicU64,
    transfers_received: AtomicU64,
    transfers_refused: AtomicU64,
    transfers_failed: AtomicU64,
}

type Table = Lock<HashMap<Hop, Arc<Session>>>;

/// The sessions of all of an agent's links.
pub(crate) struct Streams {
    called: Table,
    accepted: Table,
    max_accepted: usize,
    /// A permit for each connection that this node may have opened at once.
    call_permits: Semaphore,
    /// The sessions that have no task yet.
    new_calls: Lock<Vec<Arc<Session>>>,
    has_new_calls: Notify,
    /// Set if sessions with the network must use TLS.
    tls: Lock<Option<Arc<Tls>>>,
    totals: Totals,
}

impl Streams {
    pub(super) fn new() -> Self {
        Self {
            called: Lock::default(),
            accepted: Lock::default(),
            // A quarter of the files are left for the store and the rest of the program.
            call_permits: Semaphore::new((open_files() / 4).min(Semaphore::MAX_PERMITS)),
            max_accepted: (open_files() / 2).min(MAX_ACCEPTED),
            new_calls: Lock::default(),
            has_new_calls: Notify::new(),
            tls: Lock::default(),
            totals: Totals::default(),
        }
    }

    /// Sets what TLS demands, and ends the sessions that do not meet it.
    pub(crate) fn set_tls(&self, tls: Option<Tls>) {
        *self.tls.lock() = tls.map(Arc::new);
        for session in self.all() {
            session.tell(|state| (state.needs_review, state.hurry) = (true, Some(Duration::ZERO)));
        }
    }

    /// Retires the sessions that routes have asked for, and for which `is_needed` is false.
    pub(crate) fn retire(&self, is_needed: impl Fn(&Hop) -> bool) {
        let order = Order::Retire(Instant::now() + RETIREMENT);
        for (hop, session) in &*self.called.lock() {
            if !is_needed(hop) {
                session.tell(|state| {
                    if !matches!(state.order, Some(Order::Retire(_))) {
                        state.order = Some(order);
                    }
                });
            }
        }
    }

    /// Notes that something authentic has come on a session, so that it never makes way for others.
    pub(crate) fn prove(&self, hop: Hop) {
        if let Some(session) = self.accepted.lock().get(&hop) {
            session.is_proven.store(true, Ordering::Relaxed);
        }
    }

    /// Like [`Link::reach`], but it causes no call.
    pub(crate) fn reach(&self, hop: Hop) -> Reach {
        match self.get(hop) {
            Some(session) => session.reach(),
            None if hop.link.transport == Transport::Mtcp => Reach::Closed(ONE_WAY.into()),
            None => Reach::Closed("it has ended, and the other side has not called again".into()),
        }
    }

    /// Whether bundles can be sent on `hop` at present.
    pub(crate) fn is_open(&self, hop: Hop) -> bool {
        matches!(self.reach(hop), Reach::Open(_))
    }

    /// Whether a long transfer on `hop` keeps all other bundles waiting.
    pub(crate) fn is_busy(&self, hop: Hop) -> bool {
        self.get(hop)
            .is_some_and(|it| it.is_busy.load(Ordering::Relaxed))
    }

    pub(crate) fn session(&self, hop: Hop) -> Option<SessionStatus> {
        Some(self.get(hop)?.status())
    }

    pub(crate) fn sessions(&self) -> Vec<(Hop, SessionStatus)> {
        let all = self.all().into_iter();
        all.map(|session| (session.hop, session.status())).collect()
    }

    /// The sessions that `node` says it has opened.
    pub(crate) fn opened_by(&self, node: &NodeId) -> Vec<Hop> {
        let accepted = self.accepted.lock();
        let is_of_node = |it: &&Arc<Session>| it.state.lock().terms.node.as_ref() == Some(node);
        let sessions = accepted.values().filter(is_of_node);
        sessions.map(|session| session.hop).collect()
    }

    pub(super) fn counters(&self) -> [(&'static str, u64); 6] {
        let totals = &self.totals;
        let counters = [
            ("sessions_established", &totals.sessions_established),
            ("sessions_failed", &totals.sessions_failed),
            ("transfers_sent", &totals.transfers_sent),
            ("transfers_received", &totals.transfers_received),
            ("transfers_refused", &totals.transfers_refused),
            ("transfers_failed", &totals.transfers_failed),
        ];
        counters.map(|(name, count)| (name, count.load(Ordering::Relaxed)))
    }

    fn get(&self, hop: Hop) -> Option<Arc<Session>> {
        let called = self.called.lock().get(&hop).cloned();
        called.or_else(|| self.accepted.lock().get(&hop).cloned())
    }

    fn all(&self) -> Vec<Arc<Session>> {
        let mut all: Vec<_> = self.called.lock().values().cloned().collect();
        all.extend(self.accepted.lock().values().cloned());
        all
    }

    fn tls_for(&self, session: &Session) -> Option<Arc<Tls>> {
        self.tls.lock().clone().filter(|_| !session.is_reserved)
    }

    /// Enters a connection that has been accepted. If there are too many, the oldest stranger makes
    /// way for it, so that connections which are opened and left silent keep no peer out.
    fn admit(&self, session: &Arc<Session>) -> bool {
        let mut accepted = self.accepted.lock();
        if accepted.len() >= self.max_accepted {
            let strangers = accepted.values().filter(|it| it.is_stranger());
            let oldest = strangers.min_by_key(|it| it.since()).map(|it| it.hop);
            let Some(evicted) = oldest.and_then(|hop| accepted.remove(&hop)) else {
                return false;
            };
            evicted.tell(|state| state.order = Some(Order::Evict));
        }
        accepted.insert(session.hop, Arc::clone(session));
        true
    }

    /// Ends a session if the transfers that are coming in hold too much memory: the stranger with
    /// the most, or else the session with the least, so that the furthest transfers can finish.
    fn make_room(&self) {
        if self.totals.incomplete.load(Ordering::Relaxed) <= INCOMPLETE_MEMORY {
            return;
        }
        let all = self.all();
        let largest = all.iter().map(|it| it.incomplete.get()).max();
        // To end a session for a small transfer would hold it up, and gain nothing.
        let worthwhile = largest.unwrap_or(0).clamp(1, 1 << 20);
        // Many small transfers of strangers must not keep out one large one of a peer.
        let strangers = all.iter().filter(|it| it.is_stranger());
        let of_strangers: usize = strangers.map(|it| it.incomplete.get()).sum();
        let holders = all.iter().filter(|it| match it.is_stranger() {
            true => of_strangers >= worthwhile,
            false => it.incomplete.get() >= worthwhile,
        });
        let victim = holders.min_by_key(|it| match it.is_stranger() {
            true => (0, usize::MAX - it.incomplete.get()),
            false => (1, it.incomplete.get()),
        });
        if let Some(victim) = victim {
            victim.tell(|state| state.order = state.order.or(Some(Order::Evict)));
        }
    }
}

impl Session {
    fn is_stranger(&self) -> bool {
        !self.is_reserved && !self.is_proven.load(Ordering::Relaxed)
    }
}

/// How many files the process may have open.
fn open_files() -> usize {
    #[cfg(unix)]
    if let Ok((limit, _)) =
        nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE)
    {
        return limit.try_into().unwrap_or(usize::MAX);
    }
    256
}

/// A link that either accepts sessions or opens them.
pub(crate) struct Stream {
    streams: Arc<Streams>,
    id: LinkId,
    announced: Arc<Lock<NodeId>>,
    calls: bool,
    is_reserved: bool,
}

impl Stream {
    pub(super) fn new(
        streams: &Arc<Streams>,
        id: LinkId,
        announced: NodeId,
        calls: bool,
        is_reserved: bool,
    ) -> Self {
        Self {
            streams: Arc::clone(streams),
            id,
            announced: Arc::new(Lock::new(announced)),
            calls,
            is_reserved,
        }
    }
}

impl Link for Stream {
    fn max_len(&self) -> usize {
        MAX_TRANSFER
    }

    fn send(&self, hop: Hop, bundle: Arc<Buffer>) -> io::Result<Option<Arc<Handover>>> {
        let session = self.streams.get(hop).ok_or(io::ErrorKind::WouldBlock)?;
        session.send(bundle).map(Some)
    }

    fn reach(&self, hop: Hop) -> Reach {
        let Some(session) = self.streams.get(hop) else {
            return self.streams.reach(hop);
        };
        let mut state = session.state.lock();
        if state.phase == SessionState::Connecting && state.hurry.is_none() {
            state.hurry = Some(PAUSE_WHILE_WANTED);
            session.wake.notify_one();
        }
        drop(state);
        session.reach()
    }

    fn announce(&self, node: &NodeId) {
        let before = std::mem::replace(&mut *self.announced.lock(), node.clone());
        if before != *node && self.id.transport == Transport::Tcpcl {
            let sessions = self.streams.all().into_iter();
            for session in sessions.filter(|it| it.hop.link == self.id) {
                session.tell(|state| state.order = state.order.or(Some(Order::Restart)));
            }
        }
    }

    fn call(&self, hop: Hop, expected: Vec<NodeId>) {
        let streams = &self.streams;
        let mut called = streams.called.lock();
        let session = called.entry(hop).or_insert_with(|| {
            let session = Session::new(self, hop, &streams.totals);
            session.state.lock().expected = expected.clone();
            streams.new_calls.lock().push(Arc::clone(&session));
            streams.has_new_calls.notify_one();
            session
        });
        session.tell(|state| {
            state.order.take_if(|it| matches!(it, Order::Retire(_)));
            state.needs_review |= state.expected != expected;
            state.expected = expected;
        });
    }
}
