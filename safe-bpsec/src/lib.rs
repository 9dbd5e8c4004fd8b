//! The BP SAFE data plane: BPv7 bundles, EID patterns and BPSec.

#![forbid(unsafe_code)]

mod eid;
mod item;
mod pattern;
mod selector;
mod selector_index;
mod time;

pub use eid::{Eid, EidError, NodeId};
pub use pattern::{EidPattern, PatternError};
pub use selector::Selector;
pub use time::{DtnTime, Interval};
