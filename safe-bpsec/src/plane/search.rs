//! Finding the key that a received operation is under.
//!
//! Only the COSE context can name its SA, and need not. So the acceptor tries the keys of the SAs
//! that may serve the bundle, the likeliest first.

use std::sync::atomic::Ordering;

use smallvec::SmallVec;

use super::Job;
use super::associations::{Association, Flow};
use super::keys::ReceiveKey;
use super::policies::Demand;
use crate::security::{Hint, Operation, ScheduledKey};
use crate::{Feedback, Protection, Refusal};

/// The most keys tried for one operation.
pub(super) const MAX_TRIALS: usize = 128;
/// A long target gets only as many trials as fit in this many bytes, but at least `MIN_TRIALS`.
const MAX_TRIAL_BYTES: usize = 256 << 20;
const MIN_TRIALS: usize = 8;

/// How many keys are tried on a target of this length.
pub(super) fn most_trials(len: usize) -> usize {
    (MAX_TRIAL_BYTES / len.max(1)).clamp(MIN_TRIALS, MAX_TRIALS)
}

/// The key that an operation verified under, and the tag that did.
pub(super) struct Match<'a, 't> {
    pub(super) sa: &'a Association,
    pub(super) key: &'a ReceiveKey,
    pub(super) tag: &'t [u8],
}

