//! The simulated nodes' keys, credentials and plain settings.

#![expect(
    clippy::expect_used,
    reason = "every input here is a constant of the simulator or a test"
)]

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bp_safe_bpsec::{NodeId, Peers, Selector};
use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey};
use bp_safe_edhoc::credential::{Credential, CredentialKind, Trust};
use bp_safe_edhoc::{Identity, Method, Role, Suite};

use super::random;
use crate::digest::Digest;
use crate::{Authentication, Config, PeerConfig, pki};

/// Parses a node ID that is known to be good.
pub fn node(name: &str) -> NodeId {
    name.parse().expect("a node ID")
}

/// Some services of an ipn node.
pub(super) fn services(node: &NodeId, range: RangeInclusive<u32>) -> Selector {
    let name = node.to_string();
    let numbers = name.trim_start_matches("ipn:").trim_end_matches(".0");
    let allocator = if numbers.contains('.') { "" } else { "0." };
    let pattern = format!(
        "ipn:{allocator}{numbers}.[{}-{}]",
        range.start(),
        range.end()
    );
    Selector::Pattern(pattern.parse().expect("an EID pattern"))
}

/// A node's raw public key of one type. It follows from the name, and is made once.
pub fn credential(name: &str, key_type: KeyType) -> (Identity, Credential) {
    static MADE: Mutex<BTreeMap<String, (Identity, Credential)>> = Mutex::new(BTreeMap::new());
    let mut made = MADE.lock().unwrap_or_else(PoisonError::into_inner);
    let made = made
        .entry(format!("{name} {key_type:?}"))
        .or_insert_with_key(|label| {
            let rng = &mut random::stream(Digest::of(label.as_bytes()).short(), random::KEYS);
            let key = PrivateKey::generate(key_type, rng).expect("a key");
            let credential =
                pki::raw_public_key(&node(name), key.public_key(), None).expect("a credential");
            (
                credential
                    .identity(CredentialKind::Kid, Arc::new(key))
                    .expect("an identity"),
                credential,
            )
        });
    made.clone()
}

/// How the first node authenticates with the second, in either role, in one suite and method.
pub fn authentication([own, other]: [&str; 2], suite: Suite, method: Method) -> Authentication {
    let mut key_types = [Role::Initiator, Role::Responder]
        .map(|role| suite.key_type(method, role))
        .to_vec();
    key_types.dedup();
    let mut trust = Trust::new(pki::profile());
    key_types
        .iter()
        .for_each(|key_type| trust.pin(credential(other, *key_type).1));
    let identities: Vec<_> = key_types
        .iter()
        .map(|key_type| credential(own, *key_type).0)
        .collect();
    let mut auth = Authentication::new(identities[0].clone(), Arc::new(trust));
    (auth.identities, auth.suites, auth.methods) = (identities, vec![suite], vec![method]);
    auth
}

/// Default settings with one peer, except that nothing is rekeyed by age, and that the SA uses
/// the COSE context, whose bundles name their key.
pub fn config(own: &str, other: &str, auth: Authentication) -> Config {
    let mut config = Config::new(node(own));
    let mut peer = PeerConfig::new(Peers::Node(node(other)), auth);
    peer.policies = peer.effective_policies(&config.node).into_owned();
    (peer.rekey.age, peer.policies[0].rekey.age) = (None, None);
    let traffic = &mut peer.policies[0].traffic;
    traffic.protect = traffic.cose_default().unwrap_or_default();
    config.peers = vec![peer];
    config
}

/// Two nodes that authenticate in the cheapest way: static X25519 keys in suite 6.
pub fn configs_of([a, b]: [&str; 2], rtt: Duration) -> [Config; 2] {
    [[a, b], [b, a]].map(|nodes| {
        let mut config = config(
            nodes[0],
            nodes[1],
            authentication(nodes, Suite::ALL[0], Method::StaticStatic),
        );
        config.peers[0].rtt = rtt;
        config
    })
}

/// [`configs_of`] `ipn:1.0` and `ipn:2.0`.
pub fn configs(rtt: Duration) -> [Config; 2] {
    configs_of(["ipn:1.0", "ipn:2.0"], rtt)
}
