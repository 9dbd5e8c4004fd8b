//! Events that wait for `bpsafe_poll`, and their layout in the caller's buffer.

use std::collections::VecDeque;
use std::ffi::{CString, c_char};
use std::fmt::Display;
use std::mem::MaybeUninit;
use std::ops::Range;

use bp_safe_adapter::{Discard, Receipt, Stage};
use bp_safe_bpsec::Bundle;

use crate::failure::{Failure, Result, c_string};
use crate::types::{
    BPSAFE_DELIVER, BPSAFE_EVENT_BUNDLE, BPSAFE_FAILED, BPSAFE_FORWARD, BPSAFE_OK, BPSAFE_RECEIVE,
    BPSAFE_SHORT, BPSAFE_TRANSMIT, Event,
};

/// No bundle is taken while this many bytes of them wait to be polled.
const MAX_WAITING: usize = 64 << 20;
/// What an event counts beside its bytes.
const OVERHEAD: usize = 512;

/// An [`Event`] that owns its bytes.
#[derive(Default)]
pub(crate) struct Output {
    kind: u32,
    stage: u32,
    tag: u64,
    has_failed: bool,
    peer: Option<CString>,
    text: Option<CString>,
    bundle: Option<Carried>,
    /// For a bundle that has waited for keys. It stays in the store until the host has it.
    receipt: Option<Receipt>,
}

struct Carried {
    bytes: Vec<u8>,
    payload: Range<usize>,
    source: CString,
    destination: CString,
    created_ms: u64,
    lifetime_ms: u64,
}

fn display(value: impl Display) -> CString {
    c_string(&value.to_string())
}

impl Output {
    pub(crate) fn new(kind: u32, tag: u64) -> Self {
        Self {
            kind,
            tag,
            ..Self::default()
        }
    }

    /// A bundle that has passed `stage`.
    pub(crate) fn passed(
        stage: Stage,
        bundle: Vec<u8>,
        tag: u64,
        receipt: Option<Receipt>,
    ) -> Result<Self> {
        let (stage, peer) = match stage {
            Stage::Transmit => (BPSAFE_TRANSMIT, None),
            Stage::Forward(next_hop) => (BPSAFE_FORWARD, Some(next_hop)),
            Stage::Receive(neighbour) => (BPSAFE_RECEIVE, neighbour),
            _ => (BPSAFE_DELIVER, None),
        };
        let output = Self {
            stage,
            peer: peer.map(display),
            receipt,
            ..Self::new(BPSAFE_EVENT_BUNDLE, tag)
        };
        output.with_bundle(bundle)
    }

    pub(crate) fn with_peer(mut self, peer: impl Display) -> Self {
        self.peer = Some(display(peer));
        self
    }

    pub(crate) fn with_text(mut self, text: impl Display) -> Self {
        self.text = Some(display(text));
        self
    }

    pub(crate) fn with_failure(mut self, cause: impl Display) -> Self {
        self.has_failed = true;
        self.with_text(cause)
    }

    pub(crate) fn with_bundle(mut self, bytes: Vec<u8>) -> Result<Self> {
        let view = Bundle::parse(&bytes).map_err(Discard::from)?;
        let payload = view.blocks().next_back().map(|block| block.data_range());
        let (source, destination) = (display(view.source()), display(view.destination()));
        let (created_ms, lifetime_ms) = (view.timestamp().time.0, view.lifetime());
        drop(view);
        self.bundle = Some(Carried {
            bytes,
            payload: payload.unwrap_or_default(),
            source,
            destination,
            created_ms,
            lifetime_ms,
        });
        Ok(self)
    }

    /// What goes into the buffer, in order.
    fn parts(&self) -> [Option<&[u8]>; 5] {
        let bundle = self.bundle.as_ref();
        [
            bundle.map(|it| &it.bytes[..]),
            bundle.map(|it| it.source.as_bytes_with_nul()),
            bundle.map(|it| it.destination.as_bytes_with_nul()),
            self.peer.as_ref().map(CString::as_bytes_with_nul),
            self.text.as_ref().map(CString::as_bytes_with_nul),
        ]
    }

    fn size(&self) -> usize {
        self.parts().iter().flatten().map(|part| part.len()).sum()
    }

    /// Hands over the event in `next`, or leaves it there if `buffer` is too small.
    pub(crate) fn take(
        next: &mut Option<Self>,
        event: &mut Event,
        buffer: &mut [MaybeUninit<u8>],
    ) -> Result {
        event.size = next.as_ref().map_or(0, Self::size);
        let (size, capacity) = (event.size, buffer.len());
        let Some(output) = next.take_if(|_| size <= capacity) else {
            return Err(Failure::new(
                BPSAFE_SHORT,
                format_args!("the event needs {size} bytes, and the buffer has {capacity}"),
            ));
        };
        output.write(event, buffer);
        if let Some(receipt) = output.receipt {
            receipt.done();
        }
        Ok(())
    }

    fn write(&self, event: &mut Event, mut buffer: &mut [MaybeUninit<u8>]) {
        let [bundle, source, destination, peer, text] = self.parts().map(|part| {
            let part = part?;
            let place = buffer.split_off_mut(..part.len())?;
            Some(&*place.write_copy_of_slice(part))
        });
        let string = |bytes: Option<&[u8]>| -> *const c_char {
            bytes.map(|it| it.as_ptr().cast()).unwrap_or_default()
        };
        (event.kind, event.stage, event.tag) = (self.kind, self.stage, self.tag);
        event.result = match self.has_failed {
            true => BPSAFE_FAILED,
            false => BPSAFE_OK,
        };
        (event.source, event.destination) = (string(source), string(destination));
        (event.peer, event.text) = (string(peer), string(text));
        if let Some((carried, bundle)) = self.bundle.as_ref().zip(bundle) {
            let payload = &bundle[carried.payload.clone()];
            (event.bundle, event.bundle_len) = (bundle.as_ptr(), bundle.len());
            (event.payload, event.payload_len) = (payload.as_ptr(), payload.len());
            (event.created_ms, event.lifetime_ms) = (carried.created_ms, carried.lifetime_ms);
        }
    }

    /// Whether this is a bundle that no record in the store would bring back.
    pub(crate) fn is_only_copy(&self) -> bool {
        self.kind == BPSAFE_EVENT_BUNDLE && self.receipt.is_none()
    }
}

/// The bundles that have passed their stage, in order.
#[derive(Default)]
pub(crate) struct Passed {
    outputs: VecDeque<Output>,
    bytes: usize,
}

impl Passed {
    pub(crate) fn is_full(&self) -> bool {
        self.bytes >= MAX_WAITING
    }

    pub(crate) fn push(&mut self, output: Output) {
        self.bytes += output.size() + OVERHEAD;
        self.outputs.push_back(output);
    }

    pub(crate) fn pop(&mut self) -> Option<Output> {
        let output = self.outputs.pop_front()?;
        self.bytes -= output.size() + OVERHEAD;
        Some(output)
    }
}
