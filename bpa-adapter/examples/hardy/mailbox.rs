//! A plain Hardy application. It knows nothing of SAFE.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hardy_bpa::bpa::BpaRegistration;
use hardy_bpa::services::{Application, ApplicationSink, Error, Result, SendOptions, StatusNotify};
use hardy_bpa::{Bytes, async_trait};
use hardy_bpv7::bundle::Id;
use hardy_bpv7::eid::{Eid, Service};
use hardy_bpv7::status_report::ReasonCode;
use time::OffsetDateTime;
use tokio::sync::{Mutex, mpsc};

const LIFETIME: Duration = Duration::from_secs(3600);

pub(crate) struct Mailbox {
    pub(crate) sink: OnceLock<Box<dyn ApplicationSink>>,
    sender: mpsc::UnboundedSender<Bytes>,
    received: Mutex<mpsc::UnboundedReceiver<Bytes>>,
}

impl Mailbox {
    pub(crate) async fn open(agent: &dyn BpaRegistration, service: Service) -> Result<Arc<Self>> {
        let (sender, received) = mpsc::unbounded_channel();
        let mailbox = Arc::new(Self {
            sink: OnceLock::new(),
            sender,
            received: Mutex::new(received),
        });
        agent.register_application(service, mailbox.clone()).await?;
        Ok(mailbox)
    }

    pub(crate) async fn send(
        &self,
        to: &str,
        payload: &[u8],
        options: Option<SendOptions>,
    ) -> Result<()> {
        let to = to
            .parse()
            .map_err(|error| Error::Internal(Box::new(error)))?;
        let sink = self.sink.get().ok_or(Error::Disconnected)?;
        sink.send(to, Bytes::copy_from_slice(payload), LIFETIME, options)
            .await
            .map(drop)
    }

    /// The next payload, or the next status report as text.
    pub(crate) async fn receive(&self) -> Bytes {
        self.received.lock().await.recv().await.unwrap_or_default()
    }
}

#[async_trait]
impl Application for Mailbox {
    async fn on_register(&self, _: &Eid, sink: Box<dyn ApplicationSink>) {
        self.sink.get_or_init(|| sink);
    }

    async fn on_unregister(&self) {}

    async fn on_receive(&self, _: Eid, _: OffsetDateTime, _: bool, payload: Bytes) -> Result<()> {
        self.sender.send(payload).map_err(|_| Error::Disconnected)
    }

    async fn on_status_notify(
        &self,
        _: &Id,
        from: &Eid,
        status: StatusNotify,
        _: ReasonCode,
        _: Option<OffsetDateTime>,
    ) {
        let _ = self.sender.send(format!("{status:?} at {from}").into());
    }
}
