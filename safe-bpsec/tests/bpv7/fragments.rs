use std::time::Duration;

use bp_safe_bpsec::block_type::{BCB, BIB, BUNDLE_AGE, HOP_COUNT, PAYLOAD};
use bp_safe_bpsec::{
    Block, Buffer, Bundle, Crc, FragmentError, Reassembler, ReassemblyError, add_age, fragment,
    prepare_forward,
};
use hardy_bpv7::bpsec::key::KeySet;
use hardy_bpv7::bundle::ParsedBundle;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::{builder, security_block};

type Outcome = Result<Vec<Buffer>, ReassemblyError>;

fn payload(len: usize) -> Vec<u8> {
    (0..len).map(|n| (n % 251) as u8).collect()
}

fn cut(bundle: &[u8], max_len: usize) -> Vec<Vec<u8>> {
    let fragments = fragment(bundle, max_len).unwrap();
    let announced = fragments.len();
    let fragments: Vec<_> = fragments.collect();
    assert_eq!(fragments.len(), announced);
    assert!(fragments.iter().all(|part| part.len() <= max_len));
    fragments
}

fn insert(reassembler: &mut Reassembler, part: &[u8]) -> Outcome {
    reassembler.insert(&Bundle::parse(part).unwrap(), Duration::ZERO)
}

fn join<'a>(
    reassembler: &mut Reassembler,
    parts: impl IntoIterator<Item = &'a Vec<u8>>,
) -> Vec<Buffer> {
    parts
        .into_iter()
        .flat_map(|part| insert(reassembler, part).unwrap())
        .collect()
}

fn reassembler() -> Reassembler {
    Reassembler::new(Reassembler::DEFAULT_MEMORY)
}

/// A fragment without CRCs that holds one byte, whatever it claims.
fn forged(sequence: u32, offset: u64, total_len: u64) -> Vec<u8> {
    let eids = "8202820207 8202820107 820100";
    let text = format!(
        "9f 8a070100 {eids} 82011a{sequence:08x} 192710 1b{offset:016x} 1b{total_len:016x} 8501010000 41aa ff"
    );
    hex::decode(text.replace(' ', "")).unwrap()
}

#[test]
fn any_order_with_overlaps_and_repeats_gives_back_the_same_bytes() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let crcs = [Crc::None, Crc::Crc16, Crc::Crc32c];
    for round in 0..180 {
        let mut below = |limit: usize| rng.next_u32() as usize % limit;
        let bundle = builder(round as u64 % 2)
            .primary_crc(crcs[round % 3])
            .block_crc(crcs[round / 3 % 3])
            .block(BCB, Block::REPLICATE, &security_block(&[1]))
            .block(200, 0, b"only once")
            .build(&payload(400 + below(3000)));
        let mut parts = cut(&bundle, 170 + below(200));
        let recut = parts.swap_remove(below(parts.len()));
        parts.extend(cut(&recut, 150));
        parts.extend(
            cut(&bundle, 150 + below(250))
                .into_iter()
                .filter(|_| below(2) == 0),
        );
        parts.sort_by_cached_key(|_| below(1000));
        let whole = join(&mut reassembler(), &parts);
        assert!(
            !whole.is_empty() && whole.iter().all(|whole| *whole == bundle),
            "round {round}"
        );
    }
}

#[test]
fn an_unusual_encoding_of_the_primary_block_survives() {
    // Three-element and packed EIDs, and integers wider than they need be.
    let fields = "07 190040 00 820283000207 8202821b000000010000000107 820100 82180100 1a00002710";
    for primary in [format!("9808 {fields}"), format!("9f {fields} ff")] {
        let text = format!("9f {primary} 8501010000 590100 {} ff", "5a".repeat(256));
        let bundle = hex::decode(text.replace(' ', "")).unwrap();
        assert_eq!(
            join(&mut reassembler(), &cut(&bundle, 100)),
            [bundle.into()]
        );
    }
}

#[test]
fn later_fragments_carry_only_the_blocks_that_they_need() {
    let types = |part: &Vec<u8>| -> Vec<u64> {
        Bundle::parse(part)
            .unwrap()
            .blocks()
            .map(|block| block.block_type())
            .collect()
    };
    let bundle = builder(0)
        .block(HOP_COUNT, 0, b"ciphertext")
        .block(BCB, 0, &security_block(&[2]))
        .block(BIB, 0, &security_block(&[0]))
        .block(200, Block::REPLICATE, b"")
        .build(&payload(1000));
    let parts = cut(&bundle, 300);
    assert_eq!(
        types(&parts[0]),
        [HOP_COUNT, BCB, BIB, 200, BUNDLE_AGE, PAYLOAD]
    );
    assert!(
        parts[1..]
            .iter()
            .all(|part| types(part) == [200, BUNDLE_AGE, PAYLOAD])
    );
}

#[test]
fn what_cannot_be_cut_is_refused_by_name() {
    let fixed = builder(1)
        .flags(Bundle::DO_NOT_FRAGMENT)
        .build(&payload(500));
    assert_eq!(cut(&fixed, fixed.len()), [fixed.to_vec()]);
    assert_eq!(
        fragment(fixed, 200).unwrap_err(),
        FragmentError::MustNotFragment
    );

    let bulky = builder(1).block(200, 0, &[0; 100]).build(&payload(500));
    let Err(FragmentError::TooSmall { needed, .. }) = fragment(bulky.clone(), 100) else {
        panic!("the extension block cannot fit");
    };
    assert_eq!(join(&mut reassembler(), &cut(&bulky, needed)), [bulky]);
    let overflowing = fragment(forged(0, u64::MAX, 5), 50);
    assert!(matches!(overflowing, Err(FragmentError::Malformed(_))));
}

