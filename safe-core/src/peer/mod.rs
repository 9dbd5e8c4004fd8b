//! Everything that concerns one peer: handshakes, primary SAs, secondary SAs and their timers.
//!
//! Input changes the state at once. [`State::advance`] then runs before each commit: it compares
//! the state with what is wanted, sends what is due, and finds the next deadline.

mod advance;
mod closing;
mod credentials;
mod handshake;
mod hybrid;
mod initiator;
mod keepalive;
mod patience;
mod receive;
mod requests;
mod responder;
mod restart;
mod upkeep;

use std::sync::Arc;

use bp_safe_bpsec::{DtnTime, NodeId, Sai};
use bp_safe_edhoc::Role;

pub(crate) use closing::Tombstone;
pub(crate) use credentials::PeerCredential;
pub(crate) use initiator::Attempt;
pub(crate) use responder::Response;
pub(crate) use restart::{Restart, Restarts};

use crate::activity::Conversation;
use crate::agenda::Agenda;
use crate::config::{Plan, Start};
use crate::context::{Context, Intent, Shared};
use crate::digest::Digest;
use crate::sa::{Handshake, Primary, Secondaries, Secondary, Side};
use crate::status::{ActivityStatus, PeerState, PeerStatus};
use crate::time::{Clock, Limiter, LinkTick, Moment, Tick, from_unix_seconds};
use crate::wire::message::ActivityIndex;
use crate::wire::step::Step;

/// Why the oldest primary SA is closed when a new one needs its place.
pub(crate) const EVICTED: &str = "there are too many primary SAs";

pub(crate) struct Peer {
    /// Who it is.
    pub(crate) node: NodeId,
    /// Its settings.
    pub(crate) plan: Arc<Plan>,
    /// Whether bundles can reach it, and the clock of its retransmission timers.
    pub(crate) link: Link,
    /// What is wanted of it.
    pub(crate) intent: Intent,
    /// When its SAs are proposed.
    pub(crate) agenda: Agenda,
    /// Its handshakes and SAs.
    pub(crate) state: State,
    /// When the engine's timer queue next wakes this peer.
    pub(crate) wake: Option<Tick>,
    /// What the store holds, so that an unchanged record is not written again.
    pub(crate) saved: Saved,
    /// How many of the node's [`Restarts`] its records show.
    pub(crate) restarts: u64,
}

/// What the store holds as a peer's record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Saved {
    Absent,
    /// This record, or one that the later [`Restarts`] turn into it.
    As(Digest),
    /// A write has failed, and may or may not have happened.
    Unknown,
}

/// The clock that stands still while the link is down.
#[derive(Debug, Default)]
pub(crate) struct Link {
    /// Milliseconds for which the link was down, the present outage aside.
    pub(crate) paused: u64,
    /// When the present outage began.
    pub(crate) down_since: Option<Tick>,
}

impl Link {
    pub(crate) fn set(&mut self, now: Tick, up: bool) {
        if !up {
            self.down_since.get_or_insert(now);
        } else if let Some(since) = self.down_since.take() {
            self.paused = self.paused.saturating_add(now.0.saturating_sub(since.0));
        }
    }

    fn clock(&self, now: Tick, dtn: Option<DtnTime>) -> Clock {
        Clock {
            now,
            link: LinkTick(self.down_since.unwrap_or(now).0.saturating_sub(self.paused)),
            link_up: self.down_since.is_none(),
            dtn,
            wake: None,
        }
    }
}

