//! The demo's two nodes, set up by the code of `init` and `peer add`.

use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_adapter::udp::{Agent, Tap};
use bp_safe_adapter::{Event, SqliteStore};
use bp_safe_bpsec::{Eid, NodeId};
use bp_safe_config::Address;
use bp_safe_core::Config;
use tokio::sync::mpsc;

use super::link::Link;
use crate::commands::{ConfigArg, init, peer};
use crate::control::report::Report;
use crate::failure::{Failure, Outcome};

/// Long enough that a busy machine causes no retransmission.
const RTT: Duration = Duration::from_secs(10);
/// Above the number of PDUs in the whole demo.
const PDU_BACKLOG: usize = 256;

pub(super) struct Node {
    pub(super) name: &'static str,
    pub(super) id: NodeId,
    pub(super) agent: Agent,
    /// What this node sends goes through here.
    pub(super) outgoing: Link,
}

impl Node {
    /// The endpoint of the node's application.
    pub(super) fn endpoint(&self) -> Eid {
        self.id.endpoint(1, "")
    }

    pub(super) async fn report(&self) -> Outcome<Report> {
        let status = self.agent.status().await?;
        Ok(Report::of(status, &Default::default()))
    }
}

/// A PDU that a node has sent.
pub(super) struct SentPdu {
    pub(super) direction: &'static str,
    pub(super) size: usize,
    pub(super) steps: String,
    pub(super) at: std::time::Instant,
}

struct PduRecorder {
    direction: &'static str,
    pdus: mpsc::Sender<SentPdu>,
}

impl Tap for PduRecorder {
    fn event(&self, event: &Event) {
        if let Event::Transmit(transmit) = event {
            // This fails only once the demo is over.
            let _ = self.pdus.try_send(SentPdu {
                direction: self.direction,
                size: transmit.pdu.len(),
                steps: transmit.summary.to_string(),
                at: std::time::Instant::now(),
            });
        }
    }
}

/// A node whose files exist, and which has not started.
struct Prepared {
    name: &'static str,
    id: NodeId,
    folder: std::path::PathBuf,
    socket: UdpSocket,
}

/// Starts nodes A and B in `folder`. Neither makes a move until it is asked to.
pub(super) async fn start(folder: &Path) -> Outcome<(Node, Node, mpsc::Receiver<SentPdu>)> {
    let a = prepare(folder, "A", "ipn:1.0")?;
    let b = prepare(folder, "B", "ipn:2.0")?;
    let (pdus, sent) = mpsc::channel(PDU_BACKLOG);
    let recorder = |direction| PduRecorder {
        direction,
        pdus: pdus.clone(),
    };
    Ok((
        launch(&a, &b, recorder("A -> B")).await?,
        launch(&b, &a, recorder("A <- B")).await?,
        sent,
    ))
}

fn prepare(parent: &Path, name: &'static str, id: &str) -> Outcome<Prepared> {
    let id: NodeId = id.parse().map_err(Failure::failed)?;
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    let listen = Address::from(socket.local_addr()?);
    let folder = parent.join(name);
    init::create(&init::Args::new(folder.clone(), id.clone(), listen))?;
    Ok(Prepared {
        name,
        id,
        folder,
        socket,
    })
}

async fn launch(node: &Prepared, other: &Prepared, recorder: PduRecorder) -> Outcome<Node> {
    let safe = Config::new(other.id.clone()).endpoint();
    let outgoing = Link::open(other.socket.local_addr()?, safe).await?;
    let path = node.folder.join(bp_safe_config::FILE_NAME);
    peer::add(&peer::Args {
        config: ConfigArg { path: path.clone() },
        cert: other.folder.join(init::CERT_FILE),
        address: Some(Address::from(outgoing.socket.local_addr()?)),
        via: None,
        intercept: None,
        rtt: Some(RTT),
        start: Some("on-demand".into()),
        node: None,
        post_quantum: false,
    })?;
    let loaded = bp_safe_config::load(&path)?;
    let store = SqliteStore::open(&loaded.state)?;
    let socket = node.socket.try_clone()?;
    let agent = Agent::start(socket, loaded.settings, store, Some(Arc::new(recorder)));
    Ok(Node {
        name: node.name,
        id: node.id.clone(),
        agent: agent?,
        outgoing,
    })
}
