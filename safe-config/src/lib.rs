//! Reads a `bpsafe.toml`, and the keys and certificates that it names, into the settings that the
//! `Node`, `Driver` and `udp::Agent` of `bp-safe-adapter` take. Start with [`load`].
//!
//! The items that this documentation hides serve the `bpsafe` command, and can change at any time.

#![forbid(unsafe_code)]

mod address;
mod agent;
mod block;
mod bridge;
#[doc(hidden)]
pub mod clock;
#[doc(hidden)]
pub mod expiry;
mod export;
#[doc(hidden)]
pub mod files;
mod identity;
mod keys;
mod node;
mod outline;
mod peer;
mod policy;
mod program;
#[doc(hidden)]
pub mod roster;
mod route;
mod source;
mod table;
#[doc(hidden)]
pub mod text;
mod trust;
#[doc(hidden)]
pub mod units;

use std::path::{Path, PathBuf};

use bp_safe_adapter::{Clock, Settings};
use bp_safe_edhoc::credential::Credential;

use crate::agent::AgentSide;
use crate::expiry::Expiries;
use crate::identity::Identities;
use crate::roster::RosterConfig;
use crate::route::Routes;
use crate::table::{Result, Table};
use crate::trust::TrustCache;

#[doc(hidden)]
pub use crate::agent::check_agent_side;
#[doc(hidden)]
pub use crate::peer::{STARTS, WIRES, parse_peers};
pub use crate::{
    address::{Address, Place},
    source::ConfigError,
};
#[doc(hidden)]
pub use crate::{
    block::PeerBlock, outline::*, policy::parse_time, policy::target_name, source::Source,
};

/// The usual name of a config file.
pub const FILE_NAME: &str = "bpsafe.toml";

/// A config that is valid, with all of its files read.
#[derive(Debug)]
#[non_exhaustive]
pub struct Loaded {
    /// Where the node listens, if anywhere.
    pub listen: Vec<Address>,
    /// The folder for the node's store. It need not exist yet.
    pub state: PathBuf,
    /// All other settings. The peers' own routes come before those of `[[route]]` blocks.
    pub settings: Settings,
    /// This node's credentials, and their files.
    #[doc(hidden)]
    pub credentials: Vec<(PathBuf, Credential)>,
    /// One for each peer in `settings`.
    #[doc(hidden)]
    pub peers: Vec<PeerNotes>,
    /// What works, but is probably not meant.
    #[doc(hidden)]
    pub setting_warnings: Vec<ConfigError>,
    /// When the certificates and revocation lists in its files expire.
    #[doc(hidden)]
    pub expiries: Expiries,
    /// The `[roster]` block, which `settings` take no account of.
    #[doc(hidden)]
    pub roster: Option<RosterConfig>,
}

impl Loaded {
    /// What to tell the operator: settings that are probably not meant, then what expires soon.
    pub fn warnings(&self) -> Vec<String> {
        let settings = self.setting_warnings.iter().map(ToString::to_string);
        let expiries = self
            .expiries
            .iter()
            .filter_map(|(item, end)| self.expiries.warning(item, end));
        settings.chain(expiries).collect()
    }
}

/// What the agent's settings no longer tell about a `[[peer]]` block.
#[doc(hidden)]
#[derive(Debug)]
pub struct PeerNotes {
    /// What its trust rests on, as the config names it.
    pub trust: String,
    /// The index of its route, if it sets one.
    pub route: Option<usize>,
}

/// Reads the config at `path`, and every file that it names. Paths in it are relative to its
/// folder. This writes nothing, and looks up no host name.
///
/// A config with a `[roster]` is refused. Only the daemon follows one, and any other program would
/// go on trusting the nodes that it revokes.
pub fn load(path: &Path) -> Result<Loaded> {
    let loaded = load_with_roster(path)?;
    match loaded.roster {
        Some(roster) => Err(roster.refusal),
        None => Ok(loaded),
    }
}

/// Like [`load`], for a caller that applies [`Loaded::roster`].
#[doc(hidden)]
pub fn load_with_roster(path: &Path) -> Result<Loaded> {
    load_source(&Source::read(path)?)
}

/// Reads a large file a part at a time: parsed, it takes thirty times its size, and an allocator
/// seldom gives that back. A fault is taken from the whole file, since a cut may have caused it.
#[doc(hidden)]
pub fn load_source(source: &Source) -> Result<Loaded> {
    if let [first, later @ ..] = &source.parts()[..]
        && !later.is_empty()
        && let Ok(loaded) = read(first, later)
    {
        return Ok(loaded);
    }
    read(source, &[])
}

