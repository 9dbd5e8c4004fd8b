//! The Merkle Integrity Content Encoding (draft-thomson-http-mice-02 and -03).
//!
//! The two drafts encode alike, and differ in the header field that carries the first proof. Only
//! -03 can encode an empty payload, and its way serves for both.

use std::num::NonZeroUsize;

use crate::Error;
use crate::key::sha256;

/// The hash that vouches for one record and all that follow it.
pub type Proof = [u8; 32];

/// The largest record that is decoded, as in Chromium.
pub const MAX_RECORD_SIZE: NonZeroUsize = NonZeroUsize::new(16 << 10).unwrap();

fn proof(record: &[u8], next: Option<&[u8]>) -> Proof {
    let is_followed = u8::from(next.is_some());
    sha256(&[record, next.unwrap_or_default(), &[is_followed]])
}

/// Encodes `payload`, and gives the proof of its first record with it.
pub fn encode(payload: &[u8], record_size: NonZeroUsize) -> (Vec<u8>, Proof) {
    let records = payload.chunks(record_size.get());
    // Each proof covers the next one, so they are made from the last to the first.
    let mut proofs: Vec<Proof> = Vec::with_capacity(records.len());
    for record in records.clone().rev() {
        proofs.push(proof(record, proofs.last().map(|next| &next[..])));
    }
    let Some(first) = proofs.pop() else {
        return (Vec::new(), proof(&[], None));
    };
    let mut encoded = Vec::with_capacity(8 + payload.len() + size_of_val(&proofs[..]));
    encoded.extend((record_size.get() as u64).to_be_bytes());
    for record in records {
        encoded.extend_from_slice(record);
        encoded.extend(proofs.pop().iter().flatten());
    }
    (encoded, first)
}

/// Gives the payload once all of it matches `first`, the proof of its first record.
pub fn decode(encoded: &[u8], first: &Proof) -> Result<Vec<u8>, Error> {
    if encoded.is_empty() && *first == proof(&[], None) {
        return Ok(Vec::new());
    }
    let (size, mut rest) = encoded.split_first_chunk().ok_or(Error::Truncated)?;
    let size = usize::try_from(u64::from_be_bytes(*size)).unwrap_or(usize::MAX);
    if !(1..=MAX_RECORD_SIZE.get()).contains(&size) {
        return Err(Error::Malformed("the record size is not 1 to 16,384"));
    }
    let (mut payload, mut expected) = (Vec::with_capacity(rest.len()), first);
    while rest.len() > size {
        let (record, after) = rest.split_at(size);
        let (next, after) = after.split_first_chunk().ok_or(Error::Truncated)?;
        if proof(record, Some(next)) != *expected {
            return Err(Error::BadDigest);
        }
        payload.extend_from_slice(record);
        (expected, rest) = (next, after);
    }
    if rest.is_empty() {
        return Err(Error::Truncated);
    }
    if proof(rest, None) != *expected {
        return Err(Error::BadDigest);
    }
    payload.extend_from_slice(rest);
    Ok(payload)
}
