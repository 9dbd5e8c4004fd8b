//! Bundles that are ready to leave: a queue for each destination, and a pace for each address.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{Fragments, NodeId, fragment};
use bp_safe_core::Now;

use super::routes::{Path, Routes};
use super::wire::{Wire, send_delay};
use crate::error::Discard;
use crate::node::Node;
use crate::node::parcel::{Life, Parcel, Progress, Receipt};
use crate::node::traffic::Custody;
use crate::status::{Wait, Waiting};

/// The bytes of PDUs that may wait for one address. The engine sends a dropped one again.
const URGENT_QUEUE: usize = 16 << 20;

/// The least time between two searches for bundles whose lifetime has ended.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Sends one datagram without blocking.
pub(super) type Socket<'a> = &'a dyn Fn(SocketAddr, &[u8]) -> io::Result<()>;

/// What [`Links::step`] did.
pub(super) enum Step {
    Sent(SocketAddr, Vec<u8>),
    /// Nothing was sent, but there may be more to do.
    Again,
    /// There is nothing to do until then, or until something is queued.
    Wait(Option<Duration>),
}

/// The bundle that is leaving.
struct Transfer {
    fragments: Fragments,
    /// A fragment that the socket did not take.
    unsent: Option<Vec<u8>>,
    sent: u64,
    total: u64,
    life: Life,
    receipt: Receipt,
}

#[derive(Default)]
struct Queue {
    transfer: Option<Transfer>,
    parcels: VecDeque<Parcel>,
}

/// Each queue is in exactly one place: a wire's turns, or `parked`.
pub(super) struct Links {
    pub(super) routes: Arc<Routes>,
    queues: HashMap<NodeId, Queue>,
    /// The destinations that wait, by the node whose link is down or whose address is unknown.
    parked: HashMap<NodeId, Vec<NodeId>>,
    wires: HashMap<SocketAddr, Wire>,
    /// Each wire, by when it is next looked at.
    schedule: BTreeSet<(Duration, SocketAddr)>,
    down: HashSet<NodeId>,
    learnt: HashMap<NodeId, SocketAddr>,
    next_sweep: Option<Duration>,
}

impl Links {
    pub(super) fn new(routes: Arc<Routes>, learnt: HashMap<NodeId, SocketAddr>) -> Self {
        Self {
            routes,
            queues: HashMap::new(),
            parked: HashMap::new(),
            wires: HashMap::new(),
            schedule: BTreeSet::new(),
            down: HashSet::new(),
            learnt,
            next_sweep: None,
        }
    }

