//! Every bundle that was sent, and the few causes for which one may be refused on arrival.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, Generation, Interval, Mode, Sai, Terms};

use super::{Seal, allows, named_allows};
use crate::Config;
use crate::sim::host::Host;
use crate::sim::pair::Side;
use crate::time::millis;

/// A bundle as it left its source.
pub(in crate::sim) struct Sealed {
    pub(in crate::sim) number: u64,
    /// The earliest time at which it may have been protected.
    pub(in crate::sim) at: Duration,
    pub(in crate::sim) seals: Vec<Seal>,
    /// It also has end-to-end protection from a policy that its sender has since withdrawn.
    pub(in crate::sim) has_former_seal: bool,
    /// An intact copy has arrived, so further copies may be refused.
    pub(in crate::sim) settled: bool,
}

/// An SA as one node holds it.
struct Held {
    policy: String,
    peer_sai: Sai,
    terms: Terms,
}

#[derive(Default)]
struct Account {
    /// Every SA that the node has held.
    held: BTreeMap<Sai, Held>,
    /// The SAs whose receive keys were destroyed, or were to be erased by order, and why.
    given_up: BTreeMap<Sai, &'static str>,
    /// The node has gone back to a backup, so its peer may have agreed SAs with the abandoned run.
    was_restored: bool,
    /// The teardowns under way: of a policy's SAs, or of all.
    teardowns: Vec<Option<String>>,
    /// The most advanced setting that the node's clock had before a step.
    fastest_epoch: Option<DtnTime>,
    /// The keys under which the node's present process has accepted a bundle.
    proven: BTreeSet<(Sai, Generation)>,
}

#[derive(Default)]
pub(in crate::sim) struct Ledger {
    pub(in crate::sim) bundles: Vec<Sealed>,
    accounts: [Account; 2],
}

const TORN_DOWN: &str = "an operator tore its SA down";
const RESTORED: &str = "a node went back to a backup";
const WITHDRAWN: &str = "a new policy forbids its SA";

impl Ledger {
    /// Notes an SA of `side`, whose peer has the config `theirs` by now.
    pub(in crate::sim) fn holds(
        &mut self,
        side: Side,
        policy: &str,
        [local, peer]: [&Sai; 2],
        terms: &Terms,
        theirs: &Config,
    ) {
        let account = &mut self.accounts[side];
        if account.held.contains_key(local) {
            return;
        }
        let held = Held {
            policy: policy.to_owned(),
            peer_sai: peer.clone(),
            terms: terms.clone(),
        };
        account.held.insert(local.clone(), held);
        let mut mirrored = terms.clone();
        mem::swap(&mut mirrored.local, &mut mirrored.remote);
        if account
            .teardowns
            .iter()
            .any(|name| name.as_ref().is_none_or(|name| name == policy))
        {
            self.erase(side, TORN_DOWN, |sai, _| sai == local);
        } else if theirs.peers[0]
            .policies
            .iter()
            .all(|policy| !allows(policy, &mirrored))
        {
            self.erase(side, WITHDRAWN, |sai, _| sai == local);
        }
    }

    /// Gives up, at both ends, the SAs that `side` has held and that are `affected`.
    fn erase(&mut self, side: Side, cause: &'static str, affected: impl Fn(&Sai, &Held) -> bool) {
        let [a, b] = &mut self.accounts;
        let (ours, theirs) = if side == Side::A { (a, b) } else { (b, a) };
        for (sai, held) in ours.held.iter().filter(|(sai, held)| affected(sai, held)) {
            ours.given_up.insert(sai.clone(), cause);
            theirs.given_up.insert(held.peer_sai.clone(), cause);
        }
    }

    /// An SA that a node's new config forbids is erased at both ends.
    pub(in crate::sim) fn reconfigured(&mut self, side: Side, config: &Config) {
        self.erase(side, WITHDRAWN, |_, held| {
            !named_allows(config, &held.policy, &held.terms)
        });
    }

