//! The draft's registries (section 8): small integers for object identifiers.

use der::Tag;
use der::asn1::{AnyRef, ObjectIdentifier};
use pki_types::alg_id;

use crate::credential::cbor::Item;
use crate::credential::error::Fault;
use crate::credential::{asn1, key};

/// A registry of object identifiers.
pub(super) struct Oids {
    what: &'static str,
    rows: &'static [(i64, ObjectIdentifier)],
}

impl Oids {
    /// The number of an object identifier, given its content octets.
    pub(super) fn number(&self, id: &[u8]) -> Option<i64> {
        let row = self.rows.iter().find(|(_, known)| known.as_bytes() == id);
        row.map(|(number, _)| *number)
    }

    /// Reverses [`Self::number`].
    pub(super) fn id(&self, number: i64) -> Result<&'static [u8], Fault> {
        let row = self.rows.iter().find(|(known, _)| *known == number);
        row.map(|(_, id)| id.as_bytes())
            .ok_or_else(|| Fault::Unsupported(format!("{} {number}", self.what)))
    }

    /// Turns an OBJECT IDENTIFIER into the CDDL `int / ~oid`.
    pub(super) fn encode(&self, id: AnyRef<'_>) -> Result<Item, Fault> {
        let id = asn1::content(id, Tag::ObjectIdentifier)?;
        Ok(self.number(id).map_or_else(|| id.into(), Item::Int))
    }

    /// Reverses [`Self::encode`].
    pub(super) fn decode(&self, item: &Item) -> Result<Vec<u8>, Fault> {
        let id = match item {
            Item::Int(number) => self.id(*number)?,
            _ => item.bytes()?,
        };
        Ok(asn1::encode_oid(id)?)
    }
}

