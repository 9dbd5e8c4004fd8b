//! Credentials for bundle nodes.
//!
//! A certificate names its node as RFC 9174 section 4.4.1 says, and follows the profile in
//! section 4 of draft-ietf-dtn-bpsec-cose-17. A raw public key names its node in its subject.

use std::ops::RangeInclusive;

use bp_safe_bpsec::{NodeId, Peers};
use bp_safe_crypto::{CryptoRng, HashAlg, IdentityKey, PublicKey};
use bp_safe_edhoc::credential::{
    self, Credential, CredentialError, CredentialKind, NO_EXPIRY, Profile, Trust,
};

/// id-on-bundleEID, 1.3.6.1.5.5.7.8.11.
const BUNDLE_EID: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 8, 11];

/// id-kp-bundleSecurity, 1.3.6.1.5.5.7.3.35.
const BUNDLE_SECURITY: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 35];

/// How far, in seconds, a peer's clock may lag without finding a new certificate premature.
const BACKDATING: u64 = 24 * 60 * 60;

/// The length of a kid that is derived from its key. It need only differ among one node's keys.
const KID_LEN: usize = 4;

/// The certificate profile of bundle nodes.
pub const fn profile() -> Profile {
    Profile::new(BUNDLE_EID, BUNDLE_SECURITY)
}

/// The nodes that a credential names. Names that are not node IDs are ignored.
pub fn nodes_of(credential: &Credential) -> Vec<NodeId> {
    let names = credential.names(&profile());
    let mut nodes: Vec<NodeId> = names.iter().filter_map(|name| name.parse().ok()).collect();
    nodes.sort();
    nodes.dedup();
    nodes
}

/// The one node that a credential names.
pub fn node_of(credential: &Credential) -> Result<NodeId, CredentialError> {
    let [node] =
        nodes_of(credential)
            .try_into()
            .map_err(|nodes: Vec<_>| CredentialError::Unexpected {
                expected: "one node ID in the credential",
                found: match nodes.len() {
                    0 if is_raw(credential) => "none in its subject".to_owned(),
                    0 => "none: its subjectAltName needs an otherName such as \
                  1.3.6.1.5.5.7.8.11;IA5STRING:ipn:1.0"
                        .to_owned(),
                    count => count.to_string(),
                },
            })?;
    Ok(node)
}

/// Pins a credential for `peers`, unless it could never authenticate any of them.
///
/// A raw public key whose subject is no node ID is taken to be that of the one node in `peers`.
pub fn pin(
    trust: &mut Trust,
    credential: Credential,
    peers: &Peers,
) -> Result<(), CredentialError> {
    let nodes = nodes_of(&credential);
    match peers {
        _ if nodes.iter().any(|node| peers.contains(node)) => trust.pin(credential),
        Peers::Node(node) if nodes.is_empty() && is_raw(&credential) => {
            trust.pin_as(credential, &node.to_string());
        }
        _ => return Err(CredentialError::wrong_name(&credential.names(&profile()))),
    }
    Ok(())
}

fn is_raw(credential: &Credential) -> bool {
    credential.default_kinds().contains(&CredentialKind::Kid)
}

/// The validity of a self-signed certificate made at `now`, all in seconds since 1970.
///
/// It starts a day early and never ends: trust in such a certificate ends when it is unpinned.
pub fn default_validity(now: u64) -> RangeInclusive<u64> {
    now.saturating_sub(BACKDATING)..=NO_EXPIRY
}

/// Issues a self-signed X.509 certificate for `node`, in PEM.
pub fn self_signed(
    node: &NodeId,
    key: &dyn IdentityKey,
    validity: RangeInclusive<u64>,
    rng: &mut dyn CryptoRng,
) -> Result<String, CredentialError> {
    let certificate = credential::self_signed(&profile(), &node.to_string(), key, validity, rng)?;
    Ok(String::from_utf8_lossy(&certificate.to_file()).into_owned())
}

