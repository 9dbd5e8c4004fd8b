//! Security blocks (RFC 9172) and the three contexts that fill them.
//!
//! This layer knows keys, but neither policies nor SAs. [`Signer`] adds a security block to an
//! editor, and [`Operation`] is one target's share of a received block.

mod asb;
mod cose;
mod gcm;
mod hmac;
mod key;
mod operation;
mod present;
mod signer;
#[cfg(test)]
mod vectors;

pub use asb::SecurityBlock;
use bp_safe_cbor::{ARRAY, WriteCbor};
pub(crate) use key::ScheduledKey;
pub(crate) use operation::{Hint, Operation};
pub(crate) use present::{ParsedBlock, SecurityBlocks, remove_operations, split_bib};
pub(crate) use signer::{Signer, shortest};

use crate::bundle::{Editor, Header};
use crate::scope::flag;
use crate::{Block, Refusal};

/// The block flags that RFC 9171 assigns. The others are 0 in a canonical form (RFC 9172 section 4).
const ASSIGNED_FLAGS: u64 = Block::REPLICATE
    | Block::REPORT_IF_UNPROCESSED
    | Block::DELETE_BUNDLE_IF_UNPROCESSED
    | Block::DISCARD_IF_UNPROCESSED;

const NO_SUCH_TARGET: Refusal = Refusal::MalformedSecurity("a target is not in the bundle");

/// Where a security operation sits in its bundle.
#[derive(Clone, Copy)]
struct Site<'a> {
    editor: &'a Editor<'a>,
    bundle: &'a [u8],
    /// The security block's header.
    block: Header,
    /// The target's block number.
    target: u64,
}

impl Site<'_> {
    /// Appends what the scope flags of RFC 9173 select: the AAD of section 4.7.2, which is also the
    /// IPPT of section 3.7 up to its last step.
    #[inline]
    fn write_scoped(&self, out: &mut Vec<u8>, flags: u8) -> Result<(), Refusal> {
        let canonical = |header: Header| Header {
            flags: header.flags & ASSIGNED_FLAGS,
            ..header
        };
        out.uint(flags.into());
        if self.target != 0 {
            if flags & flag::PRIMARY != 0 {
                out.extend_from_slice(self.editor.primary(self.bundle));
            }
            if flags & flag::TARGET_HEADER != 0 {
                canonical(self.editor.slot(self.target).ok_or(NO_SUCH_TARGET)?.header).encode(out);
            }
        }
        if flags & flag::SECURITY_HEADER != 0 {
            canonical(self.block).encode(out);
        }
        Ok(())
    }

    #[inline]
    fn data(&self) -> &[u8] {
        self.editor.target_data(self.bundle, self.target)
    }
}

/// The head of a parameter or result.
const PAIR: u8 = ARRAY | 2;

/// Begins a parameter or result. Its value follows.
#[inline]
fn begin_pair(out: &mut Vec<u8>, id: u8) {
    // Every id of the three contexts is below 24, and so is its own encoding.
    out.extend_from_slice(&[PAIR, id]);
}

/// Begins a target's results, of which we always give one.
#[inline]
fn begin_result(out: &mut Vec<u8>, id: u8) {
    out.extend_from_slice(&[ARRAY | 1, PAIR, id]);
}
