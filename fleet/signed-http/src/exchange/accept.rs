//! The `Accept-Signature` header field of section 3.7. RFC 9421 has another of the same name.

use std::collections::HashSet;
use std::fmt;

use super::list::{self, Item};
use super::signature::{Signature, Signer};
use crate::{Error, Trust};

const MICE: &str = "mi/mi-sha256";
const P256: &str = "ecdsa/secp256r1";
const KEYS: &str = "ed25519key";

/// The signatures that a client can use. It displays as the header field's value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AcceptSignature {
    mice: bool,
    p256: bool,
    key_prefixes: Vec<Vec<u8>>,
}

impl AcceptSignature {
    /// What a client sends that trusts `trust` alone.
    pub fn new(trust: &Trust) -> Self {
        let key_prefixes = match trust {
            Trust::Key(key) => vec![key.as_bytes().to_vec()],
            Trust::Certificate(_) => Vec::new(),
        };
        Self {
            mice: true,
            p256: key_prefixes.is_empty(),
            key_prefixes,
        }
    }

    /// Reads the field's value. On an error a server must act as if there were no such field.
    pub fn parse(field: &[u8]) -> Result<Self, Error> {
        let mut accept = Self {
            mice: true,
            p256: true,
            key_prefixes: Vec::new(),
        };
        let mut seen = HashSet::new();
        for member in list::parse(field)? {
            let refused = member.name.strip_prefix('-');
            let name = refused.unwrap_or(&member.name);
            if !seen.insert(name.to_owned()) {
                return Err(Error::Malformed("Accept-Signature repeats an identifier"));
            }
            match name {
                MICE => accept.mice = refused.is_none(),
                P256 => accept.p256 = refused.is_none(),
                KEYS if refused.is_none() => {
                    for (name, _) in member.parameters {
                        let Item::Bytes(prefix) = name else {
                            return Err(Error::Malformed("a prefix of a key is not binary"));
                        };
                        accept.key_prefixes.push(prefix);
                    }
                }
                _ => {}
            }
        }
        Ok(accept)
    }

    /// Whether a server should send `signature` to this client.
    pub fn accepts(&self, signature: &Signature) -> bool {
        let knows_signer = match &signature.signer {
            Signer::Key(key) => self.key_prefixes.iter().any(|it| key.starts_with(it)),
            Signer::Certificate { .. } => self.p256,
        };
        knows_signer && self.mice
    }
}

impl fmt::Display for AcceptSignature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = |is_supported| if is_supported { "" } else { "-" };
        write!(f, "{}{MICE}, {}{P256}", sign(self.mice), sign(self.p256))?;
        if !self.key_prefixes.is_empty() {
            write!(f, ", {KEYS}")?;
        }
        let mut prefixes = self.key_prefixes.iter();
        prefixes.try_for_each(|prefix| write!(f, "; {}", list::write_bytes(prefix)))
    }
}
