//! Applies policies and SAs to bundles (draft section 9.2).

mod accept;
mod acceptance;
mod associations;
mod evidence;
mod index;
mod keys;
mod lend;
mod meter;
mod passage;
mod policies;
mod protect;
mod replay;
mod report;
mod search;

use std::fmt;
use std::sync::PoisonError;

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};

use crate::bundle::{Layout, Scratch};
use crate::{
    Buffer, DtnTime, Eid, Feedback, Generation, NodeId, Peers, Policy, Refusal, Sa, SaError, Sai,
    Scope, Usage, block_type,
};
use associations::Associations;
pub use evidence::Evidence;
use index::Ends;
pub use lend::{LentKey, Outline, Ticket};
pub use passage::Passage;
use policies::{Demands, Policies};
use report::{Counters, FeedbackQueue};

/// The payload's block number.
const PAYLOAD: u64 = 1;

/// An interaction point between the bundle agent and BPSec.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Point<'a> {
    /// An application sends the bundle, or is about to get it.
    EndToEnd,
    /// The bundle is about to leave on a link, or has just come in on one.
    ///
    /// Outbound, name the next hop. Inbound, name the neighbour only if the convergence layer has
    /// authenticated it: never go by an address or a Previous Node block. With none, a bundle that
    /// any neighbour's policy covers must verify under an SA with one of them.
    OneHop(Option<&'a NodeId>),
}

/// Why a bundle may go on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Security blocks were added. If several keys were used, this names the payload's.
    Protected {
        /// The node that will accept them.
        peer: NodeId,
        /// The SA's local identifier.
        sai: Sai,
        /// The key's generation.
        generation: Generation,
    },
    /// Security blocks were verified and removed. If several keys were used, this names the payload's.
    Accepted {
        /// The node that added them.
        peer: NodeId,
        /// The SA's local identifier.
        sai: Sai,
        /// The key's generation.
        generation: Generation,
    },
    /// No policy applies at this point. One applies at the other, or the bundle is in transit, or
    /// uncovered bundles are allowed. The bundle is unchanged.
    Uncovered,
    /// The policies that apply are the agent's to enforce. The bundle is unchanged.
    Exported,
}

/// The work that an SA has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SaUsage {
    /// Under the present sending key, with the counters that were skipped.
    pub sent: Usage,
    /// Under the receiving keys that are still held, since they were installed.
    pub received: Usage,
}

#[derive(Default)]
struct Tables {
    policies: Policies,
    sas: Associations,
    allow_uncovered: bool,
    /// Counts the changes to `policies` and `allow_uncovered`.
    version: u64,
}

/// Protects and accepts the bundles of one node, from any number of threads.
///
/// Policy demands protection, whether or not an SA exists. A host passes every bundle through both
/// [`Point`]s in each direction, installs the SAs that the control plane negotiates, and carries
/// [`Feedback`] back to it.
///
/// [`protect`](Self::protect) and [`accept`](Self::accept) each see to one point. A host that
/// changes policy while a bundle is between two points must start that bundle again. The `Node` of
/// `bp-safe-adapter` takes care of that.
pub struct DataPlane {
    node: NodeId,
    /// `node`, encoded as a security source.
    source: Vec<u8>,
    /// A reader writes only to its own thread's shard of the lock.
    tables: ShardedLock<Tables>,
    feedback: FeedbackQueue,
    counters: Counters,
}

/// One call of `protect` or `accept`.
#[derive(Clone, Copy)]
struct Job<'a> {
    plane: &'a DataPlane,
    tables: &'a Tables,
    layout: &'a Layout,
    ends: Ends<'a>,
    point: Point<'a>,
    is_outbound: bool,
    now: Option<DtnTime>,
}

impl DataPlane {
    /// A data plane with no policies, which refuses every bundle that starts or ends at `node`.
    pub fn new(node: NodeId) -> Self {
        Self {
            source: node.to_cbor(),
            node,
            tables: ShardedLock::default(),
            feedback: FeedbackQueue::default(),
            counters: Counters::default(),
        }
    }

