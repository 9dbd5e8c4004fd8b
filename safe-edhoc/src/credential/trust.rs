//! The store of trusted credentials, and the decision on a peer's.

use std::fmt;
use std::sync::Arc;

use super::catalogue::{Catalogue, Entry, Standing};
use super::certificate::Certificate;
use super::crl::Revocations;
use super::end_entity::Body;
use super::error::quote;
use super::path::{Authorities, Rules};
use super::reference::{Hash, Reference};
use super::{Credential, CredentialError, CredentialKind, Profile, Time};
use crate::{IdCred, PeerIdentity};

/// The most names that a refusal lists.
const MAX_NAMES_SHOWN: usize = 4;

/// A credential that passed [`Trust::verify`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verified {
    /// The credential and the key that EDHOC authenticates the peer with.
    pub identity: PeerIdentity,
    /// The earliest end of validity on the path, in seconds since 1970. `None` if there is no
    /// end, or if time is ignored.
    pub not_after: Option<u64>,
    /// The ID_CRED with only the parameter that named the credential. Keep this one to verify the
    /// credential again, since the peer can make the others as long as it likes.
    pub id_cred: IdCred,
}

/// Which credentials to accept: pinned ones, and certificates with a path to a trust anchor.
///
/// Clones share their certificates and revocation lists.
#[derive(Clone)]
pub struct Trust {
    profile: Profile,
    /// Kept apart from `known`, which many stores share while each pins its own peer.
    own: Catalogue,
    known: Arc<Catalogue>,
    authorities: Arc<Authorities>,
    revocations: Arc<Revocations>,
    unchecked: Vec<(IdCred, PeerIdentity, String)>,
}

impl Trust {
    /// A store that trusts nothing.
    pub fn new(profile: Profile) -> Self {
        Self {
            profile,
            own: Catalogue::default(),
            known: Arc::default(),
            authorities: Arc::default(),
            revocations: Arc::default(),
            unchecked: Vec::new(),
        }
    }

    /// Trusts this credential for the names in it, whoever issued it.
    ///
    /// Its validity, key usage and revocation are still checked. A pinned X.509 certificate is
    /// also recognised in its C509 form, and the reverse.
    pub fn pin(&mut self, credential: Credential) {
        self.own.insert(credential, Standing::Pinned(None));
    }

    /// Trusts a raw public key for `name`, in place of any subject that it has.
    ///
    /// A certificate is simply pinned: it answers only to its own names.
    pub fn pin_as(&mut self, credential: Credential, name: &str) {
        let name = matches!(credential.body(), Body::Ccs(_)).then(|| name.to_owned());
        self.own.insert(credential, Standing::Pinned(name));
    }

    /// Holds a certificate and its chain so that a peer can name it by thumbprint. That earns it
    /// no trust: it must be pinned too, or have a path to an anchor.
    pub fn add_known(&mut self, credential: Credential) {
        Arc::make_mut(&mut self.known).insert(credential, Standing::Known);
    }

    /// Like [`add_known`](Self::add_known), and a peer can also name it by `url`.
    pub fn add_url(&mut self, url: &str, credential: Credential) {
        self.own.insert(credential, Standing::AtUrl(url.to_owned()));
    }

    /// Trusts the CAs whose X.509 or C509 certificates are in a file. On error nothing is added.
    ///
    /// A CA whose issuer has also been added is not an anchor but an intermediate, which must
    /// have a valid path like any other.
    pub fn add_anchors(&mut self, file: &[u8]) -> Result<(), CredentialError> {
        Arc::make_mut(&mut self.authorities).add(file)
    }

    /// Applies the revocation lists in a file. On error nothing is added.
    ///
    /// A list revokes only what the key that signed it has issued, and it stays in force after its
    /// nextUpdate. Add anchors first, so that a list with a bad signature
    /// is refused here and not in a handshake.
    pub fn add_crls(&mut self, file: &[u8]) -> Result<(), CredentialError> {
        Arc::make_mut(&mut self.revocations).add(file, &self.authorities)
    }

    /// When the first CA key is due to replace its revocation list, in seconds since 1970.
    pub fn crl_next_update(&self) -> Option<u64> {
        self.revocations.next_update(&self.authorities)
    }

    /// Accepts `id_cred` as `identity` for `name`, with no check at all: not even that the
    /// credential holds the key. This is only for replaying published examples that need it.
    #[doc(hidden)]
    pub fn pin_unchecked(
        &mut self,
        id_cred: IdCred,
        identity: PeerIdentity,
        name: impl Into<String>,
    ) {
        self.unchecked.push((id_cred, identity, name.into()));
    }

    /// Finds the credential that `id_cred` names in one of `kinds`, and checks that it is trusted
    /// at `time` for a name that `is_expected_name` accepts.
    ///
    /// A pinned credential costs no signature check.
    pub fn verify(
        &self,
        id_cred: &IdCred,
        kinds: &[CredentialKind],
        time: Time,
        is_expected_name: &dyn Fn(&str) -> bool,
    ) -> Result<Verified, CredentialError> {
        let mut unchecked = self.unchecked.iter();
        if let Some((_, identity, _)) =
            unchecked.find(|(id, _, name)| id == id_cred && is_expected_name(name))
        {
            return Ok(Verified {
                identity: identity.clone(),
                not_after: None,
                id_cred: id_cred.clone(),
            });
        }
        let references = Reference::read(id_cred.as_map(), kinds)?;
        let mut refusal = None;
        for (kind, reference) in &references {
            // Neither a kid nor a short thumbprint is unique (RFC 9528 section 3.5.3).
            for credential in self.resolve(*kind, reference)? {
                match self.judge(&credential, time, is_expected_name) {
                    Ok(not_after) => {
                        return Ok(Verified {
                            identity: credential.peer_identity(*kind)?,
                            not_after: not_after.filter(|_| time != Time::Ignore),
                            id_cred: reference.clone().into_id_cred(*kind)?,
                        });
                    }
                    Err(error) => _ = refusal.get_or_insert(error),
                }
            }
        }
        Err(refusal.unwrap_or_else(|| {
            let named = references
                .iter()
                .map(|(kind, reference)| format!("{kind} {reference}"));
            CredentialError::Unknown(named.collect::<Vec<_>>().join(", "))
        }))
    }

