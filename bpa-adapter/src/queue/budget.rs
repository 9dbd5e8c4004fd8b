//! Memory that peers share.

use std::sync::Arc;

use bp_safe_bpsec::NodeId;

use super::{Shares, cost};
use crate::sync::Lock;

/// A peer that holds no more than this never has to make room for another.
const GUARANTEED: usize = 1 << 20;

/// A number of bytes, of which no one peer gets more than half.
#[derive(Clone, Debug, Default)]
pub(crate) struct Budget(Arc<Lock<Ledger>>);

#[derive(Debug, Default)]
struct Ledger {
    limit: usize,
    shares: Shares<NodeId>,
}

/// A bundle's part of a [`Budget`], given back on drop.
#[derive(Debug)]
pub(crate) struct Charge {
    budget: Budget,
    peer: NodeId,
    cost: usize,
}

impl Budget {
    pub(crate) fn set_limit(&self, limit: usize) {
        self.0.lock().limit = limit;
    }

    pub(crate) fn charge(&self, peer: &NodeId, len: usize) -> Option<Charge> {
        let mut ledger = self.0.lock();
        let fits = ledger.shares.of(peer) + cost(len) <= ledger.limit / 2
            && ledger.shares.total() + cost(len) <= ledger.limit;
        fits.then(|| self.enter(&mut ledger, peer, len))
    }

    /// Charges past the limit, for a bundle that an earlier run took on.
    pub(crate) fn overdraw(&self, peer: &NodeId, len: usize) -> Charge {
        self.enter(&mut self.0.lock(), peer, len)
    }

    /// Whose bundles should go so that one of `len` bytes from `peer` fits; none if it never will.
    pub(crate) fn victim(&self, peer: &NodeId, len: usize) -> Option<NodeId> {
        let ledger = self.0.lock();
        if cost(len) > ledger.limit / 2 {
            return None;
        }
        let wanted = ledger.shares.of(peer) + cost(len);
        let larger = |other: &&NodeId| ledger.shares.of(other) > wanted.max(GUARANTEED);
        Some(
            ledger
                .shares
                .largest()
                .filter(larger)
                .unwrap_or(peer)
                .clone(),
        )
    }

    fn enter(&self, ledger: &mut Ledger, peer: &NodeId, len: usize) -> Charge {
        ledger.shares.add(peer, cost(len));
        Charge {
            budget: self.clone(),
            peer: peer.clone(),
            cost: cost(len),
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.0.lock().shares.subtract(&self.peer, self.cost);
    }
}
