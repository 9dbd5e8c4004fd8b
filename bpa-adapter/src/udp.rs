//! A small BPv7 agent: one bare bundle in each UDP datagram, static routes, and local endpoints.

use std::fmt;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{Eid, NodeId};

use crate::agent::Running;
pub use crate::agent::{Delivery, MAX_PAYLOAD, PING_SIZES, SendError, Sending};
use crate::link::udp::Udp;
pub use crate::link::{Direction, Tap};
pub use crate::node::queued::Progress;
pub use crate::settings::{Route, Settings};
use crate::{Error, Request, Status, Store};

/// A running agent. Clones are handles to it, and dropping the last stops it in the background.
#[derive(Clone)]
pub struct Agent {
    running: Running,
    local: SocketAddr,
}

impl Agent {
    /// Starts an agent on a bound socket. This blocks while it reads the store.
    pub fn start(
        socket: UdpSocket,
        settings: Settings,
        store: impl Store + 'static,
        tap: Option<Arc<dyn Tap>>,
    ) -> Result<Self, Error> {
        let udp = Udp::new(socket, tap.clone())
            .map_err(|error| Error::Io(format!("cannot set up the UDP socket: {error}")))?;
        let (local, udp) = (udp.local_addr(), Arc::new(udp));
        let running = Running::start(udp.clone(), local, settings, Box::new(store), tap)?;
        running.spawn("safe-reader", move |shared, thread| {
            thread.run(async {
                if let Err(error) = udp.listen(shared).await {
                    tracing::error!("cannot receive on {local}: {error}");
                }
            });
        })?;
        Ok(Self { running, local })
    }

    /// The address that the agent listens on and sends from.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Sends `payload` as one bundle, and returns once that is on disk. It leaves when it has an
    /// SA and a link, in this run or a later one. Calls that overlap share their disk writes.
    pub async fn send(&self, from: Eid, to: Eid, payload: Vec<u8>) -> Result<Sending, SendError> {
        self.running.shared.send(from, to, payload).await
    }

    /// Sends a protected bundle that comes back, and returns how long that took, or `None` if it
    /// has not come after `wait`: by default five round trips, and at least two seconds.
    ///
    /// `to` is a peer's node ID, or an endpoint that echoes. `size` is one of [`PING_SIZES`].
    pub async fn ping(
        &self,
        to: &Eid,
        size: usize,
        wait: Option<Duration>,
    ) -> Result<Option<Duration>, SendError> {
        self.running.shared.ping(to, size, wait).await
    }

    /// Waits for the oldest payload for `endpoint` that no other reader holds. Cancel-safe.
    pub async fn receive(&self, endpoint: &Eid) -> Result<Delivery, Error> {
        self.running.shared.receive(endpoint).await
    }

    /// Like [`receive`](Self::receive), without waiting.
    pub fn try_receive(&self, endpoint: &Eid) -> Option<Delivery> {
        self.running.shared.try_receive(endpoint)
    }

    /// See [`Driver::request`](crate::Driver::request).
    pub async fn request(&self, request: Request) -> Result<(), Error> {
        self.running.shared.driver.request(request).await
    }

    /// Says whether `node` can be reached. While it cannot, bundles for it or through it wait, and
    /// its SAFE timers stand still. Every link is up when the agent starts.
    pub async fn set_link(&self, node: NodeId, up: bool) {
        self.running.shared.set_link(node, up).await;
    }

    /// A snapshot for operators.
    pub async fn status(&self) -> Result<Status, Error> {
        self.running.shared.status().await
    }

    /// Applies new settings. The SAs that they still allow stay, and so does all that waits. On an
    /// error nothing changes.
    pub async fn reconfigure(&self, settings: Settings) -> Result<(), Error> {
        self.running.shared.reconfigure(settings).await
    }

    /// Stops the agent, writes everything, and lets go of the socket and the store.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.running.shutdown().await
    }
}

impl fmt::Debug for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let node = self.running.shared.driver.node().id();
        write!(f, "Agent({node} at {})", self.local)
    }
}
