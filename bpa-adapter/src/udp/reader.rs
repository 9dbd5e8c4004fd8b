//! The thread that drains the socket, and does nothing else.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::time::Duration;

use socket2::SockRef;

use super::Shared;

/// The bytes of datagrams that may wait for the worker: five seconds at the default rate.
pub(super) const INGRESS_QUEUE: usize = 64 << 20;

/// Asks for the largest socket buffers that the system grants, up to 16 MiB.
pub(super) fn prepare(socket: &std::net::UdpSocket) -> io::Result<()> {
    let options = SockRef::from(socket);
    // Linux grants less than is asked for, while other systems refuse.
    let sizes = || (16..=24).rev().map(|bits| 1 << bits);
    sizes().find(|size| options.set_recv_buffer_size(*size).is_ok());
    sizes().find(|size| options.set_send_buffer_size(*size).is_ok());
    socket.set_nonblocking(true)
}

pub(super) async fn run(shared: &Shared, socket: tokio::net::UdpSocket) {
    let mut buffer = vec![0; 1 << 16];
    loop {
        match socket.recv_from(&mut buffer).await {
            Ok((len, origin)) => queue(shared, canonical(origin), &buffer[..len]),
            // Some systems report here that an earlier datagram found no listener.
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::ConnectionReset | io::ErrorKind::ConnectionRefused
                ) => {}
            Err(error) => {
                tracing::warn!(
                    reason = "receive_failed",
                    "cannot receive on {}: {error}",
                    shared.local
                );
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

fn queue(shared: &Shared, origin: SocketAddr, datagram: &[u8]) {
    let item = (origin, datagram.to_vec());
    let dropped = shared.ingress.lock().push(origin, item, datagram.len());
    shared
        .tally
        .datagrams_received
        .fetch_add(1, Ordering::Relaxed);
    shared
        .tally
        .datagrams_overrun
        .fetch_add(dropped, Ordering::Relaxed);
    shared.work.notify_one();
}

/// A socket for both families shows an IPv4 sender as a mapped IPv6 address.
fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip if ip.is_ipv4() => SocketAddr::new(ip, address.port()),
        _ => address,
    }
}
