//! What both ends must hold once the link has let them finish.

use std::collections::BTreeSet;

use bp_safe_bpsec::{DtnTime, Interval, Sa};

use super::{BYTES_PER_SA, Described, Finding, policy_named, require};
use crate::sim::pair::{EPOCH, Pair, Side};
use crate::time::millis;
use crate::{PeerStatus, SaPolicy, Validity};

fn true_time(pair: &Pair) -> DtnTime {
    DtnTime(EPOCH.0 + millis(pair.now()))
}

/// The SAs that can send, now or later.
fn live(pair: &Pair, side: Side) -> impl Iterator<Item = &Sa> {
    let now = true_time(pair);
    pair.sas(side)
        .filter(move |sa| sa.tx.is_some() && sa.terms.validity.is_none_or(|valid| now < valid.end))
}

fn status(pair: &Pair, side: Side) -> Finding<PeerStatus> {
    pair.status(side).ok_or_else(|| format!("{side:?} is down"))
}

/// Nothing is open, and each end has the mirror image of the other's SAs and keys.
pub(in crate::sim) fn same_sas(pair: &Pair) -> Finding {
    let statuses = [status(pair, Side::A)?, status(pair, Side::B)?];
    for side in Side::BOTH {
        let (ours, theirs) = (&statuses[side], &statuses[side.other()]);
        if let Some(open) = ours.activities.first() {
            return Err(format!("{side:?} still waits with {}", open.step));
        }
        if let Some((id, request)) = pair.states[side].pending.first() {
            return Err(format!("{side:?} has not ended {id:?}, {request:?}"));
        }
        require(ours.other_primaries == 0, || {
            format!("{side:?} has surplus primary SAs")
        })?;
        let mirrored = ours
            .primary
            .as_ref()
            .map(|p| (&p.local_sai, &p.peer_sai, p.generation, p.initiator))
            == theirs
                .primary
                .as_ref()
                .map(|p| (&p.peer_sai, &p.local_sai, p.generation, !p.initiator));
        require(mirrored, || {
            format!(
                "the primary SAs differ: {:?} and {:?}",
                ours.primary, theirs.primary
            )
        })?;
        live(pair, side).try_for_each(|sa| mirrored_sa(pair, side, sa))?;
    }
    let secrets = Side::BOTH.map(|side| pair.primary_secrets(side));
    require(secrets[0] == secrets[1], || {
        "the keys of the primary SA differ".into()
    })
}

fn mirrored_sa(pair: &Pair, side: Side, ours: &Sa) -> Finding {
    let Some(theirs) = live(pair, side.other()).find(|sa| sa.local_sai == ours.peer_sai) else {
        return Err(format!("only {side:?} can send under {}", Described(ours)));
    };
    let (a, b) = (&ours.terms, &theirs.terms);
    let same_terms = theirs.peer_sai == ours.local_sai
        && (a.mode, &a.targets, &a.protection, a.validity)
            == (b.mode, &b.targets, &b.protection, b.validity)
        && a.local.same_set(&b.remote)
        && a.remote.same_set(&b.local);
    let same_keys = ours
        .tx
        .as_ref()
        .zip(theirs.tx.as_ref())
        .is_some_and(|(tx, back)| {
            let sending = (tx.key.generation, &tx.key.key, &tx.key.base_iv);
            let readable = theirs
                .rx
                .iter()
                .any(|rx| (rx.generation, &rx.key, &rx.base_iv) == sending);
            readable && back.key.generation == tx.key.generation && back.key.key != tx.key.key
        });
    require(same_terms && same_keys, || {
        let what = if same_terms { "keys" } else { "terms" };
        format!(
            "the {what} differ between {} and {}",
            Described(ours),
            Described(theirs)
        )
    })
}

