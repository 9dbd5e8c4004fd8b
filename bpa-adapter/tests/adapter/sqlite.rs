//! The SQLite store on its own.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::Path;

use bp_safe_adapter::{Change, SqliteStore, Store, StoreError};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use tempfile::{TempDir, tempdir};

type Records = BTreeMap<Vec<u8>, Vec<u8>>;

fn load(folder: &Path) -> Result<Records, StoreError> {
    let mut records = Records::new();
    SqliteStore::open(folder)?.load(&mut |key, value| {
        records.insert(key.to_vec(), value.to_vec());
    })?;
    Ok(records)
}

/// The name and contents of every file in `folder`.
pub(crate) fn files(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .map(|path| (path.display().to_string(), fs::read(&path).unwrap()))
        .collect()
}

fn small_store() -> (TempDir, Records) {
    let folder = tempdir().unwrap();
    let records: Records = (0..12)
        .map(|n| (vec![b'k', n], vec![n + 100; 40 * usize::from(n)]))
        .collect();
    let changes: Vec<_> = records
        .iter()
        .map(|(key, value)| Change::new(key, Some(value), key[1] % 4 == 0))
        .collect();
    SqliteStore::open(folder.path())
        .unwrap()
        .apply(&changes)
        .unwrap();
    (folder, records)
}

fn edit(folder: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let path = folder.join("state.db");
    let mut bytes = fs::read(&path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

#[test]
fn records_are_replaced_and_erased_in_order_and_survive_reopening() {
    let (folder, mut records) = small_store();
    let changes = [
        Change::new(b"k\x01", Some(b"first"), false),
        Change::new(b"k\x01", Some(b"second"), true),
        Change::new(b"k\x02", None, false),
        Change::new(b"absent", None, false),
    ];
    SqliteStore::open(folder.path())
        .unwrap()
        .apply(&changes)
        .unwrap();
    records.insert(b"k\x01".to_vec(), b"second".to_vec());
    records.remove(&b"k\x02"[..]);
    assert_eq!(load(folder.path()).unwrap(), records);
}

#[test]
fn a_second_opener_is_refused_until_the_first_has_gone() {
    let folder = tempdir().unwrap();
    let first = SqliteStore::open(folder.path()).unwrap();
    assert_eq!(
        load(folder.path()),
        Err(StoreError::Locked(folder.path().to_owned()))
    );
    drop(first);
    assert_eq!(load(folder.path()), Ok(Records::new()));
}

#[cfg(unix)]
#[test]
fn only_the_owner_can_read_the_folder_and_its_files() {
    use std::os::unix::fs::PermissionsExt;
    let parent = tempdir().unwrap();
    let folder = parent.path().join("file:état ?mode=ro");
    let mut store = SqliteStore::open(&folder).unwrap();
    store.apply(&[Change::new(b"k", Some(b"v"), true)]).unwrap();
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(&folder), 0o700);
    let modes: Vec<_> = files(&folder)
        .keys()
        .map(|name| mode(Path::new(name)))
        .collect();
    assert_eq!(modes, [0o600; 4]);
}

#[test]
fn a_newer_store_is_refused_by_name_and_left_untouched() {
    let (folder, _) = small_store();
    edit(folder.path(), |bytes| bytes[63] = 3);
    let before = files(folder.path());
    let error = load(folder.path()).unwrap_err();
    assert!(
        matches!(error, StoreError::Newer { version: 3, .. }),
        "{error}"
    );
    assert!(error.to_string().contains("state.db"));
    assert_eq!(files(folder.path()), before);
}

#[test]
fn a_truncated_or_foreign_file_is_refused_and_left_untouched() {
    let edits: [fn(&mut Vec<u8>); 4] = [
        Vec::clear,
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.fill(b'x'),
        |bytes| bytes[68..72].fill(0),
    ];
    for change in edits {
        let (folder, _) = small_store();
        edit(folder.path(), change);
        let before = files(folder.path());
        let error = load(folder.path()).unwrap_err();
        assert!(matches!(error, StoreError::Corrupt { .. }), "{error}");
        assert!(error.to_string().contains("state.db"));
        assert_eq!(files(folder.path()), before);
    }
}

#[test]
fn no_changed_byte_yields_other_records() {
    let (folder, records) = small_store();
    fs::remove_file(folder.path().join("reserve")).unwrap();
    let original = fs::read(folder.path().join("state.db")).unwrap();
    let mut refused = 0;
    for offset in
        (0..original.len()).filter(|at| at % 2048 < 12 || (at % 5 == 0 && original[*at] != 0))
    {
        edit(folder.path(), |bytes| {
            bytes.clone_from(&original);
            bytes[offset] ^= 0x01;
        });
        let before = files(folder.path());
        match load(folder.path()) {
            Ok(found) => assert_eq!(found, records, "offset {offset}"),
            Err(_) => refused += 1,
        }
        assert!(files(folder.path()) == before, "offset {offset}");
    }
    assert!(refused > 500, "{refused}");
}

/// Values of mixed sizes, replaced at random, make SQLite split and merge its pages.
#[test]
fn replaced_and_erased_secrets_are_in_no_file() {
    let folder = tempdir().unwrap();
    let mut store = SqliteStore::open(folder.path()).unwrap();
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let (mut live, mut erased) = (BTreeMap::new(), HashSet::new());
    for _ in 0..60 {
        let mut batch = Vec::new();
        for _ in 0..50 {
            let key = (rng.next_u32() % 400).to_be_bytes();
            let marker = rng.next_u64().to_be_bytes();
            let value =
                (rng.next_u32() % 3 != 0).then(|| marker.repeat(2 + rng.next_u32() as usize % 60));
            erased.extend(if value.is_some() {
                live.insert(key, marker)
            } else {
                live.remove(&key)
            });
            batch.push((key, value));
        }
        let changes: Vec<_> = batch
            .iter()
            .map(|(key, value)| Change::new(key, value.as_deref(), true))
            .collect();
        store.apply(&changes).unwrap();
    }
    let contents = files(folder.path());
    let found: HashSet<&[u8]> = contents
        .values()
        .flat_map(|bytes| bytes.windows(8))
        .collect();
    assert!(live.values().all(|marker| found.contains(&marker[..])));
    assert!(erased.len() > 1000);
    assert_eq!(
        erased
            .iter()
            .filter(|marker| found.contains(&marker[..]))
            .count(),
        0
    );
}

#[test]
fn a_path_beyond_sqlites_limit_is_refused_with_the_cause() {
    let parent = tempdir().unwrap();
    let folder = (0..3).fold(parent.path().to_owned(), |path, _| {
        path.join("x".repeat(200))
    });
    assert!(
        load(&folder)
            .unwrap_err()
            .to_string()
            .contains("shorter state folder")
    );
}
