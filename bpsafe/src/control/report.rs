//! The form of `status --json`. Scripts rely on every field, so none is ever renamed or removed.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::time::Duration;

use bp_safe_adapter as adapter;
use bp_safe_bpsec::Usage;
use bp_safe_config::expiry::{Expiries, Item};
use bp_safe_config::{clock, target_name};
use bp_safe_core::{ActivityStatus, PeerStatus, PrimaryStatus, SaState, SaStatus};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) node: String,
    /// The first of `listeners`, without its scheme.
    pub(crate) listen: Option<SocketAddr>,
    #[serde(default)]
    pub(crate) listeners: Vec<String>,
    #[serde(default)]
    pub(crate) sessions: Vec<Session>,
    /// Set on a gateway.
    #[serde(default)]
    pub(crate) agent: Option<Agent>,
    /// Why the state cannot be written at present.
    pub(crate) store_failure: Option<String>,
    /// Why the export hook has not loaded the present keys.
    #[serde(default)]
    pub(crate) export_hook_failure: Option<String>,
    #[serde(default)]
    pub(crate) bridge: Option<Bridge>,
    pub(crate) peers: Vec<Peer>,
    /// Bundles that wait on a node that is no peer.
    pub(crate) waiting: Vec<Waiting>,
    pub(crate) reassembling: Reassembling,
    pub(crate) counters: BTreeMap<String, u64>,
    /// By how much the date is behind one at which this node has already run.
    #[serde(default)]
    pub(crate) clock_behind_s: Option<f64>,
    #[serde(default)]
    pub(crate) expiries: Vec<Expiry>,
    /// Null unless the config has a `[roster]`.
    #[serde(default)]
    pub(crate) roster: Option<Box<super::roster::Report>>,
}

/// The program that carries PDUs through another agent.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Bridge {
    /// Set while it runs.
    pub(crate) pid: Option<u32>,
    pub(crate) failure: Option<String>,
    pub(crate) starts: u64,
    pub(crate) sent: u64,
    pub(crate) received: u64,
    pub(crate) waiting: u64,
}

/// A certificate or revocation list that has an end.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Expiry {
    pub(crate) kind: String,
    pub(crate) file: Option<String>,
    pub(crate) peer: Option<String>,
    pub(crate) subject: String,
    pub(crate) expires: String,
    /// The same, counted from 1970.
    pub(crate) expires_unix_s: u64,
    /// Set once the end is near.
    pub(crate) warning: Option<String>,
}

/// The agent's side of a gateway. Its addresses are written as in a config.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Agent {
    pub(crate) address: Option<String>,
    pub(crate) ports: Vec<AgentPort>,
    pub(crate) last_heard_s: Option<f64>,
    pub(crate) failure: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct AgentPort {
    pub(crate) listen: String,
    pub(crate) next_hop: Option<String>,
}

/// A TCPCL or MTCP session.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) transport: String,
    pub(crate) address: SocketAddr,
    /// `active` if this node opens it, and otherwise `passive`.
    pub(crate) role: String,
    pub(crate) state: String,
    pub(crate) age_s: f64,
    pub(crate) local_node: String,
    pub(crate) node: Option<String>,
    pub(crate) tls: bool,
    pub(crate) bundles_sent: u64,
    pub(crate) bytes_sent: u64,
    pub(crate) bundles_received: u64,
    pub(crate) bytes_received: u64,
    pub(crate) failure: Option<String>,
}

