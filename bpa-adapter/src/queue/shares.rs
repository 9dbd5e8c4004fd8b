//! Who uses how much of something.

use std::collections::{BTreeMap, BTreeSet};

/// An amount per key, with the total and the largest at hand.
#[derive(Debug)]
pub(crate) struct Shares<K> {
    amounts: BTreeMap<K, usize>,
    ranking: BTreeSet<(usize, K)>,
    /// The key that changed last. It is in neither table, so a run of changes to it costs little.
    latest: Option<(usize, K)>,
    total: usize,
}

impl<K> Default for Shares<K> {
    fn default() -> Self {
        Self {
            amounts: BTreeMap::new(),
            ranking: BTreeSet::new(),
            latest: None,
            total: 0,
        }
    }
}

impl<K: Clone + Ord> Shares<K> {
    pub(crate) fn total(&self) -> usize {
        self.total
    }

    pub(crate) fn of(&self, key: &K) -> usize {
        match &self.latest {
            Some((amount, latest)) if latest == key => *amount,
            _ => self.amounts.get(key).copied().unwrap_or(0),
        }
    }

    pub(crate) fn largest(&self) -> Option<&K> {
        let latest = self.latest.as_ref().filter(|(amount, _)| *amount > 0);
        self.ranking.last().max(latest).map(|(_, key)| key)
    }

    pub(crate) fn add(&mut self, key: &K, amount: usize) {
        self.set(key, self.of(key) + amount);
    }

    pub(crate) fn subtract(&mut self, key: &K, amount: usize) {
        self.set(key, self.of(key).saturating_sub(amount));
    }

    fn set(&mut self, key: &K, amount: usize) {
        if let Some((held, latest)) = &mut self.latest
            && latest == key
        {
            self.total = self.total - std::mem::replace(held, amount) + amount;
            return;
        }
        if let Some((key, before)) = self.amounts.remove_entry(key) {
            self.ranking.remove(&(before, key));
            self.total -= before;
        }
        self.total += amount;
        if let Some((held @ 1.., other)) = self.latest.replace((amount, key.clone())) {
            self.amounts.insert(other.clone(), held);
            self.ranking.insert((held, other));
        }
    }
}
