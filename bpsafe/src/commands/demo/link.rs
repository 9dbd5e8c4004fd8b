//! The wire between the demo's nodes. It shows what passes, and can hold a bundle back.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use bp_safe_bpsec::{Bundle, Eid};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

/// Above the handful of bundles that the demo sends.
const CAPACITY: usize = 64;
const MAX_DATAGRAM: usize = 65_536;

/// One direction of the wire. SAFE's own bundles pass at once; all others wait to be let through.
pub(super) struct Link {
    pub(super) socket: Arc<UdpSocket>,
    target: SocketAddr,
    stopped: mpsc::Receiver<Vec<u8>>,
}

impl Link {
    /// Relays to the node at `target`, whose SAFE endpoint is `safe`.
    pub(super) async fn open(target: SocketAddr, safe: Eid) -> io::Result<Self> {
        let socket = Arc::new(UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?);
        let (stop, stopped) = mpsc::channel(CAPACITY);
        tokio::spawn(relay(Arc::clone(&socket), target, safe, stop));
        Ok(Self {
            socket,
            target,
            stopped,
        })
    }

    /// The next bundle of user traffic, taken off the wire.
    pub(super) async fn intercept(&mut self) -> io::Result<Vec<u8>> {
        self.stopped
            .recv()
            .await
            .ok_or_else(|| io::Error::other("the relay has stopped"))
    }

    pub(super) async fn let_through(&self, bundle: &[u8]) -> io::Result<()> {
        self.socket.send_to(bundle, self.target).await.map(drop)
    }
}

async fn relay(
    socket: Arc<UdpSocket>,
    target: SocketAddr,
    safe: Eid,
    stop: mpsc::Sender<Vec<u8>>,
) -> io::Result<()> {
    let mut buffer = vec![0; MAX_DATAGRAM];
    loop {
        let length = socket.recv(&mut buffer).await?;
        let datagram = &buffer[..length];
        match Bundle::parse(datagram).map(|bundle| *bundle.destination() == safe) {
            Ok(true) => drop(socket.send_to(datagram, target).await?),
            Ok(false) => stop
                .send(datagram.to_vec())
                .await
                .map_err(io::Error::other)?,
            Err(_) => {}
        }
    }
}
