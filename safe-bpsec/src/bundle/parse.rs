//! Reading a bundle's structure (RFC 9171 sections 4.1 and 4.3).

use std::fmt;

use bp_safe_cbor::{Items, read_bytes, read_uint};
use minicbor::Decoder;
use minicbor::decode::Error;
use smallvec::SmallVec;

use super::{
    BEGIN, Bundle, Crc, END, Entry, FragmentPosition, Header, Layout, Primary, Span, Timestamp,
    VERSION, block_type,
};
use crate::{DtnTime, Eid};

/// Why bytes are not a bundle, or not a security block.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("at byte {}: {}", .0.offset, .0.reason)]
pub struct BundleError(Box<Fault>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Fault {
    offset: usize,
    reason: String,
    is_crc: bool,
}

impl BundleError {
    #[cold]
    pub(crate) fn new(offset: usize, reason: impl fmt::Display) -> Self {
        Self(Box::new(Fault {
            offset,
            reason: reason.to_string(),
            is_crc: false,
        }))
    }

    #[cold]
    fn crc(offset: usize) -> Self {
        let mut error = Self::new(offset, "the block's CRC does not match its bytes");
        error.0.is_crc = true;
        error
    }

    /// Where the fault lies, from the start of the parsed bytes.
    pub fn offset(&self) -> usize {
        self.0.offset
    }

    /// What is wrong there.
    pub fn reason(&self) -> &str {
        &self.0.reason
    }

    pub(crate) fn is_crc(&self) -> bool {
        self.0.is_crc
    }
}

/// A CBOR decoder whose errors name the field and its offset.
pub(crate) struct Cursor<'a>(Decoder<'a>);

impl<'a> Cursor<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self(Decoder::new(bytes))
    }

    #[inline]
    pub(crate) fn position(&self) -> usize {
        self.0.position()
    }

    /// What has been read since the position `start`.
    #[inline]
    pub(crate) fn since(&self, start: usize) -> &'a [u8] {
        &self.0.input()[start..self.position()]
    }

    #[inline]
    pub(crate) fn peek(&self) -> Option<u8> {
        self.0.input().get(self.position()).copied()
    }

    /// Steps over `byte` if it comes next.
    #[inline]
    pub(crate) fn take(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.0.set_position(self.position() + usize::from(found));
        found
    }

    /// Reads the field `what` with `read`.
    #[inline(always)]
    pub(crate) fn read<T>(
        &mut self,
        what: &'static str,
        read: impl FnOnce(&mut Decoder<'a>) -> Result<T, Error>,
    ) -> Result<T, BundleError> {
        let at = self.position();
        match read(&mut self.0) {
            Ok(value) => Ok(value),
            Err(error) => Err(describe(at, what, error)),
        }
    }

    /// Reads the next element of the array `items`.
    #[inline(always)]
    pub(crate) fn field<T>(
        &mut self,
        items: &mut Items,
        what: &'static str,
        read: impl FnOnce(&mut Decoder<'a>) -> Result<T, Error>,
    ) -> Result<T, BundleError> {
        self.read(what, |d| items.expect(d))?;
        self.read(what, read)
    }

    /// Demands the end of the input.
    #[inline]
    pub(crate) fn finish(&self, what: &'static str) -> Result<(), BundleError> {
        match self.peek() {
            None => Ok(()),
            Some(_) => Err(BundleError::new(
                self.position(),
                format_args!("bytes follow the end of {what}"),
            )),
        }
    }
}

#[cold]
fn describe(at: usize, what: &str, error: Error) -> BundleError {
    if error.is_end_of_input() {
        return BundleError::new(at, format_args!("the input ends inside {what}"));
    }
    BundleError::new(at, format_args!("{what}: {error}"))
}

impl Layout {
    #[inline]
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, BundleError> {
        Self::read(bytes, true)
    }

    #[inline]
    pub(super) fn read(bytes: &[u8], checks_crcs: bool) -> Result<Self, BundleError> {
        if bytes.len() > Bundle::MAX_LEN {
            return Err(BundleError::new(
                Bundle::MAX_LEN,
                "the bundle is longer than 512 MiB",
            ));
        }
        let c = &mut Cursor::new(bytes);
        if !c.take(BEGIN) {
            return Err(BundleError::new(
                0,
                match c.peek() {
                    // RFC 5050 section 4.5: the version is the first byte.
                    Some(6) => {
                        "a BPv7 bundle starts with 9f, and this is a BPv6 bundle (RFC 5050); set its sender to BPv7"
                    }
                    _ => "a bundle starts with 9f, an array of indefinite length",
                },
            ));
        }
        let mut layout = Self {
            primary: primary(c, checks_crcs)?,
            primary_span: Span::new(1, c.position()),
            blocks: SmallVec::new(),
            payload: Span::default(),
        };
        loop {
            let at = c.position();
            if c.peek() == Some(END) {
                return Err(BundleError::new(at, "the bundle has no payload block"));
            }
            let entry = canonical(c, checks_crcs)?;
            layout
                .admit(entry.header)
                .map_err(|reason| BundleError::new(at, reason))?;
            layout.blocks.push(entry);
            if entry.header.block_type == block_type::PAYLOAD {
                layout.payload = entry.data;
                break;
            }
        }
        if !c.take(END) {
            return Err(BundleError::new(
                c.position(),
                "the payload block must be followed by ff, the bundle's end",
            ));
        }
        c.finish("the bundle")?;
        Ok(layout)
    }

    #[inline]
    fn admit(
        &self,
        Header {
            block_type, number, ..
        }: Header,
    ) -> Result<(), &'static str> {
        // A security block may authenticate its own number, so it could not be given another.
        let is_unnumbered = number == 0
            && self.primary.fragment.is_some()
            && !matches!(block_type, block_type::BIB | block_type::BCB);
        if block_type == block_type::PRIMARY || (number == 0 && !is_unnumbered) {
            Err("block type 0 and block number 0 are reserved for the primary block")
        } else if (block_type == block_type::PAYLOAD) != (number == 1) {
            Err("the payload block, and no other, has block number 1")
        } else if self.blocks.len() == Bundle::MAX_BLOCKS {
            Err("the bundle has more than 128 blocks")
        } else if !is_unnumbered
            && self
                .blocks
                .iter()
                .any(|other| other.header.number == number)
        {
            Err("two blocks have the same number")
        } else {
            Ok(())
        }
    }
}