/// The protocol state shared with one peer.
#[derive(Debug, Default)]
pub(crate) struct State {
    /// The latest moment that has been given out.
    pub(crate) moment: Moment,
    /// Our handshakes that await message_2.
    pub(crate) attempts: Vec<Attempt>,
    /// The peer's handshakes that await message_3.
    pub(crate) responses: Vec<Response>,
    /// The primary SAs, in the order in which they were authenticated.
    pub(crate) primaries: Vec<Primary>,
    /// The secondary SAs of all of those, and of lost ones.
    pub(crate) sas: Secondaries,
    /// The peer's credentials on which any SA relies, the latest last.
    pub(crate) credentials: Vec<PeerCredential>,
    /// What remains of primary SAs that have ended, oldest first.
    pub(crate) tombstones: Vec<Tombstone>,
    /// A handshake must begin after this moment: to re-authenticate, or because we dropped a
    /// primary SA that the peer may still hold, which only the CI of a new one can tell it.
    pub(crate) owes_handshake: Option<Moment>,
    /// Handshakes that have failed in a row.
    pub(crate) failed_handshakes: u32,
    /// No handshake of ours starts before this.
    pub(crate) retry_after: LinkTick,
    /// How many of our identities the peer has refused.
    pub(crate) identities_refused: u32,
    /// The index of our next activity, under whichever primary SA.
    pub(crate) next_index: ActivityIndex,
    /// What `moment` was when the peer's newest PDU arrived.
    pub(crate) last_heard: Moment,
    /// Whether the settings prefer a hybrid suite. It is stored, so that a restart notices a change.
    pub(crate) prefers_hybrid: bool,
    /// Limits the work and the replies that a message_1 can cause.
    pub(crate) message_1_limiter: Limiter,
}

impl State {
    /// Our SAIs of all primary SAs with this peer, held or in progress.
    fn primary_sais(&self) -> Vec<Sai> {
        let attempts = self.attempts.iter().map(|attempt| &attempt.local_sai);
        let responses = self.responses.iter().map(|response| &response.local_sai);
        let held = self.primaries.iter().filter(|p| p.end.is_none());
        let held = held.map(|primary| &primary.local_sai);
        attempts.chain(responses).chain(held).cloned().collect()
    }

    /// Runs `talk` under the primary SA at `position`, then acts on any CI that it received.
    fn converse<T>(
        &mut self,
        position: usize,
        cx: &mut Context<'_>,
        talk: impl FnOnce(&mut Conversation<'_, '_>) -> T,
    ) -> T {
        let mut others = self.primary_sais();
        let elsewhere = self.primaries.iter().enumerate();
        let answers_elsewhere = elsewhere
            .filter(|(other, primary)| *other != position && primary.end.is_none())
            .map(|(_, primary)| primary.activities.stored_len(Side::Peer))
            .sum();
        let primary = &mut self.primaries[position];
        others.retain(|sai| *sai != primary.local_sai);
        let began = primary.began;
        let mut conversation = Conversation {
            primary,
            sas: &mut self.sas,
            next_index: &mut self.next_index,
            others,
            answers_elsewhere,
            cx,
            peer_holds: None,
        };
        let result = talk(&mut conversation);
        if let Some(listed) = conversation.peer_holds {
            self.forget_unlisted(began, &listed);
        }
        result
    }

    /// The position of the newest primary SA that both sides hold and neither is closing.
    pub(crate) fn current(&self) -> Option<usize> {
        let usable = (0..self.primaries.len()).filter(|&at| self.primaries[at].is_usable());
        usable.max_by_key(|&at| self.primaries[at].peer_held)
    }

    pub(crate) fn current_primary(&self) -> Option<&Primary> {
        Some(&self.primaries[self.current()?])
    }

    /// The primary SAs that neither side is closing, oldest first.
    fn open_primaries(&self) -> impl DoubleEndedIterator<Item = &Primary> {
        self.primaries.iter().filter(|primary| primary.is_open())
    }

    fn primary(&self, local_sai: &Sai) -> Option<&Primary> {
        self.primaries.iter().find(|p| p.local_sai == *local_sai)
    }

    /// The position of the current primary SA, once it has all its secondary SAs.
    fn settled(&mut self, cx: &mut Context<'_>) -> Option<usize> {
        let current = self.current()?;
        self.converse(current, cx, |c| c.is_settled())
            .then_some(current)
    }

    /// Whether the peer has ever proved who it is, as far as anything that we still hold shows.
    pub(crate) fn has_authenticated(&self) -> bool {
        !self.credentials.is_empty() || !self.tombstones.is_empty() || self.owes_handshake.is_some()
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.has_authenticated()
            && self.attempts.is_empty()
            && self.responses.is_empty()
            && self.sas.is_empty()
    }
}

