//! This node's keys and credentials.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use bp_safe_adapter::TlsIdentity;
use bp_safe_bpsec::NodeId;
use bp_safe_core::pki;
use bp_safe_crypto::IdentityKey;
use bp_safe_edhoc::Identity;
use bp_safe_edhoc::credential::{
    Credential, CredentialError, CredentialKind, Time, parse_private_key,
};

use crate::clock;
use crate::expiry::{Expiries, Kind};
use crate::source::ConfigError;
use crate::table::{Result, Table, Value};

/// A credential and its key.
struct Own {
    path: PathBuf,
    credential: Credential,
    key: Arc<dyn IdentityKey>,
}

/// What this node can present.
pub(crate) struct Identities {
    own: Vec<Own>,
    /// For each credential its usual forms, the shortest first.
    usual: Vec<Vec<Identity>>,
    /// Built once for each form, and shared by all peers.
    by_kind: HashMap<CredentialKind, Vec<Identity>>,
}

impl Identities {
    pub(crate) fn read(
        root: Table<'_>,
        node: &NodeId,
        warnings: &mut Vec<ConfigError>,
        expiries: &mut Expiries,
    ) -> Result<Self> {
        let keys = root.require("key", "\"node.key\"")?.items();
        let certs = root.require("cert", "\"node.crt\"")?.items();
        let urls = root.items("url");
        if certs.is_empty() || (keys.len() != 1 && keys.len() != certs.len()) {
            return Err(root.error_at("cert", "give one key for all certificates, or one for each"));
        }
        if urls.len() > certs.len() {
            return Err(root.error_at("url", "give at most one URL for each certificate"));
        }
        let keys = keys.into_iter().map(|value| read_key(value, warnings));
        let keys = keys.collect::<Result<Vec<_>>>()?;

        let (mut own, mut usual) = (Vec::new(), Vec::new());
        for (index, (value, (key_path, key))) in
            certs.into_iter().zip(keys.iter().cycle()).enumerate()
        {
            let path = value.path()?;
            let mut credential = value.file(Credential::parse)?;
            if let Some(url) = urls.get(index) {
                credential = credential.with_url(&url.text()?);
            }
            let name = path.display();
            if credential.public_key() != key.public_key() {
                return Err(value.error(format_args!(
                    "the key in {} does not match the certificate in {name}; \
                     name the key that the certificate was made for",
                    key_path.display()
                )));
            }
            require_name(&credential, node).map_err(|e| value.error(format_args!("{name} {e}")))?;
            let chain = credential
                .expiry()
                .into_iter()
                .chain(credential.issuer_expiries());
            expiries.add(Kind::Own, &name, None, chain);
            let now = Time::Unix(clock::since_unix_epoch().as_secs());
            if let Err(error) = credential.check(&pki::profile(), now)
                && !matches!(error, CredentialError::Expired { .. })
            {
                warnings.push(value.error(format_args!("peers may refuse {name}: {error}")));
            }
            let forms = credential.default_kinds().iter().map(|&kind| {
                let identity = credential.identity(kind, Arc::clone(key));
                identity.map_err(|error| value.error(format_args!("{name}: {error}")))
            });
            usual.push(forms.collect::<Result<_>>()?);
            own.push(Own {
                path,
                credential,
                key: Arc::clone(key),
            });
        }
        Ok(Self {
            own,
            usual,
            by_kind: HashMap::new(),
        })
    }

    /// What to present to a peer, in order.
    pub(crate) fn presented(&mut self, peer: Table<'_>) -> Result<Vec<Identity>> {
        let Some(value) = peer.get("tx_credentials") else {
            let mut usual = self.usual.clone();
            // A peer whose certificate we lack probably lacks ours, and a hash that it does not
            // know costs a whole handshake.
            if peer.get("cert").or(peer.get("known")).is_none() {
                usual.iter_mut().for_each(|forms| forms.reverse());
            }
            return Ok(usual.concat());
        };
        let mut presented = Vec::new();
        for kind in value.list(Value::parsed)? {
            if !self.by_kind.contains_key(&kind) {
                let built = self.build(kind).map_err(|error| value.error(error))?;
                self.by_kind.insert(kind, built);
            }
            presented.extend_from_slice(&self.by_kind[&kind]);
        }
        Ok(presented)
    }

    fn build(&self, kind: CredentialKind) -> std::result::Result<Vec<Identity>, String> {
        let (mut built, mut reasons) = (Vec::new(), Vec::new());
        for own in &self.own {
            match own.credential.identity(kind, Arc::clone(&own.key)) {
                Ok(identity) => built.push(identity),
                Err(error) => reasons.push(format!("{}: {error}", own.path.display())),
            }
        }
        if built.is_empty() {
            let reasons = reasons.join("; ");
            return Err(format!(
                "this node's `cert` and `url` cannot be sent as {kind} ({reasons})"
            ));
        }
        Ok(built)
    }

    /// The first credential that TLS can present, if `tls` is set.
    pub(crate) fn for_tls(&self, root: Table<'_>) -> Result<Option<TlsIdentity>> {
        if root.read("tls", Value::flag)? != Some(true) {
            return Ok(None);
        }
        let mut reasons = Vec::new();
        for own in &self.own {
            match TlsIdentity::new(&own.credential, Arc::clone(&own.key)) {
                Ok(identity) => return Ok(Some(identity)),
                Err(error) => reasons.push(format!("{}: {error}", own.path.display())),
            }
        }
        Err(root.error_at("tls", reasons.join("; ")))
    }

    pub(crate) fn into_credentials(self) -> Vec<(PathBuf, Credential)> {
        self.own
            .into_iter()
            .map(|own| (own.path, own.credential))
            .collect()
    }
}

fn read_key(
    value: Value<'_>,
    warnings: &mut Vec<ConfigError>,
) -> Result<(PathBuf, Arc<dyn IdentityKey>)> {
    let path = value.path()?;
    let key = value.file(parse_private_key)?;
    let mode = fs::metadata(&path).map_or(0, |metadata| metadata.permissions().mode() & 0o777);
    if mode & 0o077 != 0 {
        let name = path.display();
        warnings.push(value.error(format_args!(
            "the permissions of {name} ({mode:04o}) let others read it; run chmod 600 on it"
        )));
    }
    Ok((path, Arc::new(key.hedged())))
}

fn require_name(credential: &Credential, node: &NodeId) -> std::result::Result<(), String> {
    match pki::nodes_of(credential).as_slice() {
        names if names.contains(node) => Ok(()),
        [other, ..] => Err(format!(
            "is for {other}, not for {node}; change `node` or `cert`"
        )),
        [] => Err(format!(
            "names no node; it needs {node} as a bundleEID alternative name"
        )),
    }
}
