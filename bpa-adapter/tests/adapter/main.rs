//! The adapter, through its public interface.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[cfg(feature = "udp")]
mod agents;
mod changes;
mod clock;
#[cfg(feature = "tokio")]
mod driver;
#[cfg(all(feature = "sqlite", feature = "udp"))]
mod durability;
#[cfg(feature = "udp")]
mod flood;
mod hold;
mod node;
mod pair;
#[cfg(feature = "udp")]
mod relay;
#[cfg(feature = "sqlite")]
mod sqlite;
mod support;
#[cfg(feature = "udp")]
mod udp;
