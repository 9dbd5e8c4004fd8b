//! Two data planes with matching SAs, and ways to tamper with what passes between them.

mod awkward;
mod captures;
mod hops;
mod interop;
mod keys;
mod refusals;
mod selection;
mod wire;
mod wrapped;

use bp_safe_bpsec::block_type::{BCB, BIB, PAYLOAD};
use bp_safe_bpsec::{
    Algorithm, Buffer, Bundle, BundleBuilder, Crc, DataPlane, DtnTime, Eid, Generation, Key, Mode,
    NodeId, Peers, Point, Policy, Protection, Refusal, Sa, Sai, Scope, Selector, Terms, Timestamp,
    TxKey, Usage, Verdict,
};
use bp_safe_crypto::Secret;

const CREATED: u64 = 800_000_000_000;
const NOW: Option<DtnTime> = Some(DtnTime(CREATED));
const TEXT: &[u8] = b"telemetry that nobody else may read";
const UNLIMITED: Usage = Usage {
    operations: u64::MAX,
    bytes: u64::MAX,
};
/// One algorithm for each kind of security block.
const KINDS: [Algorithm; 4] = [
    Algorithm::BibHmac256,
    Algorithm::BcbAes256Gcm,
    Algorithm::CoseHmac256,
    Algorithm::CoseA256Gcm,
];

fn node(number: u32) -> NodeId {
    Eid::ipn(0, number, 0).node().unwrap()
}

fn sai(id: u32) -> Sai {
    Sai::new(&id.to_be_bytes()).unwrap()
}

fn flagged(algorithm: Algorithm, flags: u8) -> Protection {
    let mut protection = Protection::new(algorithm);
    protection.scope = Scope::Flags(flags);
    protection
}

fn cose_scoped(algorithm: Algorithm, scope: &str) -> Protection {
    let mut protection = Protection::new(algorithm);
    protection.scope =
        Scope::Cose(bp_safe_bpsec::CoseScope::from_cbor(&hex::decode(scope).unwrap()).unwrap());
    protection
}

/// An end-to-end policy of node 1 with node 2.
fn policy(protection: impl Into<Protection>, targets: &[u64]) -> Policy {
    let mut policy = Policy::new("test", Selector::Node(node(1)), Selector::Node(node(2)));
    policy.protect = vec![protection.into()];
    policy.targets = targets.to_vec();
    policy
}

fn hop_policy(protection: impl Into<Protection>, targets: &[u64]) -> Policy {
    let mut policy = policy(protection, targets);
    policy.mode = Mode::OneHop;
    (policy.local, policy.remote) = ("*:**".parse().unwrap(), "*:**".parse().unwrap());
    policy
}

fn mirror(policy: &Policy) -> Policy {
    let mut mirrored = policy.clone();
    std::mem::swap(&mut mirrored.local, &mut mirrored.remote);
    mirrored
}

/// A key that differs with `seed` and with `generation`.
fn key(algorithm: Algorithm, seed: u32, generation: u32) -> Key {
    let pattern = [seed.to_be_bytes(), generation.to_be_bytes()].concat();
    let secret = |len| Secret::new(pattern.iter().copied().cycle().take(len).collect());
    Key::new(
        Generation(generation),
        secret(algorithm.key_len()),
        secret(algorithm.base_iv_len()),
    )
}

/// The sender's and the receiver's half of an SA for the sender's `policy`. The sender calls it
/// `id`, and the receiver `id + 1000`.
fn halves(policy: &Policy, (from, to): (u32, u32), id: u32) -> (Sa, Sa) {
    let terms = |p: Policy| {
        Terms::new(
            p.mode,
            p.local,
            p.remote,
            p.targets,
            p.protect[0].clone(),
            None,
        )
    };
    let key = key(policy.protect[0].algorithm, id, 0);
    let tx = TxKey::new(key.clone(), Usage::default(), UNLIMITED, UNLIMITED);
    (
        Sa::new(
            node(to),
            "test",
            sai(id),
            sai(id + 1000),
            terms(policy.clone()),
            Some(tx),
            Vec::new(),
        ),
        Sa::new(
            node(from),
            "test",
            sai(id + 1000),
            sai(id),
            terms(mirror(policy)),
            None,
            vec![key],
        ),
    )
}

/// Node 1 sends to node 2.
struct Link {
    sender: DataPlane,
    receiver: DataPlane,
}

impl Link {
    fn without_sas(policies: &[Policy]) -> Self {
        let link = Self {
            sender: DataPlane::new(node(1)),
            receiver: DataPlane::new(node(2)),
        };
        link.sender
            .set_policies(vec![(Peers::Node(node(2)), policies.to_vec())]);
        link.receiver.set_policies(vec![(
            Peers::Node(node(1)),
            policies.iter().map(mirror).collect(),
        )]);
        link
    }