/// Policies of the same name have one SA, or one chain, for all that they have in common.
pub(in crate::sim) fn one_per_policy(pair: &Pair) -> Finding {
    require(status(pair, Side::A)?.primary.is_some(), || {
        "there is no primary SA".into()
    })?;
    for ours in &pair.config(Side::A).peers[0].policies {
        let name = &ours.traffic.name;
        let sas: Vec<&Sa> = live(pair, Side::A)
            .filter(|sa| sa.policy == *name)
            .collect();
        let theirs = policy_named(pair.config(Side::B), name);
        let common = theirs.and_then(|theirs| {
            let (a, b) = (&ours.traffic, &theirs.traffic);
            a.protect
                .iter()
                .find(|protection| a.mode == b.mode && b.protect.contains(protection))?;
            let intervals = intervals(ours, theirs, true_time(pair));
            Some((
                a.local.intersection(&b.remote)?,
                a.remote.intersection(&b.local)?,
                intervals,
            ))
        });
        let Some((local, remote, wanted)) = common else {
            require(sas.is_empty(), || {
                format!("{name:?} has an SA, though the policies exclude one")
            })?;
            continue;
        };
        let held: BTreeSet<_> = sas.iter().map(|sa| sa.terms.validity).collect();
        // The end that looks further ahead may obtain more of a chain than both ask for.
        require(held.len() == sas.len() && held.is_superset(&wanted), || {
            format!(
                "{name:?} has {} SAs, valid {held:?}, and should have {wanted:?}",
                sas.len()
            )
        })?;
        require(wanted != BTreeSet::from([None]) || sas.len() == 1, || {
            format!("{name:?} has {} SAs", sas.len())
        })?;
        for sa in sas {
            require(
                sa.terms.local.same_set(&local) && sa.terms.remote.same_set(&remote),
                || format!("{} should cover {local} to {remote}", Described(sa)),
            )?;
        }
    }
    Ok(())
}

/// The validity of each SA that both policies ask for at `now`.
fn intervals(a: &SaPolicy, b: &SaPolicy, now: DtnTime) -> BTreeSet<Option<Interval>> {
    let asked = |policy: &SaPolicy| match policy.validity {
        Validity::Always => vec![None],
        Validity::Interval(interval) => vec![Some(interval)],
        Validity::Chain { period, ahead } => {
            let period = millis(period);
            let boundary = |step: u64| DtnTime((now.0 / period + step) * period);
            let link = |step| {
                Some(Interval {
                    start: boundary(step),
                    end: boundary(step + 1),
                })
            };
            (0..=u64::from(ahead)).map(link).collect()
        }
    };
    let theirs = asked(b);
    let pairs = asked(a)
        .into_iter()
        .flat_map(|ours| theirs.iter().map(move |theirs| (ours, *theirs)));
    pairs
        .filter_map(|pair| match pair {
            (Some(ours), Some(theirs)) => ours.intersection(&theirs).map(Some),
            (ours, theirs) => Some(ours.or(theirs)),
        })
        .filter(|validity| validity.is_none_or(|valid| now < valid.end))
        .collect()
}

/// After the retention time nothing is left of earlier SAs and keys.
pub(in crate::sim) fn when_idle(pair: &Pair) -> Finding {
    // An expired SA still serves bundles that were created in its interval, for one retention
    // time. It is then retired by an exchange, and kept for another.
    let [a, b] = Side::BOTH.map(|side| pair.config(side).peers[0].retain);
    let retain = millis(2 * a.max(b) + pair.beat() * 20);
    for side in Side::BOTH {
        for sa in pair.sas(side) {
            let in_use = match sa.terms.validity {
                Some(valid) if valid.end <= true_time(pair) => {
                    true_time(pair).0 <= valid.end.0 + retain
                }
                _ => sa.tx.is_some(),
            };
            // Nothing acknowledges the last step of an SR, so until a bundle shows that the peer
            // has moved on, its previous key must stay.
            let mut generations = sa.rx.iter().map(|key| key.generation);
            let moved_on = generations
                .next_back()
                .is_some_and(|newest| pair.ledger.is_proven(side, &sa.local_sai, newest));
            require(
                in_use && generations.len() <= usize::from(!moved_on),
                || format!("{side:?} still holds {}", Described(sa)),
            )?;
        }
        let (host, held) = (&pair.hosts[side], pair.sas(side).count());
        let (records, bytes) = (host.disk.records.engine.len(), host.stored_bytes());
        // One record each for the node, the peer and the primary SA.
        require(
            records <= held + 3 && bytes <= BYTES_PER_SA / 4 * (held + 3),
            || format!("{side:?} stores {bytes} bytes in {records} records for {held} SAs"),
        )?;
    }
    Ok(())
}
