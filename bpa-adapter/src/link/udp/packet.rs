//! What a datagram holds besides its bundle (draft-ietf-dtn-udpcl-04 section 3.4).

use bp_safe_cbor::Items;
use minicbor::Decoder;

use crate::error::Discard;

/// The extension item that carries a bundle in segments (section 3.5.2).
const TRANSFER: i16 = 2;

/// The bundle in `packet`, without the extension maps before it and the maps or padding after it.
/// `None` for a keepalive, or for maps alone. Bytes that are not understood come back as they are,
/// for the bundle parser to name their fault.
pub(crate) fn bundle(mut packet: &[u8]) -> Result<Option<&[u8]>, Discard> {
    let mut bundle = None;
    loop {
        let mut decoder = Decoder::new(packet);
        match packet.first() {
            None | Some(0x00) => return Ok(bundle),
            Some(0x14..=0x1a | 0x20..=0x3f) if bundle.is_none() => {
                return Err(Discard::Framing("a DTLS record"));
            }
            Some(0x80..=0x9f) if bundle.is_none() && decoder.skip().is_ok() => {
                bundle = Some(&packet[..decoder.position()]);
            }
            Some(0xa0..=0xbf) => match has_transfer(&mut decoder) {
                Ok(false) => {}
                Ok(true) => return Err(Discard::Framing("a segment of an identified transfer")),
                Err(_) => return Err(Discard::Framing("a malformed extension map")),
            },
            _ if bundle.is_some() => {
                return Err(Discard::Framing("a bundle with more bytes after it"));
            }
            _ => return Ok(Some(packet)),
        }
        packet = &packet[decoder.position()..];
    }
}

/// Reads an extension map. Every other item is advice that a receiver may ignore.
fn has_transfer(decoder: &mut Decoder<'_>) -> Result<bool, minicbor::decode::Error> {
    let (mut entries, mut found) = (Items::open_map(decoder)?, false);
    while entries.next(decoder)? {
        found |= decoder.i16()? == TRANSFER;
        decoder.skip()?;
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUNDLE: &[u8] = b"\x9f\x82\x07\x00\x41\xff\xff";

    #[test]
    fn padding_and_unknown_extensions_are_ignored() {
        let (map, open_map): (&[u8], &[u8]) =
            (b"\xa2\x03\x19\x03\xe8\x20\x80", b"\xbf\x04\x00\xff");
        for parts in [
            &[BUNDLE][..],
            &[BUNDLE, b"\0\0"],
            &[BUNDLE, b"\0junk\xff"],
            &[map, BUNDLE],
            &[BUNDLE, open_map, map, b"\0\x01"],
        ] {
            assert_eq!(bundle(&parts.concat()).unwrap(), Some(BUNDLE), "{parts:?}");
        }
        for parts in [
            &[][..],
            &[&b"\0\0\0\0"[..]],
            &[b"\0", BUNDLE],
            &[map],
            &[open_map, map, b"\0x"],
        ] {
            assert_eq!(bundle(&parts.concat()).unwrap(), None, "{parts:?}");
        }
    }

    #[test]
    fn what_may_hold_a_bundle_and_cannot_be_read_is_named() {
        for (packet, cause) in [
            (&b"\x16\xfe\xfd"[..], "DTLS"),
            (b"\xa1\x02\x82\x01\x41\x9f", "identified transfer"),
            (b"\xa1\x03", "extension map"),
            (&[BUNDLE, BUNDLE].concat(), "more bytes"),
        ] {
            assert!(bundle(packet).unwrap_err().to_string().contains(cause));
        }
        for other in [&b"\x06\x81"[..], &BUNDLE[..5], b"junk"] {
            assert_eq!(bundle(other).unwrap(), Some(other));
        }
    }
}
