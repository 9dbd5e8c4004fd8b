use std::time::Duration;

use bp_safe_bpsec::block_type::{BCB, BIB, BUNDLE_AGE, HOP_COUNT, PREVIOUS_NODE};
use bp_safe_bpsec::{
    Block, Buffer, Bundle, BundleBuilder, DtnTime, Eid, NodeId, Timestamp, TransitError, add_age,
    check_received, prepare_forward, remaining_lifetime, set_previous_node,
};

use crate::{builder, security_block};

const DELETE: u64 = Block::DELETE_BUNDLE_IF_UNPROCESSED;
const DISCARD: u64 = Block::DISCARD_IF_UNPROCESSED;
const FLAGS: [u64; 6] = [
    0,
    Block::REPLICATE,
    Block::REPORT_IF_UNPROCESSED,
    DELETE,
    DISCARD,
    DELETE | DISCARD,
];

fn relay() -> NodeId {
    "ipn:9.0".parse().unwrap()
}

fn check(bundle: &[u8], now: Option<u64>) -> Result<(), TransitError> {
    check_received(&Bundle::parse(bundle).unwrap(), now.map(DtnTime))
}

fn forward(mut bundle: Buffer) -> Result<Buffer, TransitError> {
    check(&bundle, None)?;
    prepare_forward(&mut bundle, &relay())?;
    Ok(bundle)
}

/// The data of every block of a type.
fn data(bundle: &[u8], block_type: u64) -> Vec<Vec<u8>> {
    let bundle = Bundle::parse(bundle).unwrap();
    let blocks = bundle
        .blocks()
        .filter(|block| block.block_type() == block_type);
    blocks.map(|block| block.data().to_vec()).collect()
}

#[test]
fn forwarding_names_the_relay_counts_the_hop_and_adds_the_wait() {
    let before = builder(0)
        .block(PREVIOUS_NODE, 0, &Eid::ipn(0, 5, 0).to_cbor())
        .block(HOP_COUNT, 0, &[0x82, 0x18, 30, 23])
        .build(b"payload");
    let mut after = forward(before.clone()).unwrap();
    add_age(&mut after, Duration::from_millis(300)).unwrap();
    assert_eq!(data(&after, PREVIOUS_NODE), [relay().to_cbor()]);
    assert_eq!(data(&after, HOP_COUNT), [[0x82, 0x18, 30, 0x18, 24]]);
    assert_eq!(data(&after, BUNDLE_AGE), [[0x19, 0x01, 0x2c]]);
    let [before, after] = [&before, &after].map(|bytes| Bundle::parse(bytes).unwrap());
    assert_eq!(after.primary_block(), before.primary_block());
    assert_eq!(after.payload(), b"payload");
}

#[test]
fn a_bundle_makes_exactly_as_many_hops_as_its_limit() {
    let with_count = |count| builder(1).block(HOP_COUNT, 0, &[0x82, 2, count]).build(b"");
    let mut spent = forward(with_count(1)).unwrap();
    assert_eq!(check(&spent, None), Ok(()));
    let unchanged = spent.clone();
    assert_eq!(
        prepare_forward(&mut spent, &relay()),
        Err(TransitError::HopLimit(2))
    );
    assert_eq!(spent, unchanged);
    assert_eq!(check(&with_count(3), None), Err(TransitError::HopLimit(2)));
}

#[test]
fn age_comes_from_the_clock_or_the_block() {
    let left = |bundle: &[u8], now: Option<u64>| {
        remaining_lifetime(&Bundle::parse(bundle).unwrap(), now.map(DtnTime)).map(|d| d.as_millis())
    };
    let dated = builder(1000).build(b"");
    assert_eq!(check(&dated, Some(11_000)), Ok(()));
    assert_eq!(check(&dated, Some(11_001)), Err(TransitError::Expired));
    assert_eq!(
        [Some(5), Some(4000), None].map(|now| left(&dated, now)),
        [Some(10_000), Some(7000), None]
    );

    let mut undated = builder(0).build(b"");
    add_age(&mut undated, Duration::from_secs(4)).unwrap();
    assert_eq!(left(&undated, Some(u64::MAX)), Some(6000));
    add_age(&mut undated, Duration::MAX).unwrap();
    assert_eq!(check(&undated, None), Err(TransitError::Expired));
}

