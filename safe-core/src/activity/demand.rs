//! SAs for bundles that a policy covers, but that the policy's SAs do not.
//!
//! That happens when the peer divides the traffic into other policies than we do, and when a
//! bundle was created before the first interval of a chain. Proposing the policy again would only
//! bring the same SA, so the offer is cut to the bundle, as in IKEv2 (RFC 7296 §2.9).

use bp_safe_bpsec::{DtnTime, Eid, Interval, Selector, Terms};

use super::Conversation;
use super::narrow::Coverage;
use crate::agenda::{Change, Flow, Part, Slot};
use crate::config::{Rule, Validity};
use crate::sa::Side;
use crate::time::chain_interval;
use crate::wire::step::ActivityKind;

/// What a flow lacks.
enum Missing {
    Nothing,
    /// The policy's ordinary SA.
    Policy,
    /// An SA of its own.
    Supplement(Coverage),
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
            chain_interval(period, start).intersection(&whole)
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
    /// Turns each demand into one more proposal.
    pub(crate) fn meet_demands(&mut self) {
        for (flow, time) in self.cx.agenda.demands().collect::<Vec<_>>() {
            let rule = self.cx.plan.rule(&flow.policy);
            match rule.map(|rule| (rule, self.missing(rule, &flow, time))) {
                None | Some((_, Missing::Nothing)) => self.cx.note(Change::DemandEnded(&flow)),
                Some((rule, Missing::Policy)) => {
                    self.cx.note(Change::NeedsPolicy(&flow, rule.fingerprint))
                }
                Some((rule, Missing::Supplement(coverage))) => {
                    self.supplement(rule, coverage, &flow)
                }
            }
        }
    }

    fn missing(&self, rule: &Rule, flow: &Flow, time: Option<DtnTime>) -> Missing {
        let children = self.sas.children(&self.primary.local_sai);
        let held = children.filter(|sa| sa.is_live() && sa.name == flow.policy);
        let (matching, others): (Vec<_>, Vec<_>) = held.map(|sa| &sa.terms).partition(|terms| {
            terms.local.matches(&flow.local) && terms.remote.matches(&flow.remote)
        });
        let is_valid = |validity: Option<Interval>| {
            validity.zip(time).is_none_or(|(v, time)| v.contains(time))
        };
        if matching.iter().any(|terms| is_valid(terms.validity)) {
            return Missing::Nothing;
        }
        let validity = match (rule.policy.validity, time) {
            (Validity::Chain { period, .. }, Some(time)) => {
                Some(Interval::new(time, chain_interval(period, time).end))
            }
            (Validity::Chain { .. }, None) => return Missing::Nothing,
            (Validity::Interval(interval), _) if !is_valid(Some(interval)) => {
                return Missing::Nothing;
            }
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
        let coverage = match (next, time) {
            (Some((end, terms)), Some(time)) => Some(Coverage {
                local: terms.local.clone(),
                remote: terms.remote.clone(),
                validity: Some(Interval::new(time, end)),
            }),
            _ if others.is_empty() => None,
            _ => Coverage::of(rule, validity, self.cx).and_then(|whole| {
                Some(Coverage {
                    local: narrowest(&flow.local, &whole.local)?,
                    remote: narrowest(&flow.remote, &whole.remote)?,
                    validity,
                })
            }),
        };
        coverage.map_or(Missing::Policy, Missing::Supplement)
    }

    /// Proposes a supplement, for one flow of a policy at a time, and only when no other SC might
    /// bring the SA.
    fn supplement(&mut self, rule: &Rule, mut coverage: Coverage, flow: &Flow) {
        let slot = Slot::new(rule.fingerprint, Part::Supplement);
        let entry = (slot, self.primary.began);
        self.cx.note(Change::NeedsSupplement(flow, entry));
        let waiting = self.cx.agenda.is_waiting(flow).then_some(entry);
        let Some(group) = waiting.and_then(|entry| self.cx.agenda.due(entry, &mut self.cx.clock))
        else {
            return;
        };
        let is_underway =
            |other: Slot| other == slot || other.basis == slot.basis && !self.is_future(other.part);
        let activities = &self.primary.activities;
        let is_busy = activities.offers().any(|offer| is_underway(offer.slot))
            || activities.any_of(Side::Peer, ActivityKind::Sc);
        let can_begin = self.primary.capabilities.is_some() && self.cx.clock.link_up;
        if is_busy || self.room() == 0 || !can_begin {
            return;
        }
        self.cx.note(Change::Supplemented(flow, rule.fingerprint));
        for validity in pieces(coverage.validity, rule.policy.validity).take(self.room()) {
            coverage.validity = validity;
            if !self.begin_sc(rule, slot, Some(coverage.clone()), group) {
                return self.cx.note(Change::DemandEnded(flow));
            }
        }
    }
}
