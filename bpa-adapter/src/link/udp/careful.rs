//! UDP from a gateway to its agent, which must lose nothing although nothing is acknowledged.
//!
//! On loopback the kernel knows all that is needed. It says within the call that sends whether a
//! socket has taken the datagram, and it says how much room that socket has left.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bp_safe_bpsec::Buffer;

#[cfg(target_os = "linux")]
use super::diag::Diag;
use super::{MAX_DATAGRAM, assumed_capacity};
use crate::link::stream::Handover;
use crate::link::{Hop, Link, Reach};
use crate::sync::Lock;

/// Where the kernel does not tell, the agent is taken to make this much room in this time.
const ASSUMED_ROOM: usize = 128 << 10;
const ASSUMED_TIME: Duration = Duration::from_millis(50);

/// Another host sends one ICMP error a second. Whatever came sooner would seem to have arrived.
const REMOTE_RETRY: Duration = Duration::from_millis(1100);

/// A link that only sends, to one address at a time.
#[derive(Default)]
pub(crate) struct CarefulUdp(Lock<Option<Connected>>);

struct Connected {
    /// Connected, so that it learns of ICMP errors.
    socket: UdpSocket,
    to: SocketAddr,
    #[cfg(target_os = "linux")]
    diag: Option<(Diag, SocketAddr)>,
    /// How much more the agent's socket is known to hold.
    room: usize,
    assumed_at: Option<Instant>,
    /// Why datagrams that were sent earlier are lost, and until when no more are tried.
    loss: Option<(String, Instant)>,
}

impl Connected {
    fn open(to: SocketAddr) -> io::Result<Self> {
        let from: IpAddr = match to.ip() {
            ip if ip.is_loopback() => ip,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        // The system could otherwise give this socket the port of an agent that is down.
        let first = UdpSocket::bind((from, 0))?;
        let socket = match first.local_addr()?.port() == to.port() {
            true => UdpSocket::bind((from, 0))?,
            false => first,
        };
        socket.connect(to)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            #[cfg(target_os = "linux")]
            diag: Diag::open().ok().zip(socket.local_addr().ok()),
            socket,
            to,
            room: 0,
            assumed_at: None,
            loss: None,
        })
    }

    /// Has `send` pass `count` datagrams of `len` bytes to the socket, if the agent has room for them.
    fn send(
        &mut self,
        (len, count): (usize, usize),
        send: impl FnOnce(&UdpSocket) -> io::Result<()>,
    ) -> io::Result<()> {
        let (is_local, least) = (self.to.ip().is_loopback(), cost(len));
        let cost = least * count;
        if is_local && self.room < cost {
            self.measure_room(least);
            if self.room < cost {
                let why = "the agent does not read what it has been sent";
                return Err(io::Error::new(ErrorKind::WouldBlock, why));
            }
        }
        match send(&self.socket) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Unsupported) =>
            {
                Err(error)
            }
            // The error may be about any earlier datagram.
            Err(error) => Err(self.note_loss(error)),
            Ok(()) if is_local => {
                self.socket.take_error()?.map(explain).map_or(Ok(()), Err)?;
                self.room -= cost;
                Ok(())
            }
            Ok(()) => Ok(()),
        }
    }

    fn measure_room(&mut self, wanted: usize) {
        #[cfg(target_os = "linux")]
        if let Some((diag, from)) = &mut self.diag
            && let Some((used, size)) = diag.buffer(*from, self.to)
        {
            // An empty buffer takes one datagram of any size.
            let size = if used == 0 { size.max(wanted) } else { size };
            self.room = size.saturating_sub(used);
            return;
        }
        if (self.assumed_at).is_none_or(|at| at.elapsed() >= ASSUMED_TIME) {
            (self.room, self.assumed_at) = (ASSUMED_ROOM.max(wanted), Some(Instant::now()));
        }
    }

    fn note_loss(&mut self, error: io::Error) -> io::Error {
        let (error, mut until) = (explain(error), Instant::now());
        if !self.to.ip().is_loopback() {
            until += REMOTE_RETRY;
        }
        self.loss = Some((error.to_string(), until));
        error
    }
}

/// The most that Linux charges a socket for a datagram. It rounds a small one up to a power of two.
fn cost(len: usize) -> usize {
    len + len.min(16 << 10) + 1200
}

fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::ConnectionRefused => io::Error::new(error.kind(), "nothing listens there"),
        _ => error,
    }
}

impl Link for CarefulUdp {
    fn max_len(&self) -> usize {
        MAX_DATAGRAM
    }

    fn send(&self, hop: Hop, bundle: Arc<Buffer>) -> io::Result<Option<Arc<Handover>>> {
        let send = |socket: &UdpSocket| socket.send(&bundle).map(drop);
        match &mut *self.0.lock() {
            Some(way) if way.to == hop.remote => way,
            other => other.insert(Connected::open(hop.remote)?),
        }
        .send((bundle.len(), 1), send)?;
        Ok(None)
    }

    #[cfg(target_os = "linux")]
    fn send_together(&self, hop: Hop, datagrams: &[Arc<Buffer>]) -> io::Result<()> {
        let len = datagrams.first().map_or(0, |it| it.len());
        let fits = len * datagrams.len() <= MAX_DATAGRAM && hop.remote.ip().is_loopback();
        let mut way = self.0.lock();
        let way = way.as_mut().filter(|way| fits && way.to == hop.remote);
        let slices: Vec<_> = datagrams.iter().map(|it| io::IoSlice::new(it)).collect();
        let ends = super::Ends {
            remote: hop.remote,
            local: None,
        };
        // On loopback no error is left over from an earlier call, so this one concerns the offload.
        let send = |socket: &UdpSocket| {
            super::socket::send(socket, ends, &slices).map_err(|_| ErrorKind::Unsupported.into())
        };
        (way.ok_or(ErrorKind::Unsupported)?).send((len, slices.len()), send)
    }

    fn reach(&self, hop: Hop) -> Reach {
        if let Some(way) = self.0.lock().as_mut().filter(|way| way.to == hop.remote) {
            if let Ok(Some(error)) = way.socket.take_error() {
                way.note_loss(error);
            }
            if let Some((why, until)) = way.loss.clone() {
                way.loss.take_if(|_| until <= Instant::now());
                return Reach::Closed(why);
            }
        }
        Reach::Open(assumed_capacity(hop.remote.ip()))
    }
}
