//! What the agent adds to the node's status.

use std::sync::atomic::Ordering;

use bp_safe_bpsec::NodeId;
use bp_safe_core::Now;

use super::Shared;
use super::links::Links;
use crate::error::Error;
use crate::status::{PathStatus, Status};

impl Shared {
    pub(crate) async fn status(&self) -> Result<Status, Error> {
        let mut status = self.driver.status().await?;
        let (now, links) = (self.driver.now(), self.links.lock());
        let peers = status.engine.peers.iter().map(|peer| &peer.node);
        let paths = peers.map(|peer| (peer.clone(), path_status(&links, now, peer)));
        status.paths = paths.collect();
        status.waiting.extend(links.waiting(now));
        drop(links);
        status.waiting.extend(self.inbox.waiting(now));
        (status.waiting).sort_by_key(|waiting| (waiting.peer.clone(), waiting.reason));
        status.reassembling = *self.reassembling.lock();

        let traffic = &self.traffic;
        let counters = [
            ("datagrams_overrun", &traffic.datagrams_overrun),
            ("bundles_delivered", &traffic.bundles_delivered),
            ("reassembly_expired", &traffic.reassembly_expired),
            ("reassembly_evicted", &traffic.reassembly_evicted),
        ];
        let counters = counters.map(|(name, count)| (name, count.load(Ordering::Relaxed)));
        let counters = counters.into_iter().chain(self.link.counters());
        for (name, count) in counters.chain([("bundles_forwarded", 0)]) {
            *status.counters.entry(name.to_owned()).or_default() += count;
        }
        Ok(status)
    }
}

fn path_status(links: &Links, now: Now, peer: &NodeId) -> PathStatus {
    let addresses = &links.addresses;
    let path = addresses.path_of_pdu(peer);
    let address = addresses.hop(&path).map(|hop| hop.remote);
    let heard = addresses.contacts.get(peer).and_then(|it| it.heard);
    let failure = address
        .and_then(|address| links.fault(address))
        .or_else(|| addresses.names.failure(path.name.as_ref()?))
        .or_else(|| addresses.refusal(address?, heard, now.elapsed));
    PathStatus {
        address,
        last_heard: heard.map(|at| now.elapsed.saturating_sub(at)),
        failure: failure.map(str::to_owned),
    }
}
