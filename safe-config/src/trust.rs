//! What a peer's credential is checked against.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use bp_safe_bpsec::Peers;
use bp_safe_core::pki;
use bp_safe_edhoc::credential::{Credential, Expiry, Trust};

use crate::expiry::{Expiries, Kind};
use crate::files;
use crate::table::{Result, Table, Value};
use crate::text::joined;

/// The keys whose files many peers have in common, in the order in which they are loaded.
const SHARED: [&str; 3] = ["ca", "crl", "known"];

/// Reads each combination of shared files once, however many peers name it.
#[derive(Default)]
pub(crate) struct TrustCache {
    shared: HashMap<Vec<(&'static str, PathBuf)>, Arc<Trust>>,
    /// The `ca` files whose expiries have been noted.
    noted_cas: HashSet<PathBuf>,
}

impl TrustCache {
    pub(crate) fn trust(
        &mut self,
        peer: Table<'_>,
        nodes: &Peers,
        expiries: &mut Expiries,
    ) -> Result<Arc<Trust>> {
        let check_time = peer.read("check_time", Value::flag)? != Some(false);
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
        let mut trust = self.shared(peer, expiries)?;
        for value in peer.items("ca").into_iter().filter(|_| check_time) {
            let path = value.path()?;
            expiries.trusts_a_ca = true;
            if self.noted_cas.insert(path.clone()) {
                let ends =
                    files::read(&path, Expiry::of_certificates).map_err(|e| value.error(e))?;
                expiries.add(Kind::Ca, path.display(), None, ends);
            }
        }
        for value in pins {
            let (path, trust) = (value.path()?, Arc::make_mut(&mut trust));
            let pin = |bytes: &[u8]| {
                let mut credentials = Credential::parse_all(bytes)?.into_iter();
                credentials.try_for_each(|credential| {
                    let end = credential.expiry().filter(|_| check_time);
                    expiries.add(Kind::Peer, path.display(), Some(nodes), end);
                    pki::pin(trust, credential, nodes)
                })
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

    fn shared(&mut self, peer: Table<'_>, expiries: &mut Expiries) -> Result<Arc<Trust>> {
        let mut named = Vec::new();
        for key in SHARED {
            for value in peer.items(key) {
                named.push(((key, value.path()?), value));
            }
        }
        let slot = match self
            .shared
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
        if let Some(due) = trust.crl_next_update() {
            let lists = slot.key().iter().filter(|(key, _)| *key == "crl");
            expiries.add_crls(joined(lists.map(|(_, path)| path.display())), due);
        }
        Ok(Arc::clone(slot.insert(Arc::new(trust))))
    }
}

/// The peer's trust settings in a line: `cert a.crt, ca ca.crt`.
pub(crate) fn describe(peer: Table<'_>) -> Result<String> {
    let mut parts = Vec::new();
    for key in ["cert"].into_iter().chain(SHARED) {
        for file in peer.items(key).into_iter().map(Value::text) {
            parts.push(format!("{key} {}", file?));
        }
    }
    Ok(parts.join(", "))
}
