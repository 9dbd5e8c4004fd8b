//! Key export: the keys of exported SAs, kept on disk for an agent that runs BPSec itself.

mod cose;
mod disk;
mod hook;
mod jwk;
mod keys;
mod named;
mod raw;

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::time::Duration;
use std::{io, mem};

use bp_safe_bpsec::{NodeId, Sa, Sai};
use bp_safe_core::{Config, Now};
use bp_safe_crypto::Secret;

use self::disk::{Contents, Place};
pub(crate) use self::hook::Hook;
use self::keys::Exported;
use self::named::Due;
use crate::queue::Recent;
use crate::{Error, Options, StoreError};

/// For how many peers the start of the latest SC or SR is remembered.
const STARTS: usize = 1 << 14;

/// How exported keys are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExportFormat {
    /// A JWK Set of every key, under ids that change at each rekey.
    #[default]
    Jwk,
    /// A JWK Set of up to three keys for each policy, under names that outlive a rekey.
    JwkNamed,
    /// The same keys as a COSE_KeySet.
    Cose,
    /// The same keys as a folder, with each key's bytes in a file of its name.
    Raw,
}

impl ExportFormat {
    /// A stable lower-case name.
    pub fn label(self) -> &'static str {
        match self {
            Self::Jwk => "jwk",
            Self::JwkNamed => "jwk-named",
            Self::Cose => "cose",
            Self::Raw => "raw",
        }
    }

    /// What the names of a policy's keys start with, before `-tx`, `-rx` or `-rx-previous`. `None`
    /// if this format does not name keys by their policy.
    pub fn stem(self, peer: &NodeId, policy: &str) -> Option<String> {
        (self != Self::Jwk).then(|| named::stem(peer, policy))
    }
}

/// Mirrors the exported SAs on disk.
#[derive(Default)]
pub(crate) struct KeyExport {
    place: Option<Place>,
    /// Kept even with no place, since one may be set later.
    sas: BTreeMap<Sai, Exported>,
    /// The exported policies, as the index of a folder lists them.
    policies: String,
    /// How many keys there have been, which tells the newer of two.
    serial: u64,
    /// When each peer was last sent the first step of an SC or SR.
    starts: Option<Recent<NodeId, Duration>>,
    /// What is on disk. What an earlier run has left is not trusted.
    written: Option<Contents>,
    /// Whether `written` shows `sas`, until `due`.
    current: bool,
    due: Due,
    /// The peers that have gained a receiving key since the last write.
    rekeyed: HashSet<NodeId>,
    failure: Option<StoreError>,
    pub(crate) hook: Hook,
}

