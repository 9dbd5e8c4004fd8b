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
