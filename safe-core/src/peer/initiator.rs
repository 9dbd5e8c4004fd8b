//! Initial Authentication in the initiator's role.

use std::collections::BTreeSet;

use bp_safe_bpsec::{Generation, Sai};
use bp_safe_edhoc::{AwaitingMessage2, Error, ErrorMessage, Method, ReceivedMessage2, Role, Suite};

use super::State;
use super::credentials::resolve;
use super::handshake::{
    KNOWN_EAD, decline, ead_room, error_pdu, failure_of, handshake_pdu, messages_in, refused,
    sai_of, take_ead,
};
use crate::config::method_for;
use crate::context::{BuiltPdu, Context, Goal};
use crate::digest::Digest;
use crate::error::{Dropped, Failure};
use crate::sa::{End, Handshake, Presented, Primary};
use crate::time::{Moment, Timer};
use crate::wire::step::{ActivityKind, Step, Summary};

/// Retransmissions for which a genuine answer may still follow an unauthenticated refusal.
pub(super) const RETRIES_AFTER_REFUSAL: u32 = 2;

/// A handshake of ours that awaits message_2.
///
/// Anyone can forge an EDHOC error, so an error never ends an attempt. It starts another beside
/// it, at most one for each method and suite, and the first to be answered wins.
#[derive(Debug)]
pub(crate) struct Attempt {
    /// EDHOC's state.
    pub(crate) edhoc: AwaitingMessage2,
    /// C_I, which becomes our SAI.
    pub(crate) local_sai: Sai,
    /// When message_1 was made.
    pub(crate) began: Moment,
    /// The PDU to send, and to send again.
    pub(crate) message_1: BuiltPdu,
    /// When to send it again.
    pub(crate) timer: Timer,
    /// The peer seems not to support the method.
    pub(crate) try_next_method: bool,
    /// The latest message_2 that did not authenticate.
    pub(crate) unverified: Option<Box<Unverified>>,
}

/// A message_2 whose sender we could not authenticate. It may have been forged or damaged.
#[derive(Debug)]
pub(crate) struct Unverified {
    /// What was wrong with it.
    failure: Failure,
    /// What to tell the responder if no better message_2 comes.
    error: Option<BuiltPdu>,
    /// The number of retransmissions when the first such message arrived.
    retransmissions: u32,
}

impl State {
    /// Starts IA with the first method, after `tried`, that our keys can serve.
    pub(super) fn initiate(&mut self, tried: Option<Method>, cx: &mut Context<'_>) {
        let auth = cx.auth();
        let last = auth.methods.iter().position(|m| Some(*m) == tried);
        let skip = last.map_or(0, |at| at + 1);
        let first_suite = |&m: &Method| Some((m, *auth.usable_suites(m, Role::Initiator).first()?));
        match auth.methods.iter().skip(skip).find_map(first_suite) {
            Some((method, suite)) => self.attempt(method, suite, cx),
            None if tried.is_none() => {
                self.cannot_initiate("our keys can only respond in the allowed methods", cx)
            }
            None => {}
        }
    }

    fn attempt(&mut self, method: Method, suite: Suite, cx: &mut Context<'_>) {
        let is_same = |a: &Attempt| a.edhoc.method() == method && a.edhoc.suite() == suite;
        if self.attempts.iter().any(is_same) {
            return;
        }
        let Some((local_sai, c_i)) = self.draw_connection_id(None, cx) else {
            return self.cannot_initiate("no connection identifier is free", cx);
        };
        let suites = cx.auth().listed_suites(method, Role::Initiator);
        match AwaitingMessage2::start(method, &suites, suite, c_i, &[], &mut *cx.shared.rng) {
            Ok((edhoc, message)) => self.attempts.push(Attempt {
                edhoc,
                local_sai,
                began: self.moment.advance(),
                message_1: handshake_pdu(None, 0, &message, Vec::new()),
                timer: Timer::new(cx.clock.link),
                try_next_method: false,
                unverified: None,
            }),
            Err(error) => self.cannot_initiate(error, cx),
        }
    }

    fn cannot_initiate(&mut self, reason: impl ToString, cx: &mut Context<'_>) {
        self.back_off(cx);
        cx.fail_requests(Failure::Handshake(reason.to_string()), Goal::is_connect);
    }

