//! The certificate authority of a BP SAFE fleet, and the enrolment of its nodes.

#![forbid(unsafe_code)]

pub mod roster;
