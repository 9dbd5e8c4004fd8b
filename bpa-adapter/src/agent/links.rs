//! Whose turn it is to send: an outbox for each destination, and a wire for each address.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::NodeId;
use bp_safe_core::{Now, Transmit};
use foldhash::HashMap;

use super::addresses::{Addresses, Awaited};
use super::outbox::Outbox;
use super::routes::{Path, Routes};
use super::sessions::Sessions;
use super::wire::{Fate, QueuedPdu, Wire};
use crate::link::{Hop, Way};
use crate::node::Node;
use crate::node::queued::{Life, Queued};
use crate::status::{Wait, Waiting};

/// The least time between two searches for bundles whose lifetime has ended.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Links {
    pub(super) addresses: Addresses,
    pub(super) sessions: Sessions,
    pub(super) outboxes: HashMap<NodeId, Outbox>,
    /// The destinations that have room for a deferred bundle.
    refills: VecDeque<NodeId>,
    /// The destinations that cannot be reached at present.
    parked: HashMap<Awaited, Vec<NodeId>>,
    /// The latest PDU for each peer that cannot be reached, and those that now may be. On a long
    /// link the engine's next attempt can be an hour away.
    parked_pdus: HashMap<Awaited, HashMap<NodeId, Transmit>>,
    pub(super) released_pdus: Vec<Transmit>,
    pub(super) wires: HashMap<Way, Wire>,
    /// Each wire, by when it is next looked at.
    schedule: BTreeSet<(Duration, Way)>,
    next_sweep: Option<Duration>,
    /// When the sender's thread will look again by itself.
    pub(super) wakes_at: Duration,
}

impl Links {
    pub(super) fn new(addresses: Addresses) -> Self {
        let mut sessions = Sessions::default();
        sessions.is_stale = true;
        Self {
            addresses,
            sessions,
            outboxes: HashMap::default(),
            refills: VecDeque::new(),
            parked: HashMap::default(),
            parked_pdus: HashMap::default(),
            released_pdus: Vec::new(),
            wires: HashMap::default(),
            schedule: BTreeSet::new(),
            next_sweep: None,
            wakes_at: Duration::ZERO,
        }
    }

    pub(super) fn set_routes(&mut self, routes: Arc<Routes>) {
        self.addresses.set_routes(routes);
        self.sessions.is_stale = true;
        for hop in self.wires.values().map(|it| it.hop).collect::<Vec<_>>() {
            self.edit_wire(hop, Wire::review);
        }
        let pdus = self.parked_pdus.drain().flat_map(|(_, pdus)| pdus);
        self.released_pdus.extend(pdus.map(|(_, pdu)| pdu));
        let mut all: Vec<_> = self.parked.drain().flat_map(|(_, all)| all).collect();
        all.extend(self.wires.values_mut().flat_map(|it| it.turns.drain(..)));
        all.into_iter().for_each(|it| self.place(it));
    }

    pub(super) fn set_link(&mut self, node: &NodeId, up: bool) {
        if up {
            self.addresses.down.remove(node);
            self.unpark(&Awaited::Node(node.clone()));
        } else {
            self.addresses.down.insert(node.clone());
        }
    }

    /// Tries again whatever has waited for `awaited`, and says whether anything has.
    pub(super) fn unpark(&mut self, awaited: &Awaited) -> bool {
        let pdus = self.parked_pdus.remove(awaited).unwrap_or_default();
        let destinations = self.parked.remove(awaited).unwrap_or_default();
        let any = !pdus.is_empty() || !destinations.is_empty();
        self.released_pdus.extend(pdus.into_values());
        destinations.into_iter().for_each(|it| self.place(it));
        any
    }

    pub(super) fn park_pdu(&mut self, awaited: Awaited, pdu: Transmit) {
        let pdus = self.parked_pdus.entry(awaited).or_default();
        pdus.insert(pdu.peer.clone(), pdu);
    }

    /// Tries again the PDU that waits for `peer`, and says whether there is one.
    pub(super) fn release_pdu(&mut self, awaited: &Awaited, peer: &NodeId) -> bool {
        let pdu = self.take_parked_pdu(awaited, peer);
        self.released_pdus.extend(pdu);
        !self.released_pdus.is_empty()
    }

    pub(super) fn take_parked_pdu(&mut self, awaited: &Awaited, peer: &NodeId) -> Option<Transmit> {
        self.parked_pdus.get_mut(awaited)?.remove(peer)
    }

    /// Whether a bundle for `destination` should be protected now, rather than deferred.
    pub(super) fn wants(&self, destination: &NodeId) -> bool {
        let path = self.addresses.routes.path(destination);
        path.is_some_and(|path| self.wants_on(&path))
    }

    /// The same, for the destination of `path`.
    pub(super) fn wants_on(&self, path: &Path) -> bool {
        let outbox = self.outboxes.get(&path.destination);
        // One that is deferred gets a record, which it needs if the way is blocked.
        let is_open = |hop: Hop| match hop.link.transport.has_sessions() {
            true => self.addresses.ports.streams.is_open(hop),
            false => self.fault(hop.way()).is_none(),
        };
        outbox.is_none_or(|it| it.has_room() && !it.has_deferred() && it.retry_at.is_none())
            && self.addresses.down_on(path).is_none()
            && self.addresses.hop(path).is_some_and(is_open)
    }

