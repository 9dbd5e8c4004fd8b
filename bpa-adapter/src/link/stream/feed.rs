//! A session with no socket and no agent, for the tests and the fuzzer.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bp_safe_bpsec::NodeId;

use super::mtcp::Mtcp;
use super::pump::{INPUT, Protocol};
use super::session::{Session, Terms};
use super::tcpcl::Tcpcl;
use super::transfers::{Output, Transfers};
use super::{Ack, Handover, MAX_TRANSFER, Stream, Streams};
use crate::error::Discard;
use crate::link::{Hop, LinkId, Receiver};
use crate::settings::Transport;
use crate::sync::Lock;

#[derive(Default)]
struct Inbox(Lock<Vec<(Vec<u8>, Ack)>>);

impl Receiver for Inbox {
    fn transferred(&self, _: Hop, bundle: Vec<u8>, ack: Ack) {
        self.0.lock().push((bundle, ack));
    }

    fn arrived(&self, _: Hop, _: bp_safe_bpsec::Buffer) {}
    fn progressed(&self, _: Hop) {}
    fn changed(&self, _: Hop) {}
    fn unreadable(&self, _: Discard, _: &[u8]) {}
    fn refused(&self, _: SocketAddr, _: &io::Error) {}
}

/// One end of an established session.
pub(crate) struct Feed {
    pub(super) protocol: Box<dyn Protocol>,
    pub(super) transfers: Transfers,
    inbox: Arc<Inbox>,
    input: Vec<u8>,
}

impl Feed {
    pub(crate) fn new(transport: Transport, node: NodeId, segment_mru: u64) -> Self {
        let (streams, id) = (
            Arc::new(Streams::new()),
            LinkId {
                index: 0,
                transport,
            },
        );
        let link = Stream::new(&streams, id, node, true, false);
        let hop = Hop::new(id, ([192, 0, 2, 1], 4556).into());
        let (session, inbox) = (Session::new(&link, hop, &streams.totals), Arc::default());
        session.establish(Terms {
            max_len: MAX_TRANSFER,
            ..Terms::default()
        });
        Self {
            protocol: match transport {
                Transport::Tcpcl => Box::new(Tcpcl::new(0, segment_mru)),
                _ => Box::new(Mtcp::default()),
            },
            transfers: Transfers::new(streams, session, Arc::<Inbox>::clone(&inbox)),
            inbox,
            input: Vec::new(),
        }
    }

    /// Gives the session bytes from its peer.
    pub(crate) fn read(&mut self, bytes: &[u8]) -> Result<(), String> {
        self.input.extend(bytes);
        let taken = self.protocol.read(&self.input, &mut self.transfers)?;
        self.input.drain(..taken);
        assert!(self.input.len() < INPUT, "a header outgrew the buffer");
        Ok(())
    }

    /// All that the session has to say at present.
    pub(crate) fn write(&mut self) -> Result<Vec<u8>, String> {
        let (mut output, mut bytes) = (Output::default(), Vec::new());
        loop {
            self.protocol.write(&mut output, &mut self.transfers)?;
            if output.is_empty() {
                return Ok(bytes);
            }
            let before = bytes.len();
            output.slices().iter().for_each(|it| bytes.extend(&**it));
            output.advance(bytes.len() - before);
        }
    }

    pub(crate) fn send(&self, bundle: &[u8]) -> io::Result<Arc<Handover>> {
        self.transfers.session.send(Arc::new(bundle.into()))
    }

    /// The bundles that have come since the last call.
    pub(crate) fn received(&self) -> Vec<(Vec<u8>, Ack)> {
        std::mem::take(&mut self.inbox.0.lock())
    }
}
