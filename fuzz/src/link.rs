//! The parsers of the UDP link. A bundle found in a datagram must be found again on its own.
//!
//! The input is a datagram, and is also read as the kernel's answers, one chunk for each.

use bp_safe_adapter::fuzzing::{is_open, socket_buffer, udp_bundle};

use crate::{Script, chunk};

/// Runs one input.
pub fn run(data: &[u8]) {
    if let Some(bundle) = udp_bundle(data) {
        assert_eq!(udp_bundle(bundle), Some(bundle));
    }
    socket_buffer(data);
    let mut script = Script(data);
    is_open(|| script.chunk().to_vec());
}

/// A bundle between an extension map and padding, and the answers for a working interface.
pub fn seeds() -> Vec<Vec<u8>> {
    let word = |kind: u16, value: u32| {
        [
            &8u16.to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &value.to_ne_bytes(),
        ]
        .concat()
    };
    let route = [vec![0; 28], word(4, 2)].concat();
    let link = [
        &[0; 24][..],
        &0x1_0041u32.to_ne_bytes(),
        &[0; 4],
        &word(4, 1500),
    ]
    .concat();
    let neighbour = [&[0; 24][..], &2u16.to_ne_bytes(), &[0; 2]].concat();
    let answers = [route, link, neighbour].map(|it| chunk(&it)).concat();
    let mut script = Script(&answers);
    assert!(is_open(|| script.chunk().to_vec()));
    vec![
        b"\xa1\x03\x01\x9f\x82\x07\x00\xff\x00\x01".to_vec(),
        answers,
    ]
}
