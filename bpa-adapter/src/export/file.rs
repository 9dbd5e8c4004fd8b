//! The exported set on disk: for its owner only, and always whole.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use super::HEAD;

/// Refuses a path whose folder is missing, or that holds a file which is not ours to replace.
pub(super) fn check(path: &Path) -> io::Result<()> {
    if !cfg!(unix) {
        return Err(io::Error::other("owner-only files need a Unix system"));
    }
    let metadata = match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return fs::metadata(folder(path)).map(drop);
        }
        metadata => metadata?,
    };
    // Replacing a link would leave the old keys in its target.
    if !metadata.is_file() {
        return Err(io::Error::other(
            "it is a folder, a link or a device; name a file",
        ));
    }
    let mut head = Vec::new();
    File::open(path)?
        .take(HEAD.len() as u64)
        .read_to_end(&mut head)?;
    if head.is_empty() || head == HEAD {
        return Ok(());
    }
    Err(io::Error::other(
        "it holds something else; name another file, or delete that one",
    ))
}

/// Replaces the file in one step, so that a reader sees the old set or the new one.
pub(super) fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    check(path)?;
    let temporary = temporary(path);
    // A crash may have left one. Creating it anew makes sure of its mode and owner.
    remove_if_present(&temporary)?;
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = options.write(true).create_new(true).open(&temporary)?;
    file.write_all(contents)
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&temporary, path))
        .inspect_err(|_| drop(fs::remove_file(&temporary)))?;
    File::open(folder(path))?.sync_all()
}

pub(super) fn remove(path: &Path) -> io::Result<()> {
    check(path)?;
    remove_if_present(&temporary(path))?;
    remove_if_present(path)
}

fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

fn temporary(path: &Path) -> PathBuf {
    path.with_added_extension("bpsafe-new")
}

fn folder(path: &Path) -> &Path {
    let parent = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}
