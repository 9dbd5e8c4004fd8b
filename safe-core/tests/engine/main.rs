//! The engine's required outcomes, tested through its public interface in virtual time.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod authentication;
mod costs;
mod delivery;
mod demands;
mod derivations;
mod encodings;
mod floods;
mod killers;
mod lifecycle;
#[path = "../../../safe-edhoc/tests/credential/maker.rs"]
mod maker;
mod mixed;
mod negotiation;
mod reload;
mod reloads;
mod rollover;
mod stored;
mod support;
