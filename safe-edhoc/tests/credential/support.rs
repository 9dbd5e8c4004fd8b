//! Parties and stores for the tests.

use std::sync::Arc;

use bp_safe_edhoc::credential::{
    self, Credential, CredentialError, CredentialKind, Profile, Time, Trust, Verified,
};
use bp_safe_edhoc::crypto::rand_core::SeedableRng;
use bp_safe_edhoc::crypto::{IdentityKey, KeyType, PrivateKey};
use bp_safe_edhoc::{IdCred, Identity};
use rand_chacha::ChaCha20Rng;

use crate::maker::{NOW, Pki};

/// id-on-bundleEID and id-kp-bundleSecurity.
pub(crate) const PROFILE: Profile =
    Profile::new(&[0x2b, 6, 1, 5, 5, 7, 8, 11], &[0x2b, 6, 1, 5, 5, 7, 3, 35]);

/// The name that [`verify`] expects.
pub(crate) const NODE: &str = "ipn:1.0";

/// The validity of [`Party::self_signed`].
pub(crate) const START: u64 = 1_700_000_000;
pub(crate) const END: u64 = 2_600_000_000;

pub(crate) fn rng(seed: u64) -> ChaCha20Rng {
    ChaCha20Rng::seed_from_u64(seed)
}

/// A credential with its private key.
#[derive(Clone)]
pub(crate) struct Party {
    pub(crate) credential: Credential,
    pub(crate) key: Arc<PrivateKey>,
}

impl Party {
    fn new(
        key_type: KeyType,
        seed: u64,
        make: impl FnOnce(&PrivateKey) -> Result<Credential, CredentialError>,
    ) -> Self {
        let key = Arc::new(PrivateKey::generate(key_type, &mut rng(seed)).unwrap());
        Self {
            credential: make(&key).unwrap(),
            key,
        }
    }

    pub(crate) fn self_signed(key_type: KeyType, seed: u64) -> Self {
        Self::new(key_type, seed, |key| {
            credential::self_signed(&PROFILE, NODE, key, START..=END, &mut rng(seed))
        })
    }

    pub(crate) fn native(key_type: KeyType, seed: u64) -> Self {
        Self::new(key_type, seed, |key| {
            credential::self_signed_c509(&PROFILE, NODE, key, START..=END, &mut rng(seed))
        })
    }

    pub(crate) fn raw(key_type: KeyType, seed: u64, name: &str, kid: &[u8]) -> Self {
        Self::new(key_type, seed, |key| {
            Credential::raw_public_key(name, kid, key.public_key())
        })
    }

    pub(crate) fn identity(&self, kind: CredentialKind) -> Identity {
        self.credential.identity(kind, self.key.clone()).unwrap()
    }

    pub(crate) fn id_cred(&self, kind: CredentialKind) -> IdCred {
        self.identity(kind).id_cred().clone()
    }

    pub(crate) fn pinned(&self) -> Trust {
        let mut trust = Trust::new(PROFILE);
        trust.pin(self.credential.clone());
        trust
    }

    /// Presents the chain as x5chain and as c5c, which must fare alike.
    #[track_caller]
    pub(crate) fn present(&self, trust: &Trust, time: Time) -> Result<Verified, CredentialError> {
        let [x509, c509] = [CredentialKind::X5chain, CredentialKind::C5c].map(|kind| {
            let identity = self.credential.identity(kind, self.key.clone())?;
            verify(trust, identity.id_cred(), time)
        });
        assert_eq!(
            x509.as_ref().map(|v| v.not_after),
            c509.as_ref().map(|v| v.not_after)
        );
        x509
    }

    /// The certificate's DER.
    pub(crate) fn der(&self) -> Vec<u8> {
        let identity = self.identity(CredentialKind::X5t);
        minicbor::Decoder::new(identity.cred())
            .bytes()
            .unwrap()
            .to_vec()
    }
}

impl Pki {
    /// The first of `labels`, with the others as its chain.
    pub(crate) fn party(&self, labels: &str) -> Party {
        Party {
            credential: self.credential(labels),
            key: self.key(labels.split(' ').next().unwrap()),
        }
    }

    pub(crate) fn trusting(&self, labels: &str) -> Trust {
        let mut trust = Trust::new(PROFILE);
        trust.add_anchors(&self.der(labels)).unwrap();
        trust
    }

    #[track_caller]
    pub(crate) fn present(&self, labels: &str, trust: &Trust) -> Result<Verified, CredentialError> {
        self.party(labels).present(trust, NOW)
    }
}

pub(crate) fn verify(
    trust: &Trust,
    id_cred: &IdCred,
    time: Time,
) -> Result<Verified, CredentialError> {
    trust.verify(id_cred, CredentialKind::ALL, time, &|name| name == NODE)
}

/// `{33: chain}` for x5chain, or `{25: chain}` for c5c.
pub(crate) fn chain(label: u8, certificates: &[&[u8]]) -> IdCred {
    let mut map = minicbor::Encoder::new(vec![0xa1, 0x18, label]);
    if certificates.len() != 1 {
        map.array(certificates.len() as u64).unwrap();
    }
    for certificate in certificates {
        map.bytes(certificate).unwrap();
    }
    IdCred::from_map(map.writer()).unwrap()
}

/// Asserts that `result` is an error whose message has these words.
#[track_caller]
pub(crate) fn refused<T>(result: Result<T, CredentialError>, words: &str) {
    let Err(error) = result else {
        panic!("accepted, where {words:?} was expected");
    };
    assert!(
        error.to_string().contains(words),
        "{words:?} is not in: {error}"
    );
}
