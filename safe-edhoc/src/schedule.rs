//! Transcript hashes and key derivation (RFC 9528 section 4).

use bp_safe_crypto::{HashAlg, Secret};
use minicbor::data::Int;
use zeroize::Zeroizing;

use crate::Error;
use crate::cbor::{self, Write};

/// The `info_label` values of figure 8 and appendix H.
pub(crate) mod label {
    pub(crate) const SALT_3E2M: i64 = 1;
    pub(crate) const MAC_2: i64 = 2;
    pub(crate) const K_3: i64 = 3;
    pub(crate) const IV_3: i64 = 4;
    pub(crate) const SALT_4E3M: i64 = 5;
    pub(crate) const MAC_3: i64 = 6;
    pub(crate) const PRK_OUT: i64 = 7;
    pub(crate) const K_4: i64 = 8;
    pub(crate) const IV_4: i64 = 9;
    pub(crate) const PRK_EXPORTER: i64 = 10;
    pub(crate) const KEY_UPDATE: i64 = 11;
}

/// Room for a label, the head of a context and a length, each at its longest.
const INFO_OVERHEAD: usize = 3 * 9;

/// EDHOC_KDF (section 4.1.2), for applications that build their own key schedule on it.
pub fn kdf(
    hash: HashAlg,
    prk: &Secret,
    label: i64,
    context: &[u8],
    len: usize,
) -> Result<Secret, Error> {
    kdf_of_parts(hash, prk, label.into(), &[context], len)
}

/// [`kdf`] with a context that is the concatenation of `parts`.
pub(crate) fn kdf_of_parts(
    hash: HashAlg,
    prk: &Secret,
    label: Int,
    parts: &[&[u8]],
    len: usize,
) -> Result<Secret, Error> {
    let context_len = parts.iter().map(|part| part.len()).sum();
    // A context may hold a shared secret, so the buffer is erased and never has to grow.
    let mut info = Zeroizing::new(Vec::with_capacity(context_len + INFO_OVERHEAD));
    info.int(label).bytes_head(context_len);
    for part in parts {
        info.raw(part);
    }
    info.int(len as u64);
    Ok(hash.expand(prk, &info, len)?)
}

/// A point in the key schedule: a transcript hash and the pseudorandom key that goes with it.
#[derive(Debug)]
pub(crate) struct Stage {
    pub(crate) hash: HashAlg,
    pub(crate) th: Vec<u8>,
    pub(crate) prk: Secret,
}

impl Stage {
    /// TH_2 and PRK_2e (sections 5.3.2 and 4.1.1.1).
    pub(crate) fn start(hash: HashAlg, h_message_1: &[u8], g_y: &[u8], g_xy: &Secret) -> Self {
        let mut input = Vec::with_capacity(g_y.len() + h_message_1.len() + 4);
        input.bytes(g_y).bytes(h_message_1);
        let th = hash.digest(&[&input]);
        Self {
            hash,
            prk: hash.extract(&th, g_xy.expose()),
            th,
        }
    }

    /// EDHOC_KDF with the transcript hash as context.
    pub(crate) fn derive(&self, label: i64, len: usize) -> Result<Secret, Error> {
        kdf(self.hash, &self.prk, label, &self.th, len)
    }

    /// PRK_3e2m or PRK_4e3m for a party with a static key (sections 4.1.1.2 and 4.1.1.3).
    pub(crate) fn mix(&self, salt_label: i64, shared: &Secret) -> Result<Secret, Error> {
        let salt = self.derive(salt_label, self.hash.output_len())?;
        Ok(self.hash.extract(salt.expose(), shared.expose()))
    }

    /// The stage after a message: TH_3 or TH_4 (section 5.4.2), with `prk`.
    pub(crate) fn next(&self, prk: Secret, plaintext: &[u8], cred: &[u8]) -> Self {
        Self {
            hash: self.hash,
            th: self.hash.digest(&[&self.encoded_th(), plaintext, cred]),
            prk,
        }
    }

    /// The transcript hash as a CBOR byte string.
    pub(crate) fn encoded_th(&self) -> Vec<u8> {
        let mut encoded = Vec::with_capacity(cbor::bytes_len(self.th.len()));
        encoded.bytes(&self.th);
        encoded
    }

    /// Encrypts or decrypts with KEYSTREAM_2. Past one HKDF output it goes on as in appendix G.
    pub(crate) fn apply_keystream(&self, text: &mut [u8]) -> Result<(), Error> {
        for (index, part) in (0..).zip(text.chunks_mut(self.hash.max_expand_len())) {
            let keystream = self.derive(-index, part.len())?;
            part.iter_mut()
                .zip(keystream.expose())
                .for_each(|(byte, key)| *byte ^= key);
        }
        Ok(())
    }
}
