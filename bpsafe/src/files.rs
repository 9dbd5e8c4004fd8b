//! Reading keys and certificates, and writing files that must not replace others.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use bp_safe_crypto::{PrivateKey, Secret};
use bp_safe_edhoc::credential::{self, Credential, CredentialError};

use crate::failure::{Failure, Outcome};
use crate::text;

/// The mode of a file that holds a private key.
pub(crate) const PRIVATE: u32 = 0o600;
/// The mode of any other file, before the umask.
pub(crate) const PUBLIC: u32 = 0o644;

/// Reads a key, certificate or CRL file with `parse`. The error names the file.
pub(crate) fn read<T>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, CredentialError>,
) -> Result<T, String> {
    let name = path.display();
    let bytes = text::read_file(path, credential::MAX_FILE_SIZE as u64)
        .map_err(|error| format!("cannot read {name}: {error}"))?;
    // Any of these files may hold a private key beside what is wanted.
    parse(Secret::new(bytes).expose()).map_err(|error| format!("{name}: {error}"))
}

pub(crate) fn read_credential(path: &Path) -> Result<Credential, String> {
    read(path, Credential::parse)
}

pub(crate) fn read_key(path: &Path) -> Result<PrivateKey, String> {
    read(path, credential::parse_private_key)
}

/// Writes a file that does not exist yet, durably. A failure leaves no file.
pub(crate) fn create(path: &Path, mode: u32, content: &[u8]) -> Outcome {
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

pub(crate) fn create_folder(path: &Path) -> Outcome {
    fs::create_dir_all(path)
        .map_err(|error| Failure::failed(format_args!("cannot make {}: {error}", path.display())))
}

/// The refusal to overwrite.
pub(crate) fn exists(path: &Path) -> Failure {
    Failure::failed(format_args!(
        "{} already exists, and is left as it is",
        path.display()
    ))
}
