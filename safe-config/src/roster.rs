//! The `[roster]` block, and what a roster changes in a node's settings.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use base64ct::{Base64, Base64Unpadded, Encoding};
use bp_safe_adapter::{Route, Settings};
use bp_safe_bpsec::{Eid, NodeId, Peers};
use bp_safe_core::pki;
use bp_safe_crypto::{KeyType, PublicKey};
use bp_safe_edhoc::credential::{CredentialError, Trust};

use crate::address::Address;
use crate::keys;
use crate::source::ConfigError;
use crate::table::{Result, Table, Value};
use crate::trust::PeerTrust;

const DEFAULT_REFRESH: Duration = Duration::from_secs(3600);
const MIN_REFRESH: Duration = Duration::from_millis(100);

/// Where a signed file is fetched from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mirror {
    /// An `http` or `https` URL.
    Url(String),
    /// The path of a signed exchange.
    File(PathBuf),
}

impl Mirror {
    /// Takes anything that has no `://` for a path.
    pub fn parse(text: &str) -> std::result::Result<Self, String> {
        let Some((scheme, rest)) = text.trim().split_once("://") else {
            return Ok(Self::File(text.into()));
        };
        let scheme = scheme.to_ascii_lowercase();
        let host = rest.split(['/', '?', '#']).next().unwrap_or_default();
        // The text is not repeated, since it may hold a password.
        Err(if scheme != "http" && scheme != "https" {
            "give an http:// or https:// URL, or a plain path"
        } else if host.contains('@') {
            "a password in a URL would show in logs; serve the file without one"
        } else if host.is_empty() || !rest.chars().all(|c| c.is_ascii_graphic()) {
            "a URL needs a host, and %-escapes for spaces and for all that is not ASCII"
        } else {
            return Ok(Self::Url(format!("{scheme}://{rest}")));
        }
        .into())
    }
}

impl fmt::Display for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Url(url) => url.fmt(f),
            Self::File(path) => path.display().fmt(f),
        }
    }
}

/// The `[roster]` block, with the peers that depend on it.
#[derive(Clone, Debug)]
pub struct RosterConfig {
    /// The only key whose rosters are taken.
    pub key: PublicKey,
    pub source: Option<Mirror>,
    /// The time between two fetches that succeed.
    pub refresh: Duration,
    /// The endpoint of this node at which rosters arrive as bundles.
    pub endpoint: Option<Eid>,
    /// What a program that cannot follow a roster must say.
    pub(crate) refusal: ConfigError,
    listen: Vec<Address>,
    /// The trust of each block that has `roster = true`, by its index among the peers.
    peers: HashMap<usize, PeerTrust>,
}

/// A node's settings with a roster in force.
pub struct WithRoster {
    pub settings: Settings,
    /// When the roster's revocation list is due to be replaced.
    pub next_update: Option<u64>,
    /// Why each address that is left out cannot be used.
    pub unusable: Vec<String>,
}

