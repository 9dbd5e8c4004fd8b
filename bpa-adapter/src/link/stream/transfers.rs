//! What both protocols do with bundles: gather those that come, and take those that are to go.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bp_safe_bpsec::Buffer;

use super::Streams;
use super::handover::{Ack, Ending, Handover, Verdict};
use super::session::Session;
use crate::link::Receiver;

/// About how many bytes are given to the socket at once, and the size of a TCPCL segment.
pub(super) const BATCH: usize = 256 << 10;

/// Less data than this is copied, to share a write with what follows it.
const COPIED: usize = 32 << 10;

/// The most memory that is set aside on the strength of a length that the peer has stated.
const RESERVED: usize = 64 << 10;

/// A session counts as busy once one transfer has taken this long.
const LONG: Duration = Duration::from_secs(1);

/// The bytes that are to be written next.
#[derive(Default)]
pub(super) struct Output {
    pub(super) head: Vec<u8>,
    written: usize,
    /// A part of a bundle that follows `head`, and is written from where it lies.
    tail: Option<(Arc<Buffer>, Range<usize>)>,
}

impl Output {
    pub(super) fn is_empty(&self) -> bool {
        self.head.is_empty() && self.tail.is_none()
    }

    pub(super) fn has_room(&self) -> bool {
        self.head.len() < BATCH && self.tail.is_none()
    }

    pub(super) fn push(&mut self, bundle: &Arc<Buffer>, range: Range<usize>) {
        match range.len() < COPIED {
            true => self.head.extend_from_slice(&bundle[range]),
            false => self.tail = Some((Arc::clone(bundle), range)),
        }
    }

    pub(super) fn slices(&self) -> [IoSlice<'_>; 2] {
        let tail = self.tail.as_ref().map(|(all, range)| &all[range.clone()]);
        [&self.head[self.written..], tail.unwrap_or_default()].map(IoSlice::new)
    }

    pub(super) fn advance(&mut self, len: usize) {
        let of_head = len.min(self.head.len() - self.written);
        self.written += of_head;
        if self.written == self.head.len() {
            self.written = 0;
            self.head.clear();
        }
        if let Some((_, range)) = &mut self.tail {
            range.start += len - of_head;
        }
        self.tail.take_if(|(_, range)| range.start == range.end);
    }
}

/// A transfer that has begun, and has not ended.
pub(super) struct Outgoing {
    pub(super) id: u64,
    pub(super) handover: Arc<Handover>,
    /// How much of it has gone to the output.
    pub(super) sent: usize,
}

/// The transfers of one connection. Dropping this cuts those that have not ended.
pub(super) struct Transfers {
    pub(super) streams: Arc<Streams>,
    pub(super) session: Arc<Session>,
    receiver: Arc<dyn Receiver>,
    incoming: Vec<u8>,
    /// In the order of their ids. Only the last can be unfinished.
    pub(super) outgoing: VecDeque<Outgoing>,
    pub(super) next_id: u64,
    /// Whether the agent has something to look at.
    has_news: bool,
    /// Since when the incoming transfer, and the first outgoing one, have been seen under way.
    since: [Option<Instant>; 2],
}

pub(super) fn count(counter: &AtomicU64) {
    counter.fetch_add(1, Ordering::Relaxed);
}

impl Transfers {
    pub(super) fn new(
        streams: Arc<Streams>,
        session: Arc<Session>,
        receiver: Arc<dyn Receiver>,
    ) -> Self {
        Self {
            streams,
            session,
            receiver,
            incoming: Vec::new(),
            outgoing: VecDeque::new(),
            next_id: 0,
            has_news: false,
            since: [None; 2],
        }
    }

    /// How much of the incoming bundle has come.
    pub(super) fn gathered(&self) -> usize {
        self.incoming.len()
    }

    /// Adds to the incoming bundle, of which `coming` more bytes are announced, these included.
    pub(super) fn gather(&mut self, data: &[u8], coming: usize) {
        self.incoming.reserve(coming.min(RESERVED));
        self.incoming.extend_from_slice(data);
        self.session.incomplete.add(data.len());
    }

    pub(super) fn take_incoming(&mut self) -> Vec<u8> {
        self.session.incomplete.subtract(self.incoming.len());
        self.since[0] = None;
        std::mem::take(&mut self.incoming)
    }

    /// Gives the incoming bundle to the agent.
    pub(super) fn deliver(&mut self, verdict: Option<Verdict>) {
        let mut bundle = self.take_incoming();
        bundle.shrink_to_fit();
        let mut state = self.session.state.lock();
        state.received = (state.received.0 + 1, state.received.1 + bundle.len() as u64);
        drop(state);
        count(&self.streams.totals.transfers_received);
        let ack = Ack::new(&self.session, bundle.len(), verdict);
        self.receiver.transferred(self.session.hop, bundle, ack);
    }

    /// The transfer that has more to send. If there is none, the next one begins.
    pub(super) fn unfinished(&mut self) -> Result<Option<&mut Outgoing>, String> {
        while !self.has_unfinished() {
            let Some((handover, is_awaited)) = self.session.next() else {
                return Ok(None);
            };
            self.has_news |= is_awaited || handover.is_withdrawn();
            if handover.is_withdrawn() {
                self.session.settle(&handover, Ending::Cut);
                continue;
            }
            let (id, sent) = (self.next_id, 0);
            self.outgoing.push_back(Outgoing { id, handover, sent });
            self.next_id += 1;
        }
        match self.outgoing.back_mut() {
            Some(it) if it.handover.is_withdrawn() => {
                Err("a bundle that had begun to leave has expired, or its policy changed".into())
            }
            last => Ok(last),
        }
    }

    pub(super) fn has_unfinished(&self) -> bool {
        let last = self.outgoing.back();
        last.is_some_and(|it| it.sent < it.handover.bundle.len())
    }

    /// Ends the outgoing transfer at `index`.
    pub(super) fn settle(&mut self, index: usize, ending: Ending) {
        if let Some(transfer) = self.outgoing.remove(index) {
            count(match ending {
                Ending::Done => &self.streams.totals.transfers_sent,
                _ => &self.streams.totals.transfers_failed,
            });
            self.session.settle(&transfer.handover, ending);
            (self.has_news, self.since[1]) = (true, None);
        }
    }

    /// Tells the agent of all that has happened since the last call, and says when the session
    /// will be busy if nothing else happens.
    pub(super) fn report(&mut self, now: Instant) -> Option<Instant> {
        let under_way = [!self.incoming.is_empty(), !self.outgoing.is_empty()];
        for (since, is_under_way) in self.since.iter_mut().zip(under_way) {
            *since = is_under_way.then(|| since.unwrap_or(now));
        }
        let busy_at = self.since.iter().flatten().min().map(|at| *at + LONG);
        let is_busy = busy_at.is_some_and(|at| at <= now);
        if self.session.is_busy.swap(is_busy, Ordering::Relaxed) != is_busy {
            self.receiver.changed(self.session.hop);
        }
        if std::mem::take(&mut self.has_news) {
            self.receiver.progressed(self.session.hop);
        }
        busy_at.filter(|_| !is_busy)
    }

    pub(super) fn cut_all(&mut self) {
        self.take_incoming();
        while !self.outgoing.is_empty() {
            self.settle(0, Ending::Cut);
        }
    }
}

impl Drop for Transfers {
    fn drop(&mut self) {
        self.cut_all();
    }
}
