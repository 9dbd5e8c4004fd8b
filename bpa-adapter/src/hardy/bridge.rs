//! What the filters and CLA wrappers share, and the way out for bundles and PDUs.

use std::sync::Arc;

use bp_safe_bpsec::{Bundle, NodeId, Reassembler, set_previous_node};
use tokio::sync::{broadcast, oneshot, watch};

use super::links::Links;
use super::ports::Ports;
use crate::node::queued::edit;
use crate::node::stage::Host;
use crate::sync::Lock;
use crate::{Discard, Driver, Event, Node, Outcome, Released, Stage};

pub(super) struct Bridge {
    pub(super) driver: Driver,
    pub(super) ports: Arc<Ports>,
    pub(super) links: Links,
    pub(super) reassembler: Lock<Reassembler>,
    stopping: watch::Sender<bool>,
}

impl Bridge {
    pub(super) fn new(driver: Driver) -> Self {
        driver.node().set_host(Host::Hardy);
        Self {
            driver,
            ports: Arc::default(),
            links: Links::default(),
            reassembler: Lock::new(Reassembler::new(Reassembler::DEFAULT_MEMORY)),
            stopping: watch::Sender::new(false),
        }
    }

    pub(super) fn node(&self) -> &Node {
        self.driver.node()
    }

    /// Ends every wait that could hold up Hardy's shutdown.
    pub(super) fn stop(&self) {
        self.stopping.send_replace(true);
    }

    pub(super) async fn stopped(&self) {
        let _ = self
            .stopping
            .subscribe()
            .wait_for(|stopping| *stopping)
            .await;
    }

    /// Counts and logs a bundle that is dropped for a reason that only Hardy gives.
    pub(super) fn refuse(&self, reason: &'static str, why: &str) {
        self.node().counters.add(["dropped", reason], 1);
        tracing::warn!(reason, "dropped a bundle: {why}");
    }

    /// Counts and logs what is no bundle.
    pub(super) fn parse<'a>(&self, bundle: &'a [u8]) -> Option<Bundle<'a>> {
        Bundle::parse(bundle)
            .map_err(|error| self.node().discard(error.into(), bundle))
            .ok()
    }

    /// The bundle past `stage`, unless it is held or refused.
    pub(super) fn submit(&self, stage: Stage, bundle: Vec<u8>, tag: &[u8]) -> Option<Vec<u8>> {
        match self.driver.submit(stage, bundle, tag) {
            Outcome::Ready(bundle) => Some(bundle),
            Outcome::Held | Outcome::Refused(_) => None,
        }
    }

    /// Whether end-to-end policy applies to a bundle that was made on this node. Hardy lets only
    /// SAFE's own service send from the SAFE endpoint.
    pub(super) fn needs_transmit(&self, bundle: &Bundle<'_>) -> bool {
        let (node, destination) = (self.node(), bundle.destination());
        let stays = node.id().contains(destination) || destination.is_local_node();
        !stays && *bundle.source() != node.endpoint()
    }

    /// Takes what Hardy forwards, and returns it if it may go on the link now. Otherwise it has
    /// been refused, or is in the node's store, so Hardy may forget it.
    pub(super) async fn depart(&self, bundle: Vec<u8>, next_hop: NodeId) -> Option<Vec<u8>> {
        let ready = self.protect(bundle, next_hop);
        if ready.is_none() {
            let (flushed, wait) = oneshot::channel();
            self.node()
                .journal
                .write(|batch| batch.on_outcome(|outcome| drop(flushed.send(outcome))));
            // After a failed write the bundle stays in memory, and the node tries again.
            let _ = wait.await;
        }
        ready
    }

    fn protect(&self, mut bundle: Vec<u8>, next_hop: NodeId) -> Option<Vec<u8>> {
        let view = self.parse(&bundle)?;
        // Its protection has come off, and Hardy would send it along a default route.
        if self.node().id().contains(view.destination()) {
            self.refuse(
                "no_application",
                "no application has registered its destination",
            );
            return None;
        }
        // Hardy's Previous Node block asks for a status report, which RFC 9171 section 4.2.4
        // forbids in these bundles, and for which the next Hardy would drop them.
        if view.flags() & Bundle::IS_ADMIN_RECORD != 0 || view.source().is_null() {
            let replaced = edit(&mut bundle, |buffer| {
                set_previous_node(buffer, self.node().id())
            });
            replaced
                .map_err(|error| self.node().discard(error.into(), &bundle))
                .ok()?;
        }
        // Status reports skip the Originate hook, as did what Hardy stored without SAFE. They catch
        // up here.
        self.submit(Stage::Forward(next_hop), bundle, &[])
    }

    /// Gives the engine's PDUs to Hardy to route, and every event to the host.
    pub(super) async fn send_pdus(self: Arc<Self>, events: broadcast::Sender<Event>) {
        while let Some(event) = self.driver.next_event().await {
            if let Event::Transmit(transmit) = &event {
                let sent = async {
                    Ok::<_, hardy_bpa::Error>(self.ports.send(self.driver.wrap(transmit)?).await?)
                };
                if let Err(error) = sent.await
                    && !*self.stopping.borrow()
                {
                    // The engine sends it again.
                    tracing::warn!(reason = "pdu_not_sent", peer = %transmit.peer, "cannot send a PDU: {error}");
                }
            }
            let _ = events.send(event);
        }
    }

    /// Carries on with each held bundle, once its keys have come.
    pub(super) async fn resume_held(self: Arc<Self>) {
        while let Some(released) = self.driver.next_released().await {
            self.resume(released).await;
        }
    }

    async fn resume(self: &Arc<Self>, released: Released) {
        let (bundle, history, receipt) = (released.bundle, released.history, released.receipt);
        let inbound = match released.stage {
            Stage::Forward(next_hop) => return self.send_to(next_hop, (bundle, history, receipt)),
            // Store format 1 has status reports at this stage, with their next hop as the tag.
            Stage::Transmit => {
                let Ok(next_hop) = NodeId::from_cbor(&released.tag) else {
                    self.node().discard(Discard::NoRoute, &bundle);
                    return receipt.done();
                };
                return self.send_to(next_hop, (bundle, history, receipt));
            }
            Stage::Receive(_) => self.received(bundle),
            Stage::Deliver => Some(bundle),
        };
        if let Some(bundle) = inbound
            && self.ports.dispatch(bundle).await.is_err()
        {
            // Hardy has stopped. The bundle stays in the store for the next run.
            return;
        }
        receipt.done();
    }
}
