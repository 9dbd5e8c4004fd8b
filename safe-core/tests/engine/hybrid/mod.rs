//! The hybrid suites: their exchanges, their negotiation, and the move to them.

mod downgrade;
mod exchange;
mod upgrade;

use bp_safe_core::Config;
use bp_safe_core::sim::harness::{self, Side};
use bp_safe_crypto::KeyType;
use bp_safe_edhoc::{Method, Role, Suite};

use crate::support::{self, Lab};

/// The usual two nodes with these suites and every method. They sign with Ed25519 if the first
/// suite needs that, and otherwise with P-256.
pub(crate) fn configs(lists: [&[i64]; 2]) -> [Config; 2] {
    let mut configs = support::configs();
    for (side, nodes) in Side::BOTH
        .into_iter()
        .zip([["ipn:1.0", "ipn:2.0"], ["ipn:2.0", "ipn:1.0"]])
    {
        let auth = &mut configs[side].peers[0].auth;
        *auth = harness::authentication(nodes, suites(lists[0])[0], Method::SignSign);
        (auth.suites, auth.methods) = (suites(lists[side]), Method::ALL.to_vec());
    }
    configs
}

fn suites(ids: &[i64]) -> Vec<Suite> {
    ids.iter().map(|id| Suite::from_id(*id).unwrap()).collect()
}

/// Both ends have a primary SA in this suite, and say truly whether their keys are hybrid.
#[track_caller]
fn assert_suite(lab: &Lab, id: i64) {
    for side in Side::BOTH {
        let hybrid = lab.status(side).unwrap().hybrid;
        assert_eq!((lab.primary(side).suite, hybrid), (id, id < 0), "{side:?}");
    }
}

#[test]
fn a_hybrid_suite_that_could_never_be_used_is_refused() {
    let refusal = |ids: &[i64], methods: &[Method], key_type| {
        let [mut config, _] = configs([&[-24]; 2]);
        let auth = &mut config.peers[0].auth;
        (auth.suites, auth.methods) = (suites(ids), methods.to_vec());
        auth.identities = vec![harness::credential("ipn:1.0", key_type).0];
        config.validate().err().map(|error| error.to_string())
    };
    let all = Method::ALL;
    for (ids, methods, key_type, words) in [
        (&[-24, 2][..], &all[1..], KeyType::P256, "only in method 0"),
        (&[-23, 6], all, KeyType::P256, "use suite -24"),
        (&[-24], all, KeyType::Ed25519, "use suite -23"),
        (&[-24, 6], all, KeyType::X25519, "key of type P-256"),
        (&[24, -24], all, KeyType::P384, "key of type P-256"),
    ] {
        support::assert_mentions(&refusal(ids, methods, key_type).unwrap(), &[words]);
    }
    assert_eq!(refusal(&[-23, -24], all, KeyType::P256), None);
}

#[test]
fn no_hybrid_suite_is_on_by_default() {
    let (identity, _) = harness::credential("ipn:1.0", KeyType::P256);
    let trust = configs([&[6]; 2])[0].peers[0].auth.trust.clone();
    let auth = bp_safe_core::Authentication::new(identity, trust);
    let usable = auth.usable_suites(Method::SignSign, Role::Responder);
    assert_eq!(usable, suites(&[6, 2, 3, 5]));
}
