//! The thread that takes the engine's PDUs, and gives bundles to the links.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bp_safe_bpsec::Buffer;
use bp_safe_core::{ActivityKind, Transmit};
use tokio::sync::mpsc;

use super::Shared;
use super::addresses::Awaited;
use super::contacts::Proof;
use super::datagrams::Datagrams;
use super::links::Links;
use super::names::{self, Name};
use super::routes::Path;
use super::wire::QueuedPdu;
use crate::error::Discard;
use crate::event::Event;
use crate::node::queued::{Staged, Storage};
use crate::{Stage, driver};

/// The tag of a SAFE bundle that waits for a one-hop SA.
pub(super) const PDU_TAG: &[u8] = b"pdu";

/// How many events, and how many datagrams, are handled before the other gets a turn.
const TURN: usize = 32;

/// The longest sleep. Timers cannot be set arbitrarily far ahead.
pub(super) const MAX_SLEEP: Duration = Duration::from_secs(86_400);

/// A PDU waits for a blocked way for so many round trips and so long. The engine's longest interval
/// between two attempts is no longer.
const PDU_ROUND_TRIPS: u32 = 10;
const PDU_WAIT: Duration = Duration::from_secs(2);

/// The result of looking up a name.
type Lookup = (Name, io::Result<Vec<SocketAddr>>);

pub(super) async fn run(shared: &Shared) {
    // The names hold this to their limit on lookups at once.
    let (finished, mut lookups) = mpsc::unbounded_channel();
    loop {
        start_lookups(shared, &finished);
        let wait = turn(shared);
        if wait.is_zero() && lookups.is_empty() {
            tokio::task::yield_now().await;
            continue;
        }
        tokio::select! {
            event = shared.driver.next_event() => match event {
                Some(event) => handle(shared, &event),
                None => return,
            },
            Some(lookup) = lookups.recv() => finish_lookup(shared, lookup),
            () = shared.links_changed.notified() => {}
            () = tokio::time::sleep(wait) => {}
        }
    }
}

/// Sends what is due at once, and lets go of all that has left.
pub(super) fn finish(shared: &Shared) {
    turn(shared);
    let (node, now) = (shared.driver.node(), shared.driver.now());
    shared.links.lock().finish(node, now);
}

/// Sends what the worker has queued, on its thread. This one is woken only for what is left.
pub(super) fn send_queued(shared: &Shared) {
    let (node, now) = (shared.driver.node(), shared.driver.now());
    let mut links = shared.links.lock();
    for _ in 0..TURN {
        if links.deadline().is_none_or(|at| at > now.elapsed) {
            break;
        }
        links.step(node, now);
    }
    if links.needs_refill() {
        shared.work.notify_one();
    }
    if let Some(at) = deadline(&links).filter(|at| *at < links.wakes_at) {
        links.wakes_at = at;
        shared.links_changed.notify_one();
    }
}

fn deadline(links: &Links) -> Option<Duration> {
    let deadlines = [links.deadline(), links.addresses.names.deadline()];
    deadlines.into_iter().flatten().min()
}

/// Does some of what is due, and returns how long it is until there is more.
fn turn(shared: &Shared) -> Duration {
    let node = shared.driver.node();
    shared.follow_sessions();
    let released = std::mem::take(&mut shared.links.lock().released_pdus);
    released.iter().for_each(|pdu| transmit_pdu(shared, pdu));
    let events = std::iter::from_fn(|| node.poll())
        .take(TURN)
        .inspect(|event| handle(shared, event))
        .count();
    for _ in 0..TURN {
        let now = shared.driver.now();
        let mut links = shared.links.lock();
        if links.needs_refill() {
            shared.work.notify_one();
        }
        if links.deadline().is_none_or(|at| at > now.elapsed) {
            if events == TURN || !links.released_pdus.is_empty() {
                break;
            }
            links.wakes_at = deadline(&links).unwrap_or(Duration::MAX);
            return links.wakes_at.saturating_sub(now.elapsed).min(MAX_SLEEP);
        }
        links.step(node, now);
    }
    Duration::ZERO
}

fn start_lookups(shared: &Shared, finished: &mpsc::UnboundedSender<Lookup>) {
    let now = shared.driver.now().elapsed;
    let next = || shared.links.lock().addresses.names.next_due(now);
    for name in std::iter::from_fn(next).take(TURN) {
        let (asked, answer) = (Name::clone(&name), finished.clone());
        // Nothing waits for the thread, so a resolver that hangs does not hold up a shutdown.
        let started = driver::spawn("safe-lookup", move || {
            let found = names::look_up(&asked);
            let _ = answer.send((asked, found));
        });
        if let Err(error) = started {
            let _ = finished.send((name, Err(io::Error::other(error))));
        }
    }
}

fn finish_lookup(shared: &Shared, (name, found): Lookup) {
    let now = shared.driver.now().elapsed;
    let mut links = shared.links.lock();
    if let Some(address) = links.addresses.names.finish(&name, found, now) {
        tracing::info!("{name:?} is at {address}");
        links.addresses.routes.locate(&name, address);
        links.sessions.is_stale |= name.contains("://");
        links.unpark(&Awaited::Name(name));
    }
}

