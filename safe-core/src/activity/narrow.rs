//! From policy to proposal and back: what is offered, how a responder narrows it, and how the
//! initiator checks the result. An SA never reaches beyond the local policy that it serves.

use std::fmt::Display;

use bp_safe_bpsec::{
    DtnTime, EidPattern, Interval, NodeId, PatternBudget, Protection, Selector, Terms,
};

use crate::config::{Plan, Rule, Validity};
use crate::context::Context;
use crate::sa::PeerCapabilities;
use crate::time::{chain_interval, millis};
use crate::wire::fault::{Fault, either};
use crate::wire::proposal::{Endpoints, Proposal, Wire};

const ESI: &str = "initiator endpoints (ESI)";
const ESR: &str = "responder endpoints (ESR)";
const MODE: &str = "mode (SMS)";
const TARGETS: &str = "target block types (SOS)";
const PROTECTION: &str = "protection (KUS)";
const VALIDITY: &str = "validity (NTI)";

/// The policy's protections in the groups that one KUS can hold, less the contexts that the peer
/// lacks. The appendix form holds one algorithm.
pub(super) fn protection_groups(
    rule: &Rule,
    form: Wire,
    peer: &PeerCapabilities,
) -> Vec<Vec<Protection>> {
    let kind = |p: &Protection| (p.algorithm.context(), p.algorithm.service());
    let contexts = peer.contexts.as_ref();
    let supported = |p: &&Protection| contexts.is_none_or(|c| c.contains(&p.algorithm.context()));
    let mut groups: Vec<Vec<Protection>> = Vec::new();
    for protection in rule.policy.traffic.protect.iter().filter(supported) {
        let group = groups
            .iter_mut()
            .find(|group| group.iter().all(|p| kind(p) == kind(protection)));
        match group.filter(|_| form == Wire::Standard) {
            Some(group) => group.push(protection.clone()),
            None => groups.push(vec![protection.clone()]),
        }
    }
    groups
}

/// `selector` without the EID schemes that the peer has not announced.
fn within_schemes(selector: Selector, peer: &PeerCapabilities) -> Option<Selector> {
    let supports = |scheme| peer.schemes.as_ref().is_none_or(|s| s.contains(&scheme));
    let only = match (supports(1), supports(2)) {
        (true, true) => return Some(selector),
        (true, false) => "dtn:**",
        (false, true) => "ipn:**",
        (false, false) => return None,
    };
    selector.intersection(&Selector::Pattern(only.parse::<EidPattern>().ok()?))
}

/// The bundles that an offer is for.
#[derive(Clone)]
pub(crate) struct Coverage {
    /// The endpoints on our side.
    pub(super) local: Selector,
    /// The endpoints on the peer's side.
    pub(super) remote: Selector,
    /// When the bundles were created; `None` is all time.
    pub(super) validity: Option<Interval>,
}

impl Coverage {
    /// All that `rule` gives to the peer, if anything.
    pub(super) fn of(rule: &Rule, validity: Option<Interval>, cx: &Context<'_>) -> Option<Self> {
        Some(Self {
            local: rule.policy.traffic.local.clone(),
            remote: cx.plan.remote(rule, cx.peer)?,
            validity,
        })
    }
}

/// The offer for `rule` with the `group`th of its protection groups, or why there is none.
pub(super) fn offer(
    rule: &Rule,
    coverage: Option<Coverage>,
    group: usize,
    peer: &PeerCapabilities,
    cx: &Context<'_>,
) -> Result<Proposal, String> {
    let (traffic, form) = (&rule.policy.traffic, cx.plan.settings.wire);
    let Some(protections) = protection_groups(rule, form, peer).into_iter().nth(group) else {
        let contexts = peer.contexts.as_deref().unwrap_or_default();
        let needed = either(&traffic.protect);
        return Err(format!(
            "the peer supports contexts {contexts:?} (BCS), but the policy needs {needed}"
        ));
    };
    let endpoints = |selector: Selector, node| {
        let narrowed = within_schemes(selector.clone(), peer).ok_or_else(|| {
            let schemes = peer.schemes.as_deref().unwrap_or_default();
            format!(
                "the peer supports EID schemes {schemes:?} (ESS), but the policy needs {selector}"
            )
        })?;
        Endpoints::of(&narrowed, node, form == Wire::Appendix)
            .ok_or_else(|| format!("no EID pattern expresses {narrowed} on the side of {node}"))
    };
    let coverage = coverage.ok_or("the policy gives this node no endpoints")?;
    Ok(Proposal {
        form,
        mode: traffic.mode,
        initiator: vec![endpoints(coverage.local, &cx.config().node)?],
        responder: vec![endpoints(coverage.remote, cx.peer)?],
        validity: coverage.validity,
        targets: traffic.targets.clone(),
        context: protections[0].algorithm.context(),
        protections,
    })
}

