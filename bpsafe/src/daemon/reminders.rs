//! Logs each coming expiry when its warnings start, once a day after that, and when it passes.

use std::collections::BTreeMap;
use std::time::Duration;

use bp_safe_config::clock;
use bp_safe_config::expiry::{Expiries, Item};

use super::Daemon;

/// The seconds between two warnings about one item.
const REPEAT: u64 = 86_400;
/// The seconds between two looks. Peers authenticate soon after a start or reload, so the pause
/// grows from the shortest. The longest bounds the delay after a step of the clock.
const SHORTEST_PAUSE: u64 = 2;
const LONGEST_PAUSE: u64 = 3600;

pub(super) async fn run(daemon: &Daemon) {
    let (mut reminders, mut pause) = (Reminders::default(), SHORTEST_PAUSE);
    let mut reloads = daemon.expiries.subscribe();
    loop {
        let mut expiries = reloads.borrow_and_update().clone();
        if expiries.trusts_a_ca
            && let Ok(status) = daemon.agent.status().await
        {
            expiries = expiries.with_presented(&status.engine.peers);
        }
        let now = clock::since_unix_epoch().as_secs();
        let (warnings, next) = reminders.due(&expiries, now);
        for warning in warnings.iter().filter(|_| expiries.knows_the_date) {
            tracing::warn!(reason = "expiry", "{warning}");
        }
        let wait = match next {
            u64::MAX if !expiries.trusts_a_ca => Duration::MAX,
            _ => Duration::from_secs((next - now).clamp(SHORTEST_PAUSE, pause)),
        };
        pause = match tokio::time::timeout(wait, reloads.changed()).await {
            Ok(_) => SHORTEST_PAUSE,
            Err(_) => LONGEST_PAUSE.min(2 * pause),
        };
    }
}

/// When each item, with its end, was last warned of.
#[derive(Default)]
struct Reminders(BTreeMap<(Item, u64), u64>);

impl Reminders {
    /// The warnings to give at `now`, and the time of the next one.
    fn due(&mut self, expiries: &Expiries, now: u64) -> (Vec<String>, u64) {
        let before = std::mem::take(&mut self.0);
        let (mut warnings, mut next) = (Vec::new(), u64::MAX);
        for (item, end) in expiries.iter() {
            let key = (item.clone(), end);
            let due_after = |last: Option<u64>| match last {
                None => item.first_warning(end),
                Some(last) if last <= end => (last + REPEAT).min(end + 1),
                Some(last) => last + REPEAT,
            };
            let mut last = before.get(&key).copied().filter(|last| *last <= now);
            if due_after(last) <= now {
                warnings.extend(item.warning(end, now));
                last = Some(now);
            }
            next = next.min(due_after(last));
            self.0.extend(last.map(|last| (key, last)));
        }
        (warnings, next.max(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_daemon_that_runs_for_months_warns_daily_and_at_the_end() {
        let end = 2_000_000_000;
        let mut expiries = Expiries::default();
        expiries.add_crls("ca.crl".into(), end);
        let (mut reminders, mut now, mut given) = (Reminders::default(), end - 90 * REPEAT, vec![]);
        while now < end + 2 * REPEAT {
            let (warnings, next) = reminders.due(&expiries, now);
            given.extend(warnings.iter().map(|text| (now, text.contains("expired"))));
            now = next.min(now + LONGEST_PAUSE);
        }
        let before = (0..=7).rev().map(|days| (end - days * REPEAT, false));
        let after = [(end + 1, true), (end + 1 + REPEAT, true)];
        assert_eq!(given, before.chain(after).collect::<Vec<_>>());
    }
}
