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

pub(super) struct Farewell {
    /// One for each primary SA.
    pdus: Vec<Transmit>,
    sent: u32,
    timeout: u64,
}

impl Engine {
    /// Has the next commits send `node` the `sealed` teardowns of its primary SAs. Its SAFE endpoint
    /// has the number `service`, and its retransmission interval is `timeout`.
    pub(super) fn bid_farewell(
        &mut self,
        node: &NodeId,
        sealed: Vec<(Sai, BuiltPdu)>,
        (service, timeout): (u32, u64),
    ) {
        let mut pdus = Vec::new();
        for (sai, pdu) in sealed {
            let reason = "the peer has been removed from the settings";
            self.shared.events.push_back(Event::Notice {
                peer: node.clone(),
                notice: Notice::Closed {
                    name: None,
                    sai,
                    reason,
                },
            });
            pdus.push(Transmit {
                peer: node.clone(),
                destination: safe_endpoint(node, service),
                pdu: pdu.bytes,
                summary: pdu.summary,
            });
        }
        if !pdus.is_empty() {
            let farewell = Farewell {
                pdus,
                sent: 0,
                timeout,
            };
            self.farewells.insert((self.now, node.clone()), farewell);
        }
    }

    pub(super) fn send_farewells(&mut self) {
        while let Some(due) = self.farewells.first_entry()
            && due.key().0 <= self.now
        {
            let ((_, node), mut farewell) = due.remove_entry();
            // A peer that is back learns from our next handshake what we have lost.
            if farewell.sent > 0 && self.is_peer(&node) {
                continue;
            }
            for transmit in &farewell.pdus {
                self.shared.stage(transmit.clone());
            }
            let next = self
                .now
                .plus(farewell.timeout.saturating_mul(1 << farewell.sent));
            farewell.sent += 1;
            if farewell.sent < COPIES {
                self.farewells.insert((next, node), farewell);
            }
        }
    }
}
