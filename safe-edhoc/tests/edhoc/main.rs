//! The handshake through its public interface.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![allow(clippy::result_large_err)]

mod appendix_a;
mod handshake;
mod hybrid;
mod lakers_peer;
mod negotiation;
mod refusals;
mod rfc9529;
mod saved;
mod support;
