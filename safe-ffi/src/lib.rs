//! libbpsafe, the C interface of BP SAFE. Rust programs use `bp-safe-adapter` instead.
//!
//! `make install` builds the libraries, and installs them with `bpsafe.h`. That header is generated
//! from `types.rs` and `api.rs`, so their comments are written for C.

#[allow(unsafe_code)]
mod api;
mod failure;
#[allow(unsafe_code)]
mod host;
mod log;
mod node;
mod output;
#[allow(unsafe_code)]
mod pointers;
mod types;

pub use api::*;
pub use node::Node;
pub use types::*;
