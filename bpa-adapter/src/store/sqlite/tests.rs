//! The queue files, through the store. Full disks are in the tests of the binary.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use tempfile::{TempDir, tempdir};

use super::*;

type Records = BTreeMap<Vec<u8>, Vec<u8>>;

fn load(folder: &Path) -> Result<Records, StoreError> {
    let mut records = Records::new();
    SqliteStore::open(folder)?.load(&mut |key, value| {
        assert!(records.insert(key.to_vec(), value.to_vec()).is_none());
    })?;
    Ok(records)
}

fn queue_files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    paths
        .filter(|path| path.to_string_lossy().contains("-queue-"))
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .collect()
}

fn put<'a>(key: &'a [u8], value: &'a [u8]) -> Change<'a> {
    Change::queued(key, Some(value), false)
}

fn erase(key: &[u8]) -> Change<'_> {
    Change::queued(key, None, false)
}

/// A store whose one queue file has had two appends, and the file after each, less its padding.
fn two_appends() -> (TempDir, PathBuf, [Vec<u8>; 2]) {
    let folder = tempdir().unwrap();
    let mut store = SqliteStore::open(folder.path()).unwrap();
    let lists = [
        [put(b"a", b"first"), put(b"b", b"second")],
        [
            Change::queued(b"seen", Some(b"until"), true),
            put(b"c", b"third"),
        ],
    ];
    let path = folder.path().join("state.db-queue-0");
    let versions = lists.map(|list| {
        store.apply(&list).unwrap();
        let mut bytes = fs::read(&path).unwrap();
        bytes.truncate(bytes.iter().rposition(|byte| *byte != 0).unwrap() + 1);
        bytes
    });
    (folder, path, versions)
}

#[test]
fn a_write_that_a_crash_cut_short_leaves_a_payload_with_its_duplicate_record_or_neither() {
    let (folder, path, [before, after]) = two_appends();
    for len in before.len()..=after.len() {
        for zeros in [0, after.len() - len] {
            let torn = [&before[..], &after[before.len()..len], &vec![0; zeros]].concat();
            fs::write(&path, torn).unwrap();
            let expected = if len == after.len() { 4 } else { 2 };
            assert_eq!(load(folder.path()).unwrap().len(), expected, "{len}");
        }
    }
}

#[test]
fn a_damaged_or_newer_queue_file_is_refused_by_name_and_left_untouched() {
    let (folder, path, [_, good]) = two_appends();
    for at in 0..good.len() {
        let mut changed = good.clone();
        changed[at] ^= 0x02;
        for bytes in [&changed[..], &good[..at]] {
            fs::write(&path, bytes).unwrap();
            let mut store = SqliteStore::open(folder.path()).unwrap();
            let error = store.apply(&[erase(b"a")]).unwrap_err().to_string();
            let is_version = bytes == changed && (8..12).contains(&at);
            let cause = if is_version { "newer" } else { "corrupt" };
            assert!(
                error.contains(cause) && error.contains("queue-0"),
                "{error}"
            );
            assert_eq!(fs::read(&path).unwrap(), bytes);
        }
    }
}

#[test]
fn a_record_that_a_crash_left_in_two_files_is_erased_from_both() {
    let (folder, _, [_, file]) = two_appends();
    fs::write(folder.path().join("state.db-queue-1"), file).unwrap();
    let store = SqliteStore::open(folder.path());
    store.unwrap().apply(&[erase(b"c")]).unwrap();
    let keys: Vec<_> = load(folder.path()).unwrap().into_keys().collect();
    assert_eq!(keys, [&b"a"[..], b"b", b"seen"]);
}

#[test]
fn an_erased_payload_is_in_no_file() {
    let folder = tempdir().unwrap();
    let mut store = SqliteStore::open(folder.path()).unwrap();
    let (small, large, kept) = (b"erased".repeat(9), b"erased".repeat(9000), [1; 99_000]);
    let puts = [put(b"a", &small), put(b"b", &large), put(b"c", &kept)];
    store.apply(&puts).unwrap();
    store.apply(&[erase(b"a"), erase(b"b")]).unwrap();
    let files = queue_files(folder.path());
    let mut parts = files.values().flat_map(|bytes| bytes.windows(6));
    assert!(!files.is_empty() && parts.all(|part| part != b"erased"));
}

#[test]
fn an_erasure_that_shares_its_sync_with_an_append_is_as_thorough() {
    let folder = tempdir().unwrap();
    let mut store = SqliteStore::open(folder.path()).unwrap();
    let values = [9, 9, 9000].map(|count| b"erased".repeat(count));
    let keys = [b"a", b"b", b"c"];
    let puts: Vec<_> = keys
        .iter()
        .zip(&values)
        .map(|(key, it)| put(*key, it))
        .collect();
    store.apply(&puts).unwrap();
    let erasures = keys.map(|key| Change {
        is_final: true,
        ..erase(key)
    });
    store
        .apply(&[&[put(b"d", b"kept")], &erasures[..]].concat())
        .unwrap();
    drop(store);
    let files = queue_files(folder.path());
    assert!(
        files
            .values()
            .all(|it| it.windows(6).all(|it| it != b"erased"))
    );
    let kept = Records::from([(b"d".into(), b"kept".into())]);
    assert_eq!(load(folder.path()).unwrap(), kept);
}

