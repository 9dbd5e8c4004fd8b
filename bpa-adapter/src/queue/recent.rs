//! A bounded memory.

use std::collections::VecDeque;
use std::hash::Hash;

use foldhash::HashMap;

/// A map that holds only the keys of its latest `limit` insertions.
pub(crate) struct Recent<K, V> {
    values: HashMap<K, (V, u64)>,
    order: VecDeque<(K, u64)>,
    inserted: u64,
    limit: usize,
}

impl<K: Clone + Eq + Hash, V> Recent<K, V> {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            values: HashMap::default(),
            order: VecDeque::new(),
            inserted: 0,
            limit,
        }
    }

    pub(crate) fn insert(&mut self, key: K, value: V) {
        self.inserted += 1;
        self.values.insert(key.clone(), (value, self.inserted));
        self.order.push_back((key, self.inserted));
        if self.order.len() > self.limit
            && let Some((oldest, turn)) = self.order.pop_front()
            && self
                .values
                .get(&oldest)
                .is_some_and(|(_, latest)| *latest == turn)
        {
            self.values.remove(&oldest);
        }
    }

    pub(crate) fn remove(&mut self, key: &K) {
        self.values.remove(key);
    }

    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        self.values.get(key).map(|(value, _)| value)
    }
}
