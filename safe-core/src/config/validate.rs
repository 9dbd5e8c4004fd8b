//! The limits on a [`Config`].

use std::collections::HashSet;
use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::time::Duration;

use bp_safe_bpsec::{NodeId, Peers};
use bp_safe_edhoc::{Method, Role, Suite};

use super::{Authentication, Config, Lifetime, PeerConfig, SaPolicy, Validity};
use crate::wire::proposal::{Wire, fits_appendix_form};

/// The most SAs that one peer's policies may ask for at a time, chains counted in full.
const MAX_PLANNED_SAS: u64 = 2048;
const MAX_POLICY_NAME: usize = 64;
const CENTURY: Duration = Duration::from_secs(36_525 * 86_400);
const MILLISECOND: Duration = Duration::from_millis(1);

/// A setting that the engine cannot work with, and where it is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{setting}: {problem}")]
#[non_exhaustive]
pub struct ConfigError {
    /// The index in [`Config::peers`], if the setting is a peer's.
    pub peer: Option<usize>,
    /// The index in [`PeerConfig::policies`], if the setting is a policy's.
    pub policy: Option<usize>,
    /// The name of the field.
    pub setting: &'static str,
    /// What is wrong with it.
    pub problem: String,
}

type Check = Result<(), ConfigError>;

fn require(holds: bool, setting: &'static str, problem: impl FnOnce() -> String) -> Check {
    let error = || ConfigError {
        peer: None,
        policy: None,
        setting,
        problem: problem(),
    };
    holds.then_some(()).ok_or_else(error)
}

