//! The daemon's end of the control socket: who may connect, and how many.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use bp_safe_adapter::udp::MAX_PAYLOAD;
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::Daemon;
use super::session::Session;
use crate::control::{Reply, encode, socket};
use crate::failure::{Failure, Outcome};

/// Commands served at once. This leaves descriptors for the store under the usual limit of 1,024.
const MAX_CLIENTS: usize = 512;
/// Bytes of `send` payloads being read at once. Further ones wait their turn.
const UPLOAD_BUDGET: usize = 2 * MAX_PAYLOAD;
/// The pause after a failed accept, which would otherwise fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const ROOT: u32 = 0;

/// A listening control socket. Dropping it removes the socket's file.
pub(super) struct Server {
    listener: UnixListener,
    path: PathBuf,
    owner: u32,
}

impl Server {
    /// The caller must hold the state folder's lock.
    pub(super) fn bind(state: &Path) -> Outcome<Self> {
        let path = socket::path(state);
        let open = || -> io::Result<Self> {
            let listener = socket::bind(state)?;
            listener.set_nonblocking(true)?;
            Ok(Self {
                listener: UnixListener::from_std(listener)?,
                owner: fs::metadata(&path)?.uid(),
                path: path.clone(),
            })
        };
        open().map_err(|error| {
            Failure::Failed(format!("cannot listen on {}: {error}", path.display()))
        })
    }

    /// Serves until it is dropped, which ends every session.
    pub(super) async fn serve(self, daemon: Arc<Daemon>) {
        let uploads = Arc::new(Semaphore::new(UPLOAD_BUDGET));
        let mut sessions = JoinSet::new();
        loop {
            let mut stream = match self.listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!("cannot accept a command: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            while sessions.try_join_next().is_some() {}
            match self.refusal(&stream, sessions.len()) {
                None => drop(sessions.spawn(Session::run(stream, daemon.clone(), uploads.clone()))),
                Some(why) => {
                    tracing::warn!("refused a command: {why}");
                    let reply = encode(&Reply::Failed(Failure::Failed(why))).unwrap_or_default();
                    // A fresh socket has room for this, and a client that left needs no answer.
                    let _ = stream.write_all(&reply).await;
                }
            }
        }
    }

    fn refusal(&self, stream: &UnixStream, clients: usize) -> Option<String> {
        // The file's mode says the same, but is only set once the socket already listens.
        let user = stream.peer_cred().map(|credentials| credentials.uid());
        if !user.is_ok_and(|user| user == self.owner || user == ROOT) {
            return Some("the control socket is for its owner only".into());
        }
        (clients >= MAX_CLIENTS)
            .then(|| format!("the daemon already serves {MAX_CLIENTS} commands"))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A file that stays behind does no harm: the next daemon replaces it.
        let _ = fs::remove_file(&self.path);
    }
}
