//! The PDU of draft -00 (§4.4): its header, and the sealing of confidential PDUs (§9.1.2).

use bp_safe_bpsec::Sai;
use bp_safe_cbor::{WriteCbor, Writer, bytes_len};
use bp_safe_crypto::{AeadAlg, AeadKey, Secret};
use minicbor::Decoder;
use minicbor::data::{Tag, Type};

use super::cbor::{is_int, read_sai};

const VERSION: u64 = 1;
/// The largest PDU that is read, in bytes.
pub(crate) const MAX_PDU: usize = 256 * 1024;
/// The longest Partial IV that is sent, in bytes: the shortest nonce of any suite.
const MAX_PARTIAL_IV: usize = 12;
/// The tag of the padding item, and its encoded length.
const PADDING_TAG: u64 = 55799;
const PADDING_TAG_LEN: usize = 3;

/// The revision whose header has one more item before the receiver's SAI.
macro_rules! later_draft {
    () => {
        "draft-sipos-dtn-bp-safe-01, which is incompatible with the -00 that this node implements"
    };
}
pub(crate) const LATER_DRAFT: &str = later_draft!();
const NOT_LATER_DRAFT: &str = concat!("one item fewer: this is the header of ", later_draft!());

/// A SAFE PDU with its header decoded.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pdu<'a> {
    /// The first step of Initial Authentication.
    Message1 {
        /// EDHOC's message_1.
        message: &'a [u8],
    },
    /// A later step of Initial Authentication.
    Handshake {
        /// The receiver's connection identifier.
        receiver: Sai,
        /// EDHOC's message_2, message_3 or message_4; they look alike.
        message: &'a [u8],
    },
    /// A refusal of Initial Authentication.
    Error {
        /// The receiver's connection identifier.
        receiver: Sai,
        /// EDHOC's error message.
        message: &'a [u8],
    },
    /// Messages encrypted under a primary SA.
    Confidential {
        /// The sender's counter.
        partial_iv: &'a [u8],
        /// The receiver's identifier of the primary SA.
        receiver: Sai,
        /// The ciphertext, with its tag.
        ciphertext: &'a [u8],
    },
}

/// Why some bytes are no SAFE PDU.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed PDU at byte {offset}: expected {expected}")]
#[non_exhaustive]
pub struct PduError {
    /// Where the faulty item starts.
    pub offset: usize,
    /// What should be there.
    pub expected: &'static str,
}

impl PduError {
    pub(crate) fn is_of_later_draft(&self) -> bool {
        self.expected == NOT_LATER_DRAFT
    }
}

/// Whether what follows the Partial IV has the shape of draft -01: an extra item, and then what
/// draft -00 has there.
fn has_extra_item(mut d: Decoder<'_>) -> bool {
    if d.probe().null().is_ok() && d.input().get(d.position() + 1) == Some(&0xf5) {
        return true;
    }
    let is_whole = d.skip().is_ok() && read_sai(&mut d).is_some() && d.bytes().is_ok();
    is_whole && d.position() == d.input().len()
}

/// Reads one item, blaming its first byte if it is not what is `expected`.
fn item<'a, T>(
    decoder: &mut Decoder<'a>,
    expected: &'static str,
    read: impl FnOnce(&mut Decoder<'a>) -> Option<T>,
) -> Result<T, PduError> {
    let offset = decoder.position();
    read(decoder).ok_or(PduError { offset, expected })
}

impl<'a> Pdu<'a> {
    /// Decodes the header. Nothing is authenticated.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, PduError> {
        if bytes.len() > MAX_PDU {
            return Err(PduError {
                offset: MAX_PDU,
                expected: "at most 256 KiB",
            });
        }
        let d = &mut Decoder::new(bytes);
        item(d, "version 1", |d| d.u64().ok().filter(|v| *v == VERSION))?;
        let partial_iv = item(d, "a Partial IV byte string, or null", |d| {
            match d.datatype().ok()? {
                Type::Null => d.null().ok().map(|()| None),
                _ => d.bytes().ok().map(Some),
            }
        })?;
        let rest = d.clone();
        Self::parse_rest(partial_iv, d).map_err(|error| match has_extra_item(rest.clone()) {
            true => PduError {
                offset: rest.position(),
                expected: NOT_LATER_DRAFT,
            },
            false => error,
        })
    }

    fn parse_rest(partial_iv: Option<&'a [u8]>, d: &mut Decoder<'a>) -> Result<Self, PduError> {
        let bytes = d.input();
        if partial_iv.is_none() && bytes.get(d.position()) == Some(&0xf5) {
            let message = &bytes[d.position() + 1..];
            return Ok(Self::Message1 { message });
        }
        let receiver = item(d, "the receiver's SAI", read_sai)?;
        let message = &bytes[d.position()..];
        if partial_iv.is_none() && is_int(d) {
            return Ok(Self::Error { receiver, message });
        }
        let ciphertext = item(d, "a complete ciphertext byte string", |d| d.bytes().ok())?;
        item(d, "the end of the PDU", |d| {
            (d.position() == bytes.len()).then_some(())
        })?;
        Ok(match partial_iv {
            None => Self::Handshake { receiver, message },
            Some(partial_iv) => Self::Confidential {
                partial_iv,
                receiver,
                ciphertext,
            },
        })
    }
}

