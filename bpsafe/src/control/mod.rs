//! The control socket, through which commands talk to the daemon: its messages, and the commands'
//! end of it. The other end is in [`crate::daemon`].
//!
//! The protocol is private to one release: scripts use the commands. Each message is a
//! four-byte big-endian length and that much JSON. A payload follows its message as raw bytes.

mod client;
pub(crate) mod report;
pub(crate) mod roster;
pub(crate) mod socket;

use std::ffi::OsString;
use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::failure::Failure;
use report::Report;

pub(crate) use client::Client;

/// Room for two EIDs or a path, at their longest and fully escaped.
pub(crate) const MAX_REQUEST: usize = 32 << 10;
/// The status of 10,000 peers with ten SAs each takes about 50 MiB.
const MAX_REPLY: usize = 1 << 30;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Answered by [`Reply::Status`].
    Status,
    /// Answered by [`Reply::Reloaded`].
    Reload { config: OsString },
    /// Answered by [`Reply::Done`] once the outcome is known.
    Operate {
        operation: Operation,
        peer: String,
        sa: Option<String>,
    },
    /// Answered by [`Reply::Done`].
    Link { peer: String, up: bool },
    /// Followed by `size` bytes. Answered by [`Reply::Done`] once the bundle is queued or, with
    /// `wait`, by [`Reply::Progress`] messages and then `Done` once it has left.
    Send {
        from: String,
        to: String,
        size: usize,
        wait: bool,
    },
    /// Answered by [`Reply::Returned`], or by [`Reply::Done`] if the bundle does not come back.
    Ping {
        to: String,
        size: usize,
        timeout: Option<Duration>,
    },
    /// Answered by [`Reply::Payload`], or by [`Reply::Done`] if none comes within `wait`. Up to
    /// `more` others follow it, if they have come already.
    Take {
        endpoint: String,
        wait: Option<Duration>,
        #[serde(default)]
        more: u64,
    },
    /// The oldest payload that was taken is safe with its reader. Not answered. Without this, the
    /// payload goes back to its place in the queue.
    Acknowledge,
    /// Answered by [`Reply::Done`] once every acknowledgement is on disk, and each payload without
    /// one is back in its queue.
    Settle,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Operation {
    Connect,
    Rekey,
    Teardown,
    Reauthenticate,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    Failed(Failure),
    Status(Box<Report>),
    Reloaded {
        warnings: Vec<String>,
    },
    Returned(Duration),
    Progress {
        sent: u64,
        total: u64,
    },
    /// Followed by `size` bytes, and then by `more` other payloads.
    Payload {
        size: usize,
        #[serde(default)]
        more: usize,
    },
}

pub(crate) fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let json = serde_json::to_vec(message)?;
    let length = u32::try_from(json.len()).map_err(io::Error::other)?;
    Ok([&length.to_be_bytes()[..], &json].concat())
}

/// A buffer for `length` bytes that the other end announced.
pub(crate) fn buffer(length: usize, limit: usize) -> io::Result<Vec<u8>> {
    if length > limit {
        let why = format!("a message of {length} bytes is past the limit of {limit}");
        return Err(io::Error::new(io::ErrorKind::InvalidData, why));
    }
    Ok(vec![0; length])
}
