//! Finds what a PDU, or a report from the data plane, belongs to.

use bp_safe_bpsec::{Feedback, Sai};
use bp_safe_edhoc::ErrorMessage;

use super::State;
use super::handshake::refused;
use crate::agenda::{Change, Flow};
use crate::context::Context;
use crate::digest::Digest;
use crate::error::{Dropped, Failure};
use crate::event::Received;
use crate::sa::{Handshake, Primary, Target};
use crate::schedule::opposite;
use crate::wire::message::{ActivityIndex, Message, acknowledgement};
use crate::wire::pdu::{Pdu, split};
use crate::wire::step::{Step, Summary};

/// What one of our connection identifiers names, by position.
enum Receiver {
    Attempt(usize),
    Response(usize),
    Primary(usize),
    Tombstone(usize),
}

impl State {
    fn receiver(&self, sai: &Sai) -> Option<Receiver> {
        let is_held = |primary: &Primary| primary.local_sai == *sai && primary.end.is_none();
        let primary = self.primaries.iter().position(is_held);
        let attempt = || self.attempts.iter().position(|a| a.local_sai == *sai);
        let response = || self.responses.iter().position(|r| r.local_sai == *sai);
        let tombstone = || self.tombstones.iter().position(|t| t.local_sai == *sai);
        primary
            .map(Receiver::Primary)
            .or_else(|| attempt().map(Receiver::Attempt))
            .or_else(|| response().map(Receiver::Response))
            .or_else(|| tombstone().map(Receiver::Tombstone))
    }

    pub(crate) fn receive(
        &mut self,
        pdu: &Pdu<'_>,
        cx: &mut Context<'_>,
    ) -> Result<Received, Dropped> {
        let (summary, authenticated) = match pdu {
            Pdu::Message1 { message } => (self.receive_message_1(message, cx)?, false),
            Pdu::Handshake { receiver, message } => {
                self.receive_handshake(receiver, message, cx)?
            }
            Pdu::Error { receiver, message } => (self.receive_error(receiver, message, cx)?, false),
            Pdu::Confidential {
                partial_iv,
                receiver,
                ciphertext,
            } => match self.receiver(receiver) {
                Some(Receiver::Primary(position)) => {
                    self.receive_confidential(position, partial_iv, ciphertext, cx)?
                }
                Some(Receiver::Tombstone(position)) => {
                    self.tombstones[position].answer_pdu(cx);
                    return Err(Dropped::UnknownSa);
                }
                Some(_) => return Err(Dropped::UnknownSa),
                None => {
                    self.suspect_lost_state(cx);
                    self.probe_restored_keys(cx);
                    return Err(Dropped::UnknownSa);
                }
            },
        };
        if authenticated {
            self.last_heard = self.moment;
        }
        let peer = cx.peer.clone();
        Ok(Received {
            peer,
            authenticated,
            summary,
        })
    }

    /// Returns what the PDU held, and whether it is the newest from the peer. A message_2 or
    /// message_3 was made after our side of its handshake began, but may have been held back since.
    fn receive_handshake(
        &mut self,
        receiver: &Sai,
        message: &[u8],
        cx: &mut Context<'_>,
    ) -> Result<(Summary, bool), Dropped> {
        let position = match self.receiver(receiver) {
            Some(Receiver::Attempt(position)) => {
                let is_newest = self.last_heard < self.attempts[position].began;
                return Ok((self.receive_message_2(position, message, cx)?, is_newest));
            }
            Some(Receiver::Response(position)) => {
                let is_newest = self.last_heard < self.responses[position].began;
                return Ok((self.receive_message_3(position, message, cx)?, is_newest));
            }
            Some(Receiver::Primary(position)) => position,
            _ => {
                self.suspect_lost_state(cx);
                return Err(Dropped::UnknownSa);
            }
        };
        let is_newest = !self.primaries[position].is_confirmed() && !self.is_superseded(position);
        let primary = &mut self.primaries[position];
        match &mut primary.handshake {
            Handshake::AwaitingMessage4 { .. } => {
                return Ok((self.receive_message_4(position, message, cx)?, is_newest));
            }
            Handshake::SentMessage4 {
                message_3,
                message_4,
                limiter,
            } => {
                let is_copy = *message_3 == Digest::of(message);
                if is_copy && limiter.allow(cx.clock.now, cx.plan.answer_pause(), 1) {
                    cx.send(message_4);
                }
            }
            Handshake::ReceivedMessage4 {
                message_4,
                answered,
            } if *message_4 == Digest::of(message) => {
                answered
                    .iter()
                    .for_each(|index| primary.activities.acknowledge_again(*index, 2, cx));
                cx.intent.has_work = true;
            }
            _ => {}
        }
        Err(Dropped::Duplicate)
    }

