//! EIDs, patterns and selectors, through the public interface.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod eid;
mod pattern;
mod set_logic;
