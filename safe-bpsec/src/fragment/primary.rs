//! Turns an encoded primary block into that of a fragment, and back, byte for byte.

use bp_safe_cbor::WriteCbor;
use minicbor::Decoder;

use crate::bundle::{BEGIN, Cursor, END};
use crate::{Bundle, BundleError, Crc, FragmentPosition};

/// The primary block of an unfragmented bundle, up to and including its lifetime, as encoded.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PrimaryParts {
    bytes: Box<[u8]>,
    /// The last byte of the array's head, and of the flags. Whatever the width of an encoding,
    /// that byte holds the value's lowest bits.
    count_at: usize,
    flags_at: usize,
    /// The encoded CRC field with a zero value; empty if there is none.
    crc_field: Box<[u8]>,
    crc_code: u64,
}

impl PrimaryParts {
    /// The parts of `bundle`'s primary block or, for a fragment, of its original's.
    pub(super) fn of(bundle: &Bundle<'_>) -> Result<Self, BundleError> {
        const WHAT: &str = "the primary block";
        let c = &mut Cursor::new(bundle.primary_block());
        let skip = |c: &mut Cursor<'_>, fields: usize| {
            (0..fields)
                .try_for_each(|_| c.read(WHAT, Decoder::skip))
                .map(|()| c.position())
        };
        let definite = c.read(WHAT, Decoder::array)?.is_some();
        let count_at = c.position() - 1;
        // The version and flags; then the CRC type, three EIDs, the timestamp and the lifetime.
        let flags_at = skip(c, 2)? - 1;
        skip(c, 6)?;
        let mut bytes: Box<[u8]> = c.since(0).into();
        if bundle.fragment().is_some() {
            skip(c, 2)?;
            bytes[flags_at] &= !(Bundle::IS_FRAGMENT as u8);
            bytes[count_at] -= 2 * u8::from(definite);
        }
        let crc = bundle.crc();
        let crc_at = c.position();
        skip(c, crc.fields())?;
        let mut crc_field: Box<[u8]> = c.since(crc_at).into();
        crc_field
            .iter_mut()
            .rev()
            .take(crc.width())
            .for_each(|byte| *byte = 0);
        Ok(Self {
            bytes,
            count_at,
            flags_at,
            crc_field,
            crc_code: crc.code(),
        })
    }

    /// The bytes held.
    pub(super) fn len(&self) -> usize {
        self.bytes.len() + self.crc_field.len()
    }

    /// Appends the block: that of a fragment at `position`, or else the original.
    pub(super) fn write(&self, out: &mut Vec<u8>, position: Option<FragmentPosition>) {
        let start = out.len();
        let definite = self.bytes[0] != BEGIN;
        out.extend_from_slice(&self.bytes);
        if let Some(position) = position {
            out[start + self.flags_at] |= Bundle::IS_FRAGMENT as u8;
            out[start + self.count_at] += 2 * u8::from(definite);
            out.uint(position.offset).uint(position.total_len);
        }
        out.extend_from_slice(&self.crc_field);
        let crc = Crc::from_code(self.crc_code).unwrap_or(Crc::None);
        let value_at = out.len() - start - crc.width();
        if !definite {
            out.push(END);
        }
        crc.fill_at(&mut out[start..], value_at);
    }
}
