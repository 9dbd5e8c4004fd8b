//! The policy table: what a bundle's endpoints demand at each point.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::Point;
use super::index::{Ends, Entry, PairIndex};
use crate::bundle::{Editor, Layout};
use crate::{EidPattern, Mode, NodeId, Peers, Policy, Protection, Refusal, Service, block_type};

struct Rule {
    policy: Arc<Requirement>,
    owner: Owner,
}

/// A [`Policy`] less its selectors, which the indexes hold. Many peers tend to share one.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Requirement {
    pub(super) name: String,
    pub(super) mode: Mode,
    pub(super) targets: Vec<u64>,
    pub(super) protect: Vec<Protection>,
    pub(super) exported: bool,
    pub(super) needs_hybrid_keys: bool,
    pub(super) service: Service,
    /// False if the policy does not validate. It then refuses all that it covers.
    is_valid: bool,
}

impl Requirement {
    fn of(policy: Policy) -> Self {
        Self {
            service: policy.service().unwrap_or(Service::Integrity),
            is_valid: policy.validate().is_ok(),
            name: policy.name,
            mode: policy.mode,
            targets: policy.targets,
            protect: policy.protect,
            exported: policy.exported,
            needs_hybrid_keys: policy.needs_hybrid_keys,
        }
    }
}

enum Owner {
    Node(NodeId),
    /// A place in [`Policies::patterns`].
    Pattern(usize),
}

/// What one policy asks of one bundle.
pub(super) struct Demand<'a> {
    pub(super) policy: &'a Requirement,
    pub(super) peer: NodeId,
    pub(super) service: Service,
    /// A bit for each of the policy's targets that no earlier policy has claimed.
    claimed: u32,
}

pub(super) type Demands<'a> = SmallVec<[Demand<'a>; 2]>;
/// Block numbers.
pub(super) type Targets = SmallVec<[u64; 2]>;

/// Policies in the order in which they were listed; an id is a place in that order.
#[derive(Default)]
pub(super) struct Policies {
    rules: Vec<Rule>,
    /// The nodes that have an entry of their own.
    named: HashSet<NodeId>,
    patterns: Vec<EidPattern>,
    end_to_end: PairIndex,
    /// One-hop policies tend to cover everything, so each neighbour has its own index.
    by_neighbour: HashMap<NodeId, PairIndex>,
    one_hop_patterns: PairIndex,
    /// One policy of `by_neighbour` for each distinct pair of selectors.
    any_neighbour: PairIndex,
    /// Whether some one-hop policy encrypts.
    pub(super) encrypts_hops: bool,
}

impl Policies {
    pub(super) fn new(entries: Vec<(Peers, Vec<Policy>)>) -> Self {
        let mut table = Self::default();
        table
            .rules
            .reserve_exact(entries.iter().map(|(_, policies)| policies.len()).sum());
        let (mut distinct, mut requirements) = (HashSet::default(), HashSet::default());
        for (peers, policies) in entries {
            for policy in policies {
                let entry = Entry {
                    id: table.rules.len() as u32,
                    local: policy.local.clone(),
                    remote: policy.remote.clone(),
                };
                let owner = match &peers {
                    Peers::Node(node) => Owner::Node(node.clone()),
                    Peers::Pattern(_) => Owner::Pattern(table.patterns.len()),
                };
                match (policy.mode, &owner) {
                    (Mode::EndToEnd, _) => table.end_to_end.insert(entry),
                    (Mode::OneHop, Owner::Pattern(_)) => table.one_hop_patterns.insert(entry),
                    (Mode::OneHop, Owner::Node(node)) => {
                        if distinct.insert((
                            entry.local.clone(),
                            entry.remote.clone(),
                            policy.exported,
                        )) {
                            table.any_neighbour.insert(entry.clone());
                        }
                        table
                            .by_neighbour
                            .entry(node.clone())
                            .or_default()
                            .insert(entry);
                    }
                }
                let policy = Arc::new(Requirement::of(policy));
                let policy = requirements.get(&policy).cloned().unwrap_or(policy);
                requirements.insert(Arc::clone(&policy));
                table.encrypts_hops |=
                    policy.mode == Mode::OneHop && policy.service == Service::Confidentiality;
                table.rules.push(Rule { policy, owner });
            }
            match peers {
                Peers::Node(node) => drop(table.named.insert(node)),
                Peers::Pattern(pattern) => table.patterns.push(pattern),
            }
        }
        table
    }

    /// The peer that `rule` names for a bundle whose endpoints its selectors match.
    #[inline]
    fn peer(&self, rule: &Rule, ends: Ends<'_>) -> Option<NodeId> {
        match rule.owner {
            Owner::Node(ref node) => Some(node.clone()),
            Owner::Pattern(place) => ends.remote.node().filter(|node| {
                let id = node.eid();
                !self.named.contains(node)
                    && self.patterns.iter().position(|p| p.matches(&id)) == Some(place)
            }),
        }
    }

