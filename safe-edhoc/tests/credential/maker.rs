//! Certificates and CRLs for the tests, encoded without the code under test. It can also make what
//! a CA library will not: version 1, missing key identifiers, and any extension.

#![allow(dead_code, reason = "the engine's tests use a part of it")]

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bp_safe_edhoc::credential::{Credential, Time};
use bp_safe_edhoc::crypto::rand_core::SeedableRng;
use bp_safe_edhoc::crypto::{HashAlg, IdentityKey, KeyType, PrivateKey};
use rand_chacha::ChaCha20Rng;

/// The content octets of object identifiers.
pub(crate) const BUNDLE_EID: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 8, 11];
pub(crate) const BUNDLE_SECURITY: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 35];
const EC_KEY: &[u8] = &[0x2a, 0x86, 0x48, 0xce, 0x3d, 2, 1];

/// Bits of the first byte of a key usage.
pub(crate) const SIGNS: u8 = 0x80;
pub(crate) const COMMITS: u8 = 0x40;
pub(crate) const ENCIPHERS: u8 = 0x20;
pub(crate) const AGREES: u8 = 0x08;
pub(crate) const SIGNS_CERTIFICATES: u8 = 0x04;
pub(crate) const SIGNS_CRLS: u8 = 0x02;

/// The middle of a year, within a day.
pub(crate) const fn in_year(year: u64) -> Time {
    Time::Unix((year - 1970) * 31_556_952 + 15_778_476)
}

pub(crate) const NOW: Time = in_year(2030);

/// A DER value whose content is `parts`, joined.
pub(crate) fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let head = match u16::try_from(content.len()).unwrap().to_be_bytes() {
        [0, low @ ..0x80] => vec![tag, low],
        [0, low] => vec![tag, 0x81, low],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [head, content].concat()
}

fn sequence(parts: &[&[u8]]) -> Vec<u8> {
    der(0x30, parts)
}

fn oid(content: &[u8]) -> Vec<u8> {
    der(6, &[content])
}

fn integer(bytes: &[u8]) -> Vec<u8> {
    let bytes = &bytes[bytes.iter().take_while(|byte| **byte == 0).count()..];
    der(2, &[if bytes[0] < 0x80 { &[] } else { &[0] }, bytes])
}

fn new_year(year: u16) -> Vec<u8> {
    der(0x17, &[format!("{:02}0101000000Z", year % 100).as_bytes()])
}

/// A subject's name is its label up to any `#`, so `sub#2` is another key of the CA `sub`.
fn name(label: &str) -> Vec<u8> {
    let text = der(0x0c, &[label.split('#').next().unwrap().as_bytes()]);
    sequence(&[&der(0x31, &[&sequence(&[&oid(&[0x55, 4, 3]), &text])])])
}

pub(crate) fn extension(id: &[u8], critical: bool, value: &[u8]) -> Vec<u8> {
    let critical: &[u8] = if critical { &[1, 1, 0xff] } else { &[] };
    sequence(&[&oid(id), critical, &der(4, &[value])])
}

/// The basic constraints of a CA.
pub(crate) fn authority(path_len: Option<u8>) -> Vec<u8> {
    let limit = path_len.map_or(Vec::new(), |limit| vec![2, 1, limit]);
    extension(&[0x55, 29, 19], true, &sequence(&[&[1, 1, 0xff], &limit]))
}

pub(crate) fn key_usage(bits: u8) -> Vec<u8> {
    let value = [3, 2, bits.trailing_zeros() as u8, bits];
    extension(&[0x55, 29, 15], true, &value)
}

pub(crate) fn purposes(ids: &[&[u8]]) -> Vec<u8> {
    let ids: Vec<_> = ids.iter().flat_map(|id| oid(id)).collect();
    extension(&[0x55, 29, 37], false, &sequence(&[&ids]))
}

/// An otherName whose value has this `tag`.
pub(crate) fn other_name(id: &[u8], tag: u8, text: &str) -> Vec<u8> {
    der(
        0xa0,
        &[&oid(id), &der(0xa0, &[&der(tag, &[text.as_bytes()])])],
    )
}

