//! Fragmentation (RFC 9171 section 5.8) and reassembly (section 5.9).
//!
//! A security block may cover the primary block's exact bytes, so both directions edit the
//! encoded primary block and never encode it afresh: see [`primary`].

mod extents;
mod primary;
mod reassembly;

use std::borrow::Cow;
use std::ops::Range;

pub use reassembly::{Reassembler, ReassemblyError};

use crate::bundle::{BEGIN, END, Header};
use crate::{Block, Buffer, Bundle, BundleError, Crc, FragmentPosition, block_type};
use primary::PrimaryParts;

/// Why a bundle cannot be cut to size.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FragmentError {
    /// The bytes are not a bundle.
    #[error("malformed bundle {0}")]
    Malformed(#[from] BundleError),
    /// Its flags forbid it, or its source is null, so that no receiver could join the parts.
    #[error("the bundle is too long for the link, and must not be fragmented")]
    MustNotFragment,
    /// The blocks that cannot be split leave no room for payload.
    #[error("the link takes {max_len} bytes, but a fragment of this bundle needs {needed}")]
    TooSmall {
        /// The size that was asked for.
        max_len: usize,
        /// The least size that would do.
        needed: usize,
    },
}

impl FragmentError {
    /// A stable name for counters.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "malformed",
            Self::MustNotFragment => "must_not_fragment",
            Self::TooSmall { .. } => "link_too_small",
        }
    }
}

/// Cuts a bundle, or a fragment, into fragments of at most `max_len` bytes. One that fits comes
/// back whole as the only item. Protect first: nothing can be added to a fragment (RFC 9172
/// section 5.2).
pub fn fragment(bundle: impl Into<Buffer>, max_len: usize) -> Result<Fragments, FragmentError> {
    let mut fragments = Fragments::whole(bundle);
    fragments.cut(max_len)?;
    Ok(fragments)
}

/// The encoded fragments of one bundle, in order. Each is made when it is asked for.
#[derive(Debug)]
pub struct Fragments {
    bundle: Buffer,
    plan: Option<Plan>,
    indexes: Range<usize>,
}

impl Fragments {
    /// The bundle as the only item, to be [`cut`](Self::cut) once the size is known.
    pub fn whole(bundle: impl Into<Buffer>) -> Self {
        Self {
            bundle: bundle.into(),
            plan: None,
            indexes: 0..1,
        }
    }

    /// Starts again, with items of at most `max_len` bytes. On an error nothing changes.
    pub fn cut(&mut self, max_len: usize) -> Result<(), FragmentError> {
        self.plan = match self.bundle.len() <= max_len {
            true => None,
            false => Some(Plan::new(&self.bundle.parse()?, max_len)?),
        };
        self.indexes = 0..self.plan.as_ref().map_or(1, Plan::count);
        Ok(())
    }

    /// The item at `index`, without taking it, for a link that may have to send it again.
    pub fn get(&self, index: usize) -> Option<Cow<'_, [u8]>> {
        self.indexes.contains(&index).then(|| match &self.plan {
            Some(plan) => plan.build(&self.bundle, index).into(),
            None => self.bundle().into(),
        })
    }

    /// [`bundle`](Self::bundle), parsed.
    #[doc(hidden)]
    pub fn view(&self) -> Result<Bundle<'_>, BundleError> {
        self.bundle.parse()
    }

    /// The bundle that is being cut. It is empty once it has been taken whole.
    pub fn bundle(&self) -> &[u8] {
        &self.bundle
    }
}

impl Iterator for Fragments {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let index = self.indexes.next()?;
        Some(match &self.plan {
            Some(plan) => plan.build(&self.bundle, index),
            None => std::mem::take(&mut self.bundle).into_vec(),
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.indexes.size_hint()
    }
}

impl ExactSizeIterator for Fragments {}

/// The payload block but for its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct PayloadFrame {
    header: Header,
    crc: Crc,
}

impl PayloadFrame {
    /// The frame of a bundle's payload block, and the range of its extension blocks.
    fn of(bundle: &Bundle<'_>) -> (Self, Range<usize>) {
        let block = bundle.payload_block();
        let frame = Self {
            header: block.header(),
            crc: block.crc(),
        };
        (frame, 1 + bundle.primary_block().len()..block.range().start)
    }

