//! Key look-up, for a host with its own BPSec.

use std::mem::MaybeUninit;

use bp_safe_bpsec::{Bundle, LentKey, Outline};

use super::Node;
use crate::failure::{Failure, Result};
use crate::types::{BPSAFE_DELIVER, BPSAFE_REFUSED, BPSAFE_SHORT, BPSAFE_TRANSMIT, Block, Key};

/// The length of an AES-GCM tag (RFC 9173 section 4.4.1).
const GCM_TAG_LEN: usize = 16;

impl Node {
    pub(crate) fn keys(
        &self,
        stage: u32,
        (primary, blocks): (&[u8], &[Block]),
        keys: &mut [MaybeUninit<Key>],
        count: &mut usize,
    ) -> Result {
        if !matches!(stage, BPSAFE_TRANSMIT | BPSAFE_DELIVER) {
            return Err(Failure::invalid(
                "keys are looked up at BPSAFE_TRANSMIT and BPSAFE_DELIVER",
            ));
        } else if blocks.len() > Bundle::MAX_BLOCKS {
            let text = "the bundle has more than 128 blocks";
            return Err(Failure::new(BPSAFE_REFUSED, text));
        }
        let blocks = blocks.iter().map(|it| [it.block_type, it.number, it.len]);
        let outline = Outline::new(primary, &blocks.collect::<Vec<_>>())?;
        let lent = (self.node).lend(self.now(), &outline, stage == BPSAFE_TRANSMIT)?;
        *count = lent.len();
        if lent.len() > keys.len() {
            return Err(Failure::new(
                BPSAFE_SHORT,
                format_args!("there are {count} keys, and room for {}", keys.len()),
            ));
        }
        lent.iter()
            .zip(keys)
            .for_each(|(lent, key)| write(lent, key));
        Ok(())
    }

    pub(crate) fn verified(&self, key: &Key, mac: &[u8]) -> Result {
        // Some implementations accept a tag that has been cut short, down to a byte that anyone can guess.
        let whole = match key.context {
            1 => key.len.into(),
            _ => GCM_TAG_LEN,
        };
        if mac.len() != whole {
            return Err(Failure::new(
                BPSAFE_REFUSED,
                format_args!(
                    "the tag or MAC has {} bytes, and must have {whole}",
                    mac.len()
                ),
            ));
        }
        Ok(self.node.settle(&key.ticket, Some(mac))?)
    }

    pub(crate) fn unverified(&self, key: &Key) -> Result {
        Ok(self.node.settle(&key.ticket, None)?)
    }
}

/// The secret goes straight to its place, so that no copy is left on the stack.
fn write(lent: &LentKey, place: &mut MaybeUninit<Key>) {
    let secret = lent.key.expose();
    // The contexts, variants and key lengths of RFC 9173 are all at most 64.
    let key = place.write(Key {
        target: lent.target,
        generation: lent.generation.0,
        context: lent.algorithm.context() as u8,
        variant: lent.algorithm.code() as u8,
        scope: lent.scope,
        len: secret.len() as u8,
        secret: [0; 64],
        ticket: lent.ticket,
    });
    key.secret[..secret.len()].copy_from_slice(secret);
}
