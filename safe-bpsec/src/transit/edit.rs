//! Changes extension blocks. The primary block, the payload and all other blocks keep their bytes.

use bp_safe_cbor::{Items, WriteCbor, read_raw};
use minicbor::Decoder;
use minicbor::decode::Error;

use super::TransitError;
use crate::block_type::{BCB, BIB, PAYLOAD};
use crate::bundle::{BEGIN, Header};
use crate::{Block, Buffer, Bundle, Crc, SecurityBlock};

/// The changes to make to one bundle.
pub(super) struct Edit<'a> {
    bundle: &'a Bundle<'a>,
    /// Block numbers.
    removed: Vec<u64>,
    /// Block numbers, with their new data.
    updated: Vec<(u64, Vec<u8>)>,
    /// A block type, with its data.
    added: Option<(u64, Vec<u8>)>,
}

/// Makes the changes that `decide` asks for, or none if it fails.
pub(super) fn apply(
    buffer: &mut Buffer,
    decide: impl FnOnce(&Bundle<'_>, &mut Edit<'_>) -> Result<(), TransitError>,
) -> Result<(), TransitError> {
    let bundle = buffer.parse()?;
    // Blocks are edited by number.
    if let Some(mut renumbered) = bundle.renumbered() {
        drop(bundle);
        apply(&mut renumbered, decide)?;
        *buffer = renumbered;
        return Ok(());
    }
    let mut edit = Edit {
        bundle: &bundle,
        removed: Vec::new(),
        updated: Vec::new(),
        added: None,
    };
    decide(&bundle, &mut edit)?;
    if !(edit.removed.is_empty() && edit.updated.is_empty() && edit.added.is_none()) {
        let head = edit.write()?;
        let kept = bundle.payload_block().range().start..buffer.len();
        drop(bundle);
        buffer.reframe(kept, &head, &[]);
        buffer.vouch_for_crcs();
    }
    Ok(())
}

impl<'a> Edit<'a> {
    pub(super) fn remove(&mut self, block: &Block<'_>) {
        self.removed.push(block.number());
    }

    /// Replaces a block's data, unless a security block covers it.
    pub(super) fn update(&mut self, block: &Block<'_>, data: Vec<u8>) {
        if !self
            .security_blocks()
            .any(|(_, asb)| asb.targets().contains(&block.number()))
        {
            self.updated.push((block.number(), data));
        }
    }

    pub(super) fn add(&mut self, block_type: u64, data: Vec<u8>) {
        self.added = Some((block_type, data));
    }

    /// The security blocks that can be read.
    fn security_blocks(&self) -> impl Iterator<Item = (Block<'a>, SecurityBlock<'a>)> + use<'a> {
        let encrypted = self.bundle.encrypted();
        let readable = self
            .bundle
            .blocks()
            .filter(move |block| match block.block_type() {
                BIB => !encrypted(block.number()),
                other => other == BCB,
            });
        readable.filter_map(|block| Some((block, SecurityBlock::parse(block.data()).ok()?)))
    }

    /// Everything before the payload block.
    fn write(mut self) -> Result<Vec<u8>, TransitError> {
        for (block, asb) in self.security_blocks() {
            let stays = |target: &u64| !self.removed.contains(target);
            if !asb.targets().iter().any(stays) {
                self.removed.push(block.number());
            } else if !asb.targets().iter().all(stays)
                && let Ok(data) = keep_targets(block.data(), asb.targets(), stays)
            {
                self.updated.push((block.number(), data));
            }
        }

        let mut out = Vec::with_capacity(256);
        out.push(BEGIN);
        out.extend_from_slice(self.bundle.primary_block());
        let mut count = 1 + self.added.iter().len();
        let free = self.bundle.free_numbers();
        for ((block_type, data), number) in self.added.iter().zip(free) {
            Header::new(*block_type, number, 0).write_block(&mut out, Crc::Crc32c, data);
        }
        for block in self.bundle.blocks() {
            if block.block_type() == PAYLOAD || self.removed.contains(&block.number()) {
                continue;
            }
            count += 1;
            match self
                .updated
                .iter()
                .find(|(number, _)| *number == block.number())
            {
                Some((_, data)) => block.header().write_block(&mut out, block.crc(), data),
                None => out.extend_from_slice(block.as_bytes()),
            }
        }
        if count > Bundle::MAX_BLOCKS {
            return Err(TransitError::TooManyBlocks);
        }
        Ok(out)
    }
}

/// A security block's data with only the targets that stay, and their results.
fn keep_targets(
    data: &[u8],
    targets: &[u64],
    stays: impl Fn(&u64) -> bool,
) -> Result<Vec<u8>, Error> {
    let d = &mut Decoder::new(data);
    d.skip()?;
    let shared_start = d.position();
    // The context id, its flags, the source and, if bit 0 of the flags says so, the parameters.
    d.skip()?;
    let has_parameters = d.u64()? & 1;
    (0..=has_parameters).try_for_each(|_| d.skip())?;

    let kept: Vec<u64> = targets.iter().copied().filter(&stays).collect();
    let mut out = Vec::new();
    out.list(&kept, |out, &target| out.uint(target));
    out.raw(&data[shared_start..d.position()]).array(kept.len());
    Items::open(d)?;
    for target in targets {
        let results = read_raw(d, data.len())?;
        if stays(target) {
            out.extend_from_slice(results);
        }
    }
    Ok(out)
}
