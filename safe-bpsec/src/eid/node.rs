//! Node IDs (RFC 9171 section 4.2.5.2).

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::Arc;

use super::{DTN, Eid, EidError, IPN, Repr, split_dtn, text};

/// A node: `ipn:1.0`, `ipn:7.1.0` or `dtn://a/`. Never null or LocalNode. Clones are cheap.
#[derive(Clone)]
pub struct NodeId(Node);

#[derive(Clone)]
enum Node {
    Ipn(u64),
    /// The text of any EID on the node, shared with it. Only the node name counts.
    Dtn(Arc<str>),
}

/// What identifies a node, borrowed from an EID or a node ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum NodeKey<'a> {
    Dtn(&'a str),
    Ipn(u64),
}

impl NodeId {
    #[inline]
    pub(super) fn of(eid: &Eid) -> Option<Self> {
        match (eid.node_key()?, &eid.0) {
            (NodeKey::Ipn(fqnn), _) => Some(Self(Node::Ipn(fqnn))),
            (_, Repr::Dtn(ssp)) => Some(Self(Node::Dtn(Arc::clone(ssp)))),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn key(&self) -> NodeKey<'_> {
        match &self.0 {
            Node::Ipn(fqnn) => NodeKey::Ipn(*fqnn),
            Node::Dtn(ssp) => NodeKey::Dtn(split_dtn(ssp).map_or("", |(name, _)| name)),
        }
    }

    /// The URI scheme code: 1 for `dtn`, 2 for `ipn`.
    pub fn scheme(&self) -> u64 {
        match self.0 {
            Node::Ipn(_) => IPN,
            Node::Dtn(_) => DTN,
        }
    }

    /// The administrative endpoint.
    pub fn eid(&self) -> Eid {
        self.endpoint(0, "")
    }

    /// An endpoint on this node, named by the argument that suits the node's scheme.
    pub fn endpoint(&self, ipn_service: u32, dtn_demux: &str) -> Eid {
        match self.key() {
            NodeKey::Ipn(fqnn) => Eid::from_fqnn(fqnn, ipn_service.into()),
            NodeKey::Dtn(name) => Eid(Repr::Dtn(format!("//{name}/{dtn_demux}").into())),
        }
    }

    /// Whether `eid` is an endpoint on this node.
    #[inline]
    pub fn contains(&self, eid: &Eid) -> bool {
        eid.node_key() == Some(self.key())
    }

    /// The CBOR encoding of the administrative endpoint.
    pub fn to_cbor(&self) -> Vec<u8> {
        self.eid().to_cbor()
    }

    /// Reads one encoded EID and takes its node, as RFC 9758 section 5.3 allows.
    pub fn from_cbor(bytes: &[u8]) -> Result<Self, EidError> {
        let eid = Eid::from_cbor(bytes)?;
        eid.node()
            .ok_or_else(|| EidError::Cbor(format!("{eid} names no node")))
    }
}

/// Also takes `ipn:1` and `dtn://a`. Refuses `ipn:7.1`, which could mean node 7 or node 7.1.
impl FromStr for NodeId {
    type Err = EidError;

    fn from_str(input: &str) -> Result<Self, EidError> {
        let fail = |reason| text::error(input, reason);
        let eid = text::parse(input, Some(0)).map_err(fail)?;
        match eid.node() {
            Some(node) if node.eid() == eid => Ok(node),
            Some(_) => Err(fail(
                "a node ID has no service: write it like ipn:1.0 or dtn://name/",
            )),
            None => Err(fail("the null and LocalNode endpoints name no node")),
        }
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.eid(), f)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for NodeId {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for NodeId {}

impl PartialOrd for NodeId {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for NodeId {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.key().cmp(&other.key())
    }
}

impl Hash for NodeId {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self.key() {
            NodeKey::Ipn(fqnn) => fqnn.hash(state),
            NodeKey::Dtn(name) => name.hash(state),
        }
    }
}