    #[inline]
    fn read(&self) -> ShardedLockReadGuard<'_, Tables> {
        self.tables.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> ShardedLockWriteGuard<'_, Tables> {
        self.tables.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Replaces all policies. Where two ask the same service for the same block, the first listed
    /// wins. One that does not [validate](Policy::validate) refuses every bundle that it covers.
    pub fn set_policies(&self, policies: Vec<(Peers, Vec<Policy>)>) {
        self.configure(Some(policies), None);
    }

    /// Lets bundles that no policy covers be sent and delivered as they are.
    pub fn allow_uncovered(&self, allow: bool) {
        self.configure(None, Some(allow));
    }

    /// Does either or both of the above, so that no bundle meets one change without the other.
    #[doc(hidden)]
    pub fn configure(
        &self,
        policies: Option<Vec<(Peers, Vec<Policy>)>>,
        allow_uncovered: Option<bool>,
    ) {
        // The new table is built, and the old one freed, while bundles still flow.
        let mut policies = policies.map(Policies::new);
        let mut tables = self.write();
        if let Some(policies) = &mut policies {
            std::mem::swap(&mut tables.policies, policies);
        }
        tables.allow_uncovered = allow_uncovered.unwrap_or(tables.allow_uncovered);
        tables.version += 1;
    }

    /// Adds an SA, or replaces the one with the same local identifier. Keys that stay keep their
    /// counters and what they have seen.
    pub fn install(&self, sa: Sa) -> Result<(), SaError> {
        if sa.exported {
            self.retire(&sa.local_sai);
            return Ok(());
        }
        associations::validate(&sa)?;
        let report = self.write().sas.install(&sa)?;
        if let (Some(usage), Some(tx)) = (report, &sa.tx) {
            self.feedback.push(Feedback::Used {
                sai: sa.local_sai,
                generation: tx.key.generation,
                usage,
            });
        }
        Ok(())
    }

    /// Erases an SA. When this returns, no thread is using its keys.
    pub fn retire(&self, sai: &Sai) {
        self.write().sas.retire(sai);
    }

    /// Adds the security blocks that policy demands at `point`. `now` is none without a clock.
    pub fn protect(
        &self,
        point: Point<'_>,
        bundle: &mut Buffer,
        now: Option<DtnTime>,
    ) -> Result<Verdict, Refusal> {
        self.run(point, bundle, now, true, |job, bundle, scratch| {
            job.protect(bundle, scratch, None)
        })
    }

    /// Verifies, decrypts and removes the security blocks that policy demands at `point`, and
    /// refuses the same bundle from then on. `now` is none without a clock.
    pub fn accept(
        &self,
        point: Point<'_>,
        bundle: &mut Buffer,
        now: Option<DtnTime>,
    ) -> Result<Verdict, Refusal> {
        self.run(point, bundle, now, false, |job, bundle, scratch| {
            job.accept(bundle, scratch, None)
        })
    }

