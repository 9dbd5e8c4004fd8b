//! Watching an agent.

use std::net::SocketAddr;

use crate::event::Event;

/// Which way a datagram went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// The agent received it.
    In,
    /// The agent sent it.
    Out,
}

/// Sees an agent's traffic and events. It runs on the agent's threads, and slows them if it blocks.
pub trait Tap: Send + Sync {
    /// A datagram was received or sent.
    fn datagram(&self, direction: Direction, local: SocketAddr, remote: SocketAddr, bytes: &[u8]) {
        let _ = (direction, local, remote, bytes);
    }

    /// The node raised an event.
    fn event(&self, event: &Event) {
        let _ = event;
    }
}