    /// Where the bundles for `destination` go, if they can go now.
    fn reach(&self, destination: &NodeId) -> Result<(Hop, Path), Awaited> {
        match self.outboxes.get(destination).and_then(|it| it.retry_at) {
            Some(_) => Err(Awaited::Node(destination.clone())),
            None => self.addresses.reach(destination),
        }
    }

    pub(super) fn forget_refusals(&mut self, destination: &NodeId) {
        if let Some(outbox) = self.outboxes.get_mut(destination)
            && std::mem::take(&mut outbox.refusals) > 0
            && !outbox.is_placed
        {
            self.place(destination.clone());
        }
    }

    /// Has a wire look at once at what has happened to its session.
    pub(super) fn wake(&mut self, hop: Hop) {
        if self.wires.get(&hop.way()).is_some_and(Wire::is_session) {
            self.edit_wire(hop, Wire::wake);
        }
    }

    /// Queues a bundle that has passed `Forward`.
    pub(super) fn push(&mut self, destination: NodeId, queued: Queued) {
        self.add(destination, queued.life.expires, |outbox| {
            outbox.push(queued)
        });
    }

    pub(super) fn defer(&mut self, destination: NodeId, queued: Queued) {
        self.add(destination, queued.life.expires, |outbox| {
            outbox.defer(queued)
        });
    }

    pub(super) fn needs_refill(&self) -> bool {
        !self.refills.is_empty()
    }

    /// The next deferred bundle whose turn is near.
    pub(super) fn next_deferred(&mut self) -> Option<Queued> {
        while let Some(destination) = self.refills.pop_front() {
            let is_reachable = self.reach(&destination).is_ok();
            let Some(outbox) = self.outboxes.get_mut(&destination) else {
                continue;
            };
            if is_reachable && outbox.has_room() && outbox.has_deferred() {
                self.refills.push_back(destination);
                return outbox.take_deferred();
            }
            outbox.awaits_refill = false;
            if !outbox.is_placed {
                self.place(destination);
            }
        }
        None
    }

    /// Adds to an outbox, which needs a sweep by `due`.
    pub(super) fn add(
        &mut self,
        destination: NodeId,
        due: Duration,
        add: impl FnOnce(&mut Outbox),
    ) {
        self.next_sweep = Some(self.next_sweep.map_or(due, |next| next.min(due)));
        let outbox = self.outboxes.entry(destination.clone()).or_default();
        add(outbox);
        if !outbox.is_placed {
            self.place(destination);
        }
    }

    /// Queues a SAFE bundle ahead of all other traffic on `hop`, if there is room.
    pub(super) fn push_pdu(&mut self, hop: Hop, pdu: QueuedPdu) -> bool {
        self.edit_wire(hop, |wire| wire.push_pdu(pdu))
    }

    /// When [`step`](Self::step) next has something to do.
    pub(super) fn deadline(&self) -> Option<Duration> {
        let first = self.schedule.first().map(|(due, _)| *due);
        first.into_iter().chain(self.next_sweep).min()
    }

    /// Sends on at most one wire.
    pub(super) fn step(&mut self, node: &Node, now: Now) {
        if self.next_sweep.take_if(|at| *at <= now.elapsed).is_some() {
            self.sweep(node, now);
        }
        let first = self.schedule.first().copied();
        let Some((_, way)) = first.filter(|(due, _)| *due <= now.elapsed) else {
            return;
        };
        self.check(node, now, way, false);
        let (link, wire) = (self.addresses.ports.get(way.0), self.wires.get_mut(&way));
        if let Some(wire) = wire.filter(|wire| wire.is_ready(now.elapsed)) {
            if wire.has_pdus() {
                wire.send_pdu(node, link, now.elapsed);
            } else if let Some(destination) = wire.turns.pop_front() {
                self.serve(node, now, way, &destination);
                self.place(destination);
            }
        }
        self.reschedule(way, now.elapsed);
    }

    /// Lets go of all that has left, so that the next run does not send it again.
    pub(super) fn finish(&mut self, node: &Node, now: Now) {
        for way in self.wires.keys().copied().collect::<Vec<_>>() {
            self.check(node, now, way, true);
        }
    }

    /// Why nothing leaves on `way`, if that is so.
    pub(super) fn fault(&self, way: Way) -> Option<&str> {
        self.wires.get(&way)?.fault.as_deref()
    }

    pub(super) fn waiting(&self, now: Now) -> Vec<Waiting> {
        let mut all: HashMap<_, Vec<_>> = (self.outboxes.iter())
            .map(|(destination, outbox)| (destination, outbox.bundles().collect()))
            .collect();
        let blocked = self
            .wires
            .values()
            .filter(|it| it.is_session() || !it.is_ready(now.elapsed));
        for (destination, transfer) in blocked.flat_map(|wire| &wire.sent) {
            let len = transfer.datagrams.bundle().len();
            all.entry(destination)
                .or_default()
                .push((len, transfer.life));
        }
        let sum = |(destination, bundles): (_, Vec<(usize, Life)>)| {
            let bundles = bundles
                .into_iter()
                .map(|(len, life)| (len, life.since.waited(now)));
            Waiting::of(Wait::Link, destination, bundles)
        };
        all.into_iter().filter_map(sum).collect()
    }

