//! The bundles for one destination, from first in line to last.
//!
//! Only the first few are protected. The rest wait as they are, so that however long the link is
//! slow or down, they leave under the keys and the policy of that time. A protected bundle
//! that a change of policy or route overtakes goes back among them, even if it has begun to leave.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bp_safe_bpsec::{Fragments, fragment};
use bp_safe_core::Now;

use super::routes::Path;
use crate::error::Discard;
use crate::node::Node;
use crate::node::parcel::{Life, Parcel, Progress, Receipt};
use crate::node::traffic::Custody;
use crate::node::trail::Trail;

/// More bundles are protected while fewer than this many, of fewer than this many bytes, are ready.
const READY_BUNDLES: usize = 64;
const READY_BYTES: usize = 1 << 20;

/// A bundle to which no protection has been added.
pub(super) struct Deferred {
    pub(super) parcel: Parcel,
}

/// The bundle that is leaving.
struct Transfer {
    fragments: Fragments,
    /// The next fragment, once it has been made.
    next: Option<Vec<u8>>,
    sent: u64,
    total: u64,
    life: Life,
    receipt: Receipt,
    trail: Trail,
}

#[derive(Default)]
pub(super) struct Outbox {
    transfer: Option<Transfer>,
    ready: VecDeque<Parcel>,
    ready_bytes: usize,
    /// By receipt number, which is the order of arrival.
    deferred: BTreeMap<u64, Deferred>,
    /// Whether it is in a wire's turns, or parked.
    pub(super) is_placed: bool,
    /// Whether it is among those that want a deferred bundle protected.
    pub(super) is_hungry: bool,
}

impl Outbox {
    pub(super) fn has_datagram(&self) -> bool {
        self.transfer.is_some() || !self.ready.is_empty()
    }

    pub(super) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    pub(super) fn has_room(&self) -> bool {
        self.ready.len() < READY_BUNDLES && self.ready_bytes < READY_BYTES
    }

    pub(super) fn push(&mut self, parcel: Parcel) {
        self.ready_bytes += parcel.bundle.len();
        self.ready.push_back(parcel);
    }

    pub(super) fn defer(&mut self, deferred: Deferred) {
        self.deferred.insert(deferred.parcel.receipt.id, deferred);
    }

    pub(super) fn take_deferred(&mut self) -> Option<Deferred> {
        self.deferred.pop_first().map(|(_, deferred)| deferred)
    }

    /// The next datagram, which stays the next until it is [`sent`](Self::sent).
    pub(super) fn datagram(&mut self, node: &Node, now: Now, path: &Path) -> Option<&[u8]> {
        if self.transfer.is_none() {
            let parcel = self.ready.pop_front()?;
            self.ready_bytes -= parcel.bundle.len();
            self.transfer = Transfer::begin(node, now, parcel, path.max_datagram);
        }
        if !node.may_leave(&path.next_hop, &mut self.transfer.as_mut()?.trail) {
            self.start_over(now);
        }
        let transfer = self.transfer.as_mut()?;
        transfer.next = transfer.next.take().or_else(|| transfer.fragments.next());
        transfer.next.as_deref()
    }

    /// Defers the bundle that is leaving and, to keep their order, those that are ready.
    fn start_over(&mut self, now: Now) {
        let leaving = self.transfer.take().map(|transfer| Parcel {
            bundle: Vec::new(),
            life: transfer.life,
            receipt: transfer.receipt,
            trail: transfer.trail,
        });
        self.ready_bytes = 0;
        for mut parcel in leaving.into_iter().chain(std::mem::take(&mut self.ready)) {
            parcel.start_over(now);
            parcel.receipt.report(Progress::Waiting);
            self.defer(Deferred { parcel });
        }
    }

    pub(super) fn sent(&mut self) -> Option<Vec<u8>> {
        let transfer = self.transfer.as_mut()?;
        let datagram = transfer.next.take()?;
        transfer.sent = transfer.total.min(transfer.sent + datagram.len() as u64);
        if transfer.fragments.len() > 0 {
            let (sent, total) = (transfer.sent, transfer.total);
            transfer.receipt.report(Progress::Sending { sent, total });
        } else {
            self.transfer.take()?.receipt.finish(Progress::Sent);
        }
        Some(datagram)
    }

    /// The bytes that each bundle has yet to send, and its life.
    pub(super) fn bundles(&self) -> impl Iterator<Item = (usize, Life)> {
        let leaving = self
            .transfer
            .iter()
            .map(|it| ((it.total - it.sent) as usize, it.life));
        let parcels = self
            .ready
            .iter()
            .chain(self.deferred.values().map(|it| &it.parcel));
        leaving.chain(parcels.map(|parcel| (parcel.bundle.len(), parcel.life)))
    }

    /// Drops the bundles whose lifetime has ended.
    pub(super) fn expire(&mut self, node: &Node, now: Duration) {
        if let Some(transfer) = self.transfer.take_if(|it| it.life.expires <= now) {
            node.abandon(Discard::Expired, &[], Custody::Taken(transfer.receipt));
        }
        self.ready_bytes = 0;
        for parcel in std::mem::take(&mut self.ready) {
            if parcel.life.expires <= now {
                node.drop_parcel(Discard::Expired, parcel);
            } else {
                self.push(parcel);
            }
        }
        for (_, deferred) in self
            .deferred
            .extract_if(.., |_, it| it.parcel.life.expires <= now)
        {
            node.drop_parcel(Discard::Expired, deferred.parcel);
        }
    }
}

impl Transfer {
    fn begin(node: &Node, now: Now, mut parcel: Parcel, max_len: usize) -> Option<Self> {
        if parcel.life.expires <= now.elapsed {
            node.drop_parcel(Discard::Expired, parcel);
            return None;
        }
        parcel.life.age(&mut parcel.bundle, now);
        let Parcel {
            bundle,
            life,
            receipt,
            trail,
        } = parcel;
        let total = bundle.len() as u64;
        match fragment(bundle, max_len) {
            Ok(fragments) => Some(Self {
                fragments,
                next: None,
                sent: 0,
                total,
                life,
                receipt,
                trail,
            }),
            Err(error) => {
                node.abandon(error.into(), &[], Custody::Taken(receipt));
                None
            }
        }
    }
}
