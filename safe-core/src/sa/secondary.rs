//! One secondary SA (draft §3.4) and the generations of its keys.

use bp_safe_bpsec::{DtnTime, Generation, Key, NodeId, Sa, Sai, Terms};
use bp_safe_crypto::{HashAlg, Secret};
use bp_safe_edhoc::{Error, Role};

use super::{SendKey, Teardown};
use crate::agenda::{Basis, Part, Slot};
use crate::config::{Plan, Validity};
use crate::context::Context;
use crate::event::Notice;
use crate::schedule::{opposite, traffic_key};
use crate::status::{SaState, SaStatus};
use crate::time::{Clock, Moment, Tick, chain_interval};

/// The most generations of receive keys per SA. Past it the oldest goes, retained or not.
const MAX_GENERATIONS: usize = 64;

#[derive(Debug)]
pub(crate) struct Secondary {
    /// Our SAI, by which the data plane and the store know it.
    pub(crate) local_sai: Sai,
    /// The peer's SAI, which its SRs and STs name.
    pub(crate) peer_sai: Sai,
    /// The primary SA under which it was made.
    pub(crate) parent: Parent,
    /// Which of the peer's credentials vouches for it.
    pub(crate) credential: Moment,
    /// The name of the policy that it serves.
    pub(crate) name: String,
    /// That policy as it was when the SA was made, unless the SA only stands in.
    pub(crate) basis: Basis,
    /// Which bundles it protects, and how.
    pub(crate) terms: Terms,
    /// Whether the agent uses the keys, and not our data plane. It never changes, since each of
    /// the two counts IVs for itself.
    pub(crate) exported: bool,
    /// Our role in SC, which fixes the meaning of "ir" and "ri".
    pub(crate) role: Role,
    /// The hash of its key derivation, which is that of its primary SA.
    pub(crate) hash: HashAlg,
    /// Whether that primary SA has a hybrid suite, and so its own key exchanges are hybrid too.
    pub(crate) hybrid: bool,
    /// How far its teardown has come.
    pub(crate) phase: Phase,
    /// The newest generation.
    pub(crate) generation: Generation,
    /// The peer is known to have that generation.
    pub(crate) proven: bool,
    /// This process drew our share of the newest generation, so no other can derive its keys.
    pub(crate) is_fresh: bool,
    /// PRK_SA2 of the newest generation, while the SA can still be rekeyed.
    pub(crate) prk: Option<Secret>,
    /// PRK_SA2 of the one before, until it is certain that the rekey stands.
    pub(crate) previous_prk: Option<Secret>,
    /// The key that we send under; none before the first proof, or after a teardown has begun.
    pub(crate) send: Option<SendKey>,
    /// The keys that the peer may have sent under, oldest first.
    pub(crate) receive: Vec<ReceiveKey>,
    /// When the sending key came into use; `None` before the validity interval.
    pub(crate) born: Option<Tick>,
    /// When the validity interval was seen to end.
    pub(crate) expired: Option<Tick>,
    /// No rekey starts before this.
    pub(crate) rekey_after: Tick,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Parent {
    /// The local SAI of the primary SA.
    Primary(Sai),
    /// The primary SA has gone. A handshake begun after this moment tells the peer so.
    Lost(Moment),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Live,
    /// It no longer sends, and the peer is yet to confirm the teardown.
    Closing(Teardown),
    /// Only receive keys are left.
    Retired,
}

#[derive(Debug)]
pub(crate) struct ReceiveKey {
    /// The key, with its generation and Base IV.
    pub(crate) key: Key,
    /// Since when the peer is known to have stopped using it.
    pub(crate) released: Option<Tick>,
}

impl Secondary {
    pub(crate) fn is_live(&self) -> bool {
        self.phase == Phase::Live
    }

    /// Whether it has outlived its primary SA.
    pub(crate) fn is_orphan(&self) -> bool {
        matches!(self.parent, Parent::Lost(_))
    }

