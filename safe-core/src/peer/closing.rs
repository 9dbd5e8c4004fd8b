//! The end of a primary SA: closing it, choosing among several, and what it leaves behind.

use std::collections::BTreeSet;

use bp_safe_bpsec::Sai;
use bp_safe_edhoc::Role;

use super::State;
use crate::activity::primary_teardown;
use crate::agenda::Change;
use crate::config::Plan;
use crate::context::{BuiltPdu, Context, Goal};
use crate::digest::Digest;
use crate::error::Failure;
use crate::sa::{Closing, End, Handshake, Parent, Phase, Primary, Secondary, Teardown};
use crate::time::{Limiter, Moment, Tick};
use crate::wire::message::{ActivityIndex, acknowledgement};
use crate::wire::step::{ActivityKind, Step};

/// The most tombstones per peer. Past it the oldest goes.
const MAX_TOMBSTONES: usize = 16;
/// A tombstone cannot read what it answers, so this ends any echo between two of them.
const MAX_ANSWERS: u32 = 16;
/// Retransmission intervals that the IA responder gets for its own proposals under a new primary
/// SA, before the old one is retired without them.
const GRACE: u64 = 3;

/// What remains of a primary SA. It holds no keys.
#[derive(Debug)]
pub(crate) struct Tombstone {
    /// The SAI by which late PDUs are recognised.
    pub(crate) local_sai: Sai,
    /// The peer's message_1, so that a late copy starts no handshake.
    pub(crate) message_1: Option<Digest>,
    /// What a peer that still talks under the SA has missed.
    pub(crate) last_pdu: Option<BuiltPdu>,
    /// The peer may not have heard of the teardown at all.
    pub(crate) unheard: bool,
    /// How many PDUs have been answered with `last_pdu`.
    pub(crate) answers: u32,
    /// When the SA ended.
    pub(crate) since: Tick,
    /// Limits the rate of answers.
    pub(crate) limiter: Limiter,
}

impl Tombstone {
    fn answer(&mut self, cx: &mut Context<'_>) -> bool {
        let pdu = self.last_pdu.as_ref();
        let pdu = pdu.filter(|_| self.limiter.allow(cx.clock.now, cx.plan.answer_pause(), 1));
        pdu.inspect(|pdu| cx.send(pdu)).is_some()
    }

    pub(super) fn answer_pdu(&mut self, cx: &mut Context<'_>) {
        if self.answers < MAX_ANSWERS && self.answer(cx) {
            self.answers += 1;
        }
    }

    pub(super) fn answer_bundle(&mut self, cx: &mut Context<'_>) {
        if self.unheard {
            self.answer(cx);
        }
    }
}

/// Seals the last step of our ST `index`, after its step 0 if the peer may never have had that.
fn seal_last_step(
    primary: &mut Primary,
    index: ActivityIndex,
    with_step_0: bool,
    plan: Option<&Plan>,
) -> Option<BuiltPdu> {
    let step = |step| Step::new(Some(ActivityKind::St), index.0, step);
    let (mut steps, mut messages) = (vec![step(2)], vec![acknowledgement(index, 2)]);
    if with_step_0 {
        let request = primary_teardown(Teardown::Erase).encode(index, 0, ActivityKind::St);
        steps.insert(0, step(0));
        messages.insert(0, request);
    }
    primary.seal_messages(steps, &messages, plan)
}

impl State {
    /// Begins to tear down the primary SAs that `select` picks, with their secondary SAs.
    pub(super) fn close(
        &mut self,
        select: impl Fn(&Primary) -> bool,
        kind: Teardown,
        reason: &'static str,
        cx: &mut Context<'_>,
    ) {
        for primary in self.primaries.iter_mut().filter(|primary| select(primary)) {
            if primary.is_open() {
                cx.notify_closed(None, &primary.local_sai, reason);
            }
            primary.close(kind).kind = kind;
            let is_affected = |sa: &Secondary| {
                sa.is_child_of(&primary.local_sai) && (sa.is_live() || kind == Teardown::Erase)
            };
            self.sas
                .update(is_affected, |sa| sa.stop(Phase::Closing(kind), reason, cx));
        }
    }

    /// Seals a whole teardown of each primary SA, which it gives by our SAI.
    pub(crate) fn seal_teardowns(&mut self, plan: Option<&Plan>) -> Vec<(Sai, BuiltPdu)> {
        let held = self.primaries.iter_mut().filter(|p| p.end.is_none());
        held.filter_map(|primary| {
            let index = primary.activities.take_index(&mut self.next_index);
            let pdu = seal_last_step(primary, index, true, plan)?;
            Some((primary.local_sai.clone(), pdu))
        })
        .collect()
    }

    /// Among several live primary SAs the node with the smaller encoded EID keeps the newest, and
    /// retires the others once that has its secondary SAs. Says whether it did.
    pub(super) fn retire_superseded(&mut self, cx: &mut Context<'_>) -> bool {
        if self.open_primaries().count() < 2
            || cx.config().endpoint().to_cbor() > cx.plan.endpoint(cx.peer).to_cbor()
        {
            return false;
        }
        let Some(position) = self.settled(cx) else {
            return false;
        };
        let newest = &self.primaries[position];
        let live = self.sas.iter().filter(|sa| sa.is_live());
        let (successors, others): (Vec<_>, Vec<_>) =
            live.partition(|sa| sa.is_child_of(&newest.local_sai));
        let replaced: BTreeSet<_> = successors.iter().map(|sa| &sa.name).collect();
        let grace = newest.peer_sc_at.plus(GRACE * cx.plan.timeout);
        if !others.iter().all(|sa| replaced.contains(&sa.name)) && !cx.clock.link_reached(grace) {
            return false;
        }
        let since = newest.peer_held;
        let is_older = |primary: &Primary| primary.is_open() && primary.peer_held < since;
        let reason = "a newer primary SA replaces it";
        self.close(is_older, Teardown::Retire, reason, cx);
        true
    }

