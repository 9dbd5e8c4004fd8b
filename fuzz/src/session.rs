//! The parsers of TCPCLv4 and MTCP, in an established session.
//!
//! The first byte of the input is the size of the chunks in which the rest arrives.

use bp_safe_adapter::Transport;
use bp_safe_adapter::fuzzing::session;

/// Runs one input.
pub fn run(data: &[u8]) {
    let Some((&size, stream)) = data.split_first() else {
        return;
    };
    for transport in [Transport::Tcpcl, Transport::Mtcp] {
        let read = |size| session(transport, "ipn:1.0".parse().unwrap(), stream.chunks(size));
        let (bundles, answers) = read(usize::from(size) + 1);
        assert!(bundles.concat().len() <= stream.len());
        assert_eq!((bundles, answers), read(4096));
    }
}

/// One of each message of TCPCL, and two bundles on MTCP.
pub fn seeds() -> Vec<Vec<u8>> {
    let number = u64::to_be_bytes;
    let tcpcl: [&[u8]; 20] = [
        b"\x02\x01\x02",
        &number(0),
        b"\0\0\0\x0d\0\0\x01\0\x08",
        &number(4),
        &number(2),
        b"ab\x01\x01",
        &number(0),
        &number(2),
        b"cd\x02\x01",
        &number(0),
        &number(6),
        b"\x03\x02",
        &number(1),
        b"\x04\x07\0\x1e",
        &number(1000),
        &number(1000),
        b"\0\x07ipn:2.0",
        &[0; 4],
        b"\x05\0\x01",
        b"\x06\x01\x09",
    ];
    vec![tcpcl.concat(), b"\0\x42ab\x40\x59\0\x01c".to_vec()]
}
