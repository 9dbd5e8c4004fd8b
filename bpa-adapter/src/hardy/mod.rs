//! BP SAFE inside an embedded [`hardy_bpa`] agent.
//!
//! [`attach`] takes the place of [`BpaBuilder::build`]. Register CLAs, applications and routes
//! with the [`Agent`] that it returns, as you would with a [`Bpa`]. They need no change.

mod bridge;
mod cla;
mod filters;
mod inbound;
mod links;
mod ports;
mod registration;

use std::fmt;
use std::sync::Arc;

use bp_safe_bpsec::NodeId;
use bp_safe_core::Config;
use hardy_bpa::bpa::{Bpa, BpaRegistration};
use hardy_bpa::builder::BpaBuilder;
use hardy_bpa::node_ids::NodeIds;
use hardy_bpv7::eid as theirs;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Mutex, broadcast};

use self::bridge::Bridge;
use crate::{Driver, Error, Event, Options, Request, Status, Store};

/// What SAFE's filters and its own CLA are registered as. Other CLAs get it as a prefix.
const NAME: &str = "bp-safe";

/// How many events wait for [`Agent::next_event`]. Past it the oldest are dropped.
const MAX_EVENTS: usize = 1024;

/// Builds a Hardy agent whose traffic is protected as `config` says.
///
/// `builder` brings storage, filters and the like. Its node IDs are replaced by `config.node`, so
/// that the agent has no endpoint which the policies do not know. Give it no CLA: one that is not
/// registered through the [`Agent`] can neither send nor receive.
pub async fn attach(
    builder: BpaBuilder,
    config: Config,
    store: impl Store + 'static,
    options: Options,
) -> Result<Agent, Error> {
    let (node_ids, service) = names(&config)?;
    let starting = tokio::task::spawn_blocking(|| Driver::start(config, store, options));
    let driver = starting.await.map_err(|_| Error::Stopped)??;
    let bridge = Arc::new(Bridge::new(driver));
    match build(builder.node_ids(node_ids), &bridge, service).await {
        Ok(bpa) => {
            let (sender, receiver) = broadcast::channel(MAX_EVENTS);
            Ok(Agent {
                bpa,
                bridge,
                sender: crate::sync::Lock::new(Some(sender)),
                events: Mutex::new(receiver),
            })
        }
        Err(error) => {
            bridge.driver.shutdown().await?;
            Err(Error::Setting(format!("cannot attach to Hardy: {error}")))
        }
    }
}

async fn build(
    builder: BpaBuilder,
    bridge: &Arc<Bridge>,
    service: theirs::Service,
) -> Result<Bpa, hardy_bpa::Error> {
    let bpa = builder.build().await?;
    let registered = async {
        filters::register(&bpa, bridge)?;
        bpa.register_service(service, bridge.ports.clone()).await?;
        bpa.register_cla(NAME.into(), bridge.ports.clone(), None)
            .await?;
        Ok(())
    };
    match registered.await {
        Ok(()) => Ok(bpa),
        Err(error) => {
            bpa.shutdown().await;
            Err(error)
        }
    }
}

/// This node and its SAFE service, in Hardy's types.
fn names(config: &Config) -> Result<(NodeIds, theirs::Service), Error> {
    let endpoint = config.endpoint();
    let unusable = || Error::Setting(format!("a Hardy agent cannot be node {}", config.node));
    let (node, service) = match endpoint.to_string().parse() {
        _ if inbound::is_ambiguous(&endpoint) => return Err(unusable()),
        Ok(theirs::Eid::Ipn {
            fqnn,
            service_number,
        }) => (
            theirs::NodeId::Ipn(fqnn),
            theirs::Service::Ipn(service_number),
        ),
        Ok(theirs::Eid::Dtn {
            node_name,
            service_name,
        }) => (
            theirs::NodeId::Dtn(node_name),
            theirs::Service::Dtn(service_name),
        ),
        _ => return Err(unusable()),
    };
    let node_ids = [node].as_slice().try_into().map_err(|_| unusable())?;
    Ok((node_ids, service))
}

/// A Hardy agent with SAFE attached. Register with it through [`BpaRegistration`], then
/// [`start`](Self::start) it, and [`shutdown`](Self::shutdown) before dropping it.
///
/// An application's `send` waits until there is an SA for its bundle, and fails if the bundle
/// expires first or no policy allows it.
pub struct Agent {
    bpa: Bpa,
    bridge: Arc<Bridge>,
    /// Taken when the agent starts.
    sender: crate::sync::Lock<Option<broadcast::Sender<Event>>>,
    events: Mutex<broadcast::Receiver<Event>>,
}

impl Agent {
    /// Starts Hardy, as [`Bpa::start`] does, and the exchange of PDUs. Only the first call counts.
    pub fn start(&self, recover_storage: bool) {
        if let Some(events) = self.sender.lock().take() {
            self.bpa.start(recover_storage);
            tokio::spawn(Arc::clone(&self.bridge).send_pdus(events));
            tokio::spawn(Arc::clone(&self.bridge).resume_held());
        }
    }

    /// The next event, or `None` once the agent has stopped. None of them needs action.
    pub async fn next_event(&self) -> Option<Event> {
        let mut events = self.events.lock().await;
        loop {
            match events.recv().await {
                Err(RecvError::Lagged(_)) => {}
                event => return event.ok(),
            }
        }
    }

    /// See [`Driver::request`].
    pub async fn request(&self, request: Request) -> Result<(), Error> {
        self.bridge.driver.request(request).await
    }

    /// See [`Driver::set_link`]. Hardy's neighbours do not set it, as routes may go round them.
    pub async fn set_link(&self, peer: NodeId, up: bool) {
        self.bridge.driver.set_link(peer, up).await;
    }

    /// See [`Driver::status`].
    pub async fn status(&self) -> Result<Status, Error> {
        self.bridge.driver.status().await
    }

    /// See [`Driver::reconfigure`].
    pub async fn reconfigure(&self, config: Config, options: Options) -> Result<(), Error> {
        self.bridge.driver.reconfigure(config, options).await
    }

    /// Stops Hardy and then SAFE. Each `send` that still waits for an SA fails.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.sender.lock().take();
        self.bridge.stop();
        self.bpa.shutdown().await;
        self.bridge.driver.shutdown().await
    }
}

impl fmt::Debug for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Agent")
            .field(self.bridge.node().id())
            .finish()
    }
}