    /// Whether it has retired or expired, so that it may go to make room.
    pub(crate) fn is_spent(&self) -> bool {
        self.phase == Phase::Retired || self.expired.is_some()
    }

    pub(crate) fn is_child_of(&self, primary: &Sai) -> bool {
        matches!(&self.parent, Parent::Primary(parent) if parent == primary)
    }

    /// The slot that it fills.
    pub(crate) fn slot(&self, plan: &Plan) -> Slot {
        let policy = plan.rule(&self.name).map(|rule| rule.policy.validity);
        let start = match policy.zip(self.terms.validity) {
            Some((Validity::Chain { period, .. }, own)) => chain_interval(period, own.start).start,
            _ => DtnTime(0),
        };
        let (basis, part) = (self.basis, Part::From(start));
        Slot { basis, part }
    }

    fn key(&self, prk: &Secret, sender: Role, generation: Generation) -> Result<Key, Error> {
        let algorithm = self.terms.protection.algorithm;
        traffic_key(self.hash, prk, algorithm, sender, generation)
    }

    /// Accepts bundles under a new generation at once; sending waits for [`prove`](Self::prove).
    pub(crate) fn add_generation(
        &mut self,
        generation: Generation,
        prk: Secret,
        is_fresh: bool,
    ) -> Result<(), Error> {
        let key = self.key(&prk, opposite(self.role), generation)?;
        if self.receive.len() == MAX_GENERATIONS {
            self.receive.remove(0);
        }
        self.receive.reserve_exact(1);
        self.receive.push(ReceiveKey {
            key,
            released: None,
        });
        self.previous_prk = self.prk.replace(prk);
        self.generation = generation;
        self.proven = false;
        self.is_fresh = is_fresh;
        Ok(())
    }

    /// Forgets a generation that the peer has refused.
    pub(crate) fn undo_generation(&mut self) {
        let refused = self.generation;
        self.receive.retain(|held| held.key.generation != refused);
        self.generation = Generation(refused.0.saturating_sub(1));
        self.prk = self.previous_prk.take();
        self.proven = true;
    }

    /// The peer has the newest generation, so we send under it.
    pub(crate) fn prove(&mut self, cx: &mut Context<'_>) {
        if std::mem::replace(&mut self.proven, true) {
            return;
        }
        self.previous_prk = None;
        let Some(prk) = self.prk.as_ref().filter(|_| self.is_live()) else {
            return;
        };
        let key = self.key(prk, self.role, self.generation).ok();
        let (algorithm, block) = (self.terms.protection.algorithm, cx.config().counter_reserve);
        self.send = key.map(|key| SendKey::new(key, algorithm, block));
        if let Some(send) = self.send.as_mut().filter(|_| !self.is_fresh) {
            send.jump(cx.shared.jump());
        }
        self.born = self.terms.validity.is_none().then_some(cx.clock.now);
        let name = self.name.clone();
        cx.notify(match self.generation {
            Generation(0) => Notice::Created {
                name,
                sai: self.local_sai.clone(),
            },
            generation => Notice::Rekeyed {
                name: Some(name),
                generation,
            },
        });
    }

    /// The peer sends under `generation`: it has those keys, and has left the older ones.
    pub(crate) fn peer_uses(&mut self, generation: Generation, cx: &mut Context<'_>) {
        if generation == self.generation {
            self.prove(cx);
        }
        let is_older = |held: &&mut ReceiveKey| held.key.generation < generation;
        for held in self.receive.iter_mut().filter(is_older) {
            held.released.get_or_insert(cx.clock.now);
        }
    }

    /// Whether [`peer_uses`](Self::peer_uses) would change anything.
    pub(crate) fn learns_from(&self, generation: Generation) -> bool {
        let unreleased =
            |held: &ReceiveKey| held.key.generation < generation && held.released.is_none();
        (generation == self.generation && !self.proven) || self.receive.iter().any(unreleased)
    }

