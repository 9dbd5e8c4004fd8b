//! The checks. They judge what the engines send, store and install against the configs, and
//! share no logic with the engine.

mod agreement;
mod ledger;
mod nonces;
mod witness;

use std::fmt;

use bp_safe_bpsec::{Sa, Terms};

pub(super) use self::agreement::{one_per_policy, same_sas, when_idle};
pub(super) use self::ledger::{Ledger, Sealed};
pub(super) use self::nonces::{Header, Nonces};
pub(super) use self::witness::{Seal, Witness};
use super::host::Host;
use super::pair::Sent;
use crate::time::millis;
use crate::{ActivityKind, Config, SaPolicy, Validity};

/// What was found wrong, in words.
pub(super) type Finding<T = ()> = Result<T, String>;

/// What a node may store for each SA that it holds or plans, open activities included.
const BYTES_PER_SA: usize = 4096;
/// What a node may store beside that: primary SAs, handshakes and tombstones.
const BYTES_PER_PEER: usize = 64 * 1024;

fn require(holds: bool, finding: impl FnOnce() -> String) -> Finding {
    if holds { Ok(()) } else { Err(finding()) }
}

fn policy_named<'a>(config: &'a Config, name: &str) -> Option<&'a SaPolicy> {
    config.peers[0]
        .policies
        .iter()
        .find(|policy| policy.traffic.name == name)
}

fn planned_sas(config: &Config) -> usize {
    let each = config.peers[0]
        .policies
        .iter()
        .map(|policy| match policy.validity {
            Validity::Chain { ahead, .. } => ahead as usize + 1,
            _ => 1,
        });
    each.sum()
}

fn allows(policy: &SaPolicy, terms: &Terms) -> bool {
    let (traffic, validity) = (&policy.traffic, terms.validity);
    terms.mode == traffic.mode
        && terms.local.is_subset(&traffic.local)
        && terms.remote.is_subset(&traffic.remote)
        && traffic.protect.contains(&terms.protection)
        && traffic
            .targets
            .iter()
            .all(|target| terms.targets.contains(target))
        && match policy.validity {
            Validity::Always => true,
            Validity::Interval(allowed) => validity.is_some_and(|valid| valid.is_subset(&allowed)),
            Validity::Chain { period, .. } => {
                validity.is_some_and(|valid| valid.end.0 - valid.start.0 <= millis(period))
            }
        }
}

fn named_allows(config: &Config, name: &str, terms: &Terms) -> bool {
    policy_named(config, name).is_some_and(|policy| allows(policy, terms))
}

/// No SA may send beyond what the policy of its name allows.
pub(super) fn within_policy(config: &Config, sa: &Sa) -> Finding {
    require(
        sa.tx.is_none() || named_allows(config, &sa.policy, &sa.terms),
        || {
            format!(
                "{} may send under {}, beyond its policy",
                config.node,
                Described(sa)
            )
        },
    )
}

/// A PDU may pass the size limit only to carry a single message, or an EDHOC message alone.
pub(super) fn well_sized(host: &Host, sent: &Sent) -> Finding {
    let (limit, steps) = (host.max_pdu, &sent.summary.steps);
    let alone = steps.len() <= 1 || steps.iter().all(|step| step.kind == Some(ActivityKind::Ia));
    require(sent.pdu.len() <= limit || alone, || {
        format!(
            "{} bytes for {}, where the limit is {limit}",
            sent.pdu.len(),
            sent.summary
        )
    })
}

/// The state grows only with the SAs. That those go in time is checked by [`when_idle`].
pub(super) fn bounded(host: &Host) -> Finding {
    let Some(process) = host.process.as_ref().filter(|process| process.ready) else {
        return Ok(());
    };
    let (held, stored) = (process.installed.len(), host.stored_bytes());
    let limit = BYTES_PER_PEER + BYTES_PER_SA * (held + planned_sas(&host.config));
    require(stored <= limit, || {
        format!("{} stores {stored} bytes for {held} SAs", host.config.node)
    })
}

/// An SA in one line, without its keys.
pub(super) struct Described<'a>(pub(super) &'a Sa);

impl fmt::Display for Described<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Sa {
            policy,
            local_sai,
            peer_sai,
            terms,
            tx,
            rx,
            ..
        } = self.0;
        let tx = tx.as_ref().map(|tx| tx.key.generation.0);
        let rx: Vec<u32> = rx.iter().map(|key| key.generation.0).collect();
        write!(f, "{policy:?} {local_sai}/{peer_sai} tx {tx:?} rx {rx:?}, ")?;
        write!(
            f,
            "{} to {}, {}",
            terms.local, terms.remote, terms.protection
        )?;
        terms.validity.map_or(Ok(()), |valid| {
            write!(f, ", valid {}..{}", valid.start.0, valid.end.0)
        })
    }
}