/// The bundles that lack some of their fragments.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Reassembling {
    pub(crate) bundles: u64,
    pub(crate) bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub(crate) node: String,
    pub(crate) state: String,
    pub(crate) link_up: bool,
    pub(crate) address: Option<SocketAddr>,
    /// The scheme of that address.
    #[serde(default)]
    pub(crate) transport: Option<String>,
    #[serde(default)]
    pub(crate) bridged: bool,
    pub(crate) last_heard_s: Option<f64>,
    pub(crate) link_failure: Option<String>,
    /// There are keys to send under, and all of them come from a hybrid key exchange.
    #[serde(default)]
    pub(crate) hybrid: bool,
    pub(crate) primary: Option<Primary>,
    pub(crate) other_primaries: usize,
    /// The SAs that can send.
    pub(crate) sas: Vec<Sa>,
    /// The SAs that cannot.
    pub(crate) other_sas: Vec<Sa>,
    pub(crate) activities: Vec<Activity>,
    pub(crate) waiting: Vec<Waiting>,
    pub(crate) last_failure: Option<LastFailure>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Primary {
    pub(crate) local_sai: String,
    pub(crate) peer_sai: String,
    pub(crate) suite: i64,
    pub(crate) generation: u32,
    pub(crate) initiator: bool,
    pub(crate) age_s: f64,
    pub(crate) rekey_in_s: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Sa {
    pub(crate) name: String,
    pub(crate) local_sai: String,
    pub(crate) peer_sai: String,
    pub(crate) generation: u32,
    pub(crate) state: String,
    pub(crate) mode: String,
    pub(crate) local: String,
    pub(crate) remote: String,
    pub(crate) targets: Vec<String>,
    pub(crate) algorithm: String,
    #[serde(default)]
    pub(crate) hybrid: bool,
    pub(crate) valid_from: Option<String>,
    pub(crate) valid_until: Option<String>,
    pub(crate) age_s: f64,
    pub(crate) rekey_in_s: Option<f64>,
    /// Use of the sending key.
    pub(crate) operations: u64,
    pub(crate) bytes: u64,
    pub(crate) receive_keys: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Activity {
    pub(crate) step: String,
    pub(crate) waiting_s: f64,
    pub(crate) retransmissions: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Waiting {
    pub(crate) node: String,
    pub(crate) reason: String,
    pub(crate) bundles: u64,
    pub(crate) bytes: u64,
    pub(crate) oldest_s: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LastFailure {
    pub(crate) message: String,
    pub(crate) ago_s: f64,
}

/// Seconds, to the millisecond.
fn seconds(duration: Duration) -> f64 {
    duration.as_millis() as f64 / 1000.0
}

impl Report {
    pub(crate) fn of(status: adapter::Status, expiries: &Expiries) -> Self {
        let expiry = |(item, end): (&Item, u64)| Expiry {
            kind: item.kind.label().to_owned(),
            file: item.file.clone(),
            peer: item.peer.clone(),
            subject: item.subject.clone(),
            expires: clock::format_unix(end),
            expires_unix_s: end,
            warning: expiries.warning(item, end),
        };
        let of_engine = &status.engine.peers;
        let mut peers: Vec<_> = of_engine.iter().map(|it| Peer::of(it, &status)).collect();
        let positions: HashMap<_, _> = of_engine.iter().map(|it| &it.node).zip(0..).collect();
        let mut waiting = Vec::new();
        for queue in &status.waiting {
            let list = positions
                .get(&queue.peer)
                .map_or(&mut waiting, |&at| &mut peers[at].waiting);
            list.push(Waiting {
                node: queue.peer.to_string(),
                reason: queue.reason.label().to_owned(),
                bundles: queue.bundles as u64,
                bytes: queue.bytes as u64,
                oldest_s: seconds(queue.oldest),
            });
        }
        Self {
            node: status.engine.node.to_string(),
            listen: status.listening.first().map(|(_, address)| *address),
            listeners: (status.listening.iter())
                .map(|(transport, address)| transport.address(address))
                .collect(),
            sessions: status.sessions.iter().map(Session::of).collect(),
            agent: status.gateway.map(Agent::of),
            store_failure: status.store_failure.map(|error| error.to_string()),
            export_hook_failure: status.export_hook_failure,
            bridge: status.bridge.map(|bridge| Bridge {
                pid: bridge.pid,
                failure: bridge.failure,
                starts: bridge.starts,
                sent: bridge.sent,
                received: bridge.received,
                waiting: bridge.waiting,
            }),
            peers,
            waiting,
            reassembling: Reassembling {
                bundles: status.reassembling.0 as u64,
                bytes: status.reassembling.1 as u64,
            },
            counters: status.counters,
            clock_behind_s: status.engine.clock_behind.map(seconds),
            expiries: expiries.iter().map(expiry).collect(),
            roster: None,
        }
    }
}

impl Peer {
    fn of(peer: &PeerStatus, status: &adapter::Status) -> Self {
        let usage = &status.usage;
        let path = status.paths.get(&peer.node).cloned().unwrap_or_default();
        let sas = |sending: bool| {
            let chosen = peer
                .sas
                .iter()
                .filter(|sa| (sa.state == SaState::Active) == sending);
            chosen
                .map(|sa| Sa::of(sa, usage.get(&sa.local_sai).copied().unwrap_or_default()))
                .collect()
        };
        Self {
            node: peer.node.to_string(),
            state: peer.state.label().to_owned(),
            link_up: peer.link_up,
            address: path.address,
            transport: path.address.map(|_| path.transport.scheme().to_owned()),
            bridged: path.is_bridged,
            last_heard_s: path.last_heard.map(seconds),
            link_failure: path.failure,
            hybrid: peer.hybrid,
            primary: peer.primary.as_ref().map(Primary::of),
            other_primaries: peer.other_primaries,
            sas: sas(true),
            other_sas: sas(false),
            activities: peer.activities.iter().map(Activity::of).collect(),
            waiting: Vec::new(),
            last_failure: peer
                .last_failure
                .as_ref()
                .map(|(failure, ago)| LastFailure {
                    message: failure.to_string(),
                    ago_s: seconds(*ago),
                }),
        }
    }
}

impl Agent {
    fn of(gateway: adapter::GatewayStatus) -> Self {
        let port = |port: &adapter::GatewayPort| AgentPort {
            listen: port.transport.address(port.address),
            next_hop: port.next_hop.as_ref().map(ToString::to_string),
        };
        Self {
            address: gateway.address.map(|it| gateway.transport.address(it)),
            ports: gateway.ports.iter().map(port).collect(),
            last_heard_s: gateway.last_heard.map(seconds),
            failure: gateway.failure,
        }
    }
}

impl Session {
    fn of(session: &adapter::SessionStatus) -> Self {
        Self {
            transport: session.transport.scheme().to_owned(),
            address: session.remote,
            role: if session.is_active {
                "active"
            } else {
                "passive"
            }
            .to_owned(),
            state: session.state.label().to_owned(),
            age_s: seconds(session.age),
            local_node: session.local_node.to_string(),
            node: session.node.as_ref().map(ToString::to_string),
            tls: session.tls,
            bundles_sent: session.bundles_sent,
            bytes_sent: session.bytes_sent,
            bundles_received: session.bundles_received,
            bytes_received: session.bytes_received,
            failure: session.failure.clone(),
        }
    }
}

impl Primary {
    fn of(primary: &PrimaryStatus) -> Self {
        Self {
            local_sai: hex::encode(primary.local_sai.as_bytes()),
            peer_sai: hex::encode(primary.peer_sai.as_bytes()),
            suite: primary.suite,
            generation: primary.generation.0,
            initiator: primary.initiator,
            age_s: seconds(primary.age),
            rekey_in_s: primary.rekey_in.map(seconds),
        }
    }
}

impl Sa {
    fn of(sa: &SaStatus, usage: Usage) -> Self {
        let terms = &sa.terms;
        Self {
            name: sa.name.clone(),
            local_sai: hex::encode(sa.local_sai.as_bytes()),
            peer_sai: hex::encode(sa.peer_sai.as_bytes()),
            generation: sa.generation.0,
            state: sa.state.label().to_owned(),
            mode: terms.mode.to_string(),
            local: terms.local.to_string(),
            remote: terms.remote.to_string(),
            targets: terms.targets.iter().copied().map(target_name).collect(),
            algorithm: terms.protection.algorithm.to_string(),
            hybrid: sa.hybrid,
            valid_from: terms.validity.map(|interval| interval.start.to_string()),
            valid_until: terms.validity.map(|interval| interval.end.to_string()),
            age_s: seconds(sa.age),
            rekey_in_s: sa.rekey_in.map(seconds),
            operations: usage.operations,
            bytes: usage.bytes,
            receive_keys: sa.receive_keys,
        }
    }
}

impl Activity {
    fn of(activity: &ActivityStatus) -> Self {
        Self {
            step: activity.step.to_string(),
            waiting_s: seconds(activity.waiting),
            retransmissions: activity.retransmissions,
        }
    }
}
