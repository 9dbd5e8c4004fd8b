//! Tells systemd that the daemon is up (`sd_notify`), so that later units can use it at once.

use std::ffi::OsStr;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io};

pub(super) fn ready() {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let send = || UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address(&name)?);
    if let Err(error) = send() {
        tracing::warn!("cannot tell the service manager that the daemon is ready: {error}");
    }
}

fn address(name: &OsStr) -> io::Result<SocketAddr> {
    #[cfg(target_os = "linux")]
    if let Some(name) = name.as_encoded_bytes().strip_prefix(b"@") {
        use std::os::linux::net::SocketAddrExt;
        return SocketAddr::from_abstract_name(name);
    }
    SocketAddr::from_pathname(name)
}