pub(crate) fn eid(text: &str) -> Vec<u8> {
    other_name(BUNDLE_EID, 0x16, text)
}

pub(crate) fn alt_names(names: &[&[u8]]) -> Vec<u8> {
    extension(&[0x55, 29, 17], true, &sequence(names))
}

/// The usual extensions of a CA.
pub(crate) fn ca() -> Vec<u8> {
    [authority(None), key_usage(SIGNS_CERTIFICATES | SIGNS_CRLS)].concat()
}

/// The usual extensions of a node.
pub(crate) fn leaf(node: &str) -> Vec<u8> {
    let names = alt_names(&[&eid(node)]);
    [names, key_usage(SIGNS), purposes(&[BUNDLE_SECURITY])].concat()
}

struct Subject {
    key: Arc<PrivateKey>,
    serial: u32,
    certificate: Vec<u8>,
    /// How many certificates it has signed. Every key counts serial numbers from 1.
    issued: u32,
}

/// Keys and certificates by label. The keys follow from the seed.
pub(crate) struct Pki {
    rng: ChaCha20Rng,
    subjects: BTreeMap<String, Subject>,
    /// Whether what is made from here on has key identifiers.
    pub(crate) key_ids: bool,
}

impl Pki {
    pub(crate) fn empty(seed: u64, key_ids: bool) -> Self {
        Self {
            rng: ChaCha20Rng::seed_from_u64(seed),
            subjects: BTreeMap::new(),
            key_ids,
        }
    }

    /// `root` (until 2040), which issued `sub` (until 2037), which issued `node` (until 2034).
    pub(crate) fn new(seed: u64) -> Self {
        let mut pki = Self::empty(seed, false);
        for (label, issuer, extensions, end) in [
            ("root", "root", ca(), 2040),
            ("sub", "root", ca(), 2037),
            ("node", "sub", leaf("ipn:1.0"), 2034),
        ] {
            pki.generate(label, KeyType::P256);
            pki.certify(label, issuer, &extensions, 2029..end);
        }
        pki
    }

    pub(crate) fn generate(&mut self, label: &str, key_type: KeyType) {
        let subject = Subject {
            key: Arc::new(PrivateKey::generate(key_type, &mut self.rng).unwrap()),
            serial: 0,
            certificate: Vec::new(),
            issued: 0,
        };
        self.subjects.insert(label.to_owned(), subject);
    }

    /// Certifies the key of `label`, or else a new P-256 key, until 2034.
    pub(crate) fn issue(&mut self, label: &str, issuer: &str, extensions: &[u8]) {
        if !self.subjects.contains_key(label) {
            self.generate(label, KeyType::P256);
        }
        self.certify(label, issuer, extensions, 2029..2034);
    }

    /// Certifies a key that exists. With no extensions at all, the certificate is version 1.
    pub(crate) fn certify(
        &mut self,
        label: &str,
        issuer: &str,
        extensions: &[u8],
        years: Range<u16>,
    ) {
        let signer = self.subjects.get_mut(issuer).unwrap();
        signer.issued += 1;
        let serial = signer.issued;
        let own_id = extension(&[0x55, 29, 14], false, &der(4, &[&self.key_id(label)]));
        let own_id = if self.key_ids { own_id } else { Vec::new() };
        let (version, extensions) = match [extensions, &own_id, &self.authority_id(issuer)].concat()
        {
            none if none.is_empty() => (Vec::new(), none),
            all => (der(0xa0, &[&[2, 1, 2]]), der(0xa3, &[&sequence(&[&all])])),
        };
        let body = sequence(&[
            &version,
            &integer(&serial.to_be_bytes()),
            &self.algorithm(issuer),
            &name(issuer),
            &sequence(&[&new_year(years.start), &new_year(years.end)]),
            &name(label),
            &self.key_info(label),
            &extensions,
        ]);
        let certificate = self.signed(issuer, &body);
        let subject = self.subjects.get_mut(label).unwrap();
        (subject.serial, subject.certificate) = (serial, certificate);
    }

