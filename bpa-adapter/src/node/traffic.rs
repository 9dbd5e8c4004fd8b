//! The calls that an agent makes for each bundle. None waits for the engine or the disk.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bp_safe_bpsec::{Bundle, NodeId, Refusal};
use bp_safe_core::Now;

use super::hold::{Held, Hold, QueueKey};
use super::parcel::{HeldRecord, Life, Parcel, Receipt};
use super::stage::{Passed, Stage};
use super::{Node, Wake};
use crate::error::Discard;
use crate::queue::{Budget, Charge, Ration};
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
    pub(crate) passed: Passed,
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

/// Whether a bundle that has to wait gets a record in the store.
pub(crate) enum Custody {
    /// It has a receipt already.
    Taken(Receipt),
    Durable,
    /// Anyone could have made it, so it gets a record only within its peer's ration.
    Unverified,
    /// Its sender will send it again.
    Volatile,
}

/// Disk writes for unverified bundles. Peers share a fixed number of rations, by a keyed hash.
#[derive(Default)]
pub(super) struct DiskRations {
    rations: [Ration; 16],
    hasher: RandomState,
}

impl DiskRations {
    const BYTES_PER_SECOND: u64 = 64 << 10;
    const BURST: Duration = Duration::from_secs(128);
    const COST_OF_A_WRITE: usize = 2048;

    fn allow(&mut self, now: Now, peer: &NodeId, len: usize) -> bool {
        let index = self.hasher.hash_one(peer) as usize % self.rations.len();
        let ration = &mut self.rations[index];
        let allowed = ration.ready_at(Self::BURST) <= now.elapsed;
        if allowed {
            ration.spend(
                now.elapsed,
                len + Self::COST_OF_A_WRITE,
                Self::BYTES_PER_SECOND,
            );
        }
        allowed
    }
}

impl Node {
    /// Passes `bundle` through `stage`, for an agent that keeps waiting bundles itself.
    ///
    /// After a refusal the bytes are as they were. If [`Refusal::may_succeed_later`], try again
    /// after each [`Wake::Changed`].
    pub fn apply(&self, now: Now, stage: &Stage, bundle: &mut Vec<u8>) -> Result<(), Refusal> {
        self.pass(now, stage, bundle)
            .map(drop)
            .inspect_err(|refusal| self.log_refusal(refusal, bundle))
    }

