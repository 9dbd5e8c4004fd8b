//! The socket calls on systems other than Linux. They tell nothing of what the host loses.

use std::io::{self, ErrorKind, IoSlice};
use std::net::UdpSocket;

use super::{Ends, Input, assumed_capacity};
use crate::link::Reach;

/// How many reads one call makes.
pub(super) const SLOTS: usize = 1;

pub(super) struct Socket {
    pub(super) udp: UdpSocket,
}

impl Socket {
    pub(super) fn new(udp: UdpSocket) -> io::Result<Self> {
        Ok(Self { udp })
    }

    pub(super) fn send(&self, hop: Ends, datagrams: &[IoSlice<'_>]) -> io::Result<()> {
        match datagrams {
            [datagram] => self.udp.send_to(datagram, hop.remote).map(drop),
            _ => Err(ErrorKind::Unsupported.into()),
        }
    }

    pub(super) fn receive(
        &self,
        buffer: &mut [u8],
        mut visit: impl FnMut(Input<'_>),
    ) -> io::Result<()> {
        let local = None;
        loop {
            match self.udp.recv_from(buffer) {
                Ok((len, remote)) => {
                    visit(Input::Datagram(Ends { remote, local }, &buffer[..len]));
                    return Ok(());
                }
                // Some systems report here that an earlier datagram found no listener.
                Err(error) if error.kind() == ErrorKind::ConnectionReset => {}
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {}
                Err(error) => return Err(error),
            }
        }
    }

    pub(super) fn reach(&self, hop: Ends) -> Reach {
        Reach::Open(assumed_capacity(hop.remote.ip()))
    }

    pub(super) fn drops(&self) -> u64 {
        0
    }
}

pub(super) fn is_congestion(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock
}
