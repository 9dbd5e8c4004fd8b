//! CBOR items: infallible writing to a `Vec`, and reading arrays of either length form.

use minicbor::Decoder;
use minicbor::data::Type;
use minicbor::decode::Error;

pub(crate) const UINT: u8 = 0x00;
const NEGATIVE: u8 = 0x20;
pub(crate) const BYTES: u8 = 0x40;
pub(crate) const TEXT: u8 = 0x60;
pub(crate) const ARRAY: u8 = 0x80;
pub(crate) const MAP: u8 = 0xa0;

/// Appends the shortest head for a major type and its argument (RFC 8949 section 3).
#[inline]
pub(crate) fn head(out: &mut Vec<u8>, major: u8, value: u64) {
    match value {
        0..24 => out.push(major | value as u8),
        _ => long_head(out, major, value),
    }
}

fn long_head(out: &mut Vec<u8>, major: u8, value: u64) {
    let [a, b, c, d, e, f, g, h] = value.to_be_bytes();
    match value {
        ..0x100 => out.extend_from_slice(&[major | 24, h]),
        0x100..0x1_0000 => out.extend_from_slice(&[major | 25, g, h]),
        0x1_0000..0x1_0000_0000 => out.extend_from_slice(&[major | 26, e, f, g, h]),
        _ => out.extend_from_slice(&[major | 27, a, b, c, d, e, f, g, h]),
    }
}

/// Appends an integer of either sign.
#[inline]
pub(crate) fn int(out: &mut Vec<u8>, value: i64) {
    match u64::try_from(value) {
        Ok(value) => head(out, UINT, value),
        Err(_) => head(out, NEGATIVE, !value as u64),
    }
}

/// Appends a byte or text string.
#[inline]
pub(crate) fn string(out: &mut Vec<u8>, major: u8, content: &[u8]) {
    head(out, major, content.len() as u64);
    out.extend_from_slice(content);
}

/// Steps over a one-byte head of type `major`, and returns its argument.
///
/// Most of a bundle's heads are such. Taking them here, and leaving all others and every error to
/// the decoder, halves the cost of parsing.
#[inline(always)]
fn short_head(d: &mut Decoder<'_>, major: u8) -> Option<u8> {
    let at = d.position();
    let value = d.input().get(at)?.wrapping_sub(major);
    (value < 24).then(|| {
        d.set_position(at + 1);
        value
    })
}

/// Reads an unsigned integer.
#[inline(always)]
pub(crate) fn read_uint(d: &mut Decoder<'_>) -> Result<u64, Error> {
    match short_head(d, UINT) {
        Some(value) => Ok(value.into()),
        None => d.u64(),
    }
}

/// Reads an integer of either sign.
#[inline(always)]
pub(crate) fn read_int(d: &mut Decoder<'_>) -> Result<i64, Error> {
    match short_head(d, UINT) {
        Some(value) => Ok(value.into()),
        None => d.i64(),
    }
}

/// Reads a byte string of definite length.
#[inline(always)]
pub(crate) fn read_bytes<'a>(d: &mut Decoder<'a>) -> Result<&'a [u8], Error> {
    let at = d.position();
    if let Some(len) = short_head(d, BYTES).map(usize::from) {
        if let Some(content) = d.input().get(at + 1..at + 1 + len) {
            d.set_position(at + 1 + len);
            return Ok(content);
        }
        d.set_position(at);
    }
    d.bytes()
}

/// Runs `read`, which must consume all of `bytes`.
pub(crate) fn whole<'a, T>(
    bytes: &'a [u8],
    read: impl FnOnce(&mut Decoder<'a>) -> Result<T, Error>,
) -> Result<T, Error> {
    let mut d = Decoder::new(bytes);
    let value = read(&mut d)?;
    if d.position() < bytes.len() {
        return Err(Error::message("unexpected bytes after the end").at(d.position()));
    }
    Ok(value)
}

/// Steps over one item and returns its bytes. The input seems to end after `limit` bytes.
pub(crate) fn skip<'a>(d: &mut Decoder<'a>, limit: usize) -> Result<&'a [u8], Error> {
    let start = d.position();
    let window = &d.input()[..d.input().len().min(start.saturating_add(limit))];
    let mut inner = Decoder::new(window);
    inner.set_position(start);
    if inner.datatype()? == Type::Break {
        return Err(Error::type_mismatch(Type::Break).at(start));
    }
    inner.skip()?;
    d.set_position(inner.position());
    window
        .get(start..inner.position())
        .ok_or_else(Error::end_of_input)
}

/// Steps over a break, if one comes next.
#[cold]
fn take_break(d: &mut Decoder<'_>) -> Result<bool, Error> {
    let found = d.datatype()? == Type::Break;
    d.set_position(d.position() + usize::from(found));
    Ok(found)
}

#[cold]
fn fault(d: &Decoder<'_>, message: &'static str) -> Error {
    Error::message(message).at(d.position())
}

/// A position inside an array. RFC 9171 section 4.1 allows indefinite lengths.
pub(crate) struct Items(Option<u64>);

impl Items {
    #[inline(always)]
    pub(crate) fn open(d: &mut Decoder<'_>) -> Result<Self, Error> {
        match short_head(d, ARRAY) {
            Some(len) => Ok(Self(Some(len.into()))),
            None => d.array().map(Self),
        }
    }

    /// Enters a map, whose elements are then its pairs.
    #[inline(always)]
    pub(crate) fn open_map(d: &mut Decoder<'_>) -> Result<Self, Error> {
        match short_head(d, MAP) {
            Some(len) => Ok(Self(Some(len.into()))),
            None => d.map().map(Self),
        }
    }

    /// Whether another element follows. If not, the array has been left.
    #[inline(always)]
    pub(crate) fn next(&mut self, d: &mut Decoder<'_>) -> Result<bool, Error> {
        match &mut self.0 {
            Some(0) => return Ok(false),
            Some(left) => *left -= 1,
            None if take_break(d)? => {
                self.0 = Some(0);
                return Ok(false);
            }
            None => {}
        }
        Ok(true)
    }

    /// Demands another element.
    #[inline(always)]
    pub(crate) fn expect(&mut self, d: &mut Decoder<'_>) -> Result<(), Error> {
        if self.next(d)? {
            return Ok(());
        }
        Err(fault(d, "an array has too few elements"))
    }

    /// Demands the end of the array.
    #[inline(always)]
    pub(crate) fn close(mut self, d: &mut Decoder<'_>) -> Result<(), Error> {
        if self.next(d)? {
            return Err(fault(d, "an array has too many elements"));
        }
        Ok(())
    }
}