    /// With an SA for each policy, numbered from 1.
    fn new(policies: &[Policy]) -> Self {
        let link = Self::without_sas(policies);
        policies
            .iter()
            .zip(1..)
            .for_each(|(policy, id)| link.install(halves(policy, (1, 2), id)));
        link
    }

    fn on_payload(protection: impl Into<Protection>) -> Self {
        Self::new(&[policy(protection, &[PAYLOAD])])
    }

    fn install(&self, (sending, receiving): (Sa, Sa)) {
        self.sender.install(sending).unwrap();
        self.receiver.install(receiving).unwrap();
    }

    fn try_protect(&self, bundle: &[u8]) -> Result<Buffer, Refusal> {
        pass(bundle, |buffer| {
            self.sender.protect(Point::EndToEnd, buffer, NOW)
        })
    }

    fn protect(&self, bundle: &[u8]) -> Buffer {
        self.try_protect(bundle).unwrap()
    }

    fn accept(&self, bundle: &[u8]) -> Result<Buffer, Refusal> {
        pass(bundle, |buffer| {
            self.receiver.accept(Point::EndToEnd, buffer, NOW)
        })
    }

    /// The label under which the receiver refuses `bundle`, and counts it.
    fn refusal(&self, bundle: &[u8]) -> &'static str {
        let before = self.receiver.counters();
        let label = self.accept(bundle).unwrap_err().label();
        for ((name, old), (_, new)) in before.into_iter().zip(self.receiver.counters()) {
            assert_eq!(new - old, u64::from(name == label), "{name} after {label}");
        }
        label
    }
}

/// Runs a step on a copy of `bundle`. A refusal must leave the bytes, and a success a valid bundle.
fn pass(
    bundle: &[u8],
    step: impl FnOnce(&mut Buffer) -> Result<Verdict, Refusal>,
) -> Result<Buffer, Refusal> {
    let mut buffer = Buffer::from(bundle);
    let outcome = step(&mut buffer);
    match outcome {
        Ok(_) => assert_eq!(
            Bundle::parse(&buffer).unwrap().primary_block(),
            Bundle::parse(bundle).unwrap().primary_block()
        ),
        Err(_) => assert_eq!(*buffer, *bundle),
    }
    outcome.map(|_| buffer)
}

fn between(from: Eid, to: Eid, created: u64, sequence: u64) -> BundleBuilder {
    BundleBuilder::new(from, to, Timestamp::new(DtnTime(created), sequence)).block_crc(Crc::None)
}

/// From `ipn:1.7` to `ipn:2.7`, with a CRC only on the primary block.
fn builder(sequence: u64) -> BundleBuilder {
    between(Eid::ipn(0, 1, 7), Eid::ipn(0, 2, 7), CREATED, sequence)
}

fn plain(sequence: u64) -> Buffer {
    builder(sequence).build(TEXT)
}

fn types(bundle: &[u8]) -> Vec<u64> {
    Bundle::parse(bundle)
        .unwrap()
        .blocks()
        .map(|block| block.block_type())
        .collect()
}

/// A canonical block as type, number, flags and data.
type Part = (u64, u64, u64, Vec<u8>);

/// Encodes `bundle` again, without block CRCs, after `change` has had its blocks.
fn rebuild(bundle: &[u8], change: impl FnOnce(&mut Vec<Part>)) -> Vec<u8> {
    let bundle = Bundle::parse(bundle).unwrap();
    let mut parts = bundle
        .blocks()
        .map(|b| (b.block_type(), b.number(), b.flags(), b.data().to_vec()))
        .collect();
    change(&mut parts);
    let mut out = minicbor::Encoder::new([&[0x9f], bundle.primary_block()].concat());
    for (block_type, number, flags, data) in parts {
        out.encode((
            block_type,
            number,
            flags,
            0,
            minicbor::bytes::ByteVec::from(data),
        ))
        .unwrap();
    }
    out.end().unwrap();
    out.into_writer()
}

fn stripped(bundle: &[u8]) -> Vec<u8> {
    rebuild(bundle, |parts| {
        parts.retain(|part| part.0 != BIB && part.0 != BCB)
    })
}

fn with_changed_payload(bundle: &[u8]) -> Vec<u8> {
    rebuild(bundle, |parts| parts.last_mut().unwrap().3[0] ^= 1)
}

/// Replaces hex text, which must occur, in the data of the first block.
fn with_edit(bundle: &[u8], from: &str, to: &str) -> Vec<u8> {
    rebuild(bundle, |parts| {
        let data = hex::encode(&parts[0].3);
        assert!(data.contains(from), "{from} is not in {data}");
        parts[0].3 = hex::decode(data.replacen(from, to, 1)).unwrap();
    })
}
