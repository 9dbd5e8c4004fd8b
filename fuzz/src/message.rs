//! The decoders of SAFE messages. An SC that decodes must encode to something that decodes alike.

use bp_safe_core::fuzzing::reencode_message;

use crate::engine::sample_messages;

/// Runs one input.
pub fn run(data: &[u8]) {
    if let Some(encoded) = reencode_message(data) {
        assert_eq!(reencode_message(&encoded).as_ref(), Some(&encoded));
    }
}

/// The messages of every activity, and an SC in the form of the draft's Appendix A.
pub fn seeds() -> Vec<Vec<u8>> {
    let appendix = b"\x02\x00\x02\xa6\x01\x41\x07\x04\x03\x05\xa1\x01\x01\x09\x01\x06\xf6\x07\xf6";
    let messages = sample_messages().into_iter().map(|(_, message)| message);
    messages.chain([appendix.to_vec()]).collect()
}
