//! A small BPv7 agent: one bare bundle in each UDP datagram, static routes, and local endpoints.
//!
//! Three threads join the [`Driver`]'s two. The reader only drains the socket; the worker takes
//! bundles through the interaction points; the sender paces them out, SAFE bundles first.

mod inbound;
mod inbox;
mod links;
mod outbound;
mod outbox;
mod reader;
mod routes;
mod seen;
mod send;
mod sender;
mod tap;
mod wire;
mod worker;

use std::collections::VecDeque;
use std::fmt;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bp_safe_bpsec::{Eid, NodeId};
use tokio::runtime::{self, Runtime};
use tokio::sync::{Notify, watch};

pub use self::inbox::Delivery;
use self::inbox::Inbox;
use self::links::Links;
use self::routes::Routes;
pub use self::routes::{Route, Settings};
use self::seen::Seen;
pub use self::send::{MAX_PAYLOAD, SendError, Sending};
pub use self::tap::{Direction, Tap};
use self::worker::Worker;
use crate::driver::{self, Driver};
pub use crate::node::parcel::Progress;
use crate::node::record::Kind;
use crate::node::stage::Host;
use crate::queue::FairQueue;
use crate::sync::Lock;
use crate::{Error, Request, Status, Store};

/// A running agent. Clones are handles to it, and dropping the last stops it in the background.
#[derive(Clone)]
pub struct Agent {
    shared: Arc<Shared>,
    /// Each thread has a receiver, and ends when this is set or gone.
    stop: watch::Sender<bool>,
}

/// The error for a bundle that has been dropped, counted and logged.
type Dropped = crate::Discard;

struct Shared {
    driver: Driver,
    local: SocketAddr,
    tap: Option<Arc<dyn Tap>>,
    /// Received datagrams, in a line for each address.
    ingress: Lock<FairQueue<SocketAddr, (SocketAddr, Vec<u8>)>>,
    fresh: Lock<VecDeque<send::Fresh>>,
    /// Wakes the worker.
    work: Notify,
    routes: Lock<Arc<Routes>>,
    links: Lock<Links>,
    /// Wakes the sender.
    links_changed: Notify,
    inbox: Arc<Inbox>,
    tally: Tally,
}

/// The counters that ordinary traffic touches.
#[derive(Default)]
struct Tally {
    datagrams_received: AtomicU64,
    datagrams_sent: AtomicU64,
    datagrams_overrun: AtomicU64,
    bundles_delivered: AtomicU64,
    bundles_forwarded: AtomicU64,
    reassembly_expired: AtomicU64,
    reassembly_evicted: AtomicU64,
}

impl Agent {
    /// Starts an agent on a bound socket. This blocks while it reads the store.
    pub fn start(
        socket: UdpSocket,
        settings: Settings,
        store: impl Store + 'static,
        tap: Option<Arc<dyn Tap>>,
    ) -> Result<Self, Error> {
        let io_error =
            |error: io::Error| Error::Io(format!("cannot set up the UDP socket: {error}"));
        let routes = Arc::new(Routes::new(&settings)?);
        reader::prepare(&socket).map_err(io_error)?;
        let local = socket.local_addr().map_err(io_error)?;
        let (driver, (seen, inbox, learnt)) = Driver::start_with(
            settings.safe,
            Box::new(store),
            settings.options,
            |node, now, records| {
                node.set_host(Host::BuiltIn);
                let inbox = Inbox::restore(node, now, records.take(Kind::Undelivered))?;
                Ok((
                    Seen::restore(&node.journal, records)?,
                    inbox,
                    sender::restore_addresses(&records.take(Kind::Address))?,
                ))
            },
        )?;
        let shared = Shared {
            driver,
            local,
            tap,
            ingress: Lock::new(FairQueue::new(reader::INGRESS_QUEUE)),
            fresh: Lock::default(),
            work: Notify::new(),
            links: Lock::new(Links::new(Arc::clone(&routes), learnt)),
            routes: Lock::new(routes),
            links_changed: Notify::new(),
            inbox,
            tally: Tally::default(),
        };
        let agent = Self {
            shared: Arc::new(shared),
            stop: watch::Sender::new(false),
        };

        let incoming = socket.try_clone().map_err(io_error)?;
        agent.spawn("safe-reader", |shared, thread| {
            thread.run(async {
                match tokio::net::UdpSocket::from_std(incoming) {
                    Ok(socket) => reader::run(shared, socket).await,
                    Err(error) => tracing::error!("cannot receive on {}: {error}", shared.local),
                }
            });
        })?;
        agent.spawn("safe-worker", |shared, thread| {
            let mut worker = Worker::new(shared, seen);
            thread.run(worker.run());
            // What has been received already is not lost to a clean stop.
            while !shared.ingress.lock().is_empty() {
                worker.turn();
            }
        })?;
        agent.spawn("safe-sender", move |shared, thread| {
            thread.run(sender::run(shared, &socket));
            sender::turn(shared, &socket);
        })?;
        Ok(agent)
    }

