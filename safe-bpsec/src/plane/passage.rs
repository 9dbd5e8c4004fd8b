//! A bundle's way through both points of a direction.
//!
//! Policy can change between two points, so the second does not trust the first. It compares the
//! bundle's [`Evidence`] with what the first point demands at present, and does whatever is lacking
//! before its own work. Both happen under one view of the tables.

use smallvec::SmallVec;

use super::evidence::{Evidence, Origin, Place};
use super::policies::{Demand, Demands};
use super::{DataPlane, Job, Point, Tables, Verdict};
use crate::bundle::{Editor, Layout, Scratch};
use crate::security::{Operation, SecurityBlocks};
use crate::{Buffer, DtnTime, Eid, Mode, NodeId, Protection, Refusal, Service, block_type};

/// An interaction point together with its direction.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passage<'a> {
    /// [`Point::EndToEnd`], outbound.
    Transmit,
    /// [`Point::OneHop`], outbound: the last step before the wire.
    Forward(&'a NodeId),
    /// [`Point::OneHop`], inbound.
    Receive(Option<&'a NodeId>),
    /// [`Point::EndToEnd`], inbound: the last step before an application.
    Deliver,
}

impl<'a> Passage<'a> {
    /// The point, and whether the bundle is outbound.
    fn point(self) -> (Point<'a>, bool) {
        match self {
            Self::Transmit => (Point::EndToEnd, true),
            Self::Forward(next_hop) => (Point::OneHop(Some(next_hop)), true),
            Self::Receive(neighbour) => (Point::OneHop(neighbour), false),
            Self::Deliver => (Point::EndToEnd, false),
        }
    }
}

#[doc(hidden)]
impl DataPlane {
    /// Does what policy demands up to and including `passage`, less what `evidence` shows to be
    /// done, and adds it to `evidence`.
    ///
    /// After a refusal the bundle is as it was, unless it has caught up on the earlier point.
    pub fn pass(
        &self,
        passage: Passage<'_>,
        bundle: &mut Buffer,
        now: Option<DtnTime>,
        evidence: &mut Evidence,
    ) -> Result<Verdict, Refusal> {
        let tables = &*self.read();
        (evidence.version, evidence.next_hop) = (Some(tables.version), None);
        (evidence.is_exported, evidence.missing) = (false, None);
        match passage {
            Passage::Transmit => evidence.origin = Origin::Application,
            Passage::Receive(neighbour) => evidence.origin = Origin::Link(neighbour.cloned()),
            Passage::Forward(_) | Passage::Deliver => {}
        }
        let outcome = Scratch::with(|scratch| {
            let mut layout = bundle.layout()?.clone();
            let mut caught_up = None;
            let origin = evidence.origin.clone();
            if let Some(earlier) = self.before(passage, &layout, &origin) {
                let job = Job::new(self, tables, &layout, earlier.point(), now);
                let verdict = job.catch_up(passage, bundle, scratch, evidence)?;
                if is_changed(&verdict) {
                    layout = bundle.layout()?.clone();
                    self.counters.count(&Ok(verdict.clone()));
                    caught_up = Some(verdict);
                }
            }
            let job = Job::new(self, tables, &layout, passage.point(), now);
            Ok((job.run(bundle, scratch, evidence)?, caught_up))
        });
        let (outcome, caught_up) = match outcome {
            Ok((verdict, caught_up)) => (Ok(verdict), caught_up),
            Err(refusal) => (Err(refusal), None),
        };
        self.counters.count(&outcome);
        let verdict = outcome?;
        if let Passage::Forward(next_hop) = passage {
            evidence.next_hop = Some(next_hop.clone());
        }
        let caught_up = caught_up.filter(|_| !is_changed(&verdict));
        Ok(caught_up.unwrap_or(verdict))
    }

    /// Whether a bundle that has passed [`Passage::Forward`] has just the protection that policy
    /// demands at present for `next_hop`. Only the endpoints of `bundle` are read, and only if the
    /// policies or the next hop have changed.
    pub fn may_leave(&self, next_hop: &NodeId, bundle: &[u8], evidence: &mut Evidence) -> bool {
        let tables = &*self.read();
        match &evidence.next_hop {
            None => return false,
            Some(hop) if hop == next_hop && evidence.version == Some(tables.version) => {
                return true;
            }
            Some(_) => {}
        }
        Layout::parse(bundle).is_ok_and(|layout| self.renew(tables, next_hop, &layout, evidence))
    }

    /// Passes a bundle from a link through [`Passage::Forward`], if that has nothing to do to it.
    pub fn forward_unchanged(
        &self,
        next_hop: &NodeId,
        bundle: &Buffer,
        evidence: &mut Evidence,
    ) -> bool {
        matches!(evidence.origin, Origin::Link(_))
            && !evidence.has_added()
            && !evidence.is_exported
            && (bundle.layout()).is_ok_and(|it| self.renew(&self.read(), next_hop, it, evidence))
    }

    /// Whether `evidence` has just what is demanded on the way to `next_hop`. If so, it says so.
    fn renew(
        &self,
        tables: &Tables,
        next_hop: &NodeId,
        layout: &Layout,
        evidence: &mut Evidence,
    ) -> bool {
        // The neighbour whose key verified the bundle is the one whose policy counts.
        let origin = match evidence.verified_peer(Mode::OneHop) {
            Some(neighbour) => Origin::Link(Some(neighbour.clone())),
            None => evidence.origin.clone(),
        };
        let last = Passage::Forward(next_hop);
        let mut passages = self.before(last, layout, &origin).into_iter().chain([last]);
        let is_current = passages
            .all(|passage| Job::new(self, tables, layout, passage.point(), None).is_done(evidence));
        if is_current {
            (evidence.version, evidence.next_hop) = (Some(tables.version), Some(next_hop.clone()));
        }
        is_current
    }

    /// Whether the policies are still those under which a bundle last came to a point.
    pub fn is_current(&self, evidence: &Evidence) -> bool {
        evidence.version == Some(self.read().version)
    }

    /// Whether a later point needs `evidence`, or can tell all from the bundle alone.
    pub fn needs_evidence(&self, bundle: &crate::Bundle<'_>, evidence: &Evidence) -> bool {
        let (source, destination) = (bundle.source(), bundle.destination());
        match &evidence.origin {
            Origin::Application => !self.node.contains(source) || self.node.contains(destination),
            Origin::Link(Some(_)) => self.covers_inbound(Point::OneHop(None), source, destination),
            _ => evidence.neighbour().is_some(),
        }
    }

    /// The evidence of a bundle that is taken to have verified for one hop, under the SAs with some
    /// neighbour. It is empty unless such SAs meet all of that neighbour's policies.
    pub fn presume_received(&self, source: &Eid, destination: &Eid) -> Evidence {
        let (tables, (local, remote)) = (&*self.read(), (destination, source));
        let (ends, mode) = (super::Ends { local, remote }, Mode::OneHop);
        let place = Place {
            mode,
            is_outbound: false,
        };
        let from = |neighbour| {
            let (mut demands, mut evidence) = (Demands::new(), Evidence::default());
            (tables.policies).demands(Point::OneHop(Some(neighbour)), ends, &mut demands);
            for demand in demands.iter().filter(|demand| !demand.policy.exported) {
                let mut protection = None;
                (tables.sas)
                    .visit_flows(demand, ends, |it| protection = Some(&it.terms.protection));
                for block_type in demand.block_types() {
                    evidence.note(place, demand, protection?, block_type);
                }
            }
            evidence.neighbour().is_some().then_some(evidence)
        };
        tables.sas.peers().find_map(from).unwrap_or_default()
    }

    /// The point that a bundle from `origin` must have passed before `passage`.
    fn before<'a>(
        &self,
        passage: Passage<'_>,
        layout: &Layout,
        origin: &'a Origin,
    ) -> Option<Passage<'a>> {
        match (passage, origin) {
            (Passage::Transmit | Passage::Receive(_), _) | (_, Origin::Engine) => None,
            (Passage::Deliver, Origin::Application) => None,
            (_, Origin::Link(neighbour)) => Some(Passage::Receive(neighbour.as_ref())),
            (Passage::Forward(_), Origin::Application) => Some(Passage::Transmit),
            (Passage::Forward(_), Origin::Unknown)
                if self.node.contains(&layout.primary.source) =>
            {
                Some(Passage::Transmit)
            }
            // Nothing tells whether the agent has made an anonymous bundle, so it counts as its own.
            (Passage::Forward(_), Origin::Agent(_)) => {
                let source = &layout.primary.source;
                (self.node.contains(source) || source.is_null()).then_some(Passage::Transmit)
            }
            (_, Origin::Unknown | Origin::Claimed(_) | Origin::Agent(_)) => {
                Some(Passage::Receive(None))
            }
        }
    }
}

