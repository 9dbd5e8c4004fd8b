use std::num::NonZeroU64;

use super::Change::*;
use super::*;

const POLICY: Fingerprint = Fingerprint(NonZeroU64::MIN);
const PRIMARY: Moment = Moment(1);
const SA: Entry = (Slot::new(POLICY, Part::From(DtnTime(0))), PRIMARY);
const SUPPLEMENT: Entry = (Slot::new(POLICY, Part::Supplement), PRIMARY);

/// The clock after `intervals` retransmission intervals of one millisecond.
fn at(intervals: u64) -> Clock {
    Clock {
        now: Default::default(),
        link: LinkTick(intervals),
        link_up: true,
        dtn: None,
        wake: None,
    }
}

fn after<'a>(changes: impl IntoIterator<Item = Change<'a>>) -> Agenda {
    let mut agenda = Agenda::default();
    for change in changes {
        agenda.note(change, 1, &mut at(0));
    }
    agenda
}

fn flow() -> Flow {
    let (local, remote) = ("ipn:1.1".parse().unwrap(), "ipn:2.1".parse().unwrap());
    let policy = "p".to_owned();
    Flow {
        policy,
        local,
        remote,
    }
}

#[test]
fn an_sa_is_proposed_once_unless_it_is_released() {
    let later = || DtnTime(1)..=DtnTime(9);
    for (changes, due) in [
        (vec![], Some(0)),
        (vec![Proposed(SA)], None),
        (vec![Proposed(SA), Wanted(POLICY), Expired(SA)], None),
        (vec![Answered(SA), Granted(POLICY)], None),
        (vec![Answered(SA), Superseded(SA)], Some(0)),
        (vec![Answered(SA), Unconfirmed(SA)], Some(0)),
        (vec![Answered(SA), Expired(SA)], Some(0)),
        (vec![Answered((SA.0, Moment(2)))], Some(0)),
        (vec![Answered(SA), PrimaryEnded(PRIMARY)], Some(0)),
        (vec![Answered(SA), PrimaryEnded(Moment(2))], None),
        (vec![Refused(SA, Some(1))], Some(1)),
        (vec![Refused(SA, None), Wanted(POLICY)], Some(0)),
        (vec![Lost(SA), Replanned([POLICY].into())], None),
        (vec![Lost(SA), Replanned([].into())], Some(0)),
        (
            vec![Lost(SA), ChainMoved(POLICY, PRIMARY, later())],
            Some(0),
        ),
        (
            vec![Proposed(SA), ChainMoved(POLICY, PRIMARY, later())],
            None,
        ),
        (vec![TornDown(POLICY, "p")], None),
        (vec![TornDown(POLICY, "p"), Granted(POLICY)], Some(0)),
        (vec![TornDown(POLICY, "p"), AllTornDown], Some(0)),
        (vec![TornDown(POLICY, "p"), AllTornDownByPeer], Some(0)),
        (vec![TornDown(POLICY, "p"), Replanned([].into())], Some(0)),
        (vec![TornDownByPeer(POLICY, SA), Granted(POLICY)], None),
        (vec![TornDownByPeer(POLICY, SA), Wanted(POLICY)], Some(0)),
        (vec![Lost(SA), TeardownOvertaken(POLICY, PRIMARY)], Some(0)),
        (vec![Lost(SA), TeardownOvertaken(POLICY, Moment(2))], None),
    ] {
        let name = format!("{changes:?}");
        assert_eq!(after(changes).due(SA, &mut at(100)), due, "{name}");
    }
}

#[test]
fn traffic_releases_a_policy_when_its_hold_down_ends() {
    for (end, hold) in [(Answered(SA), 2), (Collided(SA), 2), (Refused(SA, None), 8)] {
        let mut agenda = after([end, TornDown(POLICY, "p"), Demanded(flow(), None)]);
        let (early, timely) = (&mut at(hold - 1), &mut at(hold));
        agenda.note(NeedsPolicy(&flow(), POLICY), 1, early);
        assert!(agenda.due(SA, early).is_none() && early.wake.is_some());
        // A later refusal does not put the flow off.
        agenda.note(Refused(SUPPLEMENT, None), 1, early);
        agenda.note(NeedsPolicy(&flow(), POLICY), 1, timely);
        assert!(agenda.due(SA, timely).is_some() && !agenda.is_waiting(&flow()));
        assert_eq!(agenda.due(SUPPLEMENT, timely), None);
    }
}

#[test]
fn a_flow_gets_one_supplement_and_the_next_flow_waits_only_after_a_refusal() {
    let flow = &flow();
    for (end, waits, due) in [
        (Proposed(SUPPLEMENT), true, None),
        (Refused(SUPPLEMENT, Some(1)), true, Some(1)),
        (Refused(SUPPLEMENT, None), false, None),
        (Answered(SUPPLEMENT), false, Some(0)),
    ] {
        let (first, last) = (
            Supplemented(flow, POLICY),
            NeedsSupplement(flow, SUPPLEMENT),
        );
        let agenda = after([Demanded(flow.clone(), None), first, end, last]);
        assert_eq!(agenda.is_waiting(flow), waits);
        assert_eq!(agenda.due(SUPPLEMENT, &mut at(0)), due);
    }
}

#[test]
fn a_flow_keeps_its_earliest_time_until_a_teardown() {
    let mut agenda = after([5, 3, 7].map(|time| Demanded(flow(), Some(DtnTime(time)))));
    assert!(agenda.demands().eq([(flow(), Some(DtnTime(3)))]));
    agenda.note(TornDown(POLICY, "p"), 1, &mut at(0));
    assert!(!agenda.is_waiting(&flow()));
}
