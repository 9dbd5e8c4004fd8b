//! The CBOR helpers that the BP SAFE crates share. Any release may change them.

#![forbid(unsafe_code)]

mod read;
mod write;

pub use read::{
    Items, argument, out_of_line, read_bytes, read_int, read_raw, read_uint, read_whole,
};
pub use write::{WriteCbor, Writer, bytes_len, head_len, identifier_len, int_len, is_small_int};

/// The major type of an unsigned integer, placed as in an item's first byte (RFC 8949 section 3.1).
pub const UINT: u8 = 0x00;
/// The major type of a byte string.
pub const BYTES: u8 = 0x40;
/// The major type of a text string.
pub const TEXT: u8 = 0x60;
/// The major type of an array.
pub const ARRAY: u8 = 0x80;
/// The major type of a map.
pub const MAP: u8 = 0xa0;
