//! Host names, looked up in the background so that no name holds up anything else.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use crate::link::udp::{can_reach, canonical};

/// `HOST:PORT`, after a scheme unless it is for UDP.
pub(super) type Name = Arc<str>;

/// How many lookups run at once, each on a thread of its own.
const MAX_LOOKUPS: usize = 256;

/// The wait between lookups starts here and doubles, up to a limit that is lower while they fail.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const MAX_WAIT_FAILING: Duration = Duration::from_secs(30);
const MAX_WAIT: Duration = Duration::from_secs(300);

/// A host counts as silent once nothing has come from it for this long.
const SILENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Entry {
    /// The latest address that the name had. A lookup that fails leaves it in use.
    address: Option<SocketAddr>,
    failure: Option<String>,
    /// Where the host was last heard from, and when.
    heard: Option<(SocketAddr, Duration)>,
    looked_up: Duration,
    wait: Duration,
    /// Its place in the schedule, or `None` during a lookup.
    due: Option<Duration>,
}

impl Entry {
    /// When the host will count as silent, if it was last heard at the name's address.
    fn silent_at(&self) -> Option<Duration> {
        let (from, at) = self.heard?;
        (from.ip() == self.address?.ip()).then(|| at + SILENCE)
    }
}

pub(super) struct Names {
    entries: HashMap<Name, Entry>,
    schedule: BTreeSet<(Duration, Name)>,
    running: usize,
    /// The addresses of our UDP sockets, which decide the IP versions that datagrams can reach.
    local: Vec<SocketAddr>,
}

impl Names {
    pub(super) fn new(local: Vec<SocketAddr>) -> Self {
        Self {
            entries: HashMap::new(),
            schedule: BTreeSet::new(),
            running: 0,
            local,
        }
    }

    /// Keeps only `names`, and has each looked up at once.
    pub(super) fn set<'a>(&mut self, names: impl Iterator<Item = &'a Name>) {
        let mut before = std::mem::take(&mut self.entries);
        self.schedule.clear();
        for name in names {
            let fresh = Entry {
                address: before.remove(name).and_then(|entry| entry.address),
                ..Entry::default()
            };
            self.entries.entry(Name::clone(name)).or_insert(fresh);
            self.set_due(name, Duration::ZERO);
        }
    }

    pub(super) fn address(&self, name: &Name) -> Option<SocketAddr> {
        self.entries.get(name)?.address
    }

    /// Why the latest lookup failed, if it did.
    pub(super) fn failure(&self, name: &Name) -> Option<&str> {
        self.entries.get(name)?.failure.as_deref()
    }

    /// Notes authentic traffic from the host. If it comes from a new place, the name may have moved.
    pub(super) fn heard(&mut self, name: &Name, from: SocketAddr, now: Duration) {
        let Some(entry) = self.entries.get_mut(name) else {
            return;
        };
        let before = entry.heard.replace((from, now));
        if entry.silent_at().is_none() && before.is_none_or(|(it, _)| it.ip() != from.ip()) {
            entry.wait = Duration::ZERO;
            self.bring_forward(name, FIRST_WAIT);
        }
    }

    /// Notes that something is sent to the host, which makes it urgent to know where a silent one is.
    pub(super) fn used(&mut self, name: &Name) {
        self.bring_forward(name, SILENCE);
    }

    /// When [`next_due`](Self::next_due) next has a name.
    pub(super) fn deadline(&self) -> Option<Duration> {
        let first = self.schedule.first().map(|(due, _)| *due);
        first.filter(|_| self.running < MAX_LOOKUPS)
    }

    /// The next name to look up. The caller owes a [`finish`](Self::finish) for it.
    pub(super) fn next_due(&mut self, now: Duration) -> Option<Name> {
        while self.deadline()? <= now {
            let (_, name) = self.schedule.pop_first()?;
            let entry = self.entries.get_mut(&name)?;
            entry.due = None;
            match entry.silent_at().filter(|at| *at > now) {
                Some(at) => {
                    entry.wait = Duration::ZERO;
                    self.set_due(&name, at);
                }
                None => {
                    self.running += 1;
                    return Some(name);
                }
            }
        }
        None
    }

    /// Takes the result of a lookup, and returns the name's address if that has changed.
    pub(super) fn finish(
        &mut self,
        name: &Name,
        found: io::Result<Vec<SocketAddr>>,
        now: Duration,
    ) -> Option<SocketAddr> {
        self.running -= 1;
        let entry = self.entries.get_mut(name)?;
        let before = entry.address;
        let found = found.map_err(|error| error.to_string());
        let local = (!name.contains("://")).then_some(&self.local[..]);
        let limit = match found.and_then(|found| choose(found, local, entry)) {
            Ok(address) => {
                (entry.address, entry.failure) = (Some(address), None);
                MAX_WAIT
            }
            Err(cause) => {
                let failure = format!("cannot look up {name:?}: {cause}");
                if entry.failure.as_ref() != Some(&failure) {
                    tracing::warn!(reason = "lookup_failed", "{failure}; trying again");
                }
                entry.failure = Some(failure);
                MAX_WAIT_FAILING
            }
        };
        (entry.looked_up, entry.wait) = (now, (entry.wait * 2).clamp(FIRST_WAIT, limit));
        let (due, address) = (now + entry.wait, entry.address);
        self.set_due(name, due);
        address.filter(|_| address != before)
    }

    /// Brings the next lookup forward, to `pause` after the last.
    fn bring_forward(&mut self, name: &Name, pause: Duration) {
        if let Some(entry) = self.entries.get(name)
            && entry.due.is_some_and(|due| due > entry.looked_up + pause)
        {
            self.set_due(name, entry.looked_up + pause);
        }
    }

    fn set_due(&mut self, name: &Name, due: Duration) {
        if let Some(entry) = self.entries.get_mut(name) {
            if let Some(before) = entry.due.replace(due) {
                self.schedule.remove(&(before, Name::clone(name)));
            }
            self.schedule.insert((due, Name::clone(name)));
        }
    }
}

