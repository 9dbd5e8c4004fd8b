//! What a peer's credential is checked against.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use bp_safe_bpsec::Peers;
use bp_safe_core::pki;
use bp_safe_edhoc::credential::{Credential, CredentialError, Expiry, Trust};

use crate::expiry::{Expiries, Kind};
use crate::table::{Result, Table, Value};
use crate::text::joined;

/// The keys whose files many peers have in common, in the order in which they are loaded.
const SHARED: [&str; 3] = ["ca", "crl", "known"];

/// What one peer's trust is made of, so that it can be made again with a roster's revocations.
#[derive(Clone, Debug)]
pub(crate) struct PeerTrust {
    shared: Arc<Trust>,
    pins: Vec<Credential>,
    urls: Vec<(String, Credential)>,
}

impl PeerTrust {
    /// The peer's trust with one more revocation list. `extended` keeps each shared part that has
    /// been given the list, so that the list is read once, however many peers share the part.
    pub(crate) fn with_crl(
        &self,
        crl: &[u8],
        nodes: &Peers,
        extended: &mut HashMap<*const Trust, Arc<Trust>>,
    ) -> std::result::Result<Arc<Trust>, CredentialError> {
        let mut trust = Arc::clone(match extended.entry(Arc::as_ptr(&self.shared)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let mut shared = Trust::clone(&self.shared);
                shared.add_crls(crl)?;
                place.insert(shared.into())
            }
        });
        for credential in &self.pins {
            pki::pin(Arc::make_mut(&mut trust), credential.clone(), nodes)?;
        }
        for (url, credential) in &self.urls {
            Arc::make_mut(&mut trust).add_url(url, credential.clone());
        }
        Ok(trust)
    }
}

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
    ) -> Result<(Arc<Trust>, PeerTrust)> {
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
        let mut parts = PeerTrust {
            shared: Arc::clone(&trust),
            pins: Vec::new(),
            urls: Vec::new(),
        };
        for value in peer.items("ca").into_iter().filter(|_| check_time) {
            let path = value.path()?;
            expiries.trusts_a_ca = true;
            if self.noted_cas.insert(path.clone()) {
                let ends = value.file(Expiry::of_certificates)?;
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
                    parts.pins.push(credential.clone());
                    pki::pin(trust, credential, nodes)
                })
            };
            value.file(pin)?;
        }
        if let Some(urls) = peer.get("urls") {
            let form = "write urls = { \"URL\" = \"FILE\" }";
            for (url, value) in urls.pairs().ok_or_else(|| urls.error(form))? {
                let credential = value.file(Credential::parse)?;
                Arc::make_mut(&mut trust).add_url(url, credential.clone());
                parts.urls.push((url.to_owned(), credential));
            }
        }
        Ok((trust, parts))
    }

    fn shared(&mut self, peer: Table<'_>, expiries: &mut Expiries) -> Result<Arc<Trust>> {
        let mut named = Vec::new();
        for key in SHARED {
            for value in peer.items(key) {
                named.push(((key, value.path()?), value));
            }
        }
        let files: Vec<_> = named.iter().map(|(file, _)| file.clone()).collect();
        if let Some(known) = self.shared.get(&files) {
            return Ok(Arc::clone(known));
        }
        let mut trust = Trust::new(pki::profile());
        for ((key, _), value) in named {
            let add = |bytes: &[u8]| match key {
                "ca" => trust.add_anchors(bytes),
                "crl" => trust.add_crls(bytes),
                _ => Credential::parse_all(bytes)
                    .map(|all| all.into_iter().for_each(|one| trust.add_known(one))),
            };
            value.file(add)?;
        }
        if let Some(due) = trust.crl_next_update() {
            let lists = files.iter().filter(|(key, _)| *key == "crl");
            expiries.add_crls(joined(lists.map(|(_, path)| path.display())), due);
        }
        Ok(Arc::clone(self.shared.entry(files).or_insert(trust.into())))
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
    if peer.read("roster", Value::flag)? == Some(true) {
        parts.push("the roster's revocations".into());
    }
    Ok(parts.join(", "))
}
