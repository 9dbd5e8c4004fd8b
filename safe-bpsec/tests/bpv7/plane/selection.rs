//! Which policy applies to a bundle, and which SA serves it.

use bp_safe_bpsec::block_type::{BCB, PAYLOAD};
use bp_safe_bpsec::{
    Algorithm, DataPlane, DtnTime, Eid, Interval, Mode, Peers, Point, Policy, Refusal, Sa,
    Selector, Verdict,
};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::{
    KINDS, Link, NOW, TEXT, between, builder, halves, node, pass, plain, policy, sai, types,
};

const COSE: Algorithm = Algorithm::CoseA256Gcm;

/// The id of the SA that protects a bundle from `ipn:1.from` to `to`.
fn chosen(
    plane: &DataPlane,
    (from, to): (u64, Eid),
    created: u64,
    now: Option<u64>,
) -> Result<u32, Refusal> {
    let mut bundle = between(Eid::ipn(0, 1, from), to, created, 0).build(TEXT);
    match plane.protect(Point::EndToEnd, &mut bundle, now.map(DtnTime))? {
        Verdict::Protected { sai, .. } => {
            Ok(u32::from_be_bytes(sai.as_bytes().try_into().unwrap()))
        }
        other => panic!("{other:?}"),
    }
}

fn timed(policy: &Policy, id: u32, interval: Option<(u64, u64)>) -> (Sa, Sa) {
    let (mut sending, mut receiving) = halves(policy, (1, 2), id);
    sending.terms.validity =
        interval.map(|(start, end)| Interval::new(DtnTime(start), DtnTime(end)));
    receiving.terms.validity = sending.terms.validity;
    (sending, receiving)
}

#[test]
fn the_latest_start_wins_and_then_the_latest_installed() {
    let policy = policy(COSE, &[PAYLOAD]);
    let link = Link::without_sas(std::slice::from_ref(&policy));
    let at = |created, now| chosen(&link.sender, (7, Eid::ipn(0, 2, 7)), created, now);
    link.install(timed(&policy, 1, Some((200, 300))));
    link.install(timed(&policy, 2, Some((100, 900))));
    assert_eq!(
        [199, 200, 299, 300].map(|created| at(created, Some(5)).unwrap()),
        [2, 1, 1, 2]
    );
    assert_eq!(at(900, Some(250)), Err(Refusal::NoSa(node(2))));
    assert_eq!(
        at(0, Some(250)),
        Ok(1),
        "without a creation time the clock decides"
    );
    assert_eq!(at(0, None), Err(Refusal::NoClock(node(2))));

    link.install(timed(&policy, 3, None));
    link.install(timed(&policy, 4, None));
    link.install(timed(&policy, 3, None));
    assert_eq!(
        [at(0, None), at(900, None), at(250, None)],
        [Ok(4), Ok(4), Ok(1)]
    );
}

#[test]
fn without_a_creation_time_an_acceptor_takes_any_sa_of_a_long_chain() {
    for algorithm in KINDS {
        let policy = policy(algorithm, &[PAYLOAD]);
        let link = Link::without_sas(std::slice::from_ref(&policy));
        (0..500).for_each(|n| {
            link.install(timed(
                &policy,
                n,
                Some((u64::from(n) * 10, u64::from(n) * 10 + 10)),
            ))
        });
        for (sent_at, received_at) in [(3000, Some(3300)), (3000, Some(2800)), (15, None)] {
            let bundle = between(Eid::ipn(0, 1, 7), Eid::ipn(0, 2, 7), 0, 0).build(TEXT);
            let wire = pass(&bundle, |b| {
                link.sender
                    .protect(Point::EndToEnd, b, Some(DtnTime(sent_at)))
            })
            .unwrap();
            let accepted = pass(&wire, |b| {
                link.receiver
                    .accept(Point::EndToEnd, b, received_at.map(DtnTime))
            });
            // The second MAC is over the same bundle under the same key.
            let is_repeat = received_at == Some(2800)
                && algorithm.base_iv_len() == 0
                && algorithm.context() != 2;
            assert_eq!(
                accepted,
                if is_repeat {
                    Err(Refusal::Replay)
                } else {
                    Ok(bundle)
                },
                "{algorithm}"
            );
        }
    }
}

#[test]
fn an_sa_serves_only_within_its_terms_and_its_policy() {
    let policy = policy(COSE, &[PAYLOAD, 192]);
    type Change = fn(&mut Sa);
    let changes: [(Change, bool); 9] = [
        (|sa| sa.policy = "an older name".into(), true),
        (|sa| sa.terms.remote = "ipn:2.[5-9]".parse().unwrap(), true),
        (|sa| sa.terms.remote = "ipn:2.8".parse().unwrap(), false),
        (|sa| sa.terms.local = "ipn:1.8".parse().unwrap(), false),
        (|sa| sa.peer = node(3), false),
        (|sa| sa.terms.mode = Mode::OneHop, false),
        (|sa| sa.terms.targets = vec![PAYLOAD], false),
        (
            |sa| sa.terms.protection.algorithm = Algorithm::CoseChaCha20Poly1305,
            false,
        ),
        (|sa| sa.exported = true, false),
    ];
    for (at, (change, serves)) in changes.into_iter().enumerate() {
        let link = Link::new(std::slice::from_ref(&policy));
        let (mut sa, _) = halves(&policy, (1, 2), 1);
        change(&mut sa);
        link.sender.install(sa).unwrap();
        assert_eq!(
            link.try_protect(&plain(0)).err(),
            (!serves).then(|| Refusal::NoSa(node(2))),
            "change {at}"
        );
    }
}

