//! Deterministically encoded CBOR (RFC 8949 section 4.2.1), the only kind that EDHOC allows.

use std::ops::Deref;

use bp_safe_cbor::{WriteCbor, bytes_len, head_len, int_len, is_small_int};
use minicbor::Decoder;
use minicbor::data::Type;

use crate::Error;

/// An encoded integer, or the head of a byte string, held inline. Nine bytes fit any.
#[derive(Clone, Copy, Default)]
pub(crate) struct Head([u8; 9], usize);

impl WriteCbor for Head {
    fn raw(&mut self, encoded: &[u8]) -> &mut Self {
        self.0[self.1..][..encoded.len()].copy_from_slice(encoded);
        self.1 += encoded.len();
        self
    }
}

impl Deref for Head {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0[..self.1]
    }
}

/// The major type of a CBOR item (RFC 8949 section 3.1).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Major {
    Int,
    Bytes,
    Text,
    Array,
    Map,
    Tag,
    Simple,
}

/// Reads a CBOR sequence, refusing indefinite lengths and heads that are longer than needed.
///
/// Each method takes the name that the RFC gives the field, for the error.
pub(crate) struct Reader<'a>(Decoder<'a>);

impl<'a> Reader<'a> {
    pub(crate) fn new(input: &'a [u8]) -> Self {
        Self(Decoder::new(input))
    }

    /// What has not been read.
    pub(crate) fn rest(&self) -> &'a [u8] {
        self.0.input().get(self.0.position()..).unwrap_or_default()
    }

    /// The kind of the next item, or `None` at the end.
    pub(crate) fn peek(&self) -> Option<Major> {
        self.rest().first().map(|initial| match initial >> 5 {
            0 | 1 => Major::Int,
            2 => Major::Bytes,
            3 => Major::Text,
            4 => Major::Array,
            5 => Major::Map,
            6 => Major::Tag,
            _ => Major::Simple,
        })
    }

    pub(crate) fn int(&mut self, field: &'static str) -> Result<i64, Error> {
        self.read(field, "is not a 64-bit integer", |d| {
            d.i64().map(|v| Some((v, int_len(v))))
        })
    }

    pub(crate) fn bytes(&mut self, field: &'static str) -> Result<&'a [u8], Error> {
        self.read(field, "is not a byte string", |d| {
            d.bytes().map(|v| Some((v, bytes_len(v.len()))))
        })
    }

    pub(crate) fn text(&mut self, field: &'static str) -> Result<&'a str, Error> {
        self.read(field, "is not a text string", |d| {
            d.str().map(|v| Some((v, bytes_len(v.len()))))
        })
    }

    pub(crate) fn array(&mut self, field: &'static str) -> Result<u64, Error> {
        self.read(field, "is not an array", |d| {
            Ok(d.array()?.map(|len| (len, head_len(len))))
        })
    }

    pub(crate) fn map(&mut self, field: &'static str) -> Result<u64, Error> {
        self.read(field, "is not a map", |d| {
            Ok(d.map()?.map(|len| (len, head_len(len))))
        })
    }

    /// Any one item, still encoded. It counts what is open instead of recursing, so depth is free.
    pub(crate) fn item(&mut self, field: &'static str) -> Result<&'a [u8], Error> {
        let start = self.rest();
        let mut pending: u64 = 1;
        while pending > 0 {
            pending = (pending - 1).saturating_add(self.enter(field)?);
        }
        Ok(&start[..start.len() - self.rest().len()])
    }

    /// Fails if anything follows `field`.
    pub(crate) fn end(&self, field: &'static str) -> Result<(), Error> {
        match self.rest() {
            [] => Ok(()),
            _ => Err(Error::malformed(field, "is followed by surplus bytes")),
        }
    }

    /// Reads a scalar or the head of a container, and returns how many items it contains.
    fn enter(&mut self, field: &'static str) -> Result<u64, Error> {
        const INVALID: &str = "is not valid CBOR";
        match self.peek() {
            Some(Major::Bytes) => self.bytes(field).map(|_| 0),
            Some(Major::Text) => self.text(field).map(|_| 0),
            Some(Major::Array) => self.array(field),
            Some(Major::Map) => self.map(field).map(|len| len.saturating_mul(2)),
            Some(Major::Tag) => self.read(field, INVALID, |d| {
                Ok(Some((1, head_len(d.tag()?.as_u64()))))
            }),
            Some(Major::Int) => self.read(field, INVALID, |d| {
                let value = i128::from(d.int()?);
                Ok(Some((0, head_len(value.max(!value) as u64))))
            }),
            Some(Major::Simple) | None => self.read(field, INVALID, |d| {
                // Simple values below 32 have no two-byte form (RFC 8949 section 3.3).
                let is_overlong = matches!(d.input().get(d.position()..), Some([0xf8, 0..32, ..]));
                if is_overlong || matches!(d.datatype()?, Type::Break | Type::Unknown(_)) {
                    return Err(minicbor::decode::Error::message(INVALID));
                }
                let start = d.position();
                d.skip()?;
                Ok(Some((0, d.position() - start)))
            }),
        }
    }

    /// Runs `decode`, which gives a value and its shortest size, or `None` for an indefinite length.
    fn read<T>(
        &mut self,
        field: &'static str,
        mismatch: &'static str,
        decode: impl FnOnce(&mut Decoder<'a>) -> Result<Option<(T, usize)>, minicbor::decode::Error>,
    ) -> Result<T, Error> {
        let start = self.0.position();
        let problem = match decode(&mut self.0) {
            Ok(Some((value, shortest))) if self.0.position() - start == shortest => {
                return Ok(value);
            }
            Ok(_) => "is not deterministically encoded",
            Err(error) if error.is_end_of_input() => "is missing or cut short",
            Err(_) => mismatch,
        };
        Err(Error::malformed(field, problem))
    }
}

/// Reads a connection identifier or `kid` in the compact form of RFC 9528 section 3.3.2, and no other.
pub(crate) fn read_identifier<'a>(
    reader: &mut Reader<'a>,
    field: &'static str,
) -> Result<&'a [u8], Error> {
    if reader.peek() == Some(Major::Int) {
        return match reader.item(field)? {
            identifier @ [_] => Ok(identifier),
            _ => Err(Error::malformed(field, "is an integer outside -24 to 23")),
        };
    }
    match reader.bytes(field)? {
        &[byte] if is_small_int(byte) => Err(Error::malformed(field, "must be sent as an integer")),
        identifier => Ok(identifier),
    }
}
