//! Reads `bpsafe.toml`, and the files that it names, into the agent's settings.

mod address;
mod block;
mod identity;
mod keys;
mod node;
mod outline;
mod peer;
mod policy;
mod route;
mod source;
mod table;
mod trust;

use std::path::{Path, PathBuf};

use bp_safe_adapter::Clock;
use bp_safe_adapter::udp::Settings;
use bp_safe_edhoc::credential::Credential;

pub(crate) use address::Address;
pub(crate) use block::PeerBlock;
pub(crate) use outline::{Outline, first_fault, state_folder};
pub(crate) use peer::parse_peers;
pub(crate) use policy::target_name;
pub(crate) use source::{ConfigError, Source};

use crate::expiry::Expiries;
use crate::units;
use identity::Identities;
use route::Routes;
use table::{Result, Table};
use trust::Stores;

/// The `-c` option.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct ConfigArg {
    /// The config file
    #[arg(
        id = "config",
        short = 'c',
        long = "config",
        value_name = "FILE",
        env = "BPSAFE_CONFIG",
        default_value = FILE_NAME
    )]
    pub(crate) path: PathBuf,
}

/// The name that `init` gives a config.
pub(crate) const FILE_NAME: &str = "bpsafe.toml";

/// A config that is valid, with all of its files read.
pub(crate) struct Loaded {
    pub(crate) listen: Address,
    pub(crate) state: PathBuf,
    /// The peers' own routes come before those of `[[route]]` blocks.
    pub(crate) settings: Settings,
    /// This node's credentials, and their files.
    pub(crate) credentials: Vec<(PathBuf, Credential)>,
    /// One for each peer in `settings`.
    pub(crate) peers: Vec<PeerNotes>,
    /// What works, but is probably not meant.
    pub(crate) warnings: Vec<ConfigError>,
    /// When the certificates and revocation lists in its files expire.
    pub(crate) expiries: Expiries,
}

impl Loaded {
    pub(crate) fn knows_the_date(&self) -> bool {
        !matches!(self.settings.options.clock, Clock::Unset)
    }

    /// The warnings about the settings, and then those about what expires soon.
    pub(crate) fn all_warnings(&self) -> Vec<String> {
        let mut all: Vec<_> = self.warnings.iter().map(ToString::to_string).collect();
        if self.knows_the_date() {
            all.extend(self.expiries.warnings());
        }
        all
    }
}

/// What the agent's settings no longer tell about a `[[peer]]` block.
pub(crate) struct PeerNotes {
    /// What its trust rests on, as the config names it.
    pub(crate) trust: String,
    /// The index of its route, if it sets one.
    pub(crate) route: Option<usize>,
}

pub(crate) fn load(path: &Path) -> Result<Loaded> {
    load_source(&Source::read(path)?)
}

/// Reads a large file a part at a time: parsed, it takes thirty times its size, and an allocator
/// seldom gives that back. A fault is taken from the whole file, since a cut may have caused it.
pub(crate) fn load_source(source: &Source) -> Result<Loaded> {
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
    let listen = node::listen(root)?;
    let mut identities = Identities::read(root, &settings.safe.node, &mut warnings, &mut expiries)?;
    let folder = settings.options.export.as_deref().and_then(Path::parent);
    if let Some(folder) = folder.filter(|it| !Path::new(".").join(it).is_dir()) {
        let doubt = format!("the daemon needs the folder {}; make it", folder.display());
        warnings.push(root.error_at("export", doubt));
    }
    let mut stores = Stores::default();
    let mut routes = Routes::new(listen.clone());
    let mut notes = Vec::new();

    let mut read_peers = |root: Table<'_>| {
        for table in root.blocks("peer", &keys::PEER)? {
            let nodes = peer::nodes(table)?;
            let trust = stores.trust(table, &nodes, &mut expiries)?;
            let auth = peer::authentication(table, &mut identities, trust)?;
            notes.push(PeerNotes {
                trust: trust::describe(table)?,
                route: routes.add_peer(table, &nodes)?,
            });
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

    Ok(Loaded {
        listen,
        state: node::state(root, source)?,
        settings,
        credentials: identities.into_credentials(),
        peers: notes,
        warnings,
        expiries,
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
