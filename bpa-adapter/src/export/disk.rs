//! The export on disk. Each file is always whole, and only its owner and a chosen group can read it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use bp_safe_crypto::Secret;

use super::{ExportFormat, cose, jwk, named, raw};
use crate::Options;

const INDEX: &str = "index.json";
const TEMPORARY: &str = "bpsafe-new";

/// Where and how keys are written.
#[derive(PartialEq)]
pub(super) struct Place {
    pub(super) path: PathBuf,
    pub(super) format: ExportFormat,
    group: Option<u32>,
}

#[derive(PartialEq)]
pub(super) enum Contents {
    File(Secret),
    Folder {
        index: Secret,
        keys: BTreeMap<String, Secret>,
    },
}

/// What is at a path.
#[derive(Clone, Copy, PartialEq)]
enum Found {
    Nothing,
    OurFile,
    OurFolder,
    EmptyFolder,
    OtherFile,
    /// A link is among these, since replacing one would leave the old keys in its target.
    Other,
}

impl Place {
    pub(super) fn of(options: &Options) -> Option<Self> {
        Some(Self {
            path: options.export.as_ref()?.components().collect(),
            format: options.export_format,
            group: options.export_group,
        })
    }

    /// Refuses a path whose folder is missing, or that holds what is not ours to replace.
    pub(super) fn check(&self) -> io::Result<()> {
        self.find().map(drop)
    }

    /// Writes an empty file as a key would be written, and removes it.
    pub(super) fn probe(&self) -> io::Result<()> {
        let path = match (self.find()?, self.format) {
            (Found::OurFolder | Found::EmptyFolder, ExportFormat::Raw) => self.path.join(INDEX),
            _ => self.path.clone(),
        };
        let created = self.create(&temporary(&path));
        created.and(remove_file(&temporary(&path)))
    }

    /// `before` is what is known to be there already.
    pub(super) fn write(&self, contents: &Contents, before: Option<&Contents>) -> io::Result<()> {
        match (contents, self.find()?) {
            (Contents::File(bytes), found) => {
                if found == Found::OurFolder {
                    remove(&self.path)?;
                }
                self.replace(&self.path, bytes.expose())?;
                File::open(parent(&self.path))?.sync_all()
            }
            (Contents::Folder { index, keys }, found) => {
                if found != Found::OurFolder {
                    self.make_folder(found)?;
                }
                self.share(&File::open(&self.path)?, 0o700)?;
                let mut present = key_files(&self.path)?;
                for (name, key) in keys {
                    let is_known = matches!(before, Some(Contents::Folder { keys, .. }) if keys.get(name) == Some(key));
                    if !(present.remove(name) && is_known) {
                        self.replace(&self.path.join(name), key.expose())?;
                    }
                }
                self.replace(&self.path.join(INDEX), index.expose())?;
                (present.iter()).try_for_each(|name| remove_file(&self.path.join(name)))?;
                File::open(&self.path)?.sync_all()
            }
        }
    }

    fn find(&self) -> io::Result<Found> {
        if !cfg!(unix) {
            return Err(io::Error::other("owner-only files need a Unix system"));
        }
        let why = match (find(&self.path)?, self.format == ExportFormat::Raw) {
            (Found::OtherFile | Found::Other, true) => {
                "it holds something else; name a new or empty folder"
            }
            (Found::OtherFile, false) => {
                "it holds something else; name another file, or delete that one"
            }
            (Found::Other | Found::EmptyFolder, false) => {
                "it is a folder, a link or a device; name a file"
            }
            (found, _) => return Ok(found),
        };
        Err(io::Error::other(why))
    }

    /// It gets an index before any key, so that it is known as ours after a crash.
    fn make_folder(&self, found: Found) -> io::Result<()> {
        if found != Found::EmptyFolder {
            remove(&self.path)?;
            let mut builder = fs::DirBuilder::new();
            #[cfg(unix)]
            std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
            builder.create(&self.path)?;
        }
        let empty = format!("{}\"keys\":[]}}\n", raw::HEAD);
        self.replace(&self.path.join(INDEX), empty.as_bytes())
    }

