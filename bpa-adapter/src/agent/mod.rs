//! The built-in BPv7 agent: static routes, local endpoints, and queues. It has no sockets, and
//! sends and receives through its [links](crate::link).
//!
//! Two threads join the [`Driver`]'s two and those of the links. The worker takes bundles through the
//! interaction points, and the sender paces them out, SAFE bundles first.

mod addresses;
mod arrival;
pub(crate) mod bridge;
mod contacts;
mod datagrams;
mod fragments;
mod gateway;
mod in_flight;
mod inbound;
mod inbox;
mod links;
mod loops;
mod names;
mod outbound;
mod outbox;
mod ping;
mod routes;
mod seen;
mod send;
mod sender;
mod sessions;
mod snapshot;
mod wire;
mod worker;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bp_safe_bpsec::{Buffer, Eid, NodeId};
use tokio::runtime::{self, Runtime};
use tokio::sync::{Notify, watch};

use self::addresses::Addresses;
use self::bridge::Bridge;
use self::contacts::Contacts;
use self::gateway::{AgentLinks, AgentSide};
pub use self::inbox::Delivery;
use self::inbox::Inbox;
use self::links::Links;
pub use self::ping::PING_SIZES;
use self::ping::Pings;
use self::routes::Routes;
use self::seen::Seen;
pub use self::send::{MAX_PAYLOAD, SendError, Sending};
use self::worker::Worker;
use crate::driver::{self, Driver};
use crate::link::stream::{Ack, Tasks, Tls};
use crate::link::{Hop, Listener, Ports, Tap, Way};
use crate::node::record::Kind;
use crate::node::stage::Host;
use crate::queue::FairQueue;
use crate::sync::Lock;
use crate::{Error, Settings, Store};

/// A running agent. Clones are handles to it, and dropping the last stops it in the background.
#[derive(Clone)]
pub(crate) struct Running {
    pub(crate) shared: Arc<Shared>,
    /// Each thread has a receiver, and ends when this is set or gone.
    stop: watch::Sender<bool>,
}

/// The error for a bundle that has been dropped, counted and logged.
type Dropped = crate::Discard;

/// A bundle that a session has brought.
type Transferred = (Hop, Vec<u8>, Ack);

/// What the threads share.
pub(crate) struct Shared {
    pub(crate) driver: Driver,
    pub(crate) ports: Arc<Ports>,
    /// Those of the ports that face another agent, if this one is its gateway.
    agent_links: Option<AgentLinks>,
    tap: Option<Arc<dyn Tap>>,
    /// Received datagrams, in a line for each address.
    ingress: Lock<FairQueue<SocketAddr, (Hop, Buffer)>>,
    /// Likewise what sessions have brought. They limit it themselves.
    transferred: Lock<FairQueue<Way, Transferred>>,
    fresh: Lock<VecDeque<send::Fresh>>,
    inbound: Lock<inbound::State>,
    /// Wakes the worker.
    work: Notify,
    routes: Lock<Arc<Routes>>,
    links: Lock<Links>,
    news: Lock<sessions::News>,
    /// Wakes the sender.
    links_changed: Notify,
    inbox: Arc<Inbox>,
    pings: Pings,
    bridge: Bridge,
    /// How many bundles lack some of their fragments, and their memory.
    reassembling: Lock<(usize, usize)>,
    traffic: TrafficCounters,
}

/// The counters that ordinary traffic touches.
#[derive(Default)]
struct TrafficCounters {
    datagrams_overrun: AtomicU64,
    bundles_delivered: AtomicU64,
    reassembly_expired: AtomicU64,
    reassembly_evicted: AtomicU64,
}

