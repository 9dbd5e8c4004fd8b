//! BPv7 bundles (RFC 9171 section 4): a view of received bytes, a builder, and editing in place.

mod buffer;
mod builder;
pub(crate) mod canonical;
mod crc;
mod editor;
mod parse;
mod renumber;

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use bp_safe_cbor::WriteCbor;
use smallvec::SmallVec;

pub use buffer::Buffer;
pub use builder::BundleBuilder;
pub use crc::Crc;
pub(crate) use editor::{Editor, Scratch};
pub use parse::BundleError;
pub(crate) use parse::Cursor;

use crate::{DtnTime, Eid};

/// The head of the indefinite-length array that is a bundle.
pub(crate) const BEGIN: u8 = 0x9f;
/// The "break" that ends a bundle.
pub(crate) const END: u8 = 0xff;
pub(crate) const VERSION: u64 = 7;

/// Block type codes (RFC 9171 section 9.1, RFC 9172 section 11.1).
pub mod block_type {
    /// Stands for the primary block in a policy's targets. No canonical block has this type.
    pub const PRIMARY: u64 = 0;
    /// The payload block.
    pub const PAYLOAD: u64 = 1;
    /// The Previous Node block.
    pub const PREVIOUS_NODE: u64 = 6;
    /// The Bundle Age block.
    pub const BUNDLE_AGE: u64 = 7;
    /// The Hop Count block.
    pub const HOP_COUNT: u64 = 10;
    /// The Block Integrity Block.
    pub const BIB: u64 = 11;
    /// The Block Confidentiality Block.
    pub const BCB: u64 = 12;
}

/// A creation timestamp (RFC 9171 section 4.2.7).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp {
    /// When the bundle was made; 0 if its source has no clock.
    pub time: DtnTime,
    /// Tells apart the bundles that a source made at the same time.
    pub sequence: u64,
}

impl Timestamp {
    /// A timestamp from its two parts.
    pub const fn new(time: DtnTime, sequence: u64) -> Self {
        Self { time, sequence }
    }
}

/// Where a fragment's payload lies in the original one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FragmentPosition {
    /// The offset of the first byte.
    pub offset: u64,
    /// The length of the original payload.
    pub total_len: u64,
}

/// The fields of a primary block, but for the fixed version.
#[derive(Clone, Debug)]
pub(crate) struct Primary {
    pub(crate) flags: u64,
    pub(crate) crc: Crc,
    pub(crate) destination: Eid,
    pub(crate) source: Eid,
    pub(crate) report_to: Eid,
    pub(crate) timestamp: Timestamp,
    pub(crate) lifetime: u64,
    pub(crate) fragment: Option<FragmentPosition>,
}

/// The first three fields of a canonical block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) block_type: u64,
    pub(crate) number: u64,
    pub(crate) flags: u64,
}

impl Header {
    #[inline]
    pub(crate) fn new(block_type: u64, number: u64, flags: u64) -> Self {
        Self {
            block_type,
            number,
            flags,
        }
    }

    /// Appends the three fields, unframed.
    #[inline]
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        let Self {
            block_type,
            number,
            flags,
        } = self;
        if block_type.max(number).max(flags) < 24 {
            // Such a number is its own encoding.
            return out.extend_from_slice(&[block_type as u8, number as u8, flags as u8]);
        }
        out.uint(block_type).uint(number).uint(flags);
    }

    /// Appends all of a block that comes before its `len` bytes of data.
    #[inline]
    pub(crate) fn begin_block(self, out: &mut Vec<u8>, crc: Crc, len: usize) {
        self.encode(out.array(5 + crc.fields()));
        out.uint(crc.code()).bytes_head(len);
    }

    /// Appends a whole canonical block.
    pub(crate) fn write_block(self, out: &mut Vec<u8>, crc: Crc, data: &[u8]) {
        let start = out.len();
        self.begin_block(out, crc, data.len());
        out.extend_from_slice(data);
        crc.append(out, start);
    }
}

/// A range of bytes. Offsets fit 32 bits since a bundle's length is limited.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    #[inline]
    pub(crate) fn new(start: usize, end: usize) -> Self {
        Self {
            start: start as u32,
            end: end as u32,
        }
    }

    #[inline]
    pub(crate) fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// A canonical block, as positions in its bundle.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub(crate) header: Header,
    pub(crate) crc: Crc,
    pub(crate) encoded: Span,
    pub(crate) data: Span,
}

/// What parsing finds. It borrows nothing, so the bytes can be edited while it is held.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub(crate) primary: Primary,
    pub(crate) primary_span: Span,
    /// In wire order, which ends with the payload.
    pub(crate) blocks: SmallVec<[Entry; 4]>,
    pub(crate) payload: Span,
}

/// A read-only view of an encoded bundle whose structure and CRCs are right.
#[derive(Clone)]
pub struct Bundle<'a> {
    bytes: &'a [u8],
    layout: Cow<'a, Layout>,
}

impl<'a> Bundle<'a> {
    /// The longest bundle, in bytes.
    pub const MAX_LEN: usize = 512 << 20;
    /// The most canonical blocks in a bundle.
    pub const MAX_BLOCKS: usize = 128;

    /// Bundle flag: the bundle is a fragment.
    pub const IS_FRAGMENT: u64 = 0x01;
    /// Bundle flag: the payload is an administrative record.
    pub const IS_ADMIN_RECORD: u64 = 0x02;
    /// Bundle flag: the bundle must not be fragmented.
    pub const DO_NOT_FRAGMENT: u64 = 0x04;

