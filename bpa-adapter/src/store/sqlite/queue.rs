//! The records of the queues, in files that are appended to.
//!
//! An append is one write and one `fdatasync`. An erasure changes one byte in place, so it needs
//! no room. Of two live entries with one key, the later one counts.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::files::{self, io_error};
use super::index::{Index, PREFIX, Place, fault};
use super::reserve::Reserve;
use super::segment::{self, Entry, HEADER_LEN};
use crate::store::{Change, ReadBack, StoreError};

/// A file takes records up to this length. A larger record has a file to itself.
const FILE_LEN: u64 = 4 << 20;

/// What a file costs beyond its records.
const FILE_COST: u64 = 4 << 10;

/// The file that is being appended to is not compacted for less than this.
const MIN_GAIN: u64 = 32 << 10;

/// Short entries that are at most this far apart are erased with one write.
const NEAR: u64 = 512;

#[derive(Debug)]
pub(super) struct Queue {
    segments: BTreeMap<u64, Segment>,
    /// The file to append to. It is never one of an earlier run, which may end in a torn write.
    head: Option<u64>,
    pub(super) index: Arc<Index>,
    /// For each file, the entries that have left the index but are not yet erased on disk.
    stale: BTreeMap<u64, Vec<Place>>,
    /// Whether the volume had little room at the last [`compact`](Self::compact).
    is_tight: bool,
}

/// One file.
#[derive(Debug, Default)]
struct Segment {
    len: u64,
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
            index: Arc::new(Index {
                folder: folder.to_owned(),
                places: Default::default(),
            }),
            stale: BTreeMap::new(),
            is_tight: true,
        }
    }

    /// Reads every file, and changes none.
    pub(super) fn load(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<(), StoreError> {
        (self.segments, self.head, self.stale) = Default::default();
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
            match head {
                Some(_) => extend(&path, start..end, part),
                None => create(&self.temporary(), &path, end, part),
            }
            .map_err(io_error(&path))?;

            self.head = Some(number);
            let segment = self.segment(number);
            (segment.len, segment.allocated) = (end, segment.allocated + end - start);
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
        }
    }

    /// Erases the stale entries durably. The oldest go first, so a crash uncovers none.
    pub(super) fn sweep(&mut self) -> Result<(), StoreError> {
        while let Some((&number, places)) = self.stale.iter_mut().next() {
            places.sort_unstable_by_key(|place| place.offset);
            let path = self.index.path(number);
            let is_empty = self.segments.get(&number).is_none_or(|it| it.live == 0);
            if is_empty && self.head != Some(number) {
                files::remove(&path)
                    .and_then(|()| files::sync_folder(&path))
                    .map_err(io_error(&path))?;
                self.segments.remove(&number);
            } else {
                self.segment(number).allocated =
                    erase(&path, places, self.is_tight).map_err(io_error(&path))?;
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
        let is_due = |(number, segment): &(&u64, &Segment)| {
            let waste = segment.allocated.saturating_sub(segment.live);
            match (self.head == Some(**number), is_tight) {
                (true, _) => is_tight && waste > MIN_GAIN.max(segment.live / 4),
                (false, true) => waste + FILE_COST > segment.live / 4,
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

    /// Moves a file's records to the head, from its end and a part at a time, and shortens the file
    /// after each part. It thus needs room for one record only.
    fn empty(&mut self, number: u64, reserve: &mut Reserve) -> Result<(), StoreError> {
        self.sweep()?;
        if !self.segments.contains_key(&number) {
            return Ok(());
        }
        let (path, entries) = (self.path(number), self.read(number)?);
        let puts = entries.iter();
        let mut puts: Vec<_> = puts
            .map(|entry| Change::queued(&entry.key, Some(&entry.value), false))
            .collect();
        while let Some(last) = entries[..puts.len()].last() {
            let place = Place::of(last.offset, &last.key, &last.value);
            let segment = self.segment(number);
            if place.value.end < segment.len {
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
            reserve.lend(|| self.append(&part))?;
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
            let file = File::options().read(true).write(true).open(&path)?;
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

/// Builds the file under another name, so that one at `path` always has a header.
fn create(temporary: &Path, path: &Path, len: u64, puts: &[Change<'_>]) -> io::Result<()> {
    let file = files::open_private(temporary)?;
    file.set_len(0)
        .and_then(|()| write_at(&file, 0, &segment::header(len)))
        .and_then(|()| write_entries(&file, HEADER_LEN, puts))
        .and_then(|()| fs::rename(temporary, path))
        .and_then(|()| files::sync_folder(path))
        .inspect_err(|_| drop([temporary, path].map(files::remove)))
}

fn extend(path: &Path, range: Range<u64>, puts: &[Change<'_>]) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    write_entries(&file, range.start, puts)
        // This needs no sync of its own: whole entries count even if the header is behind.
        .and_then(|()| write_at(&file, 0, &segment::header(range.end)))
        .inspect_err(|_| drop(shorten(path, range.start)))
}

fn write_entries(mut file: &File, offset: u64, puts: &[Change<'_>]) -> io::Result<()> {
    file.seek(SeekFrom::Start(offset))?;
    let mut writer = BufWriter::with_capacity(1 << 16, file);
    for put in puts {
        let value = put.value.unwrap_or_default();
        writer.write_all(&segment::head(put.key, value, put.is_joined)?)?;
        writer.write_all(value)?;
    }
    writer.flush()?;
    file.sync_data()
}

/// Erases entries that are in order. Returns the bytes that the file still takes on disk.
fn erase(path: &Path, places: &[Place], is_tight: bool) -> io::Result<u64> {
    let mut file = File::options().read(true).write(true).open(path)?;
    let is_short = |place: &Place| place.len() < files::MIN_HOLE;
    let are_near = |one: &Place, next: &Place| {
        is_short(one) && is_short(next) && next.offset <= one.value.end + NEAR
    };
    let mut runs = Vec::new();
    for run in places.chunk_by(are_near) {
        let (first, last) = (&run[0], &run[run.len() - 1]);
        let len = if is_short(first) {
            last.value.end - first.offset
        } else {
            1
        };
        let mut bytes = vec![0; len as usize];
        if is_short(first) {
            file.seek(SeekFrom::Start(first.offset))?;
            file.read_exact(&mut bytes)?;
        }
        for place in run {
            bytes[(place.offset - first.offset) as usize] = segment::ERASED;
        }
        write_at(&file, first.offset, &bytes)?;
        runs.push((run, bytes));
    }
    // A value that was zeroed before its mark is on disk would look damaged.
    file.sync_data()?;
    for (run, mut bytes) in runs {
        if !is_short(&run[0]) {
            files::zero(&file, run[0].value.clone(), is_tight)?;
            continue;
        }
        let within = |offset: u64| (offset - run[0].offset) as usize;
        for place in run {
            bytes[within(place.value.start)..within(place.value.end)].fill(0);
        }
        write_at(&file, run[0].offset, &bytes)?;
    }
    files::allocated(&file)
}

/// Returns the bytes that the file still takes on disk.
fn shorten(path: &Path, len: u64) -> io::Result<u64> {
    let file = File::options().write(true).open(path)?;
    write_at(&file, 0, &segment::header(len))?;
    file.sync_data()?;
    file.set_len(len)?;
    file.sync_data()?;
    files::allocated(&file)
}

fn write_at(mut file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    file.seek(SeekFrom::Start(offset))?;
    file.write_all(bytes)
}
