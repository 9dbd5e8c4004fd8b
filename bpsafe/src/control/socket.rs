//! Where the control socket is, and how both ends reach it.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

const NAME: &str = "control.sock";

pub(crate) fn path(state: &Path) -> PathBuf {
    state.join(NAME)
}

/// Listens in the state folder. The caller holds that folder's lock, so a socket that is already
/// there was left by a daemon that died.
pub(crate) fn bind(state: &Path) -> io::Result<UnixListener> {
    match fs::remove_file(path(state)) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    let listener = with_address(state, UnixListener::bind_addr)?;
    fs::set_permissions(path(state), Permissions::from_mode(0o600))?;
    Ok(listener)
}

pub(super) fn connect(state: &Path) -> io::Result<UnixStream> {
    with_address(state, UnixStream::connect_addr)
}

/// A socket address holds only about 100 bytes of path. A longer one is reached through a
/// descriptor of its folder, which Linux gives a short name.
fn with_address<T>(state: &Path, action: fn(&SocketAddr) -> io::Result<T>) -> io::Result<T> {
    if let Ok(address) = SocketAddr::from_pathname(path(state)) {
        return action(&address);
    }
    let folder = File::open(state)?;
    let alias = PathBuf::from(format!("/proc/self/fd/{}", folder.as_raw_fd()));
    if !alias.exists() {
        let fix = "the path is too long for a socket on this system; choose a shorter `state`";
        return Err(io::Error::new(io::ErrorKind::InvalidFilename, fix));
    }
    action(&SocketAddr::from_pathname(path(&alias))?)
}
