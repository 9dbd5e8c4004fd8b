//! Initial Authentication in the responder's role.

use bp_safe_bpsec::{Generation, Sai};
use bp_safe_edhoc::{
    AwaitingMessage3, Error, ErrorMessage, Message1, Method, ReceivedMessage3, Role, Suite,
};

use super::State;
use super::credentials::resolve;
use super::handshake::{
    KNOWN_EAD, decline, ead_room, error_pdu, handshake_pdu, messages_in, refused, sai_of, take_ead,
};
use crate::activity::announcement;
use crate::config::Authentication;
use crate::context::{BuiltPdu, Context};
use crate::digest::Digest;
use crate::error::{Dropped, Failure};
use crate::sa::{Activities, End, Handshake, Primary, Work};
use crate::time::{Limiter, Moment, Timer};
use crate::wire::step::{ActivityKind, Step, Summary};

/// The most handshakes that await message_3, per peer.
const MAX_HALF_OPEN: usize = 8;
/// Per peer, one message_1 is handled each so many milliseconds, and a burst of so many.
const MESSAGE_1_INTERVAL_MS: u64 = 100;
const MESSAGE_1_BURST: u64 = 16;
/// How often message_2 is repeated unasked. Its receiver may never have sent message_1.
const MAX_RETRANSMISSIONS: u32 = 3;
/// A half-open handshake outlives the initiator's patience by this factor.
const LINGER: u64 = 4;

/// A handshake of the peer's that awaits message_3.
#[derive(Debug)]
pub(crate) struct Response {
    /// EDHOC's state.
    pub(crate) edhoc: AwaitingMessage3,
    /// C_R, which becomes our SAI.
    pub(crate) local_sai: Sai,
    /// C_I, which becomes the peer's SAI.
    pub(crate) peer_sai: Sai,
    /// When message_2 was made.
    pub(crate) began: Moment,
    /// Recognises a copy of message_1.
    pub(crate) message_1: Digest,
    /// The ID_CRED that we presented, so that a reload notices when it is gone.
    pub(crate) own_identity: Digest,
    /// How many identities had been refused before that one.
    pub(crate) refusals: u32,
    /// The PDU to send, and to send again.
    pub(crate) message_2: BuiltPdu,
    /// When to send it again.
    pub(crate) timer: Timer,
    /// Our CI, which goes in message_2.
    pub(crate) activities: Activities,
    /// This process made message_2, and did not find the handshake in the store.
    pub(crate) is_fresh: bool,
}

impl Response {
    /// From now on only a copy of message_1 brings message_2 again.
    pub(crate) fn is_passive(&self) -> bool {
        self.timer.retransmissions >= MAX_RETRANSMISSIONS && !self.timer.is_due()
    }
}

impl State {
    pub(super) fn receive_message_1(
        &mut self,
        message: &[u8],
        cx: &mut Context<'_>,
    ) -> Result<Summary, Dropped> {
        let digest = Digest::of(message);
        let held = self.primaries.iter().map(|primary| primary.message_1);
        let finished = held.chain(self.tombstones.iter().map(|t| t.message_1));
        let answered = self.responses.iter().find(|r| r.message_1 == digest);
        if finished.flatten().any(|seen| seen == digest)
            || answered.is_some_and(|response| !response.is_passive())
        {
            return Err(Dropped::Duplicate);
        }
        let limiter = &mut self.message_1_limiter;
        if !limiter.allow(cx.clock.now, MESSAGE_1_INTERVAL_MS, MESSAGE_1_BURST) {
            return Err(Dropped::RateLimited);
        }
        if let Some(response) = answered {
            cx.send(&response.message_2);
            return Err(Dropped::Duplicate);
        }
        // No SAFE message may go in EAD_1, so here its label is unknown.
        let message_1 =
            Message1::parse(message, &[]).map_err(|error| {
                match Message1::find_c_i(message).map(|c_i| sai_of(&c_i)) {
                    Some(Ok(receiver)) => decline(&receiver, 1, &error, cx),
                    _ => refused(error),
                }
            })?;
        let peer_sai = sai_of(message_1.c_i())?;
        let supported = cx.auth().listed_suites(message_1.method(), Role::Responder);
        let chosen = choose_suite(&message_1, &supported, cx.auth());
        let suite = chosen.map_err(|(error, reason)| {
            cx.send(&error_pdu(&peer_sai, 1, &error));
            cx.fail(Failure::Handshake(reason.clone()));
            Dropped::Handshake(reason)
        })?;
        let response = self.respond(message_1, digest, (suite, &supported), peer_sai, cx)?;
        // A flood displaces only the newer half, so a handshake that began before it goes on.
        if self.responses.len() == MAX_HALF_OPEN {
            self.responses.remove(MAX_HALF_OPEN / 2);
        }
        self.responses.reserve_exact(1);
        self.responses.push(response);
        Ok(Summary::of(Step::ia(0)))
    }

