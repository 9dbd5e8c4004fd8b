//! A repository in a folder.
//!
//! Whoever else can write there could plant links and pipes. So below the folder itself each step
//! of a path is opened from the one before, no link is followed, and only plain files are read.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use crate::repository::read_limited;
use crate::{Error, Name, Repository};

const FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);
const NO_LINK: OFlags = OFlags::NOFOLLOW.union(OFlags::CLOEXEC);

pub(crate) struct Folder(pub(crate) PathBuf);

impl Folder {
    /// Runs `work` on the repository's own folder. That is never made here, since its absence may
    /// mean that a drive is not mounted.
    fn within<T>(
        &self,
        verb: &str,
        name: &Name,
        work: impl FnOnce(OwnedFd) -> io::Result<T>,
    ) -> Result<T, Error> {
        match fs::open(&self.0, FOLDER, Mode::empty()) {
            Err(Errno::NOENT) => Err(Error::Unavailable(format!(
                "there is no folder {}; make it, or mount its drive",
                self.0.display()
            ))),
            root => root
                .map_err(io::Error::from)
                .and_then(work)
                .map_err(|error| self.failure(verb, name, &error)),
        }
    }

    fn failure(&self, verb: &str, name: &Name, error: &io::Error) -> Error {
        let what = format!("cannot {verb} {}/{name}", self.0.display());
        if let Some(Errno::LOOP | Errno::NOTDIR | Errno::NXIO) = Errno::from_io_error(error) {
            return Error::Refused(format!(
                "{what}: a link or another kind of file is in the way; remove it"
            ));
        }
        match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => Error::Refused(format!(
                "{what}: {error}; both peers must be able to read and write the folder"
            )),
            _ => Error::Unavailable(format!("{what}: {error}")),
        }
    }

    fn open(&self, name: &Name) -> Result<Option<(File, u64)>, Error> {
        self.within("read", name, |root| {
            let [channel, exchange, file] = name.parts();
            let flags = NO_LINK | OFlags::NONBLOCK | OFlags::NOCTTY;
            let opened = enter(&root, channel)
                .and_then(|channel| enter(&channel, exchange))
                .and_then(|folder| fs::openat(folder, file, flags, Mode::empty()));
            let file = match opened {
                Err(Errno::NOENT) => return Ok(None),
                opened => File::from(opened?),
            };
            let metadata = file.metadata()?;
            if !metadata.is_file() {
                return Err(Errno::NXIO.into());
            }
            Ok(Some((file, metadata.len())))
        })
    }
}

fn enter(parent: &OwnedFd, name: &str) -> Result<OwnedFd, Errno> {
    fs::openat(parent, name, FOLDER | NO_LINK, Mode::empty())
}

fn make_and_enter(parent: &OwnedFd, name: &str) -> Result<OwnedFd, Errno> {
    match fs::mkdirat(parent, name, Mode::from_raw_mode(0o777)) {
        Ok(()) => sync_folder(parent)?,
        Err(Errno::EXIST) => {}
        Err(error) => return Err(error),
    }
    enter(parent, name)
}

fn sync_folder(folder: &OwnedFd) -> Result<(), Errno> {
    match fs::fsync(folder) {
        // Some network file systems have no such operation on a folder, and need none.
        Err(Errno::INVAL) => Ok(()),
        result => result,
    }
}

impl Repository for Folder {
    fn size(&self, name: &Name) -> Result<Option<u64>, Error> {
        Ok(self.open(name)?.map(|(_, size)| size))
    }

    fn get(&self, name: &Name) -> Result<Option<Vec<u8>>, Error> {
        let failed = |error| self.failure("read", name, &error);
        let read = |(file, _)| read_limited(file, name, failed);
        self.open(name)?.map(read).transpose()
    }

    fn put(&self, name: &Name, content: &[u8]) -> Result<(), Error> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        self.within("write", name, |root| {
            let [channel, exchange, file] = name.parts();
            let folder = make_and_enter(&make_and_enter(&root, channel)?, exchange)?;
            let count = COUNT.fetch_add(1, Ordering::Relaxed);
            let draft = format!(".{file}.{}.{count}", process::id());
            // A killed process with the same id may have left it.
            let _ = fs::unlinkat(&folder, &draft, AtFlags::empty());
            let flags = NO_LINK | OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
            let mut new = File::from(fs::openat(
                &folder,
                &draft,
                flags,
                Mode::from_raw_mode(0o666),
            )?);
            new.write_all(content)
                .and_then(|()| new.sync_all())
                .and_then(|()| Ok(fs::renameat(&folder, &draft, &folder, file)?))
                .inspect_err(|_| _ = fs::unlinkat(&folder, &draft, AtFlags::empty()))?;
            Ok(sync_folder(&folder)?)
        })
    }

    fn remove(&self, name: &Name) -> Result<(), Error> {
        self.within("remove", name, |root| {
            let [channel, exchange, file] = name.parts();
            let remove = || {
                let channel = enter(&root, channel)?;
                let folder = enter(&channel, exchange)?;
                // A writer that was killed leaves its draft of the file.
                let draft = format!(".{file}.");
                for entry in fs::Dir::read_from(&folder)? {
                    let entry = entry?;
                    let found = entry.file_name().to_bytes();
                    if found == file.as_bytes() || found.starts_with(draft.as_bytes()) {
                        fs::unlinkat(&folder, entry.file_name(), AtFlags::empty())?;
                    }
                }
                fs::unlinkat(&channel, exchange, AtFlags::REMOVEDIR)
            };
            match remove() {
                Ok(()) | Err(Errno::NOENT | Errno::NOTEMPTY | Errno::EXIST) => Ok(()),
                Err(error) => Err(error.into()),
            }
        })
    }
}
