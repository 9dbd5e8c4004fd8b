//! The BP SAFE data plane: BPv7 bundles, EID patterns and BPSec.

#![forbid(unsafe_code)]