#[inline]
fn primary(c: &mut Cursor<'_>, checks_crc: bool) -> Result<Primary, BundleError> {
    let start = c.position();
    let mut items = c.read("the primary block", Items::open)?;
    let at = c.position();
    let version = c.field(&mut items, "the version", read_uint)?;
    if version != VERSION {
        return Err(BundleError::new(
            at,
            format_args!("the bundle has version {version}, not 7"),
        ));
    }
    let flags = c.field(&mut items, "the bundle flags", read_uint)?;
    let primary = Primary {
        flags,
        crc: crc_type(c, &mut items)?,
        destination: eid(c, &mut items, "the destination")?,
        source: eid(c, &mut items, "the source")?,
        report_to: eid(c, &mut items, "the report-to EID")?,
        timestamp: c.field(&mut items, "the creation timestamp", timestamp)?,
        lifetime: c.field(&mut items, "the lifetime", read_uint)?,
        fragment: match flags & Bundle::IS_FRAGMENT {
            0 => None,
            _ => Some(FragmentPosition {
                offset: c.field(&mut items, "the fragment offset", read_uint)?,
                total_len: c.field(&mut items, "the total payload length", read_uint)?,
            }),
        },
    };
    end_block(c, items, primary.crc, start, checks_crc)?;
    Ok(primary)
}

/// [`Cursor::field`] for an EID. Passed to that as a function, the decoder is not inlined.
#[inline(always)]
fn eid(c: &mut Cursor<'_>, items: &mut Items, what: &'static str) -> Result<Eid, BundleError> {
    c.read(what, |d| items.expect(d))?;
    let at = c.position();
    Eid::decode(&mut c.0).map_err(|error| describe(at, what, error))
}

#[inline]
fn timestamp(d: &mut Decoder<'_>) -> Result<Timestamp, Error> {
    let mut pair = Items::open(d)?;
    pair.expect(d)?;
    let time = DtnTime(read_uint(d)?);
    pair.expect(d)?;
    let sequence = read_uint(d)?;
    pair.close(d)?;
    Ok(Timestamp { time, sequence })
}

#[inline]
fn canonical(c: &mut Cursor<'_>, checks_crc: bool) -> Result<Entry, BundleError> {
    let start = c.position();
    let mut items = c.read("a block", Items::open)?;
    let header = Header {
        block_type: c.field(&mut items, "a block type", read_uint)?,
        number: c.field(&mut items, "a block number", read_uint)?,
        flags: c.field(&mut items, "a block's flags", read_uint)?,
    };
    let crc = crc_type(c, &mut items)?;
    let len = c.field(&mut items, "a block's data", read_bytes)?.len();
    let data = Span::new(c.position() - len, c.position());
    end_block(c, items, crc, start, checks_crc)?;
    Ok(Entry {
        header,
        crc,
        encoded: Span::new(start, c.position()),
        data,
    })
}

#[inline(always)]
fn crc_type(c: &mut Cursor<'_>, items: &mut Items) -> Result<Crc, BundleError> {
    let at = c.position();
    let code = c.field(items, "a CRC type", read_uint)?;
    Crc::from_code(code)
        .ok_or_else(|| BundleError::new(at, format_args!("CRC type {code} is not 0, 1 or 2")))
}

/// Reads and checks the CRC, if any, and leaves the block that began at `start`.
#[inline(always)]
fn end_block(
    c: &mut Cursor<'_>,
    mut items: Items,
    crc: Crc,
    start: usize,
    checks_crc: bool,
) -> Result<(), BundleError> {
    if crc == Crc::None {
        return c.read("a block without a CRC", |d| items.close(d));
    }
    let at = c.position();
    if c.field(&mut items, "a CRC", read_bytes)?.len() != crc.width() {
        return Err(BundleError::new(at, "a CRC's length does not fit its type"));
    }
    let value = c.position() - crc.width();
    c.read("a block", |d| items.close(d))?;
    match !checks_crc || crc.verify(c.since(start), value - start) {
        true => Ok(()),
        false => Err(BundleError::crc(at)),
    }
}
