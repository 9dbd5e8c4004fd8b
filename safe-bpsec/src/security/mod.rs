//! Security blocks (RFC 9172) and the contexts that fill them.

mod asb;

pub use asb::SecurityBlock;