#[test]
fn a_corrupt_fragment_never_shadows_the_good_copy_for_long() {
    let plain = |text: &[u8]| builder(1).block(200, 0, text);
    let good = plain(b"good").build(&payload(600));
    let good_parts = cut(&good, 200);
    let bad_payload = cut(&plain(b"good").build(&[0xff; 600]), 200);
    let bad_block = cut(&plain(b"evil").build(&payload(600)), 200).remove(0);
    let last = good_parts.len() - 1;
    for (index, bad) in bad_payload.iter().enumerate().chain([(0, &bad_block)]) {
        for arrival in 0..=last {
            let mut parts = good_parts.clone();
            parts.insert(arrival, bad.clone());
            let mut reassembler = reassembler();
            let mut whole = join(&mut reassembler, &parts);
            // Only a forgery of the very fragment that is still missing costs a second copy.
            if index == last {
                whole.extend(join(&mut reassembler, &good_parts));
            }
            assert!(
                whole.contains(&good),
                "fragment {index} forged at {arrival}"
            );
        }
    }
}

#[test]
fn a_forged_total_does_not_spoil_the_real_bundle() {
    let mut reassembler = reassembler();
    let parts = [forged(0, 0, 9), forged(0, 1, 2), forged(0, 0, 2)];
    let whole = join(&mut reassembler, &parts);
    assert_eq!(Bundle::parse(&whole[0]).unwrap().payload(), [0xaa; 2]);
    let too_large = Reassembler::MAX_PAYLOAD as u64 + 1;
    let refusal = insert(&mut reassembler, &forged(0, 0, too_large));
    assert_eq!(refusal, Err(ReassemblyError::TooLarge(too_large)));
    for offset in [9, u64::MAX] {
        let refusal = insert(&mut reassembler, &forged(0, offset, 9));
        assert!(matches!(refusal, Err(ReassemblyError::Malformed(_))));
    }
}

#[test]
fn a_flood_stays_within_the_limit_and_a_live_transfer_gets_through() {
    const LIMIT: usize = 1 << 20;
    let mut reassembler = Reassembler::new(LIMIT);
    let bundle = builder(5).build(&payload(100_000));
    let mut whole = Vec::new();
    for (part, round) in cut(&bundle, 1200).iter().zip(0..) {
        for n in 0..200 {
            insert(&mut reassembler, &forged(round * 200 + n, 0, 64 << 20)).unwrap();
            assert!(reassembler.memory() <= LIMIT);
        }
        whole.extend(insert(&mut reassembler, part).unwrap());
    }
    assert_eq!(whole, [bundle]);
    assert!(reassembler.evicted() > 10_000);
}

#[test]
fn tiny_fragments_are_charged_for_their_bookkeeping() {
    let mut reassembler = Reassembler::new(100_000);
    let refusal =
        (0..2000).find_map(|n| insert(&mut reassembler, &forged(0, n * 2, 1 << 20)).err());
    assert_eq!(refusal, Some(ReassemblyError::OutOfMemory(100_000)));
    assert_eq!((reassembler.len(), reassembler.memory()), (0, 0));
}

#[test]
fn unfinished_bundles_go_at_the_end_of_their_lifetime() {
    let mut reassembler = reassembler();
    let parts = cut(&builder(1).build(&payload(600)), 200);
    for (part, seconds) in parts[1..].iter().zip(3..) {
        let now = Duration::from_secs(seconds);
        assert_eq!(
            reassembler.insert(&Bundle::parse(part).unwrap(), now),
            Ok(Vec::new())
        );
    }
    assert_eq!(reassembler.next_expiry(), Some(Duration::from_secs(13)));
    assert_eq!(reassembler.expire(Duration::from_secs(12)), 0);
    assert_eq!(reassembler.expire(Duration::from_secs(13)), 1);
    assert_eq!((reassembler.memory(), reassembler.next_expiry()), (0, None));
}

#[test]
fn the_largest_payload_is_joined_from_its_end() {
    let data = payload(1024).repeat(Reassembler::MAX_PAYLOAD / 1024);
    let bundle = builder(1).block_crc(Crc::None).build(&data);
    assert_eq!(
        join(&mut reassembler(), cut(&bundle, 1400).iter().rev()),
        [bundle]
    );
}

#[test]
fn other_implementations_read_our_forwarded_fragments() {
    for crc in [Crc::Crc16, Crc::Crc32c] {
        let data = payload(2000);
        let mut bundle = builder(0)
            .primary_crc(crc)
            .block_crc(crc)
            .block(HOP_COUNT, 0, &[0x82, 9, 1])
            .build(&data);
        prepare_forward(&mut bundle, &"ipn:9.0".parse().unwrap()).unwrap();
        add_age(&mut bundle, Duration::from_millis(70)).unwrap();
        let mut joined: Vec<u8> = Vec::new();
        for part in cut(&bundle, 400) {
            let hardy = ParsedBundle::parse_with_keys(&part, &KeySet::EMPTY).unwrap();
            assert!(!hardy.non_canonical);
            assert_eq!(hardy.bundle.previous_node, Some("ipn:9.0".parse().unwrap()));
            assert_eq!(hardy.bundle.hop_count.map(|hops| hops.count), Some(2));
            assert_eq!(hardy.bundle.age, Some(Duration::from_millis(70)));

            let mut theirs = bp7::Bundle::try_from(&part[..]).unwrap();
            assert!(theirs.crc_valid());
            assert_eq!(theirs.primary.fragmentation_offset, joined.len() as u64);
            assert_eq!(theirs.primary.total_data_length, 2000);
            joined.extend(theirs.payload().unwrap());
        }
        assert_eq!(joined, data);
    }
}
