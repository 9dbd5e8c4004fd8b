//! Two engines with their stores and the PDUs in flight, and what must hold after every step.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bp_safe_bpsec::block_type::PREVIOUS_NODE;
use bp_safe_bpsec::{
    Algorithm, DataPlane, DtnTime, Eid, Mode, NodeId, Peers, Policy, Protection, Sa,
};
use bp_safe_core::{
    Authentication, Config, Dropped, Engine, Event, Now, PeerConfig, Received, SaPolicy, Start,
    Validity, pki,
};
use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey, Secret};
use bp_safe_edhoc::Method;
use bp_safe_edhoc::credential::{CredentialKind, Trust};

use crate::rng;

pub(crate) fn node(side: usize) -> NodeId {
    Eid::ipn(0, side as u32 + 1, 0).node().unwrap()
}

/// Side 0 starts the handshake. X25519 throughout is the cheapest under instrumentation.
static CONFIGS: LazyLock<[Config; 2]> = LazyLock::new(|| {
    let keys =
        [0, 1].map(|seed| Arc::new(PrivateKey::generate(KeyType::X25519, &mut rng(seed)).unwrap()));
    let credentials =
        [0, 1].map(|side| pki::raw_public_key(&node(side), keys[side].public_key(), None).unwrap());
    [0, 1].map(|side| {
        let mut trust = Trust::new(pki::profile());
        trust.pin(credentials[1 - side].clone());
        let identity = credentials[side]
            .identity(CredentialKind::Kid, keys[side].clone())
            .unwrap();
        let mut auth = Authentication::new(identity, Arc::new(trust));
        auth.methods = vec![Method::StaticStatic];
        let mut peer = PeerConfig::new(Peers::Node(node(1 - side)), auth);
        peer.start = [Start::Boot, Start::OnDemand][side];
        peer.policies = policies(side);
        let mut config = Config::new(node(side));
        config.peers.push(peer);
        config
    })
});

fn policies(side: usize) -> Vec<SaPolicy> {
    let policy = |name: &str, services: &str| {
        let [local, remote] = [side, 1 - side].map(|side| format!("ipn:{}.{services}", side + 1));
        SaPolicy::new(Policy::new(
            name,
            local.parse().unwrap(),
            remote.parse().unwrap(),
        ))
    };
    let (mut data, mut hop, mut chain) = (
        policy("data", "[1-20]"),
        policy("hop", "*"),
        policy("chain", "30"),
    );
    data.traffic
        .protect
        .push(Protection::new(Algorithm::BcbAes128Gcm));
    (hop.traffic.mode, hop.traffic.targets) = (Mode::OneHop, vec![PREVIOUS_NODE]);
    hop.traffic.protect = vec![Protection::new(Algorithm::BibHmac256)];
    chain.validity = Validity::Chain {
        period: Duration::from_secs(30 * 86_400),
        ahead: 1,
    };
    vec![data, hop, chain]
}

/// What outlives a crash of both engines.
#[derive(Clone, Default)]
pub(crate) struct World {
    elapsed: Duration,
    stores: [BTreeMap<Vec<u8>, Secret>; 2],
    /// Each PDU with the side that it is for.
    pub(crate) in_flight: VecDeque<(usize, Vec<u8>)>,
    /// Seeds each start differently, as a real random source would.
    starts: u64,
}

/// The world before each PDU of an undisturbed handshake, and last when it has fallen silent.
pub(crate) static STAGES: LazyLock<Vec<World>> = LazyLock::new(|| {
    let mut pair = Pair::new(&World::default());
    let mut stages = vec![pair.world.clone()];
    while pair.deliver_next() {
        stages.push(pair.world.clone());
    }
    assert!(pair.is_established());
    stages
});

impl World {
    fn now(&self) -> Now {
        Now::new(
            self.elapsed,
            Some(DtnTime(800_000_000_000 + self.elapsed.as_millis() as u64)),
        )
    }

    fn start(&mut self, side: usize) -> Engine {
        self.starts += 1;
        let (config, rng) = (CONFIGS[side].clone(), Box::new(rng(self.starts + 1)));
        Engine::restore(config, rng, self.now(), self.stores[side].clone())
            .expect("the engine cannot read its own store")
    }
}

