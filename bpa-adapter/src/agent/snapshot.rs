//! What the agent adds to the node's status.

use std::sync::atomic::Ordering;

use bp_safe_bpsec::NodeId;
use bp_safe_core::Now;

use super::Shared;
use super::bridge::Bridge;
use super::links::Links;
use crate::error::Error;
use crate::link::{Hop, Reach};
use crate::status::{PathStatus, Status};

impl Shared {
    pub(crate) async fn status(&self) -> Result<Status, Error> {
        let mut status = self.driver.status().await?;
        let (now, links) = (self.driver.now(), self.links.lock());
        // To the operator, a link that is busy with a long transfer is up.
        for peer in &mut status.engine.peers {
            let is_busy = links.sessions.paused.get(&peer.node) == Some(&true);
            peer.link_up |= is_busy && !links.addresses.down.contains(&peer.node);
        }
        let peers = status.engine.peers.iter().map(|peer| &peer.node);
        let paths = peers.map(|peer| (peer.clone(), path_status(&links, &self.bridge, now, peer)));
        status.paths = paths.collect();
        status.waiting.extend(links.waiting(now));
        self.gateway_status(&links, now, &mut status);
        drop(links);
        status.waiting.extend(self.inbox.waiting(now));
        (status.waiting).sort_by_key(|waiting| (waiting.peer.clone(), waiting.reason));
        status.reassembling = *self.reassembling.lock();
        status.bridge = self.bridge.status();
        status.listening = self.ports.listening().collect();
        let sessions = self.ports.streams.sessions().into_iter();
        status.sessions = sessions.map(|(_, session)| session).collect();
        (status.sessions).sort_by_key(|it| (!it.is_active, it.remote, it.transport));

        let traffic = &self.traffic;
        let counters = [
            ("datagrams_overrun", &traffic.datagrams_overrun),
            ("bundles_delivered", &traffic.bundles_delivered),
            ("reassembly_expired", &traffic.reassembly_expired),
            ("reassembly_evicted", &traffic.reassembly_evicted),
        ];
        let counters = counters.map(|(name, count)| (name, count.load(Ordering::Relaxed)));
        let counters = counters.into_iter().chain(self.ports.counters());
        for (name, count) in counters.chain([("bundles_forwarded", 0)]) {
            *status.counters.entry(name.to_owned()).or_default() += count;
        }
        Ok(status)
    }
}

pub(super) fn path_status(links: &Links, bridge: &Bridge, now: Now, peer: &NodeId) -> PathStatus {
    let addresses = &links.addresses;
    let path = addresses.path_of_pdu(peer);
    if bridge.serves(&path) {
        return PathStatus {
            is_bridged: true,
            last_heard: bridge.heard(peer).map(|at| now.elapsed.saturating_sub(at)),
            ..PathStatus::default()
        };
    }
    let hop = addresses.hop(&path);
    let heard = addresses.contacts.get(peer).and_then(|it| it.heard);
    let of_session = |hop: Hop| {
        let why = match addresses.ports.streams.reach(hop) {
            Reach::Closed(why) => why,
            _ => return None,
        };
        let address = hop.link.transport.address(hop.remote);
        Some(format!("no session with {address}: {why}"))
    };
    let of_name = || addresses.names.failure(path.name.as_ref()?);
    let failure = match hop {
        Some(hop) if hop.link.transport.has_sessions() => {
            of_session(hop).or_else(|| of_name().map(str::to_owned))
        }
        _ => (hop.and_then(|hop| links.fault(hop.way())))
            .or_else(of_name)
            .or_else(|| addresses.refusal(hop?.remote, heard, now.elapsed))
            .map(str::to_owned),
    };
    PathStatus {
        address: hop.map(|hop| hop.remote),
        transport: hop.map_or(path.transport, |hop| hop.link.transport),
        is_bridged: false,
        last_heard: heard.map(|at| now.elapsed.saturating_sub(at)),
        failure,
    }
}
