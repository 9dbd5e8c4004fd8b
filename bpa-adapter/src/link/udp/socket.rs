//! The socket calls on Linux, which tell what the standard library's hide: the address that a
//! datagram was sent to, and which datagrams were lost.

use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;

use nix::errno::Errno;
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, SockaddrStorage,
    getsockopt, recvmmsg, sendmsg, setsockopt, sockopt,
};

use super::netlink::Netlink;
use super::{Ends, Input, SLOT, assumed_capacity};
use crate::link::Reach;
use crate::sync::Lock;

/// How many reads one call makes.
pub(super) const SLOTS: usize = 16;

/// Room for the packet information of both families, and for one error.
const CONTROL_LEN: usize = 192;

/// The errors that stand for an ICMP message.
const REPORTED: [Errno; 10] = [
    Errno::EACCES,
    Errno::ECONNREFUSED,
    Errno::EHOSTDOWN,
    Errno::EHOSTUNREACH,
    Errno::EMSGSIZE,
    Errno::ENETUNREACH,
    Errno::ENONET,
    Errno::ENOPROTOOPT,
    Errno::EOPNOTSUPP,
    Errno::EPROTO,
];

pub(super) struct Socket {
    pub(super) udp: UdpSocket,
    /// `None` if a sandbox forbids it.
    netlink: Lock<Option<Netlink>>,
}

impl Socket {
    pub(super) fn new(udp: UdpSocket) -> io::Result<Self> {
        // Without IP_RECVERR a datagram that a full interface queue drops seems to have been sent.
        // The IPv4 option also governs the IPv4 traffic of an IPv6 socket.
        setsockopt(&udp, sockopt::Ipv4RecvErr, &true)?;
        let local = udp.local_addr()?.ip();
        let has_many_addresses = local.is_unspecified();
        if local.is_ipv6() {
            setsockopt(&udp, sockopt::Ipv6RecvErr, &true)?;
            setsockopt(&udp, sockopt::Ipv6RecvPacketInfo, &has_many_addresses)?;
        } else {
            setsockopt(&udp, sockopt::Ipv4PacketInfo, &has_many_addresses)?;
        }
        // Linux joins datagrams from version 5.0 on.
        let _ = setsockopt(&udp, sockopt::UdpGroSegment, &true);
        let netlink = Lock::new(open_netlink(&udp));
        Ok(Self { udp, netlink })
    }

