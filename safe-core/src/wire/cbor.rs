//! Deterministic CBOR writing, and the few reading helpers that `minicbor` leaves to its user.

use std::convert::Infallible;

use bp_safe_bpsec::Sai;
use minicbor::data::{Tag, Type};
use minicbor::{Decoder, Encoder};
use zeroize::Zeroizing;

/// The most items in any array or map of a message.
pub(crate) const MAX_ITEMS: usize = 256;

/// A buffer that leaves no copy behind when it grows, since records and KDF inputs hold keys.
#[derive(Default)]
struct Buffer(Zeroizing<Vec<u8>>);

impl Buffer {
    #[cold]
    fn grow(&mut self, more: usize) {
        let mut grown = Vec::with_capacity((self.0.len() + more).next_power_of_two().max(64));
        grown.extend_from_slice(&self.0);
        self.0 = Zeroizing::new(grown);
    }
}

impl minicbor::encode::Write for Buffer {
    type Error = Infallible;

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> Result<(), Infallible> {
        if bytes.len() > self.0.capacity() - self.0.len() {
            self.grow(bytes.len());
        }
        self.0.extend_from_slice(bytes);
        Ok(())
    }
}

/// Writes a CBOR sequence into memory, which cannot fail.
#[derive(Default)]
pub(crate) struct Writer(Buffer);

macro_rules! forward {
    ($($name:ident($($arg:ident: $type:ty)?) => $method:ident($($value:expr)?);)*) => {$(
        pub(crate) fn $name(&mut self $(, $arg: $type)?) -> &mut Self {
            // The only error left is the buffer's, and that is `Infallible`.
            let _ = Encoder::new(&mut self.0).$method($($value)?);
            self
        }
    )*};
}

impl Writer {
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        Self(Buffer(Zeroizing::new(Vec::with_capacity(capacity))))
    }

    forward! {
        long_uint(value: u64) => u64(value);
        int(value: i64) => i64(value);
        bool(value: bool) => bool(value);
        null() => null();
        bytes(value: &[u8]) => bytes(value);
        text(value: &str) => str(value);
        tag(value: u64) => tag(Tag::new(value));
        long_array(len: usize) => array(len as u64);
        map(len: usize) => map(len as u64);
    }

    /// Records are mostly small numbers and short arrays, whose heads are one byte.
    #[inline]
    pub(crate) fn uint(&mut self, value: u64) -> &mut Self {
        match value {
            0..24 => self.raw(&[value as u8]),
            _ => self.long_uint(value),
        }
    }

    #[inline]
    pub(crate) fn array(&mut self, len: usize) -> &mut Self {
        match len {
            0..24 => self.raw(&[0x80 | len as u8]),
            _ => self.long_array(len),
        }
    }

    /// Appends bytes that are already encoded.
    #[inline]
    pub(crate) fn raw(&mut self, encoded: &[u8]) -> &mut Self {
        let Ok(()) = minicbor::encode::Write::write_all(&mut self.0, encoded);
        self
    }

    /// An SAI, compressed as in RFC 9528 §3.3.2.
    pub(crate) fn sai(&mut self, sai: &Sai) -> &mut Self {
        match sai.as_bytes() {
            &[byte] if is_small_int(byte) => self.raw(&[byte]),
            bytes => self.bytes(bytes),
        }
    }

    /// An array, with each of `items` written by `write`.
    pub(crate) fn list<T>(
        &mut self,
        items: &[T],
        write: impl for<'w> Fn(&'w mut Self, &T) -> &'w mut Self,
    ) -> &mut Self {
        items.iter().fold(self.array(items.len()), write)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0.0
    }

    pub(crate) fn len(&self) -> usize {
        self.0.0.len()
    }

    pub(crate) fn finish(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.0.0)
    }
}

/// Whether `byte` is the whole encoding of an integer from -24 to 23.
fn is_small_int(byte: u8) -> bool {
    matches!(byte, 0x00..=0x17 | 0x20..=0x37)
}

/// The encoded length of a byte string of `len` bytes.
pub(crate) fn bytes_len(len: usize) -> usize {
    len + match len {
        0..24 => 1,
        24..256 => 2,
        256..65_536 => 3,
        _ => 5,
    }
}

/// Reads an SAI. A byte string that should have been compressed is refused, so that each SAI has
/// one encoding.
pub(crate) fn read_sai(d: &mut Decoder<'_>) -> Option<Sai> {
    let first = *d.input().get(d.position())?;
    if is_small_int(first) {
        d.set_position(d.position() + 1);
        return Sai::new(&[first]).ok();
    }
    match d.bytes().ok()? {
        &[byte] if is_small_int(byte) => None,
        bytes => Sai::new(bytes).ok(),
    }
}

/// Whether an integer comes next. A failed read would cost an error message.
pub(crate) fn is_int(d: &Decoder<'_>) -> bool {
    matches!(d.input().get(d.position()), Some(..0x40)) && d.clone().i64().is_ok()
}

/// Skips one item of any depth, without recursion, and returns its encoding.
pub(crate) fn read_raw<'a>(d: &mut Decoder<'a>) -> Option<&'a [u8]> {
    let start = d.position();
    if d.datatype().ok()? == Type::Break {
        return None;
    }
    d.skip().ok()?;
    d.input().get(start..d.position())
}

/// Reads the `len` entries of a container, or those up to its break, at most [`MAX_ITEMS`].
pub(crate) fn read_entries<'a, T>(
    d: &mut Decoder<'a>,
    len: Option<u64>,
    mut read: impl FnMut(&mut Decoder<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let mut entries = Vec::with_capacity(len.unwrap_or(0).min(MAX_ITEMS as u64) as usize);
    loop {
        if len == Some(entries.len() as u64) {
            return Some(entries);
        }
        if len.is_none() && d.datatype().ok()? == Type::Break {
            d.set_position(d.position() + 1);
            return Some(entries);
        }
        if entries.len() == MAX_ITEMS {
            return None;
        }
        entries.push(read(d)?);
    }
}

pub(crate) fn read_array<'a, T>(
    d: &mut Decoder<'a>,
    read: impl FnMut(&mut Decoder<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let len = d.array().ok()?;
    read_entries(d, len, read)
}

/// Reads `[+ item]`.
pub(crate) fn read_nonempty<'a, T>(
    d: &mut Decoder<'a>,
    read: impl FnMut(&mut Decoder<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    read_array(d, read).filter(|items| !items.is_empty())
}

/// Reads `item / [+ item]`, the form of a list of proposals.
pub(crate) fn read_alternatives<'a, T>(
    d: &mut Decoder<'a>,
    mut read: impl FnMut(&mut Decoder<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    match d.datatype().ok()? {
        Type::Array | Type::ArrayIndef => read_nonempty(d, read),
        _ => Some(vec![read(d)?]),
    }
}

/// Reads an array of exactly two items, and returns a decoder for each.
pub(crate) fn read_pair<'a>(d: &mut Decoder<'a>) -> Option<[Decoder<'a>; 2]> {
    read_array(d, |d| read_raw(d).map(Decoder::new))?
        .try_into()
        .ok()
}
