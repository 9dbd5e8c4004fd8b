//! A relay that treats bundles as ION 4.1.3 or HDTN 1.3.1 was seen to.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use bp_safe_bpsec::{Bundle, block_type};
use minicbor::bytes::ByteSlice;
use minicbor::{Decoder, Encode};

use super::{LARGE, SMALL, cross, nodes};

/// The type of ION's Quality of Service block.
const ION_QOS: u64 = 193;

fn cbor(value: impl Encode<()>) -> Vec<u8> {
    minicbor::to_vec(value).unwrap()
}

/// A canonical block with no CRC.
fn block(kind: u64, number: u64, flags: u64, data: &[u8]) -> Vec<u8> {
    cbor((kind, number, flags, 0, <&ByteSlice>::from(data)))
}

fn is_security(kind: u64) -> bool {
    [block_type::BIB, block_type::BCB].contains(&kind)
}

/// Whether every security block is of a context from RFC 9173.
fn has_known_contexts(bundle: &Bundle) -> bool {
    let mut security = bundle.blocks().filter(|it| is_security(it.block_type()));
    security.all(|block| {
        let mut decoder = Decoder::new(block.data());
        decoder.skip().unwrap();
        matches!(decoder.i64(), Ok(1 | 2))
    })
}

/// The CRC-16 of X.25.
fn crc16(bytes: &[u8]) -> u16 {
    let shift = |crc: u16, _| (crc >> 1) ^ ((crc & 1) * 0x8408);
    !(bytes.iter()).fold(!0, |crc, &byte| (0..8).fold(crc ^ u16::from(byte), shift))
}

/// The bundle's primary block with a CRC-16, for a fragment if an offset and a total are given.
fn ion_primary(bundle: &Bundle, position: Option<[u64; 2]>) -> Vec<u8> {
    let original = bundle.primary_block();
    let mut decoder = Decoder::new(original);
    decoder.array().unwrap();
    // ION encodes all fields again, and keeps only 32 bits of the sequence number.
    assert!(u32::try_from(bundle.timestamp().sequence).is_ok());
    // The version, flags and CRC type come first, and then five fields that stay as they are.
    let [start, end] = [3, 5].map(|fields| {
        (0..fields).for_each(|_| decoder.skip().unwrap());
        decoder.position()
    });
    let (head, flags) = match position {
        Some(_) => (0x8b, bundle.flags() | Bundle::IS_FRAGMENT),
        None => (0x89, bundle.flags()),
    };
    let mut primary = [&[head, 7], &cbor(flags)[..], &[1], &original[start..end]].concat();
    primary.extend(position.into_iter().flatten().flat_map(cbor));
    primary.push(0x42);
    let crc = crc16(&[&primary[..], &[0, 0]].concat());
    primary.extend(crc.to_be_bytes());
    primary
}

/// The bundle's extension blocks and the three that ION adds. In the fragments that ION makes, only
/// security blocks keep their numbers.
fn ion_extensions(bundle: &Bundle, is_cut: bool) -> Vec<u8> {
    let mut blocks: Vec<_> = (bundle.blocks())
        .filter(|it| ![block_type::PAYLOAD, block_type::PREVIOUS_NODE].contains(&it.block_type()))
        .map(|it| (it.block_type(), it.number(), it.flags(), it.data().to_vec()))
        .collect();
    let added = [
        (block_type::PREVIOUS_NODE, 0x10, cbor((2, (9, 0)))),
        (ION_QOS, 1, cbor([0; 4])),
        (block_type::BUNDLE_AGE, 1, cbor(9)),
    ];
    for (kind, flags, data) in added {
        if blocks.iter().all(|present| present.0 != kind) {
            let last = blocks.iter().map(|present| present.1).max();
            blocks.push((kind, last.unwrap_or(1) + 1, flags, data));
        }
    }
    let encode = |(kind, number, flags, data): (u64, u64, u64, Vec<u8>)| {
        let keeps_number = !is_cut || is_security(kind);
        block(kind, if keeps_number { number } else { 0 }, flags, &data)
    };
    blocks.into_iter().flat_map(encode).collect()
}

