//! The items of the CBOR sequences on a bridge's pipes.

use std::time::Duration;

use bp_safe_bpsec::Eid;
use bp_safe_cbor::{ARRAY, BYTES, TEXT, WriteCbor, argument};

use crate::node::pdu::MAX_PDU;

/// The most bytes in the text of an EID.
const MAX_EID: usize = 1024;

const INDEFINITE: u8 = 31;
const BREAK: u8 = 0xff;

/// `[destination, pdu, lifetime in seconds]`.
pub(crate) fn encode(destination: &Eid, pdu: &[u8], lifetime: Duration) -> Vec<u8> {
    let mut item = Vec::new();
    item.array(3).text(&destination.to_string());
    item.bytes(pdu).uint(lifetime.as_secs());
    item
}

/// `[source, pdu]`. The source is the network's word, so it need not be an EID or even UTF-8.
pub(crate) struct Arrival<'a> {
    pub(crate) source: &'a [u8],
    pub(crate) pdu: &'a [u8],
}

/// Why no item was read.
#[derive(Debug, PartialEq)]
pub(crate) enum Unread {
    Incomplete,
    /// Nothing after this can be read either.
    Invalid(String),
}

/// Takes the first item off `input`. It is refused as soon as its heads show that it must be.
pub(crate) fn decode<'a>(input: &mut &'a [u8]) -> Result<Arrival<'a>, Unread> {
    let rest = &mut &**input;
    let is_indefinite = rest.first() == Some(&(ARRAY | INDEFINITE));
    if is_indefinite {
        rest.split_off_first();
    } else if head(rest, ARRAY, "an array")? != 2 {
        return Err(Unread::Invalid("an array does not have two items".into()));
    }
    let source = string(rest, TEXT, "a source as text", MAX_EID)?;
    let pdu = string(rest, BYTES, "a PDU as bytes", MAX_PDU)?;
    if is_indefinite && *rest.split_off_first().ok_or(Unread::Incomplete)? != BREAK {
        return Err(Unread::Invalid("an array has more than two items".into()));
    }
    *input = rest;
    Ok(Arrival { source, pdu })
}

fn head(rest: &mut &[u8], major: u8, what: &str) -> Result<u64, Unread> {
    let first = *rest.split_off_first().ok_or(Unread::Incomplete)?;
    match first ^ major {
        info @ ..24 => Ok(info.into()),
        info @ 24..28 => {
            let (value, width) = argument(info, rest).ok_or(Unread::Incomplete)?;
            *rest = &rest[width..];
            Ok(value)
        }
        _ => Err(Unread::Invalid(format!(
            "the byte {first:#04x} does not start {what}, with its length"
        ))),
    }
}

fn string<'a>(
    rest: &mut &'a [u8],
    major: u8,
    what: &str,
    limit: usize,
) -> Result<&'a [u8], Unread> {
    match head(rest, major, what)? {
        len if len <= limit as u64 => rest.split_off(..len as usize).ok_or(Unread::Incomplete),
        len => Err(Unread::Invalid(format!(
            "{what} has a length of {len}, and the limit is {limit}"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_in_any_width_is_read_once_its_last_byte_has_come() {
        for item in [
            &b"\x82\x63a:b\x42hi"[..],
            b"\x9f\x78\x03a:b\x59\x00\x02hi\xff",
            b"\x98\x02\x7a\0\0\0\x03a:b\x5b\0\0\0\0\0\0\0\x02hi",
        ] {
            for len in 0..item.len() {
                let start = &mut &item[..len];
                assert_eq!(decode(start).err(), Some(Unread::Incomplete));
                assert_eq!(start.len(), len);
            }
            let input = [item, b"next"].concat();
            let rest = &mut &input[..];
            let Arrival { source, pdu } = decode(rest).unwrap();
            assert_eq!([source, pdu, rest], [&b"a:b"[..], b"hi", b"next"]);
        }
    }

    #[test]
    fn a_wrong_item_is_refused_without_waiting_for_its_end() {
        for (start, cause) in [
            (&b"h"[..], "0x68 does not start an array"),
            (b"\x83", "two items"),
            (b"\x9f\x60\x40\x00", "two items"),
            (b"\x82\x41", "a source as text"),
            (b"\x82\x7f", "with its length"),
            (b"\x82\x79\x04\x01", "the limit is 1024"),
            (b"\x82\x60\x5a\x00\x10\x00\x01", "the limit is 1048576"),
        ] {
            let outcome = decode(&mut &*start).err();
            assert!(matches!(outcome, Some(Unread::Invalid(why)) if why.contains(cause)));
        }
    }
}
