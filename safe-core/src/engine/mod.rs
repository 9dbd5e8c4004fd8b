//! The engine: it routes input to peers, and keeps their timers.

mod admission;
mod clock;
mod commit;
mod inspect;
mod removal;
mod restore;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, Eid, Feedback, NodeId};
use bp_safe_crypto::CryptoRng;

use crate::calendar::Calendar;
use crate::config::{Config, ConfigError, Plan};
use crate::context::{Context, Goal, Shared};
use crate::error::{Dropped, Failure, RequestError};
use crate::event::{Event, Received, RequestId, Transmit, Write};
use crate::peer::{Peer, Restarts, State};
use crate::status::{PeerStatus, Status};
use crate::time::{Limiter, Now, Tick, millis};
use crate::wire::pdu::{LATER_DRAFT, Pdu};

/// While any timer runs, the engine's clock is stored this often, in milliseconds. A crash can
/// lengthen a remaining duration by that much.
const CHECKPOINT_MS: u64 = 3_600_000;

/// The SAFE entity of one node. It does no I/O: time and randomness are given to it.
///
/// A host calls the `handle_*` methods and the operator's requests in any order, then
/// [`commit`](Self::commit), and then drains [`poll_transmit`](Self::poll_transmit) and
/// [`poll`](Self::poll) and sleeps until [`poll_timeout`](Self::poll_timeout).
pub struct Engine {
    /// The node's settings, its randomness and its output.
    shared: Shared,
    /// Every peer that the settings name, or that a pattern has admitted.
    pub(crate) peers: BTreeMap<NodeId, Box<Peer>>,
    /// The peer entries that admit nodes by pattern, in order.
    patterns: Vec<Arc<Plan>>,
    /// The nodes that unauthenticated input has made known, oldest first.
    unauthenticated: VecDeque<NodeId>,
    /// Limits the rate of such input.
    admission_limiter: Limiter,
    /// How many of `peers` a pattern has admitted.
    admitted: usize,

    /// Each peer's next wake-up, earliest first.
    timers: BTreeSet<(Tick, NodeId)>,
    /// The peers that the next commit advances.
    pending: BTreeSet<NodeId>,
    /// The peers that the next commit writes.
    unsaved: BTreeSet<NodeId>,
    /// The records of peers that are gone.
    erasures: Vec<Write>,
    /// What is yet to be sent to them, by when.
    removals: BTreeMap<(Tick, NodeId), removal::Removal>,
    /// The restarts that the records of idle peers do not show yet.
    restarts: Restarts,

    /// The engine's clock less the host's, in milliseconds.
    origin: i128,
    /// The engine's clock at the latest call.
    now: Tick,
    /// The date at the latest call.
    dtn: Option<DtnTime>,
    /// DTN time less the engine's clock, when the peers last planned by it.
    dtn_offset: Option<i128>,
    /// Finds the time that the engine's clock has missed.
    calendar: Calendar,
    /// When the clock is next stored, if any timer runs.
    checkpoint_at: Tick,
    /// The next commit stores the clock and the calendar, even if nothing else has changed.
    clock_unsaved: bool,
    /// The number of the operator's latest request.
    last_request: RequestId,
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut engine = f.debug_struct("Engine");
        engine
            .field("node", &self.shared.config.node)
            .field("peers", &self.peers.len());
        engine.finish_non_exhaustive()
    }
}

impl Engine {
    /// An engine with no SAs.
    pub fn new(
        config: Config,
        rng: Box<dyn CryptoRng + Send>,
        now: Now,
    ) -> Result<Self, ConfigError> {
        config.validate()?;
        let mut engine = Self::start(config, rng, now, Tick::default());
        engine.observe(now);
        Ok(engine)
    }

    fn start(mut config: Config, rng: Box<dyn CryptoRng + Send>, now: Now, clock: Tick) -> Self {
        let peers = std::mem::take(&mut config.peers);
        let mut engine = Self {
            shared: Shared {
                config,
                rng,
                owners: HashMap::new(),
                staged_transmits: Vec::new(),
                staged_events: Vec::new(),
                transmits: VecDeque::new(),
                events: VecDeque::new(),
                counters: BTreeMap::new(),
            },
            peers: BTreeMap::new(),
            patterns: Vec::new(),
            unauthenticated: VecDeque::new(),
            admission_limiter: Limiter::default(),
            admitted: 0,
            timers: BTreeSet::new(),
            pending: BTreeSet::new(),
            unsaved: BTreeSet::new(),
            erasures: Vec::new(),
            removals: BTreeMap::new(),
            restarts: Restarts::default(),
            origin: i128::from(clock.0) - i128::from(millis(now.elapsed)),
            now: clock,
            dtn: None,
            dtn_offset: None,
            calendar: Calendar::default(),
            checkpoint_at: clock.plus(CHECKPOINT_MS),
            clock_unsaved: false,
            last_request: RequestId(0),
        };
        engine.set_peers(peers);
        engine
    }