fn within<T: PartialOrd + Debug>(
    setting: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Check {
    require(range.contains(&value), setting, || {
        let (min, max) = (range.start(), range.end());
        format!("{value:?} is out of range; use {min:?} to {max:?}")
    })
}

impl Config {
    /// Checks every setting, as [`Engine::new`](crate::Engine::new) does.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let (capabilities, lengths) = (&self.capabilities, self.identifier_lengths);
        within("service", self.service, 1..=u32::MAX)?;
        let cas = capabilities.concurrent_activities;
        within("concurrent_activities", cas, 2..=1024)?;
        within("schemes", capabilities.schemes.len(), 1..=16)?;
        within("contexts", capabilities.contexts.len(), 1..=16)?;
        for &context in &capabilities.contexts {
            within("contexts", context, 1..=3)?;
        }
        within("identifier_lengths", lengths.connection, 1..=64)?;
        within("identifier_lengths", lengths.sai, 1..=64)?;
        within("identifier_lengths", lengths.nonce, 1..=256)?;
        within("counter_reserve", self.counter_reserve, 256..=1 << 24)?;

        let mut nodes = HashSet::new();
        for (index, peer) in self.peers.iter().enumerate() {
            self.validate_peer(peer, &mut nodes)
                .map_err(|error| ConfigError {
                    peer: Some(index),
                    ..error
                })?;
        }
        Ok(())
    }

    pub(crate) fn check_same_node(&self, running: &Self) -> Check {
        require(self.node == running.node, "node", || {
            format!("it cannot change from {} while the node runs", running.node)
        })
    }

    /// `nodes` are those of the entries before this one.
    fn validate_peer<'a>(&self, peer: &'a PeerConfig, nodes: &mut HashSet<&'a NodeId>) -> Check {
        if let Peers::Node(node) = &peer.nodes {
            let itself = || format!("{node} is this node itself");
            require(*node != self.node, "node", itself)?;
            let twice = || format!("{node} is listed twice; keep one entry");
            require(nodes.insert(node), "node", twice)?;
        }
        within("service", peer.service.unwrap_or(1), 1..=u32::MAX)?;
        within("rtt", peer.rtt, MILLISECOND..=CENTURY / 100)?;
        within("repeat", peer.repeat, 1..=16)?;
        within("max_pdu", peer.max_pdu, 256..=65_000)?;
        within("padding", peer.padding.unwrap_or(1), 1..=peer.max_pdu)?;
        within("retain", peer.retain, Duration::ZERO..=CENTURY)?;
        within("patience", peer.patience, 1..=1000)?;
        if let Some(age) = peer.reauthenticate {
            within("reauthenticate", age, Duration::from_secs(1)..=CENTURY)?;
        }
        if let Some(interval) = peer.keepalive {
            within("keepalive", interval, 100 * MILLISECOND..=CENTURY)?;
        }
        validate_lifetime(peer.rekey)?;

        let auth = &peer.auth;
        require(!auth.accept.is_empty(), "accept", || {
            "no credential type is accepted".into()
        })?;
        validate_hybrid(auth)?;
        require(auth.served_suites().next().is_some(), "suites", || {
            let keys: Vec<_> = auth.identities.iter().map(|i| i.key_type()).collect();
            let suites: Vec<_> = auth.suites.iter().map(|s| s.id()).collect();
            let methods: Vec<_> = auth.methods.iter().map(|m| m.id()).collect();
            format!(
                "a key of type {keys:?} serves none of suites {suites:?} in methods {methods:?}"
            )
        })?;

        let mut names = HashSet::new();
        let mut planned = 0;
        // The default policy has no settings to be at fault.
        let policies = self.policies_of(peer);
        let mut check = |policy: &SaPolicy| {
            let name = &policy.traffic.name;
            planned += match policy.validity {
                Validity::Chain { ahead, .. } => u64::from(ahead) + 1,
                _ => 1,
            };
            let twice = || format!("{name:?} is used twice for this peer");
            require(names.insert(name.clone()), "name", twice)?;
            self.validate_policy(policy, peer.wire)?;
            let too_many =
                || format!("this peer's policies ask for more than {MAX_PLANNED_SAS} SAs");
            require(planned <= MAX_PLANNED_SAS, "policies", too_many)
        };
        for (index, policy) in policies[..peer.policies.len()].iter().enumerate() {
            check(policy).map_err(|error| ConfigError {
                policy: Some(index),
                ..error
            })?;
        }
        Ok(())
    }

    fn validate_policy(&self, policy: &SaPolicy, wire: Wire) -> Check {
        let traffic = &policy.traffic;
        let name = &traffic.name;
        let printable = !name.chars().any(char::is_control);
        require(
            printable && (1..=MAX_POLICY_NAME).contains(&name.len()),
            "name",
            || format!("{name:?} must be 1 to {MAX_POLICY_NAME} bytes of printable text"),
        )?;
        if let Err(error) = traffic.validate() {
            return require(false, "protect", || error.to_string());
        }
        for protection in &traffic.protect {
            let contexts = &self.capabilities.contexts;
            let announced = contexts.contains(&protection.algorithm.context());
            require(announced, "protect", || {
                format!("{protection} needs a context that this node does not announce")
            })?;
            let expressible =
                wire == Wire::Standard || fits_appendix_form(&traffic.targets, protection);
            require(expressible, "protect", || {
                format!(
                    "the appendix wire form can only propose cose-* algorithms on the payload \
                     with the default scope, not {protection} on block types {:?}",
                    traffic.targets
                )
            })?;
        }
        validate_lifetime(policy.rekey)?;
        match policy.validity {
            Validity::Always => Ok(()),
            Validity::Interval(interval) => {
                require(interval.start < interval.end, "validity", || {
                    "it ends before it starts".into()
                })
            }
            Validity::Chain { period, ahead } => {
                within("period", period, Duration::from_secs(1)..=CENTURY)?;
                within("ahead", ahead, 1..=1000)
            }
        }
    }
}

/// Other suites that cannot be served are skipped. Skipping every hybrid one would leave the
/// operator with classical keys, and unaware of it.
fn validate_hybrid(auth: &Authentication) -> Check {
    let Some(suite) = auth.suites.iter().find(|suite| suite.is_hybrid()) else {
        return Ok(());
    };
    let method = Method::SignSign;
    require(auth.methods.contains(&method), "methods", || {
        format!("suite {suite} works only in method 0; add that method, or remove the suite")
    })?;
    require(auth.served_suites().any(Suite::is_hybrid), "suites", || {
        let needed = suite.key_type(method, Role::Initiator);
        let mut hybrid = Suite::HYBRID.iter();
        let served =
            hybrid.find(|other| auth.identity(**other, method, Role::Initiator, 0).is_some());
        let advice = match served {
            Some(other) => format!("with its key, use suite {other}"),
            None => "give it such a key, or remove the suite".to_owned(),
        };
        format!(
            "suite {suite} needs a signing key of type {needed}, which this node lacks; {advice}"
        )
    })
}

fn validate_lifetime(lifetime: Lifetime) -> Check {
    if let Some(age) = lifetime.age {
        within("rekey.age", age, 100 * MILLISECOND..=CENTURY)?;
    }
    let operations = lifetime.operations.unwrap_or(1);
    within("rekey.operations", operations, 1..=u64::MAX)?;
    within("rekey.bytes", lifetime.bytes.unwrap_or(1), 1..=u64::MAX)
}
