//! Keys as JWKs (RFC 7517), with the terms of their SA in a member of our own.

use std::cmp::Reverse;

use base64ct::{Base64UrlUnpadded, Encoding};
use bp_safe_bpsec::{Algorithm, Generation, Sa, Scope, Service};
use bp_safe_crypto::Secret;
use serde_json::{Value, json};

use super::join;
use super::keys::{Entry, Exported};
use super::named::Named;

/// How each kind of set starts. That gives its version, and tells our files from others.
pub(super) const HEAD: &[u8] = br#"{"bpsafe":1,"keys":["#;
pub(super) const NAMED_HEAD: &[u8] = br#"{"bpsafe":1,"format":"jwk-named","keys":["#;

/// Every key, under an id made of its SAI, direction and generation.
pub(super) fn set<'a>(sas: impl Iterator<Item = &'a Exported>) -> Secret {
    let of_sa = |sa: &'a Exported| sa.entries().map(move |entry| (sa, entry));
    let mut keys: Vec<_> = sas.flat_map(of_sa).collect();
    // Hardy's `KeySet` takes the first key that allows an operation.
    keys.sort_by_key(|(sa, entry)| Reverse((sa.tx.is_some(), entry.key.generation)));
    let jwk = |(sa, entry): (&Exported, &Entry)| {
        let direction = if entry.sends { "tx" } else { "rx" };
        let kid = format!("{}-{direction}-{}", sa.sai, entry.key.generation);
        with_key(&kid, entry)
    };
    list(HEAD, keys.into_iter().map(jwk))
}

pub(super) fn named_set(keys: &[Named<'_>]) -> Secret {
    let jwks = keys.iter().map(|key| with_key(&key.name, key.entry));
    list(NAMED_HEAD, jwks)
}

/// A set that starts with `head`, and has one of `jwks` on each line.
pub(super) fn list(head: &[u8], jwks: impl Iterator<Item = Secret>) -> Secret {
    let jwks: Vec<_> = jwks.collect();
    let mut parts = vec![head];
    for (index, jwk) in jwks.iter().enumerate() {
        parts.push(if index == 0 { b"\n" } else { b",\n" });
        parts.push(jwk.expose());
    }
    parts.push(b"\n]}\n");
    join(&parts)
}

fn with_key(kid: &str, entry: &Entry) -> Secret {
    let k = base64(&entry.key.key);
    jwk(kid, entry, &[br#","k":""#, k.expose(), br#"""#])
}

/// The secrets are spliced in, as a JSON library would leave copies of them in freed memory.
pub(super) fn jwk(kid: &str, entry: &Entry, more: &[&[u8]]) -> Secret {
    let public = format!(r#"{{"kty":"oct","kid":"{kid}",{}"#, entry.members);
    let base_iv = base64(&entry.key.base_iv);
    let mut parts = [&[public.as_bytes()], more].concat();
    if !base_iv.is_empty() {
        parts.extend([br#","base_iv":""#, base_iv.expose(), br#"""#]);
    }
    parts.push(b"}");
    join(&parts)
}

/// The members of a key that are neither its id nor secret.
pub(super) fn members(sa: &Sa, generation: Generation, sends: bool) -> String {
    let operation = match (sa.terms.protection.algorithm.service(), sends) {
        (Service::Integrity, true) => "sign",
        (Service::Integrity, false) => "verify",
        (Service::Confidentiality, true) => "encrypt",
        (Service::Confidentiality, false) => "decrypt",
    };
    let algorithm = algorithm(sa.terms.protection.algorithm);
    let terms = terms(sa, generation);
    format!(r#"{algorithm},"key_ops":["{operation}"],"bpsafe":{terms}"#)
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