    /// Applies new settings. SAs that they still allow are kept; on an error nothing changes.
    ///
    /// A peer that they lack loses its keys at once, and is sent a teardown a few times.
    pub fn reconfigure(&mut self, now: Now, mut config: Config) -> Result<(), ConfigError> {
        config.validate()?;
        config.check_same_node(&self.shared.config)?;
        self.observe(now);
        let peers = std::mem::take(&mut config.peers);
        self.shared.config = config;
        self.set_peers(peers);
        Ok(())
    }

    /// This node's SAFE endpoint.
    pub fn endpoint(&self) -> Eid {
        self.shared.config.endpoint()
    }

    /// Handles the payload of a bundle from `source` to [`endpoint`](Self::endpoint).
    ///
    /// A dropped PDU can still be owed an answer, so commit afterwards in either case.
    pub fn handle_pdu(&mut self, now: Now, source: &Eid, pdu: &[u8]) -> Result<Received, Dropped> {
        self.observe(now);
        let result = self.receive(source, pdu);
        match &result {
            Ok(_) => self.shared.count("pdus_received", ""),
            Err(dropped) => self.shared.count("pdus_dropped", dropped.label()),
        }
        result
    }

    fn receive(&mut self, source: &Eid, pdu: &[u8]) -> Result<Received, Dropped> {
        let node = source.node().filter(|_| source.is_singleton());
        let node = node
            .filter(|node| self.is_peer(node))
            .ok_or(Dropped::UnknownPeer)?;
        let pdu = Pdu::parse(pdu).inspect_err(|error| {
            if error.is_of_later_draft() {
                let failure = Failure::Handshake(format!("the peer seems to speak {LATER_DRAFT}"));
                self.change(&node, |_, cx| cx.fail(failure));
            }
        })?;
        self.admit_unauthenticated(&node, matches!(pdu, Pdu::Message1 { .. }))?;
        let peer = self.peers.get_mut(&node).ok_or(Dropped::UnknownPeer)?;
        let (state, mut cx) = peer.enter(&mut self.shared, self.now, self.dtn);
        let result = state.receive(&pdu, &mut cx);
        if std::mem::take(&mut cx.intent.has_work) || result.is_ok() {
            self.pending.insert(node);
        }
        result
    }

    /// Handles a report from [`DataPlane::take_feedback`](bp_safe_bpsec::DataPlane::take_feedback).
    pub fn handle_feedback(&mut self, now: Now, feedback: Feedback) {
        self.observe(now);
        let node = match &feedback {
            Feedback::Used { sai, .. } | Feedback::Verified { sai, .. } => {
                self.shared.owners.get(sai).map(|owner| owner.peer.clone())
            }
            Feedback::NeedSa { peer, .. } => self.admit(peer).map(|_| peer.clone()),
            Feedback::UnknownKey { peer } => self
                .admit_unauthenticated(peer, false)
                .ok()
                .map(|()| peer.clone()),
            _ => None,
        };
        if let Some(node) = node {
            self.change(&node, |state, cx| state.feedback(feedback, cx));
        }
    }

    /// Notes the timers that have expired. The next commit acts on them.
    pub fn handle_timeout(&mut self, now: Now) {
        self.observe(now);
        let expired = self.timers.iter().take_while(|(at, _)| *at <= self.now);
        self.pending.extend(expired.map(|(_, node)| node.clone()));
    }

    /// Says whether bundles can reach `peer`. While they cannot, nothing is sent to it and its
    /// retransmission timers stand still. Links start up. Unknown peers are ignored.
    pub fn set_link(&mut self, now: Now, peer: &NodeId, up: bool) {
        self.observe(now);
        let now = self.now;
        if let Some(known) = self.admit(peer) {
            known.link.set(now, up);
            self.pending.insert(peer.clone());
        }
    }

    /// Establishes the primary SA with its secondary SAs, or the secondary SA named `sa`.
    pub fn connect(
        &mut self,
        now: Now,
        peer: &NodeId,
        sa: Option<&str>,
    ) -> Result<RequestId, RequestError> {
        self.request(now, peer, |state, cx| state.connect(sa, cx))
    }

