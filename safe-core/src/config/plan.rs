//! A peer's settings in the form that the engine consults them.

use std::borrow::Cow;
use std::mem;
use std::num::NonZeroU64;
use std::sync::OnceLock;
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, Eid, NodeId, Peers, Selector, Terms};
use bp_safe_cbor::Writer;
use bp_safe_edhoc::Role;

use super::{Config, Lifetime, PeerConfig, SaPolicy, Validity, safe_endpoint};
use crate::codec::Stored;
use crate::digest::Digest;
use crate::time::{Tick, Timer, millis};

/// Added to a quarter more than the round trip, for the peer's processing and its disk.
const TIMEOUT_MARGIN_MS: u64 = 250;

/// Identifies a policy by what it asks for, so that a changed policy is negotiated anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Fingerprint(pub(crate) NonZeroU64);

/// One policy, with what is precomputed from it.
#[derive(Debug)]
pub(crate) struct Rule {
    /// The policy as configured, with its default algorithms fitted to the settings.
    pub(crate) policy: SaPolicy,
    /// What the agenda and the SAs know it by.
    pub(crate) fingerprint: Fingerprint,
    /// The [`selector_digest`] of the policy.
    pub(crate) selectors: u64,
}

/// Lets a responder find the policy that mirrors an offer without intersecting all of them.
pub(crate) fn selector_digest(local: &Selector, remote: &Selector) -> u64 {
    let encoded = |s: &Selector| s.to_pattern().map_or(Vec::new(), |p| p.to_cbor());
    Digest::of(&[encoded(local), encoded(remote)].concat()).short()
}

impl Rule {
    fn new(policy: SaPolicy) -> Self {
        let traffic = &policy.traffic;
        let w = &mut Writer::default();
        traffic.name.put(w);
        traffic.mode.put(w);
        traffic.local.put(w);
        traffic.remote.put(w);
        traffic.targets.put(w);
        // Both forms of the default are one policy, so an SA made under either is kept.
        let default = policy.cose_default();
        default.as_ref().unwrap_or(&traffic.protect).put(w);
        traffic.exported.put(w);
        match policy.validity {
            Validity::Always => {}
            Validity::Interval(interval) => interval.put(w),
            Validity::Chain { period, .. } => millis(period).put(w),
        }
        let digest = NonZeroU64::new(Digest::of(&w.finish()).short());
        Self {
            fingerprint: Fingerprint(digest.unwrap_or(NonZeroU64::MIN)),
            selectors: selector_digest(&traffic.local, &traffic.remote),
            policy,
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.policy.traffic.name
    }

    /// The intervals in both of its selectors.
    pub(crate) fn selector_size(&self) -> usize {
        self.policy.traffic.local.size() + self.policy.traffic.remote.size()
    }

    /// Most SAs have the selectors of their policy, and can share their memory.
    pub(crate) fn share_selectors(&self, terms: &mut Terms) {
        let traffic = &self.policy.traffic;
        for (agreed, own) in [
            (&mut terms.local, &traffic.local),
            (&mut terms.remote, &traffic.remote),
        ] {
            if agreed == own {
                agreed.clone_from(own);
            }
        }
    }
}

/// The settings of one peer entry. Nodes that a pattern admits share one plan.
#[derive(Debug)]
pub(crate) struct Plan {
    /// The settings, less the policies.
    pub(crate) settings: PeerConfig,
    /// The policies, in their configured order.
    pub(crate) rules: Vec<Rule>,
    /// Positions in `rules`, ordered by name.
    by_name: Vec<usize>,
    /// The first retransmission interval, in milliseconds.
    pub(crate) timeout: u64,
    /// The ipn service number of the peer's SAFE endpoint.
    pub(crate) service: u32,
    /// When our first credential expires. Only the status needs it, so it is found on first use.
    own_expiry: OnceLock<Option<DtnTime>>,
}

impl Plan {
    pub(crate) fn new(mut settings: PeerConfig, config: &Config) -> Self {
        if let Cow::Owned(policies) = config.policies_of(&settings) {
            settings.policies = policies;
        }
        let policies = mem::take(&mut settings.policies);
        let mut rules: Vec<_> = policies.into_iter().map(Rule::new).collect();
        rules.shrink_to_fit();
        let mut by_name: Vec<_> = (0..rules.len()).collect();
        by_name.sort_unstable_by_key(|&position| rules[position].name());
        let rtt = millis(settings.rtt);
        Self {
            timeout: rtt + rtt / 4 + TIMEOUT_MARGIN_MS,
            service: settings.service.unwrap_or(config.service),
            own_expiry: OnceLock::new(),
            settings,
            rules,
            by_name,
        }
    }

    pub(crate) fn rule(&self, name: &str) -> Option<&Rule> {
        let found = self
            .by_name
            .binary_search_by_key(&name, |&position| self.rules[position].name());
        Some(&self.rules[self.by_name[found.ok()?]])
    }

    /// The rekey triggers of the policy `name`; none if it is gone.
    pub(crate) fn lifetime(&self, name: &str) -> Lifetime {
        self.rule(name)
            .map(|rule| rule.policy.rekey)
            .unwrap_or_default()
    }

    /// When the first of the credentials that we present to this peer expires.
    pub(crate) fn own_expiry(&self) -> Option<DtnTime> {
        *self
            .own_expiry
            .get_or_init(|| self.settings.auth.own_expiry())
    }

    pub(crate) fn is_pattern(&self) -> bool {
        matches!(self.settings.nodes, Peers::Pattern(_))
    }

    /// The remote endpoints that `rule` gives to `peer`. A node admitted by a pattern gets only
    /// its own.
    pub(crate) fn remote(&self, rule: &Rule, peer: &NodeId) -> Option<Selector> {
        let remote = &rule.policy.traffic.remote;
        match self.is_pattern() {
            true => remote.intersection(&Selector::Node(peer.clone())),
            false => Some(remote.clone()),
        }
    }

    pub(crate) fn endpoint(&self, peer: &NodeId) -> Eid {
        safe_endpoint(peer, self.service)
    }

    /// How long a peer with our settings keeps retransmitting a step, in milliseconds.
    pub(crate) fn patience_span(&self) -> u64 {
        Timer::span(self.timeout, self.settings.patience)
    }

    /// The least time between two answers to the same duplicate, in milliseconds.
    pub(crate) fn answer_pause(&self) -> u64 {
        self.timeout / 2
    }

    /// A link on which we repeat PDUs has a peer that does too, so a duplicate that comes right
    /// behind its original is no sign of loss.
    pub(crate) fn expects_copies(&self) -> bool {
        self.settings.repeat > 1
    }

    pub(crate) fn retain(&self) -> u64 {
        millis(self.settings.retain)
    }

    /// When to start replacing something `born` then, so that it is done at `age`. The IA
    /// initiator goes first, so that both sides seldom start at once.
    pub(crate) fn renewal(&self, born: Tick, age: Duration, role: Role) -> Tick {
        let age = millis(age);
        let lead = (4 * self.timeout).min(age / 2);
        match role {
            Role::Initiator => born.plus(age - lead),
            Role::Responder => born.plus(age - lead / 2),
        }
    }
}