/// The first item in which an offer does not fit a policy. The later, the nearer the miss.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mismatch {
    Mode,
    Initiator,
    Responder,
    Targets,
    Protection,
    Validity,
}

impl Mismatch {
    /// Puts it in words. That takes as long as the selectors are, so it is done for one policy.
    pub(super) fn fault(self, rule: &Rule, offer: &Proposal, cx: &Context<'_>) -> Fault {
        let traffic = &rule.policy.traffic;
        let endpoints = |item, offered: &[Endpoints], node, allowed: Option<Selector>| {
            let offered = either(offered.iter().map(|offer| offer.selector(node)));
            let allowed = allowed.map_or("none".to_owned(), |s| s.to_string());
            Fault::mismatch(item, offered, allowed)
        };
        match (self, rule.policy.validity) {
            (Self::Mode, _) => Fault::mismatch(MODE, offer.mode, traffic.mode),
            (Self::Initiator, _) => {
                let allowed = cx.plan.remote(rule, cx.peer);
                endpoints(ESI, &offer.initiator, cx.peer, allowed)
            }
            (Self::Responder, _) => {
                let (node, allowed) = (&cx.config().node, Some(traffic.local.clone()));
                endpoints(ESR, &offer.responder, node, allowed)
            }
            (Self::Targets, _) => {
                let (offered, allowed) = (&offer.targets, &traffic.targets);
                Fault::mismatch(TARGETS, format!("{offered:?}"), format!("{allowed:?}"))
            }
            (Self::Protection, _) => Fault::mismatch(
                PROTECTION,
                describe_protections(offer),
                either(&traffic.protect),
            ),
            (Self::Validity, Validity::Interval(allowed)) => {
                let [offered, allowed] = [offer.validity, Some(allowed)].map(describe_validity);
                Fault::mismatch(VALIDITY, offered, allowed)
            }
            (Self::Validity, _) => {
                let allowed = "one period, but there is no clock to tell which";
                Fault::mismatch(VALIDITY, "all time", allowed)
            }
        }
    }
}

fn describe_protections(proposal: &Proposal) -> String {
    match proposal.protections.is_empty() {
        true => format!("only unsupported options of context {}", proposal.context),
        false => either(&proposal.protections),
    }
}

fn describe_validity(validity: Option<Interval>) -> String {
    validity.map_or("all time".to_owned(), |v| {
        format!("{} to {}", v.start, v.end)
    })
}

fn contains_all(these: &[u64], those: &[u64]) -> bool {
    those.iter().all(|target| these.contains(target))
}

fn is_same_set(these: &[u64], those: &[u64]) -> bool {
    contains_all(these, those) && contains_all(those, these)
}

/// The first of the `offered` alternatives that overlaps `allowed`, cut down to it.
fn narrow_endpoints(
    offered: &[Endpoints],
    node: &NodeId,
    allowed: &Selector,
    budget: &mut PatternBudget,
) -> Option<(Selector, Endpoints)> {
    offered.iter().find_map(|offer| {
        let selector = offer.selector(node).intersection_within(allowed, budget)?;
        let answer = Endpoints::of(&selector, node, *offer == Endpoints::WholeNode)?;
        Some((selector, answer))
    })
}

/// As responder: the terms that `rule` allows within `offer`, and the answer that states them.
pub(super) fn narrow(
    rule: &Rule,
    offer: &Proposal,
    cx: &Context<'_>,
    budget: &mut PatternBudget,
) -> Result<(Terms, Proposal), Mismatch> {
    let traffic = &rule.policy.traffic;
    if offer.mode != traffic.mode {
        return Err(Mismatch::Mode);
    }
    let allowed = cx.plan.remote(rule, cx.peer).ok_or(Mismatch::Initiator)?;
    let (remote, initiator) =
        narrow_endpoints(&offer.initiator, cx.peer, &allowed, budget).ok_or(Mismatch::Initiator)?;
    let (local, responder) =
        narrow_endpoints(&offer.responder, &cx.config().node, &traffic.local, budget)
            .ok_or(Mismatch::Responder)?;
    // An SA that left out a target would send it unprotected.
    if !contains_all(&offer.targets, &traffic.targets) {
        return Err(Mismatch::Targets);
    }
    let mut protections = offer.protections.iter();
    let protection = protections
        .find(|p| traffic.protect.contains(p))
        .ok_or(Mismatch::Protection)?;
    let validity = match (rule.policy.validity, offer.validity) {
        (Validity::Interval(allowed), offered) => {
            let common = offered.map_or(Some(allowed), |offered| offered.intersection(&allowed));
            Some(common.ok_or(Mismatch::Validity)?)
        }
        (Validity::Chain { period, .. }, Some(offered)) => {
            let end = DtnTime(offered.start.0.saturating_add(millis(period)));
            Some(Interval::new(offered.start, offered.end.min(end)))
        }
        (Validity::Chain { period, .. }, None) => Some(chain_interval(
            period,
            cx.clock.dtn.ok_or(Mismatch::Validity)?,
        )),
        (_, offered) => offered,
    };
    let answer = Proposal {
        initiator: vec![initiator],
        responder: vec![responder],
        validity,
        targets: traffic.targets.clone(),
        protections: vec![protection.clone()],
        ..*offer
    };
    Ok((terms_of(&answer, local, remote, protection), answer))
}

