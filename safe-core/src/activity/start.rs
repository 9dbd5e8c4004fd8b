//! Decides which activities to start: it compares what is held with what is wanted.
//!
//! Nothing is queued. Whatever finds no room within CAS is found wanting again later.

use std::collections::BTreeSet;
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, Generation, Interval};
use bp_safe_edhoc::Role;

use super::Conversation;
use super::limits::{MAX_OPEN_BYTES, MAX_OPEN_HYBRID};
use super::narrow::Coverage;
use crate::agenda::{Basis, Change, Part, Slot};
use crate::config::{Fingerprint, Rule, Validity};
use crate::sa::{Closing, LEAST_CAS, Phase, Probe, Secondary, Side, Target, Work};
use crate::time::{chain_interval, millis};
use crate::wire::step::ActivityKind;

/// An SA to propose.
struct DueSa<'c> {
    /// The policy that asks for it.
    rule: &'c Rule,
    /// Which of the policy's SAs it is.
    slot: Slot,
    /// The validity to offer; `None` is all time.
    validity: Option<Interval>,
    /// Which group of the policy's protections to offer.
    group: u16,
}

impl<'c> Conversation<'_, 'c> {
    /// Starts what is due, the most urgent first, as far as CAS allows.
    pub(crate) fn start_activities(&mut self) {
        let mut room = self.room();
        if room == 0 || self.primary.end.is_some() || !self.cx.clock.link_up {
            return;
        }
        if let Some(closing) = self.primary.closing {
            if closing.own.is_none() && !closing.by_peer {
                let own = Some(self.begin_st(Target::Primary, closing.kind));
                self.primary.closing = Some(Closing { own, ..closing });
            }
            return;
        }
        if self.primary.capabilities.is_none() {
            if self.primary.is_confirmed()
                && !self.primary.activities.any_of(Side::Own, ActivityKind::Ci)
            {
                self.begin_ci();
            }
            return;
        }
        if self.primary.probe == Probe::Due {
            self.primary.probe = Probe::Sent;
            self.begin_ci();
            room -= 1;
        }
        self.start_upkeep(&mut room);
        if room > 0 && self.may_propose() {
            self.start_proposals(room);
        }
    }

    /// Each commit stores all open proposals, so large ones go only a few at a time.
    fn start_proposals(&mut self, mut room: usize) {
        let mut bytes = self.primary.activities.stored_len(Side::Own);
        for sa in self.due_sas() {
            if room == 0 || bytes >= MAX_OPEN_BYTES {
                return;
            }
            let index = self.primary.activities.next;
            let coverage = Coverage::of(sa.rule, sa.validity, self.cx);
            if self.begin_sc(sa.rule, sa.slot, coverage, sa.group) {
                room -= 1;
                bytes += self.primary.activities.stored_len_of(Side::Own, index);
            }
        }
    }

    /// Half of the smaller CAS is ours, and an open IA of ours counts.
    pub(super) fn room(&self) -> usize {
        let theirs = self.primary.capabilities.as_ref();
        let theirs = theirs.map_or(LEAST_CAS, |c| c.concurrent_activities);
        let ours = self.cx.config().capabilities.concurrent_activities;
        let open = self.primary.activities.iter(Side::Own).count()
            + usize::from(!self.primary.is_confirmed());
        let mut most = theirs.min(ours) / 2;
        if self.primary.suite.is_hybrid() {
            most = most.min(MAX_OPEN_HYBRID);
        }
        usize::from(most).saturating_sub(open)
    }

    /// Teardowns and rekeys. Neither starts on an SA until the peer is known to have its keys.
    fn start_upkeep(&mut self, room: &mut usize) {
        let (mut rekeying, mut closing) = (BTreeSet::new(), BTreeSet::new());
        for activity in self.primary.activities.iter(Side::Own) {
            match &activity.work {
                Work::Rekey(rekey) => rekeying.insert(rekey.target.clone()),
                Work::Teardown(target) => closing.insert(target.clone()),
                _ => false,
            };
        }
        let (plan, primary, cx) = (self.cx.plan, &*self.primary, &mut *self.cx);
        let (mut teardowns, mut rekeys) = (Vec::new(), Vec::new());
        let (sai, generation) = (&primary.local_sai, primary.generation);
        let is_idle = primary.is_confirmed() && primary.newest() == generation;
        if is_idle
            && !rekeying.contains(&Target::Primary)
            && (cx.intent.wants_rekey(sai, generation) || primary.needs_rekey(plan, &mut cx.clock))
            && cx.clock.reached(primary.rekey_after)
        {
            rekeys.push((Target::Primary, primary.generation));
        }
        for sa in self.sas.children(&primary.local_sai).filter(|sa| sa.proven) {
            let target = Target::Secondary(sa.local_sai.clone());
            match sa.phase {
                Phase::Closing(kind) if !closing.contains(&target) => {
                    teardowns.push((target, kind))
                }
                Phase::Live
                    if !rekeying.contains(&target)
                        && (cx.intent.wants_rekey(&sa.local_sai, sa.generation)
                            || sa.needs_rekey(plan, primary.role, &mut cx.clock))
                        && cx.clock.reached(sa.rekey_after) =>
                {
                    rekeys.push((target, sa.generation));
                }
                _ => {}
            }
        }
        for (target, kind) in teardowns.into_iter().take(*room) {
            self.begin_st(target, kind);
            *room -= 1;
        }
        for (target, generation) in rekeys.into_iter().take(*room) {
            self.begin_sr(target, generation);
            *room -= 1;
        }
    }

    /// The IA responder proposes only once the initiator seems to have finished.
    fn may_propose(&mut self) -> bool {
        let primary = &*self.primary;
        let pause_ends = primary.peer_sc_at.plus(self.cx.plan.timeout);
        primary.role == Role::Initiator
            || (!primary.activities.any_of(Side::Peer, ActivityKind::Sc)
                && self.cx.clock.link_reached(pause_ends))
    }

    /// Whether this primary SA has every secondary SA that it is going to get for the present. A
    /// chain whose period is shorter than the round trip is never without an SC for the future.
    pub(crate) fn is_settled(&mut self) -> bool {
        let due_sas = self.due_sas();
        let activities = &self.primary.activities;
        let offered = activities.offers().map(|offer| offer.slot.part);
        let answered = activities
            .iter(Side::Peer)
            .filter_map(|activity| match &activity.work {
                Work::Proof(Target::Secondary(sai), Generation(0)) => self.sas.get(sai),
                _ => None,
            });
        let start = |sa: &Secondary| sa.terms.validity.map_or(DtnTime(0), |v| v.start);
        let answered = answered.map(|sa| Part::From(start(sa)));
        let due = due_sas.iter().map(|sa| sa.slot.part);
        let mut pending = due.chain(offered).chain(answered);
        self.primary.is_usable()
            && self.primary.announced
            && pending.all(|part| self.is_future(part))
    }

    /// Whether the SA is not needed yet. On a node with a clock, nothing waits for a supplement.
    pub(super) fn is_future(&self, part: Part) -> bool {
        self.cx.clock.dtn.is_some_and(|now| Part::From(now) < part)
    }

    /// The slots that have no SA, and that the agenda lets us propose.
    fn due_sas(&mut self) -> Vec<DueSa<'c>> {
        let children = self.sas.children(&self.primary.local_sai);
        let serving = children.filter(|sa| sa.is_live() && sa.expired.is_none());
        let mut held: Vec<_> = serving.map(|sa| (sa.basis, sa.terms.validity)).collect();
        held.sort_unstable();

        let mut due_sas = Vec::new();
        for rule in &self.cx.plan.rules {
            if self.cx.agenda.is_paused(rule.fingerprint) {
                continue;
            }
            let basis = Basis::Policy(rule.fingerprint);
            let from = held.partition_point(|(other, _)| *other < basis);
            let held = &held[from..held.partition_point(|(other, _)| *other <= basis)];
            for (start, validity) in self.unfilled(rule, held) {
                let slot = Slot::new(rule.fingerprint, Part::From(start));
                let due = self
                    .cx
                    .agenda
                    .due((slot, self.primary.began), &mut self.cx.clock);
                due_sas.extend(due.map(|group| DueSa {
                    rule,
                    slot,
                    validity,
                    group,
                }));
            }
        }
        due_sas
    }

    /// The start and the validity of each slot of `rule` that none of its `held` SAs fills.
    fn unfilled(
        &mut self,
        rule: &Rule,
        held: &[(Basis, Option<Interval>)],
    ) -> Vec<(DtnTime, Option<Interval>)> {
        let chain = match rule.policy.validity {
            Validity::Chain { period, ahead } => self.chain(rule.fingerprint, period, ahead),
            _ if !held.is_empty() => Vec::new(),
            Validity::Always => return vec![(DtnTime(0), None)],
            Validity::Interval(interval) if self.cx.clock.dtn >= Some(interval.end) => Vec::new(),
            Validity::Interval(interval) => return vec![(DtnTime(0), Some(interval))],
        };
        // Both lists ascend, so one pass finds the latest end among the SAs that have started by
        // each interval. An SA for all time comes first.
        let mut held = held.iter().map(|(_, validity)| *validity).peekable();
        let mut end = DtnTime(0);
        let unfilled = chain.into_iter().filter(|interval| {
            while let Some(sa) = held.next_if(|v| v.is_none_or(|v| v.start <= interval.start)) {
                end = end.max(sa.map_or(DtnTime(u64::MAX), |v| v.end));
            }
            end < interval.end
        });
        unfilled.map(|v| (v.start, Some(v))).collect()
    }

    /// The intervals that a chain should hold now; none without a clock. The IA responder extends
    /// the chain a little later, by when the initiator has usually done it.
    fn chain(&mut self, policy: Fingerprint, period: Duration, ahead: u32) -> Vec<Interval> {
        let Some(now) = self.cx.clock.dtn else {
            return Vec::new();
        };
        let length = millis(period);
        let lag = match self.primary.role {
            Role::Initiator => 0,
            Role::Responder => (2 * self.cx.plan.timeout).min(length / 2),
        };
        let lagging = chain_interval(period, DtnTime(now.0.saturating_sub(lag)));
        self.cx
            .clock
            .dtn_reached(DtnTime(lagging.end.0.saturating_add(lag)));
        let first = chain_interval(period, now).start.0;
        let last = lagging.start.0.saturating_add(length * u64::from(ahead));

        let (primary, starts) = (self.primary.began, DtnTime(first)..=DtnTime(last));
        self.cx.note(Change::ChainMoved(policy, primary, starts));

        let starts = std::iter::successors(Some(first), |start| start.checked_add(length));
        starts
            .take_while(|start| *start <= last)
            .map(|start| chain_interval(period, DtnTime(start)))
            .collect()
    }
}
