//! Key export: the keys of exported SAs, kept in a file for an agent that runs BPSec itself.

mod file;
mod jwk;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use bp_safe_bpsec::{Sa, Sai};
use bp_safe_core::Config;
use bp_safe_crypto::Secret;

use self::jwk::Jwk;
use crate::{Error, Options, StoreError};

/// How every set starts. It gives the version of our own members, and tells our file from others.
const HEAD: &[u8] = br#"{"bpsafe":1,"keys":["#;
const TAIL: &[u8] = b"\n]}\n";

/// Mirrors the exported SAs in a JWK Set (RFC 7517 section 5).
#[derive(Default)]
pub(crate) struct KeyExport {
    path: Option<PathBuf>,
    /// Kept even with no path, since one may be set later.
    sas: BTreeMap<Sai, Vec<Jwk>>,
    /// Whether the file holds exactly `sas`. One left by an earlier run is not trusted to.
    current: bool,
    failure: Option<StoreError>,
}

impl KeyExport {
    /// Checks that exported keys have somewhere to go, and changes nothing.
    pub(crate) fn check(config: &Config, options: &Options) -> Result<(), Error> {
        if let Some(path) = &options.export {
            return file::check(path).map_err(|error| Error::Setting(describe(path, &error)));
        }
        let mut policies = config.peers.iter().flat_map(|peer| &peer.policies);
        match policies.find(|policy| policy.traffic.exported && !options.exports_nowhere) {
            Some(policy) => Err(Error::Setting(format!(
                "policy {:?} is exported, but `export` names no file",
                policy.traffic.name
            ))),
            None => Ok(()),
        }
    }

    /// Moves the set to `path`. The old file is removed, since nothing would erase its keys.
    pub(crate) fn set_path(&mut self, path: Option<&Path>) {
        if self.path.as_deref() == path {
            return;
        }
        if let Some(old) = &self.path
            && let Err(error) = file::remove(old)
        {
            tracing::error!(
                "cannot remove the exported keys in {old:?}: {error}; delete that file"
            );
        }
        self.path = path.map(Path::to_owned);
        self.current = false;
    }

    /// Notes the keys that an SA now has, if it is exported.
    pub(crate) fn install(&mut self, sa: &Sa) {
        if !sa.exported {
            return self.retire(&sa.local_sai);
        }
        let keys = Jwk::all_of(sa);
        if self.sas.get(&sa.local_sai) != Some(&keys) {
            self.sas.insert(sa.local_sai.clone(), keys);
            self.current = false;
        }
    }

    pub(crate) fn retire(&mut self, sai: &Sai) {
        self.current &= self.sas.remove(sai).is_none();
    }

    /// Brings the file up to date. After a failure the next call tries again.
    pub(crate) fn flush(&mut self) -> Result<(), StoreError> {
        let Some(path) = self.path.as_ref().filter(|_| !self.current) else {
            self.failure = None;
            return Ok(());
        };
        let outcome = file::replace(path, self.set().expose());
        let outcome = outcome.map_err(|error| StoreError::of(error.kind(), describe(path, &error)));
        if let Err(error) = &outcome {
            tracing::error!(
                reason = "export_failed",
                "{error}; no PDU is sent until it works"
            );
        }
        (self.current, self.failure) = (outcome.is_ok(), outcome.clone().err());
        outcome
    }

    /// How the latest flush failed, if it did.
    pub(crate) fn failure(&self) -> Option<StoreError> {
        self.failure.clone()
    }

    fn set(&self) -> Secret {
        let mut keys: Vec<_> = self.sas.values().flatten().collect();
        // Hardy's `KeySet` takes the first key that allows an operation.
        keys.sort_by_key(|key| (Reverse(key.sa_sends), Reverse(key.generation)));
        let mut parts = vec![HEAD];
        for (index, key) in keys.iter().enumerate() {
            parts.push(if index == 0 { b"\n" } else { b",\n" });
            parts.push(key.json.expose());
        }
        parts.push(TAIL);
        // `concat` allocates once, so it leaves no copy of a key behind.
        Secret::new(parts.concat())
    }
}

fn describe(path: &Path, error: &std::io::Error) -> String {
    format!("cannot export keys to {path:?}: {error}")
}

#[cfg(test)]
#[cfg(unix)]
mod tests;