/// The terms that `answer` states, with one choice among each of its alternatives.
fn terms_of(answer: &Proposal, local: Selector, remote: Selector, chosen: &Protection) -> Terms {
    let (targets, chosen) = (answer.targets.clone(), chosen.clone());
    Terms::new(answer.mode, local, remote, targets, chosen, answer.validity)
}

/// As initiator: the terms of `answer`, if it lies within `offer` (§5.3).
pub(super) fn check_answer(
    offer: &Proposal,
    answer: &Proposal,
    cx: &Context<'_>,
    budget: &mut PatternBudget,
) -> Result<Terms, Fault> {
    let outside = |item: &str, answered: &dyn Display, offered: &dyn Display| {
        Fault::mismatch(&format!("answer for {item}"), answered, offered)
    };
    let mut endpoints = |item, answered: &[Endpoints], offered: &[Endpoints], node| {
        let answered = answered.iter().map(|e| e.selector(node));
        let offered = offered.iter().map(|e| e.selector(node));
        let fits = |a: &Selector| {
            !matches!(a, Selector::Pattern(pattern) if pattern.is_empty())
                && offered.clone().any(|o| a.is_subset_within(&o, budget))
        };
        let chosen = answered.clone().find(fits);
        chosen.ok_or_else(|| outside(item, &either(answered), &either(offered)))
    };
    if answer.mode != offer.mode {
        return Err(outside(MODE, &answer.mode, &offer.mode));
    }
    let (own, peer) = (&cx.config().node, cx.peer);
    let local = endpoints(ESI, &answer.initiator, &offer.initiator, own)?;
    let remote = endpoints(ESR, &answer.responder, &offer.responder, peer)?;
    // We offer just the targets that our policy demands, so none of them can go.
    if !is_same_set(&offer.targets, &answer.targets) {
        let [answered, offered] = [answer, offer].map(|p| format!("{:?}", p.targets));
        return Err(outside(TARGETS, &answered, &offered));
    }
    let mut protections = answer.protections.iter();
    let Some(protection) = protections.find(|p| offer.protections.contains(p)) else {
        let [answered, offered] = [answer, offer].map(describe_protections);
        return Err(outside(PROTECTION, &answered, &offered));
    };
    if !is_within(answer.validity, offer.validity) {
        let [answered, offered] = [answer.validity, offer.validity].map(describe_validity);
        return Err(outside(VALIDITY, &answered, &offered));
    }
    let mut terms = terms_of(offer, local, remote, protection);
    terms.validity = answer.validity;
    Ok(terms)
}

/// Whether one validity lies within another; `None` is all time.
pub(super) fn is_within(inner: Option<Interval>, outer: Option<Interval>) -> bool {
    outer.is_none_or(|outer| inner.is_some_and(|inner| inner.is_subset(&outer)))
}

/// Whether an SA with `terms` may serve `rule`.
pub(crate) fn admits(plan: &Plan, rule: &Rule, peer: &NodeId, terms: &Terms) -> bool {
    let traffic = &rule.policy.traffic;
    let is_timely = match rule.policy.validity {
        Validity::Always => true,
        Validity::Interval(interval) => is_within(terms.validity, Some(interval)),
        Validity::Chain { period, .. } => terms
            .validity
            .is_some_and(|v| v.end.0.saturating_sub(v.start.0) <= millis(period)),
    };
    terms.mode == traffic.mode
        && traffic.protect.contains(&terms.protection)
        && is_same_set(&terms.targets, &traffic.targets)
        && is_timely
        && terms.local.is_subset(&traffic.local)
        && plan
            .remote(rule, peer)
            .is_some_and(|remote| terms.remote.is_subset(&remote))
}

/// Whether an SA with the terms `outer` protects all that one with `inner` does.
pub(super) fn subsumes(outer: &Terms, inner: &Terms, budget: &mut PatternBudget) -> bool {
    is_within(inner.validity, outer.validity)
        && inner.mode == outer.mode
        && inner.protection.algorithm.service() == outer.protection.algorithm.service()
        && contains_all(&outer.targets, &inner.targets)
        && has_endpoints_of(outer, inner, budget)
}

/// Whether both selectors of `outer` hold those of `inner`.
pub(super) fn has_endpoints_of(outer: &Terms, inner: &Terms, budget: &mut PatternBudget) -> bool {
    inner.local.is_subset_within(&outer.local, budget)
        && inner.remote.is_subset_within(&outer.remote, budget)
}