    /// Replaces each primary SA that has ended by a tombstone.
    pub(super) fn remove_ended(&mut self, cx: &mut Context<'_>) {
        while let Some(position) = self.primaries.iter().position(|p| p.end.is_some()) {
            let primary = self.primaries.remove(position);
            self.remove_primary(primary, cx);
        }
        self.report_unheard();
        let lifetime = cx.plan.retain().max(cx.plan.patience_span());
        self.tombstones
            .retain(|tombstone| !cx.clock.reached(tombstone.since.plus(lifetime)));
    }

    /// A teardown that we gave up leaves the peer holding that primary SA. If we have connected
    /// again since, and our CI may still have listed it, only another handshake tells the peer.
    fn report_unheard(&mut self) {
        let Some(newest) = self.primaries.iter().rfind(|primary| primary.is_open()) else {
            return;
        };
        let mut listed = false;
        for tombstone in self.tombstones.iter_mut().filter(|t| t.unheard) {
            tombstone.unheard = false;
            listed |= newest.role == Role::Responder || newest.authenticated_at <= tombstone.since;
        }
        if listed {
            self.owe_handshake();
        }
    }

    fn remove_primary(&mut self, mut primary: Primary, cx: &mut Context<'_>) {
        cx.note(Change::PrimaryEnded(primary.began));
        let (mut last_pdu, mut unheard) = (None, false);
        let mut lost_at = self.moment.advance();
        let mut reason = "its primary SA is gone";
        match (primary.end, primary.closing) {
            (Some(End::Answered(index)), closing) => {
                last_pdu = seal_last_step(&mut primary, index, false, Some(cx.plan));
                last_pdu.iter().for_each(|pdu| cx.send(pdu));
                // After crossed teardowns only one tombstone answers, or the two would echo.
                last_pdu.take_if(|_| {
                    primary.role == Role::Responder && closing.is_some_and(|c| c.by_peer)
                });
            }
            (Some(End::Abandoned(why)), None) => {
                reason = why;
                self.owe_handshake();
            }
            (Some(End::Forgotten(why)), _) => {
                reason = why;
                lost_at = Moment::default();
            }
            (Some(End::GivenUp | End::Abandoned(_)), Some(Closing { by_peer: true, .. })) => {}
            (Some(End::GivenUp | End::Abandoned(_)), Some(ours))
                if ours.kind == Teardown::Erase =>
            {
                let take_index = || primary.activities.take_index(&mut self.next_index);
                let index = ours.own.unwrap_or_else(take_index);
                last_pdu = seal_last_step(&mut primary, index, true, Some(cx.plan));
                unheard = true;
                cx.fail_requests(Failure::NoAnswer, |goal| matches!(goal, Goal::Teardown(_)));
            }
            (Some(End::GivenUp | End::Abandoned(_)), _) => {
                reason = self.give_up(&primary, cx);
            }
            _ => {}
        }
        if primary.closing.is_none() {
            cx.notify_closed(None, &primary.local_sai, reason);
        }
        for offer in primary.activities.offers() {
            cx.shared.owners.remove(&offer.share.sai);
        }
        // Confirmed secondary SAs stay in use until a new handshake replaces them.
        self.sas.update(
            |sa| sa.is_child_of(&primary.local_sai),
            |sa| {
                sa.parent = Parent::Lost(lost_at);
                if sa.send.is_none() {
                    sa.stop(Phase::Retired, reason, cx);
                }
            },
        );
        if self.tombstones.len() == MAX_TOMBSTONES {
            self.tombstones.remove(0);
        }
        self.tombstones.push(Tombstone {
            local_sai: primary.local_sai,
            message_1: primary.message_1,
            last_pdu,
            unheard,
            answers: 0,
            since: cx.clock.now,
            limiter: Limiter::default(),
        });
    }

    /// The peer may still hold `primary`, and only a new handshake can tell it that we do not.
    /// Returns the reason for the log.
    fn give_up(&mut self, primary: &Primary, cx: &mut Context<'_>) -> &'static str {
        self.owe_handshake();
        let refusal = match &primary.handshake {
            Handshake::AwaitingMessage4 { presented, .. } if presented.refused_at.is_some() => {
                cx.intent.last_failure.clone()
            }
            _ => None,
        };
        match refusal {
            Some((failure, _)) => {
                self.back_off(cx);
                // While other identities remain, the next handshake may still succeed.
                if self.failed_handshakes as usize >= cx.auth().identities.len() {
                    cx.fail_requests(failure, Goal::is_connect);
                }
                "the peer refused the handshake"
            }
            None => {
                self.failed_handshakes = self.failed_handshakes.saturating_add(1);
                cx.fail_requests(Failure::NoAnswer, |goal| !goal.is_connect());
                "the peer does not answer"
            }
        }
    }
}
