//! What every handler needs beside the state that it changes: settings, time, and the way out.

mod failure;
mod intent;

use std::collections::{BTreeMap, HashMap, VecDeque};

use bp_safe_bpsec::{NodeId, Sai};
use bp_safe_crypto::CryptoRng;

pub(crate) use intent::{Goal, Intent};

use crate::agenda::{Agenda, Change};
use crate::config::{Authentication, Config, Plan};
use crate::error::Failure;
use crate::event::{Event, Notice, RequestId, Transmit};
use crate::time::Clock;
use crate::wire::step::Summary;

/// The most PDUs that wait for the host. Past it they are dropped, and timers send them again.
const MAX_TRANSMITS: usize = 1 << 18;
/// The most events that may wait for the host before notices are dropped.
const MAX_EVENTS_FOR_NOTICES: usize = 1 << 16;
/// How often an identifier is drawn before the space counts as exhausted.
const MAX_DRAWS: usize = 64;
/// The random bits in the jump of a nonce counter. `docs/state.md` works out what they achieve.
pub(crate) const JUMP_BITS: u32 = 56;
/// The least jump, which is past all that one process can have counted under a key.
const MIN_JUMP: u64 = 1 << 32;

/// The part of the engine that all peers share.
pub(crate) struct Shared {
    /// The node's settings, less its peers.
    pub(crate) config: Config,
    /// The source of every key, nonce and identifier.
    pub(crate) rng: Box<dyn CryptoRng + Send>,
    /// Whose each secondary SAI is: the data plane knows SAs by local SAI alone.
    pub(crate) owners: HashMap<Sai, Owner>,
    /// PDUs that wait for a successful commit.
    pub(crate) staged_transmits: Vec<Transmit>,
    /// Events that wait for a successful commit.
    pub(crate) staged_events: Vec<Event>,
    /// PDUs that the host may take.
    pub(crate) transmits: VecDeque<Transmit>,
    /// Events that the host may take.
    pub(crate) events: VecDeque<Event>,
    /// The counts in the status, by name and detail.
    pub(crate) counters: BTreeMap<(&'static str, &'static str), u64>,
}

pub(crate) struct Owner {
    /// The peer with which the SA is held or proposed.
    pub(crate) peer: NodeId,
    /// The data plane has been given this SA.
    pub(crate) installed: bool,
}

impl Shared {
    /// Tells the data plane to erase an SA, if it has it. That need not wait for the store.
    pub(crate) fn uninstall(&mut self, sai: &Sai) {
        let owner = self.owners.get_mut(sai);
        if owner.is_some_and(|owner| std::mem::take(&mut owner.installed)) {
            self.events.push_back(Event::Retire(sai.clone()));
        }
    }

    /// Queues a PDU for after the next commit.
    pub(crate) fn stage(&mut self, transmit: Transmit) {
        if self.staged_transmits.len() + self.transmits.len() >= MAX_TRANSMITS {
            return self.count("pdus_overflowed", "");
        }
        self.count("pdus_sent", "");
        self.staged_transmits.push(transmit);
    }

    /// Ends a request, once the next commit has succeeded.
    pub(crate) fn end_request(&mut self, request: RequestId, outcome: Result<(), Failure>) {
        self.staged_events.push(Event::Done { request, outcome });
    }

    /// A random distance by which to move a nonce counter that another process may share.
    pub(crate) fn jump(&mut self) -> u64 {
        MIN_JUMP + (self.rng.next_u64() >> (u64::BITS - JUMP_BITS))
    }

    pub(crate) fn count(&mut self, name: &'static str, detail: &'static str) {
        *self.counters.entry((name, detail)).or_default() += 1;
    }
}

/// A PDU that was built once and is sent as it is.
#[derive(Clone, Debug)]
pub(crate) struct BuiltPdu {
    /// The encoded PDU.
    pub(crate) bytes: Vec<u8>,
    /// The steps in it, for the log.
    pub(crate) summary: Summary,
}

/// The surroundings of one call that concerns one peer.
pub(crate) struct Context<'a> {
    /// What all peers share.
    pub(crate) shared: &'a mut Shared,
    /// The peer's node.
    pub(crate) peer: &'a NodeId,
    /// The peer's settings.
    pub(crate) plan: &'a Plan,
    /// What is wanted of the peer.
    pub(crate) intent: &'a mut Intent,
    /// When its SAs are proposed. It changes only through [`note`](Self::note).
    pub(crate) agenda: &'a mut Agenda,
    /// The time of the call, and the next wake-up that the call has booked.
    pub(crate) clock: Clock,
}

impl<'a> Context<'a> {
    pub(crate) fn auth(&self) -> &'a Authentication {
        &self.plan.settings.auth
    }

    pub(crate) fn config(&self) -> &Config {
        &self.shared.config
    }

    /// Tells the agenda of an event.
    pub(crate) fn note(&mut self, change: Change<'_>) {
        self.agenda.note(change, self.plan.timeout, &mut self.clock);
    }

    pub(crate) fn random(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.shared.rng.fill_bytes(&mut bytes);
        bytes
    }

    /// A random identifier that names no secondary SA and is not `taken`.
    pub(crate) fn draw_sai(&mut self, len: usize, taken: &[Sai]) -> Option<Sai> {
        (0..MAX_DRAWS).find_map(|_| {
            let sai = Sai::new(&self.random(len)).ok()?;
            (!taken.contains(&sai) && !self.shared.owners.contains_key(&sai)).then_some(sai)
        })
    }

    /// Keeps `sai` from being drawn for any other SA.
    pub(crate) fn claim(&mut self, sai: &Sai) {
        let peer = self.peer.clone();
        self.shared.owners.insert(
            sai.clone(),
            Owner {
                peer,
                installed: false,
            },
        );
    }

    /// Queues a PDU, as many times as the peer's `repeat` asks. Nothing leaves over a dead link.
    pub(crate) fn send(&mut self, pdu: &BuiltPdu) {
        if !self.clock.link_up {
            return;
        }
        self.intent.last_sent = Some(self.clock.now);
        for _ in 0..self.plan.settings.repeat {
            self.shared.stage(Transmit {
                peer: self.peer.clone(),
                destination: self.plan.endpoint(self.peer),
                pdu: pdu.bytes.clone(),
                summary: pdu.summary.clone(),
            });
        }
    }

    /// Logs that the SA `sai` of the policy `name`, or the primary SA, has stopped sending.
    pub(crate) fn notify_closed(&mut self, name: Option<&str>, sai: &Sai, reason: &'static str) {
        let (name, sai) = (name.map(str::to_owned), sai.clone());
        self.notify(Notice::Closed { name, sai, reason });
    }

    pub(crate) fn notify(&mut self, notice: Notice) {
        let counter = match notice {
            Notice::Authenticated { .. } => "handshakes",
            Notice::Created { .. } => "sas_created",
            Notice::Rekeyed { .. } => "rekeys",
            Notice::Closed { .. } => "sas_closed",
            Notice::Notified => "notifications",
            Notice::Reauthenticating(_) => "keys_doubted",
            Notice::Failed(_) => "failures",
        };
        self.shared.count(counter, "");
        self.intent.resolve_by(&notice);
        if self.shared.events.len() < MAX_EVENTS_FOR_NOTICES {
            let peer = self.peer.clone();
            self.shared.events.push_back(Event::Notice { peer, notice });
        }
    }
}
