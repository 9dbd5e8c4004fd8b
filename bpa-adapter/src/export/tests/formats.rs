//! The formats that name their keys.

use std::collections::BTreeSet;

use bp_safe_bpsec::Interval;

use super::*;

const FORMATS: [ExportFormat; 4] = [
    ExportFormat::Jwk,
    ExportFormat::JwkNamed,
    ExportFormat::Cose,
    ExportFormat::Raw,
];

/// An SA of the policy `t`. Each key is filled with its SAI and its generation, as two hex digits.
fn named(sai: u8, tx: Option<u32>, newest: u32) -> Sa {
    let mut sa = sa(sai, Algorithm::BcbAes128Gcm, newest);
    let fill = |key: &mut Key, generation: u32| {
        key.generation = Generation(generation);
        key.key = Secret::new(vec![sai << 4 | generation as u8; 16]);
    };
    (0..).zip(&mut sa.rx).for_each(|(n, key)| fill(key, n));
    sa.tx = sa.tx.zip(tx).map(|(mut tx, generation)| {
        fill(&mut tx.key, generation);
        // No two keys of an SA are equal.
        tx.key.key = Secret::new([&tx.key.key.expose()[1..], &[0xff]].concat());
        tx
    });
    sa.policy = "t".into();
    sa
}

/// The fill of `-tx`, `-rx` and `-rx-previous`, with a star on the one that is expected.
fn shown(folder: &Path) -> String {
    let show = |key: &Value| {
        let bytes = fs::read(folder.join(key["kid"].as_str().unwrap())).unwrap();
        let star = if key["expected"] == true { "*" } else { "" };
        format!("{:02x}{star}", bytes[0])
    };
    let keys = keys(&folder.join("index.json"));
    assert_eq!(fs::read_dir(folder).unwrap().count(), keys.len() + 1);
    assert!(keys.iter().all(|key| key["k"].is_null()));
    keys.iter().map(show).collect::<Vec<_>>().join(" ")
}

#[test]
fn names_are_short_safe_and_distinct() {
    let stem = |peer: &str, policy: &str| named::stem(&peer.parse().unwrap(), policy);
    assert_eq!(stem("ipn:2.0", "telemetry"), "ipn-2-telemetry");
    assert_eq!(stem("ipn:7.1.0", "a-b"), "ipn-7.1-a-b");
    assert_eq!(stem("dtn://rover/", "default"), "dtn-rover-default");
    // printf 'ipn:2.0 Telemetry' | sha256sum
    assert_eq!(stem("ipn:2.0", "Telemetry"), "sa-4e3f455bc0fd82ca");

    let peers = "ipn:2.0 ipn:2.1.0 ipn:4294967294.0 dtn://2/ dtn://a/ dtn://a-b/ dtn://a_b/";
    let long = "n".repeat(64);
    let policies = [
        "c", "C", "b-c", "c-rx", "1-c", "../c", "a b", "é", "'\"", &long,
    ];
    let mut names = BTreeSet::new();
    for (peer, policy) in peers.split(' ').flat_map(|it| policies.map(|of| (it, of))) {
        for name in named::ENDINGS.map(|ending| stem(peer, policy) + ending) {
            let is_safe = |c: char| matches!(c, 'a'..='z' | '0'..='9' | '.' | '_' | '-');
            assert!(name.len() <= 31 && name.chars().all(is_safe), "{name}");
            assert!(names.insert(name), "{peer} {policy}");
        }
    }
}

#[test]
fn the_responder_of_a_rekey_expects_the_new_key_once_it_has_proof() {
    let (_folder, path) = scratch();
    let mut export = export_as(&path, ExportFormat::Raw, &[named(1, None, 0)]);
    assert_eq!(shown(&path), "10*");
    for (tx, newest, keys) in [
        (0, 0, "10 10*"),
        (0, 1, "10 11 10*"),
        (1, 1, "11 11* 10"),
        (1, 2, "11 12 11*"),
    ] {
        export.change(&[named(1, Some(tx), newest)], at(0));
        assert_eq!(shown(&path), keys);
    }
    export.retire(&Sai::new(&[1]).unwrap());
    export.change(&[], at(0));
    assert_eq!(shown(&path), "");
}

#[test]
fn the_initiator_expects_it_after_as_long_as_the_answer_took_but_at_most_rtt() {
    for (answered, due) in [(13, 16), (1000, 1060)] {
        let (_folder, path) = scratch();
        let mut export = export_as(&path, ExportFormat::Raw, &[named(1, Some(0), 0)]);
        let rekeyed = named(1, Some(1), 1);
        export.note_start(&rekeyed.peer, at(10).elapsed);
        export.change(&[rekeyed], at(answered));
        assert_eq!(export.deadline(at(answered)), Some(at(due).elapsed));
        export.change(&[], at(due - 1));
        assert_eq!(shown(&path), "11 11 10*");
        export.change(&[], at(due));
        assert_eq!(shown(&path), "11 11* 10");
        assert_eq!(export.deadline(at(due)), None);
    }
}

#[test]
fn names_pass_to_an_sa_that_replaces_another_once_it_may_send() {
    let (_folder, path) = scratch();
    let mut export = export_as(&path, ExportFormat::Raw, &[named(2, Some(3), 3)]);
    for (sa, keys) in [
        (named(1, None, 0), "23 23* 10"),
        (named(1, Some(0), 0), "10 10* 23"),
        (named(2, None, 3), "10 10* 23"),
        (named(1, Some(1), 1), "11 11* 10"),
    ] {
        export.change(&[sa], at(0));
        assert_eq!(shown(&path), keys);
    }
}