fn is_changed(verdict: &Verdict) -> bool {
    matches!(
        verdict,
        Verdict::Protected { .. } | Verdict::Accepted { .. }
    )
}

impl<'a> Job<'a> {
    #[inline]
    pub(super) fn new(
        plane: &'a DataPlane,
        tables: &'a Tables,
        layout: &'a Layout,
        (point, is_outbound): (Point<'a>, bool),
        now: Option<DtnTime>,
    ) -> Self {
        let (source, destination) = (&layout.primary.source, &layout.primary.destination);
        let (local, remote) = match is_outbound {
            true => (source, destination),
            false => (destination, source),
        };
        Self {
            plane,
            tables,
            layout,
            ends: super::Ends { local, remote },
            point,
            is_outbound,
            now,
        }
    }

    pub(super) fn place(&self) -> Place {
        let mode = match self.point {
            Point::EndToEnd => Mode::EndToEnd,
            Point::OneHop(_) => Mode::OneHop,
        };
        Place {
            mode,
            is_outbound: self.is_outbound,
        }
    }

    fn demands(&self) -> Demands<'a> {
        let mut demands = Demands::new();
        let policies = &self.tables.policies;
        policies.demands(self.point, self.ends, &mut demands);
        demands
    }

    fn run(
        &self,
        bundle: &mut Buffer,
        scratch: &mut Scratch,
        evidence: &mut Evidence,
    ) -> Result<Verdict, Refusal> {
        match self.is_outbound {
            true => self.protect(bundle, scratch, Some(evidence)),
            false => self.accept(bundle, scratch, Some(evidence)),
        }
    }

