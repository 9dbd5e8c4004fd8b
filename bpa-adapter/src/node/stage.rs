//! The four interaction points, and the passage of a bundle through one.

use bp_safe_bpsec::{Bundle, NodeId, Point, Refusal, Verdict, block_type};
use bp_safe_core::Now;

use super::parcel::edit;
use super::{Node, Wake};
use crate::status::Wait;

/// A point at which an agent hands a bundle to BPSec (draft section 9.2).
///
/// Every bundle goes through each point on its way, whole: fragment after `Forward`, and
/// reassemble before `Receive`.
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

    pub(crate) fn point(&self) -> Point<'_> {
        match self {
            Self::Transmit | Self::Deliver => Point::EndToEnd,
            Self::Forward(next_hop) => Point::OneHop(Some(next_hop)),
            Self::Receive(neighbour) => Point::OneHop(neighbour.as_ref()),
        }
    }
}

/// How a bundle got through a stage.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Passed {
    /// Under an SA with this peer.
    Secured(NodeId),
    /// As it was, since nothing applies to it here.
    Untouched,
    /// As it was, since the agent is to run BPSec for it.
    Exported,
}

/// What a stage demands of a bundle.
enum Demand {
    Policy,
    Nothing,
    /// One-hop protection, if a policy covers it: a relay cannot tell our PDUs from other traffic.
    PolicyIfCovered,
    /// Nothing, but what protection it has should come off.
    Strip,
}

impl Node {
    /// Passes `bundle` through `stage`, or leaves it as it was. Logs nothing.
    pub(crate) fn pass(
        &self,
        now: Now,
        stage: &Stage,
        bundle: &mut Vec<u8>,
    ) -> Result<Passed, Refusal> {
        // The data plane refuses, and counts, what does not parse.
        let demand = Bundle::parse(bundle).map_or(Demand::Policy, |view| self.demand(stage, &view));
        if matches!(demand, Demand::Nothing) {
            return Ok(Passed::Untouched);
        }
        let verdict = edit(bundle, |buffer| match stage.wait() {
            Wait::Sa => self.plane.protect(stage.point(), buffer, now.dtn),
            _ => self.plane.accept(stage.point(), buffer, now.dtn),
        });
        if self.plane.has_feedback() {
            self.waker.wake(Wake::Work);
        }
        match (verdict, demand) {
            (Ok(Verdict::Protected { peer, .. } | Verdict::Accepted { peer, .. }), _) => {
                Ok(Passed::Secured(peer))
            }
            (Ok(Verdict::Exported), _) => Ok(Passed::Exported),
            (Ok(_), _) | (Err(Refusal::Uncovered), Demand::PolicyIfCovered) => {
                Ok(Passed::Untouched)
            }
            // A PDU protects itself, and must get through when we have lost the one-hop SA.
            (Err(_), Demand::Strip)
                if Bundle::parse(bundle).is_ok_and(|view| !view.is_encrypted(1)) =>
            {
                Ok(Passed::Untouched)
            }
            (Err(refusal), _) => Err(refusal),
        }
    }

    fn demand(&self, stage: &Stage, bundle: &Bundle<'_>) -> Demand {
        let has = |block_type| bundle.block_of_type(block_type).is_some();
        match stage {
            Stage::Transmit if self.is_own_pdu(bundle) => Demand::Nothing,
            Stage::Forward(next_hop) if self.is_own_pdu(bundle) => {
                match next_hop.contains(bundle.destination()) {
                    true => Demand::Nothing,
                    false => Demand::PolicyIfCovered,
                }
            }
            Stage::Receive(_) | Stage::Deliver if *bundle.destination() != self.endpoint => {
                Demand::Policy
            }
            Stage::Receive(_) if has(block_type::BIB) || has(block_type::BCB) => Demand::Strip,
            Stage::Receive(_) | Stage::Deliver => Demand::Nothing,
            Stage::Transmit | Stage::Forward(_) => Demand::Policy,
        }
    }
}
