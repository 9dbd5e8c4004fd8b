//! The BP SAFE control plane, free of I/O.

#![forbid(unsafe_code)]

pub mod pki;
