//! Follows the fleet's roster: takes newer ones from a mirror or from bundles, and keeps the newest
//! in force across reloads and restarts.

mod carriers;
mod file;

use std::cmp::Ordering;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use bp_safe_adapter::Settings;
use bp_safe_authority::roster::Roster;
use bp_safe_config::expiry::Expiries;
pub(crate) use bp_safe_config::load_with_roster as load;
use bp_safe_config::roster::RosterConfig;
use bp_safe_config::{Loaded, clock};
use tokio::sync::watch;

pub(super) use self::carriers::run;
use self::file::Kept;
use super::Daemon;
use crate::control::report::LastFailure;
use crate::control::roster::Report;
use crate::failure::{Failure, Outcome};

/// The daemon's part that follows the roster.
pub(super) struct Follower {
    file: PathBuf,
    /// The config in use, if it has a `[roster]`. Each reload sets it, which starts a fetch.
    config: watch::Sender<Option<Arc<Config>>>,
    state: Mutex<State>,
}

/// A config as it was loaded, without any roster. A new roster is added to this, and not to what
/// the file holds by then, which the operator may be editing.
pub(super) struct Config {
    roster: RosterConfig,
    settings: Settings,
    expiries: Expiries,
}

#[derive(Default)]
struct State {
    /// The newest roster that this node has taken.
    newest: Option<Arc<Kept>>,
    /// Whether the state folder still has an older one, since a write failed.
    is_unsaved: bool,
    /// When the mirror last gave the newest roster.
    confirmed: Option<Instant>,
    /// What was wrong with the latest roster from the mirror, and with that from a bundle.
    source_failure: Option<(String, Instant)>,
    bundle_failure: Option<(String, Instant)>,
    failures: u64,
}

impl Config {
    /// The settings and expiries with `roster` in force.
    fn with(&self, roster: &Roster) -> Result<(Settings, Expiries), String> {
        let applied = self
            .roster
            .apply(self.settings.clone(), &roster.crl, &roster.addresses);
        let applied =
            applied.map_err(|error| format!("its revocation list is unusable: {error}"))?;
        if let Some(first) = applied.unusable.first() {
            let (serial, count) = (roster.serial, applied.unusable.len());
            tracing::warn!("cannot use {count} of the addresses in roster {serial}: {first}");
        }
        let mut expiries = self.expiries.clone();
        if let Some(due) = applied.next_update {
            expiries.add_crls("the roster".into(), due);
        }
        Ok((applied.settings, expiries))
    }
}

