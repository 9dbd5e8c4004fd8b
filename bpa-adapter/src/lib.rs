//! Joins BP SAFE to a BPv7 agent.

#![forbid(unsafe_code)]
