//! The constants and structures of `bpsafe.h`. A released one never changes.

use std::ffi::{c_char, c_int, c_void};

/// Result: success.
pub const BPSAFE_OK: c_int = 0;
/// Result: not now, but the same call can succeed later.
pub const BPSAFE_AGAIN: c_int = 1;
/// Result: the caller's buffer is too small. Nothing is lost; call again with a larger one.
pub const BPSAFE_SHORT: c_int = 2;
/// Result: an argument or the config is wrong. Nothing has changed.
pub const BPSAFE_INVALID: c_int = 3;
/// Result: the bundle, PDU or request may not go on. Neither send nor deliver such a bundle.
pub const BPSAFE_REFUSED: c_int = 4;
/// Result: the store, a negotiation or the library itself has failed.
pub const BPSAFE_FAILED: c_int = 5;

/// Stage: an application has sent the bundle. End-to-end protection is added.
pub const BPSAFE_TRANSMIT: u32 = 1;
/// Stage: the bundle is about to leave on a link. One-hop protection is added.
pub const BPSAFE_FORWARD: u32 = 2;
/// Stage: the bundle has come from a link. One-hop protection is verified and removed.
pub const BPSAFE_RECEIVE: u32 = 3;
/// Stage: the bundle is about to reach an application. End-to-end protection is verified and removed.
pub const BPSAFE_DELIVER: u32 = 4;

/// Request: establish the SA, if it does not exist.
pub const BPSAFE_CONNECT: u32 = 11;
/// Request: replace the SA's keys.
pub const BPSAFE_REKEY: u32 = 12;
/// Request: erase the SA on both nodes.
pub const BPSAFE_TEARDOWN: u32 = 13;
/// Request: replace the primary SA by a new handshake.
pub const BPSAFE_REAUTHENTICATE: u32 = 14;

/// Event: a bundle has passed `stage`.
pub const BPSAFE_EVENT_BUNDLE: u32 = 21;
/// Event: a PDU is to go to `peer`. Send `bundle` as any application's, or `payload` in a bundle of
/// your own making.
pub const BPSAFE_EVENT_PDU: u32 = 22;
/// Event: the SA named `text` with `peer` has new keys, or may use more of them.
pub const BPSAFE_EVENT_KEYS: u32 = 23;
/// Event: a request has ended with `result`. After a failure `text` gives the cause.
pub const BPSAFE_EVENT_DONE: u32 = 24;

/// The host's two clocks.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Time {
    /// Milliseconds from any origin, on a clock that never goes back.
    pub elapsed_ms: u64,
    /// Milliseconds since the start of 2000 (UTC), or 0 while the date is unknown.
    pub dtn_ms: u64,
}

/// What a node needs of its host. Any member may be NULL.
///
/// The functions are called from within the library's, on the caller's thread, and so on several
/// threads at once if the host has them. They must be quick, must not call the library, and must
/// return: no exception and no `longjmp` may leave them.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Host {
    /// Passed to each function. It must stay valid until `bpsafe_close` has returned.
    pub context: *mut c_void,
    /// Reads the clocks. NULL stands for the system's.
    pub clock: Option<unsafe extern "C" fn(context: *mut c_void) -> Time>,
    /// Says that `bpsafe_work` and `bpsafe_poll` are due. Without it, call them after every other call.
    pub wake: Option<unsafe extern "C" fn(context: *mut c_void)>,
    /// Takes a line for the log, with its syslog level: 3, 4 or 6. Each line that traffic can cause
    /// has a fixed `reason`, by which to limit its rate. Both strings last only for the call.
    pub log: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            level: c_int,
            reason: *const c_char,
            line: *const c_char,
        ),
    >,
}

/// What `bpsafe_poll` gives. The pointers lead into the caller's buffer. A member that does not
/// apply is 0 or NULL. Ignore an event of unknown kind.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Event {
    /// How many bytes of the buffer the event takes.
    pub size: usize,
    /// One of `BPSAFE_EVENT_*`.
    pub kind: u32,
    /// The stage that the bundle has passed.
    pub stage: u32,
    /// What the host gave with the bundle or the request.
    pub tag: u64,
    /// `BPSAFE_OK` or `BPSAFE_FAILED`.
    pub result: c_int,
    /// A node id. For a bundle it is the neighbour that the host named.
    pub peer: *const c_char,
    /// A name or a cause, as the kind says.
    pub text: *const c_char,
    /// The whole bundle.
    pub bundle: *const u8,
    /// Its length.
    pub bundle_len: usize,
    /// The data of its payload block.
    pub payload: *const u8,
    /// The length of that.
    pub payload_len: usize,
    /// The bundle's source.
    pub source: *const c_char,
    /// The bundle's destination.
    pub destination: *const c_char,
    /// The bundle's creation time.
    pub created_ms: u64,
    /// The bundle's lifetime.
    pub lifetime_ms: u64,
}

/// One canonical block of a bundle.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Block {
    /// Its type code.
    pub block_type: u64,
    /// Its number.
    pub number: u64,
    /// The length of its data.
    pub len: u64,
}

/// A key for one security operation of RFC 9173.
#[repr(C)]
pub struct Key {
    /// The number of the block to protect; 0 is the primary block.
    pub target: u64,
    /// How often the SA had been rekeyed when this key was made.
    pub generation: u32,
    /// The security context: 1 for BIB-HMAC-SHA2, or 2 for BCB-AES-GCM.
    pub context: u8,
    /// The SHA or AES variant.
    pub variant: u8,
    /// The scope flags.
    pub scope: u8,
    /// The length of the key.
    pub len: u8,
    /// The key.
    pub secret: [u8; 64],
    /// For `bpsafe_verified`. Leave it as it is.
    pub ticket: [u8; 86],
}
