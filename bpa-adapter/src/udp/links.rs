//! Whose turn it is to send: an outbox for each destination, and a wire for each address.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{NodeId, fragment};
use bp_safe_core::Now;

use super::outbox::{Deferred, Outbox};
use super::routes::{Path, Routes};
use super::wire::{Wire, send_delay};
use crate::error::Discard;
use crate::node::Node;
use crate::node::parcel::Parcel;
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

pub(super) struct Links {
    pub(super) routes: Arc<Routes>,
    outboxes: HashMap<NodeId, Outbox>,
    /// The destinations that have room for a deferred bundle.
    hungry: VecDeque<NodeId>,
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
            outboxes: HashMap::new(),
            hungry: VecDeque::new(),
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

    /// Whether a bundle for `destination` should be protected now, rather than deferred.
    pub(super) fn wants(&self, destination: &NodeId) -> bool {
        let outbox = self.outboxes.get(destination);
        outbox.is_none_or(|it| it.has_room() && !it.has_deferred())
            && self.reach(destination).is_ok()
    }

    /// Queues a bundle that has passed `Forward`.
    pub(super) fn push(&mut self, destination: NodeId, parcel: Parcel) {
        self.add(destination, parcel.life.expires, |outbox| {
            outbox.push(parcel)
        });
    }

    pub(super) fn defer(&mut self, destination: NodeId, deferred: Deferred) {
        self.add(destination, deferred.parcel.life.expires, |outbox| {
            outbox.defer(deferred)
        });
    }

    pub(super) fn is_hungry(&self) -> bool {
        !self.hungry.is_empty()
    }

    /// The next deferred bundle whose turn is near.
    pub(super) fn next_deferred(&mut self) -> Option<Deferred> {
        while let Some(destination) = self.hungry.pop_front() {
            let is_reachable = self.reach(&destination).is_ok();
            let Some(outbox) = self.outboxes.get_mut(&destination) else {
                continue;
            };
            if is_reachable && outbox.has_room() && outbox.has_deferred() {
                self.hungry.push_back(destination);
                return outbox.take_deferred();
            }
            outbox.is_hungry = false;
            if !outbox.is_placed {
                self.place(destination);
            }
        }
        None
    }

    fn add(&mut self, destination: NodeId, expires: Duration, add: impl FnOnce(&mut Outbox)) {
        self.next_sweep = Some(self.next_sweep.map_or(expires, |next| next.min(expires)));
        let outbox = self.outboxes.entry(destination.clone()).or_default();
        add(outbox);
        if !outbox.is_placed {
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
        self.outboxes
            .iter()
            .filter_map(move |(destination, outbox)| {
                let bundles = outbox
                    .bundles()
                    .map(|(len, life)| (len, life.since.waited(now)));
                Waiting::of(Wait::Link, destination, bundles)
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
        let outbox = self.outboxes.get_mut(destination)?;
        let datagram = outbox.datagram(node, now, &path)?;
        let delay = socket(address, datagram).as_ref().err().map(send_delay);
        let wire = self.wires.get_mut(&address)?;
        wire.account(now, datagram.len(), path.rate, delay);
        delay.is_none().then(|| outbox.sent())?
    }

    /// Gives an outbox that is neither parked nor in a wire's turns the place that suits it.
    fn place(&mut self, destination: NodeId) {
        let way = self.reach(&destination);
        let Some(outbox) = self.outboxes.get_mut(&destination) else {
            return;
        };
        if way.is_ok() && outbox.has_room() && outbox.has_deferred() && !outbox.is_hungry {
            outbox.is_hungry = true;
            self.hungry.push_back(destination.clone());
        }
        outbox.is_placed = outbox.has_datagram() || (outbox.has_deferred() && way.is_err());
        match way {
            Ok((address, _)) if outbox.is_placed => {
                self.wake_wire(address).turns.push_back(destination)
            }
            Err(awaited) if outbox.is_placed => {
                self.parked.entry(awaited).or_default().push(destination)
            }
            _ if outbox.is_hungry => {}
            _ => drop(self.outboxes.remove(&destination)),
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

    fn sweep(&mut self, node: &Node, now: Now) {
        for outbox in self.outboxes.values_mut() {
            outbox.expire(node, now.elapsed);
        }
        for destination in std::mem::take(&mut self.parked).into_values().flatten() {
            self.place(destination);
        }
        let bundles = self.outboxes.values().flat_map(Outbox::bundles);
        let first = bundles.map(|(_, life)| life.expires).min();
        self.next_sweep = first.map(|at| at.max(now.elapsed + SWEEP_INTERVAL));
    }
}
