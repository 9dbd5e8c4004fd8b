//! The SA tables of draft §3.3 and §3.4.

mod partial_iv;
mod primary;
mod secondary;
mod sending;
mod table;

pub(crate) use partial_iv::{ReceivedCounter, SentCounter};
pub(crate) use primary::{Closing, End, Handshake, Presented, Primary, PrimaryKeys, Probe};
pub(crate) use secondary::{Parent, Phase, ReceiveKey, Secondary};
pub(crate) use sending::SendKey;
pub(crate) use table::Secondaries;

/// Orders what happened with one peer. Unlike a clock, it never gives two events the same value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub(crate) u64);

impl Moment {
    pub(crate) fn advance(&mut self) -> Self {
        self.0 += 1;
        *self
    }
}

/// What a teardown does with the receive keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Manner {
    /// They go at once.
    Erase,
    /// They stay for the retention time.
    Retire,
}
