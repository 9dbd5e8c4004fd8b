//! The little that some commands need of a config. None of this reads a peer's files.

use std::path::{Path, PathBuf};

use bp_safe_bpsec::{NodeId, Peers};
use toml::de::DeTable;

use crate::source::Source;
use crate::table::{Result, Table};
use crate::{Address, keys, node, peer};

/// The state folder, where the daemon listens.
///
/// Only the top of the file is parsed, and leniently: a mistake must not cut the operator off from
/// a running daemon, and ten thousand peers must not slow every command.
pub fn state_folder(path: &Path) -> Result<PathBuf> {
    let source = Source::read(path)?;
    let top = source.text().split("\n[[").next().unwrap_or_default();
    let (document, _) = DeTable::parse_recoverable(top);
    node::state(Table::unchecked_root(&source, document.get_ref()), &source)
}

/// The file's first syntax error or unknown top-level key, either of which may hide its `state`.
pub fn first_fault(path: &Path) -> Result<()> {
    let source = Source::read(path)?;
    Table::root(&source, &source.parse()?).map(drop)
}

/// The files of the node's key and certificate, if it has just one of each. Neither is read.
pub fn key_and_cert(source: &Source) -> Result<Option<(PathBuf, PathBuf)>> {
    let document = source.parse()?;
    let root = Table::root(source, &document)?;
    match (&root.items("key")[..], &root.items("cert")[..]) {
        ([key], [cert]) => Ok(Some((key.path()?, cert.path()?))),
        _ => Ok(None),
    }
}

/// Who a config is about.
pub struct Outline {
    /// The node's own id.
    pub node: NodeId,
    /// Where it listens.
    pub listen: Vec<Address>,
    /// The peers that have a block of their own, each with that block's line.
    pub peers: Vec<(NodeId, usize)>,
    /// The nodes that a peer or route block is for.
    pub reached: Vec<Peers>,
}

impl Outline {
    /// Reads the outline, and leaves all other settings unchecked.
    pub fn of(source: &Source) -> Result<Self> {
        let document = source.parse()?;
        let root = Table::root(source, &document)?;
        let (mut peers, mut reached) = (Vec::new(), Vec::new());
        for table in root.blocks("peer", &keys::PEER)? {
            let nodes = peer::nodes(table)?;
            if let Peers::Node(node) = &nodes {
                peers.push((node.clone(), table.line()));
            }
            reached.push(nodes);
        }
        for table in root.blocks("route", &keys::ROUTE)? {
            reached.extend(table.read("to", |to| to.with(peer::parse_peers))?);
        }
        Ok(Self {
            node: node::id(root)?,
            listen: node::listen(root)?,
            peers,
            reached,
        })
    }
}
