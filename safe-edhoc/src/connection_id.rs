//! Connection identifiers (RFC 9528 section 3.3).

use std::fmt;
use std::sync::Arc;

use bp_safe_cbor::{WriteCbor, identifier_len};

use crate::Error;
use crate::cbor::{self, Reader};
use crate::limits::MAX_CONNECTION_ID_LEN;

/// C_I or C_R: a byte string by which one party finds its session. It displays as hex.
///
/// EDHOC allows the two to be equal. An application that uses them for OSCORE must not (section 3.3.3).
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(Arc<[u8]>);

impl ConnectionId {
    /// Takes from 0 to [`MAX_CONNECTION_ID_LEN`] bytes.
    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self, Error> {
        let bytes = bytes.as_ref();
        Error::check_limit(
            "the length of a connection identifier",
            bytes.len(),
            MAX_CONNECTION_ID_LEN,
        )?;
        Ok(Self(bytes.into()))
    }

    /// The identifier itself, not its encoding.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Appends the form on the wire, in which some one-byte identifiers are integers (section 3.3.2).
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.identifier(&self.0);
    }

    /// The size of what [`encode`](Self::encode) appends.
    pub fn encoded_len(&self) -> usize {
        identifier_len(&self.0)
    }

    /// Reads an identifier from the start of `input`, and returns what follows it too.
    pub fn decode(input: &[u8]) -> Result<(Self, &[u8]), Error> {
        let mut reader = Reader::new(input);
        Ok((
            Self::read(&mut reader, "the connection identifier")?,
            reader.rest(),
        ))
    }

    pub(crate) fn read(reader: &mut Reader<'_>, field: &'static str) -> Result<Self, Error> {
        Self::new(cbor::read_identifier(reader, field)?)
    }
}

impl fmt::Display for ConnectionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for ConnectionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ConnectionId({self})")
    }
}