#[test]
fn a_block_that_cannot_be_processed_goes_by_its_flags() {
    for block_type in [200, BIB, BCB] {
        for flags in FLAGS {
            let outcome = forward(builder(1).block(block_type, flags, b"\xff junk").build(b""));
            let kept = outcome.map(|bundle| data(&bundle, block_type).len());
            let expected = match flags {
                _ if flags & DELETE != 0 => Err(TransitError::Unsupported(block_type)),
                DISCARD if block_type != BCB => Ok(0),
                _ => Ok(1),
            };
            assert_eq!(kept, expected, "type {block_type}, flags {flags}");
        }
    }
}

#[test]
fn a_malformed_standard_block_deletes_the_bundle_under_every_flag() {
    let garbled: [(u64, &[u8]); 5] = [
        (PREVIOUS_NODE, b"\x82\x02"),
        (BUNDLE_AGE, b"\x01\x01"),
        (BUNDLE_AGE, b""),
        (HOP_COUNT, b"\x82\x00\x00"),
        (HOP_COUNT, b"\x81\x05"),
    ];
    for (block_type, content) in garbled {
        for flags in FLAGS {
            let outcome = check(
                &builder(1).block(block_type, flags, content).build(b""),
                None,
            );
            assert!(
                matches!(outcome, Err(TransitError::Malformed(_))),
                "{content:?}"
            );
        }
    }
    let twice = builder(1)
        .block(BUNDLE_AGE, 0, &[0])
        .block(BUNDLE_AGE, 0, &[0])
        .build(b"");
    assert!(
        check(&twice, None)
            .unwrap_err()
            .to_string()
            .contains("twice")
    );
}

#[test]
fn blocks_protected_for_a_later_node_pass_unchanged() {
    let before = builder(1)
        .block(HOP_COUNT, DELETE, b"ciphertext")
        .block(BUNDLE_AGE, 0, &[5])
        .block(BIB, DELETE, b"ciphertext")
        .block(BCB, DELETE, &security_block(&[2, 4]))
        .block(BIB, DISCARD, &security_block(&[3]))
        .build(b"");
    let mut after = forward(before.clone()).unwrap();
    add_age(&mut after, Duration::from_secs(1)).unwrap();
    for block_type in [HOP_COUNT, BUNDLE_AGE, BIB, BCB] {
        assert_eq!(data(&after, block_type), data(&before, block_type));
    }
}

#[test]
fn a_removed_block_takes_its_security_operations_with_it() {
    let before = builder(1)
        .block(PREVIOUS_NODE, 0, &Eid::ipn(0, 5, 0).to_cbor())
        .block(200, DISCARD, b"")
        .block(BIB, 0, &security_block(&[2]))
        .block(BIB, 0, &security_block(&[0, 3, 1]))
        .build(b"");
    assert_eq!(
        data(&forward(before).unwrap(), BIB),
        [security_block(&[0, 1])]
    );
}

#[test]
fn a_new_block_takes_no_number_that_a_security_block_names() {
    let mut bundle = builder(1)
        .block(BCB, 0, &security_block(&[1, 3]))
        .build(b"");
    set_previous_node(&mut bundle, &relay()).unwrap();
    let bundle = Bundle::parse(&bundle).unwrap();
    assert_eq!(bundle.block_of_type(PREVIOUS_NODE).unwrap().number(), 4);
}

#[test]
fn a_full_bundle_and_local_endpoints_are_refused() {
    let full = (1..Bundle::MAX_BLOCKS)
        .fold(builder(1), |b, _| b.block(200, 0, b""))
        .build(b"");
    assert_eq!(forward(full), Err(TransitError::TooManyBlocks));
    let (local, remote) = (Eid::ipn(0, u32::MAX, 1), Eid::ipn(0, 2, 1));
    for (from, to) in [(local.clone(), remote.clone()), (remote, local)] {
        let bundle = BundleBuilder::new(from, to, Timestamp::new(DtnTime(1), 0)).build(b"");
        assert_eq!(check(&bundle, None), Err(TransitError::LocalNode));
    }
}