impl Follower {
    pub(super) fn new(state: &Path) -> Self {
        Self {
            file: state.join(file::NAME),
            config: watch::Sender::new(None),
            state: Mutex::default(),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds the newest roster to a config that is about to be used. Once it is, what this gives
    /// must go to [`follow`](Self::follow).
    pub(super) fn add_to(&self, loaded: &mut Loaded) -> Outcome<Option<Config>> {
        let Some(roster) = loaded.roster.take() else {
            return Ok(None);
        };
        let config = Config {
            roster,
            settings: loaded.settings.clone(),
            expiries: loaded.expiries.clone(),
        };
        let newest = self.state().newest.clone();
        let Some(kept) = newest.map_or_else(|| file::read(&self.file), |it| Ok(Some(it)))? else {
            return Ok(Some(config));
        };
        let serial = kept.roster.serial;
        match config.with(&kept.roster) {
            Ok(with) => (loaded.settings, loaded.expiries) = with,
            // With both its CA and its roster's key replaced, the node has joined another fleet.
            Err(why) if kept.key != config.roster.key => {
                tracing::warn!("roster {serial}, of an earlier key, does not apply: {why}");
            }
            Err(why) => {
                return Err(Failure::Usage(format!(
                    "roster {serial} is in force, and with this `ca` {why}; \
                     put the CA's certificate back, or change the roster's key too"
                )));
            }
        }
        self.state().newest = Some(kept);
        Ok(Some(config))
    }

    pub(super) fn follow(&self, config: Option<Config>) {
        let mut state = self.state();
        if config.as_ref().is_none_or(|it| it.roster.source.is_none()) {
            (state.source_failure, state.confirmed) = (None, None);
        }
        self.config.send_replace(config.map(Arc::new));
    }

    pub(super) fn report(&self) -> Option<Report> {
        let (config, state) = (self.config.borrow().clone()?, self.state());
        let newest = state.newest.as_ref();
        let roster = newest.filter(|it| it.key == config.roster.key);
        let roster = roster.map(|kept| &kept.roster);
        let now = clock::since_unix_epoch().as_secs();
        let dated = roster.filter(|_| config.expiries.knows_the_date);
        let ago = |at: &Instant| at.elapsed().as_secs() as f64;
        let failure = |failure: &Option<(String, Instant)>| {
            failure.as_ref().map(|(message, at)| LastFailure {
                message: message.clone(),
                ago_s: ago(at),
            })
        };
        Some(Report {
            key: config.roster.key_text(),
            serial: roster.map(|roster| roster.serial),
            published: roster.map(|roster| clock::format_unix(roster.published)),
            age_s: dated.map(|roster| now.saturating_sub(roster.published) as f64),
            source: config.roster.source.as_ref().map(ToString::to_string),
            last_fetched_s: state.confirmed.as_ref().map(ago),
            source_failure: failure(&state.source_failure),
            bundle_failure: failure(&state.bundle_failure),
            failures: state.failures,
        })
    }
}

/// Why a roster is not in force and on disk.
enum Fault {
    /// The roster is at fault, so it will never be.
    Refused(String),
    /// The node or the mirror is at fault, so another attempt may succeed.
    Failed(String),
}

impl Daemon {
    /// Puts a verified roster in force and on disk, unless it is older than the newest.
    async fn take_roster(&self, config: &Arc<Config>, roster: Roster) -> Result<(), Fault> {
        let _no_reload = self.applied.lock().await;
        let (key, serial) = (config.roster.key.clone(), roster.serial);
        let (newest, is_unsaved) = {
            let state = self.roster.state();
            (state.newest.clone(), state.is_unsaved)
        };
        // Each key counts its own serials.
        let newest = newest.filter(|newest| newest.key == key);
        let is_new = match newest.as_ref().map(|newest| &newest.roster) {
            None => true,
            Some(newest) if *newest == roster => false,
            Some(newest) => match serial.cmp(&newest.serial) {
                Ordering::Greater => true,
                Ordering::Equal => {
                    let why =
                        format!("it differs from the roster in force, with one serial, {serial}");
                    return Err(Fault::Refused(why));
                }
                Ordering::Less => {
                    let newest = newest.serial;
                    let why =
                        format!("it is older: its serial is {serial}, and {newest} is in force");
                    return Err(Fault::Refused(why));
                }
            },
        };
        let kept = Arc::new(Kept { key, roster });
        if is_new {
            let (config, kept) = (Arc::clone(config), Arc::clone(&kept));
            let with = blocking(move || config.with(&kept.roster)).await?;
            let (settings, expiries) = with.map_err(Fault::Refused)?;
            let outcome = self.agent.reconfigure(settings).await;
            outcome
                .map_err(|error| Fault::Failed(format!("cannot apply roster {serial}: {error}")))?;
            self.expiries.send_replace(expiries);
        } else if !is_unsaved {
            return Ok(());
        }
        // The revocations come first, so that a full disk cannot hold them up.
        let (path, to_write) = (self.roster.file.clone(), Arc::clone(&kept));
        let saved = blocking(move || file::write(&path, &to_write)).await?;
        let mut state = self.roster.state();
        (state.newest, state.is_unsaved) = (Some(kept), saved.is_err());
        if is_new {
            tracing::info!("roster {serial} is in force");
        }
        saved.map_err(|why| Fault::Failed(format!("a restart would lose roster {serial}: {why}")))
    }
}

/// Keeps slow work off the thread that serves commands.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Fault> {
    let outcome = tokio::task::spawn_blocking(work).await;
    outcome.map_err(|error| Fault::Failed(error.to_string()))
}