    /// Runs the point that comes before `last`.
    fn catch_up(
        &self,
        last: Passage<'_>,
        bundle: &mut Buffer,
        scratch: &mut Scratch,
        evidence: &mut Evidence,
    ) -> Result<Verdict, Refusal> {
        if self.is_outbound && evidence.origin == Origin::Unknown {
            evidence.origin = Origin::Application;
            self.read_own_blocks(bundle, scratch, evidence);
        }
        // By now the agent must have added its end-to-end blocks, and may have removed the blocks
        // of the previous hop.
        if self.is_outbound {
            let demands = self.demands();
            let mut exported = demands.iter().filter(|demand| demand.policy.exported);
            if let Some(refusal) = exported.find_map(|it| self.lacks_blocks(it, bundle, scratch)) {
                evidence.is_exported = true;
                return Err(refusal);
            }
        }
        let outcome = self.run(bundle, scratch, evidence);
        if last != Passage::Deliver {
            evidence.missing = None;
        }
        outcome
    }

    /// Takes out of `demands` what `evidence` shows to be done, and notes the exported ones.
    pub(super) fn discount(
        &self,
        demands: &mut Demands<'_>,
        (bundle, scratch): (&[u8], &mut Scratch),
        evidence: &mut Evidence,
    ) {
        demands.retain(|demand| {
            if demand.policy.exported {
                evidence.is_exported = true;
                let missing = evidence.missing.take();
                evidence.missing = missing.or_else(|| self.lacks_blocks(demand, bundle, scratch));
                return true;
            }
            let is_met = |demand: &Demand<'_>, it| evidence.meets(self.place(), demand, it);
            !demand.discount(is_met) || demand.has_target(self.layout)
        });
    }

