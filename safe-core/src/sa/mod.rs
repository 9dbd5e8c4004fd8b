//! The tables of draft §3.2 to §3.4: activity states, primary SAs and secondary SAs.

mod activities;
mod capabilities;
mod handshake;
mod index_set;
mod partial_iv;
mod primary;
mod secondary;
mod sending;
mod table;

pub(crate) use activities::{Activities, Activity, Offer, Rekey, Side, Target, Transport, Work};
pub(crate) use capabilities::{LEAST_CAS, PeerCapabilities};
pub(crate) use handshake::{Handshake, Presented};
pub(crate) use index_set::{IndexSet, MAX_OWN_GAPS};
pub(crate) use partial_iv::{ReceivedCounter, SentCounter};
pub(crate) use primary::{Closing, End, Primary, PrimaryKeys, Probe};
pub(crate) use secondary::{Parent, Phase, ReceiveKey, Secondary};
pub(crate) use sending::SendKey;
pub(crate) use table::Secondaries;

/// What a teardown does with the receive keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Teardown {
    /// They go at once.
    Erase,
    /// They stay for the retention time.
    Retire,
}
