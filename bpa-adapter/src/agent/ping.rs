//! Bundles that come back: pings between SAFE endpoints, and the echo service.
//!
//! A ping's payload is the CBOR text "ping", a random token and zeros. The answer has "pong" in its
//! place. A flag in the primary block tells both from PDUs. No application can use the SAFE
//! endpoint, so pings take no endpoint from anyone. Unlike PDUs, they are protected as policy demands.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use bp_safe_bpsec::{Bundle, Eid, NodeId, Point};
use bp_safe_core::Now;
use tokio::sync::{oneshot, watch};

use super::Shared;
use super::send::{MAX_PAYLOAD, SendError, Sending, own};
use crate::error::Discard;
use crate::node::pdu::ACKNOWLEDGEMENT_REQUESTED;
use crate::node::queued::{Progress, Queued};
use crate::options::os_rng;
use crate::sync::Lock;

const PING: &[u8] = b"\x64ping";
const PONG: &[u8] = b"\x64pong";
type Token = [u8; 8];

/// The sizes that a ping's payload can have.
pub const PING_SIZES: RangeInclusive<usize> = PING.len() + size_of::<Token>()..=MAX_PAYLOAD;

/// The default wait for an answer, in round trips and at least.
const ROUND_TRIPS: u32 = 5;
const MIN_WAIT: Duration = Duration::from_secs(2);

/// A ping lives this much longer than it is awaited, so that a node whose clock is a little ahead
/// still carries it.
const CLOCK_SLACK: Duration = Duration::from_secs(3600);

/// The pings that await their answers, and the nodes that those must come from.
#[derive(Default)]
pub(super) struct Pings(Lock<HashMap<Token, (NodeId, oneshot::Sender<()>)>>);

/// Withdraws a ping when its caller stops waiting.
struct Awaiting<'a>(&'a Pings, Token);

impl Drop for Awaiting<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

impl Shared {
    pub(crate) async fn ping(
        &self,
        to: &Eid,
        size: usize,
        wait: Option<Duration>,
    ) -> Result<Option<Duration>, SendError> {
        let (node, from) = (self.driver.node(), self.driver.node().endpoint());
        let peer = to.node().filter(|peer| peer != node.id());
        let peer = peer.ok_or_else(|| SendError::NotRemote(to.clone()))?;
        let routes = self.routes();
        let no_route = || SendError::NoRoute(to.clone());
        let next_hop = routes.path(&peer).ok_or_else(no_route)?.next_hop;
        let to = match *to == peer.eid() {
            true => routes.safe_endpoint(&peer).ok_or_else(no_route)?,
            false => to.clone(),
        };
        let points = [Point::EndToEnd, Point::OneHop(Some(&next_hop))];
        if !(points.into_iter()).any(|point| node.plane.covers_outbound(point, &from, &to)) {
            return Err(SendError::Unprotected(from, to));
        }
        if size > MAX_PAYLOAD {
            return Err(SendError::TooLarge(size));
        }
        let token = os_rng().next_u64().to_be_bytes();
        let mut payload = [PING, &token].concat();
        payload.resize(size.max(payload.len()), 0);
        let rtt = node.round_trip(&peer).unwrap_or_default();
        let wait = wait.unwrap_or(rtt.saturating_mul(ROUND_TRIPS).max(MIN_WAIT));

        let (answer, answered) = oneshot::channel();
        self.pings.0.lock().insert(token, (peer, answer));
        let _awaiting = Awaiting(&self.pings, token);
        let (now, start) = (self.driver.now(), Instant::now());
        let lifetime = wait.saturating_add(CLOCK_SLACK).saturating_mul(2);
        let mut queued = self.volatile(
            now,
            [&from, &to],
            lifetime,
            ACKNOWLEDGEMENT_REQUESTED,
            &payload,
        )?;
        let (progress, sending) = watch::channel(Progress::Waiting);
        queued.receipt.watcher = Some(Box::new(move |news| drop(progress.send(news))));
        self.fresh.lock().push_back((queued, oneshot::channel().0));
        self.work.notify_one();
        tokio::select! {
            _ = answered => Ok(Some(start.elapsed())),
            Some(why) = Sending(sending).refusal() => Err(SendError::Dropped(why)),
            () = tokio::time::sleep(wait) => Ok(None),
        }
    }

    /// Whether bundles for `endpoint` go to [`answer`](Self::answer), and not to a reader.
    pub(super) fn answers(&self, endpoint: &Eid) -> bool {
        *endpoint == self.driver.node().endpoint() || self.routes().echo.as_ref() == Some(endpoint)
    }

    /// Takes a bundle that has passed `Deliver` and is no replay.
    pub(super) fn answer(&self, now: Now, bundle: &Bundle<'_>) -> Result<(), Discard> {
        let (asker, local, payload) = (bundle.source(), bundle.destination(), bundle.payload());
        let is_echo = *local != self.driver.node().endpoint();
        let body = payload.strip_prefix(PING).or(payload.strip_prefix(PONG));
        let token = body.and_then(<[u8]>::first_chunk).filter(|_| !is_echo);
        // An echo service returns our ping as it is.
        let mut pings = self.pings.0.lock();
        if let Some(token) = token
            && pings
                .get(token)
                .is_some_and(|(peer, _)| peer.contains(asker))
        {
            pings.remove(token).map(|(_, waiter)| waiter.send(()));
            return Ok(());
        }
        drop(pings);
        let reply = match payload.strip_prefix(PING) {
            _ if is_echo => payload.to_vec(),
            Some(body) => [PONG, body].concat(),
            None if body.is_some() => return Ok(()),
            None => return Err(Discard::NotSafe),
        };
        let flags = bundle.flags() & ACKNOWLEDGEMENT_REQUESTED;
        // Two echo services that are set on each other halve the lifetime until there is none.
        let lifetime = Duration::from_millis(bundle.lifetime() / 2);
        let queued = self.volatile(now, [local, asker], lifetime, flags, &reply);
        // A refusal is logged there.
        let _ = self.originate(
            now,
            queued.map_err(|error| match error {
                SendError::NoRoute(_) => Discard::NoRoute,
                _ => Discard::Full,
            })?,
        );
        Ok(())
    }

    /// A bundle of our own that is not worth a record in the store.
    fn volatile(
        &self,
        now: Now,
        [from, to]: [&Eid; 2],
        lifetime: Duration,
        flags: u64,
        payload: &[u8],
    ) -> Result<Queued, SendError> {
        let node = self.driver.node();
        let peer = to
            .node()
            .filter(|it| it != node.id() && self.routes().path(it).is_some());
        let peer = peer.ok_or_else(|| SendError::NoRoute(to.clone()))?;
        let charge = node.budgets.outbound.charge(&peer, payload.len());
        let charge = charge.ok_or(SendError::Full)?;
        let builder = node.builder(now, from, to, lifetime)?.flags(flags);
        own(node, now, builder.build(payload), charge, None)
    }
}