    /// Visits the rules in `index` that cover a bundle, each with the peer that it names.
    #[inline]
    fn covering<'a>(
        &'a self,
        index: &PairIndex,
        ends: Ends<'_>,
        mut visit: impl FnMut(&'a Rule, NodeId),
    ) {
        index.visit(ends, |id| {
            let rule = &self.rules[id as usize];
            if let Some(peer) = self.peer(rule, ends) {
                visit(rule, peer);
            }
        });
    }

    /// Adds the demands on a bundle at `point`. There are none if it names no neighbour.
    #[inline]
    pub(super) fn demands<'a>(
        &'a self,
        point: Point<'_>,
        ends: Ends<'_>,
        demands: &mut Demands<'a>,
    ) {
        let (index, neighbour) = match point {
            Point::EndToEnd => (&self.end_to_end, None),
            Point::OneHop(None) => return,
            Point::OneHop(Some(node)) => (
                self.by_neighbour
                    .get(node)
                    .unwrap_or(&self.one_hop_patterns),
                Some(node),
            ),
        };
        self.covering(index, ends, |rule, peer| {
            if neighbour.is_none_or(|neighbour| *neighbour == peer) {
                claim(demands, rule, peer);
            }
        });
    }

    /// A one-hop policy, of whichever neighbour, that covers a bundle. It is an exported one only
    /// if all are.
    pub(super) fn any_one_hop(&self, ends: Ends<'_>) -> Option<&Requirement> {
        let mut found: Option<&Requirement> = None;
        for index in [&self.any_neighbour, &self.one_hop_patterns] {
            self.covering(index, ends, |rule, _| {
                if found.is_none_or(|policy| policy.exported) {
                    found = Some(&rule.policy);
                }
            });
        }
        found
    }

    pub(super) fn has_end_to_end(&self, ends: Ends<'_>) -> bool {
        let mut found = false;
        self.covering(&self.end_to_end, ends, |_, _| found = true);
        found
    }

    pub(super) fn has_one_hop(&self, ends: Ends<'_>) -> bool {
        self.any_one_hop(ends).is_some()
    }
}

/// Adds the demand of `rule`, less what earlier ones ask already: the first listed wins.
#[inline]
fn claim<'a>(demands: &mut Demands<'a>, rule: &'a Rule, peer: NodeId) {
    let (policy, service) = (&*rule.policy, rule.policy.service);
    let mut claimed = 0;
    for (bit, target) in (0..u32::BITS).zip(&policy.targets) {
        let is_taken = |earlier: &Demand<'_>| {
            earlier.service == service && earlier.policy.targets.contains(target)
        };
        claimed |= u32::from(!demands.iter().any(is_taken)) << bit;
    }
    if claimed != 0 || !policy.is_valid {
        demands.push(Demand {
            policy,
            peer,
            service,
            claimed,
        });
    }
}

#[inline]
fn is_present(layout: &Layout, wanted: u64) -> bool {
    let mut blocks = layout.blocks.iter();
    wanted == block_type::PRIMARY || blocks.any(|block| block.header.block_type == wanted)
}

impl Demand<'_> {
    /// The block types on which the demand is made.
    pub(super) fn block_types(&self) -> impl Iterator<Item = u64> {
        let targets = (0..u32::BITS).zip(&self.policy.targets);
        targets.filter_map(|(bit, &target)| (self.claimed >> bit & 1 == 1).then_some(target))
    }

    /// Gives up the block types for which it `is_met`, and says whether there were any.
    pub(super) fn discount(&mut self, is_met: impl Fn(&Self, u64) -> bool) -> bool {
        let before = self.claimed;
        for (bit, &target) in (0..u32::BITS).zip(&self.policy.targets) {
            if self.policy.is_valid && is_met(self, target) {
                self.claimed &= !(1 << bit);
            }
        }
        self.claimed != before
    }

    /// Whether the bundle has a block on which the demand is made.
    pub(super) fn has_target(&self, layout: &Layout) -> bool {
        self.block_types().any(|wanted| is_present(layout, wanted))
    }

    /// Refuses a bundle on which the demand cannot be met, whatever the keys.
    #[inline]
    pub(super) fn check(&self, layout: &Layout) -> Result<(), Refusal> {
        let is_present = |&wanted: &u64| is_present(layout, wanted);
        if !self.policy.is_valid {
            Err(Refusal::Conflict(
                "the policy that covers the bundle is invalid",
            ))
        } else if layout.primary.fragment.is_some() {
            Err(Refusal::Fragment)
        } else if !self.policy.targets.iter().any(is_present) {
            Err(Refusal::NoTarget)
        } else {
            Ok(())
        }
    }

    /// The blocks to protect, in wire order.
    #[inline(always)]
    pub(super) fn targets(&self, editor: &Editor<'_>) -> Targets {
        let is_won = |block_type: u64| {
            let place = self
                .policy
                .targets
                .iter()
                .position(|&listed| listed == block_type);
            place.is_some_and(|bit| self.claimed >> bit & 1 == 1)
        };
        let mut targets = Targets::new();
        if is_won(block_type::PRIMARY) {
            targets.push(0);
        }
        for slot in editor
            .slots()
            .iter()
            .filter(|slot| is_won(slot.header.block_type))
        {
            targets.push(slot.header.number);
        }
        targets
    }
}
