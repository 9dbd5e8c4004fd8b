//! A small BPv7 agent: static routes and local endpoints, over UDP, TCPCLv4 and MTCP.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{Eid, NodeId};

use crate::agent::Running;
pub use crate::agent::{Delivery, MAX_PAYLOAD, PING_SIZES, SendError, Sending};
pub use crate::link::{Direction, Listener, Tap};
pub use crate::node::queued::Progress;
pub use crate::settings::{Route, Settings, Transport};
use crate::{Error, Request, Status, Store};

/// A running agent. Clones are handles to it, and dropping the last stops it in the background.
#[derive(Clone)]
pub struct Agent {
    running: Running,
}

impl Agent {
    /// Starts an agent on a bound UDP socket. This blocks while it reads the store.
    pub fn start(
        socket: UdpSocket,
        settings: Settings,
        store: impl Store + 'static,
        tap: Option<Arc<dyn Tap>>,
    ) -> Result<Self, Error> {
        Self::start_on(vec![socket.into()], settings, store, tap)
    }

    /// Like [`start`](Self::start), with any number of listeners. An agent needs none to open
    /// TCPCL or MTCP sessions, but it sends datagrams only from a UDP socket on which it listens.
    pub fn start_on(
        listeners: Vec<Listener>,
        settings: Settings,
        store: impl Store + 'static,
        tap: Option<Arc<dyn Tap>>,
    ) -> Result<Self, Error> {
        let running = Running::start(listeners, settings, Box::new(store), tap)?;
        Ok(Self { running })
    }

    /// The address of the first listener, or `0.0.0.0:0` if there is none.
    pub fn local_addr(&self) -> SocketAddr {
        let first = self.running.shared.ports.listening().next();
        first.map_or((Ipv4Addr::UNSPECIFIED, 0).into(), |(_, address)| address)
    }

    /// Where the agent listens.
    pub fn listening(&self) -> Vec<(Transport, SocketAddr)> {
        self.running.shared.ports.listening().collect()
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

    /// Stops the agent, writes everything, and lets go of the sockets and the store.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.running.shutdown().await
    }
}

impl fmt::Debug for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let node = self.running.shared.driver.node().id();
        write!(f, "Agent({node} at {:?})", self.running.shared.ports)
    }
}
