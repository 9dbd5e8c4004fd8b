//! The credential of one party, in each form that it can take.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use bp_safe_crypto::{IdentityKey, KeyType, PublicKey};

use super::asn1::usage;
use super::cbor::Item;
use super::ccs::{self, Ccs};
use super::certificate::{Certificate, Origin};
use super::error::{Fault, quote};
use super::file::{self, Content};
use super::reference::{Hash, MAX_CHAIN, Reference};
use super::time::Period;
use super::{CredentialError, CredentialKind, Profile, Time, c509, key};
use crate::{Identity, KeyUse, PeerIdentity};

/// An X.509 or C509 certificate with its chain, or a raw public key. Clones share their data.
#[derive(Clone)]
pub struct Credential {
    inner: Arc<Inner>,
    url: Option<Arc<str>>,
}

struct Inner {
    body: Body,
    key: PublicKey,
    fingerprint: [u8; 32],
}

pub(super) enum Body {
    /// The end entity's certificate, and those of its issuers from the nearest on.
    Chain(Arc<Certificate>, Vec<Arc<Certificate>>),
    Ccs(Ccs),
}

impl Credential {
    /// Reads the one credential in a file.
    ///
    /// The file is X.509 in PEM or DER, C509, or a CWT Claims Set (CCS). It may also hold the
    /// certificates of the issuers, in any order, and a private key, which is passed over.
    pub fn parse(file: &[u8]) -> Result<Self, CredentialError> {
        let [credential] = Self::parse_all(file)?.try_into().map_err(|all: Vec<_>| {
            CredentialError::Unexpected {
                expected: "one credential and its chain",
                found: format!("{} credentials", all.len()),
            }
        })?;
        Ok(credential)
    }

    /// Like [`parse`](Self::parse), for a file that may hold the credentials of many parties.
    pub fn parse_all(file: &[u8]) -> Result<Vec<Self>, CredentialError> {
        let wanted = [Content::X509, Content::C509, Content::Ccs];
        let objects = file::read(file, &wanted, "a certificate or a raw public key (CCS)")?;
        let (mut credentials, mut certificates) = (Vec::new(), Vec::new());
        let mut seen = HashSet::new();
        for object in objects
            .iter()
            .filter(|object| seen.insert(object.bytes.as_slice()))
        {
            match object.content {
                Content::Ccs => credentials.push(Self::from_ccs(&object.bytes)?),
                _ => certificates.push(Certificate::from_object(object)?),
            }
        }
        // A root is left out: whoever trusts it has it already.
        let mut issuers: HashMap<&[u8], Vec<&Arc<Certificate>>> = HashMap::new();
        for ca in certificates
            .iter()
            .filter(|c| c.is_ca() && !c.is_self_issued())
        {
            issuers.entry(&ca.subject).or_default().push(ca);
        }
        for leaf in leaves(&certificates) {
            credentials.push(Self::from_chain(leaf.clone(), chain_of(leaf, &issuers)?)?);
        }
        if credentials.is_empty() {
            return Err(CredentialError::Unexpected {
                expected: "the certificate of an end entity",
                found: "only CAs that certify each other".to_owned(),
            });
        }
        Ok(credentials)
    }

    /// Makes a raw public key credential: a CCS with this subject, named by `kid`.
    pub fn raw_public_key(
        subject: &str,
        kid: &[u8],
        key: &PublicKey,
    ) -> Result<Self, CredentialError> {
        Self::from_ccs(&ccs::encode(subject, kid, key).map_err(|fault| fault.within("CCS"))?)
    }

    fn from_ccs(bytes: &[u8]) -> Result<Self, CredentialError> {
        let (ccs, key) = Ccs::decode(bytes).map_err(|fault| fault.within("CCS"))?;
        Ok(Self::new(Body::Ccs(ccs), key))
    }

