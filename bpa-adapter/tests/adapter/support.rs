//! Configurations, bundles, and a store that can be made to fail.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use bp_safe_adapter::{Change, MemoryStore, Status, Store, StoreError, Wait};
use bp_safe_bpsec::{Algorithm, Bundle, Eid, Mode, NodeId, Peers, Policy, Selector, block_type};
use bp_safe_core::{Authentication, Config, PeerConfig, SaPolicy, SaState, Start, pki};
use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey, Secret};
use bp_safe_edhoc::credential::{Credential, CredentialKind, Trust};

pub(crate) fn id(node: u8) -> NodeId {
    format!("ipn:{node}.0").parse().unwrap()
}

/// The endpoint that the tests' applications use.
pub(crate) fn app(node: u8) -> Eid {
    Eid::ipn(0, node.into(), 1)
}

pub(crate) fn safe(node: u8) -> Eid {
    Eid::ipn(0, node.into(), 99)
}

fn key(node: u8) -> PrivateKey {
    PrivateKey::from_secret(KeyType::P256, &Secret::new(vec![node; 32])).unwrap()
}

fn credential(node: u8) -> Credential {
    pki::raw_public_key(&id(node), key(node).public_key(), Some(&[node])).unwrap()
}

/// How `node` and `peers` authenticate each other.
pub(crate) fn auth(node: u8, peers: &[u8]) -> Authentication {
    let identity = credential(node)
        .identity(CredentialKind::Kid, Arc::new(key(node)))
        .unwrap();
    let mut trust = Trust::new(pki::profile());
    peers.iter().for_each(|peer| trust.pin(credential(*peer)));
    Authentication::new(identity, Arc::new(trust))
}

/// A node with the default policy for each of `peers`, which it contacts on demand.
pub(crate) fn config(node: u8, peers: &[u8]) -> Config {
    let mut config = Config::new(id(node));
    for peer in peers {
        let mut entry = PeerConfig::new(Peers::Node(id(*peer)), auth(node, &[*peer]));
        entry.start = Start::OnDemand;
        config.peers.push(entry);
    }
    config
}

/// Integrity for `target` on one hop, whatever the bundle's endpoints.
pub(crate) fn one_hop(target: u64) -> SaPolicy {
    let anyone: Selector = "ipn:**".parse().unwrap();
    let mut policy = Policy::new("hop", anyone.clone(), anyone);
    (policy.mode, policy.targets) = (Mode::OneHop, vec![target]);
    policy.protect = vec![Algorithm::CoseHmac256.into()];
    SaPolicy::new(policy)
}

pub(crate) fn payload(bundle: &[u8]) -> Vec<u8> {
    Bundle::parse(bundle).unwrap().payload().to_vec()
}

/// Whether the bundle has a BIB, and whether it has a BCB.
pub(crate) fn security(bundle: &[u8]) -> [bool; 2] {
    let bundle = Bundle::parse(bundle).unwrap();
    [block_type::BIB, block_type::BCB].map(|kind| bundle.block_of_type(kind).is_some())
}

pub(crate) fn counter(status: &Status, name: &str) -> u64 {
    status.counters.get(name).copied().unwrap_or(0)
}

pub(crate) fn waiting(status: &Status, reason: Wait, peer: u8) -> usize {
    let found = status
        .waiting
        .iter()
        .find(|it| it.reason == reason && it.peer == id(peer));
    found.map_or(0, |it| it.bundles)
}

pub(crate) fn active_sas(status: &Status) -> usize {
    let sas = status.engine.peers.iter().flat_map(|peer| &peer.sas);
    sas.filter(|sa| sa.state == SaState::Active).count()
}

/// A memory store that counts its writes, and can be made to fail or to hang.
#[derive(Clone, Default)]
pub(crate) struct TestStore {
    records: MemoryStore,
    pub(crate) controls: Arc<Controls>,
}

#[derive(Default)]
pub(crate) struct Controls {
    failing: AtomicBool,
    /// Writes hang while a test holds this.
    pub(crate) gate: Mutex<()>,
    pub(crate) attempts: AtomicUsize,
    pub(crate) bytes: AtomicUsize,
}

impl TestStore {
    pub(crate) fn fail(&self, failing: bool) {
        self.controls.failing.store(failing, Ordering::SeqCst);
    }

    /// What a crash at this instant would leave.
    pub(crate) fn snapshot(&self) -> Self {
        let mut copy = Self::default();
        let mut visit = |key: &[u8], value: &[u8]| {
            copy.records
                .apply(&[Change::new(key, Some(value), false)])
                .unwrap()
        };
        self.records.clone().load(&mut visit).unwrap();
        copy
    }

    /// How many records have a key that starts with `kind`.
    pub(crate) fn count(&self, kind: u8) -> usize {
        let mut count = 0;
        self.records
            .clone()
            .load(&mut |key, _| count += usize::from(key[0] == kind))
            .unwrap();
        count
    }
}

impl Store for TestStore {
    fn load(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<(), StoreError> {
        self.records.load(visit)
    }

    fn apply(&mut self, changes: &[Change<'_>]) -> Result<(), StoreError> {
        self.controls.attempts.fetch_add(1, Ordering::SeqCst);
        let _gate = self.controls.gate.lock();
        if self.controls.failing.load(Ordering::SeqCst) {
            return Err(StoreError::Failed("the disk is full".into()));
        }
        let bytes = changes
            .iter()
            .filter_map(|change| change.value)
            .map(<[u8]>::len)
            .sum();
        self.controls.bytes.fetch_add(bytes, Ordering::SeqCst);
        self.records.apply(changes)
    }
}
