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
    let (info, width) = match value {
        0..24 => return out.push(major | value as u8),
        24..0x100 => (24, 1),
        0x100..0x1_0000 => (25, 2),
        0x1_0000..0x1_0000_0000 => (26, 4),
        _ => (27, 8),
    };
    out.push(major | info);
    out.extend_from_slice(&value.to_be_bytes()[8 - width..]);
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

/// A position inside an array. RFC 9171 section 4.1 allows indefinite lengths.
pub(crate) struct Items(Option<u64>);

impl Items {
    #[inline]
    pub(crate) fn open(d: &mut Decoder<'_>) -> Result<Self, Error> {
        d.array().map(Self)
    }

    /// Enters a map, whose elements are then its pairs.
    #[inline]
    pub(crate) fn open_map(d: &mut Decoder<'_>) -> Result<Self, Error> {
        d.map().map(Self)
    }

    /// Whether another element follows. If not, the array has been left.
    #[inline]
    pub(crate) fn next(&mut self, d: &mut Decoder<'_>) -> Result<bool, Error> {
        match &mut self.0 {
            Some(0) => return Ok(false),
            Some(left) => *left -= 1,
            None if d.datatype()? == Type::Break => {
                d.set_position(d.position() + 1);
                self.0 = Some(0);
                return Ok(false);
            }
            None => {}
        }
        Ok(true)
    }

    /// Demands another element.
    #[inline]
    pub(crate) fn expect(&mut self, d: &mut Decoder<'_>) -> Result<(), Error> {
        if self.next(d)? {
            return Ok(());
        }
        Err(Error::message("an array has too few elements").at(d.position()))
    }

    /// Demands the end of the array.
    #[inline]
    pub(crate) fn close(mut self, d: &mut Decoder<'_>) -> Result<(), Error> {
        if self.next(d)? {
            return Err(Error::message("an array has too many elements").at(d.position()));
        }
        Ok(())
    }
}
