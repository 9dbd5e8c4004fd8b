//! Names that outlive a rekey, and the key that has each of them at present.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, NodeId};
use bp_safe_core::Now;
use bp_safe_crypto::HashAlg;

use super::keys::{Entry, Exported};

/// How names end. No one of these ends another, so a name has only one reading.
pub(super) const ENDINGS: [&str; 3] = ["-tx", "-rx", "-rx-previous"];

/// ION takes names of 31 characters.
const MAX_STEM: usize = 31 - ENDINGS[2].len();

/// `ipn-2-telemetry`, where that is short, safe in any file system and has one reading. Otherwise
/// it is `sa-` and a hash.
pub(super) fn stem(peer: &NodeId, policy: &str) -> String {
    let id = peer.to_string();
    let (scheme, node) = match id.strip_prefix("ipn:") {
        Some(numbers) => ("ipn", numbers.strip_suffix(".0")),
        None => {
            let name = id.strip_prefix("dtn://");
            ("dtn", name.and_then(|name| name.strip_suffix('/')))
        }
    };
    let is_plain = |text: &str, marks: &str| {
        let is_allowed = |c: char| matches!(c, 'a'..='z' | '0'..='9') || marks.contains(c);
        text.chars().all(is_allowed)
    };
    let node = node.filter(|node| is_plain(node, "._") && is_plain(policy, "._-"));
    let plain = node.map(|node| format!("{scheme}-{node}-{policy}"));
    plain.filter(|it| it.len() <= MAX_STEM).unwrap_or_else(|| {
        let digest = HashAlg::Sha256.digest(&[id.as_bytes(), b" ", policy.as_bytes()]);
        let head = u64::from_be_bytes(std::array::from_fn(|index| digest[index]));
        format!("sa-{head:016x}")
    })
}

/// A key under its name.
pub(super) struct Named<'a> {
    pub(super) name: String,
    pub(super) sa: &'a Exported,
    pub(super) entry: &'a Entry,
    /// It is the receiving key under which the peer's bundles most likely arrive at present.
    pub(super) expected: bool,
}

/// When the choice of keys next changes by itself.
#[derive(Clone, Copy, Default)]
pub(super) struct Due {
    elapsed: Option<Duration>,
    date: Option<DtnTime>,
}

impl Due {
    pub(super) fn deadline(self, now: Now) -> Option<Duration> {
        let wait = |(at, date): (DtnTime, DtnTime)| at.0.saturating_sub(date.0);
        let wait = self.date.zip(now.dtn).map(wait).map(Duration::from_millis);
        let by_date = wait.map(|wait| now.elapsed.saturating_add(wait));
        self.elapsed.into_iter().chain(by_date).min()
    }

    pub(super) fn has_come(self, now: Now) -> bool {
        self.deadline(now).is_some_and(|at| at <= now.elapsed)
    }

    /// Whether it is `at` or later. If not, that time becomes due.
    fn reached(&mut self, at: Duration, now: Now) -> bool {
        if now.elapsed < at {
            self.elapsed = Some(self.elapsed.map_or(at, |due| due.min(at)));
        }
        now.elapsed >= at
    }

    /// The same for a date. Without a clock no date is reached.
    fn reached_date(&mut self, at: DtnTime, now: Now) -> bool {
        if now.dtn < Some(at) {
            self.date = Some(self.date.map_or(at, |due| due.min(at)));
        }
        now.dtn >= Some(at)
    }
}

/// The keys that have a name at `now`, policy by policy.
pub(super) fn choose<'a>(
    sas: impl Iterator<Item = &'a Exported>,
    now: Now,
    due: &mut Due,
) -> Vec<Named<'a>> {
    let mut policies = BTreeMap::<&str, Vec<_>>::new();
    for sa in sas {
        if (sa.terms.validity).is_none_or(|valid| due.reached_date(valid.start, now)) {
            policies.entry(&sa.stem).or_default().push(sa);
        }
    }
    let of_policy = |sas: Vec<_>| of_policy(&sas, now, due);
    policies.into_values().flat_map(of_policy).collect()
}

/// A policy has several SAs in a chain, and while one replaces another.
fn of_policy<'a>(sas: &[&'a Exported], now: Now, due: &mut Due) -> Vec<Named<'a>> {
    let age = |(sa, entry): &(&Exported, &Entry)| {
        Reverse((sa.terms.validity.map(|valid| valid.start), entry.serial))
    };
    let mut senders: Vec<_> = (sas.iter())
        .filter(|sa| (sa.terms.validity).is_none_or(|valid| !due.reached_date(valid.end, now)))
        .filter_map(|sa| Some((*sa, sa.tx.as_ref()?)))
        .collect();
    senders.sort_by_key(age);
    let tx = senders.first().copied();
    if let Some((sa, _)) = tx
        && senders.iter().any(|(other, _)| !covers(sa, other))
    {
        tracing::warn!(
            reason = "export_split",
            peer = %sa.peer,
            "the keys named {} serve only part of their policy, since the peer divides it; give both nodes the same policies",
            sa.stem
        );
    }

    let of_sa = |sa: &&'a Exported| sa.rx.iter().map(|entry| (*sa, entry)).collect::<Vec<_>>();
    let mut received: Vec<_> = sas.iter().flat_map(of_sa).collect();
    received.sort_by_key(age);
    // `-tx` and `-rx` are of one SA, whatever others have come and gone.
    let of_sender = |(sa, _): &(&Exported, &Entry)| tx.is_some_and(|(it, _)| it.sai == sa.sai);
    if let Some(position) = received.iter().position(of_sender) {
        received[..=position].rotate_right(1);
    }
    let (rx, previous) = (received.first().copied(), received.get(1).copied());
    let peer_lags = previous.is_some()
        && tx.is_some_and(|(sa, _)| !sa.sends_under_newest() || !due.reached(sa.newest_from, now));

    let keys = [(tx, false), (rx, !peer_lags), (previous, peer_lags)];
    let named = keys.into_iter().zip(ENDINGS);
    let named = named.filter_map(|((key, expected), ending)| {
        key.map(|(sa, entry)| Named {
            name: format!("{}{ending}", sa.stem),
            sa,
            entry,
            expected,
        })
    });
    named.collect()
}

fn covers(sa: &Exported, other: &Exported) -> bool {
    let (ours, theirs) = (&sa.terms, &other.terms);
    theirs.local.is_subset(&ours.local) && theirs.remote.is_subset(&ours.remote)
}
