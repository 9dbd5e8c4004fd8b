//! Fragments in the shape that ION gives them: each has all the extension blocks, and those that
//! ION writes afresh for the hop have the number 0.

use std::time::Duration;

use bp_safe_bpsec::block_type::{BCB, BIB, BUNDLE_AGE, HOP_COUNT, PAYLOAD, PREVIOUS_NODE};
use bp_safe_bpsec::{
    Block, Buffer, Bundle, Crc, Reassembler, SecurityBlock, TransitError, add_age, check_received,
    fragment, prepare_forward,
};
use hardy_bpv7::bpsec::key::KeySet;
use hardy_bpv7::bundle::ParsedBundle;
use minicbor::bytes::ByteSlice;

use crate::{builder, security_block};

/// ION's quality-of-service block.
const PRIVATE: u64 = 193;

fn encode(block_type: u64, number: u64, flags: u64, data: &[u8]) -> Vec<u8> {
    minicbor::to_vec((block_type, number, flags, 0, <&ByteSlice>::from(data))).unwrap()
}

/// Puts `blocks` before the payload block.
fn with_blocks(bundle: &[u8], blocks: &[u8]) -> Vec<u8> {
    let payload = Bundle::parse(bundle).unwrap().blocks().next_back().unwrap();
    let (head, tail) = bundle.split_at(payload.range().start);
    [head, blocks, tail].concat()
}

/// Cuts a bundle as an ION relay does.
pub(crate) fn cut(bundle: &[u8], max_len: usize) -> Vec<Vec<u8>> {
    let relayed = |(part, age): (Vec<u8>, u8)| {
        let blocks = [
            encode(PREVIOUS_NODE, 0, 0x10, &[0x82, 2, 0x82, 3, 0]),
            encode(PRIVATE, 0, 1, &[0x84, 0, 0, 0, 0]),
            encode(HOP_COUNT, 0, 1, &[0x82, 15, 1]),
            encode(BUNDLE_AGE, 0, 1, &[age % 24]),
        ];
        with_blocks(&part, &blocks.concat())
    };
    let parts = fragment(bundle, max_len).unwrap();
    parts.zip(0..).map(relayed).collect()
}

pub(crate) fn join<'a>(parts: impl IntoIterator<Item = &'a Vec<u8>>) -> Buffer {
    let mut reassembler = Reassembler::new(Reassembler::DEFAULT_MEMORY);
    let mut whole = Vec::new();
    for part in parts {
        let part = Bundle::parse(part).unwrap();
        check_received(&part, None).unwrap();
        whole.extend(reassembler.insert(&part, Duration::ZERO).unwrap());
    }
    assert_eq!(whole.len(), 1);
    whole.remove(0)
}

/// Each block's type and number.
fn numbers(bundle: &[u8]) -> Vec<(u64, u64)> {
    let bundle = Bundle::parse(bundle).unwrap();
    let blocks = bundle.blocks();
    blocks.map(|b| (b.block_type(), b.number())).collect()
}

#[test]
fn a_primary_block_has_the_crc_that_ion_leaves_alone() {
    for part in fragment(builder(1).build(&[7; 500]), 200).unwrap() {
        assert_eq!(Bundle::parse(&part).unwrap().crc(), Crc::Crc16);
    }
}

#[test]
fn a_joined_bundle_has_numbers_that_no_security_block_names() {
    let bundle = builder(1)
        .block(BIB, Block::REPLICATE, &security_block(&[0, 4]))
        .build(&[7; 500]);
    let parts = cut(&bundle, 200);
    let recut = |part: &Vec<u8>| fragment(part.clone(), 160).unwrap();
    let smaller: Vec<_> = parts.iter().flat_map(recut).collect();
    assert!(smaller.len() > parts.len());
    for whole in [join(&parts), join(parts.iter().rev()), join(&smaller)] {
        let added = [
            (PREVIOUS_NODE, 3),
            (PRIVATE, 5),
            (HOP_COUNT, 6),
            (BUNDLE_AGE, 7),
        ];
        assert_eq!(
            numbers(&whole),
            [&[(BIB, 2)][..], &added, &[(PAYLOAD, 1)]].concat()
        );
        let [whole, sent] = [&whole, &bundle].map(|bytes| Bundle::parse(bytes).unwrap());
        assert_eq!(whole.primary_block(), sent.primary_block());
        assert_eq!(whole.payload(), sent.payload());
    }
}

#[test]
fn a_relayed_fragment_is_one_that_a_strict_agent_reads() {
    for part in cut(&builder(1).build(&[7; 500]), 200) {
        assert!(ParsedBundle::parse_with_keys(&part, &KeySet::EMPTY).is_err());
        let mut part = Buffer::from(part);
        let age = |part: &[u8]| {
            let part = Bundle::parse(part).unwrap();
            u64::from(part.block_of_type(BUNDLE_AGE).unwrap().data()[0])
        };
        let aged = Duration::from_millis(age(&part) + 70);
        add_age(&mut part, Duration::from_millis(70)).unwrap();
        prepare_forward(&mut part, &"ipn:9.0".parse().unwrap()).unwrap();
        let hardy = ParsedBundle::parse_with_keys(&part, &KeySet::EMPTY).unwrap();
        assert_eq!(hardy.bundle.previous_node, Some("ipn:9.0".parse().unwrap()));
        assert_eq!(hardy.bundle.hop_count.map(|hops| hops.count), Some(2));
        assert_eq!(hardy.bundle.age, Some(aged));
        assert!(numbers(&part).iter().any(|(kind, _)| *kind == PRIVATE));
    }
}

#[test]
fn removing_a_block_numbered_0_leaves_the_primary_blocks_signature() {
    let bundle = builder(1)
        .block(BIB, 0, &security_block(&[0]))
        .build(&[7; 500]);
    let mut first = Buffer::from(cut(&bundle, 200).remove(0));
    prepare_forward(&mut first, &"ipn:9.0".parse().unwrap()).unwrap();
    let bib = Bundle::parse(&first).unwrap().block_of_type(BIB).unwrap();
    assert_eq!(SecurityBlock::parse(bib.data()).unwrap().targets(), [0]);
}

#[test]
fn the_number_0_is_refused_anywhere_else() {
    let whole = builder(1).build(&[7; 500]);
    let part = fragment(whole.clone(), 200).unwrap().next().unwrap();
    for (bundle, block_type) in [
        (&whole[..], BUNDLE_AGE),
        (&part, BIB),
        (&part, BCB),
        (&part, PAYLOAD),
    ] {
        let bad = with_blocks(bundle, &encode(block_type, 0, 0, &[0]));
        let error = Bundle::parse(&bad).unwrap_err();
        assert!(error.reason().contains("block number"), "{error}");
    }
    let spent = with_blocks(&part, &encode(HOP_COUNT, 0, 0, &[0x82, 1, 1]));
    let mut buffer = Buffer::from(&spent[..]);
    let refusal = prepare_forward(&mut buffer, &"ipn:9.0".parse().unwrap());
    assert_eq!(refusal, Err(TransitError::HopLimit(1)));
    assert_eq!(*buffer, *spent);
}