fn handle(shared: &Shared, event: &Event) {
    if let Some(tap) = &shared.tap {
        tap.event(event);
    }
    match event {
        Event::Transmit(transmit) => transmit_pdu(shared, transmit),
        Event::Received {
            received,
            origin: Some(origin),
            ..
        } if received.authenticated => {
            let peer = &received.peer;
            let traffic = shared.links.lock().addresses.claimed(peer, *origin);
            if let Some(traffic) = traffic {
                shared.heard(shared.driver.now(), peer, traffic, Proof::Pdu);
            }
        }
        Event::Received { received, .. } if received.authenticated => {
            (shared.bridge).note_heard(&received.peer, shared.driver.now().elapsed);
        }
        _ => {}
    }
}

fn transmit_pdu(shared: &Shared, transmit: &Transmit) {
    let (node, now) = (shared.driver.node(), shared.driver.now());
    let mut links = shared.links.lock();
    let path = links.addresses.path_of_pdu(&transmit.peer);
    if shared.bridge.serves(&path) && links.addresses.down_on(&path).is_none() {
        drop(links);
        return shared.send_by_bridge(transmit, kept_until(shared, &path, now.elapsed));
    }
    let steps = &transmit.summary.steps;
    let is_handshake =
        steps.is_empty() || steps.iter().any(|step| step.kind == Some(ActivityKind::Ia));
    let may_be_claimed =
        is_handshake && path.is_learnt() && links.addresses.down_on(&path).is_none();
    let claimed = node
        .claimed_origin(&transmit.peer)
        .filter(|_| may_be_claimed);
    let awaited = links.addresses.open(path.clone()).err();
    // It would leave after this one, and begin a handshake that the engine has given up.
    if let Some(awaited) = awaited.as_ref().filter(|_| claimed.is_some()) {
        links.take_parked_pdu(awaited, &transmit.peer);
    } else if let Some(awaited) = awaited {
        if path.name.is_none() {
            let next_hop = &path.next_hop;
            tracing::info!(
                reason = "no_address",
                "a PDU is not sent yet: {next_hop} has not called from any address, or its link is down"
            );
        }
        // Anyone can make the engine answer ever new names that a pattern admits.
        let (addresses, peer) = (&links.addresses, &transmit.peer);
        if addresses.routes.is_named_peer(peer) || addresses.contacts.get(peer).is_some() {
            return links.park_pdu(awaited, transmit.clone());
        }
        return node.counters.add(["pdus_dropped", "no_route"], 1);
    }
    drop(links);
    let bundle = match node.wrap(now, transmit) {
        Ok(bundle) => bundle,
        Err(error) => {
            return tracing::error!(reason = "no_timestamp", "cannot send a PDU: {error}");
        }
    };
    // A refusal has been logged, and a bundle that is held comes back through the worker.
    let stage = Stage::Forward(path.next_hop.clone());
    let staged = Staged::new(bundle.into(), Storage::Volatile);
    if let Ok(Some(Staged { bundle, .. })) = node.offer(now, stage, staged, PDU_TAG) {
        queue_pdu(shared, &path, bundle, claimed);
    }
}

/// Until when a PDU may wait for its way to open.
fn kept_until(shared: &Shared, path: &Path, now: Duration) -> Duration {
    let rtt = shared.driver.node().round_trip(&path.destination);
    now + PDU_WAIT + rtt.unwrap_or_default().saturating_mul(PDU_ROUND_TRIPS)
}

/// Queues a SAFE bundle for where its peer is known to be, and also for where it is `claimed` to be.
///
/// A peer that has moved and needs a handshake can authenticate from its new address only once we
/// have answered there. But anyone can claim an address, so the known one gets its copy as well.
pub(super) fn queue_pdu(shared: &Shared, path: &Path, bundle: Buffer, claimed: Option<SocketAddr>) {
    let (node, now) = (shared.driver.node(), shared.driver.now().elapsed);
    let kept_until = kept_until(shared, path, now);
    let mut links = shared.links.lock();
    if let Some(name) = &path.name {
        links.addresses.names.used(name);
    }
    let known = links.addresses.open(path.clone()).ok();
    let claimed = claimed.and_then(|remote| links.addresses.claimed(&path.destination, remote));
    let claimed = claimed.map(|(origin, _)| {
        let is_direct = path.is_direct && !origin.relayed;
        (
            origin.hop,
            Path {
                is_direct,
                ..path.clone()
            },
        )
    });
    let claimed = claimed.filter(|(hop, _)| known.as_ref().is_none_or(|(known, _)| known != hop));
    if known.is_none() && claimed.is_none() {
        node.counters.add(["pdus_dropped", "no_route"], 1);
    }
    // What forgers make us queue for addresses that cannot be reached is not kept.
    for (way, kept_until) in [(known, kept_until), (claimed, now)] {
        let Some((hop, path)) = way else { continue };
        let pdu = QueuedPdu {
            datagrams: Datagrams::new(bundle.clone()),
            path,
            kept_until,
        };
        if !links.push_pdu(hop, pdu) {
            node.discard(Discard::Full, &bundle);
        }
    }
}
