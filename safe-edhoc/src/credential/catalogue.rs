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

/// Up to this many entries are searched one by one. A node with thousands of peers has a small
/// catalogue for each, and would spend much of its start on their thumbprints.
const MAX_UNINDEXED: usize = 2;

#[derive(Clone, Default)]
pub(super) struct Catalogue {
    entries: Vec<Entry>,
    /// The positions of the later `entries`, under each thumbprint and the SHA-256 hash of a kid or URL.
    index: BTreeSet<(Hint, usize)>,
}

impl Catalogue {
    pub(super) fn insert(&mut self, credential: Credential, standing: Standing) {
        if self.entries.len() >= MAX_UNINDEXED {
            self.index_next(&credential, &standing);
        }
        self.entries.push(Entry {
            credential,
            standing,
        });
    }

    fn index_next(&mut self, credential: &Credential, standing: &Standing) {
        let mut digests = vec![credential.fingerprint().to_vec()];
        if let Body::Ccs(ccs) = credential.body() {
            digests.push(Hash::Sha256.digest(&ccs.kid));
        }
        if let Standing::AtUrl(url) = standing {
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
    }

    /// The entries that may have this digest.
    pub(super) fn near(&self, digest: &[u8]) -> impl Iterator<Item = &Entry> + use<'_> {
        let hint: Option<Hint> = digest.first_chunk().copied();
        let positions = hint
            .into_iter()
            .flat_map(|hint| self.index.range((hint, 0)..=(hint, usize::MAX)));
        let indexed = positions.filter_map(|(_, position)| self.entries.get(*position));
        self.entries.iter().take(MAX_UNINDEXED).chain(indexed)
    }
}
