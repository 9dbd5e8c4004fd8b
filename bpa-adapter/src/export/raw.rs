//! Keys as bare bytes, each in a file of its name, and an index that says what they are for.

use bp_safe_bpsec::Peers;
use bp_safe_core::Config;
use serde_json::{Value, json};

use super::disk::Contents;
use super::jwk;
use super::named::{self, Named};

/// How the index starts. That gives its version, and tells our folders from others.
pub(super) const HEAD: &str = r#"{"bpsafe":1,"format":"raw","#;

/// `policies` is what the function of that name has made.
pub(super) fn folder(keys: &[Named<'_>], policies: &str) -> Contents {
    let head = format!(r#"{HEAD}{policies},"keys":["#);
    let listed = keys.iter().map(|key| {
        let expected: &[u8] = br#","expected":true"#;
        jwk::jwk(
            &key.name,
            key.entry,
            key.expected.then_some(expected).as_slice(),
        )
    });
    let file = |key: &Named<'_>| (key.name.clone(), key.entry.key.key.clone());
    Contents::Folder {
        index: jwk::list(head.as_bytes(), listed),
        keys: keys.iter().map(file).collect(),
    }
}

/// The members of the index that let an agent stop a policy's traffic before there is a key for it.
pub(super) fn policies(config: &Config) -> String {
    let mut policies = Vec::new();
    for (peers, of_peer) in config.policies() {
        let exported = of_peer.iter().filter(|policy| policy.exported);
        policies.extend(exported.map(|policy| {
            let stem = match &peers {
                Peers::Node(peer) => Some(named::stem(peer, &policy.name)),
                Peers::Pattern(_) => None,
            };
            let protect = policy.protect.iter().map(|it| it.algorithm.to_string());
            json!({
                "stem": stem,
                "peer": peers.to_string(),
                "name": policy.name,
                "mode": policy.mode.to_string(),
                "local": policy.local.to_string(),
                "remote": policy.remote.to_string(),
                "targets": policy.targets,
                "protect": protect.collect::<Value>(),
            })
        }));
    }
    let endpoint = Value::from(config.endpoint().to_string());
    let policies = Value::from(policies);
    format!(r#""endpoint":{endpoint},"policies":{policies}"#)
}
