//! A snapshot of the engine for operators. It holds no secrets.

use std::collections::BTreeMap;
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, Generation, NodeId, Sai, Terms, Usage};

use crate::error::Failure;
use crate::time::{LinkTick, Timer};
use crate::wire::step::Step;

/// Every peer, and the engine's counters.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// This node.
    pub node: NodeId,
    /// The configured peers, and the nodes that patterns have admitted, ordered by node.
    pub peers: Vec<PeerStatus>,
    /// By how much, at least, the date is behind one at which this node has already run.
    pub clock_behind: Option<Duration>,
    /// Counts since the engine started, by stable name.
    pub counters: BTreeMap<String, u64>,
}

/// One peer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerStatus {
    /// The peer.
    pub node: NodeId,
    /// Where the relationship stands.
    pub state: PeerState,
    /// What the host last said of the link.
    pub link_up: bool,
    /// Whether there are keys to send under, and all of them come from a hybrid key exchange.
    pub hybrid: bool,
    /// The newest primary SA that both sides are known to hold.
    pub primary: Option<PrimaryStatus>,
    /// Primary SAs beside that one: being established, superseded or closing.
    pub other_primaries: usize,
    /// The secondary SAs, ordered by name and validity.
    pub sas: Vec<SaStatus>,
    /// The steps that wait for an answer.
    pub activities: Vec<ActivityStatus>,
    /// The latest failure, for as long as it holds, and how long ago it was.
    pub last_failure: Option<(Failure, Duration)>,
    /// When the credential with which the peer last authenticated expires, or else a certificate on
    /// its path. `None` if it never does, if there is no SA, or if time is not checked.
    pub credential_expires: Option<DtnTime>,
    /// When the first of the credentials that this node presents to the peer expires.
    pub own_credential_expires: Option<DtnTime>,
    /// When the first of the CRLs that the peer is checked against is due to be replaced.
    pub crl_expires: Option<DtnTime>,
}

/// Where the relationship with a peer stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PeerState {
    /// No primary SA, and no handshake.
    Idle,
    /// No primary SA yet, but a handshake is under way.
    Connecting,
    /// A primary SA exists.
    Established,
    /// The last primary SA is being torn down.
    Closing,
}

impl PeerState {
    /// A stable lower-case name.
    pub fn label(self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::Connecting => "connecting",
            Self::Established => "established",
            Self::Closing => "closing",
        }
    }
}

/// A primary SA.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PrimaryStatus {
    /// Our identifier for it.
    pub local_sai: Sai,
    /// The peer's identifier for it.
    pub peer_sai: Sai,
    /// The EDHOC cipher suite.
    pub suite: i64,
    /// Whether this node initiated the handshake.
    pub initiator: bool,
    /// The generation of the sending key.
    pub generation: Generation,
    /// The age of the sending key.
    pub age: Duration,
    /// The time until the next rekey by age.
    pub rekey_in: Option<Duration>,
}

/// A secondary SA.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SaStatus {
    /// The name of its policy.
    pub name: String,
    /// Our identifier for it.
    pub local_sai: Sai,
    /// The peer's identifier for it.
    pub peer_sai: Sai,
    /// What was agreed.
    pub terms: Terms,
    /// Whether its keys come from a hybrid key exchange.
    pub hybrid: bool,
    /// Whether it can send and, if not, why.
    pub state: SaState,
    /// The generation of the sending key.
    pub generation: Generation,
    /// How many generations of receive keys are held.
    pub receive_keys: usize,
    /// The age of the sending key.
    pub age: Duration,
    /// The time until the next rekey by age.
    pub rekey_in: Option<Duration>,
    /// The reserved use that restarts counted as spent. The data plane's figures for this key,
    /// less these, are what was really sent.
    pub skipped: Usage,
}

/// Whether a secondary SA can send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SaState {
    /// It sends and receives.
    Active,
    /// It receives, and will send once the peer has shown that it has the keys.
    Unconfirmed,
    /// Its validity interval has not begun, or the node has no clock to tell.
    Future,
    /// Its validity interval is over: it serves only bundles created within it.
    Expired,
    /// Its sending key has reached the algorithm's limit, and waits for a rekey.
    Exhausted,
    /// It only receives, or is being torn down.
    Retired,
}

impl SaState {
    /// A stable lower-case name.
    pub fn label(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Unconfirmed => "unconfirmed",
            Self::Future => "future",
            Self::Expired => "expired",
            Self::Exhausted => "exhausted",
            Self::Retired => "retired",
        }
    }
}

/// A step that was sent and waits for its answer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ActivityStatus {
    /// The step.
    pub step: Step,
    /// How long it has waited while the link was up.
    pub waiting: Duration,
    /// How often it was sent again.
    pub retransmissions: u32,
}

impl ActivityStatus {
    pub(crate) fn of(step: Step, timer: &Timer, now: LinkTick) -> Self {
        Self {
            step,
            waiting: now.since(timer.started),
            retransmissions: timer.retransmissions,
        }
    }
}
