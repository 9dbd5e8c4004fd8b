//! Nodes driven by hand, in virtual time.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bp_safe_adapter::{Event, Node, Options, Outcome, Pdu, Request, Stage, Status};
use bp_safe_bpsec::{Bundle, BundleBuilder, DtnTime, Eid};
use bp_safe_core::{Config, Now};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::SeedableRng;

use crate::support::{TestStore, app, config, payload};

pub(crate) fn at(seconds: u64) -> Now {
    Now::new(
        Duration::from_secs(seconds),
        Some(DtnTime(800_000_000_000 + 1000 * seconds)),
    )
}

pub(crate) struct Host {
    pub(crate) node: Node,
    pub(crate) store: TestStore,
    pub(crate) now: Now,
    config: Config,
    options: Options,
}

impl Host {
    pub(crate) fn new(config: Config) -> Self {
        Self::open(config, Options::default(), TestStore::default(), at(0))
    }

    pub(crate) fn open(config: Config, options: Options, store: TestStore, now: Now) -> Self {
        static SEED: AtomicU64 = AtomicU64::new(1000);
        Self::seeded(
            config,
            options,
            store,
            now,
            SEED.fetch_add(1, Ordering::Relaxed),
        )
    }

    pub(crate) fn restart(&self, store: TestStore, seed: u64) -> Self {
        Self::seeded(
            self.config.clone(),
            self.options.clone(),
            store,
            self.now,
            seed,
        )
    }

    fn seeded(config: Config, options: Options, store: TestStore, now: Now, seed: u64) -> Self {
        let rng = Box::new(ChaCha8Rng::seed_from_u64(seed));
        let node = Node::open(config.clone(), store.clone(), options.clone(), rng, now).unwrap();
        Self {
            node,
            store,
            now,
            config,
            options,
        }
    }

    /// The node that starts from what this one has stored so far.
    pub(crate) fn crash(&self) -> Self {
        Self::open(
            self.config.clone(),
            self.options.clone(),
            self.store.snapshot(),
            self.now,
        )
    }

    /// Makes the calls that are due, and returns the SAFE bundles to send.
    pub(crate) fn work(&self) -> Vec<Vec<u8>> {
        self.node.work(self.now);
        let _ = self.node.flush();
        let events = std::iter::from_fn(|| self.node.poll());
        let wrap = |event| match event {
            Event::Transmit(transmit) => Some(self.node.wrap(self.now, &transmit).unwrap()),
            _ => None,
        };
        events.filter_map(wrap).collect()
    }

    pub(crate) fn take(&self, bundles: &[Vec<u8>]) {
        for bundle in bundles {
            self.node
                .handle_pdu(Pdu::from_bundle(&Bundle::parse(bundle).unwrap()))
                .unwrap();
        }
    }

    pub(crate) fn builder(&self, source: Eid, destination: Eid) -> BundleBuilder {
        BundleBuilder::new(source, destination, self.node.timestamp(self.now).unwrap())
    }

    pub(crate) fn bundle(&self, to: u8, payload: &[u8]) -> Vec<u8> {
        self.builder(self.node.id().endpoint(1, ""), app(to))
            .build(payload)
            .into_vec()
    }

    pub(crate) fn submit(&self, stage: Stage, bundle: Vec<u8>) -> Outcome {
        self.node.submit(self.now, stage, bundle, b"tag")
    }

    pub(crate) fn protect(&self, to: u8, payload: &[u8]) -> Vec<u8> {
        ready(self.submit(Stage::Transmit, self.bundle(to, payload)))
    }

    /// The held bundles that can now go on, each marked as done.
    pub(crate) fn released(&self) -> Vec<Vec<u8>> {
        let all = std::iter::from_fn(|| self.node.poll_released(self.now));
        all.map(|released| {
            assert_eq!(released.tag, b"tag");
            released.receipt.done();
            released.bundle
        })
        .collect()
    }

    pub(crate) fn accept(&self, bundles: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        bundles
            .into_iter()
            .map(|bundle| payload(&ready(self.submit(Stage::Deliver, bundle))))
            .collect()
    }

    pub(crate) fn connect(&self, peer: &Self) {
        let request = Request::Connect {
            peer: peer.node.id().clone(),
            sa: None,
        };
        self.node.request(self.now, request).unwrap();
    }

    pub(crate) fn status(&self) -> Status {
        self.node.status(self.now)
    }
}

pub(crate) fn ready(outcome: Outcome) -> Vec<u8> {
    match outcome {
        Outcome::Ready(bundle) => bundle,
        other => panic!("{other:?}"),
    }
}

/// The reason for a refusal, or `held`, or `ready`.
pub(crate) fn label(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Refused(discard) => discard.label(),
        Outcome::Held => "held",
        _ => "ready",
    }
}

/// Carries PDUs both ways until there are none, and says how many there were.
pub(crate) fn exchange(a: &Host, b: &Host) -> usize {
    let mut count = 0;
    loop {
        let from_a = a.work();
        b.take(&from_a);
        let from_b = b.work();
        a.take(&from_b);
        count += from_a.len() + from_b.len();
        if from_a.is_empty() && from_b.is_empty() {
            return count;
        }
    }
}

/// Nodes 1 and 2, with no SA yet.
pub(crate) fn unconnected() -> (Host, Host) {
    (Host::new(config(1, &[2])), Host::new(config(2, &[1])))
}

pub(crate) fn connected() -> (Host, Host) {
    let (a, b) = unconnected();
    a.connect(&b);
    exchange(&a, &b);
    (a, b)
}
