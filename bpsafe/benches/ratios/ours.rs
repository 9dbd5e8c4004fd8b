//! Our whole-bundle calls.

use std::hint::black_box;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use bp_safe_bpsec::{
    Algorithm, Buffer, BundleBuilder, Crc, DataPlane, DtnTime, Eid, Generation, Key, NodeId, Peers,
    Point, Policy, Sa, Sai, Selector, Terms, Timestamp, TxKey, Usage, Verdict,
};
use bp_safe_crypto::Secret;

use crate::measure::{Case, time};

/// Every key is this byte, repeated.
pub(crate) const KEY_BYTE: u8 = 0x42;
const NOW: DtnTime = DtnTime(820_000_000_000);
const UNLIMITED: Usage = Usage {
    operations: u64::MAX,
    bytes: u64::MAX,
};
/// The services of a node that have an SA each, in a constellation.
const SERVICES: u64 = 10;
pub(crate) const CONSTELLATION_PEERS: u32 = 10_000;

/// What is protected, and how.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) algorithm: Algorithm,
    pub(crate) len: usize,
    /// The payload's CRC. The primary block always has a CRC-16.
    pub(crate) crc: Crc,
}

impl Load {
    pub(crate) fn new(algorithm: Algorithm, len: usize) -> Self {
        Self {
            algorithm,
            len,
            crc: Crc::None,
        }
    }

    /// Bundles in a batch: about 256 KiB, so that all stay in the cache.
    pub(crate) fn batch(&self) -> usize {
        ((256 << 10) / self.len).clamp(1, 64)
    }

    /// From `ipn:1.7` to `ipn:PEER.7`.
    pub(crate) fn bundle(&self, peer: u32, sequence: u64) -> Buffer {
        let builder = BundleBuilder::new(
            Eid::ipn(0, 1, 7),
            Eid::ipn(0, peer, 7),
            Timestamp::new(NOW, sequence),
        );
        builder.block_crc(self.crc).build(&vec![0x5a; self.len])
    }
}

fn node(number: u32) -> NodeId {
    Eid::ipn(0, number, 0).node().unwrap()
}

/// A node with a policy and an SA for each of `services` with each of `peers`.
pub(crate) struct Setup {
    own: u32,
    entries: Vec<(u32, Vec<Policy>)>,
}

impl Setup {
    fn new(algorithm: Algorithm, own: u32, peers: Range<u32>, services: Range<u64>) -> Self {
        let policy = |peer: u32, service: u64| {
            let selector = |number| {
                format!("ipn:0.{number}.{service}")
                    .parse::<Selector>()
                    .unwrap()
            };
            let mut policy = Policy::new("bench", selector(own), selector(peer));
            policy.protect = vec![algorithm.into()];
            policy
        };
        let entry = |peer| {
            (
                peer,
                services
                    .clone()
                    .map(|service| policy(peer, service))
                    .collect(),
            )
        };
        Self {
            own,
            entries: peers.map(entry).collect(),
        }
    }

    /// Node 1 with ten services for each of 10,000 peers.
    pub(crate) fn constellation(algorithm: Algorithm) -> Self {
        Self::new(algorithm, 1, 2..2 + CONSTELLATION_PEERS, 0..SERVICES)
    }

    pub(crate) fn with_policies(&self) -> DataPlane {
        let plane = DataPlane::new(node(self.own));
        let entries = self
            .entries
            .iter()
            .map(|(peer, policies)| (Peers::Node(node(*peer)), policies.clone()));
        plane.set_policies(entries.collect());
        plane
    }

    pub(crate) fn install(&self, plane: &DataPlane) {
        let all = self
            .entries
            .iter()
            .flat_map(|(peer, policies)| policies.iter().map(move |p| (*peer, p.clone())));
        for ((peer, policy), id) in all.zip(0_u64..) {
            let (algorithm, secret) = (policy.protect[0].algorithm, |len| {
                Secret::new(vec![KEY_BYTE; len])
            });
            let key = Key::new(
                Generation(0),
                secret(algorithm.key_len()),
                secret(algorithm.base_iv_len()),
            );
            let tx = TxKey::new(key.clone(), Usage::default(), UNLIMITED, UNLIMITED);
            let terms = Terms::new(
                policy.mode,
                policy.local,
                policy.remote,
                policy.targets,
                algorithm.into(),
                None,
            );
            let sai = Sai::new(&id.to_be_bytes()).unwrap();
            plane
                .install(Sa::new(
                    node(peer),
                    policy.name,
                    sai.clone(),
                    sai,
                    terms,
                    Some(tx),
                    vec![key],
                ))
                .unwrap();
        }
    }
}

