//! A bounded queue in which a flood delays and displaces only itself.

use std::collections::{BTreeMap, VecDeque};

use super::{Shares, cost};

/// One line per key, served in turn. When full, the longest line loses its newest item.
#[derive(Debug)]
pub(crate) struct FairQueue<K, T> {
    lines: BTreeMap<K, Line<T>>,
    turns: BTreeMap<u64, K>,
    next_turn: u64,
    shares: Shares<K>,
    limit: usize,
}

#[derive(Debug)]
struct Line<T> {
    turn: u64,
    items: VecDeque<(T, usize)>,
}

impl<K: Clone + Ord, T> FairQueue<K, T> {
    /// A queue of at most `limit` bytes.
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            lines: BTreeMap::new(),
            turns: BTreeMap::new(),
            next_turn: 0,
            shares: Shares::default(),
            limit,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    /// Adds an item of `len` bytes, and says how many items were dropped to stay within the limit.
    pub(crate) fn push(&mut self, key: K, item: T, len: usize) -> u64 {
        self.shares.add(&key, cost(len));
        let line = self.lines.entry(key.clone()).or_insert_with(|| {
            self.next_turn += 1;
            self.turns.insert(self.next_turn, key);
            Line {
                turn: self.next_turn,
                items: VecDeque::with_capacity(1),
            }
        });
        line.items.push_back((item, cost(len)));
        let mut dropped = 0;
        while self.shares.total() > self.limit
            && let Some(longest) = self.shares.largest().cloned()
            && self.take(&longest, VecDeque::pop_back).is_some()
        {
            dropped += 1;
        }
        dropped
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        if self.turns.len() == 1 {
            let key = self.turns.first_key_value()?.1.clone();
            return self.take(&key, VecDeque::pop_front);
        }
        let (_, key) = self.turns.pop_first()?;
        let item = self.take(&key, VecDeque::pop_front);
        if let Some(line) = self.lines.get_mut(&key) {
            self.next_turn += 1;
            line.turn = self.next_turn;
            self.turns.insert(line.turn, key);
        }
        item
    }

    fn take(
        &mut self,
        key: &K,
        end: impl FnOnce(&mut VecDeque<(T, usize)>) -> Option<(T, usize)>,
    ) -> Option<T> {
        let line = self.lines.get_mut(key)?;
        let (item, cost) = end(&mut line.items)?;
        self.shares.subtract(key, cost);
        if line.items.is_empty() {
            self.turns.remove(&line.turn);
            self.lines.remove(key);
        }
        Some(item)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_neither_displaces_nor_delays_another_line() {
        let mut queue = FairQueue::new(10 * cost(0));
        let mut dropped = 0;
        for n in 0..1000 {
            dropped += queue.push("flood", n, 0);
            if n % 400 == 20 {
                dropped += queue.push("good", -n, 0);
            }
        }
        assert_eq!(dropped, 993);
        let served: Vec<_> = std::iter::from_fn(|| queue.pop()).collect();
        assert_eq!(served, [0, -20, 1, -420, 2, -820, 3, 4, 5, 6]);
        assert!(queue.is_empty() && queue.lines.is_empty() && queue.shares.total() == 0);
    }

    #[test]
    fn a_flood_under_ever_new_keys_stays_bounded() {
        let mut queue = FairQueue::new(10 * cost(0));
        for n in 0..1000 {
            queue.push(n, (), 0);
        }
        assert_eq!((queue.lines.len(), queue.turns.len()), (10, 10));
    }
}
