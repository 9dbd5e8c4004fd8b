//! The daemon: the agent, its control socket and its signals.

mod advice;
pub(crate) mod log;
mod notify;
mod pcap;
mod reminders;
#[cfg_attr(not(feature = "fleet"), path = "roster/absent.rs")]
mod roster;
mod server;
mod session;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bp_safe_adapter::udp::{Agent, Listener, Tap};
use bp_safe_adapter::{Error, Request, Settings, SqliteStore};
use bp_safe_bpsec::{Eid, NodeId, Peers};
use bp_safe_config::expiry::Expiries;
use bp_safe_config::text::{counted, joined};
use bp_safe_config::{Address, Loaded};
use bp_safe_core::Capabilities;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, watch};

use crate::failure::{Failure, Outcome};
use pcap::Capture;
pub(crate) use roster::load;
use server::Server;

/// The agent has threads of its own, so one thread is enough for what surrounds it.
pub(crate) fn block_on(work: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(work);
    // A reload may be stuck on reading a file, which must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// Listens for SIGTERM and SIGINT from this call on, and ends at the first of them.
pub(crate) fn stop_signal() -> Outcome<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Runs the node that `config` describes until a signal stops it.
pub(crate) async fn serve(config: PathBuf, pcap: Option<PathBuf>) -> Outcome {
    // Before the slow steps: an early SIGHUP would otherwise end the process.
    let mut hangup = signal(SignalKind::hangup())?;
    let stop = stop_signal()?;
    // A file size limit must fail a write, and not end the process.
    let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;

    keep_freed_memory();
    let (daemon, server) = Daemon::start(config, pcap.as_deref())?;
    notify::ready();
    let reloads = async {
        while hangup.recv().await.is_some() {
            // `reload` logs its outcome.
            let _ = daemon.reload(None).await;
        }
    };
    tokio::select! {
        () = server.serve(Arc::clone(&daemon)) => {}
        () = reloads => {}
        () = reminders::run(&daemon) => {}
        () = roster::run(&daemon) => {}
        () = stop => {}
    }
    daemon.agent.shutdown().await?;
    tracing::info!("stopped");
    Ok(())
}

/// glibc gives freed memory back to the kernel at once, so that each burst of bundles would fault
/// its pages in again. But it keeps twice the size of the largest block yet freed (mallopt(3)).
fn keep_freed_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(4 << 20)));
}

/// A running node.
struct Daemon {
    agent: Agent,
    /// Held while a config or a roster is applied, so that they apply in order.
    applied: Mutex<Applied>,
    fixed: RestartOnly,
    /// What expires in that config. Kept apart from it, so that `status` does not wait for a reload.
    expiries: watch::Sender<Expiries>,
    roster: roster::Follower,
}

/// The config in use.
struct Applied {
    /// The file that SIGHUP reads.
    path: PathBuf,
    /// The nodes that have a link: destinations and next hops.
    linked: Vec<Peers>,
    capabilities: Capabilities,
}

impl Applied {
    fn of(path: PathBuf, loaded: &Loaded) -> Self {
        let Settings { safe, routes, .. } = &loaded.settings;
        let peers = safe.peers.iter().map(|peer| peer.nodes.clone());
        let routes = routes.iter();
        let ends =
            routes.flat_map(|route| [Some(route.to.clone()), route.via.clone().map(Peers::Node)]);
        Self {
            path,
            linked: ends.flatten().chain(peers).collect(),
            capabilities: safe.capabilities.clone(),
        }
    }
}

/// The settings that only a restart can change.
struct RestartOnly {
    node: NodeId,
    listen: Vec<Address>,
    state: Option<PathBuf>,
    endpoint: Eid,
}

impl RestartOnly {
    fn of(loaded: &Loaded) -> Self {
        Self {
            node: loaded.settings.safe.node.clone(),
            listen: loaded.listen.clone(),
            state: loaded.state.canonicalize().ok(),
            endpoint: loaded.settings.safe.endpoint(),
        }
    }

    fn changed_key(&self, other: &Self) -> Option<&'static str> {
        let keys = [
            ("node", self.node != other.node),
            ("listen", self.listen != other.listen),
            ("state", self.state != other.state),
            ("service", self.endpoint != other.endpoint),
        ];
        keys.into_iter()
            .find_map(|(key, changed)| changed.then_some(key))
    }
}