/// What ION sends on a link that takes payloads of up to `max_payload` bytes.
fn ion(bundle: &Bundle, max_payload: usize) -> Vec<Vec<u8>> {
    let length = bundle.payload().len();
    let is_cut = length > max_payload;
    let (start, total) =
        (bundle.fragment()).map_or((0, length as u64), |it| (it.offset, it.total_len));
    let flags = bundle.block_of_type(block_type::PAYLOAD).unwrap().flags();
    let offsets = (start..).step_by(max_payload);
    let pieces = bundle.payload().chunks(max_payload).zip(offsets);
    let encode = |(piece, offset)| {
        let position = (is_cut || bundle.fragment().is_some()).then_some([offset, total]);
        let primary = ion_primary(bundle, position);
        let payload = block(block_type::PAYLOAD, 1, flags, piece);
        let extensions = ion_extensions(bundle, is_cut);
        [vec![0x9f], primary, extensions, payload, vec![0xff]].concat()
    };
    pieces.map(encode).collect()
}

/// HDTN leaves the primary block alone, and drops every fragment.
fn hdtn(bundle: &Bundle) -> Vec<Vec<u8>> {
    let whole = bundle.fragment().is_none();
    Vec::from_iter(whole.then(|| bundle.as_bytes().to_vec()))
}

/// Ends the relay's threads when it is dropped, also by a failing test.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

/// Exchanges payloads through a relay that sends what `treat` makes of each bundle. Like both
/// agents, it drops unknown security contexts, and sends from a port on which it does not listen.
fn cross_a_relay(sizes: &[usize], treat: impl Fn(&Bundle) -> Vec<Vec<u8>> + Sync) {
    let nodes = nodes();
    let routes: [(String, SocketAddr); 2] =
        (nodes.each_ref()).map(|node| (node.id.trim_end_matches('0').to_owned(), node.address));
    let [inlet, outlet] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    // Room for the largest payload, so that a busy machine loses none of it here.
    let buffers = socket2::SockRef::from(&inlet);
    buffers.set_recv_buffer_size(4 << 20).unwrap();
    let pause = Duration::from_millis(50);
    inlet.set_read_timeout(Some(pause)).unwrap();
    let stopped = AtomicBool::new(false);
    let relay = || {
        let mut buffer = vec![0; 65_536];
        while !stopped.load(Ordering::SeqCst) {
            let Ok(length) = inlet.recv(&mut buffer) else {
                continue;
            };
            let bundle = Bundle::parse(&buffer[..length]).unwrap();
            let destination = bundle.destination().to_string();
            let route = routes.iter().find(|(to, _)| destination.starts_with(to));
            if let Some((_, address)) = route.filter(|_| has_known_contexts(&bundle)) {
                for datagram in treat(&bundle) {
                    outlet.send_to(&datagram, address).unwrap();
                }
            }
        }
    };
    thread::scope(|scope| {
        let _stop = Stop(&stopped);
        scope.spawn(relay);
        cross(nodes, inlet.local_addr().unwrap(), sizes);
    });
}

#[test]
fn payloads_cross_a_relay_like_ion() {
    cross_a_relay(&[&SMALL[..], &LARGE].concat(), |it| ion(it, 65_536));
}

#[test]
fn payloads_cross_a_relay_that_fragments_like_ion() {
    cross_a_relay(&[&SMALL[..], &LARGE].concat(), |it| ion(it, 10_000));
}

#[test]
fn pdus_cross_a_relay_that_fragments_like_ion() {
    cross_a_relay(&[5, 1_000], |it| ion(it, 100));
}

#[test]
fn payloads_of_one_datagram_cross_a_relay_like_hdtn() {
    cross_a_relay(&SMALL, hdtn);
}
