//! The SA table. SAs that differ only in their keys and validity form a flow; a peer's flows are
//! indexed by their selectors, and a flow's SAs are ordered by their start.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use smallvec::SmallVec;

use super::index::{Ends, Entry, PairIndex};
use super::keys::{self, Keys};
use super::policies::Demand;
use super::replay::Pool;
use crate::policy::validate_targets;
use crate::selector_index::SA_RECTANGLES;
use crate::{DtnTime, Interval, Mode, NodeId, Protection, Sa, SaError, Sai, Selector, Usage};

/// Orders the SAs that may send a bundle: the latest start wins, then the latest installed. An SA
/// without an interval has the earliest start.
type Rank = (Option<DtnTime>, u64);

pub(super) struct Association {
    pub(super) local_sai: Sai,
    pub(super) peer_sai: Sai,
    pub(super) keys: Keys,
    validity: Option<Interval>,
    serial: u64,
}

impl Association {
    #[inline]
    pub(super) fn rank(&self) -> Rank {
        (self.validity.map(|interval| interval.start), self.serial)
    }

    #[inline]
    pub(super) fn is_valid_at(&self, time: DtnTime) -> bool {
        self.validity.is_none_or(|interval| interval.contains(time))
    }
}

#[derive(PartialEq, Eq, Hash)]
pub(super) struct FlowTerms {
    pub(super) peer: NodeId,
    mode: Mode,
    local: Selector,
    remote: Selector,
    targets: SmallVec<[u64; 2]>,
    pub(super) protection: Protection,
}

impl FlowTerms {
    fn entry(&self, id: u32) -> Entry {
        Entry {
            id,
            local: self.local.clone(),
            remote: self.remote.clone(),
        }
    }

    /// Whether the terms give all that `demand` asks, in a way that its policy allows.
    #[inline]
    fn satisfy(&self, demand: &Demand<'_>) -> bool {
        let policy = demand.policy;
        self.mode == policy.mode
            && policy.protect.contains(&self.protection)
            && policy
                .targets
                .iter()
                .all(|target| self.targets.contains(target))
    }

    pub(super) fn serve(&self, demand: &Demand<'_>, ends: Ends<'_>) -> bool {
        self.peer == demand.peer
            && self.satisfy(demand)
            && self.local.matches(ends.local)
            && self.remote.matches(ends.remote)
    }
}

pub(super) struct Flow {
    pub(super) terms: Box<FlowTerms>,
    /// By rank. A chain grows at the back and is retired from the front.
    sas: VecDeque<Association>,
    /// The longest interval that any of them has had, which bounds a search back in time.
    longest: u64,
}

impl Flow {
    /// How many SAs start no later than `time`; with none, how many have no interval.
    #[inline]
    fn started(&self, time: Option<DtnTime>) -> usize {
        self.sas.partition_point(|sa| sa.rank().0 <= time)
    }

    /// The SAs that are valid at `time`, best first. With no time, those that are always valid.
    #[inline]
    pub(super) fn valid_at(&self, time: Option<DtnTime>) -> impl Iterator<Item = &Association> {
        let (timeless, started) = match self.has_intervals() {
            true => (self.started(None), self.started(time)),
            false => (self.sas.len(), self.sas.len()),
        };
        let time = time.unwrap_or(DtnTime(0));
        let may_reach = move |sa: &&Association| {
            sa.validity
                .is_some_and(|v| time.0 - v.start.0 < self.longest)
        };
        let timed = (timeless..started)
            .rev()
            .map(|at| &self.sas[at])
            .take_while(may_reach);
        timed
            .filter(move |sa| sa.is_valid_at(time))
            .chain((0..timeless).rev().map(|at| &self.sas[at]))
    }

    /// All the SAs, those that start nearest to `time` first.
    pub(super) fn around(&self, time: Option<DtnTime>) -> impl Iterator<Item = &Association> {
        let middle = self.started(time);
        let sides =
            move |distance: usize| [middle.checked_sub(distance + 1), Some(middle + distance)];
        (0..self.sas.len())
            .flat_map(sides)
            .filter_map(|at| self.sas.get(at?))
    }

    #[inline]
    pub(super) fn has_intervals(&self) -> bool {
        self.sas.back().is_some_and(|sa| sa.validity.is_some())
    }

    fn place(&self, rank: Rank) -> usize {
        self.sas.partition_point(|sa| sa.rank() < rank)
    }
}

#[derive(Default)]
pub(super) struct Associations {
    /// A flow's id is its place here.
    flows: Vec<Option<Flow>>,
    vacant: Vec<u32>,
    /// The hash of each flow's terms, and its id. The table thus grows without reading any terms.
    by_terms: HashTable<(u32, u32)>,
    hasher: RandomState,
    by_peer: HashMap<NodeId, PairIndex<SA_RECTANGLES>>,
    by_sai: HashMap<Sai, (u32, Rank)>,
    serial: u64,
    pool: Pool,
}

/// A hash table uses both ends of a 64-bit hash.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

/// Refuses an SA that could not be installed, before anything has changed.
pub(super) fn validate(sa: &Sa) -> Result<(), SaError> {
    let algorithm = sa.terms.protection.algorithm;
    sa.terms.protection.validate()?;
    validate_targets(&sa.terms.targets, algorithm.service())?;
    let repeats = |at: usize| {
        sa.rx[..at]
            .iter()
            .any(|earlier| earlier.generation == sa.rx[at].generation)
    };
    if sa.rx.len() > Sa::MAX_RX_KEYS || (0..sa.rx.len()).any(repeats) {
        return Err(SaError::RxKeys);
    }
    let mut all = sa.rx.iter().chain(sa.tx.iter().map(|tx| &tx.key));
    all.try_for_each(|key| keys::check_lengths(algorithm, key))
}

