//! The writes to one queue file, in the order that makes each safe against a crash.

use std::fs::{self, File};
use std::io::{self, IoSlice, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::Path;

use super::files;
use super::index::Place;
use super::segment::{self, HEADER_LEN};
use crate::store::Change;

/// Short entries that are at most this far apart are erased with one write.
const NEAR: u64 = 512;

pub(super) fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

/// Builds the file under another name, so that one at `path` always has a header.
pub(super) fn create(
    temporary: &Path,
    path: &Path,
    len: u64,
    puts: &[Change<'_>],
) -> io::Result<()> {
    let file = files::open_private(temporary)?;
    file.set_len(0)
        .and_then(|()| write_at(&file, 0, &segment::header(len)))
        .and_then(|()| write_entries(&file, HEADER_LEN, puts))
        .and_then(|()| fs::rename(temporary, path))
        .and_then(|()| files::sync_folder(path))
        .inspect_err(|_| drop([temporary, path].map(files::remove)))
}

/// Adds entries that take up `range`, and zeros from there to `padded`.
pub(super) fn extend(
    path: &Path,
    range: Range<u64>,
    padded: u64,
    puts: &[Change<'_>],
) -> io::Result<()> {
    let file = open(path)?;
    files::write_zeros(&file, range.end..padded)
        .and_then(|()| write_entries(&file, range.start, puts))
        // This needs no sync of its own: whole entries count even if the header is behind.
        .and_then(|()| write_at(&file, 0, &segment::header(range.end)))
        .inspect_err(|_| drop(shorten(path, range.start)))
}

fn write_entries(mut file: &File, offset: u64, puts: &[Change<'_>]) -> io::Result<()> {
    file.seek(SeekFrom::Start(offset))?;
    let values = puts.iter().map(|put| put.value.unwrap_or_default());
    let heads = (puts.iter().zip(values.clone()))
        .map(|(put, value)| segment::head(put.key, value, put.is_joined))
        .collect::<io::Result<Vec<_>>>()?;
    let parts = heads.iter().zip(values);
    let mut parts: Vec<_> = parts
        .flat_map(|(head, value)| [IoSlice::new(head), IoSlice::new(value)])
        .collect();
    let mut rest = &mut parts[..];
    while !rest.is_empty() {
        match file.write_vectored(rest) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(len) => IoSlice::advance_slices(&mut rest, len),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    file.sync_data()
}

/// Erases entries that are in order, and whose marks may be on disk already. Returns the bytes that
/// the file still takes on disk.
pub(super) fn erase(
    path: &Path,
    places: &[Place],
    is_marked: bool,
    is_tight: bool,
) -> io::Result<u64> {
    let file = open(path)?;
    // A value that was zeroed before its mark is on disk would look damaged.
    if !is_marked {
        mark(&file, places)?;
        file.sync_data()?;
    }
    for run in places.chunk_by(are_near) {
        match run {
            [long] if !is_short(long) => files::zero(&file, long.value.clone(), is_tight)?,
            _ => edit(&file, run, |entry, value| entry[value..].fill(0))?,
        }
    }
    files::allocated(&file)
}

/// Marks entries that are in order as erased, without a sync.
pub(super) fn mark(file: &File, places: &[Place]) -> io::Result<()> {
    places.chunk_by(are_near).try_for_each(|run| match run {
        [one] => write_at(file, one.offset, &[segment::ERASED]),
        _ => edit(file, run, |entry, _| entry[0] = segment::ERASED),
    })
}

fn is_short(place: &Place) -> bool {
    place.len() < files::MIN_HOLE
}

fn are_near(one: &Place, next: &Place) -> bool {
    is_short(one) && is_short(next) && next.offset <= one.value.end + NEAR
}

/// Changes a run of entries with one write. `change` gets each entry, and where its value starts.
fn edit(mut file: &File, run: &[Place], change: impl Fn(&mut [u8], usize)) -> io::Result<()> {
    let Some((first, last)) = run.first().zip(run.last()) else {
        return Ok(());
    };
    let within = |offset: u64| (offset - first.offset) as usize;
    let mut bytes = vec![0; within(last.value.end)];
    file.seek(SeekFrom::Start(first.offset))?;
    file.read_exact(&mut bytes)?;
    for place in run {
        let entry = &mut bytes[within(place.offset)..within(place.value.end)];
        change(entry, (place.value.start - place.offset) as usize);
    }
    write_at(file, first.offset, &bytes)
}

/// Returns the bytes that the file still takes on disk.
pub(super) fn shorten(path: &Path, len: u64) -> io::Result<u64> {
    let file = open(path)?;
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
