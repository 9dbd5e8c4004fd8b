//! Records that a release has stored must keep opening.
//!
//! A fixture is never changed. For a new format version, set `BPSAFE_WRITE_FIXTURE` to a new
//! path, run these tests, and add that file beside the others.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::time::Duration;

use bp_safe_core::sim::harness::{Checked, Fate, Moment, Request, Side, node};
use bp_safe_core::{Config, Engine, Now, RestoreError, Validity};
use bp_safe_crypto::Secret;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::SeedableRng;

use crate::hybrid;
use crate::support::lone::Lone;
use crate::support::{DAY, Lab, OWLT, RTT, SA, configs, policy};

const VERSION_1: &str = include_str!("fixtures/state-1.txt");
const VERSION_2: &str = include_str!("fixtures/state-2.txt");
/// Its SAs and exchanges are hybrid.
const VERSION_3: &str = include_str!("fixtures/state-3.txt");
const VERSION_4: &str = include_str!("fixtures/state-4.txt");
/// An idle node, after three restarts that only its own record shows.
const VERSION_4_IDLE: &str = include_str!("fixtures/state-4-idle.txt");

fn settings() -> [Config; 2] {
    with_policies(configs())
}

fn hybrid_settings() -> [Config; 2] {
    with_policies(hybrid::configs([&[-24]; 2]))
}

fn with_policies(mut configs: [Config; 2]) -> [Config; 2] {
    for (side, [own, other]) in [(Side::A, [1, 2]), (Side::B, [2, 1])] {
        let [whole, chain, spare] = [
            ("default", 1, "cose-a256gcm"),
            ("chain", 2, "bcb-aes128gcm"),
            ("spare", 3, "bib-hmac384"),
        ]
        .map(|(name, n, protect)| {
            policy(
                name,
                &format!("ipn:0.{own}.{n}"),
                &format!("ipn:0.{other}.{n}"),
                &[protect],
            )
        });
        configs[side].peers[0].policies = vec![whole, chain, spare];
        configs[side].peers[0].policies[1].validity = Validity::Chain {
            period: DAY * 30,
            ahead: 1,
        };
    }
    configs
}

/// Two nodes with retired and rekeyed SAs, a tombstone, open SR, ST and SC, and a half-done IA.
/// Each line is a record, or a sending key that must come back: its kind, side, name and value.
fn snapshot(configs: [Config; 2]) -> Checked<String> {
    let mut lab = Lab::new(configs).connected()?;
    for (request, name) in [
        (Request::Reauthenticate, None),
        (Request::Rekey, None),
        (Request::Rekey, SA),
        (Request::Teardown, Some("spare")),
    ] {
        lab.ask(Side::A, request, name)?.unwrap();
        lab.agree()?;
    }
    lab.restart(Side::A, Moment::CleanExit, true)?;
    lab.stream(1)?;
    lab.drain(RTT)?;
    lab.script(|sent| {
        if sent.summary.steps[0].step == 0 {
            Fate::Pass
        } else {
            Fate::Lose
        }
    });
    lab.request(Side::B, Request::Connect, Some("spare"))?;
    lab.request(Side::B, Request::Rekey, SA)?;
    lab.request(Side::A, Request::Teardown, Some("chain"))?;
    lab.request(Side::A, Request::Reauthenticate, None)?;
    lab.run_for(OWLT)?;

    let mut text = String::new();
    for side in Side::BOTH {
        for (key, value) in lab.records(side) {
            writeln!(
                text,
                "record {side:?} {} {}",
                hex::encode(key),
                hex::encode(value.expose())
            )
            .unwrap();
        }
        for (sai, key) in sending_keys(&lab, side) {
            writeln!(
                text,
                "key {side:?} {} {}",
                hex::encode(sai),
                hex::encode(key)
            )
            .unwrap();
        }
    }
    Ok(text)
}

fn sending_keys(lab: &Lab, side: Side) -> BTreeSet<(Vec<u8>, Vec<u8>)> {
    let keys = lab
        .sas(side)
        .filter_map(|sa| Some((&sa.local_sai, &sa.tx.as_ref()?.key.key)));
    keys.map(|(sai, key)| (sai.as_bytes().to_vec(), key.expose().to_vec()))
        .collect()
}

