//! Certificates, C509, raw public keys, private keys and CRLs, as a file or as a peer's ID_CRED.
//!
//! Every reader gets the whole input, so any such file is a seed.

use std::sync::{Arc, LazyLock};

use bp_safe_bpsec::NodeId;
use bp_safe_core::pki;
use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey};
use bp_safe_edhoc::IdCred;
use bp_safe_edhoc::credential::{
    Credential, CredentialKind, Time, Trust, parse_private_key, parse_public_key, private_key_pem,
};
use minicbor::Encoder;

use crate::rng;

/// A chain that OpenSSL made, and the issuer's CRL.
const ROOT: &[u8] = include_bytes!("../pki/root.der");
const ISSUER: &[u8] = include_bytes!("../pki/issuer.der");
const NODE: &[u8] = include_bytes!("../pki/node.der");
const CRL: &[u8] = include_bytes!("../pki/crl.der");
const NOW: Time = Time::Unix(2_000_000_000);

static TRUST: LazyLock<Trust> = LazyLock::new(|| {
    let mut trust = Trust::new(pki::profile());
    trust.add_anchors(ROOT).unwrap();
    trust.add_crls(CRL).unwrap();
    trust
});

/// Runs one input.
pub fn run(data: &[u8]) {
    for credential in Credential::parse_all(data).unwrap_or_default() {
        _ = credential
            .check(&pki::profile(), NOW)
            .map_err(|error| error.to_string());
        _ = pki::node_of(&credential);
        let written = Credential::parse(&credential.to_file()).expect("our own file is refused");
        assert_eq!(written.fingerprint(), credential.fingerprint());
        if let Ok(c509) = credential.to_c509() {
            assert_eq!(c509.public_key(), credential.public_key());
            assert_eq!(
                c509.names(&pki::profile()),
                credential.names(&pki::profile())
            );
        }
    }
    _ = parse_public_key(data);
    if let Ok(key) = parse_private_key(data) {
        let written = parse_private_key(private_key_pem(&key).unwrap().expose()).unwrap();
        assert_eq!(written.public_key(), key.public_key());
    }
    let mut trust = Trust::new(pki::profile());
    _ = (
        trust.add_anchors(data),
        trust.add_crls(data),
        trust.crl_next_update(),
    );

    let Ok(id_cred) = IdCred::from_map(data) else {
        return;
    };
    match TRUST.verify(&id_cred, CredentialKind::ALL, NOW, &|_| true) {
        Ok(verified) => {
            let signed = [NODE, ISSUER, ROOT].map(Credential::parse);
            let key = verified.identity.public_key();
            assert!(
                signed.iter().flatten().any(|c| c.public_key() == key),
                "a forgery verified"
            );
        }
        Err(error) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
    }
}

/// The chain and its CRL, and a key and credential of each type in every form.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut x5chain = Encoder::new(Vec::new());
    x5chain.map(1).unwrap().u8(33).unwrap().array(2).unwrap();
    x5chain.bytes(NODE).unwrap().bytes(ISSUER).unwrap();
    let mut seeds = Vec::from([ROOT, ISSUER, NODE, CRL, x5chain.writer()].map(Vec::from));

    let (rng, node): (_, NodeId) = (&mut rng(0), "ipn:1.0".parse().unwrap());
    for key_type in [
        KeyType::Ed25519,
        KeyType::P256,
        KeyType::P384,
        KeyType::X25519,
    ] {
        let key = Arc::new(PrivateKey::generate(key_type, rng).unwrap());
        seeds.push(private_key_pem(&key).unwrap().expose().to_vec());
        let x509 = pki::self_signed(&node, &*key, 0..=3_000_000_000, rng);
        let x509 = x509.and_then(|pem| Credential::parse(pem.as_bytes()));
        let credentials = [
            x509.clone().and_then(|x509| x509.to_c509()),
            x509,
            pki::self_signed_c509(&node, &*key, 0..=3_000_000_000, rng),
            pki::raw_public_key(&node, key.public_key(), None),
        ];
        for credential in credentials.into_iter().flatten() {
            seeds.push(credential.to_file());
            let credential = credential.with_url("https://ca.example/1");
            let identities = CredentialKind::ALL
                .iter()
                .map(|kind| credential.identity(*kind, key.clone()));
            seeds.extend(
                identities
                    .flatten()
                    .map(|identity| identity.id_cred().as_map().to_vec()),
            );
        }
    }
    seeds
}
