//! The records of the queues, in files that are appended to.
//!
//! An append is one write and one `fdatasync`. An erasure changes one byte in place, so it needs
//! no room. Of two live entries with one key, the later one counts.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::files::{self, io_error};
use super::index::{Index, PREFIX, Place, fault};
use super::reserve::Reserve;
use super::segment::{self, Entry, HEADER_LEN};
use super::writing::{self, create, extend, shorten};
use crate::store::{Change, ReadBack, StoreError};

/// A file takes records up to this length. A larger record has a file to itself.
const FILE_LEN: u64 = 4 << 20;

/// A sync takes about half as long if the file has not grown. So a short append that makes a file
/// grow is followed by as many zeros as the file has bytes, up to this many.
const MAX_PADDING: u64 = 512 << 10;
const SHORT_APPEND: u64 = 128 << 10;

/// What a file costs beyond its records.
const FILE_COST: u64 = 4 << 10;

/// The file that is being appended to is not compacted for less than this.
const MIN_GAIN: u64 = 32 << 10;

#[derive(Debug)]
pub(super) struct Queue {
    segments: BTreeMap<u64, Segment>,
    /// The file to append to. It is never one of an earlier run, which may end in a torn write.
    head: Option<u64>,
    /// The same for the records that compaction moves. They have outlived their neighbours, and in
    /// the head they would be moved again with each file.
    lasting: Option<u64>,
    pub(super) index: Arc<Index>,
    /// For each file, the entries that have left the index but are not yet erased on disk.
    stale: BTreeMap<u64, Vec<Place>>,
    /// A file whose stale entries have all been [marked ahead](Self::mark_ahead), and whether it has
    /// been synced since.
    marked: Option<(u64, bool)>,
    /// Whether the volume had little room at the last [`compact`](Self::compact).
    is_tight: bool,
}

/// One file.
#[derive(Debug, Default)]
struct Segment {
    len: u64,
    /// Where the zeros end that this run has written past `len`.
    padded: u64,
    /// The bytes that it takes on disk, which holes make fewer than its length.
    allocated: u64,
    /// The bytes of its entries that are in the index.
    live: u64,
    /// The room that compacting it was found to need.
    needs: u64,
}