    /// Where `path` leads at present, or else the node that it waits for.
    pub(super) fn address<'a>(&self, path: &'a Path) -> Result<SocketAddr, &'a NodeId> {
        let address = path
            .address
            .or_else(|| self.learnt.get(&path.next_hop).copied());
        address
            .filter(|_| !self.is_down(&path.next_hop))
            .ok_or(&path.next_hop)
    }

    /// Like [`address`](Self::address), and the destination's own link must be up too.
    pub(super) fn reach(&self, destination: &NodeId) -> Result<(SocketAddr, Path), NodeId> {
        let path = self
            .routes
            .path(destination)
            .filter(|_| !self.is_down(destination));
        let path = path.ok_or_else(|| destination.clone())?;
        Ok((self.address(&path).map_err(NodeId::clone)?, path))
    }

    pub(super) fn is_down(&self, node: &NodeId) -> bool {
        self.down.contains(node)
    }

    pub(super) fn set_routes(&mut self, routes: Arc<Routes>) {
        self.routes = routes;
        let mut all: Vec<_> = self
            .parked
            .drain()
            .flat_map(|(_, destinations)| destinations)
            .collect();
        all.extend(
            self.wires
                .values_mut()
                .flat_map(|wire| wire.turns.drain(..)),
        );
        all.into_iter()
            .for_each(|destination| self.place(destination));
    }

    pub(super) fn set_link(&mut self, node: &NodeId, up: bool) {
        if up {
            self.down.remove(node);
            self.unpark(node);
        } else {
            self.down.insert(node.clone());
        }
    }

    /// Notes where a peer is, and says whether that is news.
    pub(super) fn learn(&mut self, peer: &NodeId, address: SocketAddr) -> bool {
        let news = self.learnt.insert(peer.clone(), address) != Some(address);
        self.unpark(peer);
        news
    }

    pub(super) fn push(&mut self, destination: NodeId, parcel: Parcel) {
        self.sweep_by(parcel.life.expires);
        let is_new = !self.queues.contains_key(&destination);
        self.queues
            .entry(destination.clone())
            .or_default()
            .parcels
            .push_back(parcel);
        if is_new {
            self.place(destination);
        }
    }

    /// Queues a SAFE bundle ahead of all other traffic for `address`.
    pub(super) fn push_urgent(
        &mut self,
        address: SocketAddr,
        path: &Path,
        bundle: Vec<u8>,
    ) -> Result<(), Discard> {
        let wire = self.wake_wire(address);
        if wire.urgent_bytes + bundle.len() > URGENT_QUEUE {
            return Err(Discard::Full);
        }
        for datagram in fragment(bundle, path.max_datagram)? {
            wire.urgent_bytes += datagram.len();
            wire.urgent.push_back((datagram, path.rate));
        }
        Ok(())
    }

    /// Sends at most one datagram.
    pub(super) fn step(&mut self, node: &Node, now: Now, socket: Socket<'_>) -> Step {
        if self.next_sweep.take_if(|at| *at <= now.elapsed).is_some() {
            self.sweep(node, now);
        }
        let first = self.schedule.first().copied();
        let Some((_, address)) = first.filter(|(due, _)| *due <= now.elapsed) else {
            return Step::Wait(
                first
                    .map(|(due, _)| due)
                    .into_iter()
                    .chain(self.next_sweep)
                    .min(),
            );
        };
        let Some(wire) = self.wires.get_mut(&address) else {
            return Step::Again;
        };
        let sent = if let Some((datagram, rate)) = wire.urgent.pop_front() {
            let outcome = socket(address, &datagram);
            let retry = outcome
                .as_ref()
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
            wire.account(
                now,
                datagram.len(),
                rate,
                outcome.as_ref().err().filter(|_| retry).map(send_delay),
            );
            if retry {
                wire.urgent.push_front((datagram, rate));
                None
            } else {
                wire.urgent_bytes -= datagram.len();
                outcome.ok().map(|()| datagram)
            }
        } else if let Some(destination) = wire.turns.pop_front() {
            let sent = self.serve(node, now, address, &destination, socket);
            self.place(destination);
            sent
        } else {
            None
        };
        self.reschedule(address, now.elapsed);
        sent.map_or(Step::Again, |datagram| Step::Sent(address, datagram))
    }

    pub(super) fn waiting(&self, now: Now) -> impl Iterator<Item = Waiting> {
        self.queues.iter().filter_map(move |(destination, queue)| {
            let leaving = queue
                .transfer
                .iter()
                .map(|it| (it.total.saturating_sub(it.sent) as usize, it.life));
            let all = leaving.chain(
                queue
                    .parcels
                    .iter()
                    .map(|parcel| (parcel.bundle.len(), parcel.life)),
            );
            Waiting::of(
                Wait::Link,
                destination,
                all.map(|(len, life)| (len, life.since.waited(now))),
            )
        })
    }

    /// Sends the next datagram for `destination`, if its way still leads through `address`.
    fn serve(
        &mut self,
        node: &Node,
        now: Now,
        address: SocketAddr,
        destination: &NodeId,
        socket: Socket<'_>,
    ) -> Option<Vec<u8>> {
        let (_, path) = self
            .reach(destination)
            .ok()
            .filter(|(present, _)| *present == address)?;
        let queue = self.queues.get_mut(destination)?;
        if queue.transfer.is_none() {
            queue.transfer = begin(node, now, queue.parcels.pop_front()?, &path);
        }
        let transfer = queue.transfer.as_mut()?;
        let datagram = transfer
            .unsent
            .take()
            .or_else(|| transfer.fragments.next())?;
        let outcome = socket(address, &datagram);
        let wire = self.wires.get_mut(&address)?;
        wire.account(
            now,
            datagram.len(),
            path.rate,
            outcome.as_ref().err().map(send_delay),
        );
        if outcome.is_err() {
            transfer.unsent = Some(datagram);
            return None;
        }
        transfer.sent = transfer.total.min(transfer.sent + datagram.len() as u64);
        if transfer.fragments.len() > 0 {
            transfer.receipt.report(Progress::Sending {
                sent: transfer.sent,
                total: transfer.total,
            });
        } else if let Some(Transfer { receipt, .. }) = queue.transfer.take() {
            receipt.finish(Progress::Sent);
        }
        Some(datagram)
    }

    /// Gives a queue that is in no place its next turn, parks it, or removes it if it is empty.
    fn place(&mut self, destination: NodeId) {
        if self.queues.get(&destination).is_none_or(Queue::is_empty) {
            self.queues.remove(&destination);
            return;
        }
        match self.reach(&destination) {
            Ok((address, _)) => self.wake_wire(address).turns.push_back(destination),
            Err(awaited) => self.parked.entry(awaited).or_default().push(destination),
        }
    }

    fn unpark(&mut self, awaited: &NodeId) {
        for destination in self.parked.remove(awaited).unwrap_or_default() {
            self.place(destination);
        }
    }

    /// The wire for `address`, scheduled for when it may next send.
    fn wake_wire(&mut self, address: SocketAddr) -> &mut Wire {
        let wire = self.wires.entry(address).or_default();
        self.schedule.remove(&(wire.due, address));
        wire.due = wire.ready_at();
        self.schedule.insert((wire.due, address));
        wire
    }

    /// An idle wire stays until it has earned what it spent, or pauses would reset its pace.
    fn reschedule(&mut self, address: SocketAddr, now: Duration) {
        let Some(wire) = self.wires.get_mut(&address) else {
            return;
        };
        self.schedule.remove(&(wire.due, address));
        let is_idle = wire.urgent.is_empty() && wire.turns.is_empty();
        wire.due = if is_idle {
            wire.settled_at()
        } else {
            wire.ready_at().max(now)
        };
        if is_idle && wire.due <= now {
            self.wires.remove(&address);
        } else {
            self.schedule.insert((wire.due, address));
        }
    }

    fn sweep_by(&mut self, at: Duration) {
        self.next_sweep = Some(self.next_sweep.map_or(at, |next| next.min(at)));
    }

    fn sweep(&mut self, node: &Node, now: Now) {
        for queue in self.queues.values_mut() {
            if let Some(transfer) = queue
                .transfer
                .take_if(|transfer| transfer.life.expires <= now.elapsed)
            {
                node.abandon(Discard::Expired, &[], Custody::Taken(transfer.receipt));
            }
            for parcel in std::mem::take(&mut queue.parcels) {
                if parcel.life.expires <= now.elapsed {
                    node.drop_parcel(Discard::Expired, parcel);
                } else {
                    queue.parcels.push_back(parcel);
                }
            }
        }
        for destination in std::mem::take(&mut self.parked).into_values().flatten() {
            self.place(destination);
        }
        let transfers = self
            .queues
            .values()
            .flat_map(|queue| &queue.transfer)
            .map(|it| it.life.expires);
        let parcels = self
            .queues
            .values()
            .flat_map(|queue| &queue.parcels)
            .map(|it| it.life.expires);
        self.next_sweep = transfers
            .chain(parcels)
            .min()
            .map(|at| at.max(now.elapsed + SWEEP_INTERVAL));
    }
}

impl Queue {
    fn is_empty(&self) -> bool {
        self.transfer.is_none() && self.parcels.is_empty()
    }
}

fn begin(node: &Node, now: Now, mut parcel: Parcel, path: &Path) -> Option<Transfer> {
    if parcel.life.expires <= now.elapsed {
        node.drop_parcel(Discard::Expired, parcel);
        return None;
    }
    parcel.life.age(&mut parcel.bundle, now);
    let Parcel {
        bundle,
        life,
        receipt,
    } = parcel;
    let total = bundle.len() as u64;
    match fragment(bundle, path.max_datagram) {
        Ok(fragments) => Some(Transfer {
            fragments,
            unsent: None,
            sent: 0,
            total,
            life,
            receipt,
        }),
        Err(error) => {
            node.abandon(error.into(), &[], Custody::Taken(receipt));
            None
        }
    }
}
