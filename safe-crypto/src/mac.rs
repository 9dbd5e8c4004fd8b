use std::fmt;

use subtle::ConstantTimeEq;

use crate::{Error, HashAlg, Tag, backend};

/// An HMAC key, with its padded blocks hashed once.
#[derive(Clone)]
pub struct MacKey(backend::Mac);

impl MacKey {
    /// Prepares `key`, which may have any length.
    pub fn new(hash: HashAlg, key: &[u8]) -> Self {
        Self(backend::Mac::new(hash, key))
    }

    /// The untruncated MAC of the concatenation of `parts`.
    pub fn sign(&self, parts: &[&[u8]]) -> Tag {
        self.0.sign(parts)
    }

    /// Checks an untruncated MAC in constant time.
    pub fn verify(&self, parts: &[&[u8]], tag: &[u8]) -> Result<(), Error> {
        let matches: bool = self.sign(parts).as_ref().ct_eq(tag).into();
        matches.then_some(()).ok_or(Error::BadTag)
    }
}

impl fmt::Debug for MacKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MacKey").finish_non_exhaustive()
    }
}
