//! Decides when an SA is proposed to one peer.
//!
//! Each SA that a policy asks for is proposed once under each primary SA, so that no pair of
//! policies can make two nodes negotiate for ever. After its answer the proposal is *held down*:
//! it is made again only if something *releases* it, and traffic does so only after a delay.
//!
//! [`Agenda::note`] is the table of all such rules, and [`Agenda::due`] gives the result.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use bp_safe_bpsec::{DtnTime, Eid};

use crate::config::Fingerprint;
use crate::time::{Clock, LinkTick, Moment};

/// Retransmission intervals before traffic may ask again for an SA that was granted, or refused.
const SHORT_HOLD: u64 = 2;
const LONG_HOLD: u64 = 8;
/// The most flows that wait for an SA, per peer. Others ask again with their next bundle.
const MAX_DEMANDS: usize = 256;

/// What an SA is to its policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Basis {
    /// The policy allows it, but asks for another: it is a supplement, or was made before the
    /// policy changed. It gives way to any SA that covers more.
    StandIn,
    /// It is what this policy asks for.
    Policy(Fingerprint),
}

/// Which of a policy's SAs is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Part {
    /// The one whose interval in a chain starts then. A policy's only SA counts as from time 0.
    From(DtnTime),
    /// Any of those that are made for single flows.
    Supplement,
}

/// One SA that a policy asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot {
    /// The policy. The slot of a stand-in is never due.
    pub(crate) basis: Basis,
    /// Which of its SAs.
    pub(crate) part: Part,
}

impl Slot {
    pub(crate) const fn new(policy: Fingerprint, part: Part) -> Self {
        let basis = Basis::Policy(policy);
        Self { basis, part }
    }
}

/// A slot under one primary SA, which is known by the moment at which its IA began.
pub(crate) type Entry = (Slot, Moment);

/// Every entry of one policy.
fn entries(policy: Fingerprint) -> RangeInclusive<Entry> {
    let first = (Slot::new(policy, Part::From(DtnTime(0))), Moment(0));
    first..=(Slot::new(policy, Part::Supplement), Moment(u64::MAX))
}

/// How far a proposal has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    /// Its SC waits for the answer.
    Open,
    /// It was refused, and this group of the policy's protections is to be tried next.
    Retry(u16),
    /// It is over. Traffic may release it from this time on.
    HeldDown(LinkTick),
}

/// The bundles of one policy and pair of endpoints.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Flow {
    /// The name of the policy.
    pub(crate) policy: String,
    /// The endpoint on our side.
    pub(crate) local: Eid,
    /// The endpoint on the peer's side.
    pub(crate) remote: Eid,
}

/// What is known of a flow in which a bundle has found no SA.
#[derive(Debug, Default)]
struct Demand {
    /// The earliest time at which the SA must be valid, if the node has a clock.
    time: Option<DtnTime>,
    /// A supplement has been proposed for it.
    supplemented: bool,
    /// The end of the hold-downs that its policy had when the demand was first looked at.
    release_at: Option<LinkTick>,
}

