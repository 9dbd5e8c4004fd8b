//! The newest roster, in the state folder. docs/store-format.md describes the file.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use bp_safe_authority::roster::{MAX_SIGNED_SIZE, Roster};
use bp_safe_config::files;
use bp_safe_crypto::{HashAlg, KeyType, PublicKey};

use crate::failure::{Failure, Outcome};
use crate::replace::replace;

pub(super) const NAME: &str = "roster";
const MAGIC: &[u8] = b"SAFEROST";
const VERSION: u32 = 1;

/// A roster, and the key that it was verified with.
pub(super) struct Kept {
    pub(super) key: PublicKey,
    pub(super) roster: Roster,
}

/// A file that cannot be read is an error, since without it revoked nodes would be admitted.
pub(super) fn read(path: &Path) -> Outcome<Option<Arc<Kept>>> {
    let kept = match files::read_file(path, MAX_SIGNED_SIZE as u64) {
        Ok(bytes) => decode(&bytes),
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(error) => Err(error.to_string()),
    };
    let failure = |why| Failure::Failed(format!("cannot read {}: {why}", path.display()));
    kept.map(|kept| Some(Arc::new(kept))).map_err(failure)
}

fn decode(file: &[u8]) -> Result<Kept, String> {
    let corrupt = || {
        "it is corrupt; remove it to run with no revocations until the next roster comes".to_owned()
    };
    let versioned = file.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk);
    let (version, rest) = versioned.ok_or_else(corrupt)?;
    let version = u32::from_be_bytes(*version);
    if version != VERSION {
        return Err(format!(
            "it has format version {version}, which this release cannot read; run a later release"
        ));
    }
    let (checksum, content) = rest.split_first_chunk::<32>().ok_or_else(corrupt)?;
    let is_intact = *HashAlg::Sha256.digest(&[content]) == checksum[..];
    let parts = content.split_first_chunk::<32>().filter(|_| is_intact);
    let (key, roster) = parts.ok_or_else(corrupt)?;
    Ok(Kept {
        key: PublicKey::new(KeyType::Ed25519, key).map_err(|_| corrupt())?,
        roster: Roster::decode(roster).map_err(|error| error.to_string())?,
    })
}

pub(super) fn write(path: &Path, kept: &Kept) -> Outcome {
    let (key, roster) = (kept.key.as_bytes(), kept.roster.encode());
    let roster = roster.map_err(Failure::failed)?;
    let checksum = HashAlg::Sha256.digest(&[key, &roster]);
    let file = [MAGIC, &VERSION.to_be_bytes(), &checksum, key, &roster].concat();
    replace(path, 0o600, &file)
        .map_err(|error| Failure::Failed(format!("cannot write {}: {error}", path.display())))
}
