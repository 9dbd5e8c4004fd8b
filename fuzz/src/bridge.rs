//! What a bridge writes. However a pipe divides it, the same items must come out.

use bp_safe_adapter::fuzzing::bridge_item;

/// The items up to the first fault, and whether there is one, if `size` bytes come at a time.
fn read(data: &[u8], size: usize) -> (Vec<[Vec<u8>; 2]>, bool) {
    let (mut items, mut buffer) = (Vec::new(), Vec::new());
    for piece in data.chunks(size) {
        buffer.extend(piece);
        let mut rest = &buffer[..];
        loop {
            match bridge_item(&mut rest) {
                Ok(Some(item)) => items.push(item.map(<[u8]>::to_vec)),
                Ok(None) => break,
                Err(_) => return (items, true),
            }
        }
        buffer.drain(..buffer.len() - rest.len());
    }
    (items, false)
}

/// Runs one input.
pub fn run(data: &[u8]) {
    assert_eq!(read(data, 1), read(data, usize::MAX));
}

/// Two items, the second in long forms.
pub fn seeds() -> Vec<Vec<u8>> {
    let seed = b"\x82\x68ipn:2.99\x42hi\x9f\x78\x08ipn:2.99\x59\x00\x02hi\xff".to_vec();
    assert_eq!(read(&seed, 1).0.len(), 2);
    vec![seed]
}
