//! The four interaction points, and the passage of a bundle through one.

use bp_safe_bpsec::{
    Buffer, Bundle, Evidence, NodeId, Passage, Point, Refusal, block_type, set_previous_node,
};
use bp_safe_core::Now;

use super::history::History;
use super::{Node, Wake};
use crate::error::Discard;
use crate::status::Wait;

/// A point at which an agent hands a bundle to BPSec (draft section 9.2).
///
/// Every bundle goes through each point on its way, whole: fragment after `Forward`, and
/// reassemble before `Receive`.
///
/// `Forward` and `Deliver` come last, and hold the bundle to all that policy demands at that
/// moment. If policy has changed since its first stage, they do what that stage would now do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// A local application has sent it. End-to-end protection is added.
    Transmit,
    /// It is about to leave for this next hop, with its Previous Node block in place. One-hop
    /// protection is added.
    Forward(NodeId),
    /// It has just arrived. One-hop protection is verified and removed. Name the neighbour only
    /// if the convergence layer has authenticated it.
    Receive(Option<NodeId>),
    /// It is about to reach a local application. End-to-end protection is verified and removed.
    Deliver,
}

impl Stage {
    pub(super) fn wait(&self) -> Wait {
        match self {
            Self::Transmit | Self::Forward(_) => Wait::Sa,
            Self::Receive(_) | Self::Deliver => Wait::Key,
        }
    }

    /// Whether another stage follows it.
    pub(super) fn is_first(&self) -> bool {
        matches!(self, Self::Transmit | Self::Receive(_))
    }

    fn passage(&self) -> Passage<'_> {
        match self {
            Self::Transmit => Passage::Transmit,
            Self::Forward(next_hop) => Passage::Forward(next_hop),
            Self::Receive(neighbour) => Passage::Receive(neighbour.as_ref()),
            Self::Deliver => Passage::Deliver,
        }
    }
}

/// The kind of agent that a node serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Host {
    /// It sees to exported policies, before or after any stage.
    Embedder,
    /// It sees to exported policies, but the node stands between it and the link. So the blocks
    /// that those policies demand must be there whenever the node has the bundle.
    #[cfg_attr(not(feature = "hardy"), allow(dead_code))]
    Hardy,
    /// It runs no BPSec of its own, and carries each bundle's [`History`] from stage to stage.
    BuiltIn,
}

/// What a stage demands of a bundle.
#[derive(Clone, Copy, PartialEq)]
enum Demand {
    Policy,
    Nothing,
    /// One-hop protection, if a policy covers it: a relay cannot tell our PDUs from other traffic.
    PolicyIfCovered,
    /// Nothing, but what protection it has should come off.
    Strip,
}

impl Node {
    pub(crate) fn set_host(&self, host: Host) {
        self.host.get_or_init(|| host);
    }

    pub(super) fn host(&self) -> Host {
        self.host.get().copied().unwrap_or(Host::Embedder)
    }

    /// Passes `bundle` through `stage`, and through the stage before it as far as `history` lacks
    /// that. Logs nothing.
    pub(super) fn pass(
        &self,
        now: Now,
        stage: &Stage,
        bundle: &mut Buffer,
        history: &mut History,
    ) -> Result<(), Discard> {
        let evidence = &history.evidence;
        let protected_under = evidence.policy_version().filter(|_| evidence.has_added());
        let mut outcome = self.attempt(now, stage, bundle, &mut history.evidence);
        // What was added under other policies may be in the way, or more than the peer accepts.
        // Only the attempt itself can tell, without a race, which policies it has met.
        if protected_under.is_some_and(|version| Some(version) != history.evidence.policy_version())
            && history.start_over(now, bundle)
        {
            history.keep(now, bundle);
            outcome = self.attempt(now, stage, bundle, &mut history.evidence);
        }
        outcome
    }

    fn attempt(
        &self,
        now: Now,
        stage: &Stage,
        bundle: &mut Buffer,
        evidence: &mut Evidence,
    ) -> Result<(), Discard> {
        // The data plane refuses, and counts, what does not parse.
        let (demand, needs_previous_node) = match bundle.parse() {
            Ok(view) => (
                self.demand(stage, &view, evidence)?,
                self.needs_previous_node(stage, &view, evidence),
            ),
            Err(_) => (Demand::Policy, false),
        };
        if demand == Demand::Nothing {
            return Ok(());
        }
        if needs_previous_node {
            set_previous_node(bundle, &self.id)?;
        }
        let verdict = self.plane.pass(stage.passage(), bundle, now.dtn, evidence);
        if self.plane.has_feedback() {
            self.waker.wake(Wake::Work);
        }
        // A PDU protects itself, and must get through when we have lost the one-hop SA.
        if demand == Demand::Strip && bundle.parse().is_ok_and(|view| self.is_pdu(&view)) {
            return Ok(());
        }
        match (self.host(), evidence.missing(), verdict) {
            (Host::BuiltIn, ..) if evidence.is_exported() => Err(Discard::Exported),
            (Host::Hardy, Some(missing), _) if *stage != Stage::Transmit => {
                tracing::debug!("an exported policy covers a bundle, and {missing}");
                Err(Discard::Exported)
            }
            (.., Err(Refusal::Uncovered)) if demand == Demand::PolicyIfCovered => Ok(()),
            (.., verdict) => Ok(verdict.map(drop)?),
        }
    }

    /// A source adds no Previous Node block, unless a one-hop policy may need it as a target.
    /// A gateway adds one only if such a policy does need it, whoever has made the bundle.
    fn needs_previous_node(&self, stage: &Stage, bundle: &Bundle<'_>, evidence: &Evidence) -> bool {
        let Stage::Forward(next_hop) = stage else {
            return false;
        };
        let (source, point) = (bundle.source(), Point::OneHop(Some(next_hop)));
        if bundle.block_of_type(block_type::PREVIOUS_NODE).is_some() {
            return false;
        }
        if evidence.is_of_agent() {
            return (self.plane).targets_outbound(next_hop, bundle, block_type::PREVIOUS_NODE);
        }
        self.host() == Host::BuiltIn
            && self.id.contains(source)
            && (self.plane).covers_outbound(point, source, bundle.destination())
    }

    fn demand(
        &self,
        stage: &Stage,
        bundle: &Bundle<'_>,
        evidence: &mut Evidence,
    ) -> Result<Demand, Discard> {
        let has = |block_type| bundle.block_of_type(block_type).is_some();
        if stage.wait() == Wait::Sa && !evidence.is_of_own_pdu() && self.is_own_pdu(bundle) {
            *evidence = Evidence::of_own_pdu();
        }
        let destination = bundle.destination();
        Ok(match stage {
            Stage::Transmit if evidence.is_of_own_pdu() => Demand::Nothing,
            Stage::Forward(next_hop) if evidence.is_of_own_pdu() => {
                match next_hop.contains(destination) {
                    true => Demand::Nothing,
                    false => Demand::PolicyIfCovered,
                }
            }
            // At `Forward` it would pass for an application's, and be protected in our name.
            Stage::Receive(_)
                if self.id.contains(bundle.source()) && !self.id.contains(destination) =>
            {
                return Err(Discard::Looping);
            }
            Stage::Receive(_) if self.may_be_pdu(bundle) => {
                match has(block_type::BIB) || has(block_type::BCB) {
                    true => Demand::Strip,
                    false => Demand::Nothing,
                }
            }
            Stage::Deliver if self.is_pdu(bundle) => Demand::Nothing,
            _ => Demand::Policy,
        })
    }
}
