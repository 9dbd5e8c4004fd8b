//! Bundles with security blocks: parsing, forwarding, fragmenting, protecting and accepting.
//!
//! The input is a byte that chooses the SA, then a bundle.

use std::time::Duration;

use bp_safe_bpsec::block_type::{BCB, BIB, BUNDLE_AGE, HOP_COUNT, PAYLOAD, PREVIOUS_NODE, PRIMARY};
use bp_safe_bpsec::{
    Algorithm, Block, Buffer, Bundle, BundleBuilder, Crc, DataPlane, DtnTime, Eid, Generation, Key,
    Mode, NodeId, Peers, Point, Policy, Protection, Reassembler, Sa, Sai, Selector, Service, Terms,
    Timestamp, TxKey, Usage, Verdict, add_age, check_received, fragment, prepare_forward,
};
use bp_safe_crypto::Secret;

const CREATED: DtnTime = DtnTime(800_000_000_000);
const NOW: Option<DtnTime> = Some(CREATED);
/// The only payload that the seeds protect, and so the only one that can verify.
const GENUINE: &[u8] = b"the payload that the source sent";
const SETUPS: u8 = 44;

/// One SA from node 1 to node 2.
struct Setup {
    algorithm: Algorithm,
    mode: Mode,
    targets: Vec<u64>,
}

fn node(number: u8) -> NodeId {
    Eid::ipn(0, number.into(), 0).node().unwrap()
}

impl Setup {
    fn new(choice: u8) -> Self {
        let algorithm = Algorithm::ALL[usize::from(choice % SETUPS / 4)];
        let targets = match (choice & 2, algorithm.service()) {
            (0, _) => vec![PAYLOAD],
            (_, Service::Integrity) => vec![PRIMARY, PAYLOAD, PREVIOUS_NODE],
            (_, Service::Confidentiality) => vec![PAYLOAD, PREVIOUS_NODE, 200],
        };
        let mode = [Mode::EndToEnd, Mode::OneHop][usize::from(choice & 1)];
        Self {
            algorithm,
            mode,
            targets,
        }
    }

    fn plane(&self, local: u8, peer: u8) -> DataPlane {
        let key = |sender: u8| {
            let fill = |len| Secret::new(vec![sender; len]);
            Key::new(
                Generation(0),
                fill(self.algorithm.key_len()),
                fill(self.algorithm.base_iv_len()),
            )
        };
        let [ours, theirs] = [local, peer].map(|number| Selector::Node(node(number)));
        let protection = Protection::new(self.algorithm);
        let mut policy = Policy::new("sa", ours.clone(), theirs.clone());
        (policy.mode, policy.targets) = (self.mode, self.targets.clone());
        policy.protect = vec![protection.clone()];
        let terms = Terms::new(
            self.mode,
            ours,
            theirs,
            self.targets.clone(),
            protection,
            None,
        );
        let plenty = Usage {
            operations: 1000,
            bytes: 1 << 30,
        };
        let tx = TxKey::new(key(local), Usage::default(), plenty, plenty);
        let [local_sai, peer_sai] = [local, peer].map(|number| Sai::new(&[number]).unwrap());

        let plane = DataPlane::new(node(local));
        plane.set_policies(vec![(Peers::Node(node(peer)), vec![policy])]);
        let sa = Sa::new(
            node(peer),
            "sa",
            local_sai,
            peer_sai,
            terms,
            Some(tx),
            vec![key(peer)],
        );
        plane.install(sa).unwrap();
        plane
    }

    fn point<'a>(&self, neighbour: Option<&'a NodeId>) -> Point<'a> {
        match self.mode {
            Mode::EndToEnd => Point::EndToEnd,
            _ => Point::OneHop(neighbour),
        }
    }

    fn protect(&self, bytes: &[u8]) -> Option<Buffer> {
        let mut bundle = Buffer::from(bytes);
        let verdict = self
            .plane(1, 2)
            .protect(self.point(Some(&node(2))), &mut bundle, NOW);
        changed(
            bytes,
            bundle,
            matches!(verdict, Ok(Verdict::Protected { .. })),
        )
    }

    fn accept(&self, bytes: &[u8]) -> Option<Buffer> {
        let mut bundle = Buffer::from(bytes);
        let verdict = self.plane(2, 1).accept(self.point(None), &mut bundle, NOW);
        changed(
            bytes,
            bundle,
            matches!(verdict, Ok(Verdict::Accepted { .. })),
        )
    }
}

