//! Asks Linux what would become of a datagram: its route, its interface and its neighbour.
//!
//! A send succeeds although the interface has no carrier, or the neighbour does not answer ARP.
//! Only rtnetlink(7) tells. Three fixed requests are written here because the netlink crates
//! decode every attribute of a reply, and fail on those that a newer kernel has changed.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};

use super::{Ends, assumed_capacity, capacity};
use crate::link::Reach;

/// The lengths of `nlmsghdr`, `rtmsg`, `ifinfomsg` and `ndmsg`.
const HEADER: usize = 16;
const ROUTE: usize = 12;
const INTERFACE: usize = 16;
const NEIGHBOUR: usize = 12;

const RTA_VIA: u16 = 18;
const RTAX_MTU: u16 = 2;

/// The queueing disciplines that take or refuse a burst as a whole. One that shapes traffic cuts it
/// up first, and may drop some of its datagrams without a word.
const PLAIN_QUEUES: [&[u8]; 5] = [b"noqueue", b"pfifo_fast", b"fq", b"fq_codel", b"mq"];

/// The kernel's answer: a message without its header, or an error number.
type Answer = Result<Vec<u8>, Errno>;

pub(super) struct Netlink {
    socket: OwnedFd,
    /// The index of the interface or VRF to which the UDP socket is bound, or 0.
    device: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub(super) fn open(device: u32) -> io::Result<Self> {
        Self::open_for(SockProtocol::NetlinkRoute, device)
    }

    pub(super) fn open_for(protocol: SockProtocol, device: u32) -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        Ok(Self {
            socket: socket::socket(AddressFamily::Netlink, SockType::Raw, flags, protocol)?,
            device,
            buffer: vec![0; 16 << 10],
        })
    }

    pub(super) fn reach(&mut self, hop: Ends) -> io::Result<Reach> {
        reach(hop, self.device, |request| self.ask(request))
    }

    /// The kernel answers within the call that sends.
    pub(super) fn ask(&mut self, request: &[u8]) -> io::Result<Vec<u8>> {
        let fd = self.socket.as_raw_fd();
        socket::send(fd, request, MsgFlags::empty())?;
        let len = socket::recv(fd, &mut self.buffer, MsgFlags::empty())?;
        Ok(self.buffer[..len].to_vec())
    }
}

/// Puts the three questions to `kernel`.
pub(crate) fn reach(
    hop: Ends,
    device: u32,
    mut kernel: impl FnMut(&[u8]) -> io::Result<Vec<u8>>,
) -> io::Result<Reach> {
    let mut ask = |kind, body: &[u8]| answer(&kernel(&request(kind, body))?).ok_or_else(malformed);
    let route = match ask(libc::RTM_GETROUTE, &route_query(hop, device))? {
        // The link sends from another address once this one has gone.
        Err(_) if hop.local.is_some() => ask(
            libc::RTM_GETROUTE,
            &route_query(Ends { local: None, ..hop }, device),
        )?,
        route => route,
    };
    // A rule may route by what this request does not say, so only a send can tell.
    let Ok(route) = route else {
        return Ok(Reach::Unknown(assumed_capacity(hop.remote.ip())));
    };
    let route = route.get(ROUTE..).unwrap_or_default();
    let index = attribute(route, libc::RTA_OIF).and_then(|value| word(value, 0));
    let index = index.ok_or_else(malformed)?.to_ne_bytes();
    let via = || attribute(route, RTA_VIA)?.get(2..);
    let gateway = attribute(route, libc::RTA_GATEWAY).or_else(via);

    let Ok(link) = ask(libc::RTM_GETLINK, &[[0; 4], index, [0; 4], [0; 4]].concat())? else {
        return Ok(Reach::Closed("its interface has gone".into()));
    };
    let flags = word(&link, 8).ok_or_else(malformed)?.cast_signed();
    let link = link.get(INTERFACE..).unwrap_or_default();
    const WORKING: i32 = libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP;
    if flags & WORKING != WORKING {
        let name = attribute(link, libc::IFLA_IFNAME).unwrap_or_default();
        let name = name.strip_suffix(&[0]).unwrap_or(name).escape_ascii();
        return Ok(Reach::Closed(format!("interface {name} has no carrier")));
    }
    let of_path = attribute(route, libc::RTA_METRICS).and_then(|it| attribute(it, RTAX_MTU));
    let mtus = [of_path, attribute(link, libc::IFLA_MTU)];
    let mtu = mtus.iter().filter_map(|mtu| word((*mtu)?, 0)).min();
    let has_neighbours =
        flags & (libc::IFF_NOARP | libc::IFF_POINTOPOINT | libc::IFF_LOOPBACK) == 0;
    // A tunnel hides the routers that it crosses.
    let is_routed = gateway.is_some() || (!has_neighbours && flags & libc::IFF_LOOPBACK == 0);
    let remote = hop.remote.ip();
    let mut capacity = capacity(remote, mtu.ok_or_else(malformed)? as usize, is_routed);
    let queue = attribute(link, libc::IFLA_QDISC).and_then(|name| name.strip_suffix(&[0]));
    capacity.takes_bursts = queue.is_some_and(|name| PLAIN_QUEUES.contains(&name));
    if !has_neighbours {
        return Ok(Reach::Open(capacity));
    }

    let next = gateway.map_or_else(|| octets(remote), <[u8]>::to_vec);
    let mut query = [[family(&next), 0, 0, 0], index, [0; NEIGHBOUR - 8]].concat();
    put(&mut query, libc::NDA_DST, &next);
    Ok(match ask(libc::RTM_GETNEIGH, &query)? {
        Ok(neighbour) => match half_word(&neighbour, 8).ok_or_else(malformed)? {
            libc::NUD_INCOMPLETE => Reach::Searching,
            libc::NUD_NONE | libc::NUD_FAILED => Reach::Unknown(capacity),
            _ => Reach::Open(capacity),
        },
        Err(Errno::ENOENT) => Reach::Unknown(capacity),
        // Linux answers this request from version 5.0 on.
        Err(_) => Reach::Open(capacity),
    })
}

