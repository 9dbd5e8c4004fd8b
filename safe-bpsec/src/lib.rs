//! The BP SAFE data plane: BPv7 bundles, EID patterns and BPSec.

#![forbid(unsafe_code)]

mod eid;
mod item;
mod time;

pub use eid::{Eid, EidError, NodeId};
pub use time::{DtnTime, Interval};
