//! The other end of a TCPCL session, moved by hand.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use crate::harness::{DEADLINE, poll};

pub(super) struct Scripted(pub(super) TcpStream);

impl Scripted {
    /// Opens a session with this keepalive interval.
    pub(super) fn call(address: SocketAddr, keepalive: u16) -> Self {
        Self::begin(TcpStream::connect(address).unwrap(), keepalive, u64::MAX)
    }

    /// Accepts a session in which it takes bundles of this size.
    pub(super) fn accept(listener: &TcpListener, transfer_mru: u64) -> Self {
        listener.set_nonblocking(true).unwrap();
        let (tcp, _) = poll(|| listener.accept().ok()).expect("no call came");
        Self::begin(tcp, 0, transfer_mru)
    }

    fn begin(tcp: TcpStream, keepalive: u16, transfer_mru: u64) -> Self {
        tcp.set_read_timeout(Some(DEADLINE)).unwrap();
        let mut end = Self(tcp);
        let [segment_mru, transfer_mru] = [u64::MAX, transfer_mru].map(u64::to_be_bytes);
        end.write(&[b"dtn!\x04\0\x07", &keepalive.to_be_bytes()]);
        end.write(&[&segment_mru, &transfer_mru, b"\0\x07ipn:9.0\0\0\0\0"]);
        assert_eq!(end.read(7), b"dtn!\x04\0\x07");
        assert!(end.read(31).ends_with(b".0\0\0\0\0"));
        end
    }

    pub(super) fn write(&mut self, parts: &[&[u8]]) {
        self.0.write_all(&parts.concat()).unwrap();
    }

    pub(super) fn read(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    fn number(&mut self) -> u64 {
        u64::from_be_bytes(self.read(8).try_into().unwrap())
    }

    /// Sends a bundle in one segment, and waits for its acknowledgement.
    pub(super) fn transfer(&mut self, id: u64, bundle: &[u8]) {
        let [id, len] = [id, bundle.len() as u64].map(u64::to_be_bytes);
        self.write(&[b"\x01\x03", &id, &[0; 4], &len, bundle]);
        assert_eq!(self.read(18), [&b"\x02\x03"[..], &id, &len].concat());
    }

    /// Reads a transfer of one segment, and gives its id and its bundle.
    pub(super) fn receive(&mut self) -> (u64, Vec<u8>) {
        assert_eq!(self.read(2), b"\x01\x03");
        let id = self.number();
        assert_eq!(self.read(4), [0; 4]);
        let len = self.number();
        (id, self.read(len as usize))
    }

    pub(super) fn acknowledge(&mut self, (id, bundle): &(u64, Vec<u8>)) {
        let len = bundle.len() as u64;
        self.write(&[b"\x02\x03", &id.to_be_bytes(), &len.to_be_bytes()]);
    }

    pub(super) fn refuse(&mut self, id: u64, reason: u8) {
        self.write(&[&[3, reason], &id.to_be_bytes()]);
    }
}
