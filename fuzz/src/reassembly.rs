//! Any stream of fragments, against a model of which bytes have arrived.
//!
//! Each three bytes of input are a fragment: what kind, its offset and its length.

use std::time::Duration;

use bp_safe_bpsec::{Bundle, Reassembler};

use crate::Script;

const TOTAL_LEN: usize = 200;
const MEMORY: usize = 12_000;
/// The bits of a fragment's kind. The lowest three say which bundle it is of.
const CORRUPT: u8 = 0x08;
const OTHER_BLOCK: u8 = 0x10;
const FORGED_TOTAL: u8 = 0x20;
const LATER: u8 = 0x40;
const UNNUMBERED: u8 = 0x80;

/// A fragment whose payload bytes are their own offsets.
fn build(kind: u8, offset: u8, len: u8) -> Vec<u8> {
    let eids = b"\x82\x02\x82\x02\x07\x82\x02\x82\x01\x07\x82\x01\x00";
    let total = [
        0x1a,
        u8::from(kind & FORGED_TOTAL != 0) * 3,
        0,
        0,
        TOTAL_LEN as u8,
    ];
    let primary = [
        b"\x9f\x8a\x07\x01\x00",
        &eids[..],
        &[0x82, 1, kind & 7, 20, 0x18, offset],
        &total,
    ];
    let blocks = [
        0x85,
        0x18,
        200,
        if kind & UNNUMBERED == 0 { 2 } else { 0 },
        0,
        0,
        0x41,
        kind & OTHER_BLOCK,
        0x85,
        1,
        1,
        0,
        0,
        0x58,
        len,
    ];
    let payload = (0..len).map(|n| offset.wrapping_add(n) ^ (kind & CORRUPT));
    primary
        .concat()
        .into_iter()
        .chain(blocks)
        .chain(payload)
        .chain([0xff])
        .collect()
}

#[derive(Clone)]
struct Model {
    arrived: [bool; TOTAL_LEN],
    disputed: bool,
}

/// Runs one input.
pub fn run(data: &[u8]) {
    let blank = Model {
        arrived: [false; TOTAL_LEN],
        disputed: false,
    };
    let mut models = vec![blank.clone(); 8];
    let mut reassembler = Reassembler::new(MEMORY);
    let (mut now, mut dropped_some) = (Duration::ZERO, false);
    let script = &mut Script(data);
    while !script.0.is_empty() {
        let (kind, offset, len) = (script.byte(), script.byte(), script.byte());
        now += Duration::from_millis(u64::from(kind & LATER != 0) * 7);
        dropped_some |= reassembler.expire(now) > 0;
        let outcome = reassembler.insert(&Bundle::parse(&build(kind, offset, len)).unwrap(), now);
        assert!(reassembler.memory() <= MEMORY);

        let model = &mut models[usize::from(kind & 7)];
        let range = usize::from(offset)..usize::from(offset) + usize::from(len);
        let Some(arrived) = model
            .arrived
            .get_mut(range)
            .filter(|_| kind & FORGED_TOTAL == 0)
        else {
            assert!(outcome.unwrap_or_default().is_empty());
            continue;
        };
        arrived.fill(true);
        model.disputed |= kind & (CORRUPT | OTHER_BLOCK) != 0;
        dropped_some |= outcome.is_err() || reassembler.evicted() > 0;
        let versions = outcome.unwrap_or_default();
        let complete = model.arrived.iter().all(|arrived| *arrived);
        assert!(versions.is_empty() != complete || (dropped_some && complete));
        assert!(versions.len() <= 1 + usize::from(model.disputed));
        for version in &versions {
            let payload = Bundle::parse(version).unwrap().payload();
            assert!(model.disputed || payload.iter().copied().eq(0..TOTAL_LEN as u8));
        }
        if !versions.is_empty() {
            *model = blank.clone();
        }
    }
    reassembler.expire(Duration::MAX);
    assert_eq!((reassembler.len(), reassembler.memory()), (0, 0));
}

/// Overlapping fragments, with each kind of fault among them.
pub fn seeds() -> Vec<Vec<u8>> {
    let faults = [0, 1, CORRUPT, OTHER_BLOCK, FORGED_TOTAL, LATER, UNNUMBERED];
    faults
        .map(|fault| vec![0, 120, 80, fault, 0, 90, 0, 0, 70, 0, 50, 100])
        .into()
}
