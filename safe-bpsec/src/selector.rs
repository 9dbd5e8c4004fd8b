//! The endpoints that one side of a policy or SA covers.

use std::fmt;
use std::str::FromStr;

use crate::eid::text::{excerpt, trim};
use crate::eid::{DTN, Eid, NodeId, NodeKey};
use crate::pattern::{EidPattern, PatternError};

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

    /// Whether every endpoint of `self` is in `other`; `false` if that is too complex to tell.
    pub fn is_subset(&self, other: &Self) -> bool {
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
            (Some(a), Some(b)) => a.is_subset(&b),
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
        let both = match (self, other) {
            (Self::Node(_), _) if self.is_subset(other) => self.clone(),
            (Self::Node(_), Self::Node(_)) => return None,
            (_, Self::Node(_)) if other.is_subset(self) && !self.is_subset(other) => other.clone(),
            _ => Self::Pattern(self.to_pattern()?.intersection(&other.to_pattern()?).ok()?),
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
