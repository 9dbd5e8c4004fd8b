//! The commands that drive a running daemon.

pub(crate) mod operate;
pub(crate) mod ping;
pub(crate) mod recv;
pub(crate) mod send;
