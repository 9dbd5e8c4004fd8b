//! The engine's required outcomes, tested through its public interface in virtual time.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod authentication;
mod costs;
mod delivery;
mod demands;
mod derivations;
mod encodings;
mod failures;
mod floods;
mod hybrid;
mod keepalive;
mod killers;
mod layers;
mod lifecycle;
mod literal;
mod maker;
mod mixed;
mod negotiation;
mod races;
mod reload;
mod reloads;
mod restarts;
mod restores;
mod rollover;
mod stored;
mod support;
mod time;
