//! A command's end of the control socket.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use bp_safe_adapter::udp::MAX_PAYLOAD;
use bp_safe_config::units;

use super::{MAX_REPLY, Reply, Request, buffer, encode, socket};
use crate::failure::{Failure, Outcome};

/// A connection to the daemon.
pub(crate) struct Client {
    stream: BufReader<UnixStream>,
}

impl Client {
    /// Connects to the daemon that runs on this config's state folder.
    pub(crate) fn connect(config: &Path) -> Outcome<Self> {
        let state = bp_safe_config::state_folder(config)?;
        let error = match socket::connect(&state) {
            Ok(stream) => {
                return Ok(Self {
                    stream: BufReader::new(stream),
                });
            }
            Err(error) => error,
        };
        bp_safe_config::first_fault(config)?;
        let (config, socket) = (config.display(), socket::path(&state));
        Err(match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => Failure::Failed(format!(
                "no daemon is running on {}; start one with: bpsafe run -c {config}",
                state.display()
            )),
            ErrorKind::PermissionDenied => Failure::Failed(format!(
                "{} is for its owner only; run this as the daemon's user",
                socket.display()
            )),
            _ => Failure::Failed(format!("cannot reach {}: {error}", socket.display())),
        })
    }

    pub(crate) fn call(&mut self, request: &Request) -> Outcome<Reply> {
        self.request(request)?;
        self.reply()
    }

    pub(crate) fn request(&mut self, request: &Request) -> Outcome {
        self.write(&encode(request)?)
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> Outcome {
        self.stream.get_mut().write_all(bytes).map_err(|error| {
            // A daemon that refuses says why before it hangs up.
            self.reply().err().unwrap_or_else(|| lost(&error))
        })
    }

    /// The next reply. One that reports a failure becomes that failure.
    pub(crate) fn reply(&mut self) -> Outcome<Reply> {
        self.read_reply().map_err(|error| lost(&error))?
    }

    /// Like [`reply`](Self::reply), for an operation that goes on if the wait ends.
    pub(crate) fn reply_within(&mut self, timeout: Duration) -> Outcome<Reply> {
        // The socket takes a timeout of zero as an error.
        let nonzero = timeout.max(Duration::from_millis(1));
        let set = self.stream.get_ref().set_read_timeout(Some(nonzero));
        set.and_then(|()| self.read_reply()).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Failure::Failed(format!(
                "timed out after {}; the daemon keeps trying, and `bpsafe status` shows how it goes",
                units::format_duration(timeout)
            )),
            _ => lost(&error),
        })?
    }

    pub(crate) fn payload(&mut self, size: usize) -> Outcome<Vec<u8>> {
        self.read(size, MAX_PAYLOAD).map_err(|error| lost(&error))
    }

    fn read_reply(&mut self) -> io::Result<Outcome<Reply>> {
        let mut length = [0; 4];
        self.stream.read_exact(&mut length)?;
        let json = self.read(u32::from_be_bytes(length) as usize, MAX_REPLY)?;
        Ok(match serde_json::from_slice(&json) {
            Ok(Reply::Failed(failure)) => Err(failure),
            Ok(reply) => Ok(reply),
            Err(_) => Err(Self::unexpected()),
        })
    }

    fn read(&mut self, length: usize, limit: usize) -> io::Result<Vec<u8>> {
        let mut bytes = buffer(length, limit)?;
        self.stream.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// The failure for a reply that does not fit its request.
    pub(crate) fn unexpected() -> Failure {
        Failure::failed("the daemon's answer is not understood; restart it if bpsafe was upgraded")
    }
}

fn lost(error: &io::Error) -> Failure {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
            Failure::failed("the daemon stopped before it answered")
        }
        _ => Failure::failed(format_args!("lost the connection to the daemon: {error}")),
    }
}
