//! Decides which activities to start: it compares what is held with what is wanted.
//!
//! Nothing is queued. Whatever finds no room within CAS is found wanting again later.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, Generation, Interval};
use bp_safe_edhoc::Role;

use super::limits::MAX_OPEN_BYTES;
use super::narrow::{Reach, chain_slot};
use super::{Conversation, Side, Target, Work};
use crate::config::{Fingerprint, Plan, Rule, Validity};
use crate::event::ActivityKind;
use crate::sa::{Closing, Phase, Probe, Secondary};
use crate::time::{LinkTick, millis};

/// One SA that a policy asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot {
    pub(crate) fingerprint: Fingerprint,
    /// The start of its interval in a chain; otherwise 0.
    pub(crate) start: DtnTime,
}

impl Slot {
    /// Beyond every chain: the slot of the SAs that are made for single flows.
    const SUPPLEMENT: DtnTime = DtnTime(u64::MAX);

    pub(crate) fn supplement(fingerprint: Fingerprint) -> Self {
        let start = Self::SUPPLEMENT;
        Self { fingerprint, start }
    }

    /// Every slot of one policy.
    pub(crate) fn all(fingerprint: Fingerprint) -> RangeInclusive<Self> {
        let start = DtnTime(0);
        Self { fingerprint, start }..=Self::supplement(fingerprint)
    }

    pub(crate) fn is_supplement(self) -> bool {
        self.start == Self::SUPPLEMENT
    }

    /// The slot that `sa` fills.
    pub(crate) fn of(sa: &Secondary, plan: &Plan) -> Self {
        let start = match (
            plan.rule(&sa.name).map(|rule| rule.policy.validity),
            sa.terms.validity,
        ) {
            (Some(Validity::Chain { period, .. }), Some(validity)) => {
                chain_slot(period, validity.start).start
            }
            _ => DtnTime(0),
        };
        let fingerprint = sa.fingerprint;
        Self { fingerprint, start }
    }
}

/// How far the proposal for a slot has come. Each is proposed once per primary SA, unless traffic
/// or an operator asks again, so no pair of policies can make two nodes negotiate for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Asked {
    Open,
    /// It was refused; this protection group is to be tried next.
    Next(u16),
    /// It has been answered. Traffic may ask again from this time on.
    Done(LinkTick),
}

impl Asked {
    pub(crate) fn rests_until(self) -> Option<LinkTick> {
        match self {
            Self::Done(until) => Some(until),
            Self::Open | Self::Next(_) => None,
        }
    }
}

