//! The private parsers, for the fuzz targets. This is no part of the public interface.

use crate::link::udp::{netlink, packet};
use crate::link::{Hop, Reach};

/// The bundle that the UDP link finds in a datagram.
pub fn udp_bundle(datagram: &[u8]) -> Option<&[u8]> {
    packet::bundle(datagram).ok()?
}

/// Whether the UDP link would send, if the kernel gave these answers.
pub fn is_open(mut answer: impl FnMut() -> Vec<u8>) -> bool {
    let (remote, local) = (([192, 0, 2, 1], 4556).into(), Some([192, 0, 2, 2].into()));
    let reach = netlink::reach(Hop { remote, local }, 0, |_| Ok(answer()));
    matches!(reach, Ok(Reach::Open(_)))
}
