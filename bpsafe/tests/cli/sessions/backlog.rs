//! What waits on disk is not also kept in memory.

use std::fs;

use super::introduced_pair;
use crate::harness::Node;

const COUNT: u8 = 96;
const SIZE: usize = 1 << 20;

/// A daemon that kept the backlog in memory would be past this.
#[track_caller]
fn assert_is_small(node: &Node) {
    let status = fs::read_to_string(format!("/proc/{}/status", node.pid())).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"));
    let kib: usize = line
        .unwrap()
        .trim()
        .trim_end_matches(" kB")
        .parse()
        .unwrap();
    assert!(kib << 10 < usize::from(COUNT) * SIZE * 3 / 4, "{kib} KiB");
}

#[test]
fn a_backlog_waits_on_disk_for_an_sa_for_the_link_and_for_a_reader_and_comes_whole() {
    let (mut a, mut b) = introduced_pair();
    let (from, to) = (a.endpoint(1), b.endpoint(1));
    a.start();
    (0..COUNT).for_each(|number| a.send(&from, &to, vec![number; SIZE]));
    assert_is_small(&a);
    a.kill();
    a.start();
    assert_is_small(&a);

    b.start();
    b.wait_for_counter("bundles_delivered", COUNT.into());
    assert_is_small(&b);
    b.stop();
    b.start();
    assert_is_small(&b);
    for number in 0..COUNT {
        assert!(b.recv(&to) == vec![number; SIZE], "payload {number}");
    }
}
