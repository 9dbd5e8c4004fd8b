//! SAFE attached to real Hardy agents, which are joined by a network that the tests control.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod changes;
mod export;
mod guards;
#[path = "../../examples/engine/host.rs"]
mod host;
#[path = "../../examples/hardy/mailbox.rs"]
mod mailbox;
mod net;
#[path = "../../examples/shared/peers.rs"]
mod peers;
mod station;
mod storage;
mod traffic;
mod waiting;
