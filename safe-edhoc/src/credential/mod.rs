//! Credentials and the trust placed in them.

mod error;
mod kind;
mod time;

pub use error::CredentialError;
pub use kind::{CredentialKind, ParseKindError};
pub use time::Time;
