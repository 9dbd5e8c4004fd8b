//! Links in memory, on which a test sees, withholds and injects bundles.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use bp_safe_bpsec::Bundle;
use hardy_bpa::cla::{Cla, ClaAddress, ForwardBundleResult, Result, Sink};
use hardy_bpa::{Bytes, async_trait};
use hardy_bpv7::eid::NodeId;

#[derive(Clone, Default)]
pub(crate) struct Net(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    sinks: HashMap<String, Arc<dyn Sink>>,
    sent: Vec<Bytes>,
    withhold: Option<fn(&[u8]) -> bool>,
    withheld: Vec<Bytes>,
}

pub(crate) fn is_pdu(bundle: &[u8]) -> bool {
    let destination = Bundle::parse(bundle).unwrap().destination().to_string();
    destination.ends_with(".99") || destination.ends_with("/safe")
}

pub(crate) fn is_traffic(bundle: &[u8]) -> bool {
    !is_pdu(bundle)
}

fn address(node: &str) -> ClaAddress {
    ClaAddress::Private(node.to_owned().into())
}

impl Net {
    fn sink(&self, node: &str) -> Option<Arc<dyn Sink>> {
        self.0.lock().unwrap().sinks.get(node).cloned()
    }

    /// Has `node`'s CLA announce a neighbour.
    pub(crate) async fn link(&self, node: &str, neighbour: &str) {
        let (sink, ids) = (self.sink(node).unwrap(), [neighbour.parse().unwrap()]);
        assert!(sink.add_peer(address(neighbour), &ids).await.unwrap());
    }

    pub(crate) async fn unlink(&self, node: &str, neighbour: &str) {
        let sink = self.sink(node).unwrap();
        assert!(sink.remove_peer(&address(neighbour)).await.unwrap());
    }

    pub(crate) async fn inject(&self, node: &str, bundle: &[u8]) {
        let sink = self.sink(node).unwrap();
        sink.dispatch(Bytes::copy_from_slice(bundle), None, None)
            .await
            .unwrap();
    }

    /// From now on, the bundles that `which` picks do not arrive.
    pub(crate) fn withhold(&self, which: fn(&[u8]) -> bool) {
        self.0.lock().unwrap().withhold = Some(which);
    }

    /// The bundles that were withheld, or sent to a node without an agent, since the last call.
    pub(crate) fn take_withheld(&self) -> Vec<Bytes> {
        std::mem::take(&mut self.0.lock().unwrap().withheld)
    }

    /// Every bundle that a CLA was given so far.
    pub(crate) fn sent(&self) -> Vec<Bytes> {
        self.0.lock().unwrap().sent.clone()
    }

    /// The same, less SAFE's own.
    pub(crate) fn traffic(&self) -> Vec<Bytes> {
        self.sent()
            .into_iter()
            .filter(|bundle| is_traffic(bundle))
            .collect()
    }
}

#[async_trait]
impl Cla for Net {
    async fn on_register(&self, sink: Box<dyn Sink>, ids: &[NodeId]) {
        self.0
            .lock()
            .unwrap()
            .sinks
            .insert(ids[0].to_string(), sink.into());
    }

    async fn on_unregister(&self) {}

    async fn forward(
        &self,
        _: Option<u32>,
        to: &ClaAddress,
        bundle: Bytes,
    ) -> Result<ForwardBundleResult> {
        let sink = {
            let state = &mut *self.0.lock().unwrap();
            state.sent.push(bundle.clone());
            let passes = !state.withhold.is_some_and(|which| which(&bundle));
            let sink = state
                .sinks
                .iter()
                .find(|(node, _)| passes && address(node) == *to);
            state
                .withheld
                .extend(sink.is_none().then(|| bundle.clone()));
            sink.map(|(_, sink)| Arc::clone(sink))
        };
        if let Some(sink) = sink {
            // An agent that has stopped loses it.
            let _ = sink.dispatch(bundle, None, None).await;
        }
        Ok(ForwardBundleResult::Sent)
    }
}
