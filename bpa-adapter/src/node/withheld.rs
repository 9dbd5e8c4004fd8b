//! The last step of a commit: PDUs and outcomes leave once the agent has the keys behind them.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::mem;

use bp_safe_bpsec::NodeId;
use bp_safe_core::{ActivityKind, Failure, Now, RequestId, Transmit};

use super::control::{Control, OnDone};
use super::{Node, pdu};
use crate::event::Event;
use crate::export::KeyExport;

/// How many PDUs for one peer wait for the export hook. Past it the oldest goes, as if it were lost.
const MAX_PDUS: usize = 64;

#[derive(Default)]
pub(super) struct Withheld {
    /// Any PDU for a peer could prove to it that we have a key, so all of that peer's wait.
    pdus: BTreeMap<NodeId, VecDeque<Transmit>>,
    /// The peer of each open request, and who waits for it.
    pub(super) requests: HashMap<RequestId, (NodeId, Option<OnDone>)>,
    /// Requests that have ended, until the exported keys are in place.
    pub(super) done: Vec<(RequestId, Result<(), Failure>)>,
}

impl Node {
    /// Hands out the PDUs and the outcomes of requests, but for those that the export hook holds up.
    pub(super) fn release(&self, control: &mut Control, now: Now) {
        let (export, withheld) = (&mut control.export, &mut control.withheld);
        withheld.pdus.retain(|peer, pdus| {
            if !export.hook.holds_up(peer) {
                pdus.drain(..).for_each(|it| self.transmit(it, export, now));
            }
            !pdus.is_empty()
        });
        while let Some(transmit) = control.engine.poll_transmit() {
            if !export.hook.holds_up(&transmit.peer) {
                self.transmit(transmit, export, now);
                continue;
            }
            let pdus = withheld.pdus.entry(transmit.peer.clone()).or_default();
            if pdus.len() == MAX_PDUS {
                pdus.pop_front();
                self.counters.add(["pdus_dropped", "queue_full"], 1);
            }
            pdus.push_back(transmit);
        }
        for (request, outcome) in mem::take(&mut withheld.done) {
            let peer = withheld.requests.get(&request).map(|(peer, _)| peer);
            if outcome.is_ok() && peer.is_some_and(|peer| export.hook.holds_up(peer)) {
                withheld.done.push((request, outcome));
                continue;
            }
            match withheld.requests.remove(&request) {
                Some((_, Some(waiter))) => waiter(outcome),
                _ => self.emit(Event::Done { request, outcome }),
            }
        }
    }

    fn transmit(&self, transmit: Transmit, export: &mut KeyExport, now: Now) {
        tracing::debug!(peer = %transmit.peer, "sending {} bytes: {}", transmit.pdu.len(), transmit.summary);
        let asks_for_keys = transmit.summary.steps.iter().any(|step| {
            step.step == 0 && matches!(step.kind, Some(ActivityKind::Sc | ActivityKind::Sr))
        });
        if asks_for_keys {
            export.note_start(&transmit.peer, now.elapsed);
        }
        let fingerprint = pdu::fingerprint(&transmit.destination, &transmit.pdu);
        self.emitted.lock().insert(fingerprint, ());
        self.emit(Event::Transmit(transmit));
    }
}