    /// Replaces a file in one step, so that a reader sees the old contents or the new.
    fn replace(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        let temporary = temporary(path);
        let write = |mut file: File| file.write_all(contents).and_then(|()| file.sync_all());
        (self.create(&temporary).and_then(write))
            .and_then(|()| fs::rename(&temporary, path))
            .inspect_err(|_| drop(fs::remove_file(&temporary)))
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        // A crash may have left one. Creating it anew makes sure of its mode and owner.
        remove_file(path)?;
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file = options.write(true).create_new(true).open(path)?;
        if self.group.is_some() {
            self.share(&file, 0o600)?;
        }
        Ok(file)
    }

    /// Gives a file or folder its group and its mode, of which `owner` is the owner's part. It
    /// changes only what differs, so a setgid folder serves where `chown` is forbidden.
    #[cfg(unix)]
    fn share(&self, file: &File, owner: u32) -> io::Result<()> {
        use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
        let metadata = file.metadata()?;
        // Another user's folder is as that user wants it. The files in it are still ours.
        if metadata.is_dir() && metadata.uid() != nix::unistd::geteuid().as_raw() {
            return Ok(());
        }
        let mut mode = owner;
        if let Some(group) = self.group {
            mode |= (owner & 0o500) >> 3;
            if metadata.gid() != group {
                fchown(file, None, Some(group)).map_err(|error| {
                    let why = format!("{error}; this user must be a member of group {group}");
                    io::Error::new(error.kind(), why)
                })?;
            }
        }
        if metadata.mode() & 0o777 == mode {
            return Ok(());
        }
        file.set_permissions(fs::Permissions::from_mode(metadata.mode() & 0o2000 | mode))
    }

    #[cfg(not(unix))]
    fn share(&self, _: &File, _: u32) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }
}

/// Removes an export of any format, and nothing else.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    match find(path)? {
        Found::Nothing | Found::OurFile => remove_file(&temporary(path)).and(remove_file(path)),
        Found::OurFolder => {
            for name in key_files(path)?.iter().map(String::as_str).chain([INDEX]) {
                remove_file(&path.join(name))?;
            }
            // It may hold other files, or be a mount point.
            let _ = fs::remove_dir(path);
            Ok(())
        }
        Found::EmptyFolder => Ok(()),
        Found::OtherFile | Found::Other => Err(io::Error::other("it holds something else")),
    }
}

fn find(path: &Path) -> io::Result<Found> {
    let metadata = match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return fs::metadata(parent(path)).map(|_| Found::Nothing);
        }
        metadata => metadata?,
    };
    if metadata.is_file() {
        return match is_our_file(path, metadata.len())? {
            true => Ok(Found::OurFile),
            false => Ok(Found::OtherFile),
        };
    }
    if !metadata.is_dir() {
        return Ok(Found::Other);
    }
    let (index, head) = (path.join(INDEX), raw::HEAD.as_bytes());
    if index.is_file() && has_at(&mut File::open(&index)?, 0, head)? {
        return Ok(Found::OurFolder);
    }
    for entry in fs::read_dir(path)? {
        if entry?.path() != temporary(&index) {
            return Ok(Found::Other);
        }
    }
    Ok(Found::EmptyFolder)
}

fn is_our_file(path: &Path, len: u64) -> io::Result<bool> {
    let file = &mut File::open(path)?;
    let tail = len.saturating_sub(cose::VERSION.len() as u64);
    Ok(len == 0
        || has_at(file, 0, jwk::HEAD)?
        || has_at(file, 0, jwk::NAMED_HEAD)?
        || has_at(file, tail, cose::VERSION)?
        || (len == 1 && has_at(file, 0, cose::EMPTY)?))
}

fn has_at(file: &mut File, offset: u64, bytes: &[u8]) -> io::Result<bool> {
    let mut read = Vec::new();
    file.seek(SeekFrom::Start(offset))?;
    file.take(bytes.len() as u64).read_to_end(&mut read)?;
    Ok(read == bytes)
}

/// The files in one of our folders that are named as keys, or were left half written.
fn key_files(folder: &Path) -> io::Result<BTreeSet<String>> {
    let mut names = BTreeSet::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name().into_string().unwrap_or_default();
        if (named::ENDINGS.iter().chain([&TEMPORARY])).any(|ending| name.ends_with(ending)) {
            names.insert(name);
        }
    }
    Ok(names)
}

fn remove_file(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

fn temporary(path: &Path) -> PathBuf {
    path.with_added_extension(TEMPORARY)
}

fn parent(path: &Path) -> &Path {
    let parent = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}