/// A PDU around an EDHOC message; message_1 alone has no receiver.
pub(crate) fn wrap_edhoc(receiver: Option<&Sai>, message: &[u8]) -> Vec<u8> {
    let mut w = Writer::with_capacity(receiver.map_or(3, edhoc_overhead) + message.len());
    w.uint(VERSION).null();
    match receiver {
        Some(sai) => w.identifier(sai.as_bytes()),
        None => w.bool(true),
    };
    w.raw(message).finish()
}

/// The bytes that [`wrap_edhoc`] adds.
pub(crate) fn edhoc_overhead(receiver: &Sai) -> usize {
    2 + bytes_len(receiver.as_bytes().len())
}

/// The key and Base IV of one direction of a primary SA.
#[derive(Clone, Debug)]
pub(crate) struct PduKey {
    /// The key of the AEAD.
    pub(crate) key: Secret,
    /// What each Partial IV is combined with to make a nonce.
    pub(crate) base_iv: Secret,
}

impl PduKey {
    /// The most bytes that [`seal`](Self::seal) adds to a plaintext below 64 KiB.
    pub(crate) fn overhead(aead: AeadAlg, receiver: &Sai) -> usize {
        edhoc_overhead(receiver) + MAX_PARTIAL_IV + 3 + aead.tag_len()
    }

    /// Builds a confidential PDU. `counter` must never repeat under this key.
    pub(crate) fn seal(
        &self,
        aead: AeadAlg,
        counter: u128,
        receiver: &Sai,
        mut plaintext: Vec<u8>,
    ) -> Option<Vec<u8>> {
        let counter_bytes = counter.to_be_bytes();
        let partial_iv = &counter_bytes[(counter.leading_zeros() as usize / 8).min(15)..];
        let key = AeadKey::new(aead, self.key.expose()).ok()?;
        let (nonce, aad) = (self.nonce(partial_iv)?, aad(receiver));
        let tag = key.seal(nonce.expose(), &aad, &mut plaintext).ok()?;
        plaintext.extend_from_slice(tag.as_ref());
        let mut w = Writer::default();
        Some(
            w.uint(VERSION)
                .bytes(partial_iv)
                .identifier(receiver.as_bytes())
                .bytes(&plaintext)
                .finish(),
        )
    }

    /// The plaintext of a confidential PDU, if it authenticates.
    pub(crate) fn open(
        &self,
        aead: AeadAlg,
        partial_iv: &[u8],
        receiver: &Sai,
        ciphertext: &[u8],
    ) -> Option<Vec<u8>> {
        let (body, tag) = ciphertext.split_at(ciphertext.len().checked_sub(aead.tag_len())?);
        let mut plaintext = body.to_vec();
        let key = AeadKey::new(aead, self.key.expose()).ok()?;
        let (nonce, aad) = (self.nonce(partial_iv)?, aad(receiver));
        key.open(nonce.expose(), &aad, &mut plaintext, tag).ok()?;
        Some(plaintext)
    }

    /// RFC 9052 §3.1: the Partial IV, padded on the left, XOR the Base IV.
    fn nonce(&self, partial_iv: &[u8]) -> Option<Secret> {
        let start = self.base_iv.len().checked_sub(partial_iv.len())?;
        let mut nonce = self.base_iv.expose().to_vec();
        nonce[start..]
            .iter_mut()
            .zip(partial_iv)
            .for_each(|(n, p)| *n ^= p);
        Some(Secret::new(nonce))
    }
}

/// The Enc_structure of RFC 9052 §5.3, whose external data is the encoded SAI.
fn aad(receiver: &Sai) -> Vec<u8> {
    let external = Writer::default().identifier(receiver.as_bytes()).finish();
    Writer::default()
        .array(3)
        .text("Encrypt0")
        .bytes(&[])
        .bytes(&external)
        .finish()
}

