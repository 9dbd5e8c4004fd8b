//! Ephemeral Compute Attestation (draft-ritz-eca-00), free of I/O.

#![forbid(unsafe_code)]