    /// The address that the agent listens on and sends from.
    pub fn local_addr(&self) -> SocketAddr {
        self.shared.local
    }

    /// Sends `payload` as one bundle, and returns once that is on disk. It leaves when it has an
    /// SA and a link, in this run or a later one. Calls that overlap share their disk writes.
    pub async fn send(&self, from: Eid, to: Eid, payload: Vec<u8>) -> Result<Sending, SendError> {
        send::send(&self.shared, from, to, payload).await
    }

    /// Waits for the oldest payload for `endpoint` that no other reader holds. Cancel-safe.
    pub async fn receive(&self, endpoint: &Eid) -> Result<Delivery, Error> {
        if !self.shared.driver.node().id().contains(endpoint) {
            return Err(Error::NotLocal(endpoint.clone()));
        }
        tokio::select! {
            biased;
            _ = self.shared.driver.stopped() => Err(Error::Stopped),
            delivery = self.shared.inbox.next(endpoint) => Ok(delivery),
        }
    }

    /// Like [`receive`](Self::receive), without waiting.
    pub fn try_receive(&self, endpoint: &Eid) -> Option<Delivery> {
        self.shared.inbox.take(endpoint)
    }

    /// See [`Driver::request`].
    pub async fn request(&self, request: Request) -> Result<(), Error> {
        self.shared.driver.request(request).await
    }

    /// Says whether `node` can be reached. While it cannot, bundles for it or through it wait, and
    /// its SAFE timers stand still. Every link is up when the agent starts.
    pub async fn set_link(&self, node: NodeId, up: bool) {
        self.shared.links.lock().set_link(&node, up);
        self.shared.links_changed.notify_one();
        self.shared.driver.set_link(node, up).await;
    }

    /// A snapshot for operators.
    pub async fn status(&self) -> Result<Status, Error> {
        let Shared {
            driver,
            links,
            inbox,
            tally,
            ..
        } = &*self.shared;
        let mut status = driver.status().await?;
        status.waiting.extend(links.lock().waiting(driver.now()));
        status.waiting.extend(inbox.waiting(driver.now()));
        status
            .waiting
            .sort_by_key(|waiting| (waiting.peer.clone(), waiting.reason));
        let counters = [
            ("datagrams_received", &tally.datagrams_received),
            ("datagrams_sent", &tally.datagrams_sent),
            ("datagrams_overrun", &tally.datagrams_overrun),
            ("bundles_delivered", &tally.bundles_delivered),
            ("bundles_forwarded", &tally.bundles_forwarded),
            ("reassembly_expired", &tally.reassembly_expired),
            ("reassembly_evicted", &tally.reassembly_evicted),
        ];
        status
            .counters
            .extend(counters.map(|(name, count)| (name.to_owned(), count.load(Ordering::Relaxed))));
        Ok(status)
    }

    /// Applies new settings. The SAs that they still allow stay, and so does all that waits. On an
    /// error nothing changes.
    pub async fn reconfigure(&self, settings: Settings) -> Result<(), Error> {
        let routes = Arc::new(Routes::new(&settings)?);
        let shared = Arc::clone(&self.shared);
        let reroute = move || {
            *shared.routes.lock() = Arc::clone(&routes);
            shared.links.lock().set_routes(routes);
            shared.links_changed.notify_one();
        };
        self.shared
            .driver
            .reconfigure_then(settings.safe, settings.options, reroute)
            .await
    }

    /// Stops the agent, writes everything, and lets go of the socket and the store.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.stop.send_replace(true);
        self.stop.closed().await;
        self.shared.driver.shutdown().await
    }

    fn spawn(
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

impl fmt::Debug for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Agent({} at {})",
            self.shared.driver.node().id(),
            self.shared.local
        )
    }
}

impl Shared {
    fn routes(&self) -> Arc<Routes> {
        Arc::clone(&self.routes.lock())
    }

    fn tap(&self, direction: Direction, remote: SocketAddr, datagram: &[u8]) {
        if let Some(tap) = &self.tap {
            tap.datagram(direction, self.local, remote, datagram);
        }
    }
}

/// A runtime for one thread, so that no task can keep another from the processor.
struct Thread {
    runtime: Runtime,
    stop: watch::Receiver<bool>,
}

impl Thread {
    /// Runs `task` until it ends or the agent stops.
    fn run(&self, task: impl Future<Output = ()>) {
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