    pub(super) fn from_chain(
        leaf: Arc<Certificate>,
        issuers: Vec<Arc<Certificate>>,
    ) -> Result<Self, CredentialError> {
        let in_leaf = |fault: Fault| fault.within(&leaf.to_string());
        let key = key::from_key_info(&leaf.key_info).map_err(in_leaf)?;
        if !leaf.is_version_3 {
            let why = "it is not version 3, so it has no extension to hold a name";
            return Err(in_leaf(Fault::Unsupported(why.to_owned())));
        }
        Ok(Self::new(Body::Chain(leaf, issuers), key))
    }

    fn new(body: Body, key: PublicKey) -> Self {
        let signed_form = match &body {
            Body::Chain(leaf, _) => leaf.x509().or_else(|_| leaf.c509()).unwrap_or(&leaf.der),
            Body::Ccs(ccs) => &ccs.bytes,
        };
        let mut fingerprint = [0; 32];
        fingerprint.copy_from_slice(&Hash::Sha256.digest(signed_form));
        Self {
            inner: Arc::new(Inner {
                body,
                key,
                fingerprint,
            }),
            url: None,
        }
    }

    /// Sets the URL by which [`identity`](Self::identity) names this certificate for x5u and c5u.
    #[must_use]
    pub fn with_url(self, url: &str) -> Self {
        Self {
            url: Some(url.into()),
            ..self
        }
    }

    /// The key that authenticates the subject.
    pub fn public_key(&self) -> &PublicKey {
        &self.inner.key
    }

    /// The names of a certificate under `profile`, or the subject of a CCS. They are not escaped.
    pub fn names(&self, profile: &Profile) -> Vec<String> {
        match self.body() {
            Body::Chain(leaf, _) => leaf.names(profile).map(str::to_owned).collect(),
            Body::Ccs(ccs) => ccs.subject.iter().cloned().collect(),
        }
    }

    /// The SHA-256 hash of the credential as its issuer encoded it, without its chain. An X.509
    /// certificate and its C509 re-encoding have the same one.
    pub fn fingerprint(&self) -> [u8; 32] {
        self.inner.fingerprint
    }

    /// A certificate's serial number: the content octets of the INTEGER.
    pub fn serial(&self) -> Option<&[u8]> {
        match self.body() {
            Body::Chain(leaf, _) => Some(&leaf.serial),
            Body::Ccs(_) => None,
        }
    }

    /// The end of the credential's own validity, in seconds since 1970, if it has one.
    pub fn not_after(&self) -> Option<u64> {
        self.period()?.end()
    }

