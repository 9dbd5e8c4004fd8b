//! What both roles of Initial Authentication (draft §5.1) have in common.

use bp_safe_bpsec::{Generation, Sai, Usage};
use bp_safe_edhoc::{ConnectionId, Ead, Error, ErrorMessage, Role, Suite};

use super::State;
use crate::context::{BuiltPdu, Context};
use crate::digest::Digest;
use crate::error::{Dropped, Failure};
use crate::event::Notice;
use crate::sa::{
    Activities, End, Handshake, Primary, Probe, ReceivedCounter, SentCounter, Transport,
};
use crate::time::{Moment, Tick};
use crate::wire::message::Message;
use crate::wire::pdu::{edhoc_overhead, padded_lengths, wrap_edhoc};
use crate::wire::step::{Step, Summary};

/// The EAD label of a SAFE message (TBA5). It is sent negated, as critical.
const EAD_LABEL: i64 = 23;
pub(super) const KNOWN_EAD: &[i64] = &[EAD_LABEL];
/// The most primary SAs with one peer. Past it the oldest goes.
const MAX_PRIMARIES: usize = 8;
/// By how much the length header of an EDHOC message can grow as EAD is added.
const HEADER_GROWTH: usize = 2;

impl Primary {
    /// The SA of an IA that `began` then, once the peer has authenticated with `credential`.
    pub(super) fn new(
        role: Role,
        suite: Suite,
        [local_sai, peer_sai]: [Sai; 2],
        began: Moment,
        credential: Moment,
        cx: &Context<'_>,
    ) -> Self {
        Self {
            local_sai,
            peer_sai,
            role,
            suite,
            began,
            peer_held: began,
            credential,
            own_identity: Digest([0; 16]),
            message_1: None,
            authenticated_at: cx.clock.now,
            handshake: Handshake::Answering,
            keys: Vec::new(),
            generation: Generation(0),
            keyed_at: cx.clock.now,
            used: Usage::default(),
            rekey_after: Tick::default(),
            partial_iv: SentCounter::default(),
            received: ReceivedCounter::new(),
            heard_at: None,
            restored: false,
            probe: Probe::Unused,
            replace: None,
            activities: Activities::default(),
            capabilities: None,
            announced: false,
            peer_sc_at: cx.clock.link,
            closing: None,
            end: None,
        }
    }
}

pub(super) fn refused(error: impl ToString) -> Dropped {
    Dropped::Handshake(error.to_string())
}

pub(super) fn sai_of(id: &ConnectionId) -> Result<Sai, Dropped> {
    Sai::new(id.as_bytes()).map_err(refused)
}

/// Step `step` of IA, around an EDHOC message whose EAD holds the steps `in_ead`.
pub(super) fn handshake_pdu(
    receiver: Option<&Sai>,
    step: u16,
    message: &[u8],
    in_ead: Vec<Step>,
) -> BuiltPdu {
    let mut summary = Summary::of(Step::ia(step));
    summary.steps.extend(in_ead);
    let bytes = wrap_edhoc(receiver, message);
    BuiltPdu { bytes, summary }
}

/// An EDHOC error in place of step `step` of IA.
pub(super) fn error_pdu(receiver: &Sai, step: u16, error: &ErrorMessage) -> BuiltPdu {
    BuiltPdu {
        bytes: wrap_edhoc(Some(receiver), &error.encode()),
        summary: Summary::of_error(step),
    }
}

pub(super) fn failure_of(error: &Error) -> Failure {
    match error {
        Error::Credential(cause) => Failure::Credential(cause.to_string()),
        other => Failure::Handshake(other.to_string()),
    }
}

/// Logs `error`, and sends it in place of step `step` (RFC 9528 §6).
pub(super) fn decline(receiver: &Sai, step: u16, error: &Error, cx: &mut Context<'_>) -> Dropped {
    if let Some(message) = error.to_message() {
        cx.send(&error_pdu(receiver, step, &message));
    }
    cx.fail(failure_of(error));
    refused(error)
}

/// The bytes left for EAD in a PDU to `receiver`, whose EDHOC message takes `overhead`.
pub(super) fn ead_room(receiver: &Sai, overhead: usize, cx: &Context<'_>) -> usize {
    let used = edhoc_overhead(receiver) + overhead + HEADER_GROWTH;
    cx.plan.settings.max_pdu.saturating_sub(used)
}

