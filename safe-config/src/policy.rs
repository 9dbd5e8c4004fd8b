//! A `[[peer.sa]]` block.

use std::collections::BTreeMap;

use bp_safe_adapter::Settings;
use bp_safe_bpsec::{
    Algorithm, CoseScope, DtnTime, Interval, Mode, Peers, Policy, Protection, Scope, Selector,
    Service, block_type,
};
use bp_safe_core::{Lifetime, SaPolicy, Validity};

use crate::source::ConfigError;
use crate::table::{Result, Table, Value, unless_off};

/// The block types that have a name.
const TARGETS: [(&str, u64); 5] = [
    ("primary", block_type::PRIMARY),
    ("payload", block_type::PAYLOAD),
    ("previous-node", block_type::PREVIOUS_NODE),
    ("bundle-age", block_type::BUNDLE_AGE),
    ("hop-count", block_type::HOP_COUNT),
];

/// The scope flags of RFC 9173 section 3.3.3.
const SCOPE_FLAGS: [(&str, u8); 3] = [("primary", 1), ("target-header", 2), ("security-header", 4)];

/// The keys of the COSE context's AAD scope that stand for those flags, in the same order.
const COSE_SCOPE_KEYS: [i64; 3] = [0, -1, -2];

/// How many future SAs a chain holds unless told otherwise.
const CHAIN_AHEAD: u32 = 7;

/// A block type as `targets` names it.
pub fn target_name(block_type: u64) -> String {
    let named = TARGETS.iter().find(|(_, code)| *code == block_type);
    named.map_or_else(|| block_type.to_string(), |(name, _)| (*name).to_owned())
}

pub(crate) fn read(
    sa: Table<'_>,
    peers: &Peers,
    settings: &Settings,
    warnings: &mut Vec<ConfigError>,
) -> Result<SaPolicy> {
    let name = sa
        .read("name", Value::text)?
        .unwrap_or_else(|| "default".into());
    let whole_peer = match peers {
        Peers::Node(node) => Selector::Node(node.clone()),
        Peers::Pattern(pattern) => Selector::Pattern(pattern.clone()),
    };
    let mut traffic = Policy::new(name, Selector::Node(settings.safe.node.clone()), whole_peer);
    sa.set("mode", &mut traffic.mode, Value::parsed)?;
    if traffic.mode == Mode::OneHop {
        traffic.protect = Policy::DEFAULT_HOP_PROTECT
            .iter()
            .copied()
            .map(Protection::new)
            .collect();
    }
    if sa.get("cose_scope").is_some()
        && let Some(protect) = traffic.cose_default()
    {
        // The other contexts would not authenticate what this key asks for.
        traffic.protect = protect;
    }
    let contexts = &settings.safe.capabilities.contexts;
    let is_announced = |it: &Protection| contexts.contains(&it.algorithm.context());
    if traffic.protect.iter().any(is_announced) {
        traffic.protect.retain(is_announced);
    }
    sa.set("protect", &mut traffic.protect, |value| {
        value.list(protection)
    })?;
    if traffic.mode == Mode::OneHop && traffic.service() == Some(Service::Integrity) {
        // An encrypted payload cannot take a BIB, so each hop signs a block of its own.
        traffic.targets = vec![block_type::PREVIOUS_NODE];
    }
    sa.set("targets", &mut traffic.targets, |value| value.list(target))?;
    for (key, selector, side) in [
        ("local", &mut traffic.local, "this node"),
        ("remote", &mut traffic.remote, "the peer"),
    ] {
        let Some(given) = sa.read(key, Value::parsed::<Selector>)? else {
            continue;
        };
        if traffic.mode == Mode::EndToEnd && given.intersection(selector).is_none() {
            let warning =
                format!("{given} has no endpoint of {side}; are local and remote swapped?");
            warnings.push(sa.error_at(key, warning));
        }
        *selector = given;
    }
    scopes(sa, &mut traffic.protect)?;
    sa.set("exported", &mut traffic.exported, |value| {
        match value.flag()? {
            true if settings.options.export.is_none() => Err(value.error(
                "the keys have nowhere to go; add export = \"FILE\" at the top of the file",
            )),
            exported => Ok(exported),
        }
    })?;

    let mut policy = SaPolicy::new(traffic);
    policy.default_protect = sa.get("protect").is_none();
    rekey(sa, &mut policy.rekey)?;
    policy.validity = validity(sa)?;
    if let Validity::Interval(interval) = policy.validity
        && settings.options.clock.read() >= Some(interval.end)
    {
        let warning = "this time has passed, so no SA is made and the block's bundles wait";
        warnings.push(sa.error_at("valid_until", warning));
    }
    Ok(policy)
}

/// The rekey triggers, which `[[peer]]` has too.
pub(crate) fn rekey(table: Table<'_>, limits: &mut Lifetime) -> Result<()> {
    table.set("rekey_after", &mut limits.age, unless_off(Value::duration))?;
    table.set(
        "rekey_operations",
        &mut limits.operations,
        unless_off(Value::count),
    )?;
    table.set("rekey_bytes", &mut limits.bytes, unless_off(Value::size))
}

