//! The security acceptor: whose demands an inbound bundle must meet.

use smallvec::SmallVec;

use super::evidence::Origin;
use super::policies::Demands;
use super::{Evidence, Job, Point, Verdict};
use crate::bundle::Scratch;
use crate::{Buffer, Feedback, NodeId, Refusal, SecurityBlock, block_type};

/// The most security sources that are tried as the neighbour of one bundle.
const MAX_NEIGHBOURS: usize = 8;

impl Job<'_> {
    #[inline]
    pub(super) fn accept(
        &self,
        buffer: &mut Buffer,
        scratch: &mut Scratch,
        evidence: Option<&mut Evidence>,
    ) -> Result<Verdict, Refusal> {
        let mut demands = Demands::new();
        self.tables
            .policies
            .demands(self.point, self.ends, &mut demands);
        let outcome = match self.point {
            Point::OneHop(None) => self.accept_from_anyone(buffer, scratch, evidence),
            _ if demands.is_empty() => self.uncovered(),
            _ => self.meet(&mut demands, buffer, scratch, evidence),
        };
        if let Err(Refusal::UnknownKey(peer) | Refusal::Unverified(peer)) = &outcome {
            self.plane
                .feedback
                .push(Feedback::UnknownKey { peer: peer.clone() });
        }
        outcome
    }

    /// With no authenticated neighbour, only a key can tell who sent the bundle. Each security
    /// source is tried as the neighbour, and one of them must pass.
    fn accept_from_anyone(
        &self,
        buffer: &mut Buffer,
        scratch: &mut Scratch,
        mut evidence: Option<&mut Evidence>,
    ) -> Result<Verdict, Refusal> {
        let policies = &self.tables.policies;
        let ours = match policies.any_one_hop(self.ends) {
            None => return self.uncovered(),
            Some(policy) => policy,
        };
        if self.layout.primary.fragment.is_some() && !ours.exported {
            return Err(Refusal::Fragment);
        }
        let mut likeliest: Option<Refusal> = None;
        let mut neighbours = self.security_sources(buffer);
        // Its blocks are gone once they have verified.
        if let Some(known) = evidence.as_deref().and_then(Evidence::neighbour) {
            neighbours = [known.clone()].into_iter().collect();
        }
        for neighbour in neighbours {
            let mut demands = Demands::new();
            policies.demands(Point::OneHop(Some(&neighbour)), self.ends, &mut demands);
            if demands.is_empty() {
                continue;
            }
            // What one neighbour's policy left to the agent says nothing about the next.
            let before = evidence
                .as_ref()
                .map(|it| (it.is_exported, it.missing.clone()));
            let refusal = match self.meet(&mut demands, buffer, scratch, evidence.as_deref_mut()) {
                Ok(verdict) => {
                    if let Some(evidence) = evidence.filter(|it| it.neighbour().is_none())
                        && !ours.exported
                    {
                        evidence.origin = Origin::Claimed(neighbour);
                    }
                    return Ok(verdict);
                }
                Err(refusal) => refusal,
            };
            if let Some((evidence, before)) = evidence.as_deref_mut().zip(before) {
                (evidence.is_exported, evidence.missing) = before;
            }
            // A node whose blocks here are end to end fails for want of any of its own.
            let weight = |refusal: &Refusal| match refusal {
                Refusal::MissingProtection(..) | Refusal::WrongSource => 0,
                Refusal::Replay => 3,
                _ => 1 + u8::from(refusal.may_succeed_later()),
            };
            if likeliest
                .as_ref()
                .is_none_or(|held| weight(&refusal) > weight(held))
            {
                likeliest = Some(refusal);
            }
        }
        let refusal = likeliest.unwrap_or_else(|| {
            let mut blocks = self.layout.blocks.iter().map(|block| block.header);
            let target = blocks.find(|header| ours.targets.contains(&header.block_type));
            let service = ours.service;
            Refusal::MissingProtection(service, target.map_or(0, |header| header.number))
        });
        if !ours.exported {
            return Err(refusal);
        }
        if let Some(evidence) = evidence {
            (evidence.is_exported, evidence.missing) = (true, Some(refusal));
        }
        Ok(Verdict::Exported)
    }

    fn security_sources(&self, bundle: &[u8]) -> SmallVec<[NodeId; 2]> {
        let mut sources = SmallVec::new();
        for entry in &self.layout.blocks {
            if matches!(entry.header.block_type, block_type::BIB | block_type::BCB)
                && let Ok(block) = SecurityBlock::parse(&bundle[entry.data.range()])
                && let Some(node) = block.source().node()
                && !sources.contains(&node)
                && sources.len() < MAX_NEIGHBOURS
            {
                sources.push(node);
            }
        }
        sources
    }
}
