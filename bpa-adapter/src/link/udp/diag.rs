//! Asks Linux how full the buffer of another program's UDP socket is (sock_diag(7)).

use std::io;
use std::net::SocketAddr;

use nix::libc;
use nix::sys::socket::SockProtocol;

use super::netlink::{self, Netlink};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const INET_DIAG_SKMEMINFO: u16 = 7;
/// The length of `inet_diag_msg`, which the attributes follow.
const MESSAGE: usize = 72;

pub(super) struct Diag(Netlink);

impl Diag {
    pub(super) fn open() -> io::Result<Self> {
        Netlink::open_for(SockProtocol::NetlinkSockDiag, 0).map(Self)
    }

    /// The bytes in use and in all, in the socket that gets what `from` sends to `to`. `None` if
    /// there is no such socket, or the kernel does not tell.
    pub(super) fn buffer(&mut self, from: SocketAddr, to: SocketAddr) -> Option<(usize, usize)> {
        let [source, destination] = [from, to].map(|end| {
            let mut octets = netlink::octets(end.ip());
            octets.resize(16, 0);
            octets
        });
        let family = netlink::family(&netlink::octets(to.ip()));
        let wanted = 1 << (INET_DIAG_SKMEMINFO - 1);
        // `inet_diag_req_v2`, for any state, any interface and any cookie.
        let query = [
            &[family, libc::IPPROTO_UDP as u8, wanted, 0][..],
            &[0xff; 4],
            &from.port().to_be_bytes(),
            &to.port().to_be_bytes(),
            &source,
            &destination,
            &[0; 4],
            &[0xff; 8],
        ];
        let request = netlink::request(SOCK_DIAG_BY_FAMILY, &query.concat());
        buffer(&self.0.ask(&request).ok()?)
    }
}

/// Reads the kernel's answer.
pub(crate) fn buffer(message: &[u8]) -> Option<(usize, usize)> {
    let socket = netlink::answer(message)?.ok()?;
    let memory = netlink::attribute(socket.get(MESSAGE..)?, INET_DIAG_SKMEMINFO)?;
    let (used, size) = netlink::word(memory, 0).zip(netlink::word(memory, 4))?;
    Some((used as usize, size as usize))
}
