//! Builds all of SAFE in one program with Hardy's TCPCL and storage crates.
//!
//! Two things can break that. Hardy's `rfc9173` feature does not compile once a dependency turns
//! on `hybrid-array/alloc`, and a program can link only one version of SQLite.
