//! The thread that takes the engine's PDUs, and puts datagrams on the wire.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::atomic::Ordering;
use std::time::Duration;

use bp_safe_bpsec::NodeId;
use bp_safe_core::{ActivityKind, Transmit};

use super::links::Step;
use super::routes::Path;
use super::{Direction, Shared};
use crate::Stage;
use crate::error::Discard;
use crate::event::Event;
use crate::node::record::{self, Kind, Table};
use crate::node::traffic::{Carried, Custody};
use crate::store::StoreError;

/// The tag of a SAFE bundle that waits for a one-hop SA.
pub(super) const PDU_TAG: &[u8] = b"pdu";

/// How many events, and how many datagrams, are handled before the other gets a turn.
const TURN: usize = 32;

/// The longest sleep. Timers cannot be set arbitrarily far ahead.
pub(super) const MAX_SLEEP: Duration = Duration::from_secs(86_400);

pub(super) async fn run(shared: &Shared, socket: &UdpSocket) {
    loop {
        let Some(wait) = turn(shared, socket) else {
            tokio::task::yield_now().await;
            continue;
        };
        tokio::select! {
            event = shared.driver.next_event() => match event {
                Some(event) => handle(shared, &event),
                None => return,
            },
            () = shared.links_changed.notified() => {}
            () = tokio::time::sleep(wait) => {}
        }
    }
}

/// Does some of what is due. Returns how long to wait if that was all.
pub(super) fn turn(shared: &Shared, socket: &UdpSocket) -> Option<Duration> {
    let node = shared.driver.node();
    let events = std::iter::from_fn(|| node.poll())
        .take(TURN)
        .inspect(|event| handle(shared, event))
        .count();
    for _ in 0..TURN {
        let now = shared.driver.now();
        let mut links = shared.links.lock();
        let step = links.step(node, now, &|address, datagram| {
            send(shared, socket, address, datagram)
        });
        if links.is_hungry() {
            shared.work.notify_one();
        }
        drop(links);
        match step {
            Step::Sent(address, datagram) => shared.tap(Direction::Out, address, &datagram),
            Step::Again => {}
            Step::Wait(until) => {
                let wait = until.map_or(MAX_SLEEP, |until| {
                    until.saturating_sub(now.elapsed).min(MAX_SLEEP)
                });
                return (events < TURN).then_some(wait);
            }
        }
    }
    None
}

fn send(
    shared: &Shared,
    socket: &UdpSocket,
    address: SocketAddr,
    datagram: &[u8],
) -> io::Result<()> {
    let target = match (shared.local.ip(), address.ip()) {
        (IpAddr::V6(_), IpAddr::V4(ip)) => {
            SocketAddr::new(ip.to_ipv6_mapped().into(), address.port())
        }
        _ => address,
    };
    match socket.send_to(datagram, target) {
        Ok(_) => {
            shared.tally.datagrams_sent.fetch_add(1, Ordering::Relaxed);
            Ok(())
        }
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(error),
        Err(error) => {
            shared
                .driver
                .node()
                .counters
                .add(["datagrams", "send_failed"], 1);
            tracing::warn!(
                reason = "send_failed",
                "cannot send from {} to {address}: {error}",
                shared.local
            );
            Err(error)
        }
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
        } if received.authenticated => learn(shared, &received.peer, *origin),
        _ => {}
    }
}

fn transmit_pdu(shared: &Shared, transmit: &Transmit) {
    let (node, now) = (shared.driver.node(), shared.driver.now());
    let Some(path) = shared.routes().path(&transmit.peer) else {
        return;
    };
    let bundle = match node.wrap(now, transmit) {
        Ok(bundle) => bundle,
        Err(error) => {
            return tracing::error!(reason = "no_timestamp", "cannot send a PDU: {error}");
        }
    };
    // A refusal has been logged, and a bundle that is held comes back through the worker.
    let stage = Stage::Forward(path.next_hop.clone());
    let carried = Carried::new(bundle, Custody::Volatile);
    let Ok(Some(Carried { bundle, .. })) = node.offer(now, stage, carried, PDU_TAG) else {
        return;
    };
    let steps = &transmit.summary.steps;
    let is_handshake =
        steps.is_empty() || steps.iter().any(|step| step.kind == Some(ActivityKind::Ia));
    let is_direct = path.address.is_none() && path.next_hop == transmit.peer;
    let claimed = node
        .claimed_origin(&transmit.peer)
        .filter(|_| is_handshake && is_direct);
    queue_pdu(shared, &path, bundle, claimed);
}

/// Queues a SAFE bundle for where its peer is known to be, and also for where it is `claimed` to be:
/// a peer that has moved cannot prove so without an answer, and a forger must not divert one.
pub(super) fn queue_pdu(
    shared: &Shared,
    path: &Path,
    bundle: Vec<u8>,
    claimed: Option<SocketAddr>,
) {
    let node = shared.driver.node();
    let mut links = shared.links.lock();
    let known = links.address(path).ok();
    let claimed =
        claimed.filter(|claimed| Some(*claimed) != known && !links.is_down(&path.next_hop));
    if known.is_none() && claimed.is_none() {
        node.counters
            .add(["pdus_dropped", Discard::NoRoute.label()], 1);
        tracing::info!(
            reason = "no_address",
            "a PDU is not sent: {} has no known address, or its link is down",
            path.next_hop
        );
    }
    for address in known.into_iter().chain(claimed) {
        if let Err(discard) = links.push_urgent(address, path, bundle.clone()) {
            node.discard(discard, &bundle);
        }
    }
}

fn learn(shared: &Shared, peer: &NodeId, origin: SocketAddr) {
    let mut links = shared.links.lock();
    let is_wanted = links
        .routes
        .path(peer)
        .is_some_and(|path| path.address.is_none() && path.next_hop == *peer);
    if is_wanted && links.learn(peer, origin) {
        tracing::info!(%peer, "the peer is at {origin}");
        let (key, value) = (
            Kind::Address.key(&peer.to_cbor()),
            origin.to_string().into_bytes(),
        );
        shared
            .driver
            .node()
            .journal
            .write(|batch| batch.put(key, value));
    }
}

pub(super) fn restore_addresses(table: &Table) -> Result<HashMap<NodeId, SocketAddr>, StoreError> {
    let address = |text| {
        String::from_utf8_lossy(text)
            .parse()
            .map_err(record::corrupt)
    };
    table
        .iter()
        .map(|(name, value)| Ok((record::node(name)?, address(value)?)))
        .collect()
}