    /// The kinds that suit the credential's own encoding, the shortest first.
    pub fn default_kinds(&self) -> &'static [CredentialKind] {
        match self.body() {
            Body::Ccs(_) => &[CredentialKind::Kid],
            Body::Chain(leaf, _) if leaf.origin == Origin::X509 => {
                &[CredentialKind::X5t, CredentialKind::X5chain]
            }
            Body::Chain(..) => &[CredentialKind::C5t, CredentialKind::C5c],
        }
    }

    /// Makes the checks that need no trust: validity, key usage and critical extensions.
    pub fn check(&self, profile: &Profile, time: Time) -> Result<(), CredentialError> {
        if let Some(period) = self.period() {
            period.check(time, || self.describe())?;
        }
        if let Body::Chain(leaf, _) = self.body() {
            leaf.check_purpose(profile)?;
            leaf.check_extensions()?;
        }
        self.sole_use().map(drop)
    }

    /// Joins the credential with its private key, to be presented as `kind`.
    ///
    /// An X.509 certificate can be presented as C509, and a re-encoded C509 one as X.509.
    pub fn identity(
        &self,
        kind: CredentialKind,
        key: Arc<dyn IdentityKey>,
    ) -> Result<Identity, CredentialError> {
        if key.public_key() != self.public_key() {
            return Err(CredentialError::KeyMismatch);
        }
        let cred = self.cred(kind)?;
        let id_cred = self.reference(kind)?.into_id_cred(kind)?;
        let identity = Identity::new_unchecked(id_cred, cred, key);
        Ok(identity.only_for(self.sole_use()?))
    }

    /// The same certificate and chain, re-encoded as C509.
    pub fn to_c509(&self) -> Result<Self, CredentialError> {
        let Body::Chain(leaf, issuers) = self.body() else {
            return Err(self.has_no(CredentialKind::C5c));
        };
        let convert = |certificate: &Arc<Certificate>| Certificate::from_c509(certificate.c509()?);
        Self::from_chain(
            convert(leaf)?,
            issuers.iter().map(convert).collect::<Result<_, _>>()?,
        )
    }

    /// The credential as a file that [`parse`](Self::parse) reads: PEM for X.509, and binary CBOR
    /// for C509 (a COSE_C509) and for a CCS.
    pub fn to_file(&self) -> Vec<u8> {
        let (leaf, issuers) = match self.body() {
            Body::Chain(leaf, issuers) => (leaf, issuers),
            Body::Ccs(ccs) => return ccs.bytes.clone(),
        };
        let chain = || [leaf].into_iter().chain(issuers);
        // In a file of mixed formats, the end entity's decides.
        if leaf.origin == Origin::X509 {
            let blocks = chain().filter_map(|c| Some(file::to_pem("CERTIFICATE", c.x509().ok()?)));
            blocks.collect::<String>().into_bytes()
        } else {
            Item::one_or_many(
                chain()
                    .filter_map(|c| Some(c.c509().ok()?.into()))
                    .collect(),
            )
            .to_vec()
        }
    }

    pub(super) fn body(&self) -> &Body {
        &self.inner.body
    }

    pub(super) fn describe(&self) -> String {
        match self.body() {
            Body::Chain(leaf, _) => leaf.to_string(),
            Body::Ccs(ccs) => format!(
                "raw public key {}",
                quote(ccs.subject.as_deref().unwrap_or(""))
            ),
        }
    }

    fn period(&self) -> Option<Period> {
        match self.body() {
            Body::Chain(leaf, _) => Some(leaf.period),
            Body::Ccs(ccs) => ccs.period,
        }
    }

    /// The one use that the key is confined to, if its type would serve for both.
    fn sole_use(&self) -> Result<Option<KeyUse>, CredentialError> {
        let Body::Chain(leaf, _) = self.body() else {
            return Ok(None);
        };
        let signs = leaf.allows(usage::DIGITAL_SIGNATURE | usage::NON_REPUDIATION);
        let agrees = leaf.allows(usage::KEY_AGREEMENT);
        let needed = match self.public_key().key_type() {
            KeyType::Ed25519 if !signs => "digitalSignature",
            KeyType::X25519 if !agrees => "keyAgreement",
            KeyType::Ed25519 | KeyType::X25519 => return Ok(None),
            _ => match (signs, agrees) {
                (true, true) => return Ok(None),
                (true, false) => return Ok(Some(KeyUse::Signature)),
                (false, true) => return Ok(Some(KeyUse::KeyAgreement)),
                (false, false) => "digitalSignature or keyAgreement",
            },
        };
        Err(CredentialError::WrongKeyUsage(format!(
            "{leaf} does not allow {needed}"
        )))
    }

    /// The bytes that `kind` hashes or carries, without the chain.
    pub(super) fn encoded(&self, kind: CredentialKind) -> Result<&[u8], CredentialError> {
        match (self.body(), kind == CredentialKind::Kid) {
            (Body::Chain(leaf, _), false) => encoded(leaf, kind),
            (Body::Ccs(ccs), true) => Ok(&ccs.bytes),
            _ => Err(self.has_no(kind)),
        }
    }

    fn has_no(&self, kind: CredentialKind) -> CredentialError {
        CredentialError::Unexpected {
            expected: if kind == CredentialKind::Kid {
                "a raw public key (CCS)"
            } else {
                "a certificate"
            },
            found: format!("{}, which cannot serve as {kind}", self.describe()),
        }
    }

    /// CRED_x of RFC 9528 section 3.5.2.
    fn cred(&self, kind: CredentialKind) -> Result<Vec<u8>, CredentialError> {
        let encoded = self.encoded(kind)?;
        Ok(match kind {
            CredentialKind::Kid => encoded.to_vec(),
            _ if kind.is_c509() => [&[c509::ARRAY_HEAD], encoded].concat(),
            _ => Item::from(encoded).to_vec(),
        })
    }

    fn reference(&self, kind: CredentialKind) -> Result<Reference, CredentialError> {
        Ok(match (self.body(), kind) {
            (Body::Ccs(ccs), _) => Reference::Kid(ccs.kid.clone()),
            (Body::Chain(leaf, issuers), CredentialKind::X5chain | CredentialKind::C5c) => {
                let chain = [leaf].into_iter().chain(issuers);
                let chain = chain.map(|certificate| encoded(certificate, kind).map(<[u8]>::to_vec));
                Reference::Chain(chain.collect::<Result<_, _>>()?)
            }
            (_, CredentialKind::X5u | CredentialKind::C5u) => {
                let url = self
                    .url
                    .as_deref()
                    .ok_or_else(|| CredentialError::Unexpected {
                        expected: "a URL to name the certificate by",
                        found: format!("none, and {kind} needs one"),
                    })?;
                Reference::Url(url.to_owned())
            }
            _ => {
                Reference::Thumbprint(Hash::Sha256_64, Hash::Sha256_64.digest(self.encoded(kind)?))
            }
        })
    }

    /// What EDHOC needs of a peer that presented this credential as `kind`.
    pub(super) fn peer_identity(
        &self,
        kind: CredentialKind,
    ) -> Result<PeerIdentity, CredentialError> {
        let identity = PeerIdentity::new(self.cred(kind)?, self.public_key().clone());
        Ok(identity.only_for(self.sole_use()?))
    }
}

