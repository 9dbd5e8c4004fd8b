//! The Minimal TCP convergence layer (draft-ietf-dtn-mtcpcl-01): each bundle is a CBOR byte string.

use std::sync::atomic::Ordering;

use minicbor::Encoder;

use super::MAX_TRANSFER;
use super::handover::Ending;
use super::pump::{Cause, Protocol};
use super::transfers::{BATCH, Output, Transfers};
use crate::status::SessionState;

#[derive(Default)]
pub(super) struct Mtcp {
    /// How many bytes of the incoming bundle are yet to come.
    left: usize,
    is_ending: bool,
}

/// The length of the byte string that starts `input`, and that of its head, once all of that is there.
fn head(input: &[u8]) -> Result<Option<(usize, usize)>, String> {
    let (len, size) = match input.first() {
        None => return Ok(None),
        Some(first @ 0x40..=0x57) => (u64::from(first - 0x40), 0),
        Some(first @ 0x58..=0x5b) => (0, 1 << (first - 0x58)),
        Some(b'd') => return Err("it seems to speak TCPCL, and this port is for MTCP".into()),
        Some(_) => return Err("it sent something other than a CBOR byte string".into()),
    };
    let Some(bytes) = input.get(1..1 + size) else {
        return Ok(None);
    };
    let len = (bytes.iter()).fold(len, |len, byte| len << 8 | u64::from(*byte));
    match len <= MAX_TRANSFER as u64 {
        true => Ok(Some((len as usize, 1 + size))),
        false => Err(format!(
            "it sent a bundle of {len} bytes, past the limit of {MAX_TRANSFER}"
        )),
    }
}

impl Protocol for Mtcp {
    fn read(&mut self, input: &[u8], transfers: &mut Transfers) -> Result<usize, String> {
        let mut rest = input;
        while !rest.is_empty() {
            // Some agents send an empty string as a keepalive.
            if self.left == 0 {
                let Some((len, size)) = head(rest)? else {
                    break;
                };
                (self.left, rest) = (len, &rest[size..]);
                continue;
            }
            let data;
            (data, rest) = rest.split_at(self.left.min(rest.len()));
            transfers.gather(data, self.left);
            self.left -= data.len();
            if self.left == 0 {
                transfers.deliver(None);
            }
        }
        Ok(input.len() - rest.len())
    }

    fn write(&mut self, output: &mut Output, transfers: &mut Transfers) -> Result<(), String> {
        // Nothing more can be known of a bundle than that TCP has taken it.
        while transfers.outgoing.len() > usize::from(transfers.has_unfinished()) {
            transfers.settle(0, Ending::Done);
        }
        while output.has_room()
            && let Some(transfer) = transfers.unfinished()?
        {
            let (bundle, start) = (&transfer.handover.bundle, transfer.sent);
            if start == 0 {
                // Writing to a vector cannot fail.
                let _ = Encoder::new(&mut output.head).bytes_len(bundle.len() as u64);
            }
            transfer.handover.progress.store(start, Ordering::Relaxed);
            transfer.sent = bundle.len().min(start + BATCH);
            output.push(bundle, start..transfer.sent);
        }
        Ok(())
    }

    fn end(&mut self, _: Cause, transfers: &mut Transfers) {
        self.is_ending = true;
        transfers.session.leave(SessionState::Ending);
    }

    fn ended(&self, transfers: &Transfers) -> Option<String> {
        (self.is_ending && transfers.outgoing.is_empty()).then(|| "this node ended it".into())
    }
}
