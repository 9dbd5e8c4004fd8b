//! A node whose date is earlier than one at which it has run.

use std::time::Duration;

use bp_safe_adapter::Request;
use bp_safe_bpsec::{Bundle, DtnTime};
use bp_safe_core::Now;

use crate::pair::{Host, at, connected, exchange};

const TEN_DAYS: Duration = Duration::from_secs(864_000);

fn boot_ahead_by(host: &mut Host, millis: i64) {
    let date = at(0).dtn.unwrap().0.saturating_add_signed(millis);
    host.now = Now::new(Duration::ZERO, Some(DtnTime(date)));
    *host = host.crash();
}

/// The creation time of a bundle from `a`, which `b` must deliver.
fn created(a: &Host, b: &Host) -> DtnTime {
    let bundle = a.protect(2, b"x");
    let time = Bundle::parse(&bundle).unwrap().timestamp().time;
    assert_eq!(b.accept(vec![bundle]), [b"x"]);
    time
}

fn rekey(a: &Host, b: &Host) {
    let peer = b.node.id().clone();
    a.node
        .request(a.now, Request::Rekey { peer, sa: None })
        .unwrap();
    exchange(a, b);
}

#[test]
fn a_node_that_boots_ten_days_behind_says_so_and_sends_no_date_until_it_is_set() {
    let (mut a, b) = connected();
    boot_ahead_by(&mut a, -(TEN_DAYS.as_millis() as i64));
    rekey(&a, &b);
    assert_eq!(a.status().engine.clock_behind, Some(TEN_DAYS));
    assert_eq!(created(&a, &b), DtnTime(0));

    a.now = at(0);
    a.work();
    assert_eq!(a.status().engine.clock_behind, None);
    assert_eq!(Some(created(&a, &b)), at(0).dtn);
}

#[test]
fn a_node_that_once_ran_far_ahead_trusts_its_date_when_a_peer_shows_the_same() {
    let (mut a, b) = connected();
    boot_ahead_by(&mut a, TEN_DAYS.as_millis() as i64);
    boot_ahead_by(&mut a, 0);
    assert_eq!(created(&a, &b), DtnTime(0));
    rekey(&a, &b);
    assert_eq!(a.status().engine.clock_behind, None);
    assert_eq!(Some(created(&a, &b)), at(0).dtn);
}