impl Running {
    /// Starts an agent on `listeners`. This blocks while it reads the store.
    pub(crate) fn start(
        mut listeners: Vec<Listener>,
        settings: Settings,
        store: Box<dyn Store>,
        tap: Option<Arc<dyn Tap>>,
    ) -> Result<Self, Error> {
        let bind = |gateway| AgentLinks::bind(gateway, &mut listeners);
        let agent_links = settings.gateway.as_ref().map(bind).transpose()?;
        let (ports, sockets) = Ports::open(listeners, &settings.safe.node, tap.as_ref())
            .map_err(|error| Error::Io(format!("cannot set up a socket: {error}")))?;
        let (routes, tls) = prepare(&settings, &ports, agent_links.as_ref())?;
        ports.streams.set_tls(tls);
        routes.agent.iter().for_each(|side| side.announce(&ports));
        let (driver, (seen, inbox, contacts, fragments, for_agent)) = Driver::start_with(
            settings.safe,
            store,
            settings.options,
            |node, now, records| {
                node.set_host(Host::BuiltIn);
                let inbox = Inbox::restore(node, now, records)?;
                Ok((
                    Seen::restore(&node.journal, records)?,
                    inbox,
                    Contacts::restore(now, &records.take(Kind::Address), &ports)?,
                    fragments::restore(records.take(Kind::Fragment))?,
                    node.restore_for_agent(now, records)?,
                ))
            },
        )?;
        // These stay in memory for this run, in which the engine tells them that they were removed.
        for peer in contacts.peers().filter(|peer| !routes.is_peer(peer)) {
            driver
                .node()
                .journal
                .write(|batch| batch.erase(contacts::key(peer)));
        }
        let ports = Arc::new(ports);
        let addresses = Addresses::new(Arc::clone(&routes), contacts, Arc::clone(&ports));
        let shared = Shared {
            inbound: Lock::new(inbound::State::new(driver.node(), seen)),
            driver,
            ports,
            agent_links,
            tap,
            ingress: Lock::new(FairQueue::new(arrival::INGRESS_QUEUE)),
            transferred: Lock::new(FairQueue::new(usize::MAX)),
            news: Lock::default(),
            fresh: Lock::default(),
            work: Notify::new(),
            links: Lock::new(Links::new(addresses)),
            routes: Lock::new(routes),
            links_changed: Notify::new(),
            inbox,
            pings: Pings::default(),
            bridge: Bridge::new(settings.bridge),
            reassembling: Lock::default(),
            traffic: TrafficCounters::default(),
        };
        shared.resume_for_agent(for_agent);
        let agent = Self {
            shared: Arc::new(shared),
            stop: watch::Sender::new(false),
        };

        Worker::lock(&agent.shared).restore(fragments);
        agent.spawn("safe-worker", |shared, thread| {
            thread.run(worker::run(shared));
            Worker::lock(shared).finish();
        })?;
        agent.spawn("safe-sender", |shared, thread| {
            thread.run(sender::run(shared));
            sender::finish(shared);
        })?;
        let tasks = Tasks {
            streams: Arc::clone(&agent.shared.ports.streams),
            receiver: agent.shared.clone(),
        };
        agent.spawn("safe-sessions", move |shared, thread| {
            thread.run(tasks.run(sockets.tcp));
            thread.runtime.block_on(tasks.stop());
            // What has been acknowledged meanwhile is not sent again in the next run.
            (shared.links.lock()).finish(shared.driver.node(), shared.driver.now());
        })?;
        #[cfg(unix)]
        agent.spawn("safe-bridge", |shared, thread| {
            thread.run(bridge::run(shared))
        })?;
        for udp in sockets.udp {
            agent.spawn("safe-reader", move |shared, thread| {
                thread.run(async {
                    if let Err(error) = udp.listen(shared).await {
                        tracing::error!("cannot receive on {}: {error}", udp.local_addr());
                    }
                });
            })?;
        }
        Ok(agent)
    }

    /// Stops the agent, writes everything, and lets go of the links and the store.
    pub(crate) async fn shutdown(&self) -> Result<(), Error> {
        self.stop.send_replace(true);
        self.stop.closed().await;
        let driver = &self.shared.driver;
        (self.shared.links.lock()).store_unwritten(driver.node(), driver.now());
        driver.shutdown().await
    }

