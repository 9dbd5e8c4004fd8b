//! Finds the entries whose two selectors match a bundle's two endpoints.

use smallvec::SmallVec;

use crate::selector_index::SelectorIndex;
use crate::{Eid, Selector};

/// Up to this many entries, looking at each is quicker than an index, and far smaller.
const FEW: usize = 16;

/// A bundle's endpoints, as seen from this node.
#[derive(Clone, Copy)]
pub(super) struct Ends<'a> {
    pub(super) local: &'a Eid,
    pub(super) remote: &'a Eid,
}

#[derive(Clone, PartialEq)]
pub(super) struct Entry {
    pub(super) id: u32,
    pub(super) local: Selector,
    pub(super) remote: Selector,
}

/// Ids, filed under a local and a remote selector.
pub(super) enum PairIndex {
    Few(Vec<Entry>),
    Many(Box<Indexes>),
}

#[derive(Default)]
pub(super) struct Indexes {
    local: SelectorIndex<Entry>,
    remote: SelectorIndex<Entry>,
    len: usize,
}

impl Default for PairIndex {
    fn default() -> Self {
        Self::Few(Vec::new())
    }
}

impl PairIndex {
    pub(super) fn insert(&mut self, entry: Entry) {
        match self {
            Self::Few(entries) if entries.len() < FEW => entries.push(entry),
            Self::Few(entries) => {
                let entries = std::mem::take(entries);
                *self = Self::Many(Box::default());
                entries
                    .into_iter()
                    .chain([entry])
                    .for_each(|entry| self.insert(entry));
            }
            Self::Many(indexes) => {
                indexes.local.insert(&entry.local, entry.clone());
                indexes.remote.insert(&entry.remote, entry.clone());
                indexes.len += 1;
            }
        }
    }

    /// Undoes the insertion of `entry`.
    pub(super) fn remove(&mut self, entry: &Entry) {
        match self {
            Self::Few(entries) => entries.retain(|held| held.id != entry.id),
            Self::Many(indexes) => {
                indexes.local.remove(&entry.local, entry);
                indexes.remote.remove(&entry.remote, entry);
                indexes.len -= 1;
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        match self {
            Self::Few(entries) => entries.is_empty(),
            Self::Many(indexes) => indexes.len == 0,
        }
    }

    /// The ids that match, in ascending order.
    #[inline]
    pub(super) fn matching(&self, ends: Ends<'_>) -> SmallVec<[u32; 4]> {
        let mut ids = SmallVec::new();
        let mut check = |entry: &Entry| {
            if entry.remote.matches(ends.remote) && entry.local.matches(ends.local) {
                ids.push(entry.id);
            }
        };
        match self {
            Self::Few(entries) => entries.iter().for_each(check),
            Self::Many(indexes) => indexes.shorter_list(ends, &mut check),
        }
        if ids.len() > 1 {
            ids.sort_unstable();
            ids.dedup();
        }
        ids
    }
}

impl Indexes {
    /// Visits every entry that may match. Either index yields them all, and one may be crowded
    /// while the other is not: so both are read in step until one ends.
    fn shorter_list(&self, ends: Ends<'_>, visit: &mut impl FnMut(&Entry)) {
        let mut by_remote = self.remote.candidates(ends.remote);
        for _ in 0..FEW {
            let Some(entry) = by_remote.next() else {
                return;
            };
            visit(entry);
        }
        for (first, second) in by_remote.zip(self.local.candidates(ends.local)) {
            visit(first);
            visit(second);
        }
    }
}