    pub(super) fn send(&self, hop: Ends, datagrams: &[IoSlice<'_>]) -> io::Result<()> {
        send(&self.udp, hop, datagrams)
    }

    /// Visits the next datagrams or error reports. `WouldBlock` only if there is neither.
    pub(super) fn receive(
        &self,
        buffer: &mut [u8],
        mut visit: impl FnMut(Input<'_>),
    ) -> io::Result<()> {
        // A report fails the ordinary call once, and waits in a queue of its own, unless that was
        // full. So the socket is known to be empty only if both calls say so.
        loop {
            let Err(error) = self.read(buffer, MsgFlags::empty(), &mut visit) else {
                return Ok(());
            };
            match self.read(&mut buffer[..SLOT], MsgFlags::MSG_ERRQUEUE, &mut visit) {
                Err(Errno::EAGAIN) if REPORTED.contains(&error) => {}
                Err(Errno::EAGAIN) => return Err(error.into()),
                report => return Ok(report?),
            }
        }
    }

    fn read(
        &self,
        buffer: &mut [u8],
        flags: MsgFlags,
        visit: &mut dyn FnMut(Input<'_>),
    ) -> nix::Result<()> {
        let slots = buffer.chunks_mut(SLOT).map(|slot| [IoSliceMut::new(slot)]);
        let mut slots: Vec<_> = slots.collect();
        // The kernel shortens the room in each header to what it has used, so none can be used again.
        let mut headers = MultiHeaders::preallocate(slots.len(), Some(vec![0; CONTROL_LEN]));
        let messages = recvmmsg(self.udp.as_raw_fd(), &mut headers, &mut slots, flags, None)?;
        // A fault in one must not cost the others.
        let faults = messages.filter_map(|message| unpack(&message, visit).err());
        faults.last().map_or(Ok(()), Err)
    }

    pub(super) fn reach(&self, hop: Ends) -> Reach {
        let mut netlink = self.netlink.lock();
        let reach = netlink.as_mut().and_then(|netlink| {
            let reach = netlink.reach(hop);
            reach.inspect_err(warn_no_netlink).ok()
        });
        reach.unwrap_or_else(|| {
            // An answer that was not read must not be taken for the next one.
            *netlink = netlink.take().and_then(|_| open_netlink(&self.udp));
            Reach::Open(assumed_capacity(hop.remote.ip()))
        })
    }

    /// How many datagrams the kernel has dropped on arrival, for a full buffer or a bad checksum.
    /// `SO_RXQ_OVFL` would tell only once a later datagram has come.
    pub(super) fn drops(&self) -> u64 {
        let find = || {
            let path = format!("/proc/self/fd/{}", self.udp.as_raw_fd());
            let inode = fs::metadata(path).ok()?.ino().to_string();
            let family = self.udp.local_addr().ok()?.is_ipv6().then_some("6");
            let table = format!("/proc/self/net/udp{}", family.unwrap_or_default());
            let table = fs::read_to_string(table).ok()?;
            let is_ours = |row: &&str| row.split_whitespace().nth(9) == Some(&inode);
            let row = table.lines().find(is_ours)?;
            row.split_whitespace().nth(12)?.parse().ok()
        };
        find().unwrap_or(0)
    }
}

/// Visits what one read has brought. That may be several datagrams, which the kernel has joined.
fn unpack(
    message: &RecvMsg<'_, '_, SockaddrStorage>,
    visit: &mut dyn FnMut(Input<'_>),
) -> nix::Result<()> {
    let remote = message.address.and_then(|address| {
        let four = address.as_sockaddr_in().map(|it| SocketAddr::from(*it));
        four.or(address.as_sockaddr_in6().map(|it| SocketAddr::from(*it)))
    });
    let (remote, mut local) = (remote.ok_or(Errno::EAFNOSUPPORT)?, None);
    let mut size = message.bytes;
    for item in message.cmsgs()? {
        match item {
            ControlMessageOwned::UdpGroSegments(len) => size = len.cast_unsigned() as usize,
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                local = Some(Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into());
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                local = Some(info.ipi6_addr.s6_addr.into());
            }
            ControlMessageOwned::Ipv4RecvErr(report, _)
            | ControlMessageOwned::Ipv6RecvErr(report, _) => {
                let error = io::Error::from_raw_os_error(report.ee_errno.cast_signed());
                visit(Input::Refusal(remote, error));
                return Ok(());
            }
            _ => {}
        }
    }
    let (bytes, ends) = (
        message.iovs().next().unwrap_or_default(),
        Ends { remote, local },
    );
    match size < bytes.len() {
        true => (bytes.chunks(size.max(1))).for_each(|it| visit(Input::Datagram(ends, it))),
        false => visit(Input::Datagram(ends, bytes)),
    }
    Ok(())
}

/// Sends several datagrams by segmentation offload, for which they must be equally long.
pub(super) fn send(udp: &UdpSocket, hop: Ends, datagrams: &[IoSlice<'_>]) -> io::Result<()> {
    // Linux before 4.18 would send them as one.
    static HAS_OFFLOAD: OnceLock<bool> = OnceLock::new();
    let probe = || getsockopt(udp, sockopt::UdpGsoSegment).is_ok();
    if datagrams.len() > 1 && !HAS_OFFLOAD.get_or_init(probe) {
        return Err(io::ErrorKind::Unsupported.into());
    }
    let (fd, to) = (udp.as_raw_fd(), SockaddrStorage::from(hop.remote));
    let size = datagrams.first().map_or(0, |first| first.len() as u16);
    let send = |source: &[ControlMessage<'_>]| {
        let segments = (datagrams.len() > 1).then_some(ControlMessage::UdpGsoSegments(&size));
        let control: Vec<_> = source.iter().copied().chain(segments).collect();
        sendmsg(fd, datagrams, &control, MsgFlags::empty(), Some(&to))
    };
    match hop.local {
        None => send(&[]),
        Some(IpAddr::V4(ip)) => send(&[ControlMessage::Ipv4PacketInfo(&in_pktinfo {
            ipi_ifindex: 0,
            ipi_spec_dst: in_addr {
                s_addr: u32::from_ne_bytes(ip.octets()),
            },
            ipi_addr: in_addr { s_addr: 0 },
        })]),
        Some(IpAddr::V6(ip)) => send(&[ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
            ipi6_ifindex: 0,
            ipi6_addr: in6_addr {
                s6_addr: ip.octets(),
            },
        })]),
    }?;
    Ok(())
}

/// Whether a send failed only because a queue of this host is full.
pub(super) fn is_congestion(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::WouldBlock || error.raw_os_error() == Some(Errno::ENOBUFS as i32)
}

fn open_netlink(udp: &UdpSocket) -> Option<Netlink> {
    let name = getsockopt(udp, sockopt::BindToDevice).unwrap_or_default();
    let device = if_nametoindex(name.as_os_str()).unwrap_or(0);
    Netlink::open(device).inspect_err(warn_no_netlink).ok()
}

fn warn_no_netlink(error: &io::Error) {
    tracing::warn!(
        reason = "no_netlink",
        "cannot ask the kernel about routes and interfaces ({error}), so a bundle that is sent \
         while a cable is out will be lost; allow AF_NETLINK sockets"
    );
}
