use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Sha256, Sha384, Sha512};
use subtle::ConstantTimeEq;

use crate::{Error, HashAlg, Tag};

/// An HMAC key, with its padded blocks hashed once.
#[derive(Clone)]
pub struct MacKey(Keyed);

#[derive(Clone)]
enum Keyed {
    Sha256(Box<Hmac<Sha256>>),
    Sha384(Box<Hmac<Sha384>>),
    Sha512(Box<Hmac<Sha512>>),
}

impl MacKey {
    /// Prepares `key`, which may have any length.
    pub fn new(hash: HashAlg, key: &[u8]) -> Self {
        Self(match hash {
            HashAlg::Sha256 => Keyed::Sha256(keyed(key)),
            HashAlg::Sha384 => Keyed::Sha384(keyed(key)),
            HashAlg::Sha512 => Keyed::Sha512(keyed(key)),
        })
    }

    /// The untruncated MAC of the concatenation of `parts`.
    pub fn sign(&self, parts: &[&[u8]]) -> Tag {
        match &self.0 {
            Keyed::Sha256(mac) => tag(&**mac, parts),
            Keyed::Sha384(mac) => tag(&**mac, parts),
            Keyed::Sha512(mac) => tag(&**mac, parts),
        }
    }

    /// Checks an untruncated MAC in constant time.
    pub fn verify(&self, parts: &[&[u8]], tag: &[u8]) -> Result<(), Error> {
        let matches: bool = self.sign(parts).as_ref().ct_eq(tag).into();
        matches.then_some(()).ok_or(Error::BadTag)
    }
}

#[expect(
    clippy::expect_used,
    reason = "HMAC is defined for keys of every length (RFC 2104)"
)]
fn keyed<M: KeyInit>(key: &[u8]) -> Box<M> {
    Box::new(M::new_from_slice(key).expect("HMAC takes a key of any length"))
}

fn tag<M: Mac + Clone>(keyed: &M, parts: &[&[u8]]) -> Tag {
    let mut mac = keyed.clone();
    parts.iter().for_each(|part| mac.update(part));
    Tag::new(mac.finalize().as_bytes())
}

impl fmt::Debug for MacKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MacKey").finish_non_exhaustive()
    }
}