fn target(value: Value<'_>) -> Result<u64> {
    value.text()?.parse().or_else(|_| value.choice(&TARGETS))
}

fn protection(value: Value<'_>) -> Result<Protection> {
    let by_suggestion = |_| {
        let names: Vec<_> = Algorithm::ALL
            .iter()
            .map(|known| (known.to_string(), *known))
            .collect();
        value.choice(&names)
    };
    value.parsed().or_else(by_suggestion).map(Protection::new)
}

/// Applies `scope` to every algorithm, and then `cose_scope` to those of the COSE context.
fn scopes(sa: Table<'_>, protect: &mut [Protection]) -> Result<()> {
    let flags = sa.read("scope", |value| {
        let flags = scope_flags(value)?;
        let covered = COSE_SCOPE_KEYS.into_iter().zip(SCOPE_FLAGS);
        let entries = covered
            .filter(|(_, (_, bit))| flags & bit != 0)
            .map(|(key, _)| (key, 1));
        Ok((flags, checked_scope(value, entries.collect())?))
    })?;
    let cose = sa.read("cose_scope", cose_scope)?;
    let cose = cose.as_ref().or(flags.as_ref().map(|(_, same)| same));
    for protection in protect {
        match (&mut protection.scope, &flags, cose) {
            (Scope::Flags(scope), Some((flags, _)), _) => *scope = *flags,
            (Scope::Cose(scope), _, Some(cose)) => *scope = cose.clone(),
            _ => {}
        }
    }
    Ok(())
}

fn scope_flags(value: Value<'_>) -> Result<u8> {
    value.items().into_iter().try_fold(0, |flags, item| {
        Ok(flags
            | match item.text()?.parse::<i128>() {
                Ok(number @ 0..=7) => number as u8,
                Ok(_) => return Err(item.error("the scope flags add up to a number from 0 to 7")),
                Err(_) => item.choice(&SCOPE_FLAGS)?,
            })
    })
}

fn cose_scope(value: Value<'_>) -> Result<CoseScope> {
    let form =
        || value.error("write block numbers and their flags, as in { 0 = 1, -1 = 1, -2 = 1 }");
    let pairs = value.pairs().ok_or_else(form)?;
    let entries =
        pairs.map(|(block, flags)| Ok((block.parse().map_err(|_| form())?, flags.count()?)));
    checked_scope(value, entries.collect::<Result<_>>()?)
}

fn checked_scope(value: Value<'_>, entries: BTreeMap<i64, u64>) -> Result<CoseScope> {
    let cbor = minicbor::to_vec(entries).map_err(|error| value.error(error))?;
    CoseScope::from_cbor(&cbor).map_err(|error| value.error(error))
}

fn validity(sa: Table<'_>) -> Result<Validity> {
    let time = |key| sa.read(key, |value| value.with(parse_time));
    let (from, until) = (time("valid_from")?, time("valid_until")?);
    let period = sa.read("chain_period", Value::duration)?;
    let ahead = sa.read("chain_ahead", Value::count)?;
    match (from.or(until), period, ahead) {
        (None, None, None) => Ok(Validity::Always),
        (None, Some(period), _) => Ok(Validity::Chain {
            period,
            ahead: ahead.unwrap_or(CHAIN_AHEAD),
        }),
        (_, None, Some(_)) => {
            Err(sa.error_at("chain_ahead", "add chain_period = \"1d\" or the like"))
        }
        (Some(_), Some(_), _) => Err(sa.error_at(
            "chain_period",
            "a chain has no end; remove valid_from and valid_until",
        )),
        (Some(_), None, None) => {
            let end = until.ok_or_else(|| sa.error_at("valid_from", "add valid_until too"))?;
            Ok(Validity::Interval(Interval::new(
                from.unwrap_or_default(),
                end,
            )))
        }
    }
}

/// RFC 3339, or a date alone for its midnight in UTC.
pub fn parse_time(text: &str) -> std::result::Result<DtnTime, String> {
    let form = || format!("{text:.64?} is not a time such as 2030-01-31T12:00:00Z");
    let parsed: toml::value::Datetime = text.parse().map_err(|_| form())?;
    let date = parsed.date.ok_or_else(form)?;
    let east_minutes = match (parsed.time, parsed.offset) {
        (_, Some(toml::value::Offset::Custom { minutes })) => i64::from(minutes),
        (Some(_), None) => return Err(format!("{text} has no time zone; add Z for UTC")),
        _ => 0,
    };
    let midnight = humantime::parse_rfc3339(&format!("{date}T00:00:00Z")).map_err(|_| form())?;
    let midnight = midnight
        .duration_since(std::time::UNIX_EPOCH)
        .map_err(|_| form())?;
    let since_midnight = parsed.time.map_or(0, |time| {
        let minutes = i64::from(time.hour) * 60 + i64::from(time.minute) - east_minutes;
        let seconds = minutes * 60 + i64::from(time.second.unwrap_or(0));
        seconds * 1000 + i64::from(time.nanosecond.unwrap_or(0) / 1_000_000)
    });
    let unix_ms = (midnight.as_secs() * 1000).saturating_add_signed(since_midnight);
    Ok(DtnTime::from_unix_ms(unix_ms))
}
