//! The little that some commands need of a config. None of this reads a peer's files.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use bp_safe_bpsec::{NodeId, Peers};
use toml::de::DeTable;

use super::source::{ConfigError, Source};
use super::table::{Result, Table};
use super::{keys, node, peer};

/// The state folder, where the daemon listens, and the file's first syntax error if it has one.
///
/// A mistake further down the file must not cut the operator off from a running daemon.
pub(crate) fn state_folder(path: &Path) -> Result<(PathBuf, Option<ConfigError>)> {
    let source = Source::read(path)?;
    let (document, errors) = DeTable::parse_recoverable(source.text());
    let state = node::state(Table::unchecked_root(&source, document.get_ref()), &source)?;
    let fault = errors.first().and_then(|_| source.parse().err());
    Ok((state, fault))
}

/// Who a config is about.
pub(crate) struct Outline {
    pub(crate) node: NodeId,
    pub(crate) listen: SocketAddr,
    /// The peers that have a block of their own, each with that block's line.
    pub(crate) peers: Vec<(NodeId, usize)>,
}

impl Outline {
    pub(crate) fn of(source: &Source) -> Result<Self> {
        let document = source.parse()?;
        let root = Table::root(source, &document)?;
        let mut peers = Vec::new();
        for table in root.blocks("peer", &keys::PEER)? {
            if let Peers::Node(node) = peer::nodes(table)? {
                peers.push((node, table.line()));
            }
        }
        Ok(Self {
            node: node::id(root)?,
            listen: node::listen(root)?,
            peers,
        })
    }
}
