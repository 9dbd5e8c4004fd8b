//! Memory that peers share.

use std::sync::Arc;

use bp_safe_bpsec::NodeId;

use super::{Shares, cost};
use crate::sync::Lock;

/// A peer that holds no more than this never has to make room for another.
const GUARANTEED: usize = 1 << 20;

/// While a queue holds no more than this, its bundles stay in memory although the store has them.
const RESIDENT: usize = 8 << 20;

/// A number of bytes, of which no one peer gets more than half.
#[derive(Clone, Debug, Default)]
pub(crate) struct Budget(Arc<Lock<Account>>);

#[derive(Debug, Default)]
struct Account {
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
        let mut account = self.0.lock();
        let fits = account.shares.of(peer) + cost(len) <= account.limit / 2
            && account.shares.total() + cost(len) <= account.limit;
        fits.then(|| self.enter(&mut account, peer, len))
    }

    /// Charges past the limit, for a bundle that an earlier run took on.
    pub(crate) fn charge_past_limit(&self, peer: &NodeId, len: usize) -> Charge {
        self.enter(&mut self.0.lock(), peer, len)
    }

    /// Whose bundles should go so that one of `len` bytes from `peer` fits; none if it never will.
    pub(crate) fn victim(&self, peer: &NodeId, len: usize) -> Option<NodeId> {
        let account = self.0.lock();
        if cost(len) > account.limit / 2 {
            return None;
        }
        let wanted = account.shares.of(peer) + cost(len);
        let larger = |other: &&NodeId| account.shares.of(other) > wanted.max(GUARANTEED);
        Some(
            account
                .shares
                .largest()
                .filter(larger)
                .unwrap_or(peer)
                .clone(),
        )
    }

    fn enter(&self, account: &mut Account, peer: &NodeId, len: usize) -> Charge {
        account.shares.add(peer, cost(len));
        Charge {
            budget: self.clone(),
            peer: peer.clone(),
            cost: cost(len),
        }
    }
}

impl Charge {
    /// Whether so much waits that what has a record should leave memory.
    pub(crate) fn is_backlog(&self) -> bool {
        self.budget.0.lock().shares.total() > RESIDENT
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.0.lock().shares.subtract(&self.peer, self.cost);
    }
}
