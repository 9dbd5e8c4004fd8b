//! One peer's secondary SAs. Every change is noted, for the store and for the data plane.

use std::collections::{BTreeMap, BTreeSet};

use bp_safe_bpsec::Sai;

use super::{Phase, Secondary};
use crate::wire::fault::Fault;

/// The most secondary SAs per peer, retired ones included.
const MAX_SECONDARIES: usize = 8192;

/// The SAs by local SAI.
#[derive(Debug, Default)]
pub(crate) struct Secondaries {
    /// The SAs. They are boxed, since a map with one entry has room for several.
    held: BTreeMap<Sai, Box<Secondary>>,
    /// Added, changed or removed since the last successful commit.
    pub(crate) changed: BTreeSet<Sai>,
    /// They have been loaded from the store, and the data plane has none of them yet.
    pub(crate) are_uninstalled: bool,
}

impl Secondaries {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Secondary> {
        self.held.values().map(|sa| &**sa)
    }

    pub(crate) fn children(&self, primary: &Sai) -> impl Iterator<Item = &Secondary> {
        self.iter().filter(move |sa| sa.is_child_of(primary))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub(crate) fn get(&self, sai: &Sai) -> Option<&Secondary> {
        self.held.get(sai).map(|sa| &**sa)
    }

    pub(crate) fn get_mut(&mut self, sai: &Sai) -> Option<&mut Secondary> {
        let sa = self.held.get_mut(sai)?;
        self.changed.insert(sai.clone());
        Some(sa)
    }

    /// The SA that the peer calls `peer_sai`. It may give a new SA the SAI of a closed one.
    pub(crate) fn named_by_peer(&self, primary: &Sai, peer_sai: &Sai) -> Option<&Secondary> {
        let named = self
            .iter()
            .filter(|sa| sa.peer_sai == *peer_sai && sa.is_child_of(primary));
        named.max_by_key(|sa| (sa.is_live(), sa.phase != Phase::Retired))
    }

    /// Applies `change` to the SAs that `select` picks.
    pub(crate) fn update(
        &mut self,
        select: impl FnMut(&Secondary) -> bool,
        mut change: impl FnMut(&mut Secondary),
    ) {
        self.revise(select, |sa| {
            change(sa);
            true
        });
    }

    /// Like [`update`](Self::update), but `change` says whether it has made a difference.
    pub(crate) fn revise(
        &mut self,
        mut select: impl FnMut(&Secondary) -> bool,
        mut change: impl FnMut(&mut Secondary) -> bool,
    ) {
        for (sai, sa) in self.held.iter_mut().filter(|(_, sa)| select(sa)) {
            if change(sa) {
                self.changed.insert(sai.clone());
            }
        }
    }

    /// For a change that the store learns of in another way.
    pub(crate) fn unnoted(&mut self) -> impl Iterator<Item = &mut Secondary> {
        self.held.values_mut().map(|sa| &mut **sa)
    }

    /// Adds an SA that the store has.
    pub(crate) fn load(&mut self, sa: Box<Secondary>) {
        self.are_uninstalled = true;
        self.held.insert(sa.local_sai.clone(), sa);
    }

    /// Makes room for one more SA, if need be at the cost of the oldest that has retired or expired.
    pub(crate) fn make_room(&mut self) -> Result<(), Fault> {
        if self.held.len() < MAX_SECONDARIES {
            return Ok(());
        }
        let spent = self.iter().filter(|sa| sa.is_spent());
        let oldest = spent
            .min_by_key(|sa| sa.born)
            .map(|sa| sa.local_sai.clone());
        let oldest = oldest.ok_or_else(|| Fault::mismatch("SAs", "one more", MAX_SECONDARIES))?;
        self.remove_where(|sa| sa.local_sai == oldest);
        Ok(())
    }

    pub(crate) fn insert(&mut self, sa: Secondary) {
        self.changed.insert(sa.local_sai.clone());
        self.held.insert(sa.local_sai.clone(), Box::new(sa));
    }

    pub(crate) fn remove_where(&mut self, mut select: impl FnMut(&Secondary) -> bool) {
        let removed = self.held.extract_if(.., |_, sa| select(sa));
        self.changed.extend(removed.map(|(sai, _)| sai));
    }
}
