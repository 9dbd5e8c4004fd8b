//! EIDs, patterns and selectors, in text and CBOR: round trips, and set logic against matching.
//!
//! The input is three chunks: two patterns and an EID.

use bp_safe_bpsec::{Eid, EidPattern, NodeId, Selector};

use crate::{Script, chunk};

/// Runs one input.
pub fn run(data: &[u8]) {
    let script = &mut Script(data);
    let (a, b, eid) = (
        selector(script.chunk()),
        selector(script.chunk()),
        eid(script.0),
    );
    let (Some(a), Some(b)) = (a, b) else { return };
    // Operands this short can pass the limit on items only with 17 items each.
    let small = [&a, &b]
        .iter()
        .any(|s| s.to_string().split('|').count() < 5);
    let both = a.intersection(&b);
    assert!(
        both.iter()
            .all(|both| both.is_subset(&a) && both.is_subset(&b))
    );
    if a.is_subset(&b) {
        assert!(both.iter().all(|both| both.same_set(&a)));
    }
    if let Some(eid) = eid {
        assert!(!a.is_subset(&b) || !a.matches(&eid) || b.matches(&eid));
        if small || both.is_some() {
            let in_both = both.is_some_and(|both| both.matches(&eid));
            assert_eq!(in_both, a.matches(&eid) && b.matches(&eid));
        }
    }
}

fn selector(bytes: &[u8]) -> Option<Selector> {
    let from_text = || str::from_utf8(bytes).ok()?.parse().ok();
    let selector = EidPattern::from_cbor(bytes)
        .ok()
        .map(Selector::Pattern)
        .or_else(from_text)?;
    match &selector {
        Selector::Pattern(pattern) => {
            assert_eq!(
                EidPattern::from_cbor(&pattern.to_cbor()).as_ref(),
                Ok(pattern)
            );
            assert_eq!(pattern.to_string().parse().as_ref(), Ok(pattern));
        }
        Selector::Node(_) => assert_eq!(selector.to_string().parse().as_ref(), Ok(&selector)),
    }
    Some(selector)
}

fn eid(bytes: &[u8]) -> Option<Eid> {
    let eid = Eid::from_cbor(bytes).ok().or_else(|| {
        let eid: Eid = str::from_utf8(bytes).ok()?.parse().ok()?;
        assert_eq!(eid.to_string().parse().as_ref(), Ok(&eid));
        Some(eid)
    })?;
    assert_eq!(Eid::from_cbor(&eid.to_cbor()).as_ref(), Ok(&eid));
    assert!(eid.to_string().bytes().all(|byte| byte.is_ascii_graphic()));
    if let Some(node) = eid.node() {
        assert!(node.contains(&eid));
        assert_eq!(NodeId::from_cbor(&node.to_cbor()), Ok(node));
    }
    Some(eid)
}

/// Pairs of patterns in both forms.
pub fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        "*:**",
        "[9,dtn,zz]:**|ipn:2.*",
        "ipn:[0-1].[2,4+].[1-5,9]|ipn:!.0",
        "ipn:0.2.[0-3]|ipn:*.2.[4+]",
    ];
    let cbor = texts.map(|text| text.parse::<EidPattern>().unwrap().to_cbor());
    let forms: Vec<Vec<u8>> = texts
        .map(Vec::from)
        .into_iter()
        .chain(cbor)
        .chain([b"dtn://a/*".into()])
        .collect();
    let eids: [&[u8]; 4] = [
        b"ipn:0.2.4",
        b"dtn://a/b",
        b"\x82\x02\x83\x01\x04\x09",
        b"\x82\x09\x81\x00",
    ];
    let pairs = forms
        .iter()
        .flat_map(|a| forms.iter().map(move |b| [chunk(a), chunk(b)].concat()));
    pairs
        .zip(eids.iter().cycle())
        .map(|(pair, eid)| [&pair[..], eid].concat())
        .collect()
}
