//! The wrapper around each CLA, where bundles are seen as they are on the link.
//!
//! Hardy's own hooks cannot serve. Egress does not reliably know the next hop. Before Ingress,
//! Hardy drops what it cannot parse and notes the bundle's ID, so a corrupt copy would shadow the
//! good one, and a bundle that waited for its key could never come back.

use std::collections::HashMap;
use std::sync::Arc;

use hardy_bpa::bundle::Bundle as Stored;
use hardy_bpa::cla::{Cla, ClaAddress, ClaAddressType, Error, ForwardBundleResult, Result, Sink};
use hardy_bpa::policy::{EgressController, EgressPolicy, EgressQueue, null_policy};
use hardy_bpa::{Bytes, async_trait};
use hardy_bpv7::eid::NodeId;

use super::bridge::Bridge;
use super::links::Link;

pub(super) struct Wrapper {
    bridge: Arc<Bridge>,
    link: Arc<Link>,
}

impl Wrapper {
    pub(super) fn new(cla: Arc<dyn Cla>, bridge: &Arc<Bridge>) -> Self {
        Self {
            bridge: Arc::clone(bridge),
            link: Arc::new(Link::new(cla)),
        }
    }
}

#[async_trait]
impl Cla for Wrapper {
    async fn on_register(&self, sink: Box<dyn Sink>, node_ids: &[NodeId]) {
        self.bridge.links.add(&self.link);
        let sink = WrappedSink {
            sink,
            bridge: Arc::clone(&self.bridge),
            link: Arc::downgrade(&self.link),
        };
        self.link.cla.on_register(Box::new(sink), node_ids).await;
    }

    async fn on_unregister(&self) {
        self.bridge.links.remove(&self.link);
        self.link.cla.on_unregister().await;
    }

    fn address_type(&self) -> Option<ClaAddressType> {
        self.link.cla.address_type()
    }

    fn queue_count(&self) -> u32 {
        self.link.cla.queue_count()
    }

    async fn forward(
        &self,
        queue: Option<u32>,
        address: &ClaAddress,
        bundle: Bytes,
    ) -> Result<ForwardBundleResult> {
        let Some(next_hop) = self.link.neighbour_at(address) else {
            return Ok(ForwardBundleResult::NoNeighbour);
        };
        match self.bridge.depart(bundle.into(), next_hop).await {
            Some(bundle) => self.link.cla.forward(queue, address, bundle.into()).await,
            // It is held or refused. Any other answer would have Hardy keep it and stop the queue.
            None => Ok(ForwardBundleResult::Sent),
        }
    }
}

struct WrappedSink {
    sink: Box<dyn Sink>,
    bridge: Arc<Bridge>,
    /// Weak, since the CLA owns this sink.
    link: std::sync::Weak<Link>,
}

#[async_trait]
impl Sink for WrappedSink {
    async fn unregister(&self) {
        self.sink.unregister().await;
    }

    async fn dispatch(
        &self,
        bundle: Bytes,
        node: Option<&NodeId>,
        address: Option<&ClaAddress>,
    ) -> Result<()> {
        // Accepting it now would mark it as seen, and its next copy as a replay.
        self.link.upgrade().ok_or(Error::Disconnected)?;
        for bundle in self.bridge.arrive(bundle.into()) {
            self.sink.dispatch(bundle.into(), node, address).await?;
        }
        Ok(())
    }

    async fn add_peer(&self, address: ClaAddress, node_ids: &[NodeId]) -> Result<bool> {
        let link = self.link.upgrade().ok_or(Error::Disconnected)?;
        // Of a neighbour's several IDs, the one that has policies counts.
        let ids = node_ids.iter().filter_map(|id| id.to_string().parse().ok());
        let id = ids.min_by_key(|id| self.bridge.node().round_trip(id).is_none());
        // First, as Hardy starts to forward before it returns.
        link.add_neighbour(&address, id);
        self.bridge.links.changed();
        self.sink.add_peer(address, node_ids).await
    }

    async fn remove_peer(&self, address: &ClaAddress) -> Result<bool> {
        self.link
            .upgrade()
            .inspect(|link| link.remove_neighbour(address));
        self.sink.remove_peer(address).await
    }
}

tokio::task_local! {
    static MARK: ();
}

/// Whether this task is forwarding to a wrapped CLA, which an Egress filter is not told.
pub(super) fn is_marked() -> bool {
    MARK.try_with(|()| ()).is_ok()
}

/// A wrapped CLA's egress policy: the host's own, with queues that set the mark.
pub(super) struct Marking(Arc<dyn EgressPolicy>);

impl Marking {
    pub(super) fn new(policy: Option<Arc<dyn EgressPolicy>>) -> Self {
        Self(policy.unwrap_or_else(|| Arc::new(null_policy::EgressPolicy::new())))
    }
}

#[async_trait]
impl EgressPolicy for Marking {
    fn queue_count(&self) -> u32 {
        self.0.queue_count()
    }

    fn classify(&self, flow_label: Option<u32>) -> Option<u32> {
        self.0.classify(flow_label)
    }

    async fn new_controller(
        &self,
        mut queues: HashMap<Option<u32>, Arc<dyn EgressQueue>>,
    ) -> Arc<dyn EgressController> {
        for queue in queues.values_mut() {
            *queue = Arc::new(MarkingQueue(Arc::clone(queue)));
        }
        self.0.new_controller(queues).await
    }
}

struct MarkingQueue(Arc<dyn EgressQueue>);

#[async_trait]
impl EgressQueue for MarkingQueue {
    async fn forward(&self, bundle: Stored) {
        MARK.scope((), self.0.forward(bundle)).await;
    }
}