impl Daemon {
    fn start(config: PathBuf, pcap: Option<&Path>) -> Outcome<(Arc<Self>, Server)> {
        let mut loaded = load(&config)?;
        log_warnings(&loaded);
        // The lock comes first: a second daemon must touch nothing of the first one's.
        let store = SqliteStore::open(&loaded.state)?;
        let roster = roster::Follower::new(&loaded.state);
        roster.follow(roster.add_to(&mut loaded)?);
        let listeners = loaded.listen.iter().map(bind).collect::<Outcome<_>>()?;
        let capture = pcap.map(open_capture).transpose()?;
        let server = Server::bind(&loaded.state)?;

        let (fixed, peers) = (RestartOnly::of(&loaded), peer_count(&loaded));
        let applied = Mutex::new(Applied::of(config, &loaded));
        let expiries = watch::Sender::new(loaded.expiries);
        let state = loaded.state.display();
        let agent = Agent::start_on(listeners, loaded.settings, store, capture).map_err(
            |error| match error {
                Error::Restore(error) => Failure::Failed(format!("{state}: {error}")),
                error => Failure::failed(error),
            },
        )?;
        let listening = agent.listening().into_iter();
        let place = match joined(listening.map(|(transport, it)| transport.address(it))) {
            _ if fixed.listen.is_empty() => "no address".to_owned(),
            addresses => addresses,
        };
        tracing::info!("{} is listening on {place}, with {peers}", fixed.node);
        let daemon = Self {
            agent,
            applied,
            fixed,
            expiries,
            roster,
        };
        Ok((Arc::new(daemon), server))
    }

    /// Applies `path`, or the config in use, and gives its warnings. A failure changes nothing.
    async fn reload(self: &Arc<Self>, path: Option<PathBuf>) -> Outcome<Vec<String>> {
        let mut applied = self.applied.lock().await;
        let path = path.unwrap_or_else(|| applied.path.clone());
        self.apply(&path, &mut applied)
            .await
            .inspect_err(|failure| {
                tracing::error!("reload failed, and the running config stays: {failure}");
            })
    }

    async fn apply(self: &Arc<Self>, path: &Path, applied: &mut Applied) -> Outcome<Vec<String>> {
        let (owned, daemon) = (path.to_owned(), Arc::clone(self));
        let loading = tokio::task::spawn_blocking(move || {
            let mut loaded = load(&owned)?;
            Outcome::Ok((daemon.roster.add_to(&mut loaded)?, loaded))
        });
        let (roster, loaded) = loading.await.map_err(Failure::failed)??;
        let next = Applied::of(path.to_owned(), &loaded);
        let path = path.display();
        if let Some(key) = self.fixed.changed_key(&RestartOnly::of(&loaded)) {
            let why = format!("{path}: `{key}` cannot change in a reload; restart the daemon");
            return Err(Failure::Usage(why));
        }
        log_warnings(&loaded);
        let (warnings, peers) = (loaded.warnings(), peer_count(&loaded));
        let outcome = self.agent.reconfigure(loaded.settings).await;
        outcome.map_err(|error| match error {
            Error::Config(_) | Error::Setting(_) => Failure::Usage(format!("{path}: {error}")),
            error => Failure::failed(error),
        })?;
        self.expiries.send_replace(loaded.expiries);
        self.roster.follow(roster);
        tracing::info!("reloaded {path}, with {peers}");
        let before = std::mem::replace(applied, next);
        if before.capabilities != applied.capabilities {
            self.announce().await?;
        }
        Ok(warnings)
    }

    /// Tells the peers of new capabilities. Those are announced once for each primary SA.
    async fn announce(self: &Arc<Self>) -> Outcome {
        let status = self.agent.status().await?;
        let peers = status.engine.peers.into_iter();
        for peer in peers.filter(|peer| peer.primary.is_some()) {
            let (daemon, peer) = (Arc::clone(self), peer.node);
            // The engine logs the outcome, which may be a long time coming.
            tokio::spawn(
                async move { daemon.agent.request(Request::Reauthenticate { peer }).await },
            );
        }
        Ok(())
    }

    async fn set_link(&self, peer: NodeId, up: bool) -> Outcome {
        let applied = self.applied.lock().await;
        if !applied.linked.iter().any(|nodes| nodes.contains(&peer)) {
            return Err(Failure::Failed(format!(
                "{peer} is not a configured peer, and has no route; if it is new, run `bpsafe reload`"
            )));
        }
        drop(applied);
        tracing::info!(%peer, "the link is {}", if up { "up" } else { "down" });
        self.agent.set_link(peer, up).await;
        Ok(())
    }
}

fn bind(listen: &Address) -> Outcome<Listener> {
    let bind = |address| Listener::bind(listen.transport, address).map_err(|it| it.to_string());
    listen.look_up().and_then(bind).map_err(|error| {
        Failure::Failed(format!(
            "cannot listen on {listen}: {error}; check `listen`"
        ))
    })
}

fn open_capture(path: &Path) -> Outcome<Arc<dyn Tap>> {
    let capture = Capture::create(path)
        .map_err(|error| Failure::Failed(format!("cannot write {}: {error}", path.display())))?;
    Ok(Arc::new(capture))
}

fn log_warnings(loaded: &Loaded) {
    for warning in &loaded.setting_warnings {
        tracing::warn!("{warning}");
    }
}

fn peer_count(loaded: &Loaded) -> String {
    counted(loaded.settings.safe.peers.len() as u64, "peer")
}
