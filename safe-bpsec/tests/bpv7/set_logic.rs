//! Matching, subset and intersection against brute force.

use bp_safe_bpsec::{Eid, EidPattern, PatternError, Selector};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

/// Random patterns name the values from 1 to this. With one value on either side, standing for
/// all the others, the universe tells any two different patterns apart.
const NAMED: u32 = 3;

fn universe() -> Vec<[u32; 3]> {
    let side = NAMED + 2;
    (0..side.pow(3))
        .map(|n| [n / side / side, n / side % side, n % side])
        .collect()
}

/// An element's text, and its members as bits.
fn element(rng: &mut ChaCha8Rng) -> (String, u32) {
    if rng.next_u32().is_multiple_of(3) {
        return ("*".into(), u32::MAX);
    }
    let (mut texts, mut bits) = (Vec::new(), 0);
    for _ in 0..=rng.next_u32() % 2 {
        let [a, b] = [(); 2].map(|()| 1 + rng.next_u32() % NAMED);
        let (text, first, last) = match rng.next_u32() % 4 {
            0 => (a.to_string(), a, a),
            1 => (format!("{a}+"), a, NAMED + 1),
            2 => (format!("0-{a}"), 0, a),
            _ => (format!("{a}-{b}"), a.min(b), a.max(b)),
        };
        texts.push(text);
        (first..=last).for_each(|x| bits |= 1 << x);
    }
    (format!("[{}]", texts.join(",")), bits)
}

/// A pattern, and its members as bits of the universe, worked out without the code under test.
fn random_pattern(rng: &mut ChaCha8Rng, most_items: u32) -> (EidPattern, u128) {
    let (mut items, mut members) = (Vec::new(), 0);
    for _ in 0..rng.next_u32() % (most_items + 1) {
        let elements = [(); 3].map(|()| element(rng));
        items.push(format!(
            "ipn:{}.{}.{}",
            elements[0].0, elements[1].0, elements[2].0
        ));
        for (n, point) in universe().iter().enumerate() {
            let inside = elements
                .iter()
                .zip(point)
                .all(|((_, bits), x)| bits >> x & 1 == 1);
            members |= u128::from(inside) << n;
        }
    }
    (items.join("|").parse().unwrap(), members)
}

fn assert_members(pattern: &EidPattern, members: u128) {
    // The EIDs on node 0.0 all become the null endpoint, so they cannot probe a pattern.
    for (n, &[a, node, service]) in universe()
        .iter()
        .enumerate()
        .filter(|(_, p)| p[0] + p[1] > 0)
    {
        let eid = Eid::ipn(a, node, service.into());
        assert_eq!(
            pattern.matches(&eid),
            members >> n & 1 == 1,
            "{pattern} and {eid}"
        );
    }
}

#[test]
fn random_patterns_agree_with_brute_force() {
    let mut rng = ChaCha8Rng::seed_from_u64(8);
    let mut covered_only_by_a_union = 0;
    for _ in 0..1500 {
        let (a, in_a) = random_pattern(&mut rng, 2);
        let (b, in_b) = random_pattern(&mut rng, 9);
        assert_members(&b, in_b);
        assert_eq!(b.to_string().parse::<EidPattern>().unwrap(), b);
        assert_eq!(EidPattern::from_cbor(&b.to_cbor()).unwrap(), b);
        assert_eq!(a.is_subset(&b), in_a & !in_b == 0, "{a} in {b}");
        assert_eq!(b.is_subset(&a), in_b & !in_a == 0, "{b} in {a}");
        let both = a.intersection(&b).unwrap();
        assert_members(&both, in_a & in_b);
        assert_eq!(both.is_empty(), in_a & in_b == 0);
        assert!(both.is_subset(&a) && both.is_subset(&b));

        let (text, one_item) = (b.to_string(), !a.to_string().contains('|'));
        let alone = text
            .split('|')
            .any(|item| a.is_subset(&item.parse().unwrap()));
        covered_only_by_a_union += u32::from(one_item && a.is_subset(&b) && !alone);
    }
    assert!(covered_only_by_a_union > 20, "{covered_only_by_a_union}");
}

#[test]
fn selectors_agree_with_brute_force() {
    let patterns = [
        "*:**",
        "dtn:**",
        "ipn:**",
        "ipn:*.*.*",
        "[dtn,ipn]:**",
        "[9,dtn]:**",
        "dtn:**|ipn:1.1",
        "ipn:1.*",
        "ipn:1.[0-5]|ipn:1.[6+]",
        "ipn:[1-2].1",
        "ipn:2.*",
        "",
    ];
    let nodes = ["ipn:1.0", "ipn:2.0", "dtn://a/", "dtn://b/"];
    let selectors: Vec<Selector> = (patterns
        .iter()
        .map(|p| Selector::Pattern(p.parse().unwrap())))
    .chain(nodes.map(|node| Selector::Node(node.parse().unwrap())))
    .collect();
    let eids = [
        "ipn:1.1",
        "ipn:1.9",
        "ipn:2.1",
        "ipn:2.9",
        "ipn:3.1",
        "dtn://a/x",
        "dtn://b/",
        "dtn://c/",
    ];
    let eids: Vec<Eid> = (eids.iter().map(|text| text.parse().unwrap()))
        .chain([9, 10].map(|scheme| Eid::from_cbor(&[0x82, scheme, 0]).unwrap()))
        .collect();
    let members = |s: &Selector| {
        eids.iter()
            .fold(0, |bits, e| bits << 1 | u32::from(s.matches(e)))
    };
    for a in &selectors {
        for b in &selectors {
            let (in_a, in_b) = (members(a), members(b));
            assert_eq!(a.is_subset(b), in_a & !in_b == 0, "{a} in {b}");
            assert_eq!(a.same_set(b), in_a == in_b, "{a} and {b}");
            let expected = Some(in_a & in_b).filter(|both| *both != 0);
            assert_eq!(
                a.intersection(b).as_ref().map(members),
                expected,
                "{a} and {b}"
            );
        }
    }
}

fn items(count: usize, item: impl Fn(usize) -> String) -> EidPattern {
    (0..count)
        .map(item)
        .collect::<Vec<_>>()
        .join("|")
        .parse()
        .unwrap()
}

/// `count` single values, `step` apart.
fn comb(first: usize, step: usize, count: usize) -> String {
    let values: Vec<String> = (0..count).map(|n| (first + n * step).to_string()).collect();
    format!("[{}]", values.join(","))
}

#[test]
fn the_sizes_that_the_draft_recommends_are_exact() {
    let teeth = items(100, |n| format!("ipn:0.1.{}", comb(n, 100, 100)));
    let solid: EidPattern = "ipn:0.1.[0-9999]".parse().unwrap();
    assert!(solid.is_subset(&teeth) && teeth.is_subset(&solid));
    assert!(
        !"ipn:0.1.[0-10000]"
            .parse::<EidPattern>()
            .unwrap()
            .is_subset(&teeth)
    );
}

#[test]
fn past_the_limits_the_logic_fails_closed() {
    let rows = items(20, |n| format!("ipn:0.{}.*", n + 1));
    let columns = items(20, |n| format!("ipn:0.*.{n}"));
    assert_eq!(rows.intersection(&columns), Err(PatternError::TooComplex));
    assert_eq!(
        Selector::Pattern(rows).intersection(&Selector::Pattern(columns)),
        None
    );

    let teeth = items(256, |n| format!("ipn:0.1.{}", comb(n, 256, 64)));
    assert!(
        !"ipn:0.1.[0-16383]"
            .parse::<EidPattern>()
            .unwrap()
            .is_subset(&teeth)
    );
}