    /// Rekeys the primary SA, or the secondary SA named `sa`.
    pub fn rekey(
        &mut self,
        now: Now,
        peer: &NodeId,
        sa: Option<&str>,
    ) -> Result<RequestId, RequestError> {
        self.request(now, peer, |state, cx| state.rekey(sa, cx))
    }

    /// Erases every SA with `peer` on both sides, or the secondary SA named `sa`. They stay down
    /// until a bundle needs them or [`connect`](Self::connect) is called.
    pub fn teardown(
        &mut self,
        now: Now,
        peer: &NodeId,
        sa: Option<&str>,
    ) -> Result<RequestId, RequestError> {
        self.request(now, peer, |state, cx| state.teardown(sa, cx))
    }

    /// Runs a new handshake, whose SAs then replace the present ones.
    pub fn reauthenticate(&mut self, now: Now, peer: &NodeId) -> Result<RequestId, RequestError> {
        self.request(now, peer, |state, cx| Ok(state.reauthenticate(cx)))
    }

    fn request(
        &mut self,
        now: Now,
        peer: &NodeId,
        start: impl FnOnce(&mut State, &mut Context<'_>) -> Result<Goal, RequestError>,
    ) -> Result<RequestId, RequestError> {
        self.observe(now);
        self.admit(peer);
        self.last_request.0 += 1;
        let request = self.last_request;
        let started = self.change(peer, |state, cx| {
            start(state, cx).map(|goal| cx.await_goal(request, goal))
        });
        started
            .ok_or_else(|| RequestError::UnknownPeer(peer.clone()))?
            .map(|()| request)
    }

    /// The next PDU to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        pop(&mut self.shared.transmits)
    }

    /// The next event.
    pub fn poll(&mut self) -> Option<Event> {
        pop(&mut self.shared.events)
    }

    /// When to call [`handle_timeout`](Self::handle_timeout) and commit, on the scale of
    /// [`Now::elapsed`]. `None` if only input can give the engine work.
    pub fn poll_timeout(&self) -> Option<Duration> {
        let timer = self
            .timers
            .first()
            .map(|(at, _)| self.checkpoint_at.min(*at));
        let removal = self.removals.keys().next().map(|(at, _)| *at);
        let at = match self.pending.is_empty() && !self.clock_unsaved {
            true => timer.into_iter().chain(removal).min()?,
            false => self.now,
        };
        let elapsed = u64::try_from((i128::from(at.0) - self.origin).max(0));
        Some(Duration::from_millis(elapsed.unwrap_or(u64::MAX)))
    }

    /// A snapshot of every peer, and the counters.
    pub fn status(&self, now: Now) -> Status {
        let (tick, mut calendar) = (self.tick(now), self.calendar);
        let missed = calendar.observe(tick, now.dtn);
        let known = self
            .peers
            .values()
            .filter(|peer| !peer.is_unauthenticated());
        let counter = |(&(name, detail), &count): (&(&str, &str), &u64)| match detail {
            "" => (name.to_owned(), count),
            _ => (format!("{name}_{detail}"), count),
        };
        Status {
            node: self.shared.config.node.clone(),
            peers: known.map(|p| p.status(tick, missed, now.dtn)).collect(),
            clock_behind: now.dtn.and(calendar.behind()),
            counters: self.shared.counters.iter().map(counter).collect(),
        }
    }

    /// A snapshot of one peer.
    pub fn peer_status(&self, now: Now, peer: &NodeId) -> Option<PeerStatus> {
        let (tick, mut calendar) = (self.tick(now), self.calendar);
        let missed = calendar.observe(tick, now.dtn);
        Some(self.peers.get(peer)?.status(tick, missed, now.dtn))
    }

    /// Runs `change` on a peer, which the next commit then advances.
    fn change<T>(
        &mut self,
        node: &NodeId,
        change: impl FnOnce(&mut State, &mut Context<'_>) -> T,
    ) -> Option<T> {
        let peer = self.peers.get_mut(node)?;
        let (state, mut cx) = peer.enter(&mut self.shared, self.now, self.dtn);
        self.pending.insert(node.clone());
        Some(change(state, &mut cx))
    }
}

/// Takes the first item. A queue that is left empty gives back the memory of a burst, such as the
/// SAs of every peer after a restart.
fn pop<T>(queue: &mut VecDeque<T>) -> Option<T> {
    const KEPT: usize = 256;
    if queue.is_empty() {
        queue.shrink_to(KEPT);
    }
    queue.pop_front()
}