impl Peer {
    pub(crate) fn new(node: NodeId, plan: Arc<Plan>) -> Self {
        let state = State {
            prefers_hybrid: plan.settings.auth.prefers_hybrid(),
            ..State::default()
        };
        let mut peer = Self {
            node,
            plan,
            link: Link::default(),
            intent: Intent::default(),
            agenda: Agenda::default(),
            state,
            wake: None,
            saved: Saved::Absent,
            restarts: 0,
        };
        peer.boot();
        peer
    }

    /// Wants a primary SA, if the settings ask for one from the start.
    pub(crate) fn boot(&mut self) {
        self.intent.wanted |= self.plan.settings.start == Start::Boot && !self.plan.is_pattern();
    }

    pub(crate) fn enter<'a>(
        &'a mut self,
        shared: &'a mut Shared,
        now: Tick,
        dtn: Option<DtnTime>,
    ) -> (&'a mut State, Context<'a>) {
        let cx = Context {
            shared,
            peer: &self.node,
            plan: &self.plan,
            intent: &mut self.intent,
            agenda: &mut self.agenda,
            clock: self.link.clock(now, dtn),
        };
        (&mut self.state, cx)
    }

    /// A node that a pattern admits, and that has given no proof of being real.
    pub(crate) fn is_unauthenticated(&self) -> bool {
        self.plan.is_pattern()
            && !self.state.has_authenticated()
            && self.intent.is_idle(&self.agenda)
            && self.link.down_since.is_none()
    }

    /// The engine's clock is yet to leap by `missed` milliseconds.
    pub(crate) fn status(&self, now: Tick, missed: u64, dtn: Option<DtnTime>) -> PeerStatus {
        let (state, mut clock) = (&self.state, self.link.clock(now, dtn));
        let now = now.plus(missed);
        clock.now = now;
        let auth = &self.plan.settings.auth;
        let current = state.current_primary();
        let role = current.map_or(Role::Initiator, |primary| primary.role);
        let status = |sa: &Secondary| sa.status(&self.plan, role, &clock);
        let mut sas: Vec<_> = state.sas.iter().map(status).collect();
        sas.sort_by(|a, b| {
            (&a.name, a.terms.validity, b.age).cmp(&(&b.name, b.terms.validity, a.age))
        });

        let attempts = state.attempts.iter().map(|attempt| (0, &attempt.timer));
        let responses = state.responses.iter().filter(|r| !r.is_passive());
        let responses = responses.map(|response| (1, &response.timer));
        let third_steps = state.primaries.iter().filter_map(|p| match &p.handshake {
            Handshake::AwaitingMessage4 { timer, .. } => Some((2, timer.as_ref()?)),
            _ => None,
        });
        let handshakes = attempts.chain(responses).chain(third_steps);
        let mut activities: Vec<_> = handshakes
            .map(|(step, timer)| ActivityStatus::of(Step::ia(step), timer, clock.link))
            .collect();
        let is_connecting = !activities.is_empty();
        let open = state
            .primaries
            .iter()
            .flat_map(|p| p.activities.open.values());
        activities.extend(open.map(|open| ActivityStatus::of(open.step, &open.timer, clock.link)));

        let current_id = current.map(|primary| primary.credential);
        let mut credentials = state.credentials.iter();
        let credential = credentials.rfind(|held| current_id.is_none_or(|id| id == held.id));

        PeerStatus {
            credential_expires: credential
                .and_then(|held| held.expires.filter(|_| auth.check_time)),
            own_credential_expires: self.plan.own_expiry(),
            crl_expires: auth.trust.crl_next_update().map(from_unix_seconds),
            node: self.node.clone(),
            state: match current {
                Some(_) => PeerState::Established,
                None if is_connecting => PeerState::Connecting,
                None if !state.primaries.is_empty() => PeerState::Closing,
                None => PeerState::Idle,
            },
            link_up: clock.link_up,
            hybrid: state.is_hybrid(),
            primary: current.map(|primary| primary.status(&self.plan, now)),
            other_primaries: state.primaries.len() - usize::from(current.is_some()),
            sas,
            activities,
            last_failure: self.intent.failure(now, &self.plan, current.is_some()),
        }
    }
}