fn encoded(certificate: &Certificate, kind: CredentialKind) -> Result<&[u8], CredentialError> {
    if kind.is_c509() {
        certificate.c509()
    } else {
        certificate.x509()
    }
}

/// The certificates of a file that belong to end entities.
fn leaves(certificates: &[Arc<Certificate>]) -> Vec<&Arc<Certificate>> {
    let plain: Vec<_> = certificates.iter().filter(|c| !c.is_ca()).collect();
    if !plain.is_empty() {
        return plain;
    }
    // `openssl req -x509` marks every self-signed certificate as a CA.
    let issued = certificates.iter().filter(|c| !c.is_self_issued());
    let issuers: HashSet<_> = issued.map(|c| &c.issuer).collect();
    certificates
        .iter()
        .filter(|c| !issuers.contains(&c.subject))
        .collect()
}

/// Puts the issuers of `leaf` in order, by name alone. Validation is the receiver's job.
fn chain_of(
    leaf: &Arc<Certificate>,
    by_subject: &HashMap<&[u8], Vec<&Arc<Certificate>>>,
) -> Result<Vec<Arc<Certificate>>, CredentialError> {
    let mut chain = vec![leaf.clone()];
    let mut next = 0;
    while let Some(issued) = chain.get(next) {
        for &issuer in by_subject
            .get(issued.issuer.as_slice())
            .into_iter()
            .flatten()
        {
            if chain.iter().any(|held| Arc::ptr_eq(held, issuer)) {
                continue;
            }
            if chain.len() == MAX_CHAIN {
                let why = format!("its chain has more than {MAX_CHAIN} certificates");
                return Err(Fault::Unsupported(why).within(&leaf.to_string()));
            }
            chain.push(issuer.clone());
        }
        next += 1;
    }
    Ok(chain.split_off(1))
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Credential({})", self.describe())
    }
}