impl<'a> Job<'a> {
    /// Calls `attempt` with keys that may meet `demand` until it gives the tag that verified.
    /// `len` is the length of the target.
    #[inline]
    pub(super) fn search<'t>(
        &self,
        demand: &Demand<'_>,
        operation: &Operation<'_>,
        len: usize,
        mut attempt: impl FnMut(&ScheduledKey) -> Option<&'t [u8]>,
    ) -> Result<Match<'a, 't>, Refusal> {
        let mut failures = 0;
        let mut attempt = |sa: &'a Association, key: &'a ReceiveKey| {
            if failures >= MIN_TRIALS && failures >= most_trials(len) {
                return None;
            }
            failures += 1;
            let unwrapped;
            let scheduled = match operation.wrapped_key {
                None => &key.scheduled,
                Some(wrapped) => {
                    unwrapped = key.scheduled.unwrapped(wrapped)?;
                    &unwrapped
                }
            };
            attempt(scheduled).map(|tag| Match { sa, key, tag })
        };
        let found = self
            .try_keys(demand, operation, &mut attempt)
            .ok_or_else(|| self.diagnose(demand, operation))?;
        if !found.key.has_verified.load(Ordering::Relaxed)
            && !found.key.has_verified.swap(true, Ordering::Relaxed)
        {
            let (sai, generation) = (found.sa.local_sai.clone(), found.key.generation);
            self.plane
                .feedback
                .push(Feedback::Verified { sai, generation });
        }
        Ok(found)
    }

    #[inline]
    fn try_keys<T>(
        &self,
        demand: &Demand<'_>,
        operation: &Operation<'_>,
        attempt: &mut impl FnMut(&'a Association, &'a ReceiveKey) -> Option<T>,
    ) -> Option<T> {
        let hinted = match operation.hint {
            Hint::Absent => None,
            Hint::Likely(generation) => Some(generation),
            Hint::Exact(generation) => Some(generation?),
        };
        let mut try_hinted = |sa: &'a Association| attempt(sa, sa.keys.rx(hinted?)?);
        let named = self
            .named(operation)
            .filter(|&(flow, sa)| self.objection(demand, operation, flow, sa).is_none());
        let named = named.map(|(_, sa)| sa);
        if let Some(found) = named.and_then(&mut try_hinted) {
            return Some(found);
        }

        let mut sas = SmallVec::<[&Association; 4]>::new();
        let present = self.now.or(Some(self.layout.primary.timestamp.time));
        self.tables.sas.visit_flows(demand, self.ends, |flow| {
            let add = |sa| sas.push(sa);
            match self.binding_time() {
                _ if !flow.terms.protection.admits(&operation.protection) => {}
                Some(time) => flow.valid_at(Some(time)).take(MAX_TRIALS).for_each(add),
                None => flow.around(present).take(MAX_TRIALS).for_each(add),
            }
        });
        let mut others = sas
            .iter()
            .copied()
            .filter(|&sa| !named.is_some_and(|named| std::ptr::eq(named, sa)));
        let found = others.find_map(try_hinted);
        if found.is_some() || matches!(operation.hint, Hint::Exact(_)) {
            return found;
        }
        // The newest key of each SA, then the one before it, and so on.
        let ages = 0..sas.iter().map(|sa| sa.keys.rx.len()).max()?;
        let keys = ages.flat_map(|age| {
            sas.iter()
                .filter_map(move |&sa| Some((sa, sa.keys.rx.get(age)?)))
        });
        keys.filter(|(_, key)| Some(key.generation) != hinted)
            .find_map(|(sa, key)| attempt(sa, key))
    }

    #[inline]
    fn named(&self, operation: &Operation<'_>) -> Option<(&'a Flow, &'a Association)> {
        self.tables.sas.get(operation.sai?)
    }

    /// Why the SA may not serve the operation, if it may not.
    #[inline]
    fn objection(
        &self,
        demand: &Demand<'_>,
        operation: &Operation<'_>,
        flow: &Flow,
        sa: &Association,
    ) -> Option<Refusal> {
        if !flow.terms.serve(demand, self.ends) {
            return Some(Refusal::WrongSa);
        }
        let is_outside = self
            .binding_time()
            .is_some_and(|time| !sa.is_valid_at(time));
        mismatch([&flow.terms.protection], operation)
            .or(is_outside.then_some(Refusal::OutsideValidity))
    }

    /// Why no key verified the operation.
    #[cold]
    fn diagnose(&self, demand: &Demand<'_>, operation: &Operation<'_>) -> Refusal {
        if let Some(refusal) = mismatch(&demand.policy.protect, operation) {
            return refusal;
        }
        let unknown = Refusal::UnknownKey(demand.peer.clone());
        match (operation.hint, operation.sai, self.named(operation)) {
            (Hint::Exact(None), ..) => Refusal::Unsupported("a kid that is no key generation"),
            (Hint::Exact(Some(generation)), _, Some((flow, sa))) => self
                .objection(demand, operation, flow, sa)
                .unwrap_or(match sa.keys.rx.first() {
                    _ if sa.keys.rx(generation).is_some() => Refusal::BadTag,
                    Some(newest) if generation < newest.generation => Refusal::ExpiredKey,
                    _ => unknown,
                }),
            (_, Some(_), _) => unknown,
            _ => self.diagnose_unnamed(demand, operation).unwrap_or(unknown),
        }
    }

    /// As [`Self::diagnose`], where the operation names no SA. None if its key is not held.
    fn diagnose_unnamed(&self, demand: &Demand<'_>, operation: &Operation<'_>) -> Option<Refusal> {
        let mut flows = Vec::new();
        self.tables
            .sas
            .visit_flows(demand, self.ends, |flow| flows.push(flow));
        flows.first()?;
        if let Some(refusal) = mismatch(flows.iter().map(|flow| &flow.terms.protection), operation)
        {
            return Some(refusal);
        }
        flows.retain(|flow| flow.terms.protection.admits(&operation.protection));
        let time = self.binding_time();
        if time.is_some()
            && flows
                .iter()
                .all(|flow| flow.valid_at(time).next().is_none())
        {
            return Some(Refusal::OutsideValidity);
        }
        let mut sas = flows
            .iter()
            .flat_map(|flow| flow.around(time.or(self.now)).take(MAX_TRIALS));
        let is_held = match operation.hint {
            Hint::Likely(generation) | Hint::Exact(Some(generation)) => {
                sas.any(|sa| sa.keys.rx(generation).is_some())
            }
            _ => true,
        };
        is_held.then(|| Refusal::Unverified(demand.peer.clone()))
    }
}

/// How the operation differs from all that is `agreed`, if it does.
#[inline]
fn mismatch<'p>(
    agreed: impl IntoIterator<Item = &'p Protection>,
    operation: &Operation<'_>,
) -> Option<Refusal> {
    let mut refusal = Refusal::WrongAlgorithm;
    for protection in agreed
        .into_iter()
        .filter(|agreed| agreed.algorithm == operation.protection.algorithm)
    {
        if protection.admits(&operation.protection) {
            return None;
        }
        refusal = Refusal::WrongScope;
    }
    Some(refusal)
}
