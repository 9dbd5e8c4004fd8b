//! Limits on the work and the storage that an authenticated peer can cause. Every peer waits
//! while the engine handles one PDU, and each commit writes all open activities of that peer.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use bp_safe_bpsec::{PatternBudget, Selector, Terms};

use super::Conversation;
use crate::config::{Plan, Rule};
use crate::context::Context;
use crate::sa::{Activities, Activity, Side};
use crate::wire::fault::Fault;
use crate::wire::message::{ActivityIndex, Message};

/// The most messages read in one PDU, and the most activities that it begins, which is the largest
/// CAS. CAS alone is no limit, since a PDU can end each activity right after beginning it.
const MAX_MESSAGES: usize = 4096;
const MAX_BEGUN: usize = 1024;

/// The steps of selector logic after which the rest of a PDU is put off.
const MAX_PDU_STEPS: u64 = 1 << 23;
/// The most steps spent on matching one proposal to the policies, or one answer to its proposal.
pub(super) const MAX_PROPOSAL_STEPS: usize = 1 << 23;
/// The most steps spent on comparing a new SA with the others. Giving up costs only a spare SA.
pub(super) const MAX_COMPARISON_STEPS: usize = 1 << 19;
const STEPS: &str = "selector_steps";

/// The most bytes of answers that wait for one peer's next step, and likewise of our proposals.
/// A full CAS of usual ones fits.
pub(super) const MAX_OPEN_BYTES: usize = 256 << 10;
/// The most activities of ours that are open under a hybrid primary SA. An SC or SR then takes
/// some 1,300 bytes, and the answers to this many still fit the peer's [`MAX_OPEN_BYTES`].
pub(super) const MAX_OPEN_HYBRID: u16 = 128;
/// Each primary SA may hold this much, so that a stale one does not block its successor.
const LEAST_ANSWER_BYTES: usize = 4 << 10;
/// What is stored with an activity beside its message.
const ACTIVITY_OVERHEAD: usize = 32;
/// An answer may repeat the selectors of our own policy. Each of their intervals adds this many
/// bytes to the limit, which is room for about a hundred such answers.
const BYTES_PER_OWN_INTERVAL: usize = 256;

/// The most intervals in one peer's SAs, in selectors that are not those of our policies.
const MAX_PEER_INTERVALS: usize = 1 << 20;
/// A selector of at most this many intervals is not counted.
const FEW_INTERVALS: usize = 16;

impl Context<'_> {
    /// Runs selector logic that gives up after `steps`, and counts what it took.
    pub(super) fn within<T>(
        &mut self,
        steps: usize,
        work: impl FnOnce(&Self, &mut PatternBudget) -> T,
    ) -> T {
        let mut budget = PatternBudget::new(steps);
        let result = work(self, &mut budget);
        self.count_steps(budget.spent());
        result
    }

    pub(super) fn count_steps(&mut self, steps: usize) {
        *self.shared.counters.entry((STEPS, "")).or_default() += steps as u64;
    }

    fn steps(&self) -> u64 {
        *self.shared.counters.get(&(STEPS, "")).unwrap_or(&0)
    }
}

impl Activities {
    /// About how many bytes the open activities that `side` began take in the store.
    pub(crate) fn stored_len(&self, side: Side) -> usize {
        self.iter(side).map(stored_len).sum()
    }

    /// The same for one activity, if it is open.
    pub(super) fn stored_len_of(&self, side: Side, index: ActivityIndex) -> usize {
        self.open
            .get(&(side, index))
            .map_or(0, |open| stored_len(open))
    }
}

fn stored_len(activity: &Activity) -> usize {
    activity.message.len() + ACTIVITY_OVERHEAD
}

/// What one PDU has used so far. A message past a limit is treated as lost, and comes again.
pub(super) struct PduBudget {
    /// The messages read.
    messages: usize,
    /// The activities that they have begun.
    begun: usize,
    /// The count of selector steps when the PDU arrived.
    steps_before: u64,
    /// The bytes of answers that wait under this primary SA.
    answer_bytes: usize,
    /// The most that may wait under all of the peer's, once that has been worked out.
    max_answer_bytes: Option<usize>,
}