impl RosterConfig {
    pub(crate) fn read(
        root: Table<'_>,
        settings: &Settings,
        listen: &[Address],
    ) -> Result<Option<Self>> {
        let Some(table) = root.block("roster", &keys::ROSTER)? else {
            return Ok(None);
        };
        let source = |value: Value<'_>| match value.with(Mirror::parse)? {
            Mirror::File(_) => value.path().map(Mirror::File),
            url => Ok(url),
        };
        let refresh = table.read("refresh", |value| match value.duration()? {
            short if short < MIN_REFRESH => Err(value.error("give at least \"100ms\"")),
            refresh => Ok(refresh),
        })?;
        Ok(Some(Self {
            key: table.require("key", "\"ed25519-BASE64\"")?.with(key)?,
            source: table.read("source", source)?,
            refresh: refresh.unwrap_or(DEFAULT_REFRESH),
            endpoint: table.read("endpoint", |value| endpoint(value, settings))?,
            refusal: table.error(
                "this program cannot follow a [roster], and would ignore its revocations; \
                 run a bpsafe that has the feature `fleet`, or use crl = \"FILE\" instead",
            ),
            listen: listen.to_vec(),
            peers: HashMap::new(),
        }))
    }

    /// Reads `roster` in the block of the peer with this index.
    pub(crate) fn add_peer(
        config: Option<&mut Self>,
        peer: Table<'_>,
        index: usize,
        trust: PeerTrust,
        warnings: &mut Vec<ConfigError>,
    ) -> Result<()> {
        match (peer.read("roster", Value::flag)?, config) {
            (Some(true), Some(config)) => drop(config.peers.insert(index, trust)),
            (Some(true), None) => {
                return Err(peer.error_at("roster", "add a [roster] block, with its key"));
            }
            (None, Some(_)) if peer.get("ca").is_some() => warnings.push(peer.error(
                "the roster's revocations do not apply to this block; \
                 add roster = true, or roster = false if that is meant",
            )),
            _ => {}
        }
        Ok(())
    }

    /// What to say if the block has no effect.
    pub(crate) fn warning(&self, root: Table<'_>) -> Option<ConfigError> {
        let fault = if self.peers.is_empty() {
            "no [[peer]] has roster = true, so it revokes nothing"
        } else if self.source.is_none() && self.endpoint.is_none() {
            "no roster can arrive; add source = \"URL\" or endpoint = \"EID\""
        } else {
            return None;
        };
        Some(root.error_at("roster", fault))
    }

    /// The key, as the config has it.
    pub fn key_text(&self) -> String {
        format!("ed25519-{}", Base64::encode_string(self.key.as_bytes()))
    }

    /// Whether the peer with this index has `roster = true`.
    fn applies_to(&self, index: usize) -> bool {
        self.peers.contains_key(&index)
    }

    /// Adds a roster's revocation list and addresses to the `settings` that this was loaded with.
    /// A bad address does not keep the revocations from applying.
    pub fn apply(
        &self,
        mut settings: Settings,
        crl: &[u8],
        addresses: &[(NodeId, String)],
    ) -> std::result::Result<WithRoster, CredentialError> {
        let mut alone = Trust::new(pki::profile());
        alone.add_crls(crl)?;
        let mut extended = HashMap::new();
        for (index, peer) in settings.safe.peers.iter_mut().enumerate() {
            if let Some(trust) = self.peers.get(&index) {
                peer.auth.trust = trust.with_crl(crl, &peer.nodes, &mut extended)?;
            }
        }
        let unusable = self.add_routes(&mut settings, addresses);
        Ok(WithRoster {
            settings,
            next_update: alone.crl_next_update(),
            unusable,
        })
    }

    /// Gives each node its address, unless the config names another way to it.
    fn add_routes(&self, settings: &mut Settings, addresses: &[(NodeId, String)]) -> Vec<String> {
        let blocks = Lookup::new(settings.safe.peers.iter().map(|peer| &peer.nodes));
        let routes = Lookup::new(settings.routes.iter().map(|route| &route.to));
        let (mut added, mut unusable) = (Vec::new(), Vec::new());
        for (node, text) in addresses {
            let mut route = match routes.find(node) {
                Some(index) => settings.routes[index].clone(),
                // The bridge is the config's way to every peer that has no route.
                None if settings.bridge.is_some() => continue,
                None => Route::new(Peers::Node(node.clone()), None),
            };
            let is_relayed = route.via.as_ref().is_some_and(|via| via != node);
            if is_relayed
                || route.address.is_some()
                || route.name.is_some()
                || *node == settings.safe.node
                || !blocks.find(node).is_some_and(|it| self.applies_to(it))
            {
                continue;
            }
            let address = text.parse::<Address>();
            match address.and_then(|it| it.check_remote(&self.listen).map(|()| it)) {
                Ok(address) => {
                    route.to = Peers::Node(node.clone());
                    address.apply_to(&mut route);
                    added.push(route);
                }
                Err(why) => unusable.push(format!("{node}: {why}")),
            }
        }
        // Of two routes to one node, the agent takes the first.
        settings.routes.splice(..0, added);
        unusable
    }
}

/// Finds the entry for a node as the agent does: its own, or else the first pattern that matches.
struct Lookup<'a> {
    nodes: HashMap<&'a NodeId, usize>,
    patterns: Vec<(&'a Peers, usize)>,
}

impl<'a> Lookup<'a> {
    fn new(entries: impl Iterator<Item = &'a Peers>) -> Self {
        let (mut nodes, mut patterns) = (HashMap::new(), Vec::new());
        for (index, peers) in entries.enumerate() {
            match peers {
                Peers::Node(node) => drop(nodes.entry(node).or_insert(index)),
                Peers::Pattern(_) => patterns.push((peers, index)),
            }
        }
        Self { nodes, patterns }
    }

    fn find(&self, node: &NodeId) -> Option<usize> {
        let by_pattern = || Some(self.patterns.iter().find(|it| it.0.contains(node))?.1);
        self.nodes.get(node).copied().or_else(by_pattern)
    }
}

fn key(text: &str) -> std::result::Result<PublicKey, &'static str> {
    let base64 = text.trim_end_matches('=').strip_prefix("ed25519-");
    let bytes = base64.and_then(|base64| Base64Unpadded::decode_vec(base64).ok());
    let key = bytes.and_then(|bytes| PublicKey::new(KeyType::Ed25519, &bytes).ok());
    key.ok_or("give the whole key that `bpsafe ca publish` prints, as \"ed25519-BASE64\"")
}

fn endpoint(value: Value<'_>, settings: &Settings) -> Result<Eid> {
    let (endpoint, safe): (Eid, _) = (value.parsed()?, &settings.safe);
    let is_taken = endpoint == safe.endpoint() || settings.echo.as_ref() == Some(&endpoint);
    let is_node_id = endpoint.to_string() == safe.node.to_string();
    if is_taken || is_node_id || !safe.node.contains(&endpoint) {
        let example = safe.node.endpoint(98, "roster");
        return Err(value.error(format_args!(
            "give an endpoint of this node that nothing else uses, such as \"{example}\""
        )));
    }
    Ok(endpoint)
}