#[test]
fn a_record_that_outlives_the_payloads_around_it_is_moved_only_once() {
    let folder = tempdir().unwrap();
    let mut store = SqliteStore::open(folder.path()).unwrap();
    let (payload, mut files) = (vec![1; 1 << 20], Vec::new());
    store.apply(&[put(b"lasting", &[2; 100])]).unwrap();
    for number in 0..24 {
        store.apply(&[put(&[number], &payload)]).unwrap();
        store.apply(&[erase(&[number])]).unwrap();
        files.push(store.queue.index.places.lock()[&b"lasting"[..]].0);
    }
    files.dedup();
    assert_eq!(files.len(), 2, "{files:?}");
    assert!(queue_files(folder.path()).len() <= 3);
    drop(store);
    assert_eq!(load(folder.path()).unwrap().len(), 1);
}

#[test]
fn compaction_after_a_failed_append_finishes_its_erasures_first() {
    for kept in [Records::new(), [(b"kept".into(), b"value".into())].into()] {
        let folder = tempdir().unwrap();
        let mut store = SqliteStore::open(folder.path()).unwrap();
        let large = vec![1; 3 << 20];
        let puts = kept.iter().map(|(key, value)| put(key, value));
        let puts: Vec<_> = puts.chain([put(b"a", &large), put(b"b", &large)]).collect();
        store.apply(&puts).unwrap();
        [b"a", b"b"].iter().for_each(|key| store.queue.forget(*key));
        assert_eq!(store.queue.compact(&mut store.reserve, true), Ok(()));
        drop(store);
        assert!(queue_files(folder.path()).len() <= 1);
        assert_eq!(load(folder.path()).unwrap(), kept);
    }
}

#[test]
fn random_changes_survive_reopening_and_compaction_and_leave_no_waste() {
    let (folder, mut rng) = (tempdir().unwrap(), ChaCha8Rng::seed_from_u64(1));
    let mut expected = Records::new();
    for _ in 0..10 {
        let mut store = SqliteStore::open(folder.path()).unwrap();
        for _ in 0..6 {
            let mut below = |limit: u32| (rng.next_u32() % limit) as usize;
            let puts: Records = (0..below(60))
                .map(|_| {
                    let limit = [10, 3000, 3000, 900_000][below(4)];
                    (vec![below(200) as u8], vec![below(256) as u8; below(limit)])
                })
                .collect();
            let erased: Vec<_> = (0..below(90)).map(|_| [below(200) as u8]).collect();
            // One list in four goes to the database, as all did in format 1.
            let is_queued = below(4) != 0;
            let changes = puts.iter().map(|(key, value)| put(key, value));
            let changes = changes.chain(erased.iter().map(|key| erase(key)));
            let is_final = below(2) == 0 && !erased.iter().any(|key| puts.contains_key(&key[..]));
            let flagged = |it| Change {
                is_queued,
                is_final,
                ..it
            };
            let changes: Vec<_> = changes.map(flagged).collect();
            store.apply(&changes).unwrap();
            expected.extend(puts);
            expected.retain(|key, _| !erased.contains(&[key[0]]));
        }
        store.tidy(true);
        drop(store);
        assert!(load(folder.path()).unwrap() == expected);
    }
    let erasures: Vec<_> = expected.keys().map(|key| erase(key)).collect();
    let store = SqliteStore::open(folder.path());
    store.unwrap().apply(&erasures).unwrap();
    assert!(queue_files(folder.path()).is_empty());
    assert!(folder.path().join("state.db").metadata().unwrap().len() < 300 << 10);
}

#[test]
fn a_queue_file_that_cannot_be_written_fails_no_other_record() {
    let (folder, path, _) = two_appends();
    let mut store = SqliteStore::open(folder.path()).unwrap();
    store.load(&mut |_, _| ()).unwrap();
    fs::remove_file(path).unwrap();
    assert!(store.apply(&[erase(b"a")]).is_err());
    let key = Change::new(b"e", Some(b"key"), true);
    assert_eq!(store.apply(&[key]), Ok(()));
}

#[test]
fn a_record_is_read_back_until_it_is_erased_and_damage_is_noticed() {
    let folder = tempdir().unwrap();
    let mut store = SqliteStore::open(folder.path()).unwrap();
    let reader = store.read_back().unwrap();
    let puts = [put(b"a", b"first"), put(b"b", b"kept"), put(b"c", b"third")];
    store.apply(&puts).unwrap();
    assert_eq!(reader.read(b"a").unwrap().unwrap(), b"first");
    store.apply(&[erase(b"c"), erase(b"a")]).unwrap();
    assert_eq!(reader.read(b"a"), Ok(None));
    assert_eq!(reader.read(b"b").unwrap().unwrap(), b"kept");

    let (path, mut bytes) = queue_files(folder.path()).pop_first().unwrap();
    let find = |text: &[u8]| bytes.windows(text.len()).position(|it| it == text);
    assert_eq!((find(b"first"), find(b"third")), (None, None));
    let at = find(b"kept").unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
    assert!(matches!(reader.read(b"b"), Err(StoreError::Corrupt { .. })));
}