    #[inline]
    fn run(
        &self,
        point: Point<'_>,
        bundle: &mut Buffer,
        now: Option<DtnTime>,
        is_outbound: bool,
        work: impl FnOnce(&Job<'_>, &mut Buffer, &mut Scratch) -> Result<Verdict, Refusal>,
    ) -> Result<Verdict, Refusal> {
        let outcome = match &Layout::parse(bundle) {
            Ok(layout) => {
                let tables = self.read();
                let job = Job::new(self, &tables, layout, (point, is_outbound), now);
                Scratch::with(|scratch| work(&job, bundle, scratch))
            }
            Err(error) => Err(error.clone().into()),
        };
        self.counters.count(&outcome);
        outcome
    }

    /// Whether a policy applies at `point` to bundles that this node sends or forwards.
    pub fn covers_outbound(&self, point: Point<'_>, source: &Eid, destination: &Eid) -> bool {
        self.covers(point, Ends::new(source, destination))
    }

    /// Whether a policy applies at `point` to bundles that this node receives.
    pub fn covers_inbound(&self, point: Point<'_>, source: &Eid, destination: &Eid) -> bool {
        self.covers(point, Ends::new(destination, source))
    }

    /// Whether a one-hop policy with `next_hop` protects the blocks of this type, in bundles that
    /// this node sends or forwards.
    #[doc(hidden)]
    pub fn targets_outbound(
        &self,
        next_hop: &NodeId,
        bundle: &crate::Bundle<'_>,
        block_type: u64,
    ) -> bool {
        let (policies, mut demands) = (&self.read().policies, Demands::new());
        let ends = Ends::new(bundle.source(), bundle.destination());
        policies.demands(Point::OneHop(Some(next_hop)), ends, &mut demands);
        (demands.iter()).any(|demand| demand.policy.targets.contains(&block_type))
    }

    /// Whether the installed SAs would take the CRC off a payload between these endpoints, as the
    /// contexts of RFC 9173 do.
    #[doc(hidden)]
    pub fn removes_payload_crc(&self, next_hop: &NodeId, source: &Eid, destination: &Eid) -> bool {
        let (tables, ends, mut removes) = (self.read(), Ends::new(source, destination), false);
        for point in [Point::EndToEnd, Point::OneHop(Some(next_hop))] {
            let mut demands = Demands::new();
            tables.policies.demands(point, ends, &mut demands);
            demands.retain(|it| it.block_types().any(|it| it == block_type::PAYLOAD));
            for demand in &demands {
                tables.sas.visit_flows(demand, ends, |flow| {
                    removes |= !matches!(flow.terms.protection.scope, Scope::Cose(_));
                });
            }
        }
        removes
    }

    fn covers(&self, point: Point<'_>, ends: Ends<'_>) -> bool {
        let policies = &self.read().policies;
        let mut demands = Demands::new();
        policies.demands(point, ends, &mut demands);
        !demands.is_empty() || point == Point::OneHop(None) && policies.has_one_hop(ends)
    }

    /// Whether an application may send between these endpoints: a policy of either mode covers
    /// them, or uncovered bundles are allowed.
    pub fn may_send(&self, source: &Eid, destination: &Eid) -> bool {
        let (tables, ends) = (self.read(), Ends::new(source, destination));
        tables.allow_uncovered
            || tables.policies.has_end_to_end(ends)
            || tables.policies.has_one_hop(ends)
    }

    /// Whether [`Self::take_feedback`] has anything. This is one atomic load.
    pub fn has_feedback(&self) -> bool {
        self.feedback.is_filled()
    }

    /// Takes what the control plane needs to hear, oldest first and without repeats.
    pub fn take_feedback(&self) -> Vec<Feedback> {
        self.feedback.take()
    }

    /// The work that an installed SA has done.
    pub fn usage(&self, sai: &Sai) -> Option<SaUsage> {
        let tables = self.read();
        let keys = &tables.sas.get(sai.as_bytes())?.1.keys;
        Some(SaUsage {
            sent: keys
                .tx
                .as_ref()
                .map(|tx| tx.meter.used())
                .unwrap_or_default(),
            received: keys.received(),
        })
    }

    /// How many calls have ended in `protected`, `accepted` and `exported`, and in each
    /// [`Refusal::label`].
    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        self.counters.read()
    }
}

impl fmt::Debug for DataPlane {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DataPlane")
            .field("node", &self.node)
            .finish_non_exhaustive()
    }
}

impl Job<'_> {
    /// The outcome for a bundle on which no policy makes a demand at this point.
    fn uncovered(&self) -> Result<Verdict, Refusal> {
        let (policies, ends) = (&self.tables.policies, self.ends);
        let may_pass = match self.point {
            // Such a policy is applied at the one-hop point.
            Point::EndToEnd => policies.has_one_hop(ends),
            Point::OneHop(_) => {
                let is_ours = self.plane.node.contains(ends.local)
                    || ends.local.is_null() && policies.has_one_hop(ends);
                !is_ours || policies.has_end_to_end(ends)
            }
        };
        match may_pass || self.tables.allow_uncovered {
            true => Ok(Verdict::Uncovered),
            false => Err(Refusal::Uncovered),
        }
    }

    /// The time that must lie in an SA's interval: end to end, the bundle's creation time if it
    /// has one. Otherwise a source goes by its clock, and an acceptor takes any SA.
    #[inline]
    fn binding_time(&self) -> Option<DtnTime> {
        let created = self.layout.primary.timestamp.time;
        (self.point == Point::EndToEnd && created.0 != 0).then_some(created)
    }
}
