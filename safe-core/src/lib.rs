//! The control plane of BP SAFE (draft-sipos-dtn-bp-safe-00), free of I/O.
//!
//! Two types matter. A [`Config`] says who this node is and what it may agree with whom. An
//! [`Engine`] takes PDUs, time and the data plane's feedback, and gives back PDUs to send, records
//! to store, and [`Event`]s that install SAs in a [`DataPlane`](bp_safe_bpsec::DataPlane).
//!
//! Most hosts want `bp-safe-adapter`, which joins the two planes to a store and a runtime.

#![forbid(unsafe_code)]
// The simulator and the replay read parts of the engine that nothing else does.
#![cfg_attr(not(all(feature = "replay", feature = "sim")), allow(dead_code))]

mod activity;
mod agenda;
mod calendar;
mod codec;
mod config;
mod context;
mod digest;
mod engine;
mod error;
mod event;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod peer;
pub mod pki;
#[cfg(any(feature = "replay", not(feature = "minimal")))]
pub mod replay;
mod sa;
mod schedule;
#[cfg(any(feature = "sim", not(feature = "minimal")))]
pub mod sim;
mod status;
mod store;
mod time;
mod wire;

pub use config::{
    Authentication, Capabilities, Config, ConfigError, IdentifierLengths, Lifetime, PeerConfig,
    SaPolicy, Start, Validity,
};
pub use engine::Engine;
pub use error::{Dropped, Failure, RequestError, RestoreError};
pub use event::{Event, Notice, Received, RequestId, Transmit, Write};
pub use status::{ActivityStatus, PeerState, PeerStatus, PrimaryStatus, SaState, SaStatus, Status};
pub use time::Now;
pub use wire::pdu::{Pdu, PduError};
pub use wire::proposal::Wire;
pub use wire::step::{ActivityKind, Step, Summary};
