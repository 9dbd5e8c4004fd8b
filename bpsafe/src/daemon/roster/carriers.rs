//! The two ways in which a roster arrives: fetched from `source`, or as a bundle at `endpoint`.

use std::fmt::Display;
use std::fs;
use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bp_safe_adapter::Error;
use bp_safe_authority::roster::{MAX_SIGNED_SIZE, Roster, RosterError};
use bp_safe_config::files;
use bp_safe_config::roster::Mirror;
use bp_safe_config::units::format_duration;
use bp_safe_crypto::PublicKey;
use bp_safe_signed_http::Trust;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::{Config, Daemon, Fault, blocking};
use crate::fetch;

/// How long one fetch may take.
const FETCH_TIME: Duration = Duration::from_secs(120);
/// A reload starts a fetch even if the last one hangs. This many can hang at a time.
const MAX_FETCHES: usize = 8;
/// The pause after a failure. It doubles with each further one, up to `refresh`.
const FIRST_RETRY: Duration = Duration::from_secs(1);

/// Follows each config in turn, and never ends.
pub(in crate::daemon) async fn run(daemon: &Daemon) {
    let mut configs = daemon.roster.config.subscribe();
    let fetches = Arc::new(Semaphore::new(MAX_FETCHES));
    loop {
        let config = configs.borrow_and_update().clone();
        let follow = async {
            if let Some(config) = &config {
                tokio::join!(poll(daemon, config, &fetches), receive(daemon, config));
            }
            pending().await
        };
        tokio::select! {
            // The config changes under the lock that taking a roster needs. With this order, no
            // roster is added to a config that has been replaced, and none is left half taken.
            biased;
            _ = configs.changed() => {}
            () = follow => {}
        }
    }
}

async fn poll(daemon: &Daemon, config: &Arc<Config>, fetches: &Arc<Semaphore>) {
    let Some(source) = &config.roster.source else {
        return;
    };
    let (refresh, mut failures) = (config.roster.refresh, 0);
    loop {
        let (from, key, fetches) = (source.clone(), config.roster.key.clone(), fetches.clone());
        let fetching = async {
            let place = fetches.acquire_owned().await;
            blocking(move || (read(&from, &key), place).0).await?
        };
        // HTTP has this limit of its own, but a drive that hangs has not.
        let late = |_| cannot_fetch(format_args!("it took over {}", format_duration(FETCH_TIME)));
        let outcome = match timeout(FETCH_TIME, fetching).await.map_err(late).flatten() {
            Ok(roster) => daemon.take_roster(config, roster).await,
            Err(fault) => Err(fault),
        };
        let failure = note(daemon, source, &outcome);
        daemon.roster.state().source_failure = failure;
        if outcome.is_ok() {
            daemon.roster.state().confirmed = Some(Instant::now());
        }
        failures = if outcome.is_ok() { 0 } else { failures + 1 };
        sleep(pause(failures, refresh)).await;
    }
}

/// The time until the next attempt, after so many `failures` in a row.
fn pause(failures: u64, refresh: Duration) -> Duration {
    match failures {
        1..=32 => refresh.min(FIRST_RETRY * (1 << (failures - 1))),
        _ => refresh,
    }
}

fn read(source: &Mirror, key: &PublicKey) -> Result<Roster, Fault> {
    let limit = MAX_SIGNED_SIZE as u64;
    Ok(match source {
        Mirror::Url(url) => {
            let fetched = fetch::get(url, &Trust::Key(key.clone()), limit, FETCH_TIME);
            let (request, response) = fetched.map_err(cannot_fetch)?;
            Roster::from_response(key, &request, &response)?
        }
        // Opening a pipe or a device could wait for ever.
        Mirror::File(path) if !fs::metadata(path).map_err(cannot_fetch)?.is_file() => {
            return Err(cannot_fetch("it is not a file; name the roster.sxg"));
        }
        Mirror::File(path) => {
            Roster::from_exchange(key, &files::read_file(path, limit).map_err(cannot_fetch)?)?
        }
    })
}

async fn receive(daemon: &Daemon, config: &Arc<Config>) {
    let Some(endpoint) = &config.roster.endpoint else {
        return;
    };
    let mut failures = 0;
    loop {
        let delivery = match daemon.agent.receive(endpoint).await {
            Ok(delivery) => delivery,
            Err(Error::Stopped) => return,
            // Bundles may be this node's only way to a revocation, so it must go on listening.
            Err(error) => {
                let fault = Fault::Failed(format!("cannot read a bundle: {error}"));
                let failure = note(daemon, endpoint, &Err(fault));
                daemon.roster.state().bundle_failure = failure;
                failures += 1;
                sleep(pause(failures, config.roster.refresh)).await;
                continue;
            }
        };
        let taking = async {
            let payload = Some(delivery.payload()).filter(|it| it.len() <= MAX_SIGNED_SIZE);
            let payload = payload.ok_or(RosterError::TooLarge)?.to_vec();
            let key = config.roster.key.clone();
            let roster = blocking(move || Roster::from_exchange(&key, &payload)).await??;
            daemon.take_roster(config, roster).await
        };
        let outcome = taking.await;
        let failure = note(daemon, delivery.source(), &outcome);
        daemon.roster.state().bundle_failure = failure;
        if let Err(Fault::Failed(_)) = outcome {
            // The bundle may be the only copy, so it goes back to its queue.
            drop(delivery);
            failures += 1;
            sleep(pause(failures, config.roster.refresh)).await;
        } else {
            // If a crash undoes this, the same roster is only taken again.
            drop(delivery.ack());
            failures = 0;
        }
    }
}

/// Logs and counts a failure, and gives what `status` is to show of it.
fn note(
    daemon: &Daemon,
    from: impl Display,
    outcome: &Result<(), Fault>,
) -> Option<(String, Instant)> {
    let message = match outcome.as_ref().err()? {
        Fault::Refused(why) => format!("refused the roster from {from}: {why}"),
        Fault::Failed(why) => format!("{from}: {why}"),
    };
    tracing::warn!(reason = "roster", "{message}");
    daemon.roster.state().failures += 1;
    Some((message, Instant::now()))
}

fn cannot_fetch(why: impl Display) -> Fault {
    Fault::Failed(format!("cannot fetch the roster: {why}"))
}

impl From<RosterError> for Fault {
    fn from(error: RosterError) -> Self {
        Self::Refused(error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_with_each_failure_up_to_the_refresh() {
        let hour = Duration::from_secs(3600);
        let pauses = [0, 1, 2, 3, 12, 13, 32, 33, u64::MAX].map(|it| pause(it, hour).as_secs());
        assert_eq!(pauses, [3600, 1, 2, 4, 2048, 3600, 3600, 3600, 3600]);
    }
}
