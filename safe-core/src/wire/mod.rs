//! The bytes of draft -00. Nothing here holds state.

pub(crate) mod cbor;
pub(crate) mod fault;
pub(crate) mod message;
pub(crate) mod pdu;
pub(crate) mod proposal;
pub(crate) mod step;
