//! What stands in for TLS in a build without the feature `tls`.

use bp_safe_bpsec::NodeId;
use tokio::net::TcpStream;

use super::pump::Connection;
use crate::settings::Settings;

pub(crate) enum Tls {}

impl Tls {
    /// No settings can ask for TLS here, since no `TlsIdentity` can be made.
    pub(crate) fn new(_: &Settings) -> Result<Option<Self>, String> {
        Ok(None)
    }

    pub(super) async fn handshake(
        &self,
        _: TcpStream,
        _: bool,
    ) -> Result<(Box<dyn Connection>, Vec<Vec<u8>>), String> {
        match *self {}
    }

    pub(super) fn authenticate(&self, _: &NodeId, _: &[Vec<u8>]) -> Result<(), String> {
        match *self {}
    }
}