impl PduBudget {
    pub(super) fn new(conversation: &Conversation<'_, '_>) -> Self {
        Self {
            messages: 0,
            begun: 0,
            steps_before: conversation.cx.steps(),
            answer_bytes: conversation.primary.activities.stored_len(Side::Peer),
            max_answer_bytes: None,
        }
    }

    /// Handles `message` if the limits allow it, and says whether it was new.
    pub(super) fn take(
        &mut self,
        conversation: &mut Conversation<'_, '_>,
        message: &Message<'_>,
        handle: impl FnOnce(&mut Conversation<'_, '_>) -> bool,
    ) -> Option<bool> {
        self.messages += 1;
        let (activities, cx) = (&conversation.primary.activities, &conversation.cx);
        let begins = message.step == 0 && !activities.has_begun(Side::Peer, message.index);
        if self.messages > MAX_MESSAGES
            || cx.steps() - self.steps_before >= MAX_PDU_STEPS
            || begins && !self.may_begin(message, conversation.answers_elsewhere, cx.plan)
        {
            return None;
        }
        self.begun += usize::from(begins);
        self.answer_bytes -= activities.stored_len_of(Side::Peer, message.index);
        let is_new = handle(conversation);
        let activities = &conversation.primary.activities;
        self.answer_bytes += activities.stored_len_of(Side::Peer, message.index);
        Some(is_new)
    }

    /// An answer is taken to be as long as its request.
    fn may_begin(&mut self, message: &Message<'_>, elsewhere: usize, plan: &Plan) -> bool {
        let bytes = self.answer_bytes + message.len;
        let limit = || {
            let largest = plan.rules.iter().map(Rule::selector_size).max();
            MAX_OPEN_BYTES + largest.unwrap_or(0) * BYTES_PER_OWN_INTERVAL
        };
        self.begun < MAX_BEGUN
            && (bytes <= LEAST_ANSWER_BYTES
                || bytes + elsewhere <= *self.max_answer_bytes.get_or_insert_with(limit))
    }
}

/// The intervals in `terms` that the peer has chosen.
fn peer_intervals<'r>(terms: &Terms, rule: impl Fn() -> Option<&'r Rule>) -> usize {
    let count = |agreed: &Selector, own: fn(&Rule) -> &Selector| {
        let is_free = agreed.size() <= FEW_INTERVALS || rule().map(own) == Some(agreed);
        if is_free { 0 } else { agreed.size() }
    };
    count(&terms.local, |rule| &rule.policy.traffic.local)
        + count(&terms.remote, |rule| &rule.policy.traffic.remote)
}

impl Conversation<'_, '_> {
    /// Makes room for the selectors of a new SA, if need be at the cost of the oldest SAs that
    /// have retired or expired.
    pub(super) fn make_room_for(&mut self, rule: &Rule, terms: &Terms) -> Result<(), Fault> {
        let mut total = peer_intervals(terms, || Some(rule));
        if total == 0 {
            return Ok(());
        }
        let mut spent = Vec::new();
        for sa in self.sas.iter() {
            let intervals = peer_intervals(&sa.terms, || self.cx.plan.rule(&sa.name));
            total += intervals;
            if intervals > 0 && sa.is_spent() {
                spent.push((Reverse(sa.born), intervals, &sa.local_sai));
            }
        }
        let (mut spent, mut evicted) = (BinaryHeap::from(spent), BTreeSet::new());
        while total > MAX_PEER_INTERVALS {
            let item = "intervals in the selectors of all SAs";
            let too_many = || Fault::mismatch(item, total, MAX_PEER_INTERVALS);
            let (_, intervals, sai) = spent.pop().ok_or_else(too_many)?;
            total -= intervals;
            evicted.insert(sai.clone());
        }
        self.sas.remove_where(|sa| evicted.contains(&sa.local_sai));
        Ok(())
    }
}
