//! The calls that an agent makes for each bundle. None waits for the engine or the disk.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bp_safe_bpsec::{Evidence, NodeId, Refusal};
use bp_safe_core::Now;

use super::history::History;
use super::hold::{Held, Hold, QueueKey};
use super::ledger::Digest;
use super::queued::{HeldRecord, Life, Queued, Receipt, Staged, Storage, edit};
use super::stage::{Host, Stage};
use super::{Node, Wake};
use crate::error::Discard;
use crate::queue::{Budget, Charge};
use crate::status::Wait;

/// What became of a bundle given to [`Node::submit`].
#[non_exhaustive]
pub enum Outcome {
    /// It has passed the stage.
    Ready(Vec<u8>),
    /// The node keeps it until [`Node::poll_released`] returns it, or its lifetime ends.
    Held,
    /// It has been dropped, counted and logged.
    Refused(Discard),
}

/// A bundle that was held, and has now passed its stage.
#[non_exhaustive]
pub struct Released {
    /// The stage that it has passed.
    pub stage: Stage,
    /// The bundle.
    pub bundle: Vec<u8>,
    /// What the agent gave with it.
    pub tag: Vec<u8>,
    /// To be marked as done once the agent has taken the bundle over.
    pub receipt: Receipt,
    pub(crate) history: History,
}

impl fmt::Debug for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ready(bundle) => write!(f, "Ready({} bytes)", bundle.len()),
            Self::Held => f.write_str("Held"),
            Self::Refused(discard) => write!(f, "Refused({discard:?})"),
        }
    }
}

impl fmt::Debug for Released {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Released({:?}, {} bytes)", self.stage, self.bundle.len())
    }
}

impl Node {
    /// Passes `bundle` through `stage`, for an agent that keeps waiting bundles itself.
    ///
    /// After a refusal the bytes are as they were, unless the bundle has caught up on its first
    /// stage. If [`Refusal::may_succeed_later`], try the same stage again with the bytes as they
    /// are now, after each [`Wake::Changed`].
    pub fn apply(&self, now: Now, stage: &Stage, bundle: &mut Vec<u8>) -> Result<(), Refusal> {
        self.pass_in_place(now, stage, bundle).map_err(|discard| {
            match self.discard(discard, bundle) {
                Discard::Refused(refusal) => refusal,
                _ => Refusal::Conflict("it came from a link, and names this node as its source"),
            }
        })
    }

    /// Like [`apply`](Self::apply), but logs nothing.
    pub(crate) fn pass_in_place(
        &self,
        now: Now,
        stage: &Stage,
        bundle: &mut Vec<u8>,
    ) -> Result<(), Discard> {
        let (name, mut history) = self.history_of(stage, bundle);
        let known = history.evidence.peers().count();
        let outcome = edit(bundle, |buffer| self.pass(now, stage, buffer, &mut history));
        match &outcome {
            Ok(()) if stage.is_first() => self.remember(now, bundle, &history.evidence),
            Err(Discard::Refused(refusal)) if refusal.may_succeed_later() => {
                if history.evidence.peers().count() != known {
                    self.forget(name);
                    self.remember(now, bundle, &history.evidence);
                }
            }
            _ => self.forget(name),
        }
        outcome
    }

    /// The history of a bundle that the agent has kept since its previous stage, with its name in the
    /// ledger if it has one.
    fn history_of(&self, stage: &Stage, bundle: &[u8]) -> (Option<Digest>, History) {
        let (name, evidence) = (!stage.is_first())
            .then(|| self.recall(bundle))
            .flatten()
            .unzip();
        (name, evidence.unwrap_or_default().into())
    }

    /// Passes `bundle` through `stage` or, if it needs keys that may still come, holds it.
    ///
    /// A held bundle is in the store after the next [`flush`](Self::flush), with the agent's own
    /// `tag`. It is not overtaken by later bundles to or from the same peer once its keys are here.
    pub fn submit(&self, now: Now, stage: Stage, bundle: Vec<u8>, tag: &[u8]) -> Outcome {
        let storage = if stage.wait() == Wait::Key {
            Storage::Unverified
        } else {
            Storage::Durable
        };
        let ((name, history), is_first) = (self.history_of(&stage, &bundle), stage.is_first());
        let outcome = self.offer(
            now,
            stage,
            Staged::with(bundle.into(), history, storage),
            tag,
        );
        self.forget(name);
        match outcome {
            Ok(Some(Staged {
                bundle, history, ..
            })) => {
                if is_first {
                    self.remember(now, &bundle, &history.evidence);
                }
                Outcome::Ready(bundle.into_vec())
            }
            Ok(None) => Outcome::Held,
            Err(discard) => Outcome::Refused(discard),
        }
    }

