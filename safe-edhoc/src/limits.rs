//! Limits that this crate sets where RFC 9528 has none.

/// The most bytes in one message, sent or received. A chain of certificates takes a few thousand.
pub const MAX_MESSAGE_LEN: usize = 1 << 20;

/// The most bytes in a connection identifier. OSCORE allows 7.
pub const MAX_CONNECTION_ID_LEN: usize = 255;

/// The most suites in SUITES_I or SUITES_R. Nine are registered.
pub const MAX_SUITES: usize = 64;

/// The most bytes kept of the text in a peer's error message.
pub const MAX_ERROR_TEXT_LEN: usize = 512;
