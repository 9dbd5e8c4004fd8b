//! Every bundle that was sent, and the few causes for which one may be refused on arrival.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, Generation, Interval, Sa, Sai};

use crate::sim::pair::Side;
use crate::sim::traffic::Parcel;
use crate::time::millis;

/// A bundle as it left its source.
pub(in crate::sim) struct Sealed {
    pub(in crate::sim) parcel: Parcel,
    pub(in crate::sim) at: Duration,
    /// The receiver's identifier of the SA.
    pub(in crate::sim) sai: Sai,
    pub(in crate::sim) generation: Generation,
    pub(in crate::sim) validity: Option<Interval>,
    /// It was accepted or excused, so further copies may be refused.
    pub(in crate::sim) settled: bool,
}

#[derive(Default)]
struct Account {
    /// The policy and the peer's SAI of every SA that the node has held.
    held: BTreeMap<Sai, (String, Sai)>,
    /// The SAs whose receive keys were destroyed, or were to be erased by order.
    forfeited: BTreeSet<Sai>,
    /// The teardowns under way: of a policy's SAs, or of all.
    teardowns: Vec<Option<String>>,
    /// The latest time that the node's clock showed before a step.
    latest_clock: Option<DtnTime>,
}

#[derive(Default)]
pub(in crate::sim) struct Ledger {
    pub(in crate::sim) bundles: Vec<Sealed>,
    /// Bundles created, whether or not they have left.
    pub(in crate::sim) created: u64,
    accounts: [Account; 2],
}

impl Ledger {
    pub(in crate::sim) fn installed(&mut self, side: Side, sa: &Sa) {
        let account = &mut self.accounts[side];
        account
            .held
            .entry(sa.local_sai.clone())
            .or_insert_with(|| (sa.policy.clone(), sa.peer_sai.clone()));
        if account
            .teardowns
            .iter()
            .any(|name| name.as_ref().is_none_or(|name| *name == sa.policy))
        {
            account.forfeited.insert(sa.local_sai.clone());
            self.accounts[side.other()]
                .forfeited
                .insert(sa.peer_sai.clone());
        }
    }

    /// Gives up a node's receive keys so far, of one policy or of all, and names the peer's.
    pub(in crate::sim) fn forfeit(&mut self, side: Side, policy: Option<&str>) -> Vec<Sai> {
        let Account {
            held, forfeited, ..
        } = &mut self.accounts[side];
        let lost = held
            .iter()
            .filter(|(_, (name, _))| policy.is_none_or(|policy| policy == name));
        forfeited.extend(lost.clone().map(|(sai, _)| sai.clone()));
        lost.map(|(_, (_, theirs))| theirs.clone()).collect()
    }

    /// An operator's teardown erases at both ends, and takes SAs that appear while it runs too.
    pub(in crate::sim) fn begin_teardown(&mut self, side: Side, policy: Option<&str>) {
        let theirs = self.forfeit(side, policy);
        self.accounts[side.other()].forfeited.extend(theirs);
        self.accounts[side]
            .teardowns
            .push(policy.map(str::to_owned));
    }

    pub(in crate::sim) fn is_tearing_down(&self, side: Side) -> bool {
        !self.accounts[side].teardowns.is_empty()
    }

    pub(in crate::sim) fn end_teardowns(&mut self, side: Side) {
        self.accounts[side].teardowns.clear();
    }

    pub(in crate::sim) fn clock_reached(&mut self, side: Side, time: Option<DtnTime>) {
        let latest = &mut self.accounts[side].latest_clock;
        *latest = time.max(*latest);
    }

    /// Why the node `to`, which keeps old keys for `retain`, need not accept a bundle at `now`.
    pub(in crate::sim) fn excuse(
        &self,
        to: Side,
        bundle: &Sealed,
        now: Duration,
        retain: Duration,
    ) -> Option<&'static str> {
        let account = &self.accounts[to];
        let outlived =
            |valid: Interval| account.latest_clock >= Some(DtnTime(valid.end.0 + millis(retain)));
        if account.forfeited.contains(&bundle.sai) {
            Some("its key was lost with the node's state, torn down or withdrawn from policy")
        } else if now - bundle.at >= retain {
            Some("it travelled for longer than the retention time")
        } else if bundle.validity.is_some_and(outlived) {
            Some("by the receiver's clock its SA expired more than the retention time ago")
        } else {
            None
        }
    }
}
