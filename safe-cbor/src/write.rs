//! Deterministic encoding (RFC 8949 section 4.2.1) into memory, which cannot fail.

use zeroize::Zeroizing;

use crate::{ARRAY, BYTES, MAP, TEXT, UINT};

const NEGATIVE: u8 = 0x20;
const TAG: u8 = 0xc0;

/// The size of the shortest head that carries `argument`.
#[inline]
pub const fn head_len(argument: u64) -> usize {
    match argument {
        0..24 => 1,
        24..0x100 => 2,
        0x100..0x1_0000 => 3,
        0x1_0000..0x1_0000_0000 => 5,
        _ => 9,
    }
}

/// The encoded size of an integer.
#[inline]
pub const fn int_len(value: i64) -> usize {
    head_len(if value < 0 { !value } else { value } as u64)
}

/// The encoded size of a byte or text string that holds `len` bytes.
#[inline]
pub const fn bytes_len(len: usize) -> usize {
    head_len(len as u64).saturating_add(len)
}

/// Whether `byte` is the whole encoding of an integer from -24 to 23.
#[inline]
pub const fn is_small_int(byte: u8) -> bool {
    matches!(byte, 0x00..=0x17 | 0x20..=0x37)
}

/// The size of what [`WriteCbor::identifier`] appends.
pub fn identifier_len(identifier: &[u8]) -> usize {
    match *identifier {
        [byte] if is_small_int(byte) => 1,
        _ => bytes_len(identifier.len()),
    }
}

/// Appends CBOR items. The caller puts the keys of a map in order.
pub trait WriteCbor: Sized {
    /// Bytes that are already encoded.
    fn raw(&mut self, encoded: &[u8]) -> &mut Self;

    /// The shortest head for a major type and its argument.
    #[inline]
    fn head(&mut self, major: u8, argument: u64) -> &mut Self {
        match argument {
            0..24 => self.raw(&[major | argument as u8]),
            _ => long_head(self, major, argument),
        }
    }

    /// An unsigned integer.
    #[inline]
    fn uint(&mut self, value: u64) -> &mut Self {
        self.head(UINT, value)
    }

    /// An integer of either sign.
    #[inline]
    fn int(&mut self, value: i64) -> &mut Self {
        match u64::try_from(value) {
            Ok(value) => self.head(UINT, value),
            Err(_) => self.head(NEGATIVE, !value as u64),
        }
    }

    /// The head of a byte string whose `len` bytes follow.
    #[inline]
    fn bytes_head(&mut self, len: usize) -> &mut Self {
        self.head(BYTES, len as u64)
    }

    /// A byte string.
    #[inline]
    fn bytes(&mut self, value: &[u8]) -> &mut Self {
        self.bytes_head(value.len()).raw(value)
    }

    /// A text string.
    #[inline]
    fn text(&mut self, value: &str) -> &mut Self {
        self.head(TEXT, value.len() as u64).raw(value.as_bytes())
    }

    /// The head of an array whose `len` items follow.
    #[inline]
    fn array(&mut self, len: usize) -> &mut Self {
        self.head(ARRAY, len as u64)
    }

    /// An array, with each of `items` appended by `write`.
    #[inline]
    fn list<T>(
        &mut self,
        items: &[T],
        write: impl for<'w> Fn(&'w mut Self, &T) -> &'w mut Self,
    ) -> &mut Self {
        items.iter().fold(self.array(items.len()), write)
    }

    /// The head of a map whose `len` entries follow.
    #[inline]
    fn map(&mut self, len: usize) -> &mut Self {
        self.head(MAP, len as u64)
    }

    /// A tag for the item that follows.
    fn tag(&mut self, number: u64) -> &mut Self {
        self.head(TAG, number)
    }

    /// `false` or `true`.
    fn bool(&mut self, value: bool) -> &mut Self {
        self.raw(&[0xf4 + u8::from(value)])
    }

    /// `null`.
    #[inline]
    fn null(&mut self) -> &mut Self {
        self.raw(&[0xf6])
    }

    /// A connection identifier, `kid` or SAI, in the compact form of RFC 9528 section 3.3.2.
    fn identifier(&mut self, identifier: &[u8]) -> &mut Self {
        match *identifier {
            [byte] if is_small_int(byte) => self.raw(identifier),
            _ => self.bytes(identifier),
        }
    }
}

fn long_head<W: WriteCbor>(out: &mut W, major: u8, argument: u64) -> &mut W {
    let [a, b, c, d, e, f, g, h] = argument.to_be_bytes();
    match argument {
        ..0x100 => out.raw(&[major | 24, h]),
        0x100..0x1_0000 => out.raw(&[major | 25, g, h]),
        0x1_0000..0x1_0000_0000 => out.raw(&[major | 26, e, f, g, h]),
        _ => out.raw(&[major | 27, a, b, c, d, e, f, g, h]),
    }
}

/// Not for secrets: a vector that grows leaves a copy in freed memory.
impl WriteCbor for Vec<u8> {
    #[inline(always)]
    fn raw(&mut self, encoded: &[u8]) -> &mut Self {
        self.extend_from_slice(encoded);
        self
    }
}

/// A buffer for CBOR that may hold keys. It leaves no copy behind when it grows or is dropped.
#[derive(Default)]
pub struct Writer(Zeroizing<Vec<u8>>);

impl Writer {
    /// An empty buffer with room for `capacity` bytes.
    #[inline]
    pub fn with_capacity(capacity: usize) -> Self {
        Self(Zeroizing::new(Vec::with_capacity(capacity)))
    }

    /// What has been written.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Takes what has been written. Erasing it is then up to the caller.
    #[inline]
    pub fn finish(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.0)
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        let mut grown = Vec::with_capacity((self.0.len() + more).next_power_of_two().max(64));
        grown.extend_from_slice(&self.0);
        self.0 = Zeroizing::new(grown);
    }
}

impl WriteCbor for Writer {
    #[inline]
    fn raw(&mut self, encoded: &[u8]) -> &mut Self {
        if encoded.len() > self.0.capacity() - self.0.len() {
            self.grow(encoded.len());
        }
        self.0.extend_from_slice(encoded);
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_width_of_head_is_written_as_minicbor_writes_it() {
        for n in [0, 23, 24, 255, 256, 65_535, 65_536, (1 << 32) - 1, 1 << 32] {
            let (mut w, bytes) = (Writer::default(), vec![7; n as usize % 70_000]);
            w.array(5).int(n).int(!n).bytes(&bytes).bool(n > 23).null();
            let items = (
                n,
                !n,
                minicbor::bytes::ByteVec::from(bytes),
                n > 23,
                None::<u8>,
            );
            assert_eq!(w.as_bytes(), minicbor::to_vec(&items).unwrap());
            let len = 3 + int_len(n) + int_len(!n) + bytes_len(items.2.len());
            assert_eq!(w.finish().len(), len);
        }
    }
}
