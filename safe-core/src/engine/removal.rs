//! Telling a peer that it has been removed from the settings.
//!
//! Its keys go at once. So its ST is sealed beforehand, together with the last step, and is sent a
//! few times with no regard to any answer.

use bp_safe_bpsec::{NodeId, Sai};

use super::Engine;
use crate::config::safe_endpoint;
use crate::context::BuiltPdu;
use crate::event::{Event, Notice, Transmit};

/// How often the ST is sent. The pause starts at one retransmission interval, and doubles.
const COPIES: u32 = 4;

/// What is yet to be sent to a removed peer.
pub(super) struct Removal {
    /// A sealed ST for each primary SA.
    pdus: Vec<Transmit>,
    /// How often they have been sent.
    sent: u32,
    /// The peer's retransmission interval, in milliseconds.
    timeout: u64,
}

impl Engine {
    /// Has the next commits send `node` the `sealed` teardowns of its primary SAs. Its SAFE endpoint
    /// has the number `service`, and its retransmission interval is `timeout`.
    pub(super) fn queue_teardowns(
        &mut self,
        node: &NodeId,
        sealed: Vec<(Sai, BuiltPdu)>,
        (service, timeout): (u32, u64),
    ) {
        let mut pdus = Vec::new();
        for (sai, pdu) in sealed {
            let reason = "the peer has been removed from the settings";
            let (peer, name) = (node.clone(), None);
            let notice = Notice::Closed { name, sai, reason };
            self.shared.events.push_back(Event::Notice { peer, notice });
            pdus.push(Transmit {
                peer: node.clone(),
                destination: safe_endpoint(node, service),
                pdu: pdu.bytes,
                summary: pdu.summary,
            });
        }
        if !pdus.is_empty() {
            let removal = Removal {
                pdus,
                sent: 0,
                timeout,
            };
            self.removals.insert((self.now, node.clone()), removal);
        }
    }

    pub(super) fn send_teardowns(&mut self) {
        while let Some(due) = self.removals.first_entry()
            && due.key().0 <= self.now
        {
            let ((_, node), mut removal) = due.remove_entry();
            // A peer that is back learns from our next handshake what we have lost.
            if removal.sent > 0 && self.is_peer(&node) {
                continue;
            }
            for transmit in &removal.pdus {
                self.shared.stage(transmit.clone());
            }
            let pause = removal.timeout.saturating_mul(1 << removal.sent);
            removal.sent += 1;
            if removal.sent < COPIES {
                self.removals.insert((self.now.plus(pause), node), removal);
            }
        }
    }
}