    /// Lets go of the bundles that have left on `way`, or takes back those that the host lost.
    fn check(&mut self, node: &Node, now: Now, way: Way, is_last: bool) {
        let Some(wire) = self.wires.get_mut(&way) else {
            return;
        };
        let link = self.addresses.ports.get(way.0);
        match wire.check(node, link, now.elapsed, is_last) {
            Fate::Left => wire.sent.drain(..).for_each(|(_, it)| it.finish(node)),
            Fate::Lost => {
                let lost = std::mem::take(&mut wire.sent);
                for destination in &wire.turns {
                    self.outboxes
                        .entry(destination.clone())
                        .and_modify(Outbox::rewind);
                }
                for (destination, transfer) in lost.into_iter().rev() {
                    self.add(destination, transfer.life.expires, |it| {
                        it.take_back(transfer)
                    });
                }
            }
            Fate::EachItsOwn => self.settle(node, now, way),
            Fate::Unknown => {}
        }
        // A destination that has moved must not wait for a way that it no longer takes.
        let blocked = self.wires.get_mut(&way).filter(|it| it.fault.is_some());
        let turns = blocked.map(|wire| std::mem::take(&mut wire.turns));
        turns.into_iter().flatten().for_each(|it| self.place(it));
    }

    /// Sends the next datagram for `destination`, if that still takes `way`. While no other
    /// destination wants a turn, sends several.
    fn serve(&mut self, node: &Node, now: Now, way: Way, destination: &NodeId) {
        if let Ok((hop, path)) = self.reach(destination)
            && hop.way() == way
            && let Some(outbox) = self.outboxes.get_mut(destination)
            && let Some(wire) = self.wires.get_mut(&way)
        {
            if let Some(name) = &path.name {
                self.addresses.names.used(name);
            }
            let link = self.addresses.ports.get(hop.link);
            wire.serve(node, link, now, &path, outbox);
        }
    }

    /// Gives an outbox that is neither parked nor in a wire's turns the place that suits it.
    fn place(&mut self, destination: NodeId) {
        let reach = self.reach(&destination);
        let Some(outbox) = self.outboxes.get_mut(&destination) else {
            return;
        };
        if reach.is_ok() && outbox.has_room() && outbox.has_deferred() && !outbox.awaits_refill {
            outbox.awaits_refill = true;
            self.refills.push_back(destination.clone());
        }
        outbox.is_placed = outbox.has_datagram() || (outbox.has_deferred() && reach.is_err());
        match reach {
            Ok((hop, _)) if outbox.is_placed => {
                self.edit_wire(hop, |wire| wire.turns.push_back(destination));
            }
            Err(awaited) if outbox.is_placed => {
                self.parked.entry(awaited).or_default().push(destination);
            }
            _ if outbox.awaits_refill => {}
            // It has to remember its refusals while its bundles are on their way again.
            _ if outbox.refusals > 0 => {}
            _ => drop(self.outboxes.remove(&destination)),
        }
    }

    /// Gives work to the wire of `hop`, and schedules it.
    fn edit_wire<T>(&mut self, hop: Hop, edit: impl FnOnce(&mut Wire) -> T) -> T {
        let wire = self
            .wires
            .entry(hop.way())
            .or_insert_with(|| Wire::new(hop));
        wire.hop = hop;
        let result = edit(wire);
        self.schedule.remove(&(wire.due, hop.way()));
        wire.due = wire.busy_at().unwrap_or_default();
        self.schedule.insert((wire.due, hop.way()));
        result
    }

    /// An idle wire stays until it has earned what it spent, or pauses would reset its pace.
    fn reschedule(&mut self, way: Way, now: Duration) {
        let Some(wire) = self.wires.get_mut(&way) else {
            return;
        };
        self.schedule.remove(&(wire.due, way));
        wire.due = match wire.busy_at() {
            Some(at) => at.max(now),
            None if wire.settled_at() > now => wire.settled_at(),
            None => return drop(self.wires.remove(&way)),
        };
        self.schedule.insert((wire.due, way));
    }

    fn sweep(&mut self, node: &Node, now: Now) {
        (self.outboxes).retain(|_, it| it.is_placed || it.awaits_refill || it.has_deferred());
        for outbox in self.outboxes.values_mut() {
            outbox.expire(node, now.elapsed);
            outbox.retry_at.take_if(|at| *at <= now.elapsed);
        }
        for destination in std::mem::take(&mut self.parked).into_values().flatten() {
            self.place(destination);
        }
        let bundles = self.outboxes.values().flat_map(Outbox::bundles);
        let retries = self.outboxes.values().filter_map(|it| it.retry_at);
        let first = bundles.map(|(_, life)| life.expires).chain(retries).min();
        self.next_sweep = first.map(|at| at.max(now.elapsed + SWEEP_INTERVAL));
    }
}
