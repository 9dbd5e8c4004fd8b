//! Endpoint and node identifiers (RFC 9171 section 4.2.5, RFC 9758).

mod cbor;
mod node;
pub(crate) mod text;

use std::sync::Arc;

pub use node::NodeId;
pub(crate) use node::NodeKey;

/// The URI scheme code of `dtn`.
pub(crate) const DTN: u64 = 1;
/// The URI scheme code of `ipn`.
pub(crate) const IPN: u64 = 2;
/// The node number that means "this node" (RFC 9758 section 3.4.2).
pub(crate) const LOCAL_NODE: u64 = u32::MAX as u64;

/// Why text or CBOR is not an endpoint ID or node ID.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EidError {
    /// The text is malformed.
    #[error("{text:?} is not a valid ID: {reason}")]
    Text {
        /// The start of the text.
        text: String,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// The CBOR is malformed.
    #[error("malformed endpoint ID: {0}")]
    Cbor(String),
}

/// A bundle endpoint ID. Clones are cheap, and an `ipn` EID never allocates.
///
/// The two- and three-element `ipn` encodings of one endpoint compare equal. From CBOR, any
/// scheme and any `dtn` text is read, so that an odd report-to EID does not cost a bundle.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Eid(Repr);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Repr {
    DtnNone,
    /// What follows `dtn:`.
    Dtn(Arc<str>),
    /// `fqnn` has the allocator in its upper half and the node number in its lower.
    Ipn {
        fqnn: u64,
        service: u64,
    },
    /// A scheme code that we do not know, with its encoded scheme-specific part.
    Other(Arc<(u64, Vec<u8>)>),
}

impl Eid {
    /// The null endpoint, `dtn:none`.
    pub const NULL: Self = Self(Repr::DtnNone);

    /// The most bytes in a scheme-specific part.
    pub const MAX_LEN: usize = 1024;

    /// `ipn:allocator.node.service`.
    pub const fn ipn(allocator: u32, node: u32, service: u64) -> Self {
        Self::from_fqnn((allocator as u64) << 32 | node as u64, service)
    }

    const fn from_fqnn(fqnn: u64, service: u64) -> Self {
        // RFC 9758 section 3.4.1: any service on node zero is the null endpoint.
        let service = if fqnn == 0 { 0 } else { service };
        Self(Repr::Ipn { fqnn, service })
    }

    /// The URI scheme code: 1 for `dtn`, 2 for `ipn`.
    pub fn scheme(&self) -> u64 {
        match &self.0 {
            Repr::DtnNone | Repr::Dtn(_) => DTN,
            Repr::Ipn { .. } => IPN,
            Repr::Other(other) => other.0,
        }
    }

    /// Whether this is `dtn:none` or `ipn:0.0`.
    pub fn is_null(&self) -> bool {
        matches!(self.0, Repr::DtnNone | Repr::Ipn { fqnn: 0, .. })
    }

    /// Whether this is `ipn:!.N`, which must never cross a link (RFC 9758 section 5.4).
    pub fn is_local_node(&self) -> bool {
        matches!(
            self.0,
            Repr::Ipn {
                fqnn: LOCAL_NODE,
                ..
            }
        )
    }

    /// Whether the endpoint is known to have exactly one member.
    pub fn is_singleton(&self) -> bool {
        match &self.0 {
            Repr::Ipn { fqnn, .. } => *fqnn != 0,
            Repr::Dtn(ssp) => split_dtn(ssp).is_some_and(|(_, demux)| !demux.starts_with('~')),
            Repr::DtnNone | Repr::Other(_) => false,
        }
    }

    /// The node that the EID names: none for null, LocalNode or an unknown scheme. Never allocates.
    #[inline]
    pub fn node(&self) -> Option<NodeId> {
        NodeId::of(self)
    }

    /// As [`Self::node`], borrowed.
    #[inline]
    pub(crate) fn node_key(&self) -> Option<NodeKey<'_>> {
        match &self.0 {
            Repr::Ipn {
                fqnn: 0 | LOCAL_NODE,
                ..
            }
            | Repr::DtnNone
            | Repr::Other(_) => None,
            Repr::Ipn { fqnn, .. } => Some(NodeKey::Ipn(*fqnn)),
            Repr::Dtn(ssp) => split_dtn(ssp).map(|(name, _)| NodeKey::Dtn(name)),
        }
    }

    /// The allocator, node and service numbers of an `ipn` EID.
    pub(crate) fn ipn_parts(&self) -> Option<[u64; 3]> {
        match self.0 {
            Repr::Ipn { fqnn, service } => Some([fqnn >> 32, fqnn & LOCAL_NODE, service]),
            _ => None,
        }
    }
}

/// The node name and demux of `//name/demux`.
fn split_dtn(ssp: &str) -> Option<(&str, &str)> {
    let path = ssp.strip_prefix("//")?;
    let (name, demux) = path.split_once('/').unwrap_or((path, ""));
    (!name.is_empty()).then_some((name, demux))
}
