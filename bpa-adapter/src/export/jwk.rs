//! One key as a JWK (RFC 7517 section 4), with the terms of its SA in a member of our own.

use base64ct::{Base64UrlUnpadded, Encoding};
use bp_safe_bpsec::{Algorithm, Generation, Key, Sa, Scope, Service};
use bp_safe_crypto::Secret;
use serde_json::{Value, json};

#[derive(PartialEq)]
pub(super) struct Jwk {
    /// False once the SA is kept only for late bundles.
    pub(super) sa_sends: bool,
    pub(super) generation: Generation,
    pub(super) json: Secret,
}

impl Jwk {
    pub(super) fn all_of(sa: &Sa) -> Vec<Self> {
        let (send, receive) = match sa.terms.protection.algorithm.service() {
            Service::Integrity => ("sign", "verify"),
            Service::Confidentiality => ("encrypt", "decrypt"),
        };
        let tx = sa.tx.iter().map(|tx| Self::new(sa, &tx.key, "tx", send));
        let rx = sa.rx.iter().map(|key| Self::new(sa, key, "rx", receive));
        tx.chain(rx).collect()
    }

    fn new(sa: &Sa, key: &Key, direction: &str, operation: &str) -> Self {
        let kid = format!("{}-{direction}-{}", sa.local_sai, key.generation);
        let algorithm = algorithm(sa.terms.protection.algorithm);
        let terms = terms(sa, key.generation);
        let public = format!(
            r#"{{"kty":"oct","kid":"{kid}",{algorithm},"key_ops":["{operation}"],"bpsafe":{terms}"#
        );
        // The secrets are spliced in, as a JSON library would leave copies of them in freed memory.
        let (k, base_iv) = (base64(&key.key), base64(&key.base_iv));
        let mut parts = vec![public.as_bytes(), br#","k":""#, k.expose()];
        if !base_iv.expose().is_empty() {
            parts.extend([br#"","base_iv":""#, base_iv.expose()]);
        }
        parts.push(br#""}"#);
        Self {
            sa_sends: sa.tx.is_some(),
            generation: key.generation,
            json: Secret::new(parts.concat()),
        }
    }
}

/// The members that name the algorithm, as RFC 7518 does.
fn algorithm(algorithm: Algorithm) -> String {
    let bits = algorithm.key_len() * 8;
    match algorithm.service() {
        Service::Integrity => format!(r#""alg":"HS{bits}""#),
        // RFC 7518 has no name for it.
        _ if algorithm == Algorithm::CoseChaCha20Poly1305 => r#""alg":"dir","enc":"C20P""#.into(),
        Service::Confidentiality => format!(r#""alg":"dir","enc":"A{bits}GCM""#),
    }
}

fn terms(sa: &Sa, generation: Generation) -> Value {
    let (terms, algorithm) = (&sa.terms, sa.terms.protection.algorithm);
    let scope = match &terms.protection.scope {
        Scope::Flags(flags) => json!(flags),
        Scope::Cose(scope) => json!(Base64UrlUnpadded::encode_string(&scope.to_cbor())),
        _ => Value::Null,
    };
    json!({
        "peer": sa.peer.to_string(),
        "name": sa.policy,
        "local_sai": sa.local_sai.to_string(),
        "peer_sai": sa.peer_sai.to_string(),
        "generation": generation.0,
        "mode": terms.mode.to_string(),
        "local": terms.local.to_string(),
        "remote": terms.remote.to_string(),
        "targets": terms.targets,
        "protect": algorithm.to_string(),
        "context": algorithm.context(),
        "scope": scope,
        "validity": terms.validity.map(|interval| [interval.start.0, interval.end.0]),
        "max_operations": algorithm.max_operations(),
        "max_bytes": algorithm.max_bytes(),
    })
}

fn base64(secret: &Secret) -> Secret {
    Secret::new(Base64UrlUnpadded::encode_string(secret.expose()).into_bytes())
}