/// Issues a self-signed, natively signed C509 certificate for `node`.
pub fn self_signed_c509(
    node: &NodeId,
    key: &dyn IdentityKey,
    validity: RangeInclusive<u64>,
    rng: &mut dyn CryptoRng,
) -> Result<Credential, CredentialError> {
    credential::self_signed_c509(&profile(), &node.to_string(), key, validity, rng)
}

/// Writes a PKCS #10 signing request for `node`, in PEM.
pub fn signing_request(node: &NodeId, key: &dyn IdentityKey) -> Result<String, CredentialError> {
    credential::signing_request(&profile(), &node.to_string(), key)
}

/// Makes a raw public key credential for `node`. Without a `kid`, one is derived from the key.
pub fn raw_public_key(
    node: &NodeId,
    key: &PublicKey,
    kid: Option<&[u8]>,
) -> Result<Credential, CredentialError> {
    let digest = HashAlg::Sha256.digest(&[key.as_bytes()]);
    Credential::raw_public_key(&node.to_string(), kid.unwrap_or(&digest[..KID_LEN]), key)
}

#[cfg(test)]
mod tests {
    use bp_safe_crypto::rand_core::SeedableRng;
    use bp_safe_crypto::{KeyType, PrivateKey};
    use bp_safe_edhoc::IdCred;
    use bp_safe_edhoc::credential::Time;
    use rand_chacha::ChaCha20Rng;

    use super::*;

    fn key() -> PrivateKey {
        PrivateKey::generate(KeyType::P256, &mut ChaCha20Rng::seed_from_u64(1)).unwrap()
    }

    fn certificate(name: &str) -> Credential {
        let rng = &mut ChaCha20Rng::seed_from_u64(2);
        credential::self_signed(&profile(), name, &key(), default_validity(0), rng).unwrap()
    }

    #[test]
    fn a_certificate_names_a_node_in_any_spelling_and_never_an_endpoint() {
        let long = format!("dtn://{}/", "a".repeat(100));
        for (name, node) in [
            ("ipn:0.1.0", "ipn:1.0"),
            ("IPN:1.0", "ipn:1.0"),
            (&long, &long),
        ] {
            assert_eq!(node_of(&certificate(name)).unwrap(), node.parse().unwrap());
        }
        for name in ["ipn:1.7", "dtn://a/inbox", "dtn:none", "a.example"] {
            let error = node_of(&certificate(name)).unwrap_err();
            assert!(error.to_string().contains("needs an otherName"), "{error}");
        }
        assert_eq!(certificate("ipn:1.0").not_after(), None);
    }

    #[test]
    fn a_credential_is_pinned_only_for_a_node_that_it_can_be() {
        let one = Peers::Node("ipn:1.0".parse().unwrap());
        let many = Peers::Pattern("ipn:0.[1-9].*".parse().unwrap());
        let raw = |subject| Credential::raw_public_key(subject, b"k", key().public_key()).unwrap();
        for (credential, peers, accepted) in [
            (certificate("ipn:1.0"), &many, true),
            (certificate("ipn:2.0"), &one, false),
            (certificate("serial 7"), &one, false),
            (raw("ipn:1.0"), &many, true),
            (raw("ipn:2.0"), &one, false),
            (raw("serial 7"), &many, false),
        ] {
            let pinned = pin(&mut Trust::new(profile()), credential.clone(), peers);
            assert_eq!(pinned.is_ok(), accepted, "{credential:?}");
        }

        let mut trust = Trust::new(profile());
        pin(&mut trust, raw("serial 7"), &one).unwrap();
        let is = |node: &str| {
            trust.verify(
                &IdCred::from_kid(b"k"),
                CredentialKind::ALL,
                Time::Unknown,
                &|name| name == node,
            )
        };
        assert!(is("ipn:1.0").is_ok() && is("ipn:2.0").is_err());
    }
}
