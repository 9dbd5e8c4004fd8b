//! The security blocks that a bundle already has, and the rules between them (RFC 9172 section 3).

use smallvec::SmallVec;

use super::{NO_SUCH_TARGET, Operation, SecurityBlock};
use crate::bundle::{Editor, Header};
use crate::{Refusal, Service, block_type};

/// A security block of a bundle.
pub(crate) struct ParsedBlock<'a> {
    pub(crate) header: Header,
    pub(crate) block: SecurityBlock<'a>,
}

impl<'a> ParsedBlock<'a> {
    #[inline]
    fn empty(header: Header) -> Self {
        Self {
            header,
            block: SecurityBlock::empty(),
        }
    }

    /// Reads the block's data, and checks its targets against sections 3.6 to 3.8.
    #[inline]
    fn read(&mut self, editor: &Editor<'_>, data: &'a [u8]) -> Result<(), Refusal> {
        if self.block.read(data).is_err() {
            return Err(Refusal::MalformedSecurity(
                "its data is not an abstract security block",
            ));
        }
        for &target in self.block.targets() {
            let target_type = match editor.slot(target) {
                Some(slot) => slot.header.block_type,
                None if target == 0 => block_type::PRIMARY,
                None => return Err(NO_SUCH_TARGET),
            };
            if let (_, block_type::BCB)
            | (block_type::BIB, block_type::BIB)
            | (block_type::BCB, block_type::PRIMARY) = (self.header.block_type, target_type)
            {
                return Err(Refusal::Conflict(
                    "a security block targets a block that it must not",
                ));
            }
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn service(&self) -> Service {
        match self.header.block_type {
            block_type::BIB => Service::Integrity,
            _ => Service::Confidentiality,
        }
    }
}

/// The readable security blocks of one service. No two of them share a target.
#[derive(Default)]
pub(crate) struct SecurityBlocks<'a> {
    pub(crate) blocks: SmallVec<[ParsedBlock<'a>; 1]>,
    /// The BIBs that cannot be processed, each with the reason.
    pub(crate) unreadable: Vec<(Header, Refusal)>,
}

impl<'a> SecurityBlocks<'a> {
    /// Reads the BCBs. One that cannot be read is fatal: any block might be its ciphertext.
    #[inline]
    pub(crate) fn read_bcbs(
        &mut self,
        editor: &Editor<'_>,
        bundle: &'a [u8],
    ) -> Result<(), Refusal> {
        for slot in editor.of_type(block_type::BCB) {
            self.add(editor, slot.header, slot.received(bundle))?;
            self.check_newest()?;
        }
        Ok(())
    }

    /// Reads the BIBs, but for those that are encrypted.
    #[inline]
    pub(crate) fn read_bibs(
        &mut self,
        editor: &'a Editor<'_>,
        bundle: &'a [u8],
        is_encrypted: impl Fn(u64) -> bool,
    ) -> Result<(), Refusal> {
        for slot in editor
            .of_type(block_type::BIB)
            .filter(|slot| !is_encrypted(slot.header.number))
        {
            match self.add(editor, slot.header, editor.data(bundle, slot)) {
                Ok(()) => self.check_newest()?,
                Err(reason) => self.unreadable.push((slot.header, reason)),
            }
        }
        Ok(())
    }

    #[inline]
    fn add(&mut self, editor: &Editor<'_>, header: Header, data: &'a [u8]) -> Result<(), Refusal> {
        let place = self.blocks.len();
        self.blocks.push(ParsedBlock::empty(header));
        let outcome = self.blocks[place].read(editor, data);
        outcome.inspect_err(|_| self.blocks.truncate(place))
    }

    /// Section 3.2: an operation is unique.
    #[inline]
    fn check_newest(&self) -> Result<(), Refusal> {
        let Some((newest, earlier)) = self.blocks.split_last() else {
            return Ok(());
        };
        let mut taken = earlier.iter().flat_map(|found| found.block.targets());
        match taken.any(|target| newest.block.targets().contains(target)) {
            true => Err(Refusal::Conflict(
                "two security blocks give one service to the same target",
            )),
            false => Ok(()),
        }
    }

    /// The block that has an operation on `target`, and the target's place in it.
    #[inline]
    pub(crate) fn find(&self, target: u64) -> Option<(&ParsedBlock<'a>, usize)> {
        let place = |found: &ParsedBlock<'_>| {
            found
                .block
                .targets()
                .iter()
                .position(|&held| held == target)
        };
        self.blocks
            .iter()
            .find_map(|found| Some((found, place(found)?)))
    }

    #[inline]
    pub(crate) fn covers(&self, target: u64) -> bool {
        self.find(target).is_some()
    }
}

/// Takes the operations on the targets that `is_gone` out of the security block `number`, and
/// removes the block if none is left (section 5.1).
pub(crate) fn remove_operations(
    editor: &mut Editor<'_>,
    bundle: &[u8],
    number: u64,
    is_gone: impl Fn(u64) -> bool,
) {
    let Ok(block) = SecurityBlock::parse(editor.target_data(bundle, number)) else {
        return;
    };
    let gone = block
        .targets()
        .iter()
        .filter(|&&target| is_gone(target))
        .count();
    let rest =
        (gone != block.targets().len()).then(|| block.encode_subset(|target| !is_gone(target)));
    drop(block);
    match rest {
        None => editor.remove(number),
        Some(rest) if gone > 0 => editor.replace(number, &rest),
        Some(_) => {}
    }
}

/// Moves the operations on the targets that `moves` from a BIB to a new one, so that it can be
/// encrypted with them (section 3.9). Returns the new block's number.
pub(crate) fn split_bib(
    editor: &mut Editor<'_>,
    bundle: &[u8],
    header: Header,
    moves: impl Fn(u64) -> bool,
) -> Result<u64, Refusal> {
    let moved = {
        let mut found = ParsedBlock::empty(header);
        found.read(editor, editor.target_data(bundle, header.number))?;
        // A result that authenticates its block's number would not verify in another block.
        let is_bound = |operation: Operation<'_>| {
            operation
                .protection
                .scope
                .binds_security_block(header.number)
        };
        if Operation::read(&found, 0).map_or(true, is_bound) {
            return Err(Refusal::Conflict(
                "only some targets of a BIB are to be encrypted, and its scope does not let it be split",
            ));
        }
        found.block.encode_subset(&moves)
    };
    let number = editor.free_number();
    remove_operations(editor, bundle, header.number, moves);
    editor.insert(Header { number, ..header }, &moved);
    Ok(number)
}
