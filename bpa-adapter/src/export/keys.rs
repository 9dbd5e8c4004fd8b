//! What is kept of an exported SA.

use std::time::Duration;

use bp_safe_bpsec::{Key, NodeId, Sa, Sai, Terms};

use super::{jwk, named};

#[derive(PartialEq)]
pub(super) struct Exported {
    pub(super) peer: NodeId,
    pub(super) sai: Sai,
    pub(super) stem: String,
    pub(super) terms: Terms,
    /// None before the SA may send, and once it is kept only for late bundles.
    pub(super) tx: Option<Entry>,
    /// Oldest first.
    pub(super) rx: Vec<Entry>,
    /// When bundles under the newest receiving key can start to come, if this node asked for it.
    pub(super) newest_from: Duration,
}

/// The key of one direction and generation.
#[derive(PartialEq)]
pub(super) struct Entry {
    pub(super) key: Key,
    pub(super) sends: bool,
    /// Higher for a key that this process has learnt later.
    pub(super) serial: u64,
    /// The JWK members that are neither its id nor secret.
    pub(super) members: String,
}

impl Exported {
    /// `old` is the same SA as it was before. Each key that it lacks takes the next `serial`.
    pub(super) fn new(sa: &Sa, old: Option<&Self>, serial: &mut u64) -> Self {
        let mut entry = |key: &Key, sends: bool| {
            let mut known = old.iter().flat_map(|old| old.entries());
            *serial += 1;
            Entry {
                key: key.clone(),
                sends,
                serial: (known.find(|it| it.key == *key)).map_or(*serial, |it| it.serial),
                members: jwk::members(sa, key.generation, sends),
            }
        };
        Self {
            peer: sa.peer.clone(),
            sai: sa.local_sai.clone(),
            stem: named::stem(&sa.peer, &sa.policy),
            terms: sa.terms.clone(),
            tx: sa.tx.as_ref().map(|tx| entry(&tx.key, true)),
            rx: sa.rx.iter().map(|key| entry(key, false)).collect(),
            newest_from: old.map_or(Duration::ZERO, |old| old.newest_from),
        }
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.tx.iter().chain(&self.rx)
    }

    /// Whether it receives under a key that `old` lacks.
    pub(super) fn has_new_rx(&self, old: Option<&Self>) -> bool {
        let newest = |sa: &Self| sa.rx.iter().map(|entry| entry.serial).max();
        newest(self) > old.and_then(newest)
    }

    /// False while it waits for proof that the peer has the newest generation.
    pub(super) fn sends_under_newest(&self) -> bool {
        let generation = |entry: &Entry| entry.key.generation;
        self.tx.as_ref().map(generation) == self.rx.last().map(generation)
    }
}
