//! What the store asks of the file system.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::Path;

use crate::store::StoreError;

/// The bytes of a volume. Both are `u64::MAX` where the system does not say.
pub(super) struct Volume {
    pub(super) size: u64,
    pub(super) free: u64,
}

#[cfg_attr(not(unix), allow(unused_variables))]
pub(super) fn volume(folder: &Path) -> Volume {
    #[cfg(unix)]
    if let Ok(found) = rustix::fs::statvfs(folder)
        && found.f_blocks > 0
    {
        return Volume {
            size: found.f_blocks.saturating_mul(found.f_frsize),
            free: found.f_bavail.saturating_mul(found.f_frsize),
        };
    }
    Volume {
        size: u64::MAX,
        free: u64::MAX,
    }
}

/// A file's length, less its holes.
pub(super) fn allocated(file: &File) -> io::Result<u64> {
    let metadata = file.metadata()?;
    #[cfg(unix)]
    let on_disk = std::os::unix::fs::MetadataExt::blocks(&metadata) * 512;
    #[cfg(not(unix))]
    let on_disk = u64::MAX;
    Ok(metadata.len().min(on_disk))
}

/// Turns part of a file into a hole, which reads as zeros. False if the system cannot.
#[cfg(target_os = "linux")]
pub(super) fn punch(file: &File, range: &Range<u64>) -> bool {
    use rustix::fs::{FallocateFlags, fallocate};
    let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    fallocate(file, hole, range.start, range.end - range.start).is_ok()
}

#[cfg(not(target_os = "linux"))]
pub(super) fn punch(_: &File, _: &Range<u64>) -> bool {
    false
}

/// A shorter part of a file is not worth making into a hole.
pub(super) const MIN_HOLE: u64 = 16 << 10;

/// Nor is a part below this while the volume has room, since a hole takes longer than that many zeros.
const MIN_SPARE_HOLE: u64 = 256 << 10;

/// Zeroes a long part of a file, and may give back its room.
pub(super) fn zero(file: &File, range: Range<u64>, is_tight: bool) -> io::Result<()> {
    let len = range.end - range.start;
    if (is_tight || len >= MIN_SPARE_HOLE) && punch(file, &range) {
        return Ok(());
    }
    write_zeros(file, range)
}

pub(super) fn write_zeros(mut file: &File, range: Range<u64>) -> io::Result<()> {
    static ZEROS: [u8; 1 << 16] = [0; _];
    for at in range.clone().step_by(ZEROS.len()) {
        file.seek(SeekFrom::Start(at))?;
        file.write_all(&ZEROS[..(range.end - at).min(ZEROS.len() as u64) as usize])?;
    }
    Ok(())
}

/// Removes a file, if there is one.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// Makes it durable that there is, or is not, a file at `path`.
pub(super) fn sync_folder(path: &Path) -> io::Result<()> {
    match path.parent() {
        Some(folder) if cfg!(unix) => File::open(folder)?.sync_all(),
        _ => Ok(()),
    }
}

pub(super) fn open_private(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)
}

/// Takes away the access of group and others. A shared folder such as /tmp is left as it is.
#[cfg(unix)]
pub(super) fn restrict(path: &Path, mode: u32) -> io::Result<()> {
    use std::os::unix::fs::PermissionsExt;
    const STICKY: u32 = 0o1000;
    let found = fs::metadata(path)?.permissions().mode();
    if found & 0o077 == 0 || found & STICKY != 0 {
        return Ok(());
    }
    fs::set_permissions(path, fs::Permissions::from_mode(mode))
}

#[cfg(not(unix))]
pub(super) fn restrict(_: &Path, _: u32) -> io::Result<()> {
    Ok(())
}

pub(super) fn corrupt(path: &Path, reason: &str) -> StoreError {
    StoreError::Corrupt {
        store: format!("{path:?}"),
        reason: reason.escape_debug().to_string(),
    }
}

pub(super) fn io_error(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| StoreError::of(error.kind(), format!("{path:?}: {error}"))
}

pub(super) fn newer(path: &Path, version: u32) -> StoreError {
    StoreError::Newer {
        store: format!("{path:?}"),
        version,
    }
}
