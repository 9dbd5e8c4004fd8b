//! The settings at the top of the file.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use bp_safe_adapter::{Clock, Settings, Transport};
use bp_safe_bpsec::NodeId;
use bp_safe_core::Config;

use crate::address::{Address, DEFAULT_PORT};
use crate::source::{ConfigError, Source};
use crate::table::{Result, Table, Value, unless_off};

/// A queue smaller than this could not hold one full datagram.
const MIN_QUEUE: usize = 128 << 10;

pub(crate) fn id(root: Table<'_>) -> Result<NodeId> {
    root.require("node", "\"ipn:1.0\"")?.parsed()
}

pub(crate) fn listen(root: Table<'_>) -> Result<Vec<Address>> {
    let Some(value) = root.get("listen") else {
        let default = SocketAddr::from((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT));
        let is_bridged = root.get("bridge").is_some();
        return Ok(Vec::from_iter((!is_bridged).then(|| default.into())));
    };
    match value.items()[..] {
        [] => Ok(Vec::new()),
        [only] => Ok(Vec::from_iter(unless_off(Value::parsed)(only)?)),
        _ => distinct(value.list(Value::parsed)?).map_err(|why| value.error(why)),
    }
}

/// TCPCL and MTCP cannot share a port.
fn distinct(listen: Vec<Address>) -> std::result::Result<Vec<Address>, String> {
    let on = |transport| listen.iter().filter(move |it| it.transport == transport);
    let is_taken = |it: &&Address| on(Transport::Tcpcl).any(|other| other.place == it.place);
    match on(Transport::Mtcp).find(is_taken) {
        Some(it) => Err(format!(
            "{it} has the TCP port of tcpcl://; give it another"
        )),
        None => Ok(listen),
    }
}

/// Says so if `tls` is set, and some address is not covered by it.
pub(crate) fn tls_warning(
    root: Table<'_>,
    settings: &Settings,
    listen: &[Address],
) -> Option<ConfigError> {
    settings.tls.as_ref()?;
    let routes = settings.routes.iter();
    let placed = routes.filter(|it| it.address.is_some() || it.name.is_some());
    let mut all = (placed.map(|it| it.transport)).chain(listen.iter().map(|it| it.transport));
    let other = all.find(|it| *it != Transport::Tcpcl)?.scheme();
    let warning = format!("only tcpcl:// has TLS, and this config also has {other}:// addresses");
    Some(root.error_at("tls", warning))
}

pub(crate) fn state(root: Table<'_>, source: &Source) -> Result<PathBuf> {
    let given = root.read("state", Value::path)?;
    Ok(given.unwrap_or_else(|| source.resolve("state")))
}

/// Everything but the peers and the routes.
pub(crate) fn settings(root: Table<'_>) -> Result<Settings> {
    let mut settings = Settings::new(engine(root)?);
    root.set("forward", &mut settings.forward, Value::flag)?;
    settings.lifetime = root.read("lifetime", |value| match value.duration()? {
        short if short < Duration::from_millis(1) => Err(value.error("give at least \"1ms\"")),
        lifetime => Ok(lifetime),
    })?;
    let safe = &settings.safe;
    settings.echo = root.read("echo", |value| {
        let endpoint = match (safe.node.scheme(), value.text()?.as_str()) {
            (2, _) => safe.node.endpoint(value.count()?, ""),
            (_, demux) => value.with(|_| format!("{}{demux}", safe.node).parse())?,
        };
        match endpoint == safe.endpoint() {
            true => Err(value.error("that is the SAFE endpoint's service; choose another")),
            false => Ok(endpoint),
        }
    })?;

    let options = &mut settings.options;
    root.set("allow_uncovered", &mut options.allow_uncovered, Value::flag)?;
    root.set("clock", &mut options.clock, |value| {
        value.choice(&[("system", Clock::System), ("unset", Clock::Unset)])
    })?;

    let limits = &mut options.limits;
    for (key, limit) in [
        ("queue_outbound", &mut limits.outbound),
        ("queue_transit", &mut limits.transit),
        ("queue_inbound", &mut limits.inbound),
        ("queue_undelivered", &mut limits.undelivered),
    ] {
        root.set(key, limit, |value| match value.size()? {
            ..MIN_QUEUE => Err(value.error("this is a size in bytes; give at least \"128 KiB\"")),
            size => Ok(size),
        })?;
    }
    Ok(settings)
}

fn engine(root: Table<'_>) -> Result<Config> {
    let mut config = Config::new(id(root)?);
    root.set("service", &mut config.service, Value::count)?;
    root.set("counter_reserve", &mut config.counter_reserve, Value::count)?;

    let capabilities = &mut config.capabilities;
    root.set("cas", &mut capabilities.concurrent_activities, |value| {
        value.small_count("2 to 1024")
    })?;
    root.set("contexts", &mut capabilities.contexts, |value| {
        value.list(Value::count)
    })?;
    root.set("schemes", &mut capabilities.schemes, |value| {
        value.list(|item| item.choice(&[("dtn", 1), ("ipn", 2), ("1", 1), ("2", 2)]))
    })?;

    let lengths = &mut config.identifier_lengths;
    for (key, length, most) in [
        ("connection_id_length", &mut lengths.connection, 64),
        ("sai_length", &mut lengths.sai, 64),
        ("nonce_length", &mut lengths.nonce, 256),
    ] {
        root.set(key, length, |value| value.size_within(1..=most))?;
    }
    Ok(config)
}