/// Joins encoded messages into a plaintext, padded to a multiple of `padding` within `room`.
pub(crate) fn aggregate(messages: &[Vec<u8>], padding: Option<usize>, room: usize) -> Vec<u8> {
    let mut w = Writer::default();
    for message in messages {
        w.bytes(message);
    }
    let used = w.as_bytes().len();
    // The padding item cannot take every length, so a later multiple may be the first that works.
    let fill = padded_lengths(used, padding, room).find_map(|total| match total - used {
        0 => Some(None),
        gap => (1..=3)
            .filter_map(|head| gap.checked_sub(PADDING_TAG_LEN + head))
            .find(|&fill| PADDING_TAG_LEN + bytes_len(fill) == gap)
            .map(Some),
    });
    if let Some(fill) = fill.flatten() {
        w.tag(PADDING_TAG).bytes(&vec![0; fill]);
    }
    w.finish()
}

/// The lengths to which `used` bytes may be padded, best first: multiples, then all the room.
pub(crate) fn padded_lengths(
    used: usize,
    padding: Option<usize>,
    room: usize,
) -> impl Iterator<Item = usize> {
    padding.into_iter().flat_map(move |block| {
        (used.next_multiple_of(block)..=room)
            .step_by(block)
            .chain((room > used).then_some(room))
    })
}

/// Splits a plaintext into its encoded messages. Offsets in an error are within the plaintext.
pub(crate) fn split(plaintext: &[u8]) -> Result<Vec<&[u8]>, PduError> {
    let d = &mut Decoder::new(plaintext);
    let mut messages = vec![item(d, "a message in the plaintext", |d| d.bytes().ok())?];
    while let Ok(message) = d.probe().bytes() {
        messages.push(message);
        item(d, "a message in the plaintext", |d| d.skip().ok())?;
    }
    if d.position() < plaintext.len() {
        item(d, "a message or final padding in the plaintext", |d| {
            let padding = d.tag().ok()? == Tag::new(PADDING_TAG) && d.bytes().is_ok();
            (padding && d.position() == plaintext.len()).then_some(())
        })?;
    }
    Ok(messages)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_reaches_a_multiple_and_is_skipped_when_read() {
        for block in [1, 2, 16, 64, 300] {
            for size in 0..600 {
                let messages = [vec![7; size], vec![1, 2]];
                let plaintext = aggregate(&messages, Some(block), 2000);
                assert_eq!(plaintext.len() % block, 0, "block {block}, size {size}");
                assert_eq!(split(&plaintext).unwrap(), messages);
            }
        }
    }

    #[test]
    fn padding_stays_within_the_room() {
        assert_eq!(aggregate(&[vec![0; 98]], Some(512), 200).len(), 200);
        assert_eq!(aggregate(&[vec![0; 98]], Some(512), 50).len(), 100);
    }

    #[test]
    fn a_fault_names_its_offset() {
        let cases: [(&[u8], usize); 7] = [
            (&[], 0),
            (&[2, 0xf6, 0xf5], 0),
            (&[1, 1, 0x2d, 0x40], 1),
            (&[1, 0x41, 1, 0xf5], 3),
            (&[1, 0xf6, 0x18, 0x18, 0x40], 2),
            (&[1, 0xf6, 0x2d, 0x45, 0], 3),
            (&[1, 0xf6, 0x2d, 0x40, 0], 4),
        ];
        for (bytes, offset) in cases {
            assert_eq!(
                Pdu::parse(bytes).unwrap_err().offset,
                offset,
                "{bytes:02x?}"
            );
        }
    }

    #[test]
    fn the_header_of_draft_01_is_named() {
        let cases: [&[u8]; 3] = [
            &[1, 0xf6, 0xf6, 0xf5, 0, 6, 0x40, 0x2d],
            &[1, 0xf6, 0xf6, 0x2d, 0x41, 7],
            &[1, 0x41, 1, 0x41, 0, 0x42, 1, 2, 0x41, 7],
        ];
        for bytes in cases {
            let error = Pdu::parse(bytes).unwrap_err().to_string();
            assert!(error.contains("bp-safe-01"), "{bytes:02x?}: {error}");
        }
    }

    #[test]
    fn a_plaintext_needs_a_message_and_ends_with_its_padding() {
        assert!(split(&[]).is_err());
        assert!(split(&[0xd9, 0xd9, 0xf7, 0x40]).is_err());
        assert!(split(&[0x42, 1, 2, 0xd9, 0xd9, 0xf7, 0x40, 0x42, 1, 2]).is_err());
    }
}
