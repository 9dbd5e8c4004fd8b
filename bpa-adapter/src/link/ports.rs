//! An agent's links, and the choice among them.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::{fmt, io};

use bp_safe_bpsec::NodeId;
use socket2::{Domain, Socket, Type};

use super::stream::{Stream, Streams};
use super::udp::{CarefulUdp, Udp, can_reach};
use super::{Link, LinkId, Tap};
use crate::settings::Transport;

/// How many connections may wait to be accepted.
const BACKLOG: i32 = 1024;

/// A bound socket on which an agent is to receive.
#[derive(Debug)]
pub struct Listener {
    transport: Transport,
    socket: Bound,
    is_reserved: bool,
}

#[derive(Debug)]
enum Bound {
    Udp(UdpSocket),
    Tcp(TcpListener),
    Nothing,
}

impl Listener {
    /// Binds a socket for `transport`. The address `[::]` serves both IP versions.
    pub fn bind(transport: Transport, address: SocketAddr) -> io::Result<Self> {
        let kind = match transport.has_sessions() {
            true => Type::STREAM,
            false => Type::DGRAM,
        };
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        if address.is_ipv6() {
            // Otherwise net.ipv6.bindv6only would decide whether `[::]` serves IPv4.
            socket.set_only_v6(false)?;
        }
        // The connections of an earlier run must not keep this one from its port.
        socket.set_reuse_address(transport.has_sessions())?;
        socket.bind(&address.into())?;
        if !transport.has_sessions() {
            return Ok(UdpSocket::from(socket).into());
        }
        socket.listen(BACKLOG)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket: Bound::Tcp(socket.into()),
            ..Self::caller(transport)
        })
    }

    /// A link without a socket, which opens sessions and accepts none, or only sends datagrams.
    pub(crate) fn caller(transport: Transport) -> Self {
        Self {
            transport,
            socket: Bound::Nothing,
            is_reserved: false,
        }
    }

    /// Keeps the link apart from the network: no route chooses it, no tap sees it, and it never
    /// uses TLS.
    pub(crate) fn reserved(mut self) -> Self {
        self.is_reserved = true;
        self
    }
}

impl From<UdpSocket> for Listener {
    fn from(socket: UdpSocket) -> Self {
        Self {
            socket: Bound::Udp(socket),
            ..Self::caller(Transport::Udp)
        }
    }
}

struct Port {
    id: LinkId,
    link: Arc<dyn Link>,
    /// Where it listens, if it does.
    local: Option<SocketAddr>,
    is_reserved: bool,
}

/// The links of one agent: those that it was given, and then a caller for TCPCL and one for MTCP.
pub(crate) struct Ports {
    ports: Vec<Port>,
    pub(crate) streams: Arc<Streams>,
}

/// The sockets, for the threads that read them.
#[derive(Default)]
pub(crate) struct Sockets {
    pub(crate) udp: Vec<Arc<Udp>>,
    pub(crate) tcp: Vec<(Arc<Stream>, TcpListener)>,
}

impl Ports {
    pub(crate) fn open(
        listeners: Vec<Listener>,
        node: &NodeId,
        tap: Option<&Arc<dyn Tap>>,
    ) -> io::Result<(Self, Sockets)> {
        let callers = [Transport::Tcpcl, Transport::Mtcp].map(Listener::caller);
        let (mut ports, mut sockets) = (Vec::new(), Sockets::default());
        let streams = Arc::new(Streams::new());
        for (index, listener) in listeners.into_iter().chain(callers).enumerate() {
            let (transport, is_reserved) = (listener.transport, listener.is_reserved);
            let id = LinkId { index, transport };
            let stream =
                |calls| Arc::new(Stream::new(&streams, id, node.clone(), calls, is_reserved));
            let (link, local): (Arc<dyn Link>, _) = match listener.socket {
                Bound::Udp(socket) => {
                    let udp =
                        Arc::new(Udp::new(id, socket, tap.filter(|_| !is_reserved).cloned())?);
                    sockets.udp.push(Arc::clone(&udp));
                    (udp.clone(), Some(udp.local_addr()))
                }
                Bound::Tcp(socket) => {
                    let (stream, local) = (stream(false), socket.local_addr()?);
                    sockets.tcp.push((Arc::clone(&stream), socket));
                    (stream, Some(local))
                }
                Bound::Nothing if transport == Transport::Udp => {
                    (Arc::new(CarefulUdp::default()), None)
                }
                Bound::Nothing => (stream(true), None),
            };
            ports.push(Port {
                id,
                link,
                local,
                is_reserved,
            });
        }
        Ok((Self { ports, streams }, sockets))
    }

    pub(crate) fn get(&self, id: LinkId) -> &dyn Link {
        &*self.ports[id.index].link
    }

    /// Where a link listens, if it does.
    pub(crate) fn local(&self, id: LinkId) -> Option<SocketAddr> {
        self.ports[id.index].local
    }

    pub(crate) fn is_reserved(&self, id: LinkId) -> bool {
        self.ports[id.index].is_reserved
    }

    /// The link by which a route leads to `remote`: a caller, or the UDP socket that suits it best.
    pub(crate) fn choose(&self, transport: Transport, remote: SocketAddr) -> Option<LinkId> {
        let is_usable = |port: &&Port| {
            port.id.transport == transport && port.local.is_none() == transport.has_sessions()
        };
        let unsuited = |port: &&Port| {
            port.local.map(|local| {
                let is_elsewhere = local.ip().is_loopback() != remote.ip().is_loopback();
                (!can_reach(local, remote), is_elsewhere)
            })
        };
        let port = self.network().filter(is_usable).min_by_key(unsuited)?;
        Some(port.id)
    }

    /// Where the agent listens to the network.
    pub(crate) fn listening(&self) -> impl Iterator<Item = (Transport, SocketAddr)> {
        self.network()
            .filter_map(|port| Some((port.id.transport, port.local?)))
    }

    /// The addresses from which datagrams can be sent.
    pub(crate) fn udp_addresses(&self) -> Vec<SocketAddr> {
        let udp = self.listening().filter(|(it, _)| *it == Transport::Udp);
        udp.map(|(_, address)| address).collect()
    }

    /// The counters of all links. A name comes once for each link that has it.
    pub(crate) fn counters(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let own = self.network().flat_map(|port| port.link.counters());
        own.chain(self.streams.counters())
    }

    fn network(&self) -> impl Iterator<Item = &Port> {
        self.ports.iter().filter(|port| !port.is_reserved)
    }
}

impl fmt::Debug for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses = self.listening().map(|(it, address)| it.address(address));
        f.write_str(&addresses.collect::<Vec<_>>().join(", "))
    }
}