    /// An EDHOC error is a hint: it can steer a later handshake, but never ends this one.
    fn receive_error(
        &mut self,
        receiver: &Sai,
        message: &[u8],
        cx: &mut Context<'_>,
    ) -> Result<Summary, Dropped> {
        let error = ErrorMessage::decode(message).map_err(refused)?;
        let (step, refusals) = match self.receiver(receiver) {
            Some(Receiver::Attempt(position)) => {
                self.attempt_refused(position, &error, cx);
                (1, None)
            }
            Some(Receiver::Response(position)) => (2, Some(self.responses[position].refusals)),
            Some(Receiver::Primary(position)) => match &mut self.primaries[position].handshake {
                Handshake::AwaitingMessage4 {
                    timer: Some(timer),
                    presented,
                    ..
                } => {
                    presented.refused_at.get_or_insert(timer.retransmissions);
                    (3, Some(presented.refusals))
                }
                _ => return Err(Dropped::Unauthentic),
            },
            _ => return Err(Dropped::UnknownSa),
        };
        if let Some(refusals) = refusals {
            self.identities_refused = refusals.wrapping_add(1);
            cx.fail(Failure::refusal(&error));
        }
        Ok(Summary::of_error(step))
    }

    /// Returns what the PDU held, and whether it is the newest from the peer.
    fn receive_confidential(
        &mut self,
        position: usize,
        partial_iv: &[u8],
        ciphertext: &[u8],
        cx: &mut Context<'_>,
    ) -> Result<(Summary, bool), Dropped> {
        let primary = &mut self.primaries[position];
        let Some((generation, plaintext)) = primary.open(partial_iv, ciphertext) else {
            self.probe_restored_keys(cx);
            return Err(Dropped::Unauthentic);
        };
        let encoded = split(&plaintext)?;
        primary.heard(generation, cx);
        let keepalive = Step::keepalive(opposite(primary.role));
        let is_keepalive = encoded == [acknowledgement(ActivityIndex(0), keepalive.step)];
        let mut summary = Summary::default();
        let mut messages = Vec::new();
        for message in encoded {
            match Message::parse(message) {
                Some(message) => messages.push(message),
                None if is_keepalive => summary.steps.push(keepalive),
                None => cx.shared.count("messages_ignored", ""),
            }
        }
        let any_new = self.converse(position, cx, |c| {
            c.receive(&messages, generation, &mut summary.steps)
        });
        let primary = &mut self.primaries[position];
        let is_newest = primary.received.admit(partial_iv, is_keepalive, any_new);
        if is_newest || any_new {
            primary.heard_at = Some(cx.clock.link);
            cx.intent.resolve(|failure| *failure == Failure::NoAnswer);
        }
        Ok((summary, is_newest && !self.is_superseded(position)))
    }

    /// The peer uses keys that we lack. If we hold none and remember none, we have lost them.
    fn suspect_lost_state(&self, cx: &mut Context<'_>) {
        let holds_nothing =
            self.primaries.is_empty() && self.attempts.is_empty() && self.tombstones.is_empty();
        if holds_nothing && !cx.intent.lost_state {
            cx.intent.lost_state = true;
            cx.intent.has_work = true;
        }
    }

    pub(crate) fn feedback(&mut self, feedback: Feedback, cx: &mut Context<'_>) {
        match feedback {
            Feedback::Used {
                sai,
                generation,
                usage,
            } => {
                let block = cx.config().counter_reserve;
                if let Some(sa) = self.sas.get_mut(&sai)
                    && let Some(send) = &mut sa.send
                    && send.key.generation == generation
                {
                    send.record(usage, sa.terms.protection.algorithm, block);
                }
            }
            Feedback::Verified { sai, generation } => {
                let Some(sa) = self.sas.get(&sai).filter(|sa| sa.learns_from(generation)) else {
                    return;
                };
                let is_parent = |primary: &Primary| sa.is_child_of(&primary.local_sai);
                if let Some(parent) = self.primaries.iter().position(is_parent) {
                    self.primaries[parent].heard_at = Some(cx.clock.link);
                    let target = Target::Secondary(sai);
                    self.converse(parent, cx, |c| c.peer_uses(&target, generation));
                } else if let Some(sa) = self.sas.get_mut(&sai) {
                    sa.peer_uses(generation, cx);
                }
            }
            Feedback::NeedSa {
                policy,
                local,
                remote,
                time,
                ..
            } if cx.plan.rule(&policy).is_some() => {
                let flow = Flow {
                    policy,
                    local,
                    remote,
                };
                cx.note(Change::Demanded(flow, time));
            }
            Feedback::UnknownKey { .. } if !self.primaries.is_empty() => {
                self.replace_restored_keys()
            }
            Feedback::UnknownKey { .. } if self.tombstones.is_empty() => {
                self.suspect_lost_state(cx)
            }
            Feedback::UnknownKey { .. } => {
                self.tombstones
                    .iter_mut()
                    .for_each(|tombstone| tombstone.answer_bundle(cx));
            }
            _ => {}
        }
    }
}
