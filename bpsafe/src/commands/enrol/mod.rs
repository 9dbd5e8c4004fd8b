//! `bpsafe enrol`: gets a node its certificate, by an invitation.

mod folder;

use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use bp_safe_adapter::os_rng;
use bp_safe_authority::{Enrolment, Error, Grant, Invitation, Progress};
use bp_safe_config::{Address, files, text, units};
use bp_safe_crypto::Secret;
use bp_safe_sae::{self as sae, Backoff, Location, Repository};

use self::folder::{Folder, Stage};
use super::ca::{RootsArg, now};
use crate::failure::{Failure, Outcome};
use crate::terminal;

/// How long a wait is silent. The time doubles after each reminder.
const REMINDER: Duration = Duration::from_secs(15);

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The folder for the node's files; if it holds a node, that node's certificate is renewed
    #[arg(value_name = "NODE_DIR")]
    dir: PathBuf,
    /// The invitation from `bpsafe ca invite`
    #[arg(long, value_name = "FILE")]
    invitation: PathBuf,
    /// The invitation's secret, or - for standard input
    #[arg(long, value_name = "FILE")]
    secret: PathBuf,
    /// Where a new node listens, as for `init`; repeat it for several [default: every address, at the port that it was invited with]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<Address>,
    /// Stop waiting after this long; running the command again carries on
    #[arg(long, value_name = "D", default_value = "10m", value_parser = units::parse_timeout)]
    timeout: Duration,
    /// Reach the store here, in place of the location in the invitation
    #[arg(long, value_name = "LOCATION")]
    repository: Option<Location>,
    #[command(flatten)]
    roots: RootsArg,
}

pub(super) fn run(args: &Args) -> Outcome {
    let (invitation, secret) = (
        read_invitation(&args.invitation)?,
        read_secret(&args.secret)?,
    );
    let location = args.repository.as_ref().unwrap_or(&invitation.repository);
    let roots = args.roots.read()?.or(invitation.repository_ca.clone());
    let repository = location.open(roots.as_deref().map(str::as_bytes));
    let repository = repository.map_err(Failure::usage)?;

    let folder = Folder::lock(&args.dir, &invitation, args.listen.clone())?;
    let stage = folder.stage()?;
    if stage == Stage::Done {
        let node = &invitation.node;
        return terminal::line(format_args!(
            "{node} has already enrolled with this invitation"
        ));
    }
    let key = folder.key(stage)?;
    let mut enrolment = Enrolment::new(invitation.clone(), secret, &key).map_err(Failure::usage)?;
    let mut waiter = Waiter::new(args.timeout, location);
    if stage == Stage::New {
        while let Err(error) = enrolment.check_unused(&*repository, now()) {
            waiter.wait(Err(error))?;
        }
        folder.begin(&key)?;
    }
    let grant = converse(&mut enrolment, &*repository, &mut waiter)?;
    folder.finish(&key, &grant)
}

fn converse(
    enrolment: &mut Enrolment,
    repository: &dyn Repository,
    waiter: &mut Waiter<'_>,
) -> Outcome<Grant> {
    loop {
        match enrolment.step(repository, now()) {
            Ok(Progress::Granted(grant)) => return Ok(grant),
            Ok(Progress::Waiting(round)) => waiter.wait(Ok(round))?,
            Err(error) => waiter.wait(Err(error))?,
        }
    }
}

/// Paces the polls, tells what they wait for, and ends them at the timeout.
struct Waiter<'a> {
    location: &'a Location,
    start: Instant,
    timeout: Duration,
    backoff: Backoff,
    round: usize,
    told: String,
    reminder: Duration,
}

impl<'a> Waiter<'a> {
    fn new(timeout: Duration, location: &'a Location) -> Self {
        Self {
            location,
            start: Instant::now(),
            timeout,
            backoff: Backoff::default(),
            round: 0,
            told: String::new(),
            reminder: REMINDER,
        }
    }

    /// Takes the round trip in which the CA has yet to answer, or the error of the last attempt.
    fn wait(&mut self, outcome: Result<usize, Error>) -> Outcome {
        const AGAIN: &str = "run this again to carry on";
        let (what, advice) = match outcome {
            Ok(round) => {
                if std::mem::replace(&mut self.round, round) != round {
                    self.backoff = Backoff::default();
                }
                let what = format!("the CA's answer {round} of 3 in {}", self.location);
                (
                    what,
                    "see that `bpsafe ca serve` has this invitation open, and ",
                )
            }
            Err(Error::Repository(sae::Error::Unavailable(why))) => {
                (format!("the store: {why}"), "")
            }
            Err(Error::Repository(error)) => {
                return Err(Failure::failed(format_args!("{error}\nThen {AGAIN}.")));
            }
            Err(error) => return Err(error.into()),
        };
        let waited = self.start.elapsed();
        if waited >= self.timeout {
            return Err(Failure::failed(format_args!(
                "timed out waiting for {what}; {advice}{AGAIN}"
            )));
        }
        if what != self.told {
            terminal::note(format_args!("waiting for {what}"));
            self.told = what;
        } else if waited >= self.reminder {
            let time = units::format_rough_duration(waited);
            terminal::note(format_args!("still waiting after {time}"));
            self.reminder = waited * 2;
        }
        thread::sleep(
            self.backoff
                .pause(&mut *os_rng())
                .min(self.timeout - waited),
        );
        Ok(())
    }
}

fn read(path: &Path, limit: usize) -> Outcome<Vec<u8>> {
    files::read_input(Some(path), limit as u64)
        .map_err(|error| Failure::usage(format_args!("cannot read {}: {error}", path.display())))
}

fn read_invitation(path: &Path) -> Outcome<Invitation> {
    let refuse = |why: String| Failure::usage(format_args!("{}: {why}", path.display()));
    // This may be the secret, given here by mistake.
    let bytes = Secret::new(read(path, Invitation::MAX_SIZE)?);
    let text = text::decode(bytes.expose());
    let text = text.map_err(|_| refuse("not an invitation, since it is not text".into()))?;
    Invitation::parse(&text).map_err(|error| refuse(error.to_string()))
}

/// Every byte of the file counts.
pub(super) fn read_secret(path: &Path) -> Outcome<Secret> {
    read(path, Invitation::MAX_SECRET_SIZE).map(Secret::new)
}