    fn respond(
        &mut self,
        message_1: Message1,
        digest: Digest,
        (suite, supported): (Suite, &[Suite]),
        peer_sai: Sai,
        cx: &mut Context<'_>,
    ) -> Result<Response, Dropped> {
        let refusals = self.identities_refused;
        let identity = cx
            .auth()
            .identity(suite, message_1.method(), Role::Responder, refusals);
        let identity = identity.ok_or_else(|| refused("none of our keys serves the suite"))?;
        let drawn = self.draw_connection_id(Some(&peer_sai), cx);
        let (local_sai, c_r) = drawn.ok_or_else(|| refused("no connection identifier is free"))?;

        let mut activities = Activities::default();
        let data = announcement(&cx.config().capabilities, &self.primary_sais());
        let index = activities.take_index(&mut self.next_index);
        let step = Step::new(Some(ActivityKind::Ci), index.0, 0);
        activities.send(step, &data, Work::Capabilities, cx);
        let room = ead_room(&peer_sai, message_1.overhead(suite, identity, &c_r), cx);
        let room = room.min(message_1.max_ead(suite, identity, &c_r));
        let (steps, ead) = take_ead(&mut activities, room, cx);

        let written =
            message_1.write_message_2(supported, identity, c_r, &ead, &mut *cx.shared.rng);
        let (edhoc, message) = written.map_err(|error| decline(&peer_sai, 1, &error, cx))?;
        Ok(Response {
            edhoc,
            local_sai,
            began: self.moment.advance(),
            message_1: digest,
            own_identity: Digest::of(identity.id_cred().as_map()),
            refusals,
            message_2: handshake_pdu(Some(&peer_sai), 1, &message, steps),
            peer_sai,
            timer: Timer::new(cx.clock.link),
            activities,
            is_fresh: true,
        })
    }

    pub(super) fn expire_responses(&mut self, cx: &mut Context<'_>) {
        let linger = LINGER.saturating_mul(cx.plan.patience_span());
        self.responses.retain_mut(|response| {
            if !response.is_passive() {
                response.timer.expire(cx.clock.link);
            }
            !cx.clock.link_reached(response.timer.started.plus(linger))
        });
        self.responses.shrink_to_fit();
    }

    pub(super) fn receive_message_3(
        &mut self,
        position: usize,
        message: &[u8],
        cx: &mut Context<'_>,
    ) -> Result<Summary, Dropped> {
        let mut response = self.responses.remove(position);
        let mut verified = None;
        let read = response
            .edhoc
            .read_message_3(message, KNOWN_EAD, |id_cred| {
                resolve(id_cred, &mut verified, cx)
            });
        let rejected = match read {
            Ok(received) => {
                let (sais, suite) = (
                    [response.local_sai, response.peer_sai],
                    received.session().suite(),
                );
                let credential = self.remember_credential(&verified.ok_or(Dropped::Unauthentic)?);
                let sa = Primary {
                    own_identity: response.own_identity,
                    message_1: Some(response.message_1),
                    activities: response.activities,
                    ..Primary::new(Role::Responder, suite, sais, response.began, credential, cx)
                };
                let (position, digest) = (self.establish(sa, cx), Digest::of(message));
                let sent = self.send_message_4(position, received, digest, response.is_fresh, cx);
                let end = End::Forgotten("message_4 could not be made");
                return sent.inspect_err(|_| self.primaries[position].end = Some(end));
            }
            Err(rejected) => rejected,
        };
        // These faults lie inside a valid AEAD, so they are those of whoever sent message_1.
        if matches!(
            rejected.error,
            Error::Credential(_) | Error::Authentication(_) | Error::CriticalEad(_)
        ) {
            cx.intent.has_work = true;
            return Err(decline(&response.peer_sai, 3, &rejected.error, cx));
        }
        response.edhoc = rejected.state;
        self.responses.insert(position, response);
        Err(refused(rejected.error))
    }

