//! One primary SA (draft §3.3): its keys, and everything that is said under them.

use bp_safe_bpsec::{Generation, Sai, Usage};
use bp_safe_crypto::Secret;
use bp_safe_edhoc::{Error, Role, Session, Suite};

use super::{
    Activities, Handshake, PeerCapabilities, ReceivedCounter, SentCounter, Side, Teardown,
};
use crate::config::Plan;
use crate::context::{BuiltPdu, Context};
use crate::digest::Digest;
use crate::error::Failure;
use crate::event::Notice;
use crate::schedule::{opposite, pdu_key, primary_prk};
use crate::status::PrimaryStatus;
use crate::time::{Clock, LinkTick, Moment, Tick, Timer};
use crate::wire::message::{ActivityIndex, acknowledgement};
use crate::wire::pdu::{PduKey, aggregate};
use crate::wire::step::{ActivityKind, Step, Summary};

/// The most generations held. Each costs a trial decryption, since PDUs carry no key id.
const MAX_GENERATIONS: usize = 8;
/// The most PDUs and bytes under one key: within the bounds of every suite's AEAD.
const HARD_LIMIT: Usage = Usage {
    operations: 1 << 22,
    bytes: 1 << 32,
};

#[derive(Debug)]
pub(crate) struct Primary {
    /// Our SAI, which the peer's PDUs carry.
    pub(crate) local_sai: Sai,
    /// The peer's SAI, which our PDUs carry.
    pub(crate) peer_sai: Sai,
    /// Our role in IA.
    pub(crate) role: Role,
    /// The EDHOC cipher suite, which also fixes the algorithms of PDUs and of key derivation.
    pub(crate) suite: Suite,
    /// When our side of the IA began. No two primary SAs with a peer have the same.
    pub(crate) began: Moment,
    /// From when the peer is known to have held its side. It tells which primary SA is newest.
    pub(crate) peer_held: Moment,
    /// Which of the peer's credentials authenticated it.
    pub(crate) credential: Moment,
    /// The ID_CRED that we presented, so that a reload notices when it is gone.
    pub(crate) own_identity: Digest,
    /// The peer's message_1, if we responded to it.
    pub(crate) message_1: Option<Digest>,
    /// When the peer authenticated, from which re-authentication is timed.
    pub(crate) authenticated_at: Tick,
    /// What is left to do of the IA.
    pub(crate) handshake: Handshake,

    /// The generations of its keys, oldest first.
    pub(crate) keys: Vec<PrimaryKeys>,
    /// The generation that we send under: the newest that the peer is known to have.
    pub(crate) generation: Generation,
    /// When we began to send under that generation.
    pub(crate) keyed_at: Tick,
    /// The PDUs and bytes sent under it.
    pub(crate) used: Usage,
    /// No rekey starts before this.
    pub(crate) rekey_after: Tick,
    /// The Partial IVs that we send.
    pub(crate) partial_iv: SentCounter,
    /// The highest Partial IV of the peer's.
    pub(crate) received: ReceivedCounter,
    /// When this process last had a new PDU under it, or a first bundle under a key of its SAs.
    pub(crate) heard_at: Option<LinkTick>,
    /// It comes from the store, which may be an old copy.
    pub(crate) restored: bool,
    /// Whether a CI has checked that the peer still holds this restored SA.
    pub(crate) probe: Probe,
    /// Why a new handshake should replace it. The next commit acts on this.
    pub(crate) replace: Option<&'static str>,

    /// The activities that run under it.
    pub(crate) activities: Activities,
    /// What the peer's CI said. No SC starts until it has come.
    pub(crate) capabilities: Option<PeerCapabilities>,
    /// The peer is known to have our CI, and so knows which other primary SAs we hold.
    pub(crate) announced: bool,

    /// When an SC of the peer's was last active.
    pub(crate) peer_sc_at: LinkTick,
    /// Its teardown, once that has begun.
    pub(crate) closing: Option<Closing>,
    /// Set when the SA is to be removed, which happens before the next commit.
    pub(crate) end: Option<End>,
}

/// A CI that finds out whether the peer still holds a restored primary SA. If it goes unanswered,
/// the SA is given up like any other. There is one for each start, since a replay can set it off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Probe {
    #[default]
    Unused,
    Due,
    Sent,
}

/// One generation of Figure 12.
#[derive(Debug)]
pub(crate) struct PrimaryKeys {
    /// How many rekeys came before it.
    pub(crate) generation: Generation,
    /// EDHOC's session, from which the next generation is derived.
    pub(crate) session: Session,
    /// Seals our PDUs.
    pub(crate) send: PduKey,
    /// Opens the peer's PDUs.
    pub(crate) receive: PduKey,
    /// PRK_SA1, from which secondary SAs are derived.
    pub(crate) prk: Secret,
    /// Since when the peer is known to send under a newer generation.
    pub(crate) released: Option<LinkTick>,
}

