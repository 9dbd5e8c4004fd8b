//! Transcript hashes and key derivation (RFC 9528 section 4).

use bp_safe_cbor::WriteCbor;
use bp_safe_crypto::{HashAlg, Secret};

use crate::Error;
use crate::cbor::Head;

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

/// The most parts of a context: those of MAC_2.
const MAX_PARTS: usize = 6;

/// EDHOC_KDF (section 4.1.2), for applications that build their own key schedule on it.
pub fn kdf(
    hash: HashAlg,
    prk: &Secret,
    label: i64,
    context: &[u8],
    len: usize,
) -> Result<Secret, Error> {
    kdf_of_parts(hash, prk, Head::default().int(label), [context], len)
}

/// [`kdf`] with a context that is the concatenation of `parts`. They are not copied, since they
/// may hold a shared secret.
pub(crate) fn kdf_of_parts<const N: usize>(
    hash: HashAlg,
    prk: &Secret,
    label: &Head,
    parts: [&[u8]; N],
    len: usize,
) -> Result<Secret, Error> {
    const { assert!(N <= MAX_PARTS) };
    let context_len = parts.iter().map(|part| part.len()).sum();
    let context = *Head::default().bytes_head(context_len);
    let length = *Head::default().uint(len as u64);
    let mut info: [&[u8]; MAX_PARTS + 3] = Default::default();
    (info[0], info[1], info[N + 2]) = (label, &context, &length);
    info[2..N + 2].copy_from_slice(&parts);
    Ok(hash.expand(prk, &info[..N + 3], len)?)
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
        let heads = [g_y, h_message_1].map(|bytes| *Head::default().bytes_head(bytes.len()));
        let th = hash
            .digest(&[&heads[0], g_y, &heads[1], h_message_1])
            .to_vec();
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
            th: self
                .hash
                .digest(&[&self.th_head(), &self.th, plaintext, cred])
                .to_vec(),
            prk,
        }
    }

    /// What makes a CBOR byte string of the transcript hash.
    pub(crate) fn th_head(&self) -> Head {
        *Head::default().bytes_head(self.th.len())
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