    /// A version 2 CRL of `ca` that lists the serial numbers of `revoked`, and is due in 2031.
    pub(crate) fn crl(&self, ca: &str, revoked: &[&str]) -> Vec<u8> {
        let number = extension(&[0x55, 29, 20], false, &[2, 1, 1]);
        self.crl_with(ca, revoked, &number, 2031)
    }

    /// The same with other extensions, or with none as version 1.
    pub(crate) fn crl_with(
        &self,
        ca: &str,
        revoked: &[&str],
        extensions: &[u8],
        due: u16,
    ) -> Vec<u8> {
        let serial = |label: &&str| integer(&self.subjects[*label].serial.to_be_bytes());
        let entry = |label| sequence(&[&serial(label), &new_year(2030)]);
        let entries: Vec<_> = revoked.iter().flat_map(entry).collect();
        let (version, extensions) = match [extensions, &self.authority_id(ca)].concat() {
            none if none.is_empty() => (Vec::new(), none),
            all => (vec![2, 1, 1], der(0xa0, &[&sequence(&[&all])])),
        };
        let body = sequence(&[
            &version,
            &self.algorithm(ca),
            &name(ca),
            &new_year(2030),
            &new_year(due),
            &if entries.is_empty() {
                entries
            } else {
                sequence(&[&entries])
            },
            &extensions,
        ]);
        self.signed(ca, &body)
    }

    pub(crate) fn key(&self, label: &str) -> Arc<PrivateKey> {
        self.subjects[label].key.clone()
    }

    /// The certificates of the labels that spaces separate, one after another.
    pub(crate) fn der(&self, labels: &str) -> Vec<u8> {
        let certificate = |label| self.subjects[label].certificate.clone();
        labels.split_whitespace().flat_map(certificate).collect()
    }

    /// The first of `labels`, with the others as its chain.
    pub(crate) fn credential(&self, labels: &str) -> Credential {
        Credential::parse(&self.der(labels)).unwrap()
    }

    fn key_id(&self, label: &str) -> Vec<u8> {
        HashAlg::Sha256.digest(&[&self.key_info(label)])[..20].to_vec()
    }

    fn authority_id(&self, label: &str) -> Vec<u8> {
        let id = sequence(&[&der(0x80, &[&self.key_id(label)])]);
        let id = extension(&[0x55, 29, 35], false, &id);
        if self.key_ids { id } else { Vec::new() }
    }

    fn key_info(&self, label: &str) -> Vec<u8> {
        let key = self.subjects[label].key.public_key();
        let algorithm = match key.key_type() {
            KeyType::P256 => {
                let curve = oid(&[0x2a, 0x86, 0x48, 0xce, 0x3d, 3, 1, 7]);
                [oid(EC_KEY), curve].concat()
            }
            KeyType::P384 => [oid(EC_KEY), oid(&[0x2b, 0x81, 4, 0, 34])].concat(),
            KeyType::Ed25519 => oid(&[0x2b, 101, 112]),
            _ => oid(&[0x2b, 101, 110]),
        };
        sequence(&[&sequence(&[&algorithm]), &der(3, &[&[0], key.as_bytes()])])
    }

    fn algorithm(&self, signer: &str) -> Vec<u8> {
        sequence(&[&oid(match self.key(signer).public_key().key_type() {
            KeyType::P256 => &[0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 2],
            KeyType::P384 => &[0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 3],
            _ => &[0x2b, 101, 112],
        })])
    }

    fn signed(&self, signer: &str, body: &[u8]) -> Vec<u8> {
        let key = self.key(signer);
        let mut signature = key.sign(body).unwrap();
        if key.public_key().key_type() != KeyType::Ed25519 {
            let (r, s) = signature.split_at(signature.len() / 2);
            signature = sequence(&[&integer(r), &integer(s)]);
        }
        sequence(&[body, &self.algorithm(signer), &der(3, &[&[0], &signature])])
    }
}

/// A certificate or CRL whose signature is wrong in its last bit.
pub(crate) fn damaged(mut signed: Vec<u8>) -> Vec<u8> {
    *signed.last_mut().unwrap() ^= 1;
    signed
}
