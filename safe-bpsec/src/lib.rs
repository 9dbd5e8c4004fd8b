//! The BP SAFE data plane: BPv7 bundles, EID patterns and BPSec.

#![forbid(unsafe_code)]

mod algorithm;
mod bundle;
mod eid;
mod fragment;
mod pattern;
mod plane;
mod policy;
mod refusal;
mod sa;
mod scope;
mod security;
mod selector;
mod selector_index;
mod time;
mod transit;

pub use algorithm::{Algorithm, Service};
pub use bundle::{
    Block, Buffer, Bundle, BundleBuilder, BundleError, Crc, FragmentPosition, Timestamp, block_type,
};
pub use eid::{Eid, EidError, NodeId};
pub use fragment::{FragmentError, Fragments, Reassembler, ReassemblyError, fragment};
pub use pattern::{EidPattern, PatternError};
pub use plane::{DataPlane, Evidence, Passage, Point, SaUsage, Verdict};
#[doc(hidden)]
pub use plane::{LentKey, Outline, Ticket};
pub use policy::{Mode, Peers, Policy, PolicyError};
pub use refusal::Refusal;
pub use sa::{Feedback, Generation, Key, Sa, SaError, Sai, Terms, TxKey, Usage};
pub use scope::{CoseScope, Protection, Scope};
pub use security::SecurityBlock;
pub use selector::{PatternBudget, Selector};
pub use time::{DtnTime, Interval};
pub use transit::{
    TransitError, add_age, check_carried, check_received, prepare_forward, remaining_lifetime,
    set_previous_node,
};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