    /// The next held bundle that can now pass its stage. Only the queues of peers whose SAs have
    /// changed are tried.
    pub fn poll_released(&self, now: Now) -> Option<Released> {
        self.retry_some(now, usize::MAX)
    }

    /// Like [`submit`](Self::submit), with `None` for a bundle that is held.
    pub(crate) fn offer(
        &self,
        now: Now,
        stage: Stage,
        mut staged: Staged,
        tag: &[u8],
    ) -> Result<Option<Staged>, Discard> {
        let epoch = self.epoch.load(Ordering::Acquire);
        let Staged {
            bundle, history, ..
        } = &mut staged;
        let outcome = match (&stage, self.host()) {
            // Most relayed bundles get no protection here, and so need no copy from before it.
            (Stage::Forward(next_hop), Host::BuiltIn)
                if (self.plane).forward_unchanged(next_hop, bundle, &mut history.evidence) =>
            {
                Ok(())
            }
            (_, host) => {
                if stage.wait() == Wait::Sa && host != Host::Embedder {
                    history.keep(now, bundle);
                }
                self.pass(now, &stage, bundle, history)
            }
        };
        let has_passed = outcome.is_ok();
        let peer = match outcome {
            Ok(()) => {
                let Some(peer) = self.would_overtake(&stage, &staged) else {
                    return Ok(Some(staged));
                };
                // It waits only for older ones to be retried, so it is not worth a record.
                if !matches!(staged.storage, Storage::Taken(_)) {
                    let budget = self.budget(&stage, &staged.history.evidence);
                    let Some(charge) = budget.charge(&peer, staged.bundle.len()) else {
                        return Ok(Some(staged));
                    };
                    if !matches!(staged.storage, Storage::Promised) {
                        let receipt = Receipt::new(self.journal.next_id(), charge, None);
                        staged.storage = Storage::Taken(receipt);
                    }
                }
                peer
            }
            Err(Discard::Refused(refusal)) if refusal.may_succeed_later() => {
                self.log_refusal(&refusal, &staged.bundle);
                refusal.peer().unwrap_or(&self.id).clone()
            }
            Err(discard) => return Err(self.abandon(discard, &staged.bundle, staged.storage)),
        };
        // Its record must be of a bundle that can start over under another policy.
        if staged.history.evidence.is_of_agent() && !has_passed {
            staged.history.start_over(now, &mut staged.bundle);
        }
        staged.history.trim();
        let mut queued = self.take_on(now, &stage, &peer, staged, tag)?;
        self.unload(&mut queued);
        let key = (stage.wait(), peer);
        self.edit_hold(|hold| {
            let retry = has_passed || self.epoch.load(Ordering::Acquire) != epoch;
            let resume = has_passed && hold.retries_before(&key, queued.receipt.id);
            let held = Held {
                queued,
                stage,
                tag: tag.to_vec(),
                lacks_evidence: false,
            };
            hold.insert(now, key.clone(), held);
            if retry && !resume {
                hold.retry(&key);
            }
        });
        Ok(None)
    }

    /// Gives a bundle a receipt, if it has none, and a record if its `storage` says so.
    pub(crate) fn take_on(
        &self,
        now: Now,
        stage: &Stage,
        peer: &NodeId,
        staged: Staged,
        tag: &[u8],
    ) -> Result<Queued, Discard> {
        let Staged {
            bundle,
            history,
            storage,
        } = staged;
        let life = match bundle.parse() {
            Ok(view) => Life::of(&view, now),
            Err(error) => return Err(self.abandon(error.into(), &bundle, storage)),
        };
        if life.expires <= now.elapsed {
            return Err(self.abandon(Discard::Expired, &bundle, storage));
        }
        let receipt = match storage {
            Storage::Taken(receipt) => receipt,
            _ => {
                let budget = self.budget(stage, &history.evidence);
                let charge = match storage {
                    // Its sender can keep it, so no other has to go.
                    Storage::Promised => budget.charge(peer, bundle.len()),
                    _ => self.make_room(budget, stage, peer, bundle.len()),
                };
                let Some(charge) = charge else {
                    return Err(self.abandon(Discard::Full, &bundle, storage));
                };
                let durable = match storage {
                    Storage::Durable | Storage::Promised => !history.evidence.is_of_own_pdu(),
                    Storage::Unverified => self.write_limit.lock().allow(now, peer, bundle.len()),
                    Storage::Taken(_) | Storage::Volatile => false,
                };
                let journal = durable.then(|| Arc::clone(&self.journal));
                let mut receipt = Receipt::new(self.journal.next_id(), charge, journal);
                if durable {
                    let record = HeldRecord::new(now, stage, peer, tag, &bundle);
                    self.journal
                        .write(record.with(&history.evidence).put(&mut receipt));
                }
                receipt
            }
        };
        Ok(Queued {
            bundle,
            life,
            receipt,
            history,
        })
    }