fn lines(text: &str, kind: &str, side: Side) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    let prefix = format!("{kind} {side:?} ");
    let pairs = text
        .lines()
        .filter_map(move |line| line.strip_prefix(&prefix)?.split_once(' '));
    pairs.map(|(name, value)| (hex::decode(name).unwrap(), hex::decode(value).unwrap()))
}

fn records(text: &str, side: Side) -> Vec<(Vec<u8>, Secret)> {
    lines(text, "record", side)
        .map(|(key, value)| (key, Secret::new(value)))
        .collect()
}

fn assert_carries_on(text: &str, configs: [Config; 2]) -> Checked {
    let mut lab = Lab::new(configs);
    Side::BOTH
        .into_iter()
        .for_each(|side| lab.set_records(side, records(text, side)));
    lab.run_for(Duration::ZERO)?;
    for side in Side::BOTH {
        let keys: BTreeSet<_> = lines(text, "key", side).collect();
        assert!(
            !keys.is_empty() && sending_keys(&lab, side) == keys,
            "{side:?}"
        );
    }
    lab.stream(10)?;
    lab.ask(Side::A, Request::Connect, None)?.unwrap();
    lab.end_without_loss()?;
    assert_eq!(
        lab.report().handshakes,
        1,
        "only the half-done handshake should have run"
    );
    Ok(())
}

#[test]
fn todays_records_open_and_their_exchanges_carry_on() -> Checked {
    assert_carries_on(&snapshot(settings())?, settings())?;
    let text = snapshot(hybrid_settings())?;
    if let Some(path) = std::env::var_os("BPSAFE_WRITE_FIXTURE") {
        std::fs::write(path, &text).unwrap();
    }
    assert_carries_on(&text, hybrid_settings())
}

#[test]
fn records_of_version_1_open_and_their_exchanges_carry_on() -> Checked {
    assert_carries_on(VERSION_1, settings())
}

#[test]
fn records_of_version_2_open_and_their_exchanges_carry_on() -> Checked {
    assert_carries_on(VERSION_2, settings())
}

#[test]
fn records_of_version_3_open_and_their_exchanges_carry_on() -> Checked {
    assert_carries_on(VERSION_3, hybrid_settings())
}

#[test]
fn records_of_version_4_open_and_their_exchanges_carry_on() -> Checked {
    assert_carries_on(VERSION_4, hybrid_settings())
}

#[test]
fn the_restarts_in_a_node_record_of_version_4_apply_to_its_peers() {
    let mut node = Lone::new(configs()[Side::A].clone(), 0);
    let records = records(VERSION_4_IDLE, Side::A).into_iter().collect();
    node.restore(&configs()[Side::A], records, 1);
    node.flush();
    let tx = node.sending()[0].tx.as_ref().unwrap();
    let (_, offset) = lines(VERSION_4_IDLE, "offset", Side::A).next().unwrap();
    let offset = u64::from_be_bytes(offset.try_into().unwrap());
    assert!(tx.used.operations == 4 << 16 && tx.counter_offset >= offset + (1 << 32));
}

fn restore(config: &Config, records: Vec<(Vec<u8>, Secret)>) -> Result<Engine, RestoreError> {
    Engine::restore(
        config.clone(),
        Box::new(ChaCha8Rng::seed_from_u64(1)),
        Now::new(Duration::ZERO, None),
        records,
    )
}

#[test]
fn a_truncated_record_is_refused_as_corrupt() {
    let (config, whole) = (&settings()[Side::A], records(VERSION_1, Side::A));
    for position in 0..whole.len() {
        for length in (0..whole[position].1.len()).step_by(7) {
            let mut records = whole.clone();
            records[position].1 = whole[position].1.expose()[..length].into();
            let result = restore(config, records);
            assert!(
                matches!(result, Err(RestoreError::Corrupt(_))),
                "record {position} cut to {length}: {result:?}"
            );
        }
    }
}

#[test]
fn the_records_of_another_node_are_refused() {
    let result = restore(&settings()[Side::B], records(VERSION_1, Side::A));
    assert_eq!(
        result.unwrap_err(),
        RestoreError::OtherNode(node("ipn:1.0"))
    );
}
