//! SAs for bundles that a policy covers, but that the policy's SAs do not.
//!
//! That happens when the peer divides the traffic into other policies than we do, and when a
//! bundle was created before the first interval of a chain. Proposing the policy again would only
//! bring the same SA, so the offer is cut to the bundle, as in IKEv2 (RFC 7296 §2.9).

use bp_safe_bpsec::{DtnTime, Eid, Interval, Selector, Terms};

use super::narrow::{Reach, chain_slot};
use super::{Asked, Conversation, Side, Slot};
use crate::config::{Rule, Validity};
use crate::event::ActivityKind;
use crate::time::LinkTick;

/// The bundles of one policy and pair of endpoints that found no SA.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Flow {
    pub(crate) policy: String,
    pub(crate) local: Eid,
    pub(crate) remote: Eid,
}

/// What is known of a [`Flow`] that waits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    /// The earliest time at which the SA must be valid, if the node has a clock.
    pub(crate) time: Option<DtnTime>,
    pub(crate) proposed: bool,
    /// When the rests end that the policy was taking as the demand was first looked at.
    pub(crate) due: Option<LinkTick>,
}

/// What a flow lacks.
pub(crate) enum Lack {
    Nothing,
    /// The policy's ordinary SA.
    Policy,
    /// An SA of its own.
    Supplement(Reach),
}

/// `eid` alone or, since no pattern names one dtn endpoint, its node.
fn narrowest(eid: &Eid, within: &Selector) -> Option<Selector> {
    let exact = eid.to_string().parse().map(Selector::Pattern).ok();
    exact
        .or_else(|| eid.node().map(Selector::Node))?
        .intersection(within)
}

/// `whole` cut at the boundaries of the policy's chain, if it has one.
fn pieces(whole: Option<Interval>, policy: Validity) -> impl Iterator<Item = Option<Interval>> {
    let from = move |start| match (whole, policy) {
        (Some(whole), Validity::Chain { period, .. }) => {
            chain_slot(period, start).intersection(&whole)
        }
        _ => whole.filter(|whole| whole.start == start),
    };
    let first = whole.and_then(|whole| from(whole.start));
    let pieces = std::iter::successors(first, move |last| {
        from(last.end).filter(|next| next != last)
    });
    pieces.map(Some).chain(whole.is_none().then_some(None))
}

/// Whether an SA with `terms` serves the bundle that a supplement was `offered` for. Taking one
/// that does not would have the bundle ask again for ever.
pub(super) fn serves(terms: &Terms, offered: &Terms) -> bool {
    let start = |terms: &Terms| terms.validity.map(|validity| validity.start);
    start(terms) == start(offered)
        && offered.local.is_subset(&terms.local)
        && offered.remote.is_subset(&terms.remote)
}

impl Conversation<'_, '_> {
    pub(crate) fn lack(&self, rule: &Rule, flow: &Flow, time: Option<DtnTime>) -> Lack {
        let children = self.sas.children(&self.primary.local_sai);
        let held = children.filter(|sa| sa.is_live() && sa.name == flow.policy);
        let (matching, others): (Vec<_>, Vec<_>) = held.map(|sa| &sa.terms).partition(|terms| {
            terms.local.matches(&flow.local) && terms.remote.matches(&flow.remote)
        });
        let is_valid = |validity: Option<Interval>| {
            validity.zip(time).is_none_or(|(v, time)| v.contains(time))
        };
        if matching.iter().any(|terms| is_valid(terms.validity)) {
            return Lack::Nothing;
        }
        let validity = match (rule.policy.validity, time) {
            (Validity::Chain { period, .. }, Some(time)) => {
                Some(Interval::new(time, chain_slot(period, time).end))
            }
            (Validity::Chain { .. }, None) => return Lack::Nothing,
            (Validity::Interval(interval), _) if !is_valid(Some(interval)) => return Lack::Nothing,
            (Validity::Interval(interval), _) => Some(interval),
            (Validity::Always, _) => None,
        };
        // A backlog reaches up to the next interval that is held.
        let later = matching
            .iter()
            .filter_map(|terms| Some((terms.validity?.start, terms)));
        let next = later
            .filter(|(start, _)| Some(*start) > time)
            .min_by_key(|(start, _)| *start);
        let reach = match (next, time) {
            (Some((end, terms)), Some(time)) => Some(Reach {
                local: terms.local.clone(),
                remote: terms.remote.clone(),
                validity: Some(Interval::new(time, end)),
            }),
            _ if others.is_empty() => None,
            _ => Reach::of(rule, validity, self.cx).and_then(|whole| {
                Some(Reach {
                    local: narrowest(&flow.local, &whole.local)?,
                    remote: narrowest(&flow.remote, &whole.remote)?,
                    validity,
                })
            }),
        };
        reach.map_or(Lack::Policy, Lack::Supplement)
    }

    /// Proposes a supplement, for one flow of a policy at a time, and only when no other SC might bring
    /// the SA. Says whether the demand still waits.
    pub(crate) fn supplement(&mut self, rule: &Rule, reach: Reach, demand: &mut Demand) -> bool {
        let slot = Slot::supplement(rule.fingerprint);
        let group = match self.primary.asked.get(&slot) {
            Some(Asked::Open) => return true,
            Some(&Asked::Next(group)) => group,
            _ if demand.proposed => return false,
            Some(&Asked::Done(until)) if !self.cx.clock.link_reached(until) => return true,
            _ => 0,
        };
        let is_underway = |slot: Slot| {
            slot.fingerprint == rule.fingerprint
                && (slot.is_supplement() || !self.is_future(slot.start))
        };
        let activities = &self.primary.activities;
        let is_busy = activities.offers().any(|offer| is_underway(offer.slot))
            || activities.any_of(Side::Peer, ActivityKind::Sc);
        if is_busy
            || self.room() == 0
            || self.primary.capabilities.is_none()
            || !self.cx.clock.link_up
        {
            return true;
        }
        self.cx.intent.paused.remove(&rule.fingerprint);
        demand.proposed = true;
        let mut pieces = pieces(reach.validity, rule.policy.validity).take(self.room());
        pieces.all(|validity| {
            self.begin_sc(
                rule,
                slot,
                Some(Reach {
                    validity,
                    ..reach.clone()
                }),
                group,
            )
        })
    }
}