    /// Whether `evidence` has all that this point demands, and nothing more was added here.
    fn is_done(&self, evidence: &Evidence) -> bool {
        let (mut demands, place) = (self.demands(), self.place());
        if demands.is_empty() {
            let is_covered =
                self.point == Point::OneHop(None) && self.tables.policies.has_one_hop(self.ends);
            if is_covered || self.uncovered().is_err() {
                return false;
            }
        }
        // Evidence does not say where a key came from. Earlier policies may have allowed any.
        let is_earlier = self.is_outbound && evidence.version != Some(self.tables.version);
        if is_earlier && demands.iter().any(|it| it.policy.needs_hybrid_keys) {
            return false;
        }
        let demanded: usize = demands.iter().map(|it| it.block_types().count()).sum();
        let is_met = |demand: &mut Demand<'_>| {
            !demand.policy.exported
                && demand.discount(|demand, it| evidence.meets(place, demand, it))
                && demand.block_types().next().is_none()
        };
        demands.iter_mut().all(is_met)
            && (!self.is_outbound || evidence.at(place).count() == demanded)
    }

    /// Takes as evidence the blocks that name this node as their security source, for a bundle of
    /// its own that a host has kept since the first point. No such bundle comes from a link.
    fn read_own_blocks(&self, bundle: &[u8], scratch: &mut Scratch, evidence: &mut Evidence) {
        for demand in self.demands().iter().filter(|it| !it.policy.exported) {
            for block_type in demand.block_types() {
                if let Ok(Some(protection)) = self.blocks_for(demand, block_type, bundle, scratch) {
                    evidence.note(self.place(), demand, protection, block_type);
                }
            }
        }
    }

    /// Why the bundle cannot meet an exported demand, as far as that shows without its keys.
    pub(super) fn lacks_blocks(
        &self,
        demand: &Demand<'_>,
        bundle: &[u8],
        scratch: &mut Scratch,
    ) -> Option<Refusal> {
        let mut types = demand.block_types();
        (demand.check(self.layout).err())
            .or_else(|| types.find_map(|it| self.blocks_for(demand, it, bundle, scratch).err()))
    }

    /// Which of the demand's protections the blocks of `wanted` type claim to have; none if there
    /// is no such block. Nothing is verified.
    fn blocks_for<'d>(
        &self,
        demand: &Demand<'d>,
        wanted: u64,
        bundle: &[u8],
        scratch: &mut Scratch,
    ) -> Result<Option<&'d Protection>, Refusal> {
        let editor = Editor::new(bundle, self.layout, &mut scratch.store);
        let (mut bcbs, mut bibs) = (SecurityBlocks::default(), SecurityBlocks::default());
        bcbs.read_bcbs(&editor, bundle)?;
        bibs.read_bibs(&editor, bundle, |number| bcbs.covers(number))?;
        let has_hidden_bib =
            (editor.of_type(block_type::BIB)).any(|it| bcbs.covers(it.header.number));
        let source = match self.is_outbound {
            true => &self.plane.node,
            false => &demand.peer,
        };
        let mut targets: SmallVec<[u64; 2]> =
            editor.of_type(wanted).map(|it| it.header.number).collect();
        targets.extend((wanted == block_type::PRIMARY).then_some(0));
        let (allowed, mut claimed) = (&demand.policy.protect, None);
        for target in targets {
            let own = |blocks: &SecurityBlocks<'_>| {
                let (found, index) = blocks.find(target)?;
                let operation = Operation::read(found, index).ok()?;
                (source.contains(found.block.source())).then_some(operation.protection)
            };
            let allow = |used: Protection| allowed.iter().find(|it| it.admits(&used));
            let protection = match demand.service {
                Service::Confidentiality => own(&bcbs).and_then(allow),
                // A BIB is encrypted along with its target, and the cipher authenticates both.
                Service::Integrity if has_hidden_bib && own(&bcbs).is_some() => allowed.first(),
                Service::Integrity => own(&bibs).and_then(allow),
            };
            claimed = Some(protection.ok_or(Refusal::MissingProtection(demand.service, target))?);
        }
        Ok(claimed)
    }
}
