//! `bpsafe ca serve`: polls the store of each open invitation.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use bp_safe_adapter::os_rng;
use bp_safe_authority::{Authority, Error, Step, Task};
use bp_safe_bpsec::NodeId;
use bp_safe_config::text::counted;
use bp_safe_config::units;
use bp_safe_sae::{self as sae, Backoff, Location, Repository};

use super::{RootsArg, now};
use crate::failure::{Failure, Outcome};
use crate::terminal;

/// The shortest and the longest pause between two looks at the register.
const PAUSE: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(500));

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The CA's folder
    dir: PathBuf,
    /// End when no invitation is pending
    #[arg(long)]
    once: bool,
    /// End after this long; with 0, answer only what is in the store already
    #[arg(long, value_name = "D", value_parser = units::parse_timeout)]
    timeout: Option<Duration>,
    /// Reach the store here, in place of the location in each invitation
    #[arg(long, value_name = "LOCATION")]
    repository: Option<Location>,
    #[command(flatten)]
    roots: RootsArg,
}

/// A store, and the roots of its TLS certificate.
type Store = (Location, Option<String>);

/// The polling of one invitation.
struct Poll {
    node: NodeId,
    store: Store,
    backoff: Backoff,
    due: Instant,
    /// Why the last attempt failed.
    error: Option<sae::Error>,
}

impl Poll {
    /// Whether trying again is of no use until someone has changed something.
    fn is_stuck(&self) -> bool {
        !matches!(self.error, None | Some(sae::Error::Unavailable(_)))
    }
}

struct Server<'a> {
    args: &'a Args,
    roots: Option<String>,
    authority: Authority,
    repositories: HashMap<Store, Box<dyn Repository>>,
    polls: HashMap<String, Poll>,
}

pub(super) fn run(args: &Args) -> Outcome {
    let mut server = Server {
        args,
        roots: args.roots.read()?,
        authority: Authority::open(&args.dir)?,
        repositories: HashMap::new(),
        polls: HashMap::new(),
    };
    let (start, mut told) = (Instant::now(), None);
    let mut tasks = server.authority.tasks(now())?;
    loop {
        server.poll_all(&tasks)?;
        tasks = server.authority.tasks(now())?;
        let pending = || tasks.iter().filter(|task| task.is_pending);
        let is_stuck = |task: &Task| server.polls.get(&task.uuid).is_some_and(Poll::is_stuck);
        let count = pending().count();
        let invitations = counted(count as u64, "invitation");
        let is_late = args.timeout.is_some_and(|most| start.elapsed() >= most);
        if args.once && count > 0 && (is_late || pending().all(is_stuck)) {
            let why = if is_late {
                "timed out"
            } else {
                "the store cannot be used"
            };
            return Err(Failure::failed(format_args!(
                "{why}, with {invitations} pending; run this again to carry on"
            )));
        }
        if told.replace(count) != Some(count) {
            terminal::note(format_args!("{invitations} pending"));
        }
        if is_late || args.once && count == 0 {
            return Ok(());
        }
        let next = server.polls.values().map(|poll| poll.due).min();
        let pause = next.map_or(PAUSE.1, |due| due.saturating_duration_since(Instant::now()));
        thread::sleep(pause.clamp(PAUSE.0, PAUSE.1));
    }
}

impl Server<'_> {
    fn poll_all(&mut self, tasks: &[Task]) -> Outcome {
        let current: HashSet<_> = tasks.iter().map(|task| &task.uuid).collect();
        self.polls.retain(|uuid, _| current.contains(uuid));
        // A server that does not answer costs one timeout in a round, and not one for each node.
        let mut slow = HashSet::new();
        for Task { uuid, .. } in tasks {
            let mut poll = match self.polls.remove(uuid) {
                Some(poll) => poll,
                None => self.new_poll(uuid)?,
            };
            let start = Instant::now();
            if poll.due <= start && !slow.contains(&poll.store) {
                self.advance(uuid, &mut poll)?;
                poll.due = Instant::now() + poll.backoff.pause(&mut *os_rng());
                if poll.error.is_some() && start.elapsed() > Backoff::LONGEST {
                    slow.insert(poll.store.clone());
                }
            }
            self.polls.insert(uuid.clone(), poll);
        }
        Ok(())
    }

    fn new_poll(&self, uuid: &str) -> Outcome<Poll> {
        let invitation = self.authority.invitation(uuid)?;
        let location = self
            .args
            .repository
            .clone()
            .unwrap_or(invitation.repository);
        Ok(Poll {
            node: invitation.node,
            store: (location, self.roots.clone().or(invitation.repository_ca)),
            backoff: Backoff::default(),
            due: Instant::now(),
            error: None,
        })
    }

    /// Steps until it is the node's turn, or the store fails.
    fn advance(&mut self, uuid: &str, poll: &mut Poll) -> Outcome {
        let repository = match self.repositories.entry(poll.store.clone()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let (location, roots) = entry.key();
                let opened = location.open(roots.as_deref().map(str::as_bytes));
                entry.insert(opened.map_err(Failure::usage)?)
            }
        };
        let node = &poll.node;
        loop {
            match self
                .authority
                .step(uuid, &**repository, now(), &mut *os_rng())
            {
                Ok(Step::Idle) => {
                    poll.error = None;
                    return Ok(());
                }
                Ok(step) => {
                    poll.backoff = Backoff::default();
                    report(node, step)?;
                }
                Err(Error::Repository(error)) => {
                    if poll.error.as_ref() != Some(&error) {
                        terminal::warn(format_args!("{node}: {error}"));
                    }
                    poll.error = Some(error);
                    return Ok(());
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
}

fn report(node: &NodeId, step: Step) -> Outcome {
    match step {
        Step::Challenged => terminal::note(format_args!("{node} has the secret (step 1 of 3)")),
        Step::Attested => terminal::note(format_args!("{node} is attested (step 2 of 3)")),
        Step::Certified(serial) => {
            terminal::line(format_args!("certified {node}, serial {serial}"))?
        }
        Step::Refused(why) => terminal::warn(format_args!("refused {node}: {why}")),
        Step::NotRemoved(why) => terminal::warn(format_args!(
            "an old exchange of {node} is left for you to remove: {why}"
        )),
        _ => {}
    }
    Ok(())
}
