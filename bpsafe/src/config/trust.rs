//! What a peer's credential is checked against.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::PathBuf;
use std::sync::Arc;

use bp_safe_bpsec::Peers;
use bp_safe_core::pki;
use bp_safe_edhoc::credential::{Credential, Trust};

use super::source::ConfigError;
use super::table::{Result, Table, Value};
use crate::{clock, files};

/// The keys whose files many peers have in common, in the order in which they are loaded.
const SHARED: [&str; 3] = ["ca", "crl", "known"];

/// Reads each combination of shared files once, however many peers name it.
#[derive(Default)]
pub(super) struct Stores(HashMap<Vec<(&'static str, PathBuf)>, Arc<Trust>>);

impl Stores {
    pub(super) fn trust(
        &mut self,
        peer: Table<'_>,
        nodes: &Peers,
        warnings: &mut Vec<ConfigError>,
    ) -> Result<Arc<Trust>> {
        let pins = peer.items("cert");
        if peer.items("ca").is_empty() {
            if pins.is_empty() {
                let fix = "add cert = \"FILE\" to pin its certificate, or ca = \"FILE\"";
                return Err(peer.error(format_args!("nothing vouches for this peer; {fix}")));
            }
            if let Some(value) = peer.get("known") {
                return Err(value.error("this needs a trust anchor; add ca = \"FILE\""));
            }
        }
        let mut trust = self.shared(peer, warnings)?;
        for value in pins {
            let (path, trust) = (value.path()?, Arc::make_mut(&mut trust));
            let pin = |bytes: &[u8]| {
                let mut credentials = Credential::parse_all(bytes)?.into_iter();
                credentials.try_for_each(|credential| pki::pin(trust, credential, nodes))
            };
            files::read(&path, pin).map_err(|error| value.error(error))?;
        }
        if let Some(urls) = peer.get("urls") {
            let form = "write urls = { \"URL\" = \"FILE\" }";
            for (url, value) in urls.pairs().ok_or_else(|| urls.error(form))? {
                let named = files::read_credential(&value.path()?).map_err(|e| value.error(e))?;
                Arc::make_mut(&mut trust).add_url(url, named);
            }
        }
        Ok(trust)
    }

    fn shared(&mut self, peer: Table<'_>, warnings: &mut Vec<ConfigError>) -> Result<Arc<Trust>> {
        let mut named = Vec::new();
        for key in SHARED {
            for value in peer.items(key) {
                named.push(((key, value.path()?), value));
            }
        }
        let slot = match self
            .0
            .entry(named.iter().map(|(file, _)| file.clone()).collect())
        {
            Entry::Occupied(known) => return Ok(Arc::clone(known.get())),
            Entry::Vacant(slot) => slot,
        };
        let mut trust = Trust::new(pki::profile());
        for ((key, path), value) in named {
            let add = |bytes: &[u8]| match key {
                "ca" => trust.add_anchors(bytes),
                "crl" => trust.add_crls(bytes),
                _ => Credential::parse_all(bytes)
                    .map(|all| all.into_iter().for_each(|one| trust.add_known(one))),
            };
            files::read(&path, add).map_err(|error| value.error(error))?;
        }
        let now = clock::since_unix_epoch().as_secs();
        if let Some(due) = trust.crl_next_update().filter(|due| *due < now) {
            let due = clock::format_unix(due);
            let stale = format!("a newer list was due at {due}; the old one stays in force");
            warnings.push(peer.error_at("crl", stale));
        }
        Ok(Arc::clone(slot.insert(Arc::new(trust))))
    }
}

/// The peer's trust settings in a line: `cert a.crt, ca ca.crt`.
pub(super) fn describe(peer: Table<'_>) -> Result<String> {
    let mut parts = Vec::new();
    for key in ["cert"].into_iter().chain(SHARED) {
        for file in peer.items(key).into_iter().map(Value::text) {
            parts.push(format!("{key} {}", file?));
        }
    }
    Ok(parts.join(", "))
}
