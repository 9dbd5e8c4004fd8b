//! Negotiates BPSec keys for delay-tolerant networks with BP SAFE.

#![forbid(unsafe_code)]

fn main() {}