fn route_query(hop: Ends, device: u32) -> Vec<u8> {
    let remote = octets(hop.remote.ip());
    let bits = 8 * remote.len() as u8;
    let mut query = vec![0; ROUTE];
    (query[0], query[1]) = (family(&remote), bits);
    put(&mut query, libc::RTA_DST, &remote);
    if let Some(local) = hop.local.map(octets).filter(|it| it.len() == remote.len()) {
        query[2] = bits;
        put(&mut query, libc::RTA_SRC, &local);
    }
    let device = match hop.remote {
        SocketAddr::V6(scoped) if scoped.scope_id() != 0 => scoped.scope_id(),
        _ => device,
    };
    put(&mut query, libc::RTA_OIF, &device.to_ne_bytes());
    query
}

pub(super) fn request(kind: u16, body: &[u8]) -> Vec<u8> {
    let len = ((HEADER + body.len()) as u32).to_ne_bytes();
    let flags = (libc::NLM_F_REQUEST as u16).to_ne_bytes();
    [&len[..], &kind.to_ne_bytes(), &flags, &[0; 8], body].concat()
}

pub(super) fn answer(message: &[u8]) -> Option<Answer> {
    let body = message.get(HEADER..)?;
    Some(match i32::from(half_word(message, 4)?) {
        libc::NLMSG_ERROR => Err(Errno::from_raw(word(body, 0)?.cast_signed().wrapping_neg())),
        _ => Ok(body.to_vec()),
    })
}

/// Appends an attribute. Every value here is a whole number of words long.
fn put(message: &mut Vec<u8>, kind: u16, value: &[u8]) {
    message.extend((4 + value.len() as u16).to_ne_bytes());
    message.extend(kind.to_ne_bytes());
    message.extend(value);
}

pub(super) fn attribute(mut attributes: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let len = usize::from(half_word(attributes, 0)?);
        let value = attributes.get(4..len)?;
        if half_word(attributes, 2)? & libc::NLA_TYPE_MASK as u16 == kind {
            return Some(value);
        }
        attributes = attributes.get(len.next_multiple_of(4)..)?;
    }
}

fn half_word(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub(super) fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub(super) fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    }
}

pub(super) fn family(octets: &[u8]) -> u8 {
    match octets.len() {
        4 => libc::AF_INET as u8,
        _ => libc::AF_INET6 as u8,
    }
}

fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "its answer is not understood")
}
