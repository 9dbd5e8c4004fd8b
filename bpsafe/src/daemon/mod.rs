//! `bpsafe run`: the UDP agent, its control socket and its signals.

mod notify;
mod pcap;

use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bp_safe_adapter::udp::{Agent, Tap};
use bp_safe_adapter::{Error, SqliteStore};
use bp_safe_bpsec::{NodeId, Peers};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Mutex;

use crate::config::{self, ConfigArg, Loaded};
use crate::control::Server;
use crate::failure::{Failure, Outcome};
use crate::log::{self, Log};
use crate::sheet::counted;
use pcap::Capture;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Write every datagram to a capture that Wireshark opens
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    #[command(flatten)]
    log: log::Args,
}

pub(crate) fn run(args: Args) -> Outcome {
    let log = Log::install(args.log)?;
    let outcome = block_on(serve(args));
    log.flush();
    outcome.map_err(|failure| {
        tracing::error!("{failure}");
        Failure::Logged(failure.exit_status())
    })
}

/// The agent has threads of its own, so one thread is enough for what surrounds it.
pub(crate) fn block_on(work: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let runtime = runtime.map_err(Failure::failed)?;
    let outcome = runtime.block_on(work);
    // A reload may be stuck on a name lookup, which must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn serve(args: Args) -> Outcome {
    // Before the slow steps: an early SIGHUP would otherwise end the process.
    let listen_for = |kind| signal(kind).map_err(Failure::failed);
    let mut hangup = listen_for(SignalKind::hangup())?;
    let mut terminate = listen_for(SignalKind::terminate())?;
    let mut interrupt = listen_for(SignalKind::interrupt())?;
    // A file size limit must fail a write, and not end the process.
    let _file_too_large = listen_for(SignalKind::from_raw(libc::SIGXFSZ))?;

    let (daemon, server) = Daemon::start(args)?;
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
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    daemon.agent.shutdown().await.map_err(Failure::failed)?;
    tracing::info!("stopped");
    Ok(())
}

/// A running node.
pub(crate) struct Daemon {
    pub(crate) agent: Agent,
    /// Held during a reload, so that reloads apply in order.
    applied: Mutex<Applied>,
    fixed: Fixed,
}

/// The config in use.
struct Applied {
    /// The file that SIGHUP reads.
    path: PathBuf,
    /// The nodes that have a link: destinations and next hops.
    linked: Vec<Peers>,
}

impl Applied {
    fn of(path: PathBuf, loaded: &Loaded) -> Self {
        let peers = loaded
            .settings
            .safe
            .peers
            .iter()
            .map(|peer| peer.nodes.clone());
        let routes = loaded.settings.routes.iter();
        let ends =
            routes.flat_map(|route| [Some(route.to.clone()), route.via.clone().map(Peers::Node)]);
        Self {
            path,
            linked: ends.flatten().chain(peers).collect(),
        }
    }
}

/// The settings that only a restart can change.
struct Fixed {
    node: NodeId,
    listen: SocketAddr,
    state: Option<PathBuf>,
}

impl Fixed {
    fn of(loaded: &Loaded) -> Self {
        Self {
            node: loaded.settings.safe.node.clone(),
            listen: loaded.listen,
            state: loaded.state.canonicalize().ok(),
        }
    }

    fn changed_key(&self, other: &Self) -> Option<&'static str> {
        let keys = [
            ("node", self.node != other.node),
            ("listen", self.listen != other.listen),
            ("state", self.state != other.state),
        ];
        keys.into_iter()
            .find_map(|(key, changed)| changed.then_some(key))
    }
}

impl Daemon {
    fn start(args: Args) -> Outcome<(Arc<Self>, Server)> {
        let loaded = config::load(&args.config.path)?;
        log_warnings(&loaded);
        // The lock comes first: a second daemon must touch nothing of the first one's.
        let store = SqliteStore::open(&loaded.state).map_err(Failure::failed)?;
        let socket = UdpSocket::bind(loaded.listen).map_err(|error| {
            Failure::Failed(format!(
                "cannot listen on {}: {error}; check `listen`",
                loaded.listen
            ))
        })?;
        let capture = args.pcap.as_deref().map(open_capture).transpose()?;
        let server = Server::bind(&loaded.state)?;

        let (fixed, peers) = (Fixed::of(&loaded), peer_count(&loaded));
        let applied = Mutex::new(Applied::of(args.config.path, &loaded));
        let state = loaded.state.display();
        let agent =
            Agent::start(socket, loaded.settings, store, capture).map_err(|error| match error {
                Error::Restore(error) => Failure::Failed(format!("{state}: {error}")),
                error => Failure::failed(error),
            })?;
        tracing::info!(
            "{} is listening on {}, with {peers}",
            fixed.node,
            agent.local_addr()
        );
        Ok((
            Arc::new(Self {
                agent,
                applied,
                fixed,
            }),
            server,
        ))
    }

    /// Applies `path`, or the config in use, and gives its warnings. A failure changes nothing.
    pub(crate) async fn reload(&self, path: Option<PathBuf>) -> Outcome<Vec<String>> {
        let mut applied = self.applied.lock().await;
        let path = path.unwrap_or_else(|| applied.path.clone());
        self.apply(&path, &mut applied)
            .await
            .inspect_err(|failure| {
                tracing::error!("reload failed, and the running config stays: {failure}");
            })
    }

    async fn apply(&self, path: &Path, applied: &mut Applied) -> Outcome<Vec<String>> {
        let owned = path.to_owned();
        let loading = tokio::task::spawn_blocking(move || config::load(&owned));
        let loaded = loading.await.map_err(Failure::failed)??;
        let next = Applied::of(path.to_owned(), &loaded);
        let path = path.display();
        if let Some(key) = self.fixed.changed_key(&Fixed::of(&loaded)) {
            let why = format!("{path}: `{key}` cannot change in a reload; restart the daemon");
            return Err(Failure::Usage(why));
        }
        let (warnings, peers) = (log_warnings(&loaded), peer_count(&loaded));
        self.agent
            .reconfigure(loaded.settings)
            .await
            .map_err(Failure::failed)?;
        *applied = next;
        tracing::info!("reloaded {path}, with {peers}");
        Ok(warnings)
    }

    pub(crate) async fn set_link(&self, peer: NodeId, up: bool) -> Outcome {
        if !self
            .applied
            .lock()
            .await
            .linked
            .iter()
            .any(|nodes| nodes.contains(&peer))
        {
            return Err(Failure::Failed(format!(
                "{peer} is not a configured peer, and has no route"
            )));
        }
        tracing::info!(%peer, "the link is {}", if up { "up" } else { "down" });
        self.agent.set_link(peer, up).await;
        Ok(())
    }
}

fn open_capture(path: &Path) -> Outcome<Arc<dyn Tap>> {
    match Capture::create(path) {
        Ok(capture) => Ok(Arc::new(capture)),
        Err(error) => Err(Failure::Failed(format!(
            "cannot write {}: {error}",
            path.display()
        ))),
    }
}

fn log_warnings(loaded: &Loaded) -> Vec<String> {
    let warnings: Vec<String> = loaded.warnings.iter().map(ToString::to_string).collect();
    for warning in &warnings {
        tracing::warn!("{warning}");
    }
    warnings
}

fn peer_count(loaded: &Loaded) -> String {
    counted(loaded.settings.safe.peers.len() as u64, "peer")
}
