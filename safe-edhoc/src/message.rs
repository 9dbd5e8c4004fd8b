//! The outside of messages 2 to 4: one byte string, which in messages 3 and 4 is a COSE_Encrypt0.

use bp_safe_cbor::{WriteCbor, bytes_len, head_len};
use bp_safe_crypto::{AeadKey, Secret};

use crate::cbor::{Major, Reader};
use crate::limits::MAX_MESSAGE_LEN;
use crate::schedule::{Stage, label};
use crate::{Error, ErrorMessage, Suite};

/// The longest head that the byte string of a message can have.
pub(crate) const MAX_HEAD_LEN: usize = head_len(MAX_MESSAGE_LEN as u64);

pub(crate) fn check_len(len: usize) -> Result<(), Error> {
    Error::check_limit("the length of an EDHOC message", len, MAX_MESSAGE_LEN)
}

/// A message with only its head written, and room for `len` bytes of content.
pub(crate) fn begin(len: usize) -> Result<Vec<u8>, Error> {
    check_len(bytes_len(len))?;
    let mut message = Vec::with_capacity(bytes_len(len));
    message.bytes_head(len);
    Ok(message)
}

/// The content of a message, unless it is an error message (section 5.1).
pub(crate) fn content<'a>(message: &'a [u8], name: &'static str) -> Result<&'a [u8], Error> {
    check_len(message.len())?;
    let mut reader = Reader::new(message);
    if reader.peek() == Some(Major::Int) {
        return Err(Error::Peer(ErrorMessage::decode(message)?));
    }
    let content = reader.bytes(name)?;
    reader.end(name)?;
    Ok(content)
}

/// One of the two messages under the AEAD (sections 5.4.2 and 5.5.2).
pub(crate) struct Sealed {
    number: u8,
    name: &'static str,
    key_label: i64,
    iv_label: i64,
}

pub(crate) const MESSAGE_3: Sealed = Sealed {
    number: 3,
    name: "message_3",
    key_label: label::K_3,
    iv_label: label::IV_3,
};
pub(crate) const MESSAGE_4: Sealed = Sealed {
    number: 4,
    name: "message_4",
    key_label: label::K_4,
    iv_label: label::IV_4,
};

impl Sealed {
    /// The most bytes that a message adds to its plaintext.
    pub(crate) fn overhead(suite: Suite) -> usize {
        MAX_HEAD_LEN + suite.aead.tag_len()
    }

    /// The longest plaintext that is sure to be sent.
    pub(crate) fn max_plaintext(suite: Suite) -> usize {
        let cipher_limit = usize::try_from(suite.aead.max_text_len()).unwrap_or(usize::MAX);
        cipher_limit.min(MAX_MESSAGE_LEN - Self::overhead(suite))
    }

    pub(crate) fn seal(
        &self,
        suite: Suite,
        stage: &Stage,
        plaintext: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let mut message = begin(plaintext.len() + suite.aead.tag_len())?;
        let start = message.len();
        message.raw(plaintext);
        let (key, iv) = self.key_and_iv(suite, stage)?;
        let tag = key.seal(iv.expose(), &enc_structure(stage), &mut message[start..])?;
        message.raw(tag.as_ref());
        Ok(message)
    }

    pub(crate) fn open(
        &self,
        suite: Suite,
        stage: &Stage,
        message: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let content = content(message, self.name)?;
        let text_len = content.len().checked_sub(suite.aead.tag_len());
        let (ciphertext, tag) = content
            .split_at(text_len.ok_or(Error::malformed(self.name, "is shorter than its tag"))?);
        let mut plaintext = ciphertext.to_vec();
        let (key, iv) = self.key_and_iv(suite, stage)?;
        key.open(iv.expose(), &enc_structure(stage), &mut plaintext, tag)
            .map_err(|_| Error::Decryption(self.number))?;
        Ok(plaintext)
    }

    fn key_and_iv(&self, suite: Suite, stage: &Stage) -> Result<(AeadKey, Secret), Error> {
        let key = stage.derive(self.key_label, suite.aead.key_len())?;
        let iv = stage.derive(self.iv_label, suite.aead.nonce_len())?;
        Ok((AeadKey::new(suite.aead, key.expose())?, iv))
    }
}

/// RFC 9052 section 5.3, with no protected header and the transcript hash as external data.
fn enc_structure(stage: &Stage) -> Vec<u8> {
    let mut aad = Vec::with_capacity(stage.th.len() + 16);
    aad.array(3).text("Encrypt0").bytes(&[]).bytes(&stage.th);
    aad
}
