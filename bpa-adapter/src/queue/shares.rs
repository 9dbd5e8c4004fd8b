//! Who uses how much of something.

use std::collections::{BTreeMap, BTreeSet};

/// An amount per key, with the total and the largest at hand.
#[derive(Debug)]
pub(crate) struct Shares<K> {
    amounts: BTreeMap<K, usize>,
    ranking: BTreeSet<(usize, K)>,
    total: usize,
}

impl<K> Default for Shares<K> {
    fn default() -> Self {
        Self {
            amounts: BTreeMap::new(),
            ranking: BTreeSet::new(),
            total: 0,
        }
    }
}

impl<K: Clone + Ord> Shares<K> {
    pub(crate) fn total(&self) -> usize {
        self.total
    }

    pub(crate) fn of(&self, key: &K) -> usize {
        self.amounts.get(key).copied().unwrap_or(0)
    }

    pub(crate) fn largest(&self) -> Option<&K> {
        self.ranking.last().map(|(_, key)| key)
    }

    pub(crate) fn add(&mut self, key: &K, amount: usize) {
        self.set(key, self.of(key) + amount);
    }

    pub(crate) fn subtract(&mut self, key: &K, amount: usize) {
        self.set(key, self.of(key).saturating_sub(amount));
    }

    fn set(&mut self, key: &K, amount: usize) {
        let before = if amount == 0 {
            self.amounts.remove(key)
        } else {
            self.amounts.insert(key.clone(), amount)
        };
        if let Some(before) = before {
            self.ranking.remove(&(before, key.clone()));
            self.total -= before;
        }
        if amount != 0 {
            self.ranking.insert((amount, key.clone()));
            self.total += amount;
        }
    }
}
