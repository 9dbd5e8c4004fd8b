//! Keys as a COSE_KeySet (RFC 9052 section 7).

use bp_safe_bpsec::{Algorithm, Service};
use bp_safe_cbor::{WriteCbor, Writer};
use bp_safe_crypto::Secret;

use super::named::Named;

const KTY: i64 = 1;
const KID: i64 = 2;
const ALG: i64 = 3;
const KEY_OPS: i64 = 4;
const BASE_IV: i64 = 5;
const K: i64 = -1;
const SYMMETRIC: u64 = 4;

/// The last parameter of each key: the private label -65537, and the version of this format. It
/// also tells our files from others.
pub(super) const VERSION: &[u8] = b"\x3a\x00\x01\x00\x00\x68bpsafe 1";
pub(super) const EMPTY: &[u8] = b"\x80";

pub(super) fn set(keys: &[Named<'_>]) -> Secret {
    let named = keys.iter().map(|key| (key.name.as_bytes().to_vec(), key));
    let keys: Vec<_> = named.chain(by_generation(keys)).collect();
    let mut out = Writer::with_capacity(9 + 160 * keys.len());
    out.array(keys.len());
    for (kid, Named { sa, entry, .. }) in keys {
        let (algorithm, key) = (sa.terms.protection.algorithm, &entry.key);
        let operation = match (algorithm.service(), entry.sends) {
            (Service::Confidentiality, true) => 3,
            (Service::Confidentiality, false) => 4,
            (Service::Integrity, true) => 9,
            (Service::Integrity, false) => 10,
        };
        out.map(6 + usize::from(!key.base_iv.is_empty()));
        out.int(KTY).uint(SYMMETRIC).int(KID).bytes(&kid);
        // RFC 9173 numbers its variants as COSE does.
        out.int(ALG).int(algorithm.code());
        out.int(KEY_OPS).array(1).uint(operation);
        if !key.base_iv.is_empty() {
            out.int(BASE_IV).bytes(key.base_iv.expose());
        }
        out.int(K).bytes(key.key.expose()).raw(VERSION);
    }
    Secret::new(out.finish())
}

/// The receiving keys of the COSE context again, under the `kid` that bundles give them, which is
/// what BSL looks for. That is only a generation, so it can serve only one policy.
fn by_generation<'a>(keys: &'a [Named<'a>]) -> Vec<(Vec<u8>, &'a Named<'a>)> {
    let cose = Algorithm::CoseA256Gcm.context();
    let is_cose = |key: &&Named<'_>| key.sa.terms.protection.algorithm.context() == cose;
    let mut received: Vec<_> = (keys.iter().filter(is_cose))
        .filter(|key| !key.entry.sends)
        .collect();
    if !received
        .iter()
        .all(|key| key.sa.stem == received[0].sa.stem)
    {
        return Vec::new();
    }
    received.dedup_by_key(|key| key.entry.key.generation);
    let with_kid = |key: &'a Named<'a>| {
        let generation = key.entry.key.generation.0;
        let zeros = (generation.leading_zeros() as usize / 8).min(3);
        (generation.to_be_bytes()[zeros..].to_vec(), key)
    };
    received.into_iter().map(with_kid).collect()
}