    /// There is one key and nonce for message_4, which another run from the same records may have
    /// used. A handshake from the store is therefore confirmed by a confidential PDU instead.
    fn send_message_4(
        &mut self,
        position: usize,
        received: ReceivedMessage3,
        message_3: Digest,
        is_fresh: bool,
        cx: &mut Context<'_>,
    ) -> Result<Summary, Dropped> {
        let primary = &mut self.primaries[position];
        primary.key(received.session()).map_err(refused)?;
        primary.activities.restart_timers(cx);
        let room = ead_room(&primary.peer_sai, received.overhead(), cx).min(received.max_ead());
        let mut summary = Summary::of(Step::ia(2));
        self.converse(position, cx, |conversation| {
            conversation.receive(
                &messages_in(received.ead()),
                Generation(0),
                &mut summary.steps,
            )
        });
        let primary = &mut self.primaries[position];
        let message_4 = if is_fresh {
            let (steps, ead) = take_ead(&mut primary.activities, room, cx);
            let (_, message) = received.write_message_4(&ead).map_err(refused)?;
            handshake_pdu(Some(&primary.peer_sai), 3, &message, steps)
        } else {
            primary.restored = true;
            primary.partial_iv.jump(cx.shared.jump(), cx.clock.dtn);
            let sealed = primary.seal_keepalive(cx.plan);
            sealed.ok_or_else(|| refused("its keys cannot seal a PDU"))?
        };
        cx.send(&message_4);
        let mut limiter = Limiter::default();
        if cx.plan.expects_copies() {
            limiter.allow(cx.clock.now, cx.plan.answer_pause(), 1);
        }
        primary.handshake = Handshake::SentMessage4 {
            message_3,
            message_4,
            limiter,
        };
        Ok(summary)
    }
}

/// The suite that message_1 selects, or the error for the peer and the reason for the log.
fn choose_suite(
    message_1: &Message1,
    supported: &[Suite],
    auth: &Authentication,
) -> Result<Suite, (ErrorMessage, String)> {
    let method = message_1.method().id();
    if !supported.iter().any(|it| it.allows(message_1.method())) {
        let serves = |method: &&Method| !auth.usable_suites(**method, Role::Responder).is_empty();
        let ours: Vec<_> = auth.methods.iter().filter(serves).map(|m| m.id()).collect();
        let reason = format!("method {method} is not supported");
        return Err((
            ErrorMessage::Unspecified(format!("{reason}; it responds in methods {ours:?}")),
            format!("{reason}: the peer chose it, and our keys and settings respond in {ours:?}"),
        ));
    }
    message_1.check_suites(supported).map_err(|error| {
        let selected = message_1.selected_suite();
        let ours: Vec<_> = supported.iter().map(|suite| suite.id()).collect();
        let reason = match &error {
            ErrorMessage::Unspecified(reason) => reason.clone(),
            _ if ours.contains(&selected) => format!(
                "the peer selected suite {selected}, though it prefers another of our {ours:?}; \
                 an EDHOC error may have been forged"
            ),
            _ => format!(
                "the peer selected suite {selected}; in method {method} we support {ours:?}"
            ),
        };
        (error, reason)
    })
}