pub(crate) struct Pair {
    pub(crate) world: World,
    pub(crate) engines: [Engine; 2],
    /// How many SAs have been installed or retired.
    pub(crate) changes: usize,
}

impl Pair {
    pub(crate) fn new(world: &World) -> Self {
        let mut world = world.clone();
        let engines = [0, 1].map(|side| world.start(side));
        let mut pair = Self {
            world,
            engines,
            changes: 0,
        };
        pair.wait(Duration::ZERO);
        pair
    }

    pub(crate) fn established() -> Self {
        Self::new(STAGES.last().unwrap())
    }

    pub(crate) fn now(&self) -> Now {
        self.world.now()
    }

    pub(crate) fn restart(&mut self, side: usize) {
        self.engines[side] = self.world.start(side);
        self.settle(side);
    }

    pub(crate) fn wait(&mut self, duration: Duration) {
        self.world.elapsed += duration;
        (0..2).for_each(|side| self.settle(side));
    }

    pub(crate) fn deliver(&mut self, to: usize, pdu: &[u8]) -> Result<Received, Dropped> {
        let (now, source) = (self.now(), self.engines[1 - to].endpoint());
        let outcome = self.engines[to].handle_pdu(now, &source, pdu);
        self.settle(to);
        outcome
    }

    /// Delivers the oldest PDU in flight, if there is one.
    pub(crate) fn deliver_next(&mut self) -> bool {
        let next = self.world.in_flight.pop_front();
        next.map(|(to, pdu)| self.deliver(to, &pdu)).is_some()
    }

    /// Delivers PDUs until there are none. Two engines must not answer each other for ever.
    pub(crate) fn drain(&mut self) {
        assert!(
            (0..2000).any(|_| !self.deliver_next()),
            "the link does not fall silent"
        );
    }

    /// Whether both sides hold an SA for each policy.
    pub(crate) fn is_established(&self) -> bool {
        (0..2).all(|side| {
            let sas = self.engines[side]
                .peer_status(self.now(), &node(1 - side))
                .unwrap()
                .sas;
            ["data", "hop", "chain"]
                .iter()
                .all(|name| sas.iter().any(|sa| sa.name == *name))
        })
    }

    /// Commits until the engine has nothing to do now, and checks what comes out.
    pub(crate) fn settle(&mut self, side: usize) {
        let (now, engine) = (self.world.now(), &mut self.engines[side]);
        let store = &mut self.world.stores[side];
        let rests = (0..100).any(|_| {
            let Ok(()) = engine.commit(now, |writes| {
                for write in writes {
                    match &write.value {
                        Some(value) => store.insert(write.key.clone(), value.clone()),
                        None => store.remove(&write.key),
                    };
                }
                Ok::<(), Infallible>(())
            });
            engine.poll_timeout().is_none_or(|at| at > now.elapsed)
        });
        assert!(rests, "the engine keeps asking to be woken at once");
        while let Some(transmit) = engine.poll_transmit() {
            assert!(transmit.pdu.len() <= CONFIGS[side].peers[0].max_pdu);
            self.world.in_flight.push_back((1 - side, transmit.pdu));
        }
        while let Some(event) = engine.poll() {
            self.changes += usize::from(matches!(event, Event::Install(_) | Event::Retire(_)));
            match event {
                Event::Install(sa) => check_install(side, *sa),
                Event::Notice { notice, .. } => {
                    assert!(!notice.to_string().contains(char::is_control), "{notice:?}");
                }
                _ => {}
            }
        }
    }
}

/// Whatever the peer says, it gets no SA that local policy does not give it.
fn check_install(side: usize, sa: Sa) {
    let mut policies = CONFIGS[side].peers[0]
        .policies
        .iter()
        .map(|policy| &policy.traffic);
    let (policy, terms) = (
        policies.find(|policy| policy.name == sa.policy).unwrap(),
        &sa.terms,
    );
    assert!(terms.local.is_subset(&policy.local) && terms.remote.is_subset(&policy.remote));
    assert!(
        terms.mode == policy.mode && policy.protect.contains(&terms.protection),
        "{terms:?}"
    );
    assert!(
        policy
            .targets
            .iter()
            .all(|target| terms.targets.contains(target)),
        "{terms:?}"
    );
    DataPlane::new(node(side))
        .install(sa)
        .expect("the data plane refuses the engine's SA");
}
