//! Remembers every activity that the peer has begun, so that a late duplicate starts none again.

use std::collections::BTreeMap;

/// The most gaps in the peer's numbering: those of its open activities, which are fewer than half
/// of this, and those that it leaves for good.
const MAX_RANGES: usize = 2048;
/// With this many gaps left for good in our own numbering, a primary SA is replaced.
pub(crate) const MAX_OWN_GAPS: u32 = 1024;

/// Inclusive ranges by their start. The first is the low-water mark.
#[derive(Debug, Default)]
pub(crate) struct IndexSet {
    /// The last index of each range, by its first.
    pub(crate) ranges: BTreeMap<u64, u64>,
}

impl IndexSet {
    pub(crate) fn contains(&self, index: u64) -> bool {
        self.ranges
            .range(..=index)
            .next_back()
            .is_some_and(|(_, end)| index <= *end)
    }

    /// Adds an index that is not in the set. False if that would open one gap too many.
    pub(crate) fn insert(&mut self, index: u64) -> bool {
        let before = self.ranges.range(..index).next_back();
        let start = before
            .filter(|(_, end)| **end == index - 1)
            .map(|(start, _)| *start);
        let end = index
            .checked_add(1)
            .and_then(|next| self.ranges.remove(&next));
        if start.is_none() && self.ranges.len() >= MAX_RANGES {
            return false;
        }
        self.ranges
            .insert(start.unwrap_or(index), end.unwrap_or(index));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indexes_in_any_order_merge_into_one_range() {
        let mut set = IndexSet::default();
        let order: Vec<u64> = (0..101).map(|n| n * 37 % 101 + 1).collect();
        for (count, &index) in order.iter().enumerate() {
            assert!(set.insert(index));
            assert!((0..=102).all(|i| set.contains(i) == order[..=count].contains(&i)));
        }
        assert_eq!(set.ranges, BTreeMap::from([(1, 101)]));
    }

    #[test]
    fn gaps_are_limited_but_can_always_be_filled() {
        let mut set = IndexSet::default();
        assert!((1..=MAX_RANGES as u64).all(|n| set.insert(3 * n)));
        assert!(!set.insert(u64::MAX));
        assert!(set.insert(2) && set.insert(4) && set.insert(5));
        assert!(set.insert(u64::MAX));
    }
}