fn read(source: &Source, later: &[Source]) -> Result<Loaded> {
    let document = source.parse()?;
    let root = Table::root(source, &document)?;
    let (mut warnings, mut expiries) = (Vec::new(), Expiries::default());

    let mut settings = node::settings(root)?;
    expiries.knows_the_date = !matches!(settings.options.clock, Clock::Unset);
    let listen = node::listen(root)?;
    let mut identities = Identities::read(root, &settings.safe.node, &mut warnings, &mut expiries)?;
    export::read(root, source, &mut settings.options, &mut warnings)?;
    settings.tls = identities.for_tls(root)?;
    let mut trust_cache = TrustCache::default();
    let mut routes = Routes::new(listen.clone());
    let mut agent = AgentSide::read(root, &settings.safe.node, &listen)?;
    let mut notes = Vec::new();
    let mut roster = RosterConfig::read(root, &settings, &listen)?;

    let mut read_peers = |root: Table<'_>| {
        for table in root.blocks("peer", &keys::PEER)? {
            let nodes = peer::nodes(table)?;
            let (trust, parts) = trust_cache.trust(table, &nodes, &mut expiries)?;
            RosterConfig::add_peer(roster.as_mut(), table, notes.len(), parts, &mut warnings)?;
            let auth = peer::authentication(table, &mut identities, trust)?;
            notes.push(PeerNotes {
                trust: trust::describe(table)?,
                route: routes.add_peer(table, &nodes)?,
            });
            agent.add_peer(table, &nodes)?;
            let peer = peer::read(table, nodes, auth, &settings, &mut warnings)?;
            settings.safe.peers.push(peer);
        }
        Ok(root.get("route").is_some())
    };
    read_peers(root)?;
    let mut with_routes = Vec::new();
    for part in later {
        let has_routes = read_peers(Table::later_root(part, &part.parse()?)?)?;
        with_routes.extend(has_routes.then_some(part));
    }
    routes.add_routes(root)?;
    for part in with_routes {
        routes.add_routes(Table::later_root(part, &part.parse()?)?)?;
    }
    if let Err(error) = settings.safe.validate() {
        return Err(locate(&error, root)?);
    }
    settings.routes = routes.finish(&settings.safe.peers)?;
    settings.bridge = bridge::read(root, source, &settings, &mut warnings)?;
    warnings.extend(node::tls_warning(root, &settings, &listen));
    let for_rosters = roster.as_ref().and_then(|roster| roster.endpoint.clone());
    settings.gateway = agent.finish(&settings, for_rosters)?;
    warnings.extend(roster.as_ref().and_then(|roster| roster.warning(root)));

    Ok(Loaded {
        listen,
        state: node::state(root, source)?,
        settings,
        credentials: identities.into_credentials(),
        peers: notes,
        setting_warnings: warnings,
        expiries,
        roster,
    })
}

/// Finds the line of a setting that the engine refuses, and calls it by the config's name for it.
fn locate(error: &bp_safe_core::ConfigError, root: Table<'_>) -> Result<ConfigError> {
    let peers = root.blocks("peer", &keys::PEER)?;
    let mut table = error
        .peer
        .and_then(|index| peers.get(index).copied())
        .unwrap_or(root);
    if let Some(index) = error.policy {
        table = table
            .blocks("sa", &keys::SA)?
            .get(index)
            .copied()
            .unwrap_or(table);
    }
    let key = match error.setting {
        "concurrent_activities" => "cas",
        "accept" => "rx_credentials",
        "policies" => "sa",
        "validity" => "valid_until",
        "period" => "chain_period",
        "ahead" => "chain_ahead",
        "rekey.age" => "rekey_after",
        "rekey.operations" => "rekey_operations",
        "rekey.bytes" => "rekey_bytes",
        same => same,
    };
    if !error.problem.contains("is out of range") {
        return Ok(table.error_at(key, &error.problem));
    }
    // The engine writes a year as 31557600s.
    let readable = |word: &str| match word.replace("0ns", "0s") {
        word if word.ends_with('s') => {
            units::parse_duration(&word).map_or(word, units::format_duration)
        }
        word => word,
    };
    let words: Vec<_> = error.problem.split(' ').map(readable).collect();
    Ok(table.error_at(key, words.join(" ")))
}