    /// Reads one bundle, which must fill `bytes`. The content of extension blocks is not read.
    ///
    /// In a fragment, extension blocks other than security blocks may have the number 0, as they
    /// do in ION's. Reassembly and forwarding give each of them a number of its own.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, BundleError> {
        Ok(Self {
            bytes,
            layout: Cow::Owned(Layout::parse(bytes)?),
        })
    }

    /// The whole encoded bundle.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The encoded primary block, as received.
    pub fn primary_block(&self) -> &'a [u8] {
        &self.bytes[self.layout.primary_span.range()]
    }

    /// The bundle processing control flags.
    pub fn flags(&self) -> u64 {
        self.layout.primary.flags
    }

    /// The primary block's CRC type.
    pub fn crc(&self) -> Crc {
        self.layout.primary.crc
    }

    /// The destination EID.
    pub fn destination(&self) -> &Eid {
        &self.layout.primary.destination
    }

    /// The source EID.
    pub fn source(&self) -> &Eid {
        &self.layout.primary.source
    }

    /// The report-to EID.
    pub fn report_to(&self) -> &Eid {
        &self.layout.primary.report_to
    }

    /// The creation timestamp.
    pub fn timestamp(&self) -> Timestamp {
        self.layout.primary.timestamp
    }

    /// The lifetime in milliseconds.
    pub fn lifetime(&self) -> u64 {
        self.layout.primary.lifetime
    }

    /// The bundle's place in the original, if it is a fragment.
    pub fn fragment(&self) -> Option<FragmentPosition> {
        self.layout.primary.fragment
    }

    /// The payload block's data.
    pub fn payload(&self) -> &'a [u8] {
        &self.bytes[self.layout.payload.range()]
    }

    /// The canonical blocks in wire order. The payload block is last.
    pub fn blocks(&self) -> impl DoubleEndedIterator<Item = Block<'a>> + ExactSizeIterator + Clone {
        let bundle = self.bytes;
        self.layout
            .blocks
            .iter()
            .map(move |&entry| Block { bundle, entry })
    }

    pub(crate) fn payload_block(&self) -> Block<'a> {
        Block {
            bundle: self.bytes,
            entry: self.layout.blocks[self.layout.blocks.len() - 1],
        }
    }

    /// The first block of a type.
    pub fn block_of_type(&self, block_type: u64) -> Option<Block<'a>> {
        self.blocks().find(|block| block.block_type() == block_type)
    }

    /// Whether a BCB targets the block with this number. A BCB that cannot be read counts as
    /// targeting every block.
    pub fn is_encrypted(&self, number: u64) -> bool {
        self.encrypted()(number)
    }

    /// [`Self::is_encrypted`] for many blocks, reading each BCB once.
    pub(crate) fn encrypted(&self) -> impl Fn(u64) -> bool + use<> {
        let mut targets = SmallVec::<[u64; 4]>::new();
        let mut unreadable = false;
        for bcb in self
            .blocks()
            .filter(|block| block.block_type() == block_type::BCB)
        {
            match crate::SecurityBlock::parse(bcb.data()) {
                Ok(asb) => targets.extend_from_slice(asb.targets()),
                Err(_) => unreadable = true,
            }
        }
        targets.sort_unstable();
        move |number| unreadable || targets.binary_search(&number).is_ok()
    }
}

/// Leaves out the blocks' data, which may be plaintext.
impl fmt::Debug for Bundle<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Bundle").field(&self.layout).finish()
    }
}

/// One canonical block of a [`Bundle`].
#[derive(Clone, Copy)]
pub struct Block<'a> {
    bundle: &'a [u8],
    entry: Entry,
}

impl<'a> Block<'a> {
    /// Block flag: replicate the block in every fragment.
    pub const REPLICATE: u64 = 0x01;
    /// Block flag: send a status report if the block cannot be processed.
    pub const REPORT_IF_UNPROCESSED: u64 = 0x02;
    /// Block flag: delete the bundle if the block cannot be processed.
    pub const DELETE_BUNDLE_IF_UNPROCESSED: u64 = 0x04;
    /// Block flag: discard the block if it cannot be processed.
    pub const DISCARD_IF_UNPROCESSED: u64 = 0x10;

    pub(crate) fn header(&self) -> Header {
        self.entry.header
    }

    /// The type code: see [`block_type`].
    pub fn block_type(&self) -> u64 {
        self.entry.header.block_type
    }

    /// The block number.
    pub fn number(&self) -> u64 {
        self.entry.header.number
    }

    /// The block processing control flags.
    pub fn flags(&self) -> u64 {
        self.entry.header.flags
    }

    /// The CRC type.
    pub fn crc(&self) -> Crc {
        self.entry.crc
    }

    /// The block-type-specific data, without its byte string head.
    pub fn data(&self) -> &'a [u8] {
        &self.bundle[self.data_range()]
    }

    /// Where [`Self::data`] lies in the bundle.
    pub fn data_range(&self) -> Range<usize> {
        self.entry.data.range()
    }

    /// The whole encoded block, as received.
    pub fn as_bytes(&self) -> &'a [u8] {
        &self.bundle[self.range()]
    }

    /// Where [`Self::as_bytes`] lies in the bundle.
    pub fn range(&self) -> Range<usize> {
        self.entry.encoded.range()
    }
}

impl fmt::Debug for Block<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Block").field(&self.entry).finish()
    }
}
