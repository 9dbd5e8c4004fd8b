//! Where bundles go: the path settings of `[[peer]]`, and `[[route]]` blocks.

use std::collections::HashMap;
use std::net::SocketAddr;

use bp_safe_adapter::udp::Route;
use bp_safe_bpsec::{NodeId, Peers};

use super::address::Address;
use super::peer;
use super::table::{Result, Table, Value};
use crate::units;

/// From what a fragment's headers need, to the most that UDP carries over IPv4.
const DATAGRAM_SIZES: std::ops::RangeInclusive<usize> = 512..=65_507;

const PATH_KEYS: [&str; 4] = ["address", "via", "rate", "max_datagram"];

/// The routes so far, each with its block.
pub(super) struct Routes<'a> {
    listen: SocketAddr,
    routes: Vec<(Route, Table<'a>)>,
    /// The first route to each single node.
    exact: HashMap<NodeId, usize>,
    /// Each host name is looked up once.
    resolved: HashMap<Address, SocketAddr>,
}

impl<'a> Routes<'a> {
    pub(super) fn new(listen: SocketAddr) -> Self {
        Self {
            listen,
            routes: Vec::new(),
            exact: HashMap::new(),
            resolved: HashMap::new(),
        }
    }

    pub(super) fn add_peer(&mut self, table: Table<'a>, nodes: &Peers) -> Result<()> {
        if let Peers::Node(node) = nodes {
            self.exact.entry(node.clone()).or_insert(self.routes.len());
        }
        let route = self.read(table, nodes.clone())?;
        self.routes.push((route, table));
        Ok(())
    }

    pub(super) fn add_route(&mut self, table: Table<'a>) -> Result<()> {
        let value = table.require("to", "\"ipn:3.0\"")?;
        let to = peer::node_or_pattern(value)?;
        if table.get("via").is_none() {
            table.require("address", "\"192.0.2.1:4556\", or via = \"NODE\",")?;
        }
        let earlier = match &to {
            Peers::Node(node) => self.exact.get(node).copied(),
            Peers::Pattern(_) => None,
        };
        let Some(index) = earlier else {
            return self.add_peer(table, &to);
        };
        // A peer that has no path of its own takes this one.
        let block = self.routes[index].1;
        if PATH_KEYS.iter().any(|key| block.get(key).is_some()) {
            let line = block.line();
            let clash =
                format!("the block at line {line} already sets the path to this node; keep one");
            return Err(value.error(clash));
        }
        self.routes[index] = (self.read(table, to)?, table);
        Ok(())
    }

    fn read(&mut self, table: Table<'a>, to: Peers) -> Result<Route> {
        let mut route = Route::new(to, table.read("address", |value| self.address(value))?);
        route.via = table.read("via", Value::parsed)?;
        table.set("max_datagram", &mut route.max_datagram, |value| {
            value.size_within(DATAGRAM_SIZES)
        })?;
        table.set("rate", &mut route.rate, |value| {
            match value.unless_off(|value| value.with(units::parse_rate))? {
                Some(0) => Err(value.error("give at least \"1 B/s\", or \"unlimited\"")),
                rate => Ok(Some(rate.unwrap_or(u64::MAX))),
            }
        })?;
        Ok(route)
    }

    fn address(&mut self, value: Value<'_>) -> Result<SocketAddr> {
        let address: Address = value.parsed()?;
        if let Some(known) = self.resolved.get(&address) {
            return Ok(*known);
        }
        let found = address
            .remote(self.listen)
            .map_err(|error| value.error(error))?;
        self.resolved.insert(address, found);
        Ok(found)
    }

    /// Checks that each `via` without an `address` names a node that has a block.
    pub(super) fn finish(self) -> Result<Vec<Route>> {
        let routes = self.routes.iter().map(|(route, _)| &route.to);
        let patterns: Vec<_> = routes
            .filter(|to| matches!(to, Peers::Pattern(_)))
            .collect();
        for (route, table) in &self.routes {
            if let (Some(via), None) = (&route.via, route.address)
                && !self.exact.contains_key(via)
                && !patterns.iter().any(|pattern| pattern.contains(via))
            {
                let fix = format!("no block says where {via} is; add address = \"HOST:PORT\"");
                return Err(table.error_at("via", fix));
            }
        }
        Ok(self.routes.into_iter().map(|(route, _)| route).collect())
    }
}