    /// Runs the timers of our attempts. One that is `needed` is repeated for ever, since on a
    /// link that stores bundles the answer to the first copy may come at any time.
    pub(super) fn expire_attempts(&mut self, needed: bool, cx: &mut Context<'_>) {
        let patience = cx.plan.settings.patience;
        let (mut refusal, mut methods) = (None, Vec::new());
        self.attempts.retain_mut(|attempt| {
            if !attempt.timer.expire(cx.clock.link) {
                return true;
            }
            let count = attempt.timer.retransmissions;
            refusal = refusal.take().or(attempt
                .unverified
                .take_if(|d| count > d.retransmissions + RETRIES_AFTER_REFUSAL));
            methods.extend(
                std::mem::take(&mut attempt.try_next_method).then(|| attempt.edhoc.method()),
            );
            // A refusal that has stopped coming gives way. What we found wrong ourselves stands.
            let is_silent = match &cx.intent.last_failure {
                Some((Failure::Credential(_), _)) => false,
                Some((Failure::NoAnswer, _)) | None => count == patience + 1,
                Some(_) => {
                    count > patience && cx.has_not_failed_for(Timer::span(cx.plan.timeout, 3))
                }
            };
            if is_silent {
                cx.fail_requests(Failure::NoAnswer, Goal::is_connect);
            }
            needed || count <= patience
        });
        if let Some(unverified) = refusal {
            return self.abort_attempts(*unverified, cx);
        }
        methods
            .into_iter()
            .for_each(|method| self.initiate(Some(method), cx));
    }

    pub(super) fn attempt_refused(
        &mut self,
        position: usize,
        error: &ErrorMessage,
        cx: &mut Context<'_>,
    ) {
        let attempt = &mut self.attempts[position];
        let method = attempt.edhoc.method();
        let ErrorMessage::WrongSuite(theirs) = error else {
            attempt.try_next_method = true;
            return cx.fail(Failure::refusal(error));
        };
        let ours = cx.auth().listed_suites(method, Role::Initiator);
        match ours.iter().find(|suite| theirs.contains(&suite.id())) {
            Some(&suite) => self.attempt(method_for(suite, method), suite, cx),
            None => {
                attempt.timer.slow_down();
                let ours: Vec<_> = ours.iter().map(|suite| suite.id()).collect();
                let reason = format!(
                    "no common cipher suite: we offer {ours:?}, the peer supports {theirs:?}"
                );
                cx.fail_requests(Failure::HandshakeRefused(reason), Goal::is_connect);
            }
        }
    }

    pub(super) fn receive_message_2(
        &mut self,
        position: usize,
        message: &[u8],
        cx: &mut Context<'_>,
    ) -> Result<Summary, Dropped> {
        let mut attempt = self.attempts.remove(position);
        let (suite, method) = (attempt.edhoc.suite(), attempt.edhoc.method());
        let mut verified = None;
        let read = attempt.edhoc.read_message_2(message, KNOWN_EAD, |id_cred| {
            resolve(id_cred, &mut verified, cx)
        });
        let rejected = match read {
            Ok(received) => {
                let sais = [attempt.local_sai, sai_of(received.c_r())?];
                let peer_held = self.moment.advance();
                let credential = self.remember_credential(&verified.ok_or(Dropped::Unauthentic)?);
                let mut sa =
                    Primary::new(Role::Initiator, suite, sais, attempt.began, credential, cx);
                sa.peer_held = peer_held;
                let sent = self.send_message_3(received, Digest::of(message), sa, method, cx);
                return sent.map_err(|reason| {
                    self.cannot_initiate(&reason, cx);
                    refused(reason)
                });
            }
            Err(rejected) => rejected,
        };
        attempt.edhoc = rejected.state;
        let error = rejected.error;
        if matches!(
            error,
            Error::Credential(_) | Error::Authentication(_) | Error::CriticalEad(_)
        ) {
            let receiver = rejected.c_r.and_then(|c_r| sai_of(&c_r).ok());
            let unverified = Unverified {
                failure: failure_of(&error),
                error: receiver
                    .zip(error.to_message())
                    .map(|(to, error)| error_pdu(&to, 2, &error)),
                retransmissions: attempt
                    .unverified
                    .map_or(attempt.timer.retransmissions, |d| d.retransmissions),
            };
            // EAD is judged only once the message has authenticated, so this one is no forgery.
            if matches!(error, Error::CriticalEad(_)) {
                self.abort_attempts(unverified, cx);
                return Err(refused(error));
            }
            cx.fail(unverified.failure.clone());
            attempt.unverified = Some(Box::new(unverified));
        }
        self.attempts.insert(position, attempt);
        Err(refused(error))
    }

