//! Writing a node's files. Only [`replace`] ever takes the place of one that exists.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use bp_safe_crypto::Secret;

use crate::failure::{Failure, Outcome};
pub(super) use crate::replace::replace;
use crate::terminal;

/// The mode of a file that holds a private key.
pub(super) const PRIVATE: u32 = 0o600;
/// The mode of any other file, before the umask.
pub(super) const PUBLIC: u32 = 0o644;

/// Writes a file that does not exist yet, durably. A failure leaves no file.
pub(super) fn create(path: &Path, mode: u32, content: &[u8]) -> Outcome {
    let failure = |error: io::Error| match error.kind() {
        io::ErrorKind::AlreadyExists => exists(path),
        _ => Failure::failed(format_args!("cannot write {}: {error}", path.display())),
    };
    let mut options = File::options();
    let mut file = options
        .write(true)
        .create_new(true)
        .mode(mode)
        .open(path)
        .map_err(failure)?;
    file.write_all(content)
        .and_then(|()| file.sync_all())
        .map_err(|error| {
            // The write's error is the one to report.
            let _ = fs::remove_file(path);
            failure(error)
        })
}

/// The path, mode and content of a file to be written.
pub(super) type Planned = (PathBuf, u32, Secret);

/// Writes all of the files, or none, and gives their paths.
pub(super) fn create_all(planned: Vec<Planned>) -> Outcome<Vec<PathBuf>> {
    let mut paths = planned.iter().map(|(path, ..)| path);
    if let Some(taken) = paths.find(|path| path.symlink_metadata().is_ok()) {
        return Err(exists(taken));
    }
    let mut written: Vec<PathBuf> = Vec::new();
    for (path, mode, content) in planned {
        if let Err(failure) = create(&path, mode, content.expose()) {
            // Half of the files would stand in the way of the next attempt.
            written.iter().for_each(|path| drop(fs::remove_file(path)));
            return Err(failure);
        }
        written.push(path);
    }
    Ok(written)
}

pub(super) fn create_folder(path: &Path) -> Outcome {
    fs::create_dir_all(path)
        .map_err(|error| Failure::failed(format_args!("cannot make {}: {error}", path.display())))
}

/// The refusal to overwrite.
pub(super) fn exists(path: &Path) -> Failure {
    Failure::failed(format_args!(
        "{} already exists, and is left as it is",
        path.display()
    ))
}

/// A TOML basic string that reads back as `text`, whatever that holds. JSON's escapes are TOML's too.
pub(super) fn quoted(text: impl Display) -> String {
    terminal::escape_json(&serde_json::Value::from(text.to_string()).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoted_text_cannot_leave_its_string() {
        let text = "a\"\n[[peer]]\\\u{7f}\té'''";
        let table: toml::Table = format!("key = {}", quoted(text)).parse().unwrap();
        assert_eq!((table.len(), table["key"].as_str()), (1, Some(text)));
    }
}
