//! The UDP convergence layer (RFC 7122): one bare bundle in each datagram.

mod careful;
#[cfg(target_os = "linux")]
pub(crate) mod diag;
#[cfg(target_os = "linux")]
pub(crate) mod netlink;
pub(crate) mod packet;
#[cfg_attr(not(target_os = "linux"), path = "portable.rs")]
mod socket;

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bp_safe_bpsec::Buffer;
use socket2::SockRef;
use tokio::io::Interest;

pub(crate) use self::careful::CarefulUdp;
use self::socket::Socket;
use super::stream::Handover;
use super::{Capacity, Direction, Hop, Link, LinkId, Reach, Receiver, Tap};

/// The most that a datagram holds over IPv4.
pub(crate) const MAX_DATAGRAM: usize = 65_507;

/// The MTU assumed beyond the first router. IPv6 guarantees it, and tunnels leave room for it, so
/// it works where the messages of path MTU discovery are filtered (RFC 2923).
const SAFE_MTU: usize = 1280;

/// How many datagrams are read in a row before the agent gets to work on some.
const MAX_READ: usize = 256;

/// The room that one read needs.
const SLOT: usize = 1 << 16;

/// A [`Hop`], as the socket sees it.
#[derive(Clone, Copy)]
pub(crate) struct Ends {
    pub(crate) remote: SocketAddr,
    pub(crate) local: Option<IpAddr>,
}

/// What a socket yields.
enum Input<'a> {
    Datagram(Ends, &'a [u8]),
    /// An ICMP error about a datagram that was sent to this address.
    #[cfg(target_os = "linux")]
    Refusal(SocketAddr, io::Error),
}

/// A link over one socket.
pub(crate) struct Udp {
    id: LinkId,
    socket: Socket,
    local: SocketAddr,
    tap: Option<Arc<dyn Tap>>,
    received: AtomicU64,
    sent: AtomicU64,
    refused: AtomicU64,
}

impl Udp {
    pub(crate) fn new(
        id: LinkId,
        socket: UdpSocket,
        tap: Option<Arc<dyn Tap>>,
    ) -> io::Result<Self> {
        let options = SockRef::from(&socket);
        // Linux grants less than is asked for, while other systems refuse.
        let sizes = || (16..=24).rev().map(|bits| 1 << bits);
        sizes().find(|size| options.set_recv_buffer_size(*size).is_ok());
        sizes().find(|size| options.set_send_buffer_size(*size).is_ok());
        socket.set_nonblocking(true)?;
        Ok(Self {
            id,
            local: socket.local_addr()?,
            socket: Socket::new(socket)?,
            tap,
            received: AtomicU64::new(0),
            sent: AtomicU64::new(0),
            refused: AtomicU64::new(0),
        })
    }

    pub(crate) fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Drains the socket for as long as it is polled.
    pub(crate) async fn listen(&self, receiver: &impl Receiver) -> io::Result<()> {
        let mut buffer = vec![0; socket::SLOTS * SLOT];
        let (mut has_backlog, interest) = (false, Interest::READABLE | Interest::ERROR);
        // One of tokio's own sockets would also wake this thread after each datagram that is sent.
        #[cfg(unix)]
        #[allow(deprecated, reason = "it is sound with a socket that it owns")]
        let events =
            tokio::io::unix::AsyncFd::with_interest(self.socket.udp.try_clone()?, interest)?;
        #[cfg(not(unix))]
        let events = tokio::net::UdpSocket::from_std(self.socket.udp.try_clone()?)?;
        loop {
            let count = Cell::new(0);
            let mut read = || {
                self.socket.receive(&mut buffer, |input| {
                    count.update(|count| count + 1);
                    self.handle(input, receiver);
                })
            };
            let mut input = match has_backlog {
                true => read(),
                #[cfg(unix)]
                false => events.async_io(interest, |_| read()).await,
                #[cfg(not(unix))]
                false => events.async_io(interest, &mut read).await,
            };
            // Reading goes first, so that a flood overflows the agent's fair queue and not the socket.
            while input.is_ok() && count.get() < MAX_READ {
                input = read();
            }
            has_backlog = receiver.work() || input.is_ok();
            match input {
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                    let local = self.local;
                    tracing::warn!(
                        reason = "receive_failed",
                        "cannot receive on {local}: {error}"
                    );
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                _ if has_backlog => tokio::task::coop::consume_budget().await,
                _ => {}
            }
        }
    }

    fn handle(&self, input: Input<'_>, receiver: &impl Receiver) {
        match input {
            Input::Datagram(hop, datagram) => self.take(hop, datagram, receiver),
            #[cfg(target_os = "linux")]
            Input::Refusal(remote, ref error) => {
                self.refused.fetch_add(1, Ordering::Relaxed);
                receiver.refused(canonical(remote), error);
            }
        }
    }