impl KeyExport {
    /// Checks that exported keys have somewhere to go, and changes nothing.
    pub(crate) fn check(config: &Config, options: &Options) -> Result<(), Error> {
        if let Some(place) = Place::of(options) {
            return place.check().map_err(|error| refusal(&place, &error));
        }
        if options.export_hook.is_some() {
            let why = "there is an `export_hook`, but `export` names no file";
            return Err(Error::Setting(why.into()));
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

    /// Checks that a new place can be written, before the old one is given up for it.
    pub(crate) fn check_move(&self, options: &Options) -> Result<(), Error> {
        match Place::of(options).filter(|place| Some(place) != self.place.as_ref()) {
            Some(place) => place.probe().map_err(|error| refusal(&place, &error)),
            None => Ok(()),
        }
    }

    /// What [`configure`](Self::configure) needs to know of `config`.
    pub(crate) fn policies(config: &Config, options: &Options) -> String {
        match options.export_format {
            ExportFormat::Raw => raw::policies(config),
            _ => String::new(),
        }
    }

    /// Applies settings. Keys at an old path are removed, since nothing would erase them later.
    pub(crate) fn configure(&mut self, policies: String, options: &Options) {
        let place = Place::of(options);
        if place != self.place {
            self.written = None;
        }
        let old = mem::replace(&mut self.place, place);
        let path = self.place.as_ref().map(|place| &place.path);
        if let Some(old) = old.map(|old| old.path).filter(|old| Some(old) != path)
            && let Err(error) = disk::remove(&old)
        {
            tracing::error!("cannot remove the exported keys in {old:?}: {error}; delete them");
        }
        self.hook.configure(options);
        (self.policies, self.current) = (policies, false);
    }

    /// Notes that `peer` is sent the first step of an SC or SR, to learn how long its answer takes.
    pub(crate) fn note_start(&mut self, peer: &NodeId, now: Duration) {
        if self.place.is_some() {
            let starts = self.starts.get_or_insert_with(|| Recent::new(STARTS));
            starts.insert(peer.clone(), now);
        }
    }

    /// Notes the keys that an SA now has, if it is exported. `rtt` is its peer's setting.
    pub(crate) fn install(&mut self, sa: &Sa, now: Duration, rtt: Duration) {
        if !sa.exported {
            return self.retire(&sa.local_sai);
        }
        let old = self.sas.remove(&sa.local_sai);
        let mut new = Exported::new(sa, old.as_ref(), &mut self.serial);
        if new.has_new_rx(old.as_ref()) {
            self.rekeyed.insert(sa.peer.clone());
            // This node asked for the key. The peer changes to it when our last step arrives, so
            // the first bundle under it takes as long to come as the answer did.
            if new.sends_under_newest()
                && let Some(start) = self.starts.as_ref().and_then(|it| it.get(&sa.peer))
            {
                new.newest_from = now.saturating_add(now.saturating_sub(*start).min(rtt));
            }
        }
        self.current &= old.as_ref() == Some(&new);
        self.sas.insert(sa.local_sai.clone(), new);
    }

    pub(crate) fn retire(&mut self, sai: &Sai) {
        self.current &= self.sas.remove(sai).is_none();
    }

    /// Brings the disk up to date, and then the hook. After a failure the next call tries again.
    pub(crate) fn flush(&mut self, now: Now) -> Result<(), StoreError> {
        if !self.current || self.due.has_come(now) {
            let outcome = self.write(now);
            (self.current, self.failure) = (outcome.is_ok(), outcome.clone().err());
            outcome.inspect_err(|error| {
                tracing::error!(
                    reason = "export_failed",
                    "{error}; no PDU is sent until it works"
                );
            })?;
        }
        for peer in self.rekeyed.drain() {
            self.hook.must_run_for(peer);
        }
        self.hook.advance(now.elapsed);
        Ok(())
    }

    /// When to flush again, if nothing changes before.
    pub(crate) fn deadline(&self, now: Now) -> Option<Duration> {
        let deadlines = [self.due.deadline(now), self.hook.deadline(now.elapsed)];
        deadlines.into_iter().flatten().min()
    }

    /// How the latest flush failed, if it did.
    pub(crate) fn failure(&self) -> Option<StoreError> {
        self.failure.clone()
    }

    fn write(&mut self, now: Now) -> Result<(), StoreError> {
        self.due = Due::default();
        let Some(place) = &self.place else {
            return Ok(());
        };
        let mut named = || named::choose(self.sas.values(), now, &mut self.due);
        let contents = match place.format {
            ExportFormat::Jwk => Contents::File(jwk::set(self.sas.values())),
            ExportFormat::JwkNamed => Contents::File(jwk::named_set(&named())),
            ExportFormat::Cose => Contents::File(cose::set(&named())),
            ExportFormat::Raw => raw::folder(&named(), &self.policies),
        };
        let written = self.written.take();
        if written.as_ref() != Some(&contents) {
            let outcome = place.write(&contents, written.as_ref());
            outcome.map_err(|error| StoreError::of(error.kind(), describe(&place.path, &error)))?;
            self.hook.must_run();
        }
        self.written = Some(contents);
        Ok(())
    }
}

/// Joins parts of which some are secret. `concat` allocates once, so it leaves no copy behind.
fn join(parts: &[&[u8]]) -> Secret {
    Secret::new(parts.concat())
}

fn refusal(place: &Place, error: &io::Error) -> Error {
    Error::Setting(describe(&place.path, error))
}

fn describe(path: &Path, error: &io::Error) -> String {
    format!("cannot export keys to {path:?}: {error}")
}

#[cfg(test)]
#[cfg(unix)]
mod tests;