/// An SA to propose.
struct Wish<'c> {
    rule: &'c Rule,
    slot: Slot,
    validity: Option<Interval>,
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
                let own = Some(self.begin_st(Target::Primary, closing.manner));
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
        for wish in self.wishes() {
            if room == 0 || bytes >= MAX_OPEN_BYTES {
                return;
            }
            let index = self.primary.activities.next;
            let reach = Reach::of(wish.rule, wish.validity, self.cx);
            if self.begin_sc(wish.rule, wish.slot, reach, wish.group) {
                room -= 1;
                bytes += self.primary.activities.stored_len_of(Side::Own, index);
            }
        }
    }

    /// Half of the smaller CAS is ours, and an open IA of ours counts.
    pub(super) fn room(&self) -> usize {
        let theirs = self
            .primary
            .capabilities
            .as_ref()
            .map_or(2, |c| c.concurrent_activities);
        let share =
            usize::from(theirs.min(self.cx.config().capabilities.concurrent_activities) / 2);
        let open = self.primary.activities.iter(Side::Own).count()
            + usize::from(!self.primary.is_confirmed());
        share.saturating_sub(open)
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
        let is_idle = primary.is_confirmed() && primary.newest() == primary.generation;
        if is_idle
            && !rekeying.contains(&Target::Primary)
            && (cx
                .intent
                .wants_rekey(&primary.local_sai, primary.generation)
                || primary.is_worn(plan, &mut cx.clock))
            && cx.clock.reached(primary.rekey_after)
        {
            rekeys.push((Target::Primary, primary.generation));
        }
        for sa in self.sas.children(&primary.local_sai).filter(|sa| sa.proven) {
            let target = Target::Secondary(sa.local_sai.clone());
            match sa.phase {
                Phase::Closing(manner) if !closing.contains(&target) => {
                    teardowns.push((target, manner))
                }
                Phase::Live
                    if !rekeying.contains(&target)
                        && (cx.intent.wants_rekey(&sa.local_sai, sa.generation)
                            || sa.is_worn(plan, primary.role, &mut cx.clock))
                        && cx.clock.reached(sa.rekey_after) =>
                {
                    rekeys.push((target, sa.generation));
                }
                _ => {}
            }
        }
        for (target, manner) in teardowns.into_iter().take(*room) {
            self.begin_st(target, manner);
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
        primary.role == Role::Initiator
            || (!primary.activities.any_of(Side::Peer, ActivityKind::Sc)
                && self
                    .cx
                    .clock
                    .link_reached(primary.quiet_since.plus(self.cx.plan.timeout)))
    }

    /// Whether this primary SA has every secondary SA that it is going to get for the present. A
    /// chain whose period is shorter than the round trip is never without an SC for the future.
    pub(crate) fn is_settled(&mut self) -> bool {
        let wishes = self.wishes();
        let activities = &self.primary.activities;
        let offered = activities.offers().map(|offer| offer.slot.start);
        let answered = activities
            .iter(Side::Peer)
            .filter_map(|activity| match &activity.work {
                Work::Proof(Target::Secondary(sai), Generation(0)) => self.sas.get(sai),
                _ => None,
            });
        let answered = answered.map(|sa| {
            sa.terms
                .validity
                .map_or(DtnTime(0), |validity| validity.start)
        });
        let mut pending = wishes
            .iter()
            .map(|wish| wish.slot.start)
            .chain(offered)
            .chain(answered);
        self.primary.is_usable()
            && self.primary.announced
            && pending.all(|start| self.is_future(start))
    }

    pub(super) fn is_future(&self, start: DtnTime) -> bool {
        self.cx.clock.dtn.is_some_and(|now| now < start)
    }

    /// The slots that have no SA and have not been asked for.
    fn wishes(&mut self) -> Vec<Wish<'c>> {
        let children = self.sas.children(&self.primary.local_sai);
        let serving = children.filter(|sa| sa.is_live() && sa.expired.is_none());
        let mut held: Vec<_> = serving
            .map(|sa| (sa.fingerprint, sa.terms.validity))
            .collect();
        held.sort_unstable();

        let mut wishes = Vec::new();
        for rule in &self.cx.plan.rules {
            let fingerprint = rule.fingerprint;
            if self.cx.intent.paused.contains(&fingerprint) {
                continue;
            }
            let from = held.partition_point(|(other, _)| *other < fingerprint);
            let held = &held[from..held.partition_point(|(other, _)| *other <= fingerprint)];
            let mut wish = |asked: Option<&Asked>, slot, validity| match asked {
                None => wishes.push(Wish {
                    rule,
                    slot,
                    validity,
                    group: 0,
                }),
                Some(&Asked::Next(group)) => wishes.push(Wish {
                    rule,
                    slot,
                    validity,
                    group,
                }),
                Some(_) => {}
            };
            let whole = Slot {
                fingerprint,
                start: DtnTime(0),
            };
            match rule.policy.validity {
                Validity::Chain { period, ahead } => {
                    // Both lists ascend, so one pass finds the latest end among the SAs that
                    // have started by each interval. An SA for all time comes first.
                    let mut held = held.iter().map(|(_, validity)| *validity).peekable();
                    let mut reach = DtnTime(0);
                    for interval in self.chain(fingerprint, period, ahead) {
                        while let Some(validity) =
                            held.next_if(|v| v.is_none_or(|v| v.start <= interval.start))
                        {
                            reach = reach.max(validity.map_or(DtnTime(u64::MAX), |v| v.end));
                        }
                        let filled = interval.end <= reach;
                        let slot = Slot {
                            start: interval.start,
                            ..whole
                        };
                        if !filled {
                            wish(self.primary.asked.get(&slot), slot, Some(interval));
                        }
                    }
                }
                _ if !held.is_empty() => {}
                Validity::Always => wish(self.primary.asked.get(&whole), whole, None),
                Validity::Interval(interval) if self.cx.clock.dtn >= Some(interval.end) => {}
                Validity::Interval(interval) => {
                    wish(self.primary.asked.get(&whole), whole, Some(interval))
                }
            }
        }
        wishes
    }

    /// The intervals that a chain should hold now; none without a clock. The IA responder extends
    /// the chain a little later, by when the initiator has usually done it.
    fn chain(&mut self, fingerprint: Fingerprint, period: Duration, ahead: u32) -> Vec<Interval> {
        let Some(now) = self.cx.clock.dtn else {
            return Vec::new();
        };
        let length = millis(period);
        let lag = match self.primary.role {
            Role::Initiator => 0,
            Role::Responder => (2 * self.cx.plan.timeout).min(length / 2),
        };
        let lagging = chain_slot(period, DtnTime(now.0.saturating_sub(lag)));
        self.cx
            .clock
            .dtn_reached(DtnTime(lagging.end.0.saturating_add(lag)));
        let first = chain_slot(period, now).start.0;
        let last = lagging.start.0.saturating_add(length * u64::from(ahead));

        let slot = |start| Slot {
            fingerprint,
            start: DtnTime(start),
        };
        let outdated = |slot: &Slot, asked: &mut Asked| {
            *asked != Asked::Open && !(first..=last).contains(&slot.start.0)
        };
        self.primary
            .asked
            .extract_if(slot(0)..Slot::supplement(fingerprint), outdated)
            .for_each(drop);

        let starts = std::iter::successors(Some(first), |start| start.checked_add(length));
        starts
            .take_while(|start| *start <= last)
            .map(|start| chain_slot(period, DtnTime(start)))
            .collect()
    }
}