/// An event that bears on what is proposed.
#[derive(Debug)]
pub(crate) enum Change<'a> {
    /// Our SC has begun.
    Proposed(Entry),
    /// The peer has answered it. If no SA comes of the answer, one of the next two follows.
    Answered(Entry),
    /// It has crossed another activity.
    Collided(Entry),
    /// It was refused, or could not be made. Another group of protections may be left to try.
    Refused(Entry, Option<u16>),
    /// The peer no longer holds the SA. Its teardown may be on the way, and must not be undone.
    Lost(Entry),
    /// We have retired another SA in favour of this one, which the peer may be withdrawing.
    Superseded(Entry),
    /// The peer has never confirmed the SA that we granted, so we cannot send under it.
    Unconfirmed(Entry),
    /// The SA's validity has ended, perhaps earlier than the policy's.
    Expired(Entry),
    /// Under this primary SA, the policy's chain now has the intervals that start in this range.
    ChainMoved(Fingerprint, Moment, RangeInclusive<DtnTime>),
    /// An SA of the policy has been agreed, which shows that somebody wants the policy.
    Granted(Fingerprint),
    /// Our operator wants the policy's SAs.
    Wanted(Fingerprint),
    /// Our operator has torn down the SAs of the policy with this name.
    TornDown(Fingerprint, &'a str),
    /// The peer has erased an SA of the policy.
    TornDownByPeer(Fingerprint, Entry),
    /// Newer SAs of the policy have overtaken our teardown under this primary SA.
    TeardownOvertaken(Fingerprint, Moment),
    /// Our operator has torn down every SA.
    AllTornDown,
    /// The peer has erased every SA.
    AllTornDownByPeer,
    /// The primary SA is gone.
    PrimaryEnded(Moment),
    /// The settings have been replaced by ones with these policies.
    Replanned(BTreeSet<Fingerprint>),
    /// A bundle has found no SA that is valid at this time.
    Demanded(Flow, Option<DtnTime>),
    /// The flow still lacks its policy's ordinary SA.
    NeedsPolicy(&'a Flow, Fingerprint),
    /// The flow still lacks a supplement.
    NeedsSupplement(&'a Flow, Entry),
    /// A supplement is being proposed for the flow.
    Supplemented(&'a Flow, Fingerprint),
    /// The flow has its SA, or can get none.
    DemandEnded(&'a Flow),
}

/// All that decides when an SA is proposed to one peer.
#[derive(Debug, Default)]
pub(crate) struct Agenda {
    /// What has been proposed. An SA without an entry has not been, or has been released.
    asked: BTreeMap<Entry, Progress>,
    /// The policies whose SAs an operator has torn down, on either side. None of them is proposed.
    paused: BTreeSet<Fingerprint>,
    /// The flows that wait for an SA. They are not stored, since their bundles ask again.
    demands: BTreeMap<Flow, Demand>,
}

impl Agenda {
    /// Takes an event. Nothing else changes an agenda. `timeout` is one retransmission interval.
    pub(crate) fn note(&mut self, change: Change<'_>, timeout: u64, clock: &mut Clock) {
        use Change::*;
        let hold = |intervals: u64| Progress::HeldDown(clock.link.plus(intervals * timeout));
        match change {
            Proposed(entry) => self.set(entry, Progress::Open),
            Answered(entry) if entry.0.part == Part::Supplement => self.set(entry, hold(0)),
            Answered(entry) | Collided(entry) | Lost(entry) => self.set(entry, hold(SHORT_HOLD)),
            Refused(entry, Some(group)) => self.set(entry, Progress::Retry(group)),
            Refused(entry, None) => self.set(entry, hold(LONG_HOLD)),
            Superseded(entry) | Unconfirmed(entry) | Expired(entry) => {
                self.release(entry..=entry, |_, _| true);
            }
            ChainMoved(policy, primary, starts) => {
                let is_outdated = |(slot, under): &Entry, progress: &mut Progress| {
                    let is_outside = matches!(slot.part, Part::From(at) if !starts.contains(&at));
                    is_outside && *under == primary && *progress != Progress::Open
                };
                let outdated = self.asked.extract_if(entries(policy), is_outdated);
                outdated.for_each(drop);
            }

            Granted(policy) => drop(self.paused.remove(&policy)),
            Wanted(policy) => self.resume(policy, |_, _| true),
            TornDown(policy, name) => {
                self.paused.insert(policy);
                self.demands.retain(|flow, _| flow.policy != name);
            }
            TornDownByPeer(policy, entry) => {
                self.paused.insert(policy);
                if entry.0.basis == Basis::Policy(policy) {
                    self.asked.entry(entry).or_insert(hold(0));
                }
            }
            TeardownOvertaken(policy, primary) => self.resume(policy, |under, _| under == primary),
            AllTornDown => (self.paused, self.demands) = Default::default(),
            AllTornDownByPeer => self.paused.clear(),
            PrimaryEnded(primary) => self.asked.retain(|(_, under), _| *under != primary),
            Replanned(current) => {
                let is_current = |basis| matches!(basis, Basis::Policy(p) if current.contains(&p));
                self.paused.retain(|policy| current.contains(policy));
                self.asked.retain(|(slot, _), _| is_current(slot.basis));
            }

            Demanded(..) if self.demands.len() >= MAX_DEMANDS => {}
            Demanded(flow, time) => {
                let demand = self.demands.entry(flow).or_default();
                demand.time = demand.time.into_iter().chain(time).min();
            }
            // Hold-downs that begin later do not count, or they could put the flow off for ever.
            NeedsPolicy(flow, policy) => {
                let held = self.asked.range(entries(policy));
                let last = || {
                    held.filter_map(|(_, p)| p.held_until())
                        .max()
                        .unwrap_or_default()
                };
                if let Some(demand) = self.demands.get_mut(flow)
                    && let at = *demand.release_at.get_or_insert_with(last)
                    && clock.link_reached(at)
                {
                    self.demands.remove(flow);
                    self.resume(policy, |_, until| until <= at);
                }
            }
            // A demand gets one supplement, however that ends.
            NeedsSupplement(flow, entry) => {
                let progress = self.asked.get(&entry);
                let is_over = progress.is_none_or(|progress| progress.held_until().is_some());
                if is_over && self.demands.get(flow).is_some_and(|d| d.supplemented) {
                    self.demands.remove(flow);
                }
            }
            Supplemented(flow, policy) => {
                self.paused.remove(&policy);
                if let Some(demand) = self.demands.get_mut(flow) {
                    demand.supplemented = true;
                }
            }
            DemandEnded(flow) => drop(self.demands.remove(flow)),
        }
    }

    /// Whether an SA that is lacking may be proposed now and, if so, with which group of the
    /// policy's protections. Only traffic asks for a supplement, so a pause does not stop one.
    pub(crate) fn due(&self, entry: Entry, clock: &mut Clock) -> Option<u16> {
        let Basis::Policy(policy) = entry.0.basis else {
            return None;
        };
        match (entry.0.part, self.asked.get(&entry)) {
            (Part::From(_), _) if self.is_paused(policy) => None,
            (_, None) => Some(0),
            (_, Some(&Progress::Retry(group))) => Some(group),
            (Part::Supplement, Some(&Progress::HeldDown(at))) if clock.link_reached(at) => Some(0),
            (_, Some(Progress::Open | Progress::HeldDown(_))) => None,
        }
    }

    pub(crate) fn is_paused(&self, policy: Fingerprint) -> bool {
        self.paused.contains(&policy)
    }

    pub(crate) fn is_waiting(&self, flow: &Flow) -> bool {
        self.demands.contains_key(flow)
    }

    /// The flows that wait, and the time at which the SA of each must be valid.
    pub(crate) fn demands(&self) -> impl Iterator<Item = (Flow, Option<DtnTime>)> {
        self.demands.iter().map(|(flow, d)| (flow.clone(), d.time))
    }

    /// What the store keeps.
    pub(crate) fn stored(&self) -> (&BTreeSet<Fingerprint>, &BTreeMap<Entry, Progress>) {
        (&self.paused, &self.asked)
    }

    pub(crate) fn restore(paused: BTreeSet<Fingerprint>, asked: BTreeMap<Entry, Progress>) -> Self {
        Self {
            asked,
            paused,
            demands: BTreeMap::new(),
        }
    }

    fn set(&mut self, entry: Entry, progress: Progress) {
        self.asked.insert(entry, progress);
    }

    /// Ends the pause of `policy`, and the hold-downs that `select` picks.
    fn resume(&mut self, policy: Fingerprint, select: impl Fn(Moment, LinkTick) -> bool) {
        self.paused.remove(&policy);
        self.release(entries(policy), select);
    }

    /// Ends the hold-downs in `range` that `select` picks by their primary SA and their end.
    fn release(&mut self, range: RangeInclusive<Entry>, select: impl Fn(Moment, LinkTick) -> bool) {
        let picks = |entry: &Entry, progress: &mut Progress| {
            progress.held_until().is_some_and(|at| select(entry.1, at))
        };
        self.asked.extract_if(range, picks).for_each(drop);
    }
}

impl Progress {
    fn held_until(&self) -> Option<LinkTick> {
        match *self {
            Self::HeldDown(until) => Some(until),
            Self::Open | Self::Retry(_) => None,
        }
    }
}