    /// Starts a thread that ends with the agent.
    pub(crate) fn spawn(
        &self,
        name: &str,
        run: impl FnOnce(&Shared, &Thread) + Send + 'static,
    ) -> Result<(), Error> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build();
        let runtime =
            runtime.map_err(|error| Error::Io(format!("cannot start a runtime: {error}")))?;
        let (shared, thread) = (
            Arc::clone(&self.shared),
            Thread {
                runtime,
                stop: self.stop.subscribe(),
            },
        );
        driver::spawn(name, move || run(&shared, &thread))
    }
}

impl Shared {
    pub(crate) async fn receive(&self, endpoint: &Eid) -> Result<Delivery, Error> {
        if !self.driver.node().id().contains(endpoint) {
            return Err(Error::NotLocal(endpoint.clone()));
        }
        // Such an endpoint has only the payloads from before the node was a gateway.
        if self.is_agents(endpoint) {
            return self.inbox.take(endpoint)?.ok_or(Error::IsGateway);
        }
        tokio::select! {
            biased;
            _ = self.driver.stopped() => Err(Error::Stopped),
            delivery = self.inbox.next(endpoint) => Ok(delivery?),
        }
    }

    pub(crate) fn try_receive(&self, endpoint: &Eid) -> Option<Delivery> {
        // A failure to read has been logged.
        self.inbox.take(endpoint).ok()?
    }

    pub(crate) async fn set_link(&self, node: NodeId, up: bool) {
        // Under the lock, so that the engine hears of this and of sessions in the right order.
        let told = {
            let mut links = self.links.lock();
            links.set_link(&node, up);
            let up = up && !links.sessions.paused.contains_key(&node);
            self.driver.tell_link(node, up)
        };
        self.links_changed.notify_one();
        let _ = told.await;
    }

    pub(crate) async fn reconfigure(self: &Arc<Self>, settings: Settings) -> Result<(), Error> {
        let (routes, tls) = prepare(&settings, &self.ports, self.agent_links.as_ref())?;
        let shared = Arc::clone(self);
        let reroute = move || {
            shared.ports.streams.set_tls(tls);
            shared.bridge.set_program(settings.bridge);
            (routes.agent.iter()).for_each(|side| side.announce(&shared.ports));
            shared.links.lock().set_routes(Arc::clone(&routes));
            *shared.routes.lock() = routes;
            shared.links_changed.notify_one();
        };
        self.driver
            .reconfigure_then(settings.safe, settings.options, reroute)
            .await
    }

    fn routes(&self) -> Arc<Routes> {
        Arc::clone(&self.routes.lock())
    }
}

/// Checks the settings that the driver does not, and puts them in the form in which they are used.
fn prepare(
    settings: &Settings,
    ports: &Ports,
    agent_links: Option<&AgentLinks>,
) -> Result<(Arc<Routes>, Option<Tls>), Error> {
    if settings.bridge.is_some() && !cfg!(unix) {
        return Err(Error::Setting("a bridge needs a Unix system".into()));
    }
    let agent = AgentSide::new(settings, agent_links)?;
    let routes = Routes::new(settings, !ports.udp_addresses().is_empty(), agent)?;
    let tls = Tls::new(settings).map_err(|why| Error::Setting(format!("tls: {why}")))?;
    Ok((Arc::new(routes), tls))
}

/// A runtime for one thread, so that no task can keep another from the processor.
pub(crate) struct Thread {
    runtime: Runtime,
    stop: watch::Receiver<bool>,
}

impl Thread {
    /// Runs `task` until it ends or the agent stops.
    pub(crate) fn run(&self, task: impl Future<Output = ()>) {
        let mut stop = self.stop.clone();
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                _ = stop.wait_for(|stop| *stop) => {}
                () = task => {}
            }
        });
    }
}
