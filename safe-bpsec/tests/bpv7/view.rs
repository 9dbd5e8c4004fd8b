//! Building and parsing bundles.

use bp_safe_bpsec::block_type::{BUNDLE_AGE, PAYLOAD};
use bp_safe_bpsec::{Bundle, BundleBuilder, Crc, DtnTime, Eid, Timestamp};

use crate::builder;

#[test]
fn other_implementations_read_what_we_build_and_we_read_theirs() {
    for crc in [Crc::Crc16, Crc::Crc32c] {
        let ours = builder(5)
            .primary_crc(crc)
            .block_crc(crc)
            .block(192, 1, b"abc")
            .build(&[9; 300]);
        let keys = &hardy_bpv7::bpsec::key::KeySet::EMPTY;
        assert!(
            !hardy_bpv7::bundle::ParsedBundle::parse_with_keys(&ours, keys)
                .unwrap()
                .non_canonical
        );
        let mut theirs = bp7::Bundle::try_from(&ours[..]).unwrap();
        assert!(theirs.crc_valid());
        theirs.set_crc(3 - crc.code() as u8);
        let theirs = theirs.to_cbor();
        let bundle = Bundle::parse(&theirs).unwrap();
        assert_eq!(
            (bundle.crc().code(), bundle.payload()),
            (3 - crc.code(), &[9; 300][..])
        );
        assert_eq!(
            (bundle.source(), bundle.lifetime()),
            (&Eid::ipn(0, 1, 7), 10_000)
        );
    }
}

#[test]
fn the_builder_adds_what_rfc_9171_demands() {
    let built =
        BundleBuilder::new(Eid::NULL, Eid::ipn(0, 2, 7), Timestamp::new(DtnTime(0), 3)).build(b"");
    let bundle = Bundle::parse(&built).unwrap();
    assert_eq!(bundle.flags(), Bundle::DO_NOT_FRAGMENT);
    assert_eq!(
        bundle
            .blocks()
            .map(|block| block.block_type())
            .collect::<Vec<_>>(),
        [BUNDLE_AGE, PAYLOAD]
    );
}

#[test]
fn a_fault_is_named_with_its_offset() {
    let primary = "9f 88 07 00 00 8202820207 8202820107 820100 820500 01";
    for (rest, offset, reason) in [
        ("ff", 22, "no payload"),
        ("85 01 01 00 00 6161 ff", 27, "a block's data"),
        ("85 01 01 00 00 5f4161ff ff", 27, "a block's data"),
        (
            "85 01 01 00 00 5bffffffffffffffff",
            27,
            "ends inside a block's data",
        ),
        ("85 01 02 00 00 40 ff", 22, "block number 1"),
        ("85 00 02 00 00 40", 22, "reserved"),
        ("85 07 02 00 00 40 85 0a 02 00 00 40", 28, "same number"),
        ("85 01 01 00 03 40 ff", 26, "CRC type 3"),
        ("85 01 01 00 01 40 ff", 28, "too few"),
        ("86 01 01 00 00 40 40 ff", 28, "too many"),
        ("86 01 01 00 02 40 420000 ff", 28, "CRC's length"),
        ("86 01 01 00 01 40 420000 ff", 28, "does not match"),
        (
            "85 01 01 00 00 40 85 07 02 00 00 40 ff",
            28,
            "followed by ff",
        ),
        ("85 01 01 00 00 40 ff 00", 29, "bytes follow"),
    ] {
        let error =
            Bundle::parse(&hex::decode(format!("{primary}{rest}").replace(' ', "")).unwrap())
                .unwrap_err();
        assert!(
            error.offset() == offset && error.reason().contains(reason),
            "{rest}: {error}"
        );
    }
}

#[test]
fn every_truncation_and_too_many_blocks_are_refused() {
    let whole = builder(5).block(192, 0, b"abc").build(b"payload");
    assert!((0..whole.len()).all(|len| Bundle::parse(&whole[..len]).is_err()));
    let with = |count| {
        (1..count)
            .fold(builder(5), |builder, _| builder.block(192, 0, b""))
            .build(b"")
    };
    assert!(Bundle::parse(&with(Bundle::MAX_BLOCKS)).is_ok());
    assert!(
        Bundle::parse(&with(Bundle::MAX_BLOCKS + 1))
            .unwrap_err()
            .reason()
            .contains("128")
    );
}
