//! The one place that reads users' files.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use bp_safe_crypto::Secret;
use bp_safe_edhoc::credential::{self, Credential, CredentialError};

use crate::units;

/// Reads a key, certificate or CRL file with `parse`. The error names the file.
pub fn read<T>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, CredentialError>,
) -> Result<T, String> {
    let name = path.display();
    let bytes = read_file(path, credential::MAX_FILE_SIZE as u64)
        .map_err(|error| format!("cannot read {name}: {error}"))?;
    // Any of these files may hold a private key beside what is wanted.
    parse(Secret::new(bytes).expose()).map_err(|error| format!("{name}: {error}"))
}

pub fn read_credential(path: &Path) -> Result<Credential, String> {
    read(path, Credential::parse)
}

/// Reads a whole file, or standard input when `path` is absent or `-`. More than `limit` bytes
/// are an error. The error does not name the file.
pub fn read_input(path: Option<&Path>, limit: u64) -> io::Result<Vec<u8>> {
    match path {
        Some(path) if path != Path::new("-") => read_file(path, limit),
        _ => read_limited(io::stdin().lock(), 0, limit),
    }
}

/// Reads a whole file. More than `limit` bytes are an error. The error does not name the file.
pub fn read_file(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    read_limited(file, size.min(limit), limit)
}

fn read_limited(source: impl Read, expected: u64, limit: u64) -> io::Result<Vec<u8>> {
    // A buffer that never grows leaves no stray copy of a key file in freed memory.
    let mut data = Vec::with_capacity(usize::try_from(expected).unwrap_or(0) + 1);
    source.take(limit + 1).read_to_end(&mut data)?;
    if data.len() as u64 > limit {
        let message = format!("larger than the limit of {}", units::format_size(limit));
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    Ok(data)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn input_past_the_limit_is_refused() {
        assert_eq!(read_limited(&[7; 4][..], 0, 4).unwrap(), [7; 4]);
        assert!(read_limited(&[7; 5][..], 0, 4).is_err());
    }
}
