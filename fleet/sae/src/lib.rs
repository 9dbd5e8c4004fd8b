//! Static Artifact Exchange (draft-ritz-sae-00) over a folder or HTTPS.

#![forbid(unsafe_code)]