    /// A node that loses its state loses only its own keys: what it has sent stays good.
    pub(in crate::sim) fn crashed(&mut self, side: Side, keeps_state: bool) {
        let account = &mut self.accounts[side];
        account.proven.clear();
        if !keeps_state {
            let lost = account
                .held
                .keys()
                .map(|sai| (sai.clone(), "the receiver lost its state"));
            account.given_up.extend(lost);
        }
    }

    /// A node that goes back to a backup may lack keys, or send under ones that its peer has erased.
    pub(in crate::sim) fn restored(&mut self, side: Side) {
        self.accounts[side].was_restored = true;
        self.erase(side, RESTORED, |_, _| true);
    }

    /// An operator's teardown erases at both ends, and takes SAs that appear while it runs too.
    pub(in crate::sim) fn begin_teardown(&mut self, side: Side, policy: Option<&str>) {
        self.erase(side, TORN_DOWN, |_, held| {
            policy.is_none_or(|name| name == held.policy)
        });
        self.accounts[side]
            .teardowns
            .push(policy.map(str::to_owned));
    }

    pub(in crate::sim) fn was_restored(&self, side: Side) -> bool {
        self.accounts[side].was_restored
    }

    pub(in crate::sim) fn is_tearing_down(&self, side: Side) -> bool {
        !self.accounts[side].teardowns.is_empty()
    }

    pub(in crate::sim) fn end_teardowns(&mut self, side: Side) {
        self.accounts[side].teardowns.clear();
    }

    pub(in crate::sim) fn clock_stepped(&mut self, side: Side, from_epoch: Option<DtnTime>) {
        let fastest = &mut self.accounts[side].fastest_epoch;
        *fastest = from_epoch.max(*fastest);
    }

    /// Notes that `to` has accepted a bundle, and so knows that its peer sends under that key.
    pub(in crate::sim) fn accepted(&mut self, to: Side, entry: usize, mode: Mode) {
        let seals = self.bundles[entry].seals.iter();
        let keys = seals.filter(|seal| seal.terms.mode == mode);
        (self.accounts[to].proven).extend(keys.map(|it| (it.sais[1].clone(), it.key.generation)));
    }

    pub(super) fn is_proven(&self, side: Side, sai: &Sai, generation: Generation) -> bool {
        self.accounts[side]
            .proven
            .contains(&(sai.clone(), generation))
    }

    /// Why the node `to` need not accept, at `now`, a bundle that was sealed `age` ago.
    pub(in crate::sim) fn excuse(
        &self,
        to: Side,
        seal: &Seal,
        age: Duration,
        now: Duration,
        host: &Host,
    ) -> Option<&'static str> {
        let account = &self.accounts[to];
        let retain = host.config.peers[0].retain;
        // Retention starts when the clock shows the end, and runs on if the clock is then set back.
        let epoch = account.fastest_epoch.max(host.epoch);
        let outlived = |valid: Interval| {
            epoch.is_some_and(|epoch| epoch.0 + millis(now) >= valid.end.0 + millis(retain))
        };
        let is_restored = self.accounts.iter().any(|account| account.was_restored);
        // After a restore, one SAI may be paired with another than it was at first.
        let is_paired = |side: Side, at: usize| {
            let held = self.accounts[side].held.get(&seal.sais[at]);
            held.is_some_and(|held| held.peer_sai == seal.sais[1 - at])
        };
        if let Some(cause) = account.given_up.get(&seal.sais[1]) {
            Some(cause)
        } else if is_restored && !(is_paired(to, 1) && is_paired(to.other(), 0)) {
            Some(RESTORED)
        } else if age >= retain {
            Some("it travelled for longer than the retention time")
        } else if seal.terms.validity.is_some_and(outlived) {
            Some("by the receiver's clock its SA expired more than the retention time ago")
        } else {
            None
        }
    }
}
