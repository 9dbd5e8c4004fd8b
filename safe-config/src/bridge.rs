//! The `[bridge]` block.

use bp_safe_adapter::{Program, Settings};
use bp_safe_core::PeerConfig;

use crate::source::{ConfigError, Source};
use crate::table::{Result, Table};
use crate::{keys, program};

/// `settings` has its peers and its routes.
pub(crate) fn read(
    root: Table<'_>,
    source: &Source,
    settings: &Settings,
    warnings: &mut Vec<ConfigError>,
) -> Result<Option<Program>> {
    let Some(table) = root.block("bridge", &keys::BRIDGE)? else {
        return Ok(None);
    };
    let command = table.require("command", "[\"bpsafe-ion\", \"ipn:1.99\"]")?;
    let exports = |peer: &PeerConfig| peer.policies.iter().any(|policy| policy.traffic.exported);
    if settings.routes.is_empty()
        && let Some(peer) = settings.safe.peers.iter().find(|peer| !exports(peer))
    {
        warnings.push(table.error(format_args!(
            "a bridge carries only PDUs, so nothing will use the keys for {}; \
             give that peer a [[peer.sa]] with exported = true",
            peer.nodes
        )));
    }
    program::read(command, source, warnings).map(Some)
}