impl PrimaryKeys {
    pub(crate) fn derive(
        generation: Generation,
        session: Session,
        role: Role,
    ) -> Result<Self, Error> {
        Ok(Self {
            generation,
            send: pdu_key(&session, role)?,
            receive: pdu_key(&session, opposite(role))?,
            prk: primary_prk(&session)?,
            session,
            released: None,
        })
    }
}

/// A teardown of the primary SA that has begun.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Closing {
    /// What becomes of the receive keys of its secondary SAs.
    pub(crate) kind: Teardown,
    /// The peer's ST has arrived, so the peer knows.
    pub(crate) by_peer: bool,
    /// Our own ST, once it has been started.
    pub(crate) own: Option<ActivityIndex>,
}

/// Why a primary SA is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    /// The peer has answered our ST, and is owed the last step.
    Answered(ActivityIndex),
    /// The peer's ST has finished.
    Acknowledged,
    /// The peer no longer holds it, or will not miss it, for this reason.
    Forgotten(&'static str),
    /// We cannot go on with it, for this reason. The peer still holds it.
    Abandoned(&'static str),
    /// The peer does not answer.
    GivenUp,
}

impl Primary {
    pub(crate) fn is_open(&self) -> bool {
        self.closing.is_none() && self.end.is_none()
    }

    /// Whether the peer is known to hold this SA.
    pub(crate) fn is_confirmed(&self) -> bool {
        !matches!(
            self.handshake,
            Handshake::Answering | Handshake::AwaitingMessage4 { timer: Some(_), .. }
        )
    }

    pub(crate) fn is_usable(&self) -> bool {
        self.is_open() && self.is_confirmed()
    }

    /// The teardown that has begun, or else a new one of this kind.
    pub(crate) fn close(&mut self, kind: Teardown) -> &mut Closing {
        self.closing.get_or_insert(Closing {
            kind,
            by_peer: false,
            own: None,
        })
    }

    /// The peer seems to have other keys. An old copy of the store could be why.
    pub(crate) fn replace_if_restored(&mut self) {
        if std::mem::take(&mut self.restored) {
            self.replace = Some("the peer seems to hold newer keys than the stored ones");
        }
    }

    /// Derives the first generation of keys.
    pub(crate) fn key(&mut self, session: &Session) -> Result<(), Error> {
        let keys = PrimaryKeys::derive(Generation(0), session.clone(), self.role)?;
        self.add_generation(keys);
        Ok(())
    }

    pub(crate) fn keys_of(&self, generation: Generation) -> Option<&PrimaryKeys> {
        self.keys.iter().find(|keys| keys.generation == generation)
    }

    pub(crate) fn newest(&self) -> Generation {
        self.keys
            .last()
            .map_or(self.generation, |keys| keys.generation)
    }

    /// Accepts PDUs under a new generation at once; sending waits for [`prove`](Self::prove).
    pub(crate) fn add_generation(&mut self, keys: PrimaryKeys) {
        if self.keys.len() == MAX_GENERATIONS {
            self.keys.remove(0);
        }
        self.keys.reserve_exact(1);
        self.keys.push(keys);
    }

    /// The peer has `generation`, so we send under it.
    pub(crate) fn prove(&mut self, generation: Generation, cx: &mut Context<'_>) {
        if generation > self.generation && generation == self.newest() {
            self.generation = generation;
            self.keyed_at = cx.clock.now;
            self.used = Usage::default();
            // What the handshake left behind would outlive the keys that it gave.
            self.handshake = Handshake::Over;
            cx.notify(Notice::Rekeyed {
                name: None,
                generation,
            });
        }
    }

    /// Decrypts a PDU under whichever generation fits, newest first.
    pub(crate) fn open(
        &self,
        partial_iv: &[u8],
        ciphertext: &[u8],
    ) -> Option<(Generation, Vec<u8>)> {
        let (aead, sai) = (self.suite.app_aead(), &self.local_sai);
        self.keys.iter().rev().find_map(|keys| {
            let plaintext = keys.receive.open(aead, partial_iv, sai, ciphertext)?;
            Some((keys.generation, plaintext))
        })
    }

    /// A PDU under `generation` has authenticated.
    pub(crate) fn heard(&mut self, generation: Generation, cx: &mut Context<'_>) {
        if let Handshake::AwaitingMessage4 {
            timer, message_3, ..
        } = &mut self.handshake
            && timer.take().is_some()
        {
            // The peer has message_3, and so our CI, even if it never repeats its acknowledgement.
            let is_our_ci =
                |step: &&Step| step.kind == Some(ActivityKind::Ci) && !step.error && step.step == 1;
            for step in message_3.summary.steps.iter().filter(is_our_ci) {
                self.activities
                    .open
                    .remove(&(Side::Peer, ActivityIndex(step.index)));
                self.announced = true;
            }
            cx.intent.resolve(Failure::is_of_handshake);
            self.activities.restart_timers(cx);
        }
        self.prove(generation, cx);
        for keys in self.keys.iter_mut().filter(|k| k.generation < generation) {
            keys.released.get_or_insert(cx.clock.link);
        }
    }

    /// Erases generations that the peer can no longer be retransmitting under, and from which no
    /// open SC of ours can be answered.
    pub(crate) fn erase_old_keys(&mut self, cx: &mut Context<'_>) {
        let offered = self.activities.offers().map(|offer| offer.generation);
        let needed = offered.min().unwrap_or(self.generation);
        let mut is_over = |at: LinkTick| cx.clock.link_reached(at.plus(cx.plan.patience_span()));
        self.keys
            .retain(|keys| keys.generation >= needed || !keys.released.is_some_and(&mut is_over));
    }

    /// The running timers. Until the peer is known to have message_3, that alone is sent again.
    pub(crate) fn timers(&mut self) -> impl Iterator<Item = &mut Timer> {
        let message_3 = match &mut self.handshake {
            Handshake::AwaitingMessage4 { timer, .. } => timer.as_mut(),
            _ => None,
        };
        let running = if message_3.is_some() { 0 } else { usize::MAX };
        let activities = self.activities.open.values_mut().take(running);
        message_3
            .into_iter()
            .chain(activities.map(|activity| &mut activity.timer))
    }

    /// The bytes of plaintext that fit in one PDU.
    pub(crate) fn room(&self, plan: &Plan) -> usize {
        plan.settings
            .max_pdu
            .saturating_sub(PduKey::overhead(self.suite.app_aead(), &self.peer_sai))
    }

    /// Seals a plaintext under the next Partial IV. At the hard limit the SA is given up instead.
    pub(crate) fn seal(&mut self, plaintext: Vec<u8>) -> Option<Vec<u8>> {
        self.seal_as(false, plaintext)
    }

    /// Seals `messages`, which are these `steps`. Without the peer's settings they are not padded.
    pub(crate) fn seal_messages(
        &mut self,
        steps: Vec<Step>,
        messages: &[Vec<u8>],
        plan: Option<&Plan>,
    ) -> Option<BuiltPdu> {
        let (padding, room) = plan.map_or((None, 0), |p| (p.settings.padding, self.room(p)));
        let bytes = self.seal(aggregate(messages, padding, room))?;
        let summary = Summary { steps };
        Some(BuiltPdu { bytes, summary })
    }

    /// A PDU that asks for nothing: its one message is a duplicate, which any peer ignores.
    pub(crate) fn seal_keepalive(&mut self, plan: &Plan) -> Option<BuiltPdu> {
        let step = Step::keepalive(self.role);
        let message = acknowledgement(ActivityIndex(step.index), step.step);
        let plaintext = aggregate(&[message], plan.settings.padding, self.room(plan));
        Some(BuiltPdu {
            bytes: self.seal_as(true, plaintext)?,
            summary: Summary::of(step),
        })
    }

    fn seal_as(&mut self, is_keepalive: bool, plaintext: Vec<u8>) -> Option<Vec<u8>> {
        let (partial_iv, count) = self.partial_iv.next(is_keepalive);
        self.used.operations += count;
        self.used.bytes += plaintext.len() as u64 * if is_keepalive { count } else { 1 };
        if self.used.operations > HARD_LIMIT.operations || self.used.bytes > HARD_LIMIT.bytes {
            self.end.get_or_insert(End::Abandoned("its key is used up"));
            return None;
        }
        let key = &self.keys_of(self.generation)?.send;
        key.seal(self.suite.app_aead(), partial_iv, &self.peer_sai, plaintext)
    }

    fn rekey_at(&self, plan: &Plan) -> Option<Tick> {
        Some(plan.renewal(self.keyed_at, plan.settings.rekey.age?, self.role))
    }

    /// Whether a trigger has been reached.
    pub(crate) fn needs_rekey(&self, plan: &Plan, clock: &mut Clock) -> bool {
        let (soft, hard, used) = (plan.settings.rekey, HARD_LIMIT, self.used);
        // The PDUs of a rekey count too, so a very small trigger would rekey for ever.
        let past = |used, trigger: Option<u64>, least, hard: u64| {
            used >= trigger.unwrap_or(u64::MAX).clamp(least, hard / 2)
        };
        past(used.operations, soft.operations, 8, hard.operations)
            || past(used.bytes, soft.bytes, 1 << 17, hard.bytes)
            || self.rekey_at(plan).is_some_and(|at| clock.reached(at))
    }

    pub(crate) fn status(&self, plan: &Plan, now: Tick) -> PrimaryStatus {
        PrimaryStatus {
            local_sai: self.local_sai.clone(),
            peer_sai: self.peer_sai.clone(),
            suite: self.suite.id(),
            initiator: self.role == Role::Initiator,
            generation: self.generation,
            age: now.since(self.keyed_at),
            rekey_in: self.rekey_at(plan).map(|at| at.since(now)),
        }
    }
}
