//! SAFE's own ways into Hardy: a service that sends PDUs, and a CLA without neighbours that
//! returns the received bundles which had to wait for a key.

use std::sync::{Arc, OnceLock};

use hardy_bpa::cla::{self, Cla, ClaAddress, ForwardBundleResult, Sink};
use hardy_bpa::services::{self, Service, ServiceSink, StatusNotify};
use hardy_bpa::{Bytes, async_trait};
use hardy_bpv7::bundle::Id;
use hardy_bpv7::eid::{Eid, NodeId};
use hardy_bpv7::status_report::ReasonCode;
use time::OffsetDateTime;

#[derive(Default)]
pub(super) struct Ports {
    service: OnceLock<Box<dyn ServiceSink>>,
    cla: OnceLock<Box<dyn Sink>>,
}

impl Ports {
    /// Hardy panics in the calling task if its storage fails. That must cost one PDU, not all later
    /// ones, so each is sent from a task of its own.
    pub(super) async fn send(self: &Arc<Self>, bundle: Vec<u8>) -> services::Result<()> {
        let ports = Arc::clone(self);
        let sending = tokio::spawn(async move {
            let sink = ports.service.get().ok_or(services::Error::Disconnected)?;
            sink.send(bundle.into()).await.map(drop)
        });
        sending
            .await
            .map_err(|error| services::Error::Internal(error.into()))?
    }

    pub(super) async fn dispatch(&self, bundle: Vec<u8>) -> cla::Result<()> {
        let sink = self.cla.get().ok_or(cla::Error::Disconnected)?;
        sink.dispatch(bundle.into(), None, None).await
    }
}

#[async_trait]
impl Service for Ports {
    async fn on_register(&self, _: &Eid, sink: Box<dyn ServiceSink>) {
        self.service.get_or_init(|| sink);
    }

    async fn on_unregister(&self) {}

    /// Only what a local application sent comes here. Peers' PDUs leave at the CLA, so that a
    /// forgery cannot make Hardy drop the real one as a duplicate.
    async fn on_receive(&self, _: Bytes, _: OffsetDateTime) -> services::Result<()> {
        Ok(())
    }

    async fn on_status_notify(
        &self,
        _: &Id,
        _: &Eid,
        _: StatusNotify,
        _: ReasonCode,
        _: Option<OffsetDateTime>,
    ) {
    }
}

#[async_trait]
impl Cla for Ports {
    async fn on_register(&self, sink: Box<dyn Sink>, _: &[NodeId]) {
        self.cla.get_or_init(|| sink);
    }

    async fn on_unregister(&self) {}

    async fn forward(
        &self,
        _: Option<u32>,
        _: &ClaAddress,
        _: Bytes,
    ) -> cla::Result<ForwardBundleResult> {
        Ok(ForwardBundleResult::NoNeighbour)
    }
}