    /// Passes `bundle` through `stage` or, if it needs keys that may still come, holds it.
    ///
    /// A held bundle is in the store after the next [`flush`](Self::flush), with the agent's own
    /// `tag`. It is not overtaken by later bundles to or from the same peer once its keys are here.
    pub fn submit(&self, now: Now, stage: Stage, bundle: Vec<u8>, tag: &[u8]) -> Outcome {
        let custody = if stage.wait() == Wait::Key {
            Custody::Unverified
        } else {
            Custody::Durable
        };
        match self.offer(now, stage, bundle, tag, custody) {
            Ok(Some((bundle, ..))) => Outcome::Ready(bundle),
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
        mut bundle: Vec<u8>,
        tag: &[u8],
        custody: Custody,
    ) -> Result<Option<(Vec<u8>, Passed, Custody)>, Discard> {
        let epoch = self.epoch.load(Ordering::Acquire);
        let (peer, passed, custody) = match self.pass(now, &stage, &mut bundle) {
            Ok(Passed::Secured(peer)) if self.would_overtake(&stage, &peer, &custody) => {
                // Its protection has changed, so it cannot be stored as having yet to pass.
                let custody = match custody {
                    Custody::Taken(receipt) => receipt,
                    _ => match self.budget(&stage).charge(&peer, bundle.len()) {
                        Some(charge) => Receipt::new(self.journal.next_id(), charge, None),
                        None => return Ok(Some((bundle, Passed::Secured(peer), custody))),
                    },
                };
                (
                    peer.clone(),
                    Some(Passed::Secured(peer)),
                    Custody::Taken(custody),
                )
            }
            Ok(passed) => return Ok(Some((bundle, passed, custody))),
            Err(refusal) if refusal.may_succeed_later() => {
                self.log_refusal(&refusal, &bundle);
                (refusal.peer().unwrap_or(&self.id).clone(), None, custody)
            }
            Err(refusal) => return Err(self.abandon(refusal.into(), &bundle, custody)),
        };
        let parcel = self.take_on(now, &stage, &peer, bundle, tag, custody)?;
        let key = (stage.wait(), peer);
        self.edit_hold(|hold| {
            let retry = passed.is_some() || self.epoch.load(Ordering::Acquire) != epoch;
            let resume = passed.is_some() && hold.retries_before(&key, parcel.receipt.id);
            hold.insert(
                now,
                key.clone(),
                Held {
                    parcel,
                    stage,
                    tag: tag.to_vec(),
                    passed,
                },
            );
            if retry && !resume {
                hold.retry(&key);
            }
        });
        Ok(None)
    }

    /// Gives a bundle a receipt, if it has none, and a record as `custody` says.
    pub(crate) fn take_on(
        &self,
        now: Now,
        stage: &Stage,
        peer: &NodeId,
        bundle: Vec<u8>,
        tag: &[u8],
        custody: Custody,
    ) -> Result<Parcel, Discard> {
        let (life, own_pdu) = match Bundle::parse(&bundle) {
            Ok(view) => (Life::of(&view, now), self.is_own_pdu(&view)),
            Err(error) => return Err(self.abandon(error.into(), &bundle, custody)),
        };
        if life.expires <= now.elapsed {
            return Err(self.abandon(Discard::Expired, &bundle, custody));
        }
        if let Custody::Taken(receipt) = custody {
            return Ok(Parcel {
                bundle,
                life,
                receipt,
            });
        }
        let Some(charge) = self.make_room(stage, peer, bundle.len()) else {
            return Err(self.abandon(Discard::Full, &bundle, custody));
        };
        let durable = match custody {
            Custody::Durable => !own_pdu,
            Custody::Unverified => self.disk_rations.lock().allow(now, peer, bundle.len()),
            Custody::Taken(_) | Custody::Volatile => false,
        };
        let id = self.journal.next_id();
        if durable {
            self.journal
                .write(HeldRecord::new(now, stage, peer, tag, &bundle).put(id));
        }
        let receipt = Receipt::new(id, charge, durable.then(|| Arc::clone(&self.journal)));
        Ok(Parcel {
            bundle,
            life,
            receipt,
        })
    }

    /// Like [`poll_released`](Self::poll_released), but stops after `attempts` bundles and asks to
    /// be called again.
    pub(crate) fn retry_some(&self, now: Now, attempts: usize) -> Option<Released> {
        if !self.due.load(Ordering::Acquire) {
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
        let parcel = &mut held.parcel;
        if parcel.life.expires <= now.elapsed {
            self.drop_parcel(Discard::Expired, held.parcel);
            return None;
        }
        if key.0 == Wait::Sa {
            parcel.life.age(&mut parcel.bundle, now);
        }
        match held
            .passed
            .take()
            .map_or_else(|| self.pass(now, &held.stage, &mut parcel.bundle), Ok)
        {
            Ok(passed) => {
                parcel.life.age(&mut parcel.bundle, now);
                // Keys that came during this round may suit older bundles too.
                if self.hold.lock().retries_before(&key, parcel.receipt.id) {
                    held.passed = Some(passed);
                    self.edit_hold(|hold| hold.insert(now, key, held));
                    return None;
                }
                let Held {
                    parcel:
                        Parcel {
                            bundle, receipt, ..
                        },
                    stage,
                    tag,
                    ..
                } = held;
                return Some(Released {
                    stage,
                    bundle,
                    tag,
                    receipt,
                    passed,
                });
            }
            Err(refusal) if refusal.may_succeed_later() => self.edit_hold(|hold| {
                let new_key = (key.0, refusal.peer().unwrap_or(&self.id).clone());
                hold.insert(now, new_key.clone(), held);
                if new_key != key && self.epoch.load(Ordering::Acquire) != epoch {
                    hold.retry(&new_key);
                }
            }),
            Err(refusal) => self.drop_parcel(refusal.into(), held.parcel),
        }
        None
    }

    fn would_overtake(&self, stage: &Stage, peer: &NodeId, custody: &Custody) -> bool {
        let id = match custody {
            Custody::Taken(receipt) => receipt.id,
            _ => u64::MAX,
        };
        self.holding.load(Ordering::Acquire)
            && self
                .hold
                .lock()
                .retries_before(&(stage.wait(), peer.clone()), id)
    }

    pub(super) fn budget(&self, stage: &Stage) -> &Budget {
        match stage {
            Stage::Transmit => &self.budgets.outbound,
            Stage::Forward(_) => &self.budgets.transit,
            Stage::Receive(_) | Stage::Deliver => &self.budgets.inbound,
        }
    }

    /// Forged bundles could fill the inbound queues for good, so there the old make way for the new.
    fn make_room(&self, stage: &Stage, peer: &NodeId, len: usize) -> Option<Charge> {
        let budget = self.budget(stage);
        loop {
            let charge = budget.charge(peer, len);
            if charge.is_some() || stage.wait() != Wait::Key {
                return charge;
            }
            let victim = (Wait::Key, budget.victim(peer, len)?);
            let oldest = self.edit_hold(|hold| hold.take_oldest(&victim))?;
            self.drop_parcel(Discard::Full, oldest.parcel);
        }
    }

    /// Changes the hold queues, and wakes whoever has something to do as a result.
    pub(super) fn edit_hold<T>(&self, edit: impl FnOnce(&mut Hold) -> T) -> T {
        let mut hold = self.hold.lock();
        let before = hold.deadline();
        let result = edit(&mut hold);
        let sooner = hold
            .deadline()
            .is_some_and(|after| before.is_none_or(|before| after < before));
        self.holding.store(!hold.is_empty(), Ordering::Release);
        let newly_due = !self.due.swap(hold.is_due(), Ordering::AcqRel) && hold.is_due();
        drop(hold);
        if sooner {
            self.waker.wake(Wake::Work);
        }
        if newly_due {
            self.waker.wake(Wake::Released);
        }
        result
    }
}