/// The plane of node `own`, with an SA for service 7 with each of `peers`.
fn plane(algorithm: Algorithm, own: u32, peers: Range<u32>) -> DataPlane {
    let setup = Setup::new(algorithm, own, peers, 7..8);
    let plane = setup.with_policies();
    setup.install(&plane);
    plane
}

fn sender(algorithm: Algorithm) -> DataPlane {
    plane(algorithm, 1, 2..3)
}

fn protect_one(plane: &DataPlane, buffer: &mut Buffer) {
    let verdict = plane.protect(Point::EndToEnd, black_box(buffer), Some(NOW));
    assert!(matches!(verdict, Ok(Verdict::Protected { .. })));
}

/// Protects bundles for the peers that `peer` names in turn.
pub(crate) fn protect_with(
    plane: impl AsRef<DataPlane> + 'static,
    load: Load,
    mut peer: impl FnMut() -> u32 + 'static,
) -> Case {
    let mut buffers = vec![Buffer::default(); load.batch()];
    Box::new(move || {
        buffers
            .iter_mut()
            .for_each(|buffer| buffer.fill_from(&load.bundle(peer(), 0)));
        time(buffers.len(), || {
            buffers
                .iter_mut()
                .for_each(|buffer| protect_one(plane.as_ref(), buffer))
        })
    })
}

pub(crate) fn protect(load: Load) -> Case {
    protect_with(Box::new(sender(load.algorithm)), load, || 2)
}

/// What our sender makes of a bundle, for another implementation to accept.
pub(crate) fn protected(load: Load) -> Vec<u8> {
    let mut bundle = load.bundle(2, 0);
    protect_one(&sender(load.algorithm), &mut bundle);
    bundle.into_vec()
}

/// Every bundle is new, so the replay check passes and records it.
pub(crate) fn accept(load: Load) -> Case {
    let (sender, receiver) = (sender(load.algorithm), plane(load.algorithm, 2, 1..2));
    let mut buffers = vec![Buffer::default(); load.batch()];
    let mut sequence = 0;
    Box::new(move || {
        for buffer in &mut buffers {
            sequence += 1;
            buffer.fill_from(&load.bundle(2, sequence));
            protect_one(&sender, buffer);
        }
        time(buffers.len(), || {
            for buffer in &mut buffers {
                let verdict = receiver.accept(Point::EndToEnd, black_box(buffer), Some(NOW));
                assert!(matches!(verdict, Ok(Verdict::Accepted { .. })));
            }
        })
    })
}

/// Protects on one plane, from a thread for each of `peers`. Equal peers share an SA and its
/// counter. The time runs from the first thread's start to the last one's end.
pub(crate) fn protect_in_threads(load: Load, peers: &'static [u32]) -> Case {
    const EACH: usize = 1000;
    let plane = plane(load.algorithm, 1, 2..4);
    Box::new(move || {
        let ready = AtomicUsize::new(0);
        let work = |peer: u32| {
            let (bundle, mut buffer) = (load.bundle(peer, 0), Buffer::default());
            let mut run = |count| {
                for _ in 0..count {
                    buffer.fill_from(&bundle);
                    protect_one(&plane, &mut buffer);
                }
            };
            run(10);
            // Spinning, since a thread that sleeps at a barrier wakes late.
            ready.fetch_add(1, Ordering::AcqRel);
            while ready.load(Ordering::Acquire) < peers.len() {
                std::thread::yield_now();
            }
            let start = Instant::now();
            run(EACH);
            (start, Instant::now())
        };
        let spans: Vec<_> = std::thread::scope(|scope| {
            let others: Vec<_> = peers[1..]
                .iter()
                .map(|&peer| scope.spawn(move || work(peer)))
                .collect();
            [work(peers[0])]
                .into_iter()
                .chain(others.into_iter().map(|thread| thread.join().unwrap()))
                .collect()
        });
        let (starts, ends) = (
            spans.iter().map(|span| span.0),
            spans.iter().map(|span| span.1),
        );
        (ends.max().unwrap() - starts.min().unwrap()).as_nanos() as f64
            / (EACH * peers.len()) as f64
    })
}
