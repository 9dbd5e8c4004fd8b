//! The requirements of section 3, and a folder that cannot be trusted.
//! HTTPS is tested against nginx, among the tests of the `bpsafe` command.

#![allow(clippy::unwrap_used, missing_docs)]

use std::cell::{Cell, RefCell};
use std::os::unix::fs::symlink;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use bp_safe_crypto::Secret;
use bp_safe_crypto::rand_core::SeedableRng;
use bp_safe_sae::{
    Backoff, CODES, Error, Exchange, Location, MAX_ARTIFACT_SIZE, Name, Phase, Repository, Status,
};
use tempfile::TempDir;

const PROOF: Phase = Phase::new("a", "proof.status", &["one", "two"]);

/// A folder that notes each request, and can miss the first reads.
struct Store {
    folder: TempDir,
    requests: RefCell<Vec<String>>,
    misses: Cell<usize>,
}

impl Store {
    fn new() -> Self {
        Self {
            folder: TempDir::new().unwrap(),
            requests: RefCell::default(),
            misses: Cell::new(0),
        }
    }

    fn exchange(&self) -> Exchange<'_> {
        Exchange::new(self, "exchange-12345", &Secret::new(b"key".to_vec()))
    }

    fn path(&self, file: &str) -> std::path::PathBuf {
        self.folder.path().join("a/exchange-12345").join(file)
    }

    fn note(&self, verb: &str, name: &Name) -> Box<dyn Repository> {
        self.requests
            .borrow_mut()
            .push(format!("{verb} {}", name.parts()[2]));
        Location::Folder(self.folder.path().into())
            .open(None)
            .unwrap()
    }

    fn requests(&self) -> String {
        self.requests.take().join(", ")
    }
}

impl Repository for Store {
    fn size(&self, name: &Name) -> Result<Option<u64>, Error> {
        self.note("HEAD", name).size(name)
    }

    fn get(&self, name: &Name) -> Result<Option<Vec<u8>>, Error> {
        let found = self.note("GET", name).get(name)?;
        let misses = self.misses.replace(self.misses.get().saturating_sub(1));
        Ok(found.filter(|_| misses == 0))
    }

    fn put(&self, name: &Name, content: &[u8]) -> Result<(), Error> {
        self.note("PUT", name).put(name, content)
    }

    fn remove(&self, name: &Name) -> Result<(), Error> {
        self.note("DELETE", name).remove(name)
    }
}

#[test]
fn artifacts_come_before_their_status_and_are_read_back_at_once() {
    let store = Store::new();
    assert_eq!(store.exchange().status(&PROOF), Ok(Status::Pending));
    store.requests();
    store.exchange().publish(&PROOF, &["1", "2"]).unwrap();
    assert_eq!(
        store.requests(),
        "HEAD proof.status, PUT one, PUT two, PUT proof.status"
    );
    assert_eq!(store.exchange().status(&PROOF), Ok(Status::Complete));
    assert_eq!(store.exchange().fetch(&PROOF).unwrap(), [b"1", b"2"]);
    assert_eq!(fs::read_dir(store.path("")).unwrap().count(), 3);
}

#[test]
fn a_phase_with_a_status_never_changes() {
    let store = Store::new();
    let exchange = store.exchange();
    exchange.publish(&PROOF, &["1", "2"]).unwrap();
    store.requests();
    exchange.publish(&PROOF, &["3", "4"]).unwrap();
    exchange.fail(&PROOF, "CONFLICT").unwrap();
    assert_eq!(store.requests(), "HEAD proof.status, HEAD proof.status");
}

#[test]
fn a_failure_is_known_by_its_size_and_diagnosed_only_with_the_key() {
    let store = Store::new();
    store.exchange().fail(&PROOF, "GATEWAY_TIMEOUT").unwrap();
    // From `printf exchange-12345:GATEWAY_TIMEOUT | openssl dgst -sha256 -hmac key`.
    let tag = "b71cce393526d9c29906b25d8103d6798aea3f91b4222db2318bcd7b77e4126e";
    assert_eq!(fs::read_to_string(store.path("proof.status")).unwrap(), tag);
    let stranger = Exchange::new(&store, "exchange-12345", &Secret::new(b"other".to_vec()));
    assert_eq!(stranger.diagnose(&PROOF, CODES), None);

    for (content, code) in [
        (format!("{tag}\n"), Some("GATEWAY_TIMEOUT")),
        (tag[..32].to_owned(), None),
        ("\n".to_owned(), None),
        ("0".repeat(MAX_ARTIFACT_SIZE + 1), None),
    ] {
        fs::write(store.path("proof.status"), content).unwrap();
        store.requests();
        assert_eq!(store.exchange().status(&PROOF), Ok(Status::Failed));
        assert_eq!(store.requests(), "HEAD proof.status");
        assert_eq!(store.exchange().diagnose(&PROOF, CODES), code);
    }
}

#[test]
fn pauses_double_up_to_a_bound_and_are_not_all_alike() {
    let (mut backoff, rng) = (
        Backoff::default(),
        &mut rand_chacha::ChaCha8Rng::seed_from_u64(1),
    );
    let pauses: Vec<_> = (0..100).map(|_| backoff.pause(rng)).collect();
    for (count, pause) in pauses.iter().enumerate() {
        let limit = Backoff::LONGEST.min(Duration::from_millis(40 << count.min(20)));
        assert!((limit * 3 / 4..=limit).contains(pause), "{pause:?}");
    }
    assert!(pauses[50..].iter().any(|pause| *pause != pauses[99]));
}

