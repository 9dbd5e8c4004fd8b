//! Finds the entries whose two selectors match a bundle's two endpoints.

use smallvec::SmallVec;

use crate::selector_index::{POLICY_RECTANGLES, SelectorIndex};
use crate::{Eid, Selector};

/// Up to this many entries, looking at each is quicker than an index, and far smaller.
const FEW: usize = 16;

/// A bundle's endpoints, as seen from this node.
#[derive(Clone, Copy)]
pub(super) struct Ends<'a> {
    pub(super) local: &'a Eid,
    pub(super) remote: &'a Eid,
}

impl<'a> Ends<'a> {
    pub(crate) fn new(local: &'a Eid, remote: &'a Eid) -> Self {
        Self { local, remote }
    }
}

#[derive(Clone, PartialEq)]
pub(super) struct Entry {
    pub(super) id: u32,
    pub(super) local: Selector,
    pub(super) remote: Selector,
}

impl Entry {
    #[inline]
    fn matches(&self, ends: Ends<'_>) -> bool {
        self.remote.matches(ends.remote) && self.local.matches(ends.local)
    }
}

/// Ids, filed under a local and a remote selector.
pub(super) enum PairIndex<const RECTANGLES: usize = POLICY_RECTANGLES> {
    Few(Vec<Entry>),
    Many(Box<Indexes<RECTANGLES>>),
}

#[derive(Default)]
pub(super) struct Indexes<const RECTANGLES: usize> {
    local: SelectorIndex<Entry, RECTANGLES>,
    remote: SelectorIndex<Entry, RECTANGLES>,
    len: usize,
}

impl<const RECTANGLES: usize> Default for PairIndex<RECTANGLES> {
    fn default() -> Self {
        Self::Few(Vec::new())
    }
}

impl<const RECTANGLES: usize> PairIndex<RECTANGLES> {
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

    /// Visits each id that matches, once. Ids that were inserted in ascending order come in it.
    #[inline]
    pub(super) fn visit(&self, ends: Ends<'_>, mut visit: impl FnMut(u32)) {
        match self {
            Self::Few(entries) => {
                for entry in entries.iter().filter(|entry| entry.matches(ends)) {
                    visit(entry.id);
                }
            }
            Self::Many(indexes) => indexes.matching(ends).iter().copied().for_each(visit),
        }
    }
}

impl<const RECTANGLES: usize> Indexes<RECTANGLES> {
    fn matching(&self, ends: Ends<'_>) -> SmallVec<[u32; 4]> {
        let mut ids = SmallVec::new();
        self.shorter_list(ends, &mut |entry| {
            if entry.matches(ends) {
                ids.push(entry.id);
            }
        });
        ids.sort_unstable();
        ids.dedup();
        ids
    }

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
