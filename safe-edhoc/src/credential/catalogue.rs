//! Credentials, indexed by everything that can name them.

use std::collections::BTreeSet;

use super::end_entity::Body;
use super::reference::{Hash, SHORT_THUMBPRINT};
use super::{Credential, CredentialKind};

/// Why a credential is held.
#[derive(Clone)]
pub(super) enum Standing {
    /// It is trusted as it is. A raw public key may have been given a name in place of its own.
    Pinned(Option<String>),
    /// It can be looked up, and then needs a path.
    Known,
    /// The same, and also by this URL.
    AtUrl(String),
}

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) credential: Credential,
    pub(super) standing: Standing,
}

/// The start of a hash. It only narrows a search: the caller compares in full what it finds.
type Hint = [u8; SHORT_THUMBPRINT];

#[derive(Clone, Default)]
pub(super) struct Catalogue {
    entries: Vec<Entry>,
    /// Positions in `entries`, under each thumbprint and the SHA-256 hash of a kid or URL.
    index: BTreeSet<(Hint, usize)>,
}

impl Catalogue {
    pub(super) fn insert(&mut self, credential: Credential, standing: Standing) {
        let mut digests = vec![credential.fingerprint().to_vec()];
        if let Body::Ccs(ccs) = credential.body() {
            digests.push(Hash::Sha256.digest(&ccs.kid));
        }
        if let Standing::AtUrl(url) = &standing {
            digests.push(Hash::Sha256.digest(url.as_bytes()));
        }
        for kind in [CredentialKind::X5t, CredentialKind::C5t] {
            if let Ok(encoded) = credential.encoded(kind) {
                digests.extend(Hash::ALL.map(|hash| hash.digest(encoded)));
            }
        }
        let position = self.entries.len();
        self.index.extend(
            digests
                .iter()
                .filter_map(|digest| Some((*digest.first_chunk()?, position))),
        );
        self.entries.push(Entry {
            credential,
            standing,
        });
    }

    /// The entries that may have this digest.
    pub(super) fn near(&self, digest: &[u8]) -> impl Iterator<Item = &Entry> + use<'_> {
        let hint: Option<Hint> = digest.first_chunk().copied();
        let positions = hint
            .into_iter()
            .flat_map(|hint| self.index.range((hint, 0)..=(hint, usize::MAX)));
        positions.filter_map(|(_, position)| self.entries.get(*position))
    }
}