#[test]
fn names_follow_a_chain_as_time_passes() {
    let (_folder, path) = scratch();
    let chain = [3, 2, 1].map(|period| {
        let mut sa = named(period, Some(0), 0);
        let [start, end] = [period, period + 1].map(|it| DtnTime(u64::from(it) * 100_000));
        sa.terms.validity = Some(Interval { start, end });
        sa
    });
    let mut export = export_as(&path, ExportFormat::Raw, &chain);
    let mut now = at(1);
    for keys in ["", "10 10*", "20 20* 10", "30 30* 20", "30* 20"] {
        export.change(&[], now);
        assert_eq!(shown(&path), keys);
        now = at(export.deadline(now).unwrap_or_default().as_secs());
    }
}

/// These are version 1 of the formats. A change to them needs a new version.
#[test]
fn each_format_has_its_documented_bytes() {
    let (_folder, path) = scratch();
    let mut sa = sa(1, Algorithm::CoseA128Gcm, 0);
    sa.policy = "t".into();
    let mut export = export_as(&path, ExportFormat::JwkNamed, &[sa]);
    assert_eq!(kids(&path), ["dtn-b-t-tx", "dtn-b-t-rx"]);
    let set = fs::read_to_string(&path).unwrap();
    assert!(set.starts_with(r#"{"bpsafe":1,"format":"jwk-named","keys":["#));
    let tx = keys(&path).remove(0);

    export.set(&options(&path, ExportFormat::Cose));
    export.change(&[], at(0));
    let key = |kid: &[u8], operation: u8, fill: u8| {
        let head = [0xa7, 1, 4, 2, 0x40 + kid.len() as u8];
        let terms = [3, 1, 4, 0x81, operation, 5, 0x4c];
        let version = b"\x3a\x00\x01\x00\x00\x68bpsafe 1";
        [
            &head,
            kid,
            &terms,
            &[fill; 12],
            &[0x20, 0x50],
            &[fill; 16],
            version,
        ]
        .concat()
    };
    let [tx_key, rx_key] = [key(b"dtn-b-t-tx", 3, 0xff), key(b"dtn-b-t-rx", 4, 0)];
    let set = [vec![0x83], tx_key, rx_key, key(&[0], 4, 0)].concat();
    assert_eq!(fs::read(&path).unwrap(), set);

    export.set(&options(&path, ExportFormat::Raw));
    export.change(&[], at(0));
    assert_eq!(fs::read(path.join("dtn-b-t-tx")).unwrap(), [0xff; 16]);
    let index = fs::read_to_string(path.join("index.json")).unwrap();
    let head = r#"{"bpsafe":1,"format":"raw","endpoint":"ipn:1.99","policies":[],"keys":["#;
    assert!(index.starts_with(head), "{index}");
    let mut listed = keys(&path.join("index.json")).remove(0);
    listed["k"] = tx["k"].clone();
    assert_eq!(listed, tx);
}

#[test]
fn any_format_replaces_any_other_and_leaves_nothing_behind() {
    for sas in [vec![], vec![named(1, Some(1), 1)]] {
        for (old, new) in FORMATS
            .iter()
            .flat_map(|old| FORMATS.map(|new| (*old, new)))
        {
            let (folder, path) = scratch();
            export_as(&path, old, &sas);
            let mut export = export_as(&path, new, &[]);
            assert_eq!(path.is_dir(), new == ExportFormat::Raw);
            assert!(!path.is_dir() || shown(&path).is_empty());
            export.set(&Options::default());
            assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
        }
    }
}

#[test]
fn a_folder_of_other_files_is_refused_and_those_added_to_ours_stay() {
    let (folder, path) = scratch();
    let check = |path: &Path| {
        Place::of(&options(path, ExportFormat::Raw))
            .unwrap()
            .check()
    };
    fs::create_dir(&path).unwrap();
    assert!(check(folder.path()).is_err());
    let mut export = export_as(&path, ExportFormat::Raw, &[named(1, Some(0), 0)]);
    fs::write(path.join("notes"), "mine").unwrap();
    assert!(check(&path.join("notes")).is_err());
    export.set(&Options::default());
    assert_eq!(fs::read_dir(&path).unwrap().count(), 1);
    assert!(check(&path).is_err());
}

#[test]
fn a_group_can_read_a_folder_only_while_it_is_set() {
    let (folder, path) = scratch();
    let mut export = export_as(&path, ExportFormat::Raw, &[named(1, Some(0), 0)]);
    // Only root may choose a group at will.
    let own = fs::metadata(&folder).unwrap();
    let group = if own.uid() == 0 { 4242 } else { own.gid() };
    for (export_group, modes) in [(Some(group), [0o750, 0o640]), (None, [0o700, 0o600])] {
        export.set(&Options {
            export_group,
            ..options(&path, ExportFormat::Raw)
        });
        export.change(&[], at(0));
        let files = fs::read_dir(&path).unwrap().map(|it| it.unwrap().path());
        for path in files.chain([path.clone()]) {
            let metadata = fs::metadata(&path).unwrap();
            assert_eq!(metadata.mode() & 0o777, modes[usize::from(path.is_file())]);
            assert!(export_group.is_none_or(|group| metadata.gid() == group));
        }
    }
}