/// The bytes that these records take in a file.
pub(super) fn size(puts: &[Change<'_>]) -> u64 {
    let size = |put: &Change<'_>| Place::of(0, put.key, put.value.unwrap_or_default()).len();
    puts.iter().map(size).sum()
}

impl Queue {
    pub(super) fn new(folder: &Path) -> Self {
        Self {
            segments: BTreeMap::new(),
            head: None,
            lasting: None,
            index: Arc::new(Index {
                folder: folder.to_owned(),
                places: Default::default(),
            }),
            stale: BTreeMap::new(),
            marked: None,
            is_tight: true,
        }
    }

    /// Reads every file, and changes none.
    pub(super) fn load(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<(), StoreError> {
        (self.segments, self.head, self.lasting, self.stale) = Default::default();
        self.marked = None;
        self.index.places.lock().clear();
        let (folder, mut numbers) = (&self.index.folder, Vec::new());
        for file in fs::read_dir(folder).map_err(io_error(folder))? {
            let name = file.map_err(io_error(folder))?.file_name();
            let number = |name: &str| name.strip_prefix(PREFIX)?.parse::<u64>().ok();
            numbers.extend(name.to_str().and_then(number));
        }
        numbers.sort_unstable();
        // Newest first, so that each key is visited once, with the value that counts.
        for number in numbers.into_iter().rev() {
            let path = self.path(number);
            files::restrict(&path, 0o600).map_err(io_error(&path))?;
            for Entry { offset, key, value } in self.read(number)?.into_iter().rev() {
                let place = Place::of(offset, &key, &value);
                if self.contains(&key) {
                    self.stale.entry(number).or_default().push(place);
                } else {
                    self.insert(&key, number, place);
                    visit(&key, &value);
                }
            }
        }
        Ok(())
    }

    pub(super) fn contains(&self, key: &[u8]) -> bool {
        self.index.holds(key)
    }

    /// Writes records durably. After a failure, some groups of joined records may be written.
    pub(super) fn append(&mut self, mut puts: &[Change<'_>]) -> Result<(), StoreError> {
        while !puts.is_empty() {
            let head = self.head.take();
            let start = head.map_or(HEADER_LEN, |number| self.segment(number).len);
            let (mut count, mut end) = (0, start);
            for group in puts.split_inclusive(|put| !put.is_joined) {
                let next = end + size(group);
                if next > FILE_LEN && end > HEADER_LEN {
                    break;
                }
                (count, end) = (count + group.len(), next);
            }
            if count == 0 {
                continue;
            }
            let (part, rest) = puts.split_at(count);
            let last = self.segments.last_key_value();
            let number = head.unwrap_or(last.map_or(0, |(number, _)| number.saturating_add(1)));
            let path = self.path(number);
            let written = head.map_or(0, |it| self.segment(it).padded).max(start);
            let pads =
                head.is_some() && end > written && end - start < SHORT_APPEND && !self.is_tight;
            let padding = if pads { end.min(MAX_PADDING) } else { 0 };
            let padded = (end + padding).min(FILE_LEN).max(end);
            match head {
                Some(_) => extend(&path, start..end, padded, part),
                None => create(&self.temporary(), &path, end, part),
            }
            .inspect_err(|_| self.marked = None)
            .map_err(io_error(&path))?;

            if self.marked == Some((number, false)) {
                self.marked = Some((number, true));
            }
            self.head = Some(number);
            let segment = self.segment(number);
            segment.allocated += padded.saturating_sub(written);
            (segment.len, segment.padded) = (end, padded.max(written));
            let mut offset = start;
            for put in part {
                let place = Place::of(offset, put.key, put.value.unwrap_or_default());
                offset = place.value.end;
                self.insert(put.key, number, place);
            }
            puts = rest;
        }
        Ok(())
    }

    /// A file of their own costs room, so on a tight volume moved records go to the head.
    fn append_moved(&mut self, puts: &[Change<'_>]) -> Result<(), StoreError> {
        if self.is_tight {
            return self.append(puts);
        }
        std::mem::swap(&mut self.head, &mut self.lasting);
        let outcome = self.append(puts);
        std::mem::swap(&mut self.head, &mut self.lasting);
        outcome
    }

    /// Has the next [`sweep`](Self::sweep) erase a record, if there is one.
    pub(super) fn forget(&mut self, key: &[u8]) {
        let removed = self.index.places.lock().remove(key);
        self.make_stale(removed);
    }

    fn make_stale(&mut self, entry: Option<(u64, Place)>) {
        if let Some((number, place)) = entry {
            let segment = self.segment(number);
            (segment.live, segment.needs) = (segment.live - place.len(), 0);
            self.stale.entry(number).or_default().push(place);
            self.marked = None;
        }
    }

    /// If all stale entries are in the head, marks them as erased, so that the next append's sync
    /// serves the next [`sweep`](Self::sweep) too. That makes up for any failure here.
    pub(super) fn mark_ahead(&mut self) {
        let head = self.head.filter(|_| self.stale.len() == 1);
        if let Some((number, places)) = head.and_then(|it| Some((it, self.stale.get_mut(&it)?))) {
            places.sort_unstable_by_key(|place| place.offset);
            let file = writing::open(&self.index.path(number));
            let outcome = file.and_then(|file| writing::mark(&file, places));
            self.marked = outcome.is_ok().then_some((number, false));
        }
    }

    /// Erases the stale entries durably. The oldest go first, so a crash uncovers none.
    pub(super) fn sweep(&mut self) -> Result<(), StoreError> {
        while let Some((&number, places)) = self.stale.iter_mut().next() {
            places.sort_unstable_by_key(|place| place.offset);
            let path = self.index.path(number);
            let is_marked = self.marked.take() == Some((number, true));
            let is_empty = self.segments.get(&number).is_none_or(|it| it.live == 0);
            if is_empty && self.head != Some(number) {
                files::remove(&path)
                    .and_then(|()| files::sync_folder(&path))
                    .map_err(io_error(&path))?;
                self.segments.remove(&number);
                self.lasting.take_if(|it| *it == number);
            } else {
                self.segment(number).allocated =
                    writing::erase(&path, places, is_marked, self.is_tight)
                        .map_err(io_error(&path))?;
            }
            self.stale.remove(&number);
        }
        Ok(())
    }

    /// Gives back the room of erased entries, by moving what is left among them. While the disk
    /// has plenty of room, that is worth it only for files that are mostly erased.
    pub(super) fn compact(
        &mut self,
        reserve: &mut Reserve,
        is_tight: bool,
    ) -> Result<(), StoreError> {
        self.is_tight = is_tight;
        self.lasting.take_if(|_| is_tight);
        // A later sweep could remove a file that is due, and a new one could then take its number.
        reserve.lend(|| self.sweep())?;
        // What is left in the file before the head is mostly about to be erased.
        let others = self.segments.keys().filter(|it| Some(**it) != self.lasting);
        let latest = others.rev().nth(1).copied().filter(|_| self.head.is_some());
        let is_due = |(number, segment): &(&u64, &Segment)| {
            let waste = segment.allocated.saturating_sub(segment.live);
            match (self.head == Some(**number), is_tight) {
                (true, _) => is_tight && waste > MIN_GAIN.max(segment.live / 4),
                (false, true) => waste + FILE_COST > segment.live / 4,
                (false, false) if [latest, self.lasting].contains(&Some(**number)) => false,
                (false, false) => waste + FILE_COST > segment.live * 3,
            }
        };
        let due: Vec<_> = self
            .segments
            .iter()
            .filter(is_due)
            .map(|it| *it.0)
            .collect();
        // The head is retired first, or else what moves into it would move again.
        self.head.take_if(|head| due.contains(head));
        for number in due {
            if self.segment(number).needs < reserve.room() {
                self.empty(number, reserve)?;
            }
        }
        Ok(())
    }

    /// Removes a file that a crash left half written.
    pub(super) fn remove_draft(&self) -> Result<(), StoreError> {
        files::remove(&self.temporary()).map_err(io_error(&self.temporary()))
    }

    /// Moves a file's records, from its end and a part at a time. On a tight volume it shortens the
    /// file after each part, and thus needs room for one record only.
    fn empty(&mut self, number: u64, reserve: &mut Reserve) -> Result<(), StoreError> {
        let (path, entries) = (self.path(number), self.read(number)?);
        let puts = entries.iter();
        let mut puts: Vec<_> = puts
            .map(|entry| Change::queued(&entry.key, Some(&entry.value), false))
            .collect();
        while let Some(last) = entries[..puts.len()].last() {
            let place = Place::of(last.offset, &last.key, &last.value);
            let (is_tight, segment) = (self.is_tight, self.segment(number));
            if is_tight && place.value.end < segment.len {
                let shortened = reserve.lend(|| shorten(&path, place.value.end));
                segment.allocated = shortened.map_err(io_error(&path))?;
                segment.len = place.value.end;
            }
            let room = reserve.room();
            if place.len() + 2 * FILE_COST >= room {
                segment.needs = place.len() + 2 * FILE_COST;
                return Ok(());
            }
            let is_near = |entry: &Entry| last.offset - entry.offset <= (room - place.len()) / 2;
            let part = puts.split_off(entries[..puts.len()].partition_point(|it| !is_near(it)));
            reserve.lend(|| self.append_moved(&part))?;
            reserve.lend(|| self.sweep())?;
        }
        if self.segments.contains_key(&number) {
            self.stale.entry(number).or_default();
        }
        self.sweep()
    }

    /// Reads the live entries of a file, and notes its size.
    fn read(&mut self, number: u64) -> Result<Vec<Entry>, StoreError> {
        let path = self.path(number);
        let mut read = || {
            let file = writing::open(&path)?;
            let segment = self.segment(number);
            (segment.len, segment.allocated) = (file.metadata()?.len(), files::allocated(&file)?);
            let contents = segment::read(&file, segment.len)?;
            // A process that was killed may have written it without a sync.
            if contents.is_unconfirmed {
                file.sync_data()?;
            }
            Ok(contents.entries)
        };
        read().map_err(fault(&path))
    }

    fn insert(&mut self, key: &[u8], number: u64, place: Place) {
        self.segment(number).live += place.len();
        let replaced = self.index.places.lock().insert(key.into(), (number, place));
        self.make_stale(replaced);
    }

    fn segment(&mut self, number: u64) -> &mut Segment {
        self.segments.entry(number).or_default()
    }

    fn path(&self, number: u64) -> PathBuf {
        self.index.path(number)
    }

    fn temporary(&self) -> PathBuf {
        self.index.folder.join(format!("{PREFIX}new"))
    }
}
