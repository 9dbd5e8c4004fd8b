//! Reading on top of `minicbor`, of any valid encoding. EDHOC has a stricter reader of its own.

use minicbor::Decoder;
use minicbor::data::Type;
use minicbor::decode::Error;

use crate::{ARRAY, BYTES, MAP, UINT};

/// Steps over a definite head of type `major`, and returns its argument.
///
/// Taking these here, and leaving all else and every error to the decoder, halves the cost of
/// parsing.
#[inline(always)]
fn take_head(d: &mut Decoder<'_>, major: u8) -> Option<u64> {
    let at = d.position();
    let (value, width) = match d.input().get(at)?.wrapping_sub(major) {
        info @ 0..24 => (info.into(), 0),
        info => argument(info, d.input().get(at + 1..)?)?,
    };
    d.set_position(at + 1 + width);
    Some(value)
}

/// The argument that follows a head whose additional information `info` is 24 to 27, and its width.
#[inline]
pub fn argument(info: u8, bytes: &[u8]) -> Option<(u64, usize)> {
    Some(match info {
        24 => ((*bytes.first()?).into(), 1),
        25 => (u16::from_be_bytes(*bytes.first_chunk()?).into(), 2),
        26 => (u32::from_be_bytes(*bytes.first_chunk()?).into(), 4),
        27 => (u64::from_be_bytes(*bytes.first_chunk()?), 8),
        _ => return None,
    })
}

/// Runs a rare `read` on a copy of the decoder, so that the original can stay in registers.
#[inline(always)]
pub fn out_of_line<'a, T>(d: &mut Decoder<'a>, read: impl FnOnce(&mut Decoder<'a>) -> T) -> T {
    #[cold]
    #[inline(never)]
    fn call<'a, T>(d: &mut Decoder<'a>, read: impl FnOnce(&mut Decoder<'a>) -> T) -> T {
        read(d)
    }
    let mut copy = d.clone();
    let value = call(&mut copy, read);
    d.set_position(copy.position());
    value
}

/// Reads an unsigned integer.
#[inline(always)]
pub fn read_uint(d: &mut Decoder<'_>) -> Result<u64, Error> {
    match take_head(d, UINT) {
        Some(value) => Ok(value),
        None => out_of_line(d, Decoder::u64),
    }
}

/// Reads an integer of either sign.
#[inline(always)]
pub fn read_int(d: &mut Decoder<'_>) -> Result<i64, Error> {
    let at = d.position();
    if let Some(Ok(value)) = take_head(d, UINT).map(i64::try_from) {
        return Ok(value);
    }
    d.set_position(at);
    out_of_line(d, Decoder::i64)
}

/// Reads a byte string of definite length.
#[inline(always)]
pub fn read_bytes<'a>(d: &mut Decoder<'a>) -> Result<&'a [u8], Error> {
    let at = d.position();
    if let Some(Ok(len)) = take_head(d, BYTES).map(usize::try_from)
        && let Some(content) = d.input()[d.position()..].get(..len)
    {
        d.set_position(d.position() + len);
        return Ok(content);
    }
    d.set_position(at);
    out_of_line(d, Decoder::bytes)
}

/// Runs `read`, which must consume all of `bytes`.
pub fn read_whole<'a, T>(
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

/// Steps over one item of any depth, without recursion, and returns its bytes. The input seems to
/// end after `limit` bytes.
pub fn read_raw<'a>(d: &mut Decoder<'a>, limit: usize) -> Result<&'a [u8], Error> {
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
fn fault(at: usize, message: &'static str) -> Error {
    Error::message(message).at(at)
}

/// A position inside an array. RFC 9171 section 4.1 allows indefinite lengths.
pub struct Items {
    /// Zero throughout an array of indefinite length.
    left: u64,
    awaits_break: bool,
}

impl Items {
    /// Enters an array or map whose head has been read, and stated `len`.
    #[inline(always)]
    pub fn of(len: Option<u64>) -> Self {
        Self {
            left: len.unwrap_or(0),
            awaits_break: len.is_none(),
        }
    }

    /// Enters an array.
    #[inline(always)]
    pub fn open(d: &mut Decoder<'_>) -> Result<Self, Error> {
        match take_head(d, ARRAY) {
            None => out_of_line(d, Decoder::array).map(Self::of),
            len => Ok(Self::of(len)),
        }
    }

    /// Enters a map, whose elements are then its pairs.
    #[inline(always)]
    pub fn open_map(d: &mut Decoder<'_>) -> Result<Self, Error> {
        match take_head(d, MAP) {
            None => out_of_line(d, Decoder::map).map(Self::of),
            len => Ok(Self::of(len)),
        }
    }

    /// Whether another element follows. If not, the array has been left.
    #[inline(always)]
    pub fn next(&mut self, d: &mut Decoder<'_>) -> Result<bool, Error> {
        if self.left > 0 {
            self.left -= 1;
            return Ok(true);
        }
        self.awaits_break = self.awaits_break && !out_of_line(d, take_break)?;
        Ok(self.awaits_break)
    }

    /// Demands another element.
    #[inline(always)]
    pub fn expect(&mut self, d: &mut Decoder<'_>) -> Result<(), Error> {
        if self.next(d)? {
            return Ok(());
        }
        Err(fault(d.position(), "an array has too few elements"))
    }

    /// Demands the end of the array.
    #[inline(always)]
    pub fn close(mut self, d: &mut Decoder<'_>) -> Result<(), Error> {
        if self.next(d)? {
            return Err(fault(d.position(), "an array has too many elements"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fmt::Debug;

    use super::*;

    type Read<'a, T> = fn(&mut Decoder<'a>) -> Result<T, Error>;

    fn agree<'a, T: Debug + PartialEq>(bytes: &'a [u8], reads: [Read<'a, T>; 2]) {
        let [ours, theirs] = reads.map(|read| {
            let mut d = Decoder::new(bytes);
            d.set_position(1);
            let outcome = read(&mut d).map_err(|error| error.to_string());
            (outcome, d.position())
        });
        assert_eq!(ours, theirs, "{bytes:02x?}");
    }

    fn stated_len(items: Items) -> Option<u64> {
        (!items.awaits_break).then_some(items.left)
    }

    #[test]
    fn every_head_reads_as_the_decoder_reads_it_however_it_is_cut() {
        let arguments = [[0; 8], [0xff; 8], [0x80; 8], [0, 1, 0, 2, 0, 0, 0, 3]];
        for (first, argument) in (0..=u8::MAX).flat_map(|first| arguments.map(|a| (first, a))) {
            let whole = [&[0, first], &argument[..], &[7; 256]].concat();
            for bytes in (1..=12).chain([whole.len()]).map(|len| &whole[..len]) {
                agree(bytes, [read_uint, Decoder::u64]);
                agree(bytes, [read_int, Decoder::i64]);
                agree(bytes, [read_bytes, Decoder::bytes]);
                agree(bytes, [|d| Items::open(d).map(stated_len), Decoder::array]);
                agree(
                    bytes,
                    [|d| Items::open_map(d).map(stated_len), Decoder::map],
                );
            }
        }
    }
}
