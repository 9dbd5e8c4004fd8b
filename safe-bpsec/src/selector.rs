//! The endpoints that one side of a policy or SA covers.

use std::fmt;
use std::str::FromStr;

use crate::eid::text::{excerpt, trim};
use crate::eid::{DTN, Eid, NodeId, NodeKey};
pub use crate::pattern::PatternBudget;
use crate::pattern::{EidPattern, PatternError};

/// What a test or an intersection costs even if its operands are small.
const LEAST_STEPS: usize = 8;

/// A set of endpoints. Patterns cannot name one `dtn` node, so a whole node is a case of its own.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Selector {
    /// Every endpoint on a node.
    Node(NodeId),
    /// The endpoints that match.
    Pattern(EidPattern),
}

impl Selector {
    /// Whether `eid` is in the set.
    pub fn matches(&self, eid: &Eid) -> bool {
        match self {
            Self::Node(node) => node.contains(eid),
            Self::Pattern(pattern) => pattern.matches(eid),
        }
    }

    /// The same set as a pattern: `ipn:A.N.*` for an `ipn` node, and none for a `dtn` node.
    pub fn to_pattern(&self) -> Option<EidPattern> {
        match self {
            Self::Node(node) => match node.key() {
                NodeKey::Ipn(fqnn) => Some(EidPattern::ipn_node(fqnn)),
                NodeKey::Dtn(_) => None,
            },
            Self::Pattern(pattern) => Some(pattern.clone()),
        }
    }

    /// A measure of the memory that it takes: the number of its intervals, and four for each
    /// scheme. A whole node has none.
    pub fn size(&self) -> usize {
        match self {
            Self::Node(_) => 0,
            Self::Pattern(pattern) => pattern.size(),
        }
    }

    /// Whether every endpoint of `self` is in `other`; `false` if that is too complex to tell.
    pub fn is_subset(&self, other: &Self) -> bool {
        self.is_subset_within(other, &mut PatternBudget::unlimited())
    }

    /// Like [`is_subset`](Self::is_subset), and also `false` once `budget` is spent.
    pub fn is_subset_within(&self, other: &Self, budget: &mut PatternBudget) -> bool {
        if budget.spend(LEAST_STEPS).is_err() {
            return false;
        }
        match (self, other) {
            (Self::Node(a), Self::Node(b)) => return a == b,
            // A node comes back from a peer as a pattern, so this is the usual question.
            (Self::Node(node), Self::Pattern(pattern))
            | (Self::Pattern(pattern), Self::Node(node))
                if matches!(node.key(), NodeKey::Ipn(fqnn) if pattern.is_ipn_node(fqnn)) =>
            {
                return true;
            }
            _ => {}
        }
        match (self.to_pattern(), other.to_pattern()) {
            (Some(a), Some(b)) => a.is_subset_within(&b, budget),
            (Some(a), None) => a.is_empty(),
            (None, b) => b.is_some_and(|b| b.has_scheme(DTN)),
        }
    }

    /// Whether both hold the same endpoints, however they are written.
    pub fn same_set(&self, other: &Self) -> bool {
        self.is_subset(other) && other.is_subset(self)
    }

    /// The endpoints in both: `None` if there are none, or if that is too complex to tell.
    /// If one operand is a subset of the other it is the result, `self` first.
    pub fn intersection(&self, other: &Self) -> Option<Self> {
        self.intersection_within(other, &mut PatternBudget::unlimited())
    }

    /// Like [`intersection`](Self::intersection), and also `None` once `budget` is spent.
    pub fn intersection_within(&self, other: &Self, budget: &mut PatternBudget) -> Option<Self> {
        budget.spend(LEAST_STEPS).ok()?;
        let mut is_subset = |a: &Self, b: &Self| a.is_subset_within(b, budget);
        let both = match (self, other) {
            (Self::Node(_), _) if is_subset(self, other) => self.clone(),
            (Self::Node(_), Self::Node(_)) => return None,
            (_, Self::Node(_)) if is_subset(other, self) && !is_subset(self, other) => {
                other.clone()
            }
            _ => {
                let (a, b) = (self.to_pattern()?, other.to_pattern()?);
                Self::Pattern(a.intersection_within(&b, budget).ok()?)
            }
        };
        (!matches!(&both, Self::Pattern(pattern) if pattern.is_empty())).then_some(both)
    }
}

/// A pattern, or a whole `dtn` node as `dtn://name/`, with or without a final `*`.
/// As in any pattern, `ipn:1.0` is that one endpoint: its node is `ipn:1.*`.
impl FromStr for Selector {
    type Err = PatternError;

    fn from_str(input: &str) -> Result<Self, PatternError> {
        let text = trim(input);
        let fail = |reason| PatternError::Text {
            text: excerpt(text),
            reason,
        };
        if text.is_empty() {
            return Err(fail("it is empty, and would match nothing"));
        }
        if !text
            .get(..6)
            .is_some_and(|start| start.eq_ignore_ascii_case("dtn://"))
        {
            return text.parse().map(Self::Pattern);
        }
        let node = text
            .strip_suffix("/**")
            .or(text.strip_suffix("/*"))
            .unwrap_or(text);
        match node.parse() {
            Ok(id) if !node.contains('*') => Ok(Self::Node(id)),
            _ => Err(fail(
                "dtn endpoints are chosen by whole node, as dtn://name/*, or as dtn:**",
            )),
        }
    }
}

/// A pattern, or `dtn://name/*`.
impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self, self.to_pattern()) {
            (Self::Node(node), None) => f.pad(&format!("{node}*")),
            (_, pattern) => pattern
                .iter()
                .try_for_each(|pattern| fmt::Display::fmt(pattern, f)),
        }
    }
}
