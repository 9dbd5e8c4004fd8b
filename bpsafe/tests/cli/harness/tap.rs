//! A relay between two daemons that records what passes.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// Forwards datagrams to one address, from a port of its own, and keeps a copy of each.
pub(crate) struct Tap {
    /// Where senders are to be pointed.
    pub(crate) address: SocketAddr,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    seen: Mutex<Vec<Vec<u8>>>,
    stopped: AtomicBool,
}

impl Tap {
    pub(crate) fn to(target: SocketAddr) -> Self {
        let socket = UdpSocket::bind((target.ip(), 0)).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(50)))
            .unwrap();
        let address = socket.local_addr().unwrap();
        let shared = Arc::new(Shared::default());
        let state = Arc::clone(&shared);
        let thread = thread::spawn(move || {
            let mut buffer = vec![0; 65_536];
            while !state.stopped.load(Ordering::SeqCst) {
                let Ok(length) = socket.recv(&mut buffer) else {
                    continue;
                };
                state.seen.lock().unwrap().push(buffer[..length].to_vec());
                socket.send_to(&buffer[..length], target).unwrap();
            }
        });
        Self {
            address,
            shared,
            thread: Some(thread),
        }
    }

    /// Every datagram so far.
    pub(crate) fn datagrams(&self) -> Vec<Vec<u8>> {
        self.shared.seen.lock().unwrap().clone()
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::SeqCst);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
