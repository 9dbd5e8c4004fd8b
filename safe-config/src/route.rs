//! Where bundles go: the path settings of `[[peer]]`, and `[[route]]` blocks.

use std::collections::{HashMap, HashSet};

use bp_safe_adapter::Route;
use bp_safe_bpsec::{NodeId, Peers};
use bp_safe_core::PeerConfig;

use crate::address::Address;
use crate::source::ConfigError;
use crate::table::{Result, Table, Value, unless_off};
use crate::{keys, peer, units};

/// From what a fragment's headers need, to the most that UDP carries over IPv4.
const DATAGRAM_SIZES: std::ops::RangeInclusive<usize> = 512..=65_507;

const PATH_KEYS: [&str; 4] = ["address", "via", "rate", "max_datagram"];

/// The routes so far.
pub(crate) struct Routes {
    listen: Vec<Address>,
    routes: Vec<Route>,
    /// Each `via` that has no `address`, with the error to give if no block names it.
    unaddressed_vias: Vec<(NodeId, ConfigError)>,
    /// The line of the block that routes each single node.
    routed: HashMap<NodeId, usize>,
}

impl Routes {
    pub(crate) fn new(listen: Vec<Address>) -> Self {
        Self {
            listen,
            routes: Vec::new(),
            unaddressed_vias: Vec::new(),
            routed: HashMap::new(),
        }
    }

    /// Gives the index of the peer's route. One that says nothing of its path gets none, so that a
    /// `[[route]]` can serve it.
    pub(crate) fn add_peer(&mut self, table: Table<'_>, nodes: &Peers) -> Result<Option<usize>> {
        if PATH_KEYS.iter().all(|key| table.get(key).is_none()) {
            return Ok(None);
        }
        self.add(table, nodes.clone())?;
        Ok(Some(self.routes.len() - 1))
    }

    /// Adds the `[[route]]` blocks under `root`.
    pub(crate) fn add_routes(&mut self, root: Table<'_>) -> Result<()> {
        for table in root.blocks("route", &keys::ROUTE)? {
            let value = table.require("to", "\"ipn:3.0\"")?;
            let to = value.with(peer::parse_peers)?;
            if table.get("via").is_none() {
                table.require("address", "\"HOST:PORT\" or via = \"NODE\"")?;
            }
            if let Peers::Node(node) = &to
                && let Some(line) = self.routed.get(node)
            {
                let clash = format!("the block at line {line} already sets the path to {node}");
                return Err(value.error(format_args!("{clash}; keep one")));
            }
            self.add(table, to)?;
        }
        Ok(())
    }

    fn add(&mut self, table: Table<'_>, to: Peers) -> Result<()> {
        if let Peers::Node(node) = &to {
            self.routed.insert(node.clone(), table.line());
        }
        let mut route = Route::new(to, None);
        if let Some(address) = table.read("address", |value| self.address(value))? {
            address.apply_to(&mut route);
        }
        route.fit_path = table.get("max_datagram").is_none();
        route.via = table.read("via", Value::parsed)?;
        table.set("max_datagram", &mut route.max_datagram, |value| {
            value.size_within(DATAGRAM_SIZES)
        })?;
        table.set("rate", &mut route.rate, rate)?;
        if let (Some(via), None) = (&route.via, table.get("address")) {
            let fix = format!("no block says where {via} is; add address = \"HOST:PORT\"");
            self.unaddressed_vias
                .push((via.clone(), table.error_at("via", fix)));
        }
        self.routes.push(route);
        Ok(())
    }

    fn address(&self, value: Value<'_>) -> Result<Address> {
        let address: Address = value.parsed()?;
        value.with(|_| address.check_remote(&self.listen))?;
        Ok(address)
    }

    /// Checks that each `via` without an `address` names a node that has a block.
    pub(crate) fn finish(self, peers: &[PeerConfig]) -> Result<Vec<Route>> {
        let routed = self.routes.iter().map(|route| &route.to);
        let (mut nodes, mut patterns) = (HashSet::new(), Vec::new());
        for known in routed.chain(peers.iter().map(|peer| &peer.nodes)) {
            match known {
                Peers::Node(node) => drop(nodes.insert(node)),
                Peers::Pattern(_) => patterns.push(known),
            }
        }
        for (via, error) in self.unaddressed_vias {
            if !nodes.contains(&via) && !patterns.iter().any(|pattern| pattern.contains(&via)) {
                return Err(error);
            }
        }
        Ok(self.routes)
    }
}

pub(crate) fn rate(value: Value<'_>) -> Result<Option<u64>> {
    match unless_off(|value| value.with(units::parse_rate))(value)? {
        Some(0) => Err(value.error("give at least \"1 B/s\", or \"unlimited\"")),
        rate => Ok(Some(rate.unwrap_or(u64::MAX))),
    }
}