/// Asks the system's resolver, which may block for a long time.
pub(super) fn look_up(name: &str) -> io::Result<Vec<SocketAddr>> {
    let name = name.split_once("://").map_or(name, |(_, rest)| rest);
    // Only without its brackets does the resolver take an IPv6 address with an interface's name.
    let found = name.replace(['[', ']'], "").to_socket_addrs()?;
    Ok(found.map(canonical).collect())
}

/// Of a name's addresses, the one that the host was heard from, or else the one in use, or else
/// the first, with IPv4 before IPv6 whatever the system prefers. One of `local`, if that is given,
/// must be able to send to it.
fn choose(
    found: Vec<SocketAddr>,
    local: Option<&[SocketAddr]>,
    entry: &Entry,
) -> Result<SocketAddr, String> {
    let is_reachable =
        |to: &SocketAddr| local.is_none_or(|all| all.iter().any(|it| can_reach(*it, *to)));
    let rank = |to: &SocketAddr| {
        let was_heard = entry.heard.is_some_and(|(from, _)| from.ip() == to.ip());
        (!was_heard, Some(*to) != entry.address, to.is_ipv6())
    };
    let usable = found.into_iter().filter(|to| !to.ip().is_unspecified());
    usable.filter(is_reachable).min_by_key(rank).ok_or_else(|| match local {
        Some([local, ..]) => format!("it has no address that can be reached from {local}; listen on [::] for both IP versions"),
        _ => "it has no usable address".into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(host: u8) -> SocketAddr {
        ([192, 0, 2, host], 4556).into()
    }

    fn names() -> (Names, Name) {
        let (mut names, name) = (Names::new(vec![at(0)]), Name::from("rover:4556"));
        names.set([&name].into_iter());
        (names, name)
    }

    /// Runs the next lookup, and returns its time in seconds.
    fn answer(names: &mut Names, found: &[SocketAddr]) -> u64 {
        loop {
            let now = names.deadline().unwrap();
            if let Some(name) = names.next_due(now) {
                names.finish(&name, Ok(found.to_vec()), now);
                return now.as_secs();
            }
        }
    }

    #[test]
    fn a_failed_lookup_is_repeated_from_one_second_and_keeps_the_old_address() {
        let (mut names, name) = names();
        let times = [(); 8].map(|()| answer(&mut names, &[]));
        assert_eq!(times, [0, 1, 3, 7, 15, 31, 61, 91]);
        answer(&mut names, &["[2001:db8::1]:1".parse().unwrap(), at(1)]);
        assert_eq!(names.failure(&name), None);
        answer(&mut names, &[]);
        assert!(names.failure(&name).is_some() && names.address(&name) == Some(at(1)));
    }

    #[test]
    fn a_name_is_looked_up_again_once_its_host_is_silent_or_heard_elsewhere() {
        let (mut names, name) = names();
        answer(&mut names, &[at(1)]);
        for now in (0..=100).map(Duration::from_secs) {
            names.heard(&name, at(1), now);
            names.used(&name);
            assert_eq!(names.next_due(now), None);
        }
        assert_eq!(answer(&mut names, &[at(2), at(1)]), 105);
        assert_eq!(names.address(&name), Some(at(1)));

        let last = [(); 10].map(|()| answer(&mut names, &[at(1)]))[9];
        names.heard(&name, at(2), Duration::from_secs(last));
        assert_eq!(answer(&mut names, &[at(1), at(2)]), last + 1);
        assert_eq!(names.address(&name), Some(at(2)));
    }
}
