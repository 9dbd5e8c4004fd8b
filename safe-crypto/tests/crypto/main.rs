//! The public interface, against known answers and bad input. It holds for either backend.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod answers;
mod keys;
mod rfc_9173;
mod symmetric;
mod x_wing;

/// `len` bytes that count up from `first`.
fn counting(first: u8, len: usize) -> Vec<u8> {
    (first..).take(len).collect()
}

fn unhex(text: &str) -> Vec<u8> {
    hex::decode(text).unwrap()
}
