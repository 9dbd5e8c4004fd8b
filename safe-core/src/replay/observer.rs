//! Reads an exchange off the wire, knowing its private keys. This recovers the values that an
//! engine does not keep: plaintexts and transcript hashes (RFC 9528 §5).

use bp_safe_cbor::{WriteCbor, Writer};
use bp_safe_crypto::{AeadAlg, AeadKey, HashAlg, Secret};
use bp_safe_edhoc::{Method, Role, Suite, kdf};
use minicbor::Decoder;

use super::Participant;
use crate::wire::pdu::PduKey;
use crate::{Pdu, Transmit};

/// The labels of RFC 9528 Figure 6. The IV of a message has the label after its key's.
const KEYSTREAM_2: i64 = 0;
const SALT_3E2M: i64 = 1;
const K_3: i64 = 3;
const SALT_4E3M: i64 = 5;
const PRK_OUT: i64 = 7;
const K_4: i64 = 8;
const PRK_EXPORTER: i64 = 10;
const SAFE_EXPORTER_LABEL: i64 = 32768;

#[derive(Debug)]
pub(super) struct Observer {
    suite: Suite,
    method: Method,
    /// In every suite the EDHOC hash is also the application hash.
    hash: HashAlg,
    th_2: Vec<u8>,
    prk_2e: Secret,
}

pub(super) struct Seen {
    pub(super) plaintexts: Vec<Vec<u8>>,
    pub(super) hashes: [(&'static str, Vec<u8>); 3],
}

fn bstr(bytes: &[u8]) -> Vec<u8> {
    Writer::default().bytes(bytes).finish()
}

/// The content of message_2, message_3 or message_4.
fn body(pdu: &[u8]) -> Option<&[u8]> {
    match Pdu::parse(pdu).ok()? {
        Pdu::Handshake { message, .. } => Decoder::new(message).bytes().ok(),
        _ => None,
    }
}

impl Observer {
    pub(super) fn new(
        suite: Suite,
        method: Method,
        [i, r]: &[Participant<'_>; 2],
        pdus: &[(Role, Transmit)],
    ) -> Option<Self> {
        let Pdu::Message1 { message } = Pdu::parse(&pdus.first()?.1.pdu).ok()? else {
            return None;
        };
        let hash = suite.app_hash();
        let th_2 = hash.digest(&[&bstr(r.ephemeral.public()), &bstr(&hash.digest(&[message]))]);
        let prk_2e = hash.extract(
            &th_2,
            i.ephemeral.agree(r.ephemeral.public()).ok()?.expose(),
        );
        Some(Self {
            suite,
            method,
            hash,
            th_2: th_2.to_vec(),
            prk_2e,
        })
    }

    fn kdf(&self, prk: &Secret, label: i64, context: &[u8], len: usize) -> Option<Secret> {
        kdf(self.hash, prk, label, context, len).ok()
    }

    fn prk(&self, prk: &Secret, label: i64, context: &[u8]) -> Option<Secret> {
        self.kdf(prk, label, context, self.hash.output_len())
    }

    pub(super) fn plaintext_2(&self, pdu: &[u8]) -> Option<Vec<u8>> {
        let ciphertext = body(pdu)?.get(self.suite.curve().key_len()..)?;
        let keystream = self.kdf(&self.prk_2e, KEYSTREAM_2, &self.th_2, ciphertext.len())?;
        Some(
            ciphertext
                .iter()
                .zip(keystream.expose())
                .map(|(c, k)| c ^ k)
                .collect(),
        )
    }

    /// Mixes in the static key of a side that authenticates with one (RFC 9528 §4.1.1).
    fn next_prk(
        &self,
        prk: &Secret,
        salt: i64,
        th: &[u8],
        prover: &Participant<'_>,
        other: &Participant<'_>,
    ) -> Option<Secret> {
        let bit = if prover.role == Role::Responder { 1 } else { 2 };
        if self.method.id() & bit == 0 {
            return Some(prk.clone());
        }
        let shared = other
            .ephemeral
            .agree_static(prover.identity.public_key())
            .ok()?;
        Some(
            self.hash
                .extract(self.prk(prk, salt, th)?.expose(), shared.expose()),
        )
    }

    /// Decrypts message_3 or message_4, which proves that `th` is the engines' too.
    fn open(&self, pdu: &[u8], prk: &Secret, label: i64, th: &[u8]) -> Option<Vec<u8>> {
        let aead = match self.suite.id() {
            1 | 3 => AeadAlg::AesCcm16_128_128,
            _ => self.suite.app_aead(),
        };
        let key = AeadKey::new(aead, self.kdf(prk, label, th, aead.key_len())?.expose()).ok()?;
        let iv = self.kdf(prk, label + 1, th, aead.nonce_len())?;
        let aad = Writer::default()
            .array(3)
            .text("Encrypt0")
            .bytes(&[])
            .bytes(th)
            .finish();
        let sealed = body(pdu)?;
        let (ciphertext, tag) = sealed.split_at(sealed.len().checked_sub(aead.tag_len())?);
        let mut plaintext = ciphertext.to_vec();
        key.open(iv.expose(), &aad, &mut plaintext, tag).ok()?;
        Some(plaintext)
    }

    pub(super) fn follow(
        &self,
        [i, r]: &[Participant<'_>; 2],
        pdus: &[(Role, Transmit)],
    ) -> Option<Seen> {
        let pdu = |number: usize| pdus.get(number - 1).map(|(_, transmit)| &transmit.pdu[..]);
        let plaintext_2 = self.plaintext_2(pdu(2)?)?;
        let prk_3e2m = self.next_prk(&self.prk_2e, SALT_3E2M, &self.th_2, r, i)?;
        let th_3 = self
            .hash
            .digest(&[&bstr(&self.th_2), &plaintext_2, r.identity.cred()]);
        let plaintext_3 = self.open(pdu(3)?, &prk_3e2m, K_3, &th_3)?;
        let prk_4e3m = self.next_prk(&prk_3e2m, SALT_4E3M, &th_3, i, r)?;
        let th_4 = self
            .hash
            .digest(&[&bstr(&th_3), &plaintext_3, i.identity.cred()]);
        let plaintext_4 = self.open(pdu(4)?, &prk_4e3m, K_4, &th_4)?;

        let exporter = self.prk(&self.prk(&prk_4e3m, PRK_OUT, &th_4)?, PRK_EXPORTER, &[])?;
        let export = |context: &[u8], len| self.kdf(&exporter, SAFE_EXPORTER_LABEL, context, len);
        let aead = self.suite.app_aead();
        let key = PduKey {
            key: export(b"key_ir", aead.key_len())?,
            base_iv: export(b"biv_ir", aead.nonce_len())?,
        };
        let Pdu::Confidential {
            partial_iv,
            receiver,
            ciphertext,
        } = Pdu::parse(pdu(5)?).ok()?
        else {
            return None;
        };
        let plaintext_5 = key.open(aead, partial_iv, &receiver, ciphertext)?;

        Some(Seen {
            plaintexts: vec![plaintext_2, plaintext_3, plaintext_4, plaintext_5],
            hashes: [
                ("th_2", self.th_2.clone()),
                ("th_3", th_3.to_vec()),
                ("th_4", th_4.to_vec()),
            ],
        })
    }
}