    fn abort_attempts(&mut self, unverified: Unverified, cx: &mut Context<'_>) {
        self.attempts.clear();
        unverified.error.iter().for_each(|pdu| cx.send(pdu));
        self.back_off(cx);
        cx.fail_requests(unverified.failure, Goal::is_connect);
        cx.intent.has_work = true;
    }

    fn send_message_3(
        &mut self,
        received: ReceivedMessage2,
        message_2: Digest,
        mut sa: Primary,
        method: Method,
        cx: &mut Context<'_>,
    ) -> Result<Summary, String> {
        let refusals = self.identities_refused;
        let identity = cx
            .auth()
            .identity(sa.suite, method, Role::Initiator, refusals);
        let identity = identity.ok_or("none of our keys serves the suite any longer")?;
        sa.own_identity = Digest::of(identity.id_cred().as_map());
        let room =
            ead_room(&sa.peer_sai, received.overhead(identity), cx).min(received.max_ead(identity));
        let ead_2 = received.ead().to_vec();
        // EAD_2 was sent to a party that had not authenticated, so it has no place for more than CI.
        let mut messages = messages_in(&ead_2);
        messages.retain(|message| message.summary().kind == Some(ActivityKind::Ci));

        let position = self.establish(sa, cx);
        let mut summary = Summary::of(Step::ia(1));
        let (steps, ead_3) = self.converse(position, cx, |conversation| {
            conversation.receive(&messages, Generation(0), &mut summary.steps);
            conversation.start_activities();
            take_ead(&mut conversation.primary.activities, room, conversation.cx)
        });
        let primary = &mut self.primaries[position];
        let written = received.write_message_3(identity, &ead_3);
        let written =
            written.and_then(|written| primary.key(written.0.session()).map(|()| written));
        let (edhoc, message) = written.map_err(|error| {
            primary.end = Some(End::Forgotten("message_3 could not be made"));
            error.to_string()
        })?;
        primary.handshake = Handshake::AwaitingMessage4 {
            edhoc: Box::new(edhoc),
            message_2: Some(message_2),
            message_3: handshake_pdu(Some(&primary.peer_sai), 2, &message, steps),
            timer: Some(Timer::new(cx.clock.link)),
            presented: Presented {
                refusals,
                refused_at: None,
            },
        };
        Ok(summary)
    }

    pub(super) fn receive_message_4(
        &mut self,
        position: usize,
        message: &[u8],
        cx: &mut Context<'_>,
    ) -> Result<Summary, Dropped> {
        let primary = &mut self.primaries[position];
        let was_confirmed = primary.is_confirmed();
        let Handshake::AwaitingMessage4 {
            edhoc,
            message_2,
            message_3,
            timer,
            presented,
        } = std::mem::replace(&mut primary.handshake, Handshake::Over)
        else {
            return Err(Dropped::Duplicate);
        };
        let ead = match edhoc.read_message_4(message, KNOWN_EAD) {
            Ok((_, ead)) => ead,
            Err(rejected) => {
                let edhoc = Box::new(rejected.state);
                primary.handshake = Handshake::AwaitingMessage4 {
                    edhoc,
                    message_2,
                    message_3,
                    timer,
                    presented,
                };
                if !matches!(rejected.error, Error::CriticalEad(_)) {
                    return Err(match message_2 == Some(Digest::of(message)) {
                        true => Dropped::Duplicate,
                        false => Dropped::Unauthentic,
                    });
                }
                primary.end = Some(End::Abandoned("we refused message_4"));
                let dropped = decline(&primary.peer_sai, 4, &rejected.error, cx);
                self.back_off(cx);
                cx.intent.has_work = true;
                return Err(dropped);
            }
        };
        let (messages, sent) = (messages_in(&ead), &message_3.summary.steps);
        // The list is stored, so it holds only answers to steps of message_3, and each of them once.
        let answers: BTreeSet<_> = messages
            .iter()
            .filter(|message| message.step == 1 && message.body.is_some())
            .map(|message| message.index)
            .filter(|index| sent.iter().any(|step| step.index == index.0))
            .collect();
        primary.handshake = Handshake::ReceivedMessage4 {
            message_4: Digest::of(message),
            answered: answers.into_iter().collect(),
        };
        if !was_confirmed {
            cx.intent.resolve(Failure::is_of_handshake);
            primary.activities.restart_timers(cx);
        }
        let mut summary = Summary::of(Step::ia(3));
        self.converse(position, cx, |conversation| {
            conversation.receive(&messages, Generation(0), &mut summary.steps)
        });
        Ok(summary)
    }
}