#[test]
fn of_two_policies_for_one_service_and_target_the_first_wins_on_both_sides() {
    let policies = [
        policy(COSE, &[PAYLOAD]),
        policy(Algorithm::BcbAes128Gcm, &[PAYLOAD, 192]),
    ];
    let link = Link::new(&policies);
    let sent = builder(1).block(192, 0, b"abc").build(TEXT);
    for (bundle, expected) in [
        (plain(0), &[BCB, PAYLOAD][..]),
        (sent, &[BCB, BCB, 192, PAYLOAD]),
    ] {
        let wire = link.protect(&bundle);
        assert_eq!(types(&wire), expected);
        assert_eq!(link.accept(&wire).unwrap(), bundle);
    }
    assert_eq!(link.sender.usage(&sai(2)).unwrap().sent.bytes, 3);
    assert_eq!(
        link.refusal(&Link::new(&policies[1..]).protect(&plain(2))),
        "wrong_algorithm"
    );
}

#[test]
fn an_exported_policy_is_left_to_the_agent() {
    let mut policies = [
        policy(COSE, &[PAYLOAD]),
        policy(Algorithm::BibHmac256, &[0]),
    ];
    policies[0].exported = true;
    let link = Link::new(&policies[..1]);
    let mut bundle = plain(0);
    assert_eq!(
        link.sender.protect(Point::EndToEnd, &mut bundle, NOW),
        Ok(Verdict::Exported)
    );
    assert_eq!(
        link.receiver.accept(Point::EndToEnd, &mut bundle, NOW),
        Ok(Verdict::Exported)
    );
    assert_eq!(bundle, plain(0));

    let link = Link::new(&policies);
    let by_agent = Link::on_payload(Algorithm::BcbAes128Gcm).protect(&plain(0));
    assert_eq!(link.refusal(&by_agent), "missing_protection");
    assert_eq!(link.accept(&link.protect(&by_agent)).unwrap(), by_agent);
}

#[test]
fn a_node_admitted_by_a_pattern_speaks_only_for_its_own_endpoints() {
    let mut wide = policy(COSE, &[PAYLOAD]);
    wide.remote = "ipn:0.[2-20].*".parse().unwrap();
    let mut own = wide.clone();
    own.remote = "ipn:4.1".parse().unwrap();
    let plane = DataPlane::new(node(1));
    let pattern = Peers::Pattern("ipn:0.[2-9].*".parse().unwrap());
    plane.set_policies(vec![
        (pattern, vec![wide.clone()]),
        (Peers::Node(node(4)), vec![own]),
    ]);
    plane.install(halves(&wide, (1, 2), 1).0).unwrap();
    let to = |number| chosen(&plane, (7, Eid::ipn(0, number, 7)), 1, None);
    assert_eq!(to(2), Ok(1));
    assert_eq!(to(3), Err(Refusal::NoSa(node(3))));
    assert_eq!(
        to(4),
        Err(Refusal::Uncovered),
        "a node with its own entry is left to that"
    );
    assert_eq!(to(10), Err(Refusal::Uncovered));
}

#[test]
fn selection_agrees_with_a_scan_while_sas_come_and_go() {
    let mut rng = ChaCha8Rng::seed_from_u64(8);
    let mut below = |limit: u64| rng.next_u64() % limit;
    let policy = policy(COSE, &[PAYLOAD]);
    let link = Link::without_sas(std::slice::from_ref(&policy));
    let mut held: Vec<(u32, Sa)> = Vec::new();
    let mut served = 0;
    for id in 0..1500 {
        let start = below(50);
        let (mut sa, _) = timed(
            &policy,
            id,
            (below(4) > 0).then(|| (start, start + below(20))),
        );
        let mut selector = |node: u32| match (below(12), below(4)) {
            (_, 0) => Selector::Node(super::node(node)),
            (first, width) => format!("ipn:0.{node}.[{first}-{}]", first + width - 1)
                .parse()
                .unwrap(),
        };
        (sa.terms.local, sa.terms.remote) = (selector(1), selector(2));
        sa.tx = sa.tx.filter(|_| below(5) > 0);
        link.sender.install(sa.clone()).unwrap();
        held.push((id, sa));
        while held.len() as u64 > below(40) + if id % 500 < 400 { 150 } else { 0 } {
            link.sender
                .retire(&held.remove(below(held.len() as u64) as usize).1.local_sai);
        }

        let (from, to, created) = (below(14), Eid::ipn(0, 2, below(14)), 1 + below(70));
        let fits = |(_, sa): &&(u32, Sa)| {
            let is_valid = sa
                .terms
                .validity
                .is_none_or(|interval| interval.contains(DtnTime(created)));
            sa.tx.is_some()
                && is_valid
                && sa.terms.local.matches(&Eid::ipn(0, 1, from))
                && sa.terms.remote.matches(&to)
        };
        let best = held
            .iter()
            .filter(fits)
            .max_by_key(|(id, sa)| (sa.terms.validity.map(|v| v.start), *id));
        served += u32::from(best.is_some());
        assert_eq!(
            chosen(&link.sender, (from, to.clone()), created, None).ok(),
            best.map(|(id, _)| *id)
        );
    }
    assert!((500..1500).contains(&served), "{served}");
}

#[test]
fn each_cell_of_a_grid_of_policies_finds_its_own() {
    let cell = |id: u32| {
        let mut policy = policy(COSE, &[PAYLOAD]);
        policy.local = format!("ipn:1.{}", id / 40).parse().unwrap();
        policy.remote = format!("ipn:2.{}", id % 40).parse().unwrap();
        policy
    };
    let link = Link::new(&(0..1000).map(cell).collect::<Vec<_>>());
    for id in 0..1000 {
        let ends = ((id / 40).into(), Eid::ipn(0, 2, (id % 40).into()));
        assert_eq!(chosen(&link.sender, ends, 1, None), Ok(id + 1));
    }
}