/// A step that is not `done` changes nothing, and none changes the primary block.
fn changed(before: &[u8], after: Buffer, done: bool) -> Option<Buffer> {
    if !done {
        assert_eq!(before, &*after);
        return None;
    }
    assert_eq!(parse(before).primary_block(), parse(&after).primary_block());
    Some(after)
}

fn parse(bytes: &[u8]) -> Bundle<'_> {
    Bundle::parse(bytes).unwrap()
}

/// Runs one input.
pub fn run(data: &[u8]) {
    let [choice, bytes @ ..] = data else { return };
    let Ok(bundle) = Bundle::parse(bytes) else {
        return;
    };
    let setup = Setup::new(*choice);
    if let Some(accepted) = setup.accept(bytes) {
        assert_eq!(
            parse(&accepted).payload(),
            GENUINE,
            "a forgery was accepted"
        );
    }
    if let Some(protected) = setup.protect(bytes) {
        let accepted = setup.accept(&cut_and_join(&protected).unwrap_or(protected));
        if bundle
            .blocks()
            .all(|block| !matches!(block.block_type(), BIB | BCB))
        {
            let accepted = accepted.expect("the acceptor refused what the source protected");
            let accepted = parse(&accepted);
            assert!(
                accepted
                    .blocks()
                    .map(|b| b.data())
                    .eq(bundle.blocks().map(|b| b.data()))
            );
        }
    }
    cut_and_join(bytes);

    let received = check_received(&bundle, NOW);
    let mut forwarded = Buffer::from(bytes);
    let done = prepare_forward(&mut forwarded, &node(9)).is_ok();
    if let Some(mut forwarded) = changed(bytes, forwarded, done) {
        let aged = add_age(&mut forwarded, Duration::ZERO);
        assert!(received.is_err() || aged.is_ok());
        assert_eq!(parse(&forwarded).payload(), bundle.payload());
    }
}

/// Fragments a bundle if it can be, and reassembles it last fragment first.
fn cut_and_join(bytes: &[u8]) -> Option<Buffer> {
    let original = parse(bytes);
    let max_len = bytes.len() - original.payload().len() / 2;
    let parts: Vec<Vec<u8>> = fragment(bytes, max_len).ok()?.collect();
    let mut reassembler = Reassembler::new(Reassembler::DEFAULT_MEMORY);
    let mut whole = Vec::new();
    for part in parts.iter().rev() {
        assert!(part.len() <= max_len);
        whole.extend(
            reassembler
                .insert(&parse(part), Duration::ZERO)
                .unwrap_or_default(),
        );
    }
    if original.fragment().is_some() {
        return None;
    }
    let [whole] = <[Buffer; 1]>::try_from(whole).unwrap();
    assert_eq!(parse(&whole).primary_block(), original.primary_block());
    assert_eq!(parse(&whole).payload(), original.payload());
    Some(whole)
}

/// Each SA's bundle, plain and protected; under a second SA as well; and a fragment.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for choice in 0..SETUPS {
        // A CRC would stop nearly every mutation, so most seeds have none.
        let crc =
            [Crc::None, Crc::None, Crc::Crc16, Crc::None, Crc::Crc32c][usize::from(choice % 5)];
        let plain = BundleBuilder::new(
            Eid::ipn(0, 1, 7),
            Eid::ipn(0, 2, 7),
            Timestamp::new(CREATED, 1),
        )
        .primary_crc(if choice & 2 == 0 { crc } else { Crc::Crc16 })
        .block_crc(crc)
        .report_to("dtn://a/b".parse().unwrap())
        .block(PREVIOUS_NODE, 0, &node(1).to_cbor())
        .block(HOP_COUNT, 0, &[0x82, 9, 1])
        .block(BUNDLE_AGE, 0, &[5])
        .block(200, Block::DISCARD_IF_UNPROCESSED, b"private")
        .build(GENUINE);
        let protected = Setup::new(choice).protect(&plain);
        let outer = choice ^ 1;
        let twice = Setup::new(outer % 12)
            .protect(&plain)
            .and_then(|inner| Setup::new(choice).protect(&inner));
        let part = fragment(plain.clone(), plain.len() - 9)
            .unwrap()
            .next()
            .map(Buffer::from);
        for bundle in [Some(plain), protected, twice, part].into_iter().flatten() {
            seeds.push([&[choice], &*bundle].concat());
        }
    }
    seeds
}