impl Associations {
    #[inline]
    fn flow(&self, id: u32) -> Option<&Flow> {
        self.flows.get(id as usize)?.as_ref()
    }

    #[inline]
    pub(super) fn get(&self, sai: &[u8]) -> Option<(&Flow, &Association)> {
        let &(id, rank) = self.by_sai.get(sai)?;
        let flow = self.flow(id)?;
        Some((flow, flow.sas.get(flow.place(rank))?))
    }

    /// The peers that have an SA.
    pub(super) fn peers(&self) -> impl Iterator<Item = &NodeId> {
        self.by_peer.keys()
    }

    /// Visits the flows that may meet `demand` for a bundle between `ends`.
    #[inline]
    pub(super) fn visit_flows<'a>(
        &'a self,
        demand: &Demand<'_>,
        ends: Ends<'_>,
        mut visit: impl FnMut(&'a Flow),
    ) {
        if let Some(index) = self.by_peer.get(&demand.peer) {
            index.visit(ends, |id| {
                if let Some(flow) = self.flow(id).filter(|flow| flow.terms.satisfy(demand)) {
                    visit(flow);
                }
            });
        }
    }

    /// Adds or replaces a validated SA, and returns any use of its sending key to report.
    pub(super) fn install(&mut self, sa: &Sa) -> Result<Option<Usage>, SaError> {
        let terms = FlowTerms {
            peer: sa.peer.clone(),
            mode: sa.terms.mode,
            local: sa.terms.local.clone(),
            remote: sa.terms.remote.clone(),
            targets: sa.terms.targets.as_slice().into(),
            protection: sa.terms.protection.clone(),
        };
        let algorithm = terms.protection.algorithm;
        // Installing again, as for more counters, must not move an SA ahead of a newer one.
        let (mut keys, serial, old_flow) = match self.take(&sa.local_sai) {
            Some((id, mut old)) => {
                if self
                    .flow(id)
                    .is_some_and(|flow| flow.terms.protection.algorithm != algorithm)
                {
                    old.keys.clear();
                }
                (old.keys, old.serial, Some(id))
            }
            None => {
                self.serial += 1;
                (Keys::default(), self.serial, None)
            }
        };
        let report = keys.set_tx(algorithm, sa.tx.as_ref());
        let received = keys.set_rx(algorithm, &sa.rx, &self.pool);
        let (local_sai, peer_sai) = (sa.local_sai.clone(), sa.peer_sai.clone());
        self.put(
            terms,
            Association {
                local_sai,
                peer_sai,
                keys,
                validity: sa.terms.validity,
                serial,
            },
        );
        if let Some(id) = old_flow {
            self.drop_if_empty(id);
        }
        received.and(report)
    }

    pub(super) fn retire(&mut self, sai: &Sai) {
        if let Some((id, _)) = self.take(sai) {
            self.drop_if_empty(id);
        }
    }

    fn take(&mut self, sai: &Sai) -> Option<(u32, Association)> {
        let (id, rank) = self.by_sai.remove(sai)?;
        let flow = self.flows.get_mut(id as usize)?.as_mut()?;
        Some((id, flow.sas.remove(flow.place(rank))?))
    }

    fn put(&mut self, terms: FlowTerms, sa: Association) {
        let hash = self.hasher.hash_one(&terms) as u32;
        let is_same = |&(other, id): &(u32, u32)| {
            other == hash && self.flow(id).is_some_and(|flow| *flow.terms == terms)
        };
        let found = self.by_terms.find(spread(hash), is_same);
        let id = found.map(|(_, id)| *id).unwrap_or_else(|| {
            self.vacant.pop().unwrap_or_else(|| {
                self.flows.push(None);
                self.flows.len() as u32 - 1
            })
        });
        let flow = self.flows[id as usize].get_or_insert_with(|| {
            let terms = Box::new(terms);
            (self.by_terms).insert_unique(spread(hash), (hash, id), |(hash, _)| spread(*hash));
            self.by_peer
                .entry(terms.peer.clone())
                .or_default()
                .insert(terms.entry(id));
            Flow {
                terms,
                sas: VecDeque::with_capacity(1),
                longest: 0,
            }
        });
        let length = sa.validity.map_or(0, |interval| {
            interval.end.0.saturating_sub(interval.start.0)
        });
        flow.longest = flow.longest.max(length);
        self.by_sai.insert(sa.local_sai.clone(), (id, sa.rank()));
        flow.sas.insert(flow.place(sa.rank()), sa);
    }

    fn drop_if_empty(&mut self, id: u32) {
        let Some(Flow { terms, .. }) = self.flows[id as usize].take_if(|flow| flow.sas.is_empty())
        else {
            return;
        };
        self.vacant.push(id);
        let hash = spread(self.hasher.hash_one(&terms) as u32);
        if let Ok(entry) = self.by_terms.find_entry(hash, |(_, other)| *other == id) {
            entry.remove();
        }
        if let Some(index) = self.by_peer.get_mut(&terms.peer) {
            index.remove(&terms.entry(id));
            if index.is_empty() {
                self.by_peer.remove(&terms.peer);
            }
        }
    }
}
