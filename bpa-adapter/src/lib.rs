//! Joins BP SAFE to a BPv7 agent.
//!
//! Take the highest layer that suits you.
//!
//! | Type | Feature | Gives |
//! | --- | --- | --- |
//! | [`Node`] | none | The engine, the data plane, a [`Store`], and queues for bundles that wait for keys. No sockets, threads or clocks |
//! | `Driver` | `tokio` | A `Node` that runs by itself, with an async interface |
//! | `udp::Agent` | `udp` | A small BPv7 agent over UDP, TCPCLv4 and MTCP, built on the `Driver` |
//! | `hardy::Agent` | `hardy` | A Hardy agent with SAFE attached, built on the `Driver` |
//!
//! The feature `sqlite` adds `SqliteStore`, and `tls` adds TLS to TCPCL.
//!
//! Logs go through `tracing`. Each line that traffic can
//! cause has a field `reason` with a fixed label, by which a subscriber should limit its rate.

#![forbid(unsafe_code)]
// The agents use parts of the node that nothing else does.
#![cfg_attr(not(feature = "udp"), allow(dead_code, unreachable_pub))]

#[cfg(feature = "udp")]
mod agent;
#[cfg(feature = "tokio")]
mod driver;
mod error;
mod event;
mod export;
#[cfg(all(feature = "fuzzing", target_os = "linux"))]
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
#[cfg(feature = "hardy")]
pub mod hardy;
#[cfg(feature = "udp")]
mod link;
mod node;
mod options;
mod program;
mod queue;
mod settings;
mod status;
mod store;
mod sync;
#[cfg(feature = "udp")]
pub mod udp;

#[cfg(feature = "tokio")]
pub use driver::Driver;
pub use error::{Discard, Error};
pub use event::{Event, Request};
pub use export::ExportFormat;
pub use gateway::{Gateway, GatewayPort, GatewayStatus};
pub use node::pdu::Pdu;
pub use node::queued::Receipt;
#[cfg(feature = "sim")]
pub use node::sim::mixed_scenario;
pub use node::stage::Stage;
pub use node::traffic::{Outcome, Released};
pub use node::{Node, Wake};
pub use options::{Clock, Limits, Options, os_rng};
pub use program::Program;
pub use settings::{Route, Settings, TlsIdentity, Transport};
pub use status::{BridgeStatus, PathStatus, SessionState, SessionStatus, Status, Wait, Waiting};
#[cfg(feature = "sqlite")]
pub use store::SqliteStore;
pub use store::{Change, MemoryStore, Store, StoreError};

// The file is a link to `docs/embedding.md`, which `cargo package` replaces by a copy.
#[cfg(all(doctest, feature = "hardy", feature = "sqlite"))]
#[doc = include_str!("../embedding.md")]
struct EmbeddingGuide;
