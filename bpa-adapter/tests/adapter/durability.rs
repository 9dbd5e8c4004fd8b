//! What a UDP agent keeps across restarts, and what it does when it cannot.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use bp_safe_adapter::udp::{Progress, SendError};
use bp_safe_adapter::{Clock, Request, SqliteStore, Store, Wait};
use bp_safe_bpsec::{Bundle, DtnTime};
use tempfile::tempdir;

use crate::agents::{Station, in_time, outcome, pair_with, settings, socket};
use crate::sqlite::files;
use crate::support::{active_sas, app, config, counter, id, waiting};

#[tokio::test]
async fn a_payload_is_stored_when_send_returns() {
    let [(a, store), (b, _)] = pair_with(|_| ());
    a.agent.set_link(id(2), false).await;
    a.send(2, b"promised").await;
    let crashed = store.snapshot();
    let _a = a.restart(|| crashed).await;
    assert_eq!(b.receive().await, b"promised");
}

#[tokio::test]
async fn nothing_is_delivered_twice_after_a_crash_on_either_side() {
    let [(a, a_store), (b, b_store)] = pair_with(|_| ());
    a.reaches(&b, b"first").await;
    a.until(|_| a_store.count(b'h') == 0).await;
    a.agent.set_link(id(2), false).await;
    a.send(2, b"second").await;
    let before_it_left = a_store.snapshot();
    a.agent.set_link(id(2), true).await;
    b.until(|status| waiting(status, Wait::Reader, 1) == 1)
        .await;

    let crashed = b_store.snapshot();
    let b = b.restart(|| crashed).await;
    a.data_for(2, 2)
        .await
        .iter()
        .for_each(|datagram| b.inject(datagram));
    let _a = a.restart(|| before_it_left).await;
    b.until(|status| counter(status, "dropped_duplicate") == 3)
        .await;
    assert_eq!(b.receive().await, b"second");
    assert!(b.agent.try_receive(&app(2)).is_none());
}

#[tokio::test]
async fn a_failing_store_takes_no_payload_and_shows_none_until_it_recovers() {
    let [(a, a_store), (b, b_store)] = pair_with(|_| ());
    a.reaches(&b, b"first").await;
    a_store.fail(true);
    assert!(matches!(
        a.agent.send(app(1), app(2), b"refused".into()).await,
        Err(SendError::Store(_))
    ));
    a_store.fail(false);

    b_store.fail(true);
    assert!(matches!(
        outcome(a.send(2, b"second").await).await,
        Progress::Sent
    ));
    b.until(|status| counter(status, "bundles_delivered") == 2 && status.store_failure.is_some())
        .await;
    assert!(b.agent.try_receive(&app(2)).is_none());
    b_store.fail(false);
    assert_eq!(b.receive().await, b"second");
    a.agent.shutdown().await.unwrap();
    assert_eq!((a_store.count(b'h'), a.sent().len()), (0, 3 + 2));
}

/// Nodes 1 and 2 at a fixed time, with node 1's store in `folder`.
fn pair_on_disk(folder: &Path) -> [Station; 2] {
    let sockets = [socket(), socket()];
    let [first, second] = [(1, 2), (2, 1)].map(|(node, peer)| {
        let mut settings = settings(
            config(node, &[peer]),
            &[(peer, &sockets[usize::from(peer) - 1])],
        );
        settings.options.clock = Clock::Custom(Arc::new(|| Some(DtnTime(800_000_000_000))));
        settings
    });
    [
        Station::start(&sockets[0], first, SqliteStore::open(folder).unwrap()),
        Station::start(&sockets[1], second, bp_safe_adapter::MemoryStore::new()),
    ]
}

#[tokio::test]
async fn after_a_teardown_no_key_is_in_any_file() {
    let folder = tempdir().unwrap();
    let [a, b] = pair_on_disk(folder.path());
    a.reaches(&b, b"first").await;
    let engine_records = || {
        let mut values = Vec::new();
        let mut keep =
            |key: &[u8], value: &[u8]| values.extend((key[0] == b'e').then(|| value.to_vec()));
        SqliteStore::open(folder.path())
            .unwrap()
            .load(&mut keep)
            .unwrap();
        values
    };
    a.agent.shutdown().await.unwrap();
    let before = engine_records();
    let a = a
        .restart(|| SqliteStore::open(folder.path()).unwrap())
        .await;
    in_time(a.agent.request(Request::Teardown {
        peer: id(2),
        sa: None,
    }))
    .await
    .unwrap();
    let on_disk = files(folder.path());
    a.agent.shutdown().await.unwrap();

    // Every 32-byte string in the engine's records, which is how it keeps keys.
    let is_string = |window: &&[u8]| window.starts_with(&[0x58, 32]);
    let strings: Vec<_> = before
        .iter()
        .flat_map(|value| value.windows(34))
        .filter(is_string)
        .collect();
    let after = engine_records();
    let occurs =
        |bytes: &[u8], string: &[u8]| bytes.windows(32).any(|window| window == &string[2..]);
    let erased: Vec<_> = strings
        .iter()
        .filter(|string| !after.iter().any(|value| occurs(value, string)))
        .collect();
    assert!(erased.len() >= 2, "{} of {}", erased.len(), strings.len());
    assert!(
        erased
            .iter()
            .all(|string| !on_disk.values().any(|file| occurs(file, string)))
    );
}

/// Leaves in `folder` an SA, a payload that is undelivered, and one that is yet to be sent.
async fn fill(folder: &Path) {
    let [a, b] = pair_on_disk(folder);
    a.reaches(&b, b"first").await;
    b.send(1, b"undelivered").await;
    a.until(|status| waiting(status, Wait::Reader, 2) == 1)
        .await;
    a.agent.set_link(id(2), false).await;
    a.send(2, b"unsent").await;
    a.agent.shutdown().await.unwrap();
}

async fn check(folder: &Path) {
    let silent = socket();
    let mut settings = settings(config(1, &[2]), &[(2, &silent)]);
    settings.options.clock = Clock::Custom(Arc::new(|| Some(DtnTime(800_000_001_000))));
    let a = Station::start(&socket(), settings, SqliteStore::open(folder).unwrap());
    assert_eq!(active_sas(&a.agent.status().await.unwrap()), 1);
    assert_eq!(a.receive().await, b"undelivered");
    a.send(2, b"new").await;
    let sent = a.data_for(2, 2).await;
    let [unsent, new] = [0, 1].map(|index| Bundle::parse(&sent[index]).unwrap());
    assert!(unsent.is_encrypted(1) && unsent.timestamp().sequence < new.timestamp().sequence);
    assert_eq!(a.sent().len(), 2);
}

#[tokio::test]
async fn a_store_of_this_release_opens() {
    let folder = tempdir().unwrap();
    fill(folder.path()).await;
    check(folder.path()).await;
}

/// The fixture is frozen: if this fails, users' stores no longer open.
#[tokio::test]
async fn a_store_of_format_1_opens() {
    let folder = tempdir().unwrap();
    fs::write(
        folder.path().join("state.db"),
        include_bytes!("format-1.db"),
    )
    .unwrap();
    check(folder.path()).await;
}