    /// The bytes that the frame adds to `len` bytes of data.
    fn overhead(self, len: usize) -> usize {
        let mut frame = Vec::new();
        self.header.begin_block(&mut frame, self.crc, len);
        self.crc.reserve(&mut frame);
        frame.len()
    }
}

/// How one bundle is cut. Ranges lie in that bundle.
#[derive(Debug)]
struct Plan {
    primary: PrimaryParts,
    /// The place of the bundle's own payload in the original.
    origin: FragmentPosition,
    frame: PayloadFrame,
    payload: Range<usize>,
    first: Shape,
    later: Shape,
    max_len: usize,
}

#[derive(Debug)]
struct Shape {
    extensions: Vec<Range<usize>>,
    /// How much payload fits beside them.
    room: usize,
}

impl Plan {
    fn new(bundle: &Bundle<'_>, max_len: usize) -> Result<Self, FragmentError> {
        if bundle.flags() & Bundle::DO_NOT_FRAGMENT != 0 || bundle.source().is_null() {
            return Err(FragmentError::MustNotFragment);
        }
        let origin = position(bundle)?;
        let primary = PrimaryParts::of(bundle)?;
        let (frame, extensions) = PayloadFrame::of(bundle);

        // No offset is longer to write than the total, and no payload longer than the whole.
        let mut widest = vec![BEGIN, END];
        let end = FragmentPosition {
            offset: origin.total_len,
            ..origin
        };
        primary.write(&mut widest, Some(end));
        let overhead = widest.len() + frame.overhead(max_len.min(bundle.payload().len()));
        let shape = |extensions: Vec<Range<usize>>| {
            let needed = overhead + extensions.iter().map(Range::len).sum::<usize>() + 1;
            match max_len.checked_sub(needed) {
                Some(spare) => Ok(Shape {
                    extensions,
                    room: spare + 1,
                }),
                None => Err(FragmentError::TooSmall { max_len, needed }),
            }
        };
        let encrypted = bundle.encrypted();
        let replicated = bundle
            .blocks()
            .filter(|block| is_replicated(block, encrypted(block.number())));
        Ok(Self {
            first: shape(vec![extensions])?,
            later: shape(replicated.map(|block| block.range()).collect())?,
            payload: bundle.payload_block().data_range(),
            primary,
            origin,
            frame,
            max_len,
        })
    }

    fn count(&self) -> usize {
        1 + self
            .payload
            .len()
            .saturating_sub(self.first.room)
            .div_ceil(self.later.room)
    }

    fn build(&self, bundle: &[u8], index: usize) -> Vec<u8> {
        let (shape, start) = match index {
            0 => (&self.first, 0),
            _ => (&self.later, self.first.room + (index - 1) * self.later.room),
        };
        let rest = &bundle[self.payload.clone()][start..];
        let offset = self.origin.offset + start as u64;
        let mut out = Vec::with_capacity(self.max_len);
        out.push(BEGIN);
        self.primary.write(
            &mut out,
            Some(FragmentPosition {
                offset,
                ..self.origin
            }),
        );
        for block in &shape.extensions {
            out.extend_from_slice(&bundle[block.clone()]);
        }
        let data = &rest[..rest.len().min(shape.room)];
        self.frame
            .header
            .write_block(&mut out, self.frame.crc, data);
        out.push(END);
        out
    }
}

/// Where a bundle's payload lies in the original, checked to lie inside it.
fn position(bundle: &Bundle<'_>) -> Result<FragmentPosition, BundleError> {
    let len = bundle.payload().len() as u64;
    let position = bundle.fragment().unwrap_or(FragmentPosition {
        offset: 0,
        total_len: len,
    });
    match position.offset.checked_add(len) {
        Some(end) if end <= position.total_len => Ok(position),
        _ => Err(BundleError::new(
            1,
            "the fragment reaches past the total length that it states",
        )),
    }
}

/// Each fragment is a bundle that must age, count its hops and name its last hop (RFC 9171
/// section 4.4), so those blocks go with it, unless they are useless without their BCB.
fn is_replicated(block: &Block<'_>, encrypted: bool) -> bool {
    match block.block_type() {
        block_type::PAYLOAD => false,
        _ if block.flags() & Block::REPLICATE != 0 => true,
        block_type::PREVIOUS_NODE | block_type::BUNDLE_AGE | block_type::HOP_COUNT => !encrypted,
        _ => false,
    }
}
