//! Certificates and configurations, as `bpsafe init` and `bpsafe peer add` would make them.

use std::sync::Arc;

use bp_safe_bpsec::{NodeId, Peers};
use bp_safe_core::{Authentication, PeerConfig, Start, pki};
use bp_safe_crypto::rand_core::SeedableRng;
use bp_safe_crypto::{KeyType, PrivateKey};
use bp_safe_edhoc::Identity;
use bp_safe_edhoc::credential::{Credential, CredentialKind, Trust};
use rand_chacha::ChaCha20Rng;
use tempfile::TempDir;

pub(crate) struct Member {
    pub(crate) number: u32,
    pub(crate) id: NodeId,
    credential: Credential,
    identity: Identity,
}

impl Member {
    /// The same number gives the same certificate, in any process.
    pub(crate) fn new(number: u32) -> Self {
        let id = format!("ipn:{number}.0").parse().unwrap();
        let rng = &mut ChaCha20Rng::seed_from_u64(number.into());
        let key = PrivateKey::generate(KeyType::P256, rng).unwrap();
        let pem = pki::self_signed(&id, &key, pki::default_validity(1_000_000_000), rng);
        let credential = Credential::parse(pem.unwrap().as_bytes()).unwrap();
        let identity = credential
            .identity(CredentialKind::X5t, Arc::new(key.hedged()))
            .unwrap();
        Self {
            number,
            id,
            credential,
            identity,
        }
    }

    /// This node's entry for `peer`.
    pub(crate) fn entry(&self, peer: &Self, start: Start) -> PeerConfig {
        let mut trust = Trust::new(pki::profile());
        trust.pin(peer.credential.clone());
        let auth = Authentication::new(self.identity.clone(), Arc::new(trust));
        let mut entry = PeerConfig::new(Peers::Node(peer.id.clone()), auth);
        entry.start = start;
        entry
    }
}

/// A state folder beside the build, since the system's temporary folder may be in memory.
pub(crate) fn folder() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}
