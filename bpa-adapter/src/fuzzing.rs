//! The private parsers, for the fuzz targets. This is no part of the public interface.

use bp_safe_bpsec::NodeId;

use crate::agent::bridge::frame::{self, Unread};
use crate::link::Reach;
use crate::link::stream::feed::Feed;
use crate::link::udp::{Ends, netlink, packet};
use crate::settings::Transport;

/// The bundle that the UDP link finds in a datagram.
pub fn udp_bundle(datagram: &[u8]) -> Option<&[u8]> {
    packet::bundle(datagram).ok()?
}

/// Takes the source and the PDU of a bridge's first item off `input`, if all of it is there.
pub fn bridge_item<'a>(input: &mut &'a [u8]) -> Result<Option<[&'a [u8]; 2]>, String> {
    match frame::decode(input) {
        Ok(arrival) => Ok(Some([arrival.source, arrival.pdu])),
        Err(Unread::Incomplete) => Ok(None),
        Err(Unread::Invalid(why)) => Err(why),
    }
}

/// Whether the UDP link would send, if the kernel gave these answers.
pub fn is_open(mut answer: impl FnMut() -> Vec<u8>) -> bool {
    let (remote, local) = (([192, 0, 2, 1], 4556).into(), Some([192, 0, 2, 2].into()));
    let reach = netlink::reach(Ends { remote, local }, 0, |_| Ok(answer()));
    matches!(reach, Ok(Reach::Open(_)))
}

/// The bundles that an established session finds in `chunks`, and what it answers. Two transfers of
/// its own are under way, and it accepts the bundles whose length is even.
pub fn session<'a>(
    transport: Transport,
    node: NodeId,
    mut chunks: impl Iterator<Item = &'a [u8]>,
) -> (Vec<Vec<u8>>, Vec<u8>) {
    let (mut feed, mut bundles) = (Feed::new(transport, node, 4), Vec::new());
    let _handovers = [feed.send(b"abcdef"), feed.send(b"g")];
    let _ = feed.write();
    let _ = chunks.try_for_each(|chunk| feed.read(chunk));
    for (bundle, ack) in feed.received() {
        if bundle.len().is_multiple_of(2) {
            ack.accept();
        }
        bundles.push(bundle);
    }
    (bundles, feed.write().unwrap_or_default())
}

/// What a gateway makes of the kernel's answer about its agent's socket.
pub fn socket_buffer(answer: &[u8]) -> Option<(usize, usize)> {
    crate::link::udp::diag::buffer(answer)
}
