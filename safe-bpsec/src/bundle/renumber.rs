//! Choosing block numbers, for new blocks and for those that came without one.
//!
//! When ION fragments a bundle it loses the numbers of the extension blocks that it writes afresh
//! for each hop, and sends 0 for each. In a whole bundle, 0 means the primary block.

use std::collections::BTreeSet;

use super::{BEGIN, Buffer, Bundle, Header, block_type};
use crate::SecurityBlock;

impl Bundle<'_> {
    /// The numbers that an extension block can take, lowest first. That leaves out the targets of
    /// security blocks, which may be travelling in another fragment.
    pub(crate) fn free_numbers(&self) -> impl Iterator<Item = u64> + use<> {
        let mut taken = BTreeSet::new();
        for block in self.blocks() {
            taken.insert(block.number());
            if matches!(block.block_type(), block_type::BIB | block_type::BCB)
                && let Ok(security) = SecurityBlock::parse(block.data())
            {
                taken.extend(security.targets());
            }
        }
        (2..).filter(move |number| !taken.contains(number))
    }

    /// The bundle with a free number for each block that has the number 0, if any has.
    pub(crate) fn renumbered(&self) -> Option<Buffer> {
        self.blocks().find(|block| block.number() == 0)?;
        let mut free = self.free_numbers();
        let mut head = [&[BEGIN], self.primary_block()].concat();
        for block in self.blocks().take(self.blocks().len() - 1) {
            if block.number() == 0 {
                let header = Header {
                    number: free.next()?,
                    ..block.header()
                };
                header.write_block(&mut head, block.crc(), block.data());
            } else {
                head.extend_from_slice(block.as_bytes());
            }
        }
        let mut renumbered = Buffer::default();
        renumbered.fill_from_parts(&[&head, &self.bytes[self.payload_block().range().start..]]);
        Some(renumbered)
    }
}