    /// Stops sending for good, and moves to `phase`.
    pub(crate) fn stop(&mut self, phase: Phase, reason: &'static str, cx: &mut Context<'_>) {
        if self.is_live() {
            cx.notify_closed(Some(&self.name), &self.local_sai, reason);
        }
        self.phase = phase;
        self.send = None;
        // While retiring, the answer to our own rekey may yet bring keys that the peer will use.
        if phase != Phase::Closing(Teardown::Retire) {
            self.prk = None;
            self.previous_prk = None;
        }
        if phase == Phase::Closing(Teardown::Erase) {
            self.receive.clear();
        }
    }

    /// Ends the SA, with the peer known to have stopped sending under it.
    pub(crate) fn finish(&mut self, kind: Teardown, reason: &'static str, cx: &mut Context<'_>) {
        self.stop(Phase::Retired, reason, cx);
        if kind == Teardown::Erase {
            self.receive.clear();
        }
        for held in &mut self.receive {
            held.released.get_or_insert(cx.clock.now);
        }
    }

    /// When the SA next wants a rekey by age, if `role` is ours in IA.
    pub(crate) fn rekey_at(&self, plan: &Plan, role: Role) -> Option<Tick> {
        let born = self
            .born
            .filter(|_| self.send.is_some() && self.expired.is_none())?;
        Some(plan.renewal(born, plan.lifetime(&self.name).age?, role))
    }

    /// Whether a trigger has been reached.
    pub(crate) fn needs_rekey(&self, plan: &Plan, role: Role, clock: &mut Clock) -> bool {
        let (algorithm, send) = (self.terms.protection.algorithm, self.send.as_ref());
        send.is_some_and(|send| send.needs_rekey(algorithm, plan.lifetime(&self.name)))
            || self
                .rekey_at(plan, role)
                .is_some_and(|at| clock.reached(at))
    }

    /// The SA as the data plane needs it; `None` if no key is left.
    pub(crate) fn for_data_plane(&self, peer: &NodeId, plan: &Plan) -> Option<Sa> {
        let algorithm = self.terms.protection.algorithm;
        (!self.receive.is_empty()).then(|| {
            let mut sa = Sa::new(
                peer.clone(),
                self.name.clone(),
                self.local_sai.clone(),
                self.peer_sai.clone(),
                self.terms.clone(),
                self.send
                    .as_ref()
                    .map(|send| send.for_data_plane(algorithm, plan.lifetime(&self.name))),
                self.receive.iter().map(|held| held.key.clone()).collect(),
            );
            sa.exported = self.exported;
            sa
        })
    }

    pub(crate) fn status(&self, plan: &Plan, role: Role, clock: &Clock) -> SaStatus {
        let (validity, send) = (self.terms.validity, self.send.as_ref());
        let state = match send {
            _ if !self.is_live() => SaState::Retired,
            None => SaState::Unconfirmed,
            Some(send) if send.is_exhausted(self.terms.protection.algorithm) => SaState::Exhausted,
            _ if validity.is_some_and(|v| clock.dtn.is_none_or(|now| now < v.start)) => {
                SaState::Future
            }
            _ if validity.is_some_and(|v| clock.dtn >= Some(v.end)) => SaState::Expired,
            _ => SaState::Active,
        };
        SaStatus {
            name: self.name.clone(),
            local_sai: self.local_sai.clone(),
            peer_sai: self.peer_sai.clone(),
            terms: self.terms.clone(),
            hybrid: self.hybrid,
            state,
            generation: send.map_or(self.generation, |send| send.key.generation),
            receive_keys: self.receive.len(),
            age: clock.now.since(self.born.unwrap_or(clock.now)),
            rekey_in: self.rekey_at(plan, role).map(|at| at.since(clock.now)),
            skipped: send.map(|send| send.skipped).unwrap_or_default(),
        }
    }
}