#[test]
fn a_late_artifact_is_tried_five_times_without_a_look_at_the_status() {
    let store = Store::new();
    store.exchange().publish(&PROOF, &["1", "2"]).unwrap();
    store.requests();
    store.misses.set(2);
    assert_eq!(store.exchange().fetch(&PROOF).unwrap(), [b"1", b"2"]);
    assert_eq!(store.requests(), "GET one, GET one, GET one, GET two");
    store.misses.set(100);
    assert!(matches!(
        store.exchange().fetch(&PROOF),
        Err(Error::Unavailable(_))
    ));
    assert_eq!(store.requests(), ["GET one"; 5].join(", "));
}

#[test]
fn a_reader_never_sees_part_of_a_file() {
    let store = Store::new();
    let location = Location::Folder(store.folder.path().into());
    let name = Name::new("a", "b", "c").unwrap();
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let folder = location.open(None).unwrap();
            (0..20).for_each(|_| folder.put(&name, &[7; MAX_ARTIFACT_SIZE]).unwrap());
        });
        while !writer.is_finished() {
            let size = location.open(None).unwrap().size(&name).unwrap();
            assert!(size.is_none_or(|size| size == MAX_ARTIFACT_SIZE as u64));
            thread::yield_now();
        }
    });
}

#[test]
fn an_artifact_past_the_limit_is_neither_written_nor_read() {
    let (store, largest) = (Store::new(), vec![0; MAX_ARTIFACT_SIZE]);
    let refused = store
        .exchange()
        .publish(&PROOF, &[vec![], vec![0; MAX_ARTIFACT_SIZE + 1]]);
    assert!(matches!(refused, Err(Error::TooLarge(_))));
    store
        .exchange()
        .publish(&PROOF, &[&largest, &largest])
        .unwrap();
    assert!(store.exchange().fetch(&PROOF).is_ok());
    fs::write(store.path("two"), [&largest[..], &[0]].concat()).unwrap();
    let error = store.exchange().fetch(&PROOF).unwrap_err();
    assert_eq!(
        error.to_string(),
        "a/exchange-12345/two is larger than 64 KiB"
    );
}

#[test]
fn links_and_pipes_in_the_folder_lead_nowhere() {
    let (store, outside) = (Store::new(), TempDir::new().unwrap());
    let (exchange, kept) = (store.exchange(), outside.path().join("one"));
    fs::write(&kept, "kept").unwrap();
    let is_refused = |outcome| matches!(outcome, Err(Error::Refused(_)));

    fs::create_dir(store.folder.path().join("a")).unwrap();
    let link = store.folder.path().join("a/exchange-12345");
    symlink(outside.path(), &link).unwrap();
    assert!(is_refused(exchange.publish(&PROOF, &["1", "2"])));
    assert!(is_refused(exchange.remove(&[PROOF])));
    fs::remove_file(&link).unwrap();

    fs::create_dir(&link).unwrap();
    symlink(&kept, store.path("one")).unwrap();
    assert!(is_refused(exchange.fetch(&PROOF).map(drop)));
    exchange.publish(&PROOF, &["1", "2"]).unwrap();
    assert_eq!(fs::read_to_string(&kept).unwrap(), "kept");

    fs::remove_file(store.path("two")).unwrap();
    assert!(
        Command::new("mkfifo")
            .arg(store.path("two"))
            .status()
            .unwrap()
            .success()
    );
    assert!(is_refused(exchange.fetch(&PROOF).map(drop)));
}

#[test]
fn removal_takes_the_status_first_and_leaves_nothing() {
    let store = Store::new();
    store.exchange().publish(&PROOF, &["1", "2"]).unwrap();
    fs::write(store.path(".two.1.0"), "left by a kill").unwrap();
    store.requests();
    store.exchange().remove(&[PROOF]).unwrap();
    assert_eq!(
        store.requests(),
        "DELETE proof.status, DELETE one, DELETE two"
    );
    assert!(!store.path("").exists());
    store.exchange().remove(&[PROOF]).unwrap();
}

#[test]
fn a_folder_that_is_missing_is_not_made() {
    let scratch = TempDir::new().unwrap();
    let drive = scratch.path().join("drive");
    let folder = Location::Folder(drive.clone()).open(None).unwrap();
    let outcome = folder.put(&Name::new("a", "b", "c").unwrap(), b"");
    assert!(matches!(outcome, Err(Error::Unavailable(_))) && !drive.exists());
}

#[test]
fn names_and_locations_are_checked() {
    for part in [
        "",
        "..",
        ".hidden",
        "a/b",
        "a%2fb",
        "a?b",
        "é",
        &"a".repeat(129),
    ] {
        assert!(Name::new("a", part, "c").is_err(), "{part}");
    }
    for text in [
        "",
        "http://a/",
        "file:///a",
        "https://",
        "https://u:p@a/",
        "https://a/?b",
        "https://a/b c",
    ] {
        assert!(text.parse::<Location>().is_err(), "{text}");
    }
    let location: Location = "HTTPS://a.example:8443/b/".parse().unwrap();
    assert_eq!(location.to_string(), "https://a.example:8443/b");
}