/// Takes the messages that are due as EAD items (§9.1.1), padded if the peer's settings ask.
pub(super) fn take_ead(
    activities: &mut Activities,
    room: usize,
    cx: &Context<'_>,
) -> (Vec<Step>, Vec<Ead>) {
    let (steps, messages) = activities.take_flight(Transport::Ead, room, cx);
    let mut ead: Vec<_> = messages
        .into_iter()
        .map(|message| Ead::new(-EAD_LABEL, Some(message)))
        .collect();
    let used = ead.iter().map(Ead::encoded_len).sum();
    if let Some(total) = padded_lengths(used, cx.plan.settings.padding, room).next() {
        ead.extend(Ead::padding(total - used));
    }
    (steps, ead)
}

/// The SAFE messages among EAD items.
pub(super) fn messages_in(ead: &[Ead]) -> Vec<Message<'_>> {
    let safe = ead
        .iter()
        .filter(|item| item.label.unsigned_abs() == EAD_LABEL.unsigned_abs());
    safe.filter_map(|item| Message::parse(item.value.as_deref()?))
        .collect()
}

impl State {
    /// A connection identifier that is also free as an SAI, and differs from the peer's.
    pub(super) fn draw_connection_id(
        &self,
        peers: Option<&Sai>,
        cx: &mut Context<'_>,
    ) -> Option<(Sai, ConnectionId)> {
        let mut taken = self.primary_sais();
        let ended = self.tombstones.iter().map(|tombstone| &tombstone.local_sai);
        taken.extend(ended.chain(peers).cloned());
        let sai = cx.draw_sai(cx.config().identifier_lengths.connection, &taken)?;
        let id = ConnectionId::new(sai.as_bytes()).ok()?;
        Some((sai, id))
    }

    /// Adds a new primary SA (§5.1.1), and returns its position. The caller gives it its keys,
    /// which for the initiator depend on the messages that it first puts in EAD_3.
    pub(super) fn establish(&mut self, primary: Primary, cx: &mut Context<'_>) -> usize {
        // Our unanswered handshakes are needless now, unless this one began too early to tell the
        // peer what we owe it.
        if self
            .owes_handshake
            .is_none_or(|since| since < primary.began)
        {
            self.attempts = Vec::new();
        }
        let mut held = self.primaries.iter_mut().filter(|p| p.end.is_none());
        if let (Some(oldest), true) = (held.next(), held.count() + 1 >= MAX_PRIMARIES) {
            oldest.end = Some(End::Forgotten(super::EVICTED));
        }
        // The initiator has yet to learn what the peer makes of its credential.
        cx.intent.resolve(|failure| {
            primary.role == Role::Responder || !matches!(failure, Failure::HandshakeRefused(_))
        });
        cx.notify(Notice::Authenticated {
            sai: primary.local_sai.clone(),
            suite: primary.suite.id(),
        });
        self.primaries.reserve_exact(1);
        self.primaries.push(primary);
        self.primaries.len() - 1
    }

    /// The peer's CI, built after `began`, lists only these of its SAIs. It has lost any other
    /// primary SA or handshake that it held before.
    pub(super) fn forget_unlisted(&mut self, began: Moment, listed: &[Sai]) {
        let is_lost =
            |peer_held: Moment, peer_sai: &Sai| peer_held < began && !listed.contains(peer_sai);
        self.responses
            .retain(|response| !is_lost(response.began, &response.peer_sai));
        for primary in &mut self.primaries {
            if primary.end.is_none() && is_lost(primary.peer_held, &primary.peer_sai) {
                primary.end = Some(End::Forgotten("the peer has lost it"));
            }
        }
    }

    /// Notes that a handshake must begin after this moment.
    pub(super) fn owe_handshake(&mut self) -> Moment {
        self.attempts.clear();
        *self.owes_handshake.insert(self.moment.advance())
    }

    /// Counts a refused handshake, and puts off the next for longer each time.
    pub(super) fn back_off(&mut self, cx: &Context<'_>) {
        const MAX_DOUBLINGS: u32 = 6;
        let pause = cx.plan.timeout << self.failed_handshakes.min(MAX_DOUBLINGS);
        self.retry_after = cx.clock.link.plus(pause);
        self.failed_handshakes = self.failed_handshakes.saturating_add(1);
    }
}
