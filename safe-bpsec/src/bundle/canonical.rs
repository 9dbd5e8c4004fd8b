//! Deterministic re-encoding (RFC 9172 section 4, RFC 8949 section 4.2.1).
//!
//! It applies to a primary block and to EIDs, which hold only integers, strings and arrays. What
//! else an EID of an unknown scheme may hold is kept as it came.

use bp_safe_cbor::{ARRAY, BYTES, Items, TEXT, UINT, WriteCbor, argument, head_len, read_raw};
use minicbor::Decoder;
use minicbor::data::Type;
use minicbor::decode::Error;

use super::Primary;
use crate::Eid;

/// Arrays nested deeper than this are kept as they came. A primary block has three levels.
const MAX_DEPTH: usize = 16;

/// Whether `encoded`, from which `primary` was read, is in deterministic form.
#[inline]
pub(crate) fn is_canonical(primary: &Primary, encoded: &[u8]) -> bool {
    encoded.len() == least_len(primary) || is_deterministic(encoded)
}

/// No encoding of the block is shorter, and one that is as short has no head to spare. The usual
/// block reaches this length, which is quicker to see than that each of its heads is shortest.
#[inline]
fn least_len(primary: &Primary) -> usize {
    let eid = |eid: &Eid| {
        3 + eid
            .ipn_parts()
            .map_or(0, |[_, node, service]| head_len(node) + head_len(service))
    };
    let eids = eid(&primary.destination) + eid(&primary.source) + eid(&primary.report_to);
    let times = head_len(primary.timestamp.time.0)
        + head_len(primary.timestamp.sequence)
        + head_len(primary.lifetime);
    // The two array heads, the version and the CRC type take a byte each.
    4 + head_len(primary.flags) + eids + times + primary.crc.fields() + primary.crc.width()
}

/// Whether every head in the well-formed `bytes` is definite and as short as it can be.
fn is_deterministic(mut bytes: &[u8]) -> bool {
    while let Some((&first, rest)) = bytes.split_first() {
        if let 0x00..=0x17 | 0x80..=0x97 = first {
            bytes = rest;
            continue;
        }
        let info = first & 0x1f;
        let (value, width) = match argument(info, rest) {
            None if info < 24 => (info.into(), 0),
            Some((value @ 24.., 1)) => (value, 1),
            // It would not fit in half the width.
            Some((value, width @ 2..)) if value >> (4 * width) != 0 => (value, width),
            _ => return false,
        };
        let rest = &rest[width..];
        bytes = match first & 0xe0 {
            BYTES | TEXT => rest.get(value as usize..).unwrap_or_default(),
            _ => rest,
        };
    }
    true
}

/// Appends the deterministic form of one item that has been parsed before.
pub(crate) fn encode(out: &mut Vec<u8>, bytes: &[u8]) {
    let start = out.len();
    if is_deterministic(bytes) || transcode(out, &mut Decoder::new(bytes), 0).is_err() {
        out.truncate(start);
        out.extend_from_slice(bytes);
    }
}

#[cold]
fn transcode(out: &mut Vec<u8>, d: &mut Decoder<'_>, depth: usize) -> Result<(), Error> {
    let start = out.len();
    let mut count = 0;
    let major = match d.datatype()? {
        Type::U8 | Type::U16 | Type::U32 | Type::U64 => {
            count = d.u64()?;
            UINT
        }
        Type::Bytes | Type::BytesIndef => {
            for chunk in d.bytes_iter()? {
                out.extend_from_slice(chunk?);
            }
            BYTES
        }
        Type::String | Type::StringIndef => {
            for chunk in d.str_iter()? {
                out.extend_from_slice(chunk?.as_bytes());
            }
            TEXT
        }
        Type::Array | Type::ArrayIndef if depth < MAX_DEPTH => {
            let mut items = Items::open(d)?;
            while items.next(d)? {
                transcode(out, d, depth + 1)?;
                count += 1;
            }
            ARRAY
        }
        _ => {
            out.extend_from_slice(read_raw(d, usize::MAX)?);
            return Ok(());
        }
    };
    if matches!(major, BYTES | TEXT) {
        count = (out.len() - start) as u64;
    }
    insert_head(out, start, major, count);
    Ok(())
}

/// Puts a head before what has been written since `start`.
#[inline]
pub(crate) fn insert_head(out: &mut Vec<u8>, start: usize, major: u8, value: u64) {
    let end = out.len();
    out.head(major, value);
    let width = out.len() - end;
    let mut head = [0; 9];
    head[..width].copy_from_slice(&out[end..]);
    out.copy_within(start..end, start + width);
    out[start..start + width].copy_from_slice(&head[..width]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bundle::Layout;
    use crate::{BundleBuilder, Crc, DtnTime, Timestamp};

    #[test]
    fn the_least_length_is_reached_by_the_usual_block_and_never_undercut() {
        for crc in [Crc::None, Crc::Crc16, Crc::Crc32c] {
            for n in [
                0,
                23,
                24,
                255,
                256,
                65_535,
                65_536,
                u32::MAX.into(),
                1 << 32,
            ] {
                for (source, is_usual) in
                    [(Eid::ipn(0, n as u32, n), true), (Eid::ipn(1, 1, n), false)]
                {
                    let builder = BundleBuilder::new(
                        source,
                        Eid::ipn(0, 2, n),
                        Timestamp::new(DtnTime(n), n),
                    );
                    let layout =
                        Layout::parse(&builder.flags(n).lifetime(n).primary_crc(crc).build(b""))
                            .unwrap();
                    let (least, len) = (
                        least_len(&layout.primary),
                        layout.primary_span.range().len(),
                    );
                    assert!(least <= len && (least == len) == is_usual, "{layout:?}");
                }
            }
        }
    }

    #[test]
    fn loose_encodings_become_the_shortest() {
        for (loose, strict) in [
            ("1817", "17"),
            ("1900ff", "18ff"),
            ("1a0000ffff", "19ffff"),
            ("1b00000000ffffffff", "1affffffff"),
            ("190018", "1818"),
            ("1a00000100", "190100"),
            ("1b0000000000010000", "1a00010000"),
            ("9f1b0000000100000000ff", "811b0000000100000000"),
            ("9f01980102ff", "82018102"),
            ("82017f622f2f6161ff", "8201632f2f61"),
            ("5802ff9f", "42ff9f"),
            ("9f03a1f600ff", "8203a1f600"),
        ] {
            let [loose, strict] = [loose, strict].map(|text| hex::decode(text).unwrap());
            assert!(!is_deterministic(&loose) && is_deterministic(&strict));
            let mut out = vec![7];
            encode(&mut out, &loose);
            assert_eq!(out[1..], strict);
        }
    }
}
