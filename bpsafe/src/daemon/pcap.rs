//! `run --pcap`: the daemon's datagrams in the classic capture format, as raw IP packets.

use std::fs::File;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use bp_safe_adapter::udp::{Direction, Tap};
use bp_safe_config::clock;

const MAGIC: u32 = 0xa1b2_c3d4;
const SNAP_LENGTH: u32 = 262_144;
const LINKTYPE_RAW: u32 = 101;
const UDP: u8 = 17;
const UDP_HEADER: usize = 8;
const IPV4_HEADER: usize = 20;
const TTL: u8 = 64;

/// An open capture file. Each packet is one write, so the file can be read while it grows.
pub(super) struct Capture {
    /// `None` once a write has failed: the file may end within a packet.
    file: Mutex<Option<File>>,
}

impl Capture {
    /// Replaces the file. A new one is for its owner only, since not every payload is encrypted.
    pub(super) fn create(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        let mut file = options
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(path)?;
        let version = u32::from_le_bytes([2, 0, 4, 0]);
        let header = [MAGIC, version, 0, 0, SNAP_LENGTH, LINKTYPE_RAW];
        file.write_all(header.map(u32::to_le_bytes).as_flattened())?;
        Ok(Self {
            file: Mutex::new(Some(file)),
        })
    }
}

impl Tap for Capture {
    /// Appends a datagram. A failed write ends the capture, and not the daemon.
    fn datagram(&self, direction: Direction, local: SocketAddr, remote: SocketAddr, bytes: &[u8]) {
        let (from, to) = match direction {
            Direction::In => (remote, local),
            _ => (local, remote),
        };
        let time = clock::since_unix_epoch();
        let Some(packet) = packet(from, to, bytes) else {
            return;
        };
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(Err(error)) = file
            .as_mut()
            .map(|file| file.write_all(&entry(time, &packet)))
        {
            tracing::error!("the capture has stopped: {error}");
            *file = None;
        }
    }
}

fn entry(time: Duration, packet: &[u8]) -> Vec<u8> {
    let length = packet.len() as u32;
    let header = [time.as_secs() as u32, time.subsec_micros(), length, length];
    [header.map(u32::to_le_bytes).as_flattened(), packet].concat()
}

/// Rebuilds the IP and UDP headers that the socket hides. `None` if they cannot hold the datagram.
fn packet(from: SocketAddr, to: SocketAddr, datagram: &[u8]) -> Option<Vec<u8>> {
    let length = u16::try_from(UDP_HEADER + datagram.len()).ok()?;
    let (mut packet, addresses) = match (ipv4(from, to), ipv4(to, from)) {
        (Some(source), Some(destination)) => {
            let addresses = [source, destination].concat();
            let total = u16::try_from(IPV4_HEADER + usize::from(length)).ok()?;
            let fields = [0, 0, 0, 0, TTL, UDP, 0, 0];
            let mut header = [&[0x45, 0][..], &total.to_be_bytes(), &fields, &addresses].concat();
            let sum = checksum(&[&header]);
            header[10..12].copy_from_slice(&sum.to_be_bytes());
            (header, addresses)
        }
        _ => {
            let addresses = [ipv6(from).octets(), ipv6(to).octets()].concat();
            let header = [
                &[0x60, 0, 0, 0][..],
                &length.to_be_bytes(),
                &[UDP, TTL],
                &addresses,
            ];
            (header.concat(), addresses)
        }
    };
    let udp = [from.port(), to.port(), length].map(u16::to_be_bytes);
    let pseudo_header = [u16::from(UDP), length].map(u16::to_be_bytes);
    let sum = checksum(&[
        &addresses,
        pseudo_header.as_flattened(),
        udp.as_flattened(),
        datagram,
    ]);
    packet.extend(udp.as_flattened());
    // RFC 768: a sum of zero is sent as all ones.
    packet.extend(if sum == 0 { u16::MAX } else { sum }.to_be_bytes());
    packet.extend(datagram);
    Some(packet)
}

/// The IPv4 form of `address`. A socket on `[::]` takes the family of the `other` end.
fn ipv4(address: SocketAddr, other: SocketAddr) -> Option<[u8; 4]> {
    match address.ip().to_canonical() {
        IpAddr::V4(ip) => Some(ip.octets()),
        ip if ip.is_unspecified() && other.ip().to_canonical().is_ipv4() => Some([0; 4]),
        IpAddr::V6(_) => None,
    }
}

fn ipv6(address: SocketAddr) -> Ipv6Addr {
    match address.ip() {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    }
}

/// The Internet checksum (RFC 1071). Only the last part may have an odd length.
fn checksum(parts: &[&[u8]]) -> u16 {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    let mut sum: u64 = words
        .map(|word| u64::from(word[0]) << 8 | u64::from(word.get(1).copied().unwrap_or(0)))
        .sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_packet_takes_the_family_of_the_remote_end() {
        let build =
            |from: &str, to: &str| packet(from.parse().unwrap(), to.parse().unwrap(), b"abc");
        let four = build("[::]:1", "[::ffff:127.0.0.1]:2").unwrap();
        assert_eq!((four[0], four.len()), (0x45, 31));
        assert_eq!(checksum(&[&four[..IPV4_HEADER]]), 0);
        let six = build("[::]:1", "[::1]:2").unwrap();
        assert_eq!((six[0], six.len()), (0x60, 51));
    }
}
