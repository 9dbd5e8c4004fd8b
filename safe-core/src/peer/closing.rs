//! The end of a primary SA: closing it, choosing among several, and what it leaves behind.

use std::collections::BTreeSet;

use bp_safe_bpsec::Sai;
use bp_safe_edhoc::Role;

use super::{Goal, State};
use crate::activity::primary_teardown;
use crate::config::Plan;
use crate::context::{BuiltPdu, Context};
use crate::digest::Digest;
use crate::error::Failure;
use crate::event::{ActivityKind, Notice, Step, Summary};
use crate::sa::{Closing, End, Handshake, Manner, Moment, Parent, Phase, Primary, Secondary};
use crate::time::{Limiter, Tick};
use crate::wire::message::{ActivityIndex, acknowledgement};
use crate::wire::pdu::aggregate;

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
    pub(crate) local_sai: Sai,
    pub(crate) message_1: Option<Digest>,
    /// What a peer that still talks under the SA has missed.
    pub(crate) last_pdu: Option<BuiltPdu>,
    /// The peer may not have heard of the teardown at all.
    pub(crate) unheard: bool,
    pub(crate) answers: u32,
    pub(crate) since: Tick,
    pub(crate) limiter: Limiter,
}

impl Tombstone {
    fn answer(&mut self, cx: &mut Context<'_>) -> bool {
        let pdu = self
            .last_pdu
            .as_ref()
            .filter(|_| self.limiter.allow(cx.clock.now, cx.plan.answer_pause(), 1));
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
fn seal_farewell(
    primary: &mut Primary,
    index: ActivityIndex,
    with_step_0: bool,
    plan: Option<&Plan>,
) -> Option<BuiltPdu> {
    let step = |step| Step {
        kind: Some(ActivityKind::St),
        index: index.0,
        step,
        error: false,
    };
    let request = with_step_0.then(|| {
        (
            step(0),
            primary_teardown(Manner::Erase).encode(index, 0, ActivityKind::St),
        )
    });
    let (steps, messages): (_, Vec<_>) = request
        .into_iter()
        .chain([(step(2), acknowledgement(index, 2))])
        .unzip();
    let (padding, room) = plan.map_or((None, 0), |plan| {
        (plan.settings.padding, primary.room(plan))
    });
    let bytes = primary.seal(aggregate(&messages, padding, room))?;
    Some(BuiltPdu {
        bytes,
        summary: Summary { steps },
    })
}

impl State {
    /// Begins to tear down the primary SAs that `select` picks, with their secondary SAs.
    pub(super) fn close(
        &mut self,
        select: impl Fn(&Primary) -> bool,
        manner: Manner,
        reason: &'static str,
        cx: &mut Context<'_>,
    ) {
        for primary in self.primaries.iter_mut().filter(|primary| select(primary)) {
            if primary.is_open() {
                let sai = primary.local_sai.clone();
                cx.notify(Notice::Closed {
                    name: None,
                    sai,
                    reason,
                });
            }
            primary
                .closing
                .get_or_insert(Closing {
                    manner,
                    by_peer: false,
                    own: None,
                })
                .manner = manner;
            let is_affected = |sa: &Secondary| {
                sa.is_child_of(&primary.local_sai) && (sa.is_live() || manner == Manner::Erase)
            };
            self.sas.update(is_affected, |sa| {
                sa.stop(Phase::Closing(manner), reason, cx)
            });
        }
    }

    /// Seals a whole teardown of each primary SA, which it gives by our SAI.
    pub(crate) fn seal_farewells(&mut self, plan: Option<&Plan>) -> Vec<(Sai, BuiltPdu)> {
        let held = self.primaries.iter_mut().filter(|p| p.end.is_none());
        held.filter_map(|primary| {
            let index = primary.activities.take_index(&mut self.next_index);
            let pdu = seal_farewell(primary, index, true, plan)?;
            Some((primary.local_sai.clone(), pdu))
        })
        .collect()
    }

    /// Among several live primary SAs the node with the smaller encoded EID keeps the newest, and
    /// retires the others once that has its secondary SAs. Says whether it did.
    pub(super) fn retire_superseded(&mut self, cx: &mut Context<'_>) -> bool {
        if self
            .primaries
            .iter()
            .filter(|primary| primary.is_open())
            .count()
            < 2
            || cx.config().endpoint().to_cbor() > cx.plan.endpoint(cx.peer).to_cbor()
        {
            return false;
        }
        let Some(position) = self
            .current()
            .filter(|&position| self.converse(position, cx, |c| c.is_settled()))
        else {
            return false;
        };
        let survivor = &self.primaries[position];
        let is_heir = |sa: &Secondary| sa.is_child_of(&survivor.local_sai);
        let (heirs, others): (Vec<_>, Vec<_>) = self
            .sas
            .iter()
            .filter(|sa| sa.is_live())
            .partition(|sa| is_heir(sa));
        let replaced: BTreeSet<_> = heirs.iter().map(|sa| &sa.name).collect();
        if !others.iter().all(|sa| replaced.contains(&sa.name))
            && !cx
                .clock
                .link_reached(survivor.quiet_since.plus(GRACE * cx.plan.timeout))
        {
            return false;
        }
        let newest = survivor.peer_held;
        let is_older = |primary: &Primary| primary.is_open() && primary.peer_held < newest;
        self.close(
            is_older,
            Manner::Retire,
            "a newer primary SA replaces it",
            cx,
        );
        true
    }

    /// Replaces each primary SA that has ended by a tombstone.
    pub(super) fn bury_ended(&mut self, cx: &mut Context<'_>) {
        while let Some(position) = self
            .primaries
            .iter()
            .position(|primary| primary.end.is_some())
        {
            let primary = self.primaries.remove(position);
            self.bury(primary, cx);
        }
        self.disown_unheard();
        let lifetime = cx.plan.retain().max(cx.plan.patience_span());
        self.tombstones
            .retain(|tombstone| !cx.clock.reached(tombstone.since.plus(lifetime)));
    }

    /// A teardown that we gave up leaves the peer holding that primary SA. If we have connected
    /// again since, and our CI may still have listed it, only another handshake tells the peer.
    fn disown_unheard(&mut self) {
        let Some(newest) = self.primaries.iter().rfind(|primary| primary.is_open()) else {
            return;
        };
        let mut listed = false;
        for tombstone in self
            .tombstones
            .iter_mut()
            .filter(|tombstone| tombstone.unheard)
        {
            tombstone.unheard = false;
            listed |= newest.role == Role::Responder || newest.authenticated_at <= tombstone.since;
        }
        if listed {
            self.owe_handshake();
        }
    }

    fn bury(&mut self, mut primary: Primary, cx: &mut Context<'_>) {
        let (mut last_pdu, mut unheard) = (None, false);
        let mut lost_at = self.moment.advance();
        let mut reason = "its primary SA is gone";
        match (primary.end, primary.closing) {
            (Some(End::Answered(index)), closing) => {
                last_pdu = seal_farewell(&mut primary, index, false, Some(cx.plan));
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
            (
                Some(End::GivenUp | End::Abandoned(_)),
                Some(Closing {
                    manner: Manner::Erase,
                    own,
                    ..
                }),
            ) => {
                let index =
                    own.unwrap_or_else(|| primary.activities.take_index(&mut self.next_index));
                (last_pdu, unheard) = (
                    seal_farewell(&mut primary, index, true, Some(cx.plan)),
                    true,
                );
                cx.fail_requests(Failure::NoAnswer, |goal| matches!(goal, Goal::Teardown(_)));
            }
            (Some(End::GivenUp | End::Abandoned(_)), _) => {
                reason = self.give_up(&primary, cx);
            }
            _ => {}
        }
        if primary.closing.is_none() {
            cx.notify(Notice::Closed {
                name: None,
                sai: primary.local_sai.clone(),
                reason,
            });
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
                if self.strikes as usize >= cx.plan.settings.auth.identities.len() {
                    cx.fail_requests(failure, Goal::is_connect);
                }
                "the peer refused the handshake"
            }
            None => {
                self.strikes = self.strikes.saturating_add(1);
                cx.fail_requests(Failure::NoAnswer, |goal| !goal.is_connect());
                "the peer does not answer"
            }
        }
    }
}
