//! Why a call failed, and why a bundle went no further.

use bp_safe_bpsec::{BundleError, Eid, FragmentError, ReassemblyError, Refusal, TransitError};
use bp_safe_core::{ConfigError, Failure, RequestError, RestoreError};

use crate::store::StoreError;

/// Why a node did not start, or did not do what its operator asked.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The configuration is invalid.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A setting of the adapter is invalid.
    #[error("{0}")]
    Setting(String),
    /// The stored state cannot be used.
    #[error(transparent)]
    Restore(#[from] RestoreError),
    /// The store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The request was not started.
    #[error(transparent)]
    Request(#[from] RequestError),
    /// The request was started, and failed.
    #[error(transparent)]
    Failed(#[from] Failure),
    /// The endpoint is not on this node.
    #[error("{0} is not an endpoint of this node")]
    NotLocal(Eid),
    /// The node is a gateway, and has no payloads for readers of its own.
    #[error("this node is a gateway, so its agent gets the bundles")]
    IsGateway,
    /// The operating system refused something.
    #[error("{0}")]
    Io(String),
    /// The node has been shut down.
    #[error("the node has stopped")]
    Stopped,
}

/// Why a bundle was dropped.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Discard {
    /// The data plane refused it.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// It is no BPv7 bundle.
    #[error("not a bundle: {0}")]
    Malformed(#[from] BundleError),
    /// It came in a form of its convergence layer that this agent does not read.
    #[error("it is {0}, and this agent reads only bare bundles")]
    Framing(&'static str),
    /// RFC 9171 says to delete it.
    #[error(transparent)]
    Transit(#[from] TransitError),
    /// It is too large for the link, and cannot be fragmented.
    #[error(transparent)]
    Fragment(#[from] FragmentError),
    /// It is a fragment that cannot be used.
    #[error(transparent)]
    Reassembly(#[from] ReassemblyError),
    /// It is no SAFE bundle for this node (draft section 4.5).
    #[error(
        "a SAFE bundle must be whole, and go from one singleton endpoint to this node's SAFE endpoint"
    )]
    NotSafe,
    /// It came from a gateway's agent, and has the SAFE endpoint as its source.
    #[error("it is from the SAFE endpoint, which only the engine may use")]
    Reserved,
    /// Its queue is at its limit.
    #[error("its queue is full")]
    Full,
    /// Its lifetime ended.
    #[error("its lifetime has ended")]
    Expired,
    /// No route leads to its destination, or this node does not forward.
    #[error("there is no route to its destination")]
    NoRoute,
    /// It has come back to its source, or keeps coming round.
    #[error("it is going round in a circle; check the routes")]
    Looping,
    /// An exported policy covers it, and this agent does not run BPSec itself or has not met it.
    #[error("its policy's keys are exported to another agent, so this one cannot carry it")]
    Exported,
    /// Its payload is encrypted, and not under an SA of this node.
    #[error("its payload is encrypted under no SA of this node")]
    Encrypted,
    /// It has been delivered before.
    #[error("it has been delivered before")]
    Duplicate,
    /// It is older than all the bundles remembered from its source, so it may be a duplicate.
    #[error("it is too old to tell from a replay")]
    TooOld,
    /// The next hop has refused it for good.
    #[error("the next hop refused it as not acceptable")]
    Unacceptable,
    /// The node has been shut down.
    #[error("the node has stopped")]
    Stopped,
}

impl Discard {
    /// A stable name for counters and logs.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Refused(refusal) => refusal.label(),
            Self::Malformed(_) => "malformed",
            Self::Framing(_) => "framing",
            Self::Transit(error) => error.label(),
            Self::Fragment(error) => error.label(),
            Self::Reassembly(error) => error.label(),
            Self::NotSafe => "not_safe",
            Self::Reserved => "reserved",
            Self::Full => "queue_full",
            Self::Expired => "expired",
            Self::NoRoute => "no_route",
            Self::Looping => "looping",
            Self::Exported => "exported",
            Self::Encrypted => "encrypted",
            Self::Duplicate => "duplicate",
            Self::TooOld => "too_old",
            Self::Unacceptable => "unacceptable",
            Self::Stopped => "stopped",
        }
    }
}