    /// `hop`, with addresses of the socket's own family.
    fn ends(&self, hop: Hop) -> Ends {
        let as_socket_has_it = |ip| match ip {
            IpAddr::V4(ip) if self.local.is_ipv6() => ip.to_ipv6_mapped().into(),
            ip => ip,
        };
        let mut remote = hop.remote;
        remote.set_ip(as_socket_has_it(remote.ip()));
        let local = hop.local.map(as_socket_has_it);
        Ends { remote, local }
    }

    fn take(&self, hop: Ends, datagram: &[u8], receiver: &impl Receiver) {
        let hop = Hop {
            link: self.id,
            remote: canonical(hop.remote),
            local: hop.local.map(|ip| ip.to_canonical()),
        };
        self.received.fetch_add(1, Ordering::Relaxed);
        self.tap(Direction::In, hop, datagram);
        // Nearly every datagram is a bare bundle, and the buffer remembers that it has been parsed.
        let whole = Buffer::from(datagram);
        if whole.parse().is_ok() {
            return receiver.arrived(hop, whole);
        }
        match packet::bundle(datagram) {
            Ok(Some(bundle)) => receiver.arrived(hop, bundle.into()),
            Ok(None) => {}
            Err(why) => receiver.unreadable(why, datagram),
        }
    }

    fn tap(&self, direction: Direction, hop: Hop, datagram: &[u8]) {
        if let Some(tap) = &self.tap {
            let local = SocketAddr::new(hop.local.unwrap_or(self.local.ip()), self.local.port());
            tap.datagram(direction, local, hop.remote, datagram);
        }
    }
}

impl Link for Udp {
    fn max_len(&self) -> usize {
        MAX_DATAGRAM
    }

    fn send(&self, hop: Hop, bundle: Arc<Buffer>) -> io::Result<Option<Arc<Handover>>> {
        let Ends { remote, local } = self.ends(hop);
        let send = |local| {
            self.socket
                .send(Ends { remote, local }, &[IoSlice::new(&bundle)])
        };
        // A socket reports an ICMP error about any earlier datagram by failing the next call, once.
        // If the second call fails too, the address that the neighbour called may be gone.
        let retry = |error: io::Error, local| match socket::is_congestion(&error) {
            true => Err(error),
            false => send(local),
        };
        send(local)
            .or_else(|error| retry(error, local))
            .or_else(|error| retry(error, None))?;
        self.sent.fetch_add(1, Ordering::Relaxed);
        self.tap(Direction::Out, hop, &bundle);
        Ok(None)
    }

    fn send_together(&self, hop: Hop, datagrams: &[Arc<Buffer>]) -> io::Result<()> {
        let slices: Vec<_> = datagrams.iter().map(|it| IoSlice::new(it)).collect();
        self.socket.send(self.ends(hop), &slices)?;
        self.sent.fetch_add(slices.len() as u64, Ordering::Relaxed);
        slices
            .iter()
            .for_each(|it| self.tap(Direction::Out, hop, it));
        Ok(())
    }

    fn reach(&self, hop: Hop) -> Reach {
        let bound = Some(self.local.ip().to_canonical()).filter(|ip| !ip.is_unspecified());
        let (remote, local) = (hop.remote, hop.local.or(bound));
        self.socket.reach(Ends { remote, local })
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![
            ("datagrams_received", self.received.load(Ordering::Relaxed)),
            ("datagrams_sent", self.sent.load(Ordering::Relaxed)),
            ("datagrams_refused", self.refused.load(Ordering::Relaxed)),
            ("datagrams_dropped_by_socket", self.socket.drops()),
        ]
    }
}

/// What the way to `remote` carries. `mtu` is that of its first link, and `is_routed` says that
/// there are more, whose routers take longer to report a datagram that is too large for them.
fn capacity(remote: IpAddr, mtu: usize, is_routed: bool) -> Capacity {
    let (mtu, settles_in) = match is_routed {
        true => (mtu.min(SAFE_MTU), Duration::from_millis(20)),
        false => (mtu, Duration::from_millis(2)),
    };
    let headers = if remote.is_ipv4() { 28 } else { 48 };
    Capacity {
        fits: mtu.saturating_sub(headers),
        settles_in,
        takes_bursts: false,
    }
}

/// What the way to `remote` is taken to carry if the host does not tell.
fn assumed_capacity(remote: IpAddr) -> Capacity {
    capacity(remote, usize::MAX, !remote.is_loopback())
}

/// Whether a socket on `local` has the IP version that `remote` needs.
pub(crate) fn can_reach(local: SocketAddr, remote: SocketAddr) -> bool {
    (local.is_ipv6() && local.ip().is_unspecified()) || local.is_ipv4() == remote.is_ipv4()
}

/// A socket for both families shows an IPv4 address as a mapped IPv6 one.
pub(crate) fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
