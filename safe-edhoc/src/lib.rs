//! EDHOC (RFC 9528) and its credentials, free of I/O.

#![forbid(unsafe_code)]
