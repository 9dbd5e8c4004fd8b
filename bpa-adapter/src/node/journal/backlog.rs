//! What has yet to reach the store, kept so that a part that fails holds up no other.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use foldhash::HashMap;

use super::{Batch, OnOutcome, OnSuccess, Value};
use crate::node::record::Kind;
use crate::store::{Change, StoreError};

type Outcome = Result<(), StoreError>;
type Apply<'a> = &'a dyn Fn(&[Change<'_>]) -> Outcome;

/// Records that are written together or not at all: a bundle, and its duplicate record.
#[derive(Default)]
struct Group {
    records: Vec<(Vec<u8>, Value)>,
    size: usize,
    on_success: Vec<OnSuccess>,
}

#[derive(Default)]
pub(super) struct Backlog {
    /// The few records that belong to no queue, and who waits for them.
    settings: BTreeMap<Vec<u8>, Option<Value>>,
    on_settings: Vec<OnSuccess>,
    /// Numbered in the order of arrival.
    groups: BTreeMap<u64, Group>,
    next_group: u64,
    /// The size and number of each group.
    by_size: BTreeSet<(usize, u64)>,
    /// The group that writes each key.
    owners: HashMap<Vec<u8>, u64>,
    erasures: BTreeSet<Vec<u8>>,
    /// Some of those may be of records whose place one of the groups takes.
    has_replaced: bool,
    /// Duplicate records to erase, once the settings hold the floor that takes their place.
    forgotten: BTreeSet<Vec<u8>>,
    /// Who waits for this flush: for a group, or else for the erasures.
    waiting: Vec<(Option<u64>, OnOutcome)>,
    /// Set while groups are left over from a write that failed.
    is_behind: bool,
}

impl Backlog {
    pub(super) fn extend(&mut self, batches: Vec<Batch>) {
        for batch in batches {
            let mut group = Group::default();
            for (key, value) in batch.records {
                if !Kind::of(&key).is_some_and(Kind::is_queued) {
                    self.settings.insert(key, value);
                    continue;
                }
                self.withdraw(&key);
                match value {
                    Some(value) => {
                        group.size += key.len() + value.len();
                        group.records.push((key, value));
                    }
                    None if Kind::of(&key) == Some(Kind::Seen) => drop(self.forgotten.insert(key)),
                    None => {
                        self.has_replaced |= !batch.is_final;
                        self.erasures.insert(key);
                    }
                }
            }
            let number = (!group.records.is_empty()).then_some(self.next_group);
            let waiting = batch.on_outcome.into_iter();
            self.waiting.extend(waiting.map(|it| (number, it)));
            let Some(number) = number else {
                self.on_settings.extend(batch.on_success);
                continue;
            };
            self.next_group += 1;
            group.on_success = batch.on_success;
            let keys = group.records.iter();
            self.owners
                .extend(keys.map(|(key, _)| (key.clone(), number)));
            self.by_size.insert((group.size, number));
            self.groups.insert(number, group);
        }
    }

    /// The size of the smallest group.
    pub(super) fn smallest(&self) -> Option<usize> {
        self.by_size.first().map(|(size, _)| *size)
    }

    /// Writes all that the store takes.
    pub(super) fn write(&mut self, apply: Apply<'_>) -> Outcome {
        let settings = self.write_settings(apply);
        let queues = self.write_queues(apply);
        self.is_behind = !self.groups.is_empty();
        queues.and(settings)
    }

    /// Tells those who wait for this flush whether their own part is on disk.
    pub(super) fn tell_outcomes(&mut self, outcome: &Outcome) {
        for (group, callback) in mem::take(&mut self.waiting) {
            let is_left = match group {
                Some(number) => self.groups.contains_key(&number),
                None => !self.erasures.is_empty(),
            };
            callback(if is_left { outcome.clone() } else { Ok(()) });
        }
    }

    fn write_settings(&mut self, apply: Apply<'_>) -> Outcome {
        let settings = self.settings.iter();
        let changes: Vec<_> = settings
            .map(|(key, value)| Change::new(key, value.as_deref().map(Vec::as_slice), false))
            .collect();
        apply(&changes)?;
        self.settings.clear();
        self.erasures.extend(mem::take(&mut self.forgotten));
        self.on_settings.drain(..).for_each(|callback| callback());
        Ok(())
    }

    fn write_queues(&mut self, apply: Apply<'_>) -> Outcome {
        if !self.is_behind {
            let all: Vec<_> = self.groups.keys().copied().collect();
            if self.write_part(apply, &all, true).is_ok() {
                return Ok(());
            }
        }
        // A record may take the place of one that is erased, so it goes first if it can. If it
        // cannot, the erasure may be what makes room for it.
        let written = self.write_what_fits(apply);
        if self.erasures.is_empty() {
            return written;
        }
        self.write_part(apply, &[], true)?;
        self.write_what_fits(apply)
    }

    /// Writes the oldest groups until one fails, and then the smallest until one fails. The
    /// number of attempts thus does not depend on how many groups are left.
    fn write_what_fits(&mut self, apply: Apply<'_>) -> Outcome {
        let oldest = |this: &Self, count| this.groups.keys().copied().take(count).collect();
        let smallest = |this: &Self, count| {
            let numbers = this.by_size.iter().map(|(_, number)| *number);
            numbers.take(count).collect()
        };
        let outcome = self.write_in_order(apply, oldest);
        if oldest(self, 1) == smallest(self, 1) {
            return outcome;
        }
        self.write_in_order(apply, smallest)
    }

    /// Writes the groups that `first` picks, twice as many each time, until one fails on its own.
    fn write_in_order(
        &mut self,
        apply: Apply<'_>,
        first: impl Fn(&Self, usize) -> Vec<u64>,
    ) -> Outcome {
        let mut count = 1;
        while !self.groups.is_empty() {
            count = match self.write_part(apply, &first(self, count), false) {
                Ok(()) => 2 * count,
                Err(error) if count == 1 => return Err(error),
                Err(_) => 1,
            };
        }
        Ok(())
    }

    fn write_part(&mut self, apply: Apply<'_>, numbers: &[u64], with_erasures: bool) -> Outcome {
        let mut changes = Vec::new();
        for group in numbers.iter().filter_map(|number| self.groups.get(number)) {
            let records = group.records.iter().zip((0..group.records.len()).rev());
            changes.extend(
                records.map(|((key, value), left)| {
                    Change::queued(key, Some(value.as_slice()), left > 0)
                }),
            );
        }
        if with_erasures {
            let keys = self.erasures.iter();
            changes.extend(keys.map(|key| Change {
                is_final: !self.has_replaced,
                ..Change::queued(key, None, false)
            }));
        }
        apply(&changes)?;
        if with_erasures {
            self.erasures.clear();
            self.has_replaced = false;
        }
        for number in numbers {
            let callbacks = self.remove(*number).on_success;
            callbacks.into_iter().for_each(|callback| callback());
        }
        Ok(())
    }

    /// Drops what was to happen to `key`, which a newer change overrides.
    fn withdraw(&mut self, key: &[u8]) {
        self.erasures.remove(key);
        self.forgotten.remove(key);
        if let Some(number) = self.owners.remove(key)
            && let Some(group) = self.groups.get_mut(&number)
        {
            group.records.retain(|(other, _)| other != key);
            if group.records.is_empty() {
                self.remove(number);
            }
        }
    }

    fn remove(&mut self, number: u64) -> Group {
        let group = self.groups.remove(&number).unwrap_or_default();
        self.by_size.remove(&(group.size, number));
        for (key, _) in &group.records {
            self.owners.remove(key);
        }
        group
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use super::*;

    /// A store with room for so many bytes of values.
    #[derive(Default)]
    struct Disk {
        room: usize,
        records: RefCell<BTreeMap<Vec<u8>, usize>>,
        attempts: Cell<usize>,
    }

    impl Disk {
        fn flush(&self, backlog: &mut Backlog, change: impl FnOnce(&mut Batch)) -> Outcome {
            let mut batch = Batch::default();
            change(&mut batch);
            backlog.extend(vec![batch]);
            backlog.write(&|changes| {
                self.attempts.set(self.attempts.get() + changes.len());
                let mut records = self.records.borrow().clone();
                for change in changes {
                    match change.value {
                        Some(value) => records.insert(change.key.to_vec(), value.len()),
                        None => records.remove(change.key),
                    };
                }
                if records.values().sum::<usize>() > self.room {
                    return Err(StoreError::Full("test".into()));
                }
                self.records.replace(records);
                Ok(())
            })
        }

        fn sizes(&self) -> Vec<usize> {
            self.records.borrow().values().copied().collect()
        }
    }

    fn put(id: u64, size: usize) -> impl FnOnce(&mut Batch) {
        move |batch| batch.put(Kind::Undelivered.numbered(id), vec![0; size])
    }

    fn erase(id: u64) -> impl FnOnce(&mut Batch) {
        move |batch| batch.erase(Kind::Undelivered.numbered(id))
    }

    fn disk(room: usize) -> Disk {
        Disk {
            room,
            ..Disk::default()
        }
    }

    #[test]
    fn a_payload_that_does_not_fit_holds_up_neither_smaller_ones_nor_erasures() {
        let (disk, backlog) = (disk(100), &mut Backlog::default());
        for (id, size) in [(0, 60), (1, 101), (2, 50), (3, 45), (4, 30)] {
            assert_eq!(disk.flush(backlog, put(id, size)).is_ok(), id == 0);
        }
        assert_eq!(disk.sizes(), [60, 30]);
        assert!(disk.flush(backlog, erase(0)).is_err());
        assert_eq!(disk.sizes(), [45, 30]);
        assert!(disk.flush(backlog, erase(1)).is_err());
        assert!(disk.flush(backlog, erase(4)).is_ok());
        assert_eq!(disk.sizes(), [50, 45]);
    }

    #[test]
    fn the_work_of_a_flush_does_not_grow_with_what_is_left_over() {
        let (disk, backlog) = (disk(0), &mut Backlog::default());
        for id in 0..1000 {
            assert!(disk.flush(backlog, put(id, 2000 - id as usize)).is_err());
        }
        assert!(disk.attempts.get() <= 2 * 1000 + 1);
    }
}