/// The supported part of a registry of algorithms, each the content of an AlgorithmIdentifier.
pub(super) struct Algorithms<const N: usize> {
    what: &'static str,
    rows: [(i64, &'static [u8]); N],
}

impl<const N: usize> Algorithms<N> {
    pub(super) fn encode(&self, algorithm: &[u8]) -> Result<Item, Fault> {
        let row = self.rows.iter().find(|(_, known)| *known == algorithm);
        row.map(|(number, _)| Item::Int(*number)).ok_or_else(|| {
            Fault::Unsupported(format!("its {} is {}", self.what, key::describe(algorithm)))
        })
    }

    pub(super) fn decode(&self, item: &Item) -> Result<&'static [u8], Fault> {
        let Item::Int(number) = item else {
            return Err(Fault::Unsupported(format!(
                "a {} algorithm that is not registered",
                self.what
            )));
        };
        let row = self.rows.iter().find(|(known, _)| known == number);
        row.map(|(_, algorithm)| *algorithm)
            .ok_or_else(|| Fault::Unsupported(format!("{} algorithm {number}", self.what)))
    }
}

/// Section 8.14.
pub(super) fn signature_algorithms() -> Algorithms<10> {
    Algorithms {
        what: "signature",
        rows: [
            (0, &alg_id::ECDSA_SHA256),
            (1, &alg_id::ECDSA_SHA384),
            (2, &alg_id::ECDSA_SHA512),
            (12, &alg_id::ED25519),
            (23, &alg_id::RSA_PKCS1_SHA256),
            (24, &alg_id::RSA_PKCS1_SHA384),
            (25, &alg_id::RSA_PKCS1_SHA512),
            (26, &alg_id::RSA_PSS_SHA256),
            (27, &alg_id::RSA_PSS_SHA384),
            (28, &alg_id::RSA_PSS_SHA512),
        ],
    }
}

/// Section 8.15.
pub(super) fn key_algorithms() -> Algorithms<5> {
    Algorithms {
        what: "public key",
        rows: [
            (0, &alg_id::RSA_ENCRYPTION),
            (1, &alg_id::ECDSA_P256),
            (2, &alg_id::ECDSA_P384),
            (8, key::X25519),
            (12, &alg_id::ED25519),
        ],
    }
}

pub(super) fn is_ecdsa(algorithm: &[u8]) -> bool {
    [
        alg_id::ECDSA_SHA256,
        alg_id::ECDSA_SHA384,
        alg_id::ECDSA_SHA512,
    ]
    .iter()
    .any(|id| **id == *algorithm)
}

pub(super) fn is_rsa(algorithm: &[u8]) -> bool {
    *algorithm == *alg_id::RSA_ENCRYPTION
}

/// Only ever evaluated while compiling.
const fn oid(dotted: &str) -> ObjectIdentifier {
    ObjectIdentifier::new_unwrap(dotted)
}

/// Section 8.6.
pub(super) static ATTRIBUTES: Oids = Oids {
    what: "name attribute",
    rows: &[
        (0, oid("1.2.840.113549.1.9.1")),
        (1, oid("2.5.4.3")),
        (2, oid("2.5.4.4")),
        (3, oid("2.5.4.5")),
        (4, oid("2.5.4.6")),
        (5, oid("2.5.4.7")),
        (6, oid("2.5.4.8")),
        (7, oid("2.5.4.9")),
        (8, oid("2.5.4.10")),
        (9, oid("2.5.4.11")),
        (10, oid("2.5.4.12")),
        (11, oid("2.5.4.15")),
        (12, oid("2.5.4.17")),
        (13, oid("2.5.4.42")),
        (14, oid("2.5.4.43")),
        (15, oid("2.5.4.44")),
        (16, oid("2.5.4.46")),
        (17, oid("2.5.4.65")),
        (18, oid("2.5.4.97")),
        (19, oid("1.3.6.1.4.1.311.60.2.1.1")),
        (20, oid("1.3.6.1.4.1.311.60.2.1.2")),
        (21, oid("1.3.6.1.4.1.311.60.2.1.3")),
        (22, oid("0.9.2342.19200300.100.1.25")),
        (25, oid("2.5.4.41")),
        (26, oid("2.5.4.20")),
        (27, oid("2.5.4.54")),
        (28, oid("0.9.2342.19200300.100.1.1")),
        (29, oid("1.2.840.113549.1.9.2")),
        (30, oid("1.2.840.113549.1.9.8")),
    ],
};

/// Section 8.8.
pub(super) static EXTENSIONS: Oids = Oids {
    what: "extension",
    rows: &[
        (1, oid("2.5.29.14")),
        (2, oid("2.5.29.15")),
        (3, oid("2.5.29.17")),
        (4, oid("2.5.29.19")),
        (5, oid("2.5.29.31")),
        (6, oid("2.5.29.32")),
        (7, oid("2.5.29.35")),
        (8, oid("2.5.29.37")),
        (9, oid("1.3.6.1.5.5.7.1.1")),
        (24, oid("2.5.29.9")),
        (25, oid("2.5.29.18")),
        (26, oid("2.5.29.30")),
        (27, oid("2.5.29.33")),
        (28, oid("2.5.29.36")),
        (29, oid("2.5.29.46")),
        (30, oid("2.5.29.54")),
        (31, oid("1.3.6.1.5.5.7.1.11")),
        (32, oid("1.3.6.1.5.5.7.1.7")),
        (33, oid("1.3.6.1.5.5.7.1.8")),
        (34, oid("1.3.6.1.5.5.7.1.28")),
        (35, oid("1.3.6.1.5.5.7.1.29")),
        (36, oid("1.3.6.1.5.5.7.48.1.5")),
        (37, oid("1.3.6.1.4.1.11129.2.4.3")),
        (38, oid("1.3.6.1.5.5.7.1.24")),
    ],
};

/// Section 8.9.
pub(super) static POLICIES: Oids = Oids {
    what: "certificate policy",
    rows: &[
        (0, oid("2.5.29.32.0")),
        (1, oid("2.23.140.1.2.1")),
        (2, oid("2.23.140.1.2.2")),
        (3, oid("2.23.140.1.2.3")),
        (4, oid("2.23.140.1.1")),
        (7, oid("1.3.6.1.5.5.7.14.2")),
        (8, oid("1.3.6.1.5.5.7.14.3")),
        (24, oid("2.23.146.1.2.1.0")),
        (25, oid("2.23.146.1.2.1.1")),
        (26, oid("2.23.146.1.2.1.0.0.0.0.0")),
        (27, oid("2.23.146.1.2.1.2")),
        (28, oid("2.23.146.1.2.1.0.0.0")),
        (29, oid("2.23.146.1.2.1.3")),
        (30, oid("2.23.146.1.2.1.0.0.1.0")),
        (31, oid("2.23.146.1.2.1.4")),
        (32, oid("2.23.146.1.2.1.0.0.1.1")),
        (33, oid("2.23.146.1.2.1.5")),
        (34, oid("2.23.146.1.2.1.0.0.1.2")),
        (35, oid("2.23.146.1.2.1.6")),
        (36, oid("2.23.146.1.2.1.0.0.2.0")),
        (37, oid("2.23.146.1.2.1.7")),
        (38, oid("2.23.146.1.2.1.0.0.2.1")),
    ],
};

/// Section 8.10.
pub(super) static QUALIFIERS: Oids = Oids {
    what: "policy qualifier",
    rows: &[(1, oid("1.3.6.1.5.5.7.2.1")), (2, oid("1.3.6.1.5.5.7.2.2"))],
};

/// Section 8.11.
pub(super) static ACCESS_METHODS: Oids = Oids {
    what: "access method",
    rows: &[
        (1, oid("1.3.6.1.5.5.7.48.1")),
        (2, oid("1.3.6.1.5.5.7.48.2")),
        (3, oid("1.3.6.1.5.5.7.48.3")),
        (5, oid("1.3.6.1.5.5.7.48.5")),
        (10, oid("1.3.6.1.5.5.7.48.10")),
        (11, oid("1.3.6.1.5.5.7.48.11")),
        (13, oid("1.3.6.1.5.5.7.48.13")),
    ],
};

/// Section 8.12.
pub(super) static KEY_PURPOSES: Oids = Oids {
    what: "extended key usage",
    rows: &[
        (0, oid("2.5.29.37.0")),
        (1, oid("1.3.6.1.5.5.7.3.1")),
        (2, oid("1.3.6.1.5.5.7.3.2")),
        (3, oid("1.3.6.1.5.5.7.3.3")),
        (4, oid("1.3.6.1.5.5.7.3.4")),
        (8, oid("1.3.6.1.5.5.7.3.8")),
        (9, oid("1.3.6.1.5.5.7.3.9")),
        (10, oid("1.3.6.1.5.2.3.4")),
        (11, oid("1.3.6.1.5.2.3.5")),
        (12, oid("1.3.6.1.5.5.7.3.21")),
        (13, oid("1.3.6.1.5.5.7.3.22")),
        (14, oid("1.3.6.1.5.5.7.3.35")),
        (15, oid("1.3.6.1.5.5.7.3.27")),
        (16, oid("1.3.6.1.5.5.7.3.28")),
        (17, oid("1.3.6.1.5.5.7.3.29")),
        (18, oid("1.3.6.1.5.5.7.3.32")),
        (19, oid("1.3.6.1.4.1.11129.2.4.4")),
        (20, oid("1.3.6.1.4.1.45605.1")),
    ],
};

/// The types of otherName that section 8.13 gives their own numbers.
pub(super) static OTHER_NAMES: Oids = Oids {
    what: "general name",
    rows: &[
        (-3, oid("1.3.6.1.5.5.7.8.12")),
        (-2, oid("1.3.6.1.5.5.7.8.9")),
        (-1, oid("1.3.6.1.5.5.7.8.4")),
    ],
};
