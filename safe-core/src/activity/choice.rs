//! Which of our policies a peer's proposal is to serve.

use bp_safe_bpsec::{Interval, PatternBudget, Terms};

use super::Conversation;
use super::limits::MAX_PROPOSAL_STEPS;
use super::narrow::{Mismatch, is_within, narrow};
use crate::agenda::Basis;
use crate::config::{Rule, selector_digest};
use crate::wire::fault::Fault;
use crate::wire::proposal::{Endpoints, Proposal};

/// A policy, the terms that it allows, and the answer that states them.
type Choice<'c> = (&'c Rule, Terms, Proposal);

impl<'c> Conversation<'_, 'c> {
    /// The policy to serve: one that mirrors the offer before one that overlaps it, and among
    /// those the first that has no SA yet.
    pub(super) fn choose(&mut self, offer: &Proposal) -> Result<Choice<'c>, Fault> {
        let budget = &mut PatternBudget::new(MAX_PROPOSAL_STEPS);
        let found = self.search(offer, budget);
        // An answer or an explanation spells out selectors, which may be long ones of our own.
        let spelled = match &found {
            Ok((_, terms, _)) => terms.local.size() + terms.remote.size(),
            Err(Some((_, rule))) => rule.selector_size(),
            Err(None) => 0,
        };
        self.cx.count_steps(budget.spent() + spelled);
        found.map_err(|nearest| match nearest {
            _ if budget.is_spent() => Fault::value(
                "the endpoints (ESI and ESR) are too complex to match to the policies: \
                 offer fewer alternatives, items or intervals",
            ),
            Some((miss, rule)) => miss.fault(rule, offer, self.cx),
            None => Fault::value("there is no policy for this peer"),
        })
    }

    /// The error is the nearest miss.
    fn search(
        &self,
        offer: &Proposal,
        budget: &mut PatternBudget,
    ) -> Result<Choice<'c>, Option<(Mismatch, &'c Rule)>> {
        let first =
            |side: &[Endpoints], node| side.first().map(|endpoints| endpoints.selector(node));
        let sides = first(&offer.responder, &self.cx.config().node)
            .zip(first(&offer.initiator, self.cx.peer));
        let mirror = sides.map(|(local, remote)| selector_digest(&local, &remote));
        let held = self.held_within(offer.validity);
        let mut nearest = None;
        for mirrors in [true, false] {
            let mut served = None;
            let rules = self.cx.plan.rules.iter();
            for rule in rules.filter(|rule| (Some(rule.selectors) == mirror) == mirrors) {
                match narrow(rule, offer, self.cx, budget) {
                    Ok((terms, answer)) => {
                        let wanted = (Basis::Policy(rule.fingerprint), terms.validity);
                        if held.binary_search(&wanted).is_err() {
                            return Ok((rule, terms, answer));
                        }
                        served.get_or_insert((rule, terms, answer));
                    }
                    Err(_) if budget.is_spent() => break,
                    Err(miss) if nearest.is_none_or(|(nearest, _)| miss > nearest) => {
                        nearest = Some((miss, rule));
                    }
                    Err(_) => {}
                }
            }
            if let Some(choice) = served {
                return Ok(choice);
            }
        }
        Err(nearest)
    }

    /// The policy and validity of each live SA that lies within `validity`, sorted.
    fn held_within(&self, validity: Option<Interval>) -> Vec<(Basis, Option<Interval>)> {
        let children = self.sas.children(&self.primary.local_sai);
        let mut held: Vec<_> = children
            .filter(|sa| sa.is_live() && is_within(sa.terms.validity, validity))
            .map(|sa| (sa.basis, sa.terms.validity))
            .collect();
        held.sort_unstable();
        held
    }
}