    /// Whether any held bundle is to be tried again.
    pub(crate) fn has_due(&self) -> bool {
        self.due.load(Ordering::Acquire)
    }

    /// Like [`poll_released`](Self::poll_released), but stops after `attempts` bundles and asks to
    /// be called again.
    pub(crate) fn retry_some(&self, now: Now, attempts: usize) -> Option<Released> {
        if !self.has_due() {
            return None;
        }
        let _one_at_a_time = self.retrying.lock();
        for _ in 0..attempts {
            let epoch = self.epoch.load(Ordering::Acquire);
            let (key, held) = self.edit_hold(Hold::next_due)?;
            if let Some(released) = self.retry(now, key, held, epoch) {
                return Some(released);
            }
        }
        self.waker.wake(Wake::Released);
        None
    }

    fn retry(&self, now: Now, key: QueueKey, mut held: Held, epoch: u64) -> Option<Released> {
        if held.queued.life.expires <= now.elapsed {
            self.drop_queued(Discard::Expired, held.queued);
            return None;
        }
        held.queued = self.load(held.queued)?;
        let queued = &mut held.queued;
        if key.0 == Wait::Sa {
            queued.life.age(&mut queued.bundle, now);
            queued.history.keep(now, &queued.bundle);
        }
        match self.pass(now, &held.stage, &mut queued.bundle, &mut queued.history) {
            // Keys that came during this round may suit older bundles too.
            Ok(()) if self.hold.lock().retries_before(&key, queued.receipt.id) => {
                self.edit_hold(|hold| hold.insert(now, key, held));
            }
            Ok(()) => {
                queued.life.age(&mut queued.bundle, now);
                let Held {
                    queued, stage, tag, ..
                } = held;
                if stage.is_first() && self.host() != Host::BuiltIn {
                    self.remember(now, &queued.bundle, &queued.history.evidence);
                }
                return Some(Released {
                    stage,
                    bundle: queued.bundle.into_vec(),
                    tag,
                    receipt: queued.receipt,
                    history: queued.history,
                });
            }
            Err(Discard::Refused(refusal)) if refusal.may_succeed_later() => {
                queued.history.trim();
                self.unload(queued);
                self.edit_hold(|hold| {
                    let new_key = (key.0, refusal.peer().unwrap_or(&self.id).clone());
                    hold.insert(now, new_key.clone(), held);
                    if new_key != key && self.epoch.load(Ordering::Acquire) != epoch {
                        hold.retry(&new_key);
                    }
                });
            }
            Err(discard) => self.drop_queued(discard, held.queued),
        }
        None
    }

    /// A peer under whose SA the bundle has passed, and for whom older ones are about to be tried.
    fn would_overtake(&self, stage: &Stage, staged: &Staged) -> Option<NodeId> {
        if !self.holding.load(Ordering::Acquire) {
            return None;
        }
        let id = match &staged.storage {
            Storage::Taken(receipt) => receipt.id,
            _ => u64::MAX,
        };
        let (hold, mut peers) = (self.hold.lock(), staged.history.evidence.peers().cloned());
        peers.find(|peer| hold.retries_before(&(stage.wait(), peer.clone()), id))
    }

    pub(super) fn budget(&self, stage: &Stage, evidence: &Evidence) -> &Budget {
        match stage {
            Stage::Forward(_) if evidence.is_of_agent() => &self.budgets.outbound,
            Stage::Transmit => &self.budgets.outbound,
            Stage::Forward(_) => &self.budgets.transit,
            Stage::Receive(_) | Stage::Deliver => &self.budgets.inbound,
        }
    }

    /// Forged bundles could fill the inbound queues for good, so there the old make way for the new.
    fn make_room(
        &self,
        budget: &Budget,
        stage: &Stage,
        peer: &NodeId,
        len: usize,
    ) -> Option<Charge> {
        loop {
            let charge = budget.charge(peer, len);
            if charge.is_some() || stage.wait() != Wait::Key {
                return charge;
            }
            let victim = (Wait::Key, budget.victim(peer, len)?);
            let oldest = self.edit_hold(|hold| hold.take_oldest(&victim))?;
            self.drop_queued(Discard::Full, oldest.queued);
        }
    }
}