    /// Checks that a credential in hand is trusted at `time` for `name`, as a peer would.
    pub fn check(
        &self,
        credential: &Credential,
        time: Time,
        name: &str,
    ) -> Result<(), CredentialError> {
        self.judge(credential, time, &|held| held == name).map(drop)
    }

    /// The credentials that `reference` may stand for.
    fn resolve(
        &self,
        kind: CredentialKind,
        reference: &Reference,
    ) -> Result<Vec<Credential>, CredentialError> {
        let find = |digest: &[u8], matches: &dyn Fn(&Entry, &[u8]) -> bool| -> Vec<Credential> {
            let fits = |entry: &&Entry| {
                entry
                    .credential
                    .encoded(kind)
                    .is_ok_and(|bytes| matches(entry, bytes))
            };
            self.own
                .near(digest)
                .chain(self.known.near(digest))
                .filter(fits)
                .map(|entry| entry.credential.clone())
                .collect()
        };
        let is_pinned = |entry: &Entry| matches!(entry.standing, Standing::Pinned(_));
        Ok(match reference {
            Reference::Thumbprint(hash, digest) => {
                find(digest, &|_, bytes| hash.digest(bytes) == *digest)
            }
            Reference::Url(url) => find(
                &Hash::Sha256.digest(url.as_bytes()),
                &|entry, _| matches!(&entry.standing, Standing::AtUrl(held) if held == url),
            ),
            Reference::Kid(kid) => find(
                &Hash::Sha256.digest(kid),
                &|entry, _| matches!(entry.credential.body(), Body::Ccs(ccs) if ccs.kid == *kid),
            ),
            Reference::Chain(chain) => {
                let Some((leaf, issuers)) = chain.split_first() else {
                    return Err(CredentialError::Malformed(
                        "ID_CRED: the chain is empty".to_owned(),
                    ));
                };
                let pinned = find(&Hash::Sha256.digest(leaf), &|entry, bytes| {
                    is_pinned(entry) && bytes == leaf
                });
                if !pinned.is_empty() {
                    return Ok(pinned);
                }
                let decode = if kind.is_c509() {
                    Certificate::from_c509
                } else {
                    Certificate::from_der
                };
                let issuers = issuers
                    .iter()
                    .map(|issuer| decode(issuer))
                    .collect::<Result<_, _>>()?;
                vec![Credential::from_chain(decode(leaf)?, issuers)?]
            }
        })
    }

    /// Gives the end of the credential's validity, if it is trusted.
    fn judge(
        &self,
        credential: &Credential,
        time: Time,
        is_expected_name: &dyn Fn(&str) -> bool,
    ) -> Result<Option<u64>, CredentialError> {
        credential.check(&self.profile, time)?;
        let (mut names, mut pinned) = (Vec::new(), None);
        for entry in self.own.near(&credential.fingerprint()) {
            if let Standing::Pinned(name) = &entry.standing
                && entry.credential.fingerprint() == credential.fingerprint()
            {
                pinned = Some(entry.credential.body());
                names.extend(name.clone());
            }
        }
        let not_after = match (credential.body(), pinned) {
            (_, Some(Body::Chain(leaf, issuers))) => self
                .revocations
                .check_trusted(leaf, issuers, &self.authorities)
                .map(|()| credential.not_after())?,
            (Body::Chain(leaf, issuers), None) => self.rules(time).validate(leaf, issuers)?,
            (_, Some(Body::Ccs(_))) => credential.not_after(),
            (Body::Ccs(_), None) => return Err(CredentialError::Unknown(credential.describe())),
        };
        if names.is_empty() {
            names = credential.names(&self.profile);
        }
        if !names.iter().any(|name| is_expected_name(name)) {
            return Err(CredentialError::wrong_name(&names));
        }
        Ok(not_after)
    }

    fn rules(&self, time: Time) -> Rules<'_> {
        Rules {
            authorities: &self.authorities,
            revocations: &self.revocations,
            profile: &self.profile,
            time,
        }
    }
}

impl CredentialError {
    /// The refusal of a credential that has these names, and not the expected one.
    pub fn wrong_name(names: &[String]) -> Self {
        let shown: Vec<_> = names
            .iter()
            .take(MAX_NAMES_SHOWN)
            .map(|name| quote(name))
            .collect();
        Self::WrongName(match names.len() - shown.len() {
            _ if names.is_empty() => "no node".to_owned(),
            0 => shown.join(", "),
            more => format!("{} and {more} more", shown.join(", ")),
        })
    }
}

impl fmt::Debug for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Trust")
            .field("profile", &self.profile)
            .finish_non_exhaustive()
    }
}
