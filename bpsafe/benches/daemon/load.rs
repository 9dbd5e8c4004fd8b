//! The source and the sink, which are the same for both sides of a ratio.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use bp_safe_adapter::Clock;
use bp_safe_bpsec::{Buffer, Bundle, BundleBuilder, Eid, Timestamp};
use socket2::SockRef;

use crate::measure::{Case, time};

/// What has not arrived after this long a silence is lost.
const SILENCE: Duration = Duration::from_secs(1);
const DESTINATION: Eid = Eid::ipn(0, 2, 1);

#[derive(Clone, Copy)]
pub(crate) struct Load {
    /// The bytes of a payload.
    pub(crate) size: usize,
    /// How many are under way. UDP has no flow control of its own.
    pub(crate) window: usize,
    /// How many one round sends.
    count: usize,
}

impl Load {
    pub(crate) const fn new(size: usize, window: usize, count: usize) -> Self {
        Self {
            size,
            window,
            count,
        }
    }

    /// Keeps the window full, and returns the nanoseconds for each payload that arrived.
    pub(crate) fn round(
        self,
        mut send: impl FnMut(usize),
        mut receive: impl FnMut() -> bool,
    ) -> f64 {
        let (mut sent, mut ended, mut arrived) = (0, 0, 0);
        let total = time(1, || {
            while ended < self.count {
                while sent < self.count.min(ended + self.window) {
                    send(sent);
                    sent += 1;
                }
                match receive() {
                    true => (ended, arrived) = (ended + 1, arrived + 1),
                    false => ended = sent,
                }
            }
        });
        assert!(arrived > 0, "nothing arrived");
        total / f64::from(arrived)
    }

    /// Sends bundles from node 1 to node 2 into `entry`, and takes them from `sink`. The case owns
    /// `path`, which is whatever lies between.
    pub(crate) fn through(
        self,
        entry: SocketAddr,
        sink: UdpSocket,
        path: impl Sized + 'static,
    ) -> Case {
        let (source, payload, mut sequence) = (socket(), vec![7; self.size], 0..);
        source.connect(entry).unwrap();
        sink.set_read_timeout(Some(SILENCE)).unwrap();
        let mut buffer = vec![0; 1 << 16];
        Box::new(move || {
            let (_path, now) = (&path, Clock::System.read().unwrap());
            let build = |number| bundle(Timestamp::new(now, number), &payload);
            let bundles: Vec<_> = sequence.by_ref().take(self.count).map(build).collect();
            self.round(
                |at| assert!(source.send(&bundles[at]).is_ok()),
                || sink.recv(&mut buffer).is_ok_and(|len| len > self.size),
            )
        })
    }
}

/// Waits until the way from `entry` to `sink` is open, and says whether it encrypts payloads.
pub(crate) fn arrives_encrypted(entry: SocketAddr, sink: &UdpSocket) -> bool {
    let (mut buffer, mut is_encrypted) = ([0; 1024], None);
    sink.set_read_timeout(Some(SILENCE)).unwrap();
    for number in 0..20 {
        let bundle = bundle(
            Timestamp::new(Clock::System.read().unwrap(), number),
            b"probe",
        );
        socket().send_to(&bundle, entry).unwrap();
        while let Ok(len) = sink.recv(&mut buffer) {
            let arrived = Bundle::parse(&buffer[..len]).unwrap();
            if *arrived.destination() == DESTINATION {
                is_encrypted = Some(arrived.is_encrypted(1));
            }
        }
        if let Some(is_encrypted) = is_encrypted {
            return is_encrypted;
        }
    }
    panic!("nothing arrived");
}

fn bundle(timestamp: Timestamp, payload: &[u8]) -> Buffer {
    BundleBuilder::new(Eid::ipn(0, 1, 1), DESTINATION, timestamp).build(payload)
}

pub(crate) fn socket() -> UdpSocket {
    socket_at("127.0.0.1:0")
}

/// With buffers as large as the daemon's.
pub(crate) fn socket_at(address: &str) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    SockRef::from(&socket)
        .set_recv_buffer_size(4 << 20)
        .unwrap();
    SockRef::from(&socket)
        .set_send_buffer_size(4 << 20)
        .unwrap();
    socket
}

pub(crate) fn address(socket: &UdpSocket) -> SocketAddr {
    socket.local_addr().unwrap()
}
