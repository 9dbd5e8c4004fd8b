use super::*;
use crate::store::MemoryStore;

fn bundle_id(peer: &str, time: u64) -> BundleId {
    BundleId {
        stream: (peer.parse().ok(), time != 0),
        id: (time, 0, 0),
        expires: time + 1000,
    }
}

fn stored(deliveries: &[(BundleId, u64)]) -> Memory {
    let mut store = MemoryStore::new();
    let journal = Journal::new(Box::new(store.clone()), 0, Default::default());
    let mut seen = Memory {
        limit: 4,
        ..Memory::restore(&mut Records::default()).unwrap()
    };
    for (bundle_id, now) in deliveries {
        journal.write(|batch| seen.insert(bundle_id, Some(DtnTime(*now)), batch));
    }
    journal.flush().unwrap();
    Memory::restore(&mut Records::load(&mut store).unwrap()).unwrap()
}

#[test]
fn a_forgotten_bundle_is_still_refused_and_costs_no_other_peer() {
    let mut deliveries = vec![(bundle_id("ipn:2.0", 5), 10)];
    deliveries.extend((10..20).map(|time| (bundle_id("ipn:1.0", time), 20)));
    let seen = stored(&deliveries);
    assert_eq!(seen.counts.total(), 4);
    assert!(matches!(
        seen.check(&bundle_id("ipn:1.0", 10)),
        Err(Discard::TooOld)
    ));
    assert!(matches!(
        seen.check(&bundle_id("ipn:1.0", 19)),
        Err(Discard::Duplicate)
    ));
    assert!(matches!(
        seen.check(&bundle_id("ipn:2.0", 5)),
        Err(Discard::Duplicate)
    ));
    assert!(seen.check(&bundle_id("ipn:2.0", 4)).is_ok());
    assert!(seen.check(&bundle_id("ipn:1.0", 0)).is_ok());
}

#[test]
fn bundles_that_are_written_together_survive_a_restart_and_go_with_the_latest() {
    let mut store = MemoryStore::new();
    let journal = Journal::new(Box::new(store.clone()), 0, Default::default());
    let mut restore = || {
        journal.flush().unwrap();
        Seen::restore(&journal, &mut Records::load(&mut store).unwrap()).unwrap()
    };
    let (mut seen, now) = (restore(), Now::new(Duration::ZERO, Some(DtnTime(20))));
    let all = [("ipn:1.0", 12), ("", 11), ("ipn:1.0", 14), ("ipn:1.0", 13)]
        .map(|(peer, time)| bundle_id(peer, time));
    all.iter().for_each(|it| seen.insert_soon(it, now));
    seen.write_due(&journal, Duration::MAX);
    let seen = restore();
    assert!(
        all.iter()
            .all(|it| matches!(seen.check(it), Err(Discard::Duplicate)))
    );

    journal.write(|batch| seen.memory.lock().shrink_to(0, batch));
    let seen = restore();
    assert_eq!(seen.memory.lock().counts.total(), 0);
    assert!(matches!(seen.check(&all[2]), Err(Discard::TooOld)));
}

#[test]
fn unverified_bundles_raise_no_floor() {
    let seen = stored(
        &(10..20)
            .map(|time| (bundle_id("", time), 20))
            .collect::<Vec<_>>(),
    );
    assert!(seen.floors.is_empty() && seen.check(&bundle_id("", 5)).is_ok());
}

#[test]
fn expired_bundles_are_forgotten() {
    let seen = stored(&[
        (bundle_id("ipn:1.0", 1), 1),
        (bundle_id("ipn:1.0", 2), 2),
        (bundle_id("ipn:1.0", 5000), 5000),
    ]);
    assert_eq!((seen.counts.total(), seen.floors.len()), (1, 0));
}

#[test]
fn a_full_disk_makes_it_forget_only_what_helps_and_never_the_latest() {
    let mut seen = Memory::restore(&mut Records::default()).unwrap();
    let batch = &mut Batch::default();
    for time in 1..=3 * MIN_SEEN as u64 {
        seen.insert(&bundle_id("ipn:1.0", time), None, batch);
    }
    seen.make_room(1 << 20, batch);
    assert_eq!(seen.counts.total(), 3 * MIN_SEEN);
    (0..5).for_each(|_| seen.make_room(100, batch));
    assert_eq!(seen.counts.total(), MIN_SEEN);
    assert!(matches!(
        seen.check(&bundle_id("ipn:1.0", 1)),
        Err(Discard::TooOld)
    ));
}
