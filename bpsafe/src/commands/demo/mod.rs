//! `bpsafe demo`: two real nodes on loopback UDP, and a timeline of what they do.
//!
//! Every line reports what was observed. If the nodes misbehave, the demo fails.

mod link;
mod nodes;

use std::fmt::Display;
use std::time::{Duration, Instant};

use bp_safe_adapter::Request;
use bp_safe_bpsec::Bundle;
use tokio::sync::mpsc;

use crate::control::report::{Report, Sa};
use crate::failure::{Failure, Outcome};
use crate::{daemon, terminal};
use nodes::{Node, SentPdu};

/// The demo takes well under a second; this only keeps a fault from hanging it.
const TIME_LIMIT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(2);
/// The SA of a peer whose config names none.
const SA_NAME: &str = "default";

pub(super) fn run() -> Outcome {
    daemon::block_on(async {
        let stop = daemon::stop_signal()?;
        let folder = tempfile::Builder::new().prefix("bpsafe-demo-").tempdir();
        let folder = folder
            .map_err(|error| Failure::Failed(format!("cannot make a temporary folder: {error}")))?;
        let (mut a, mut b, pdus) = nodes::start(folder.path()).await?;
        let mut timeline = Timeline {
            start: Instant::now(),
            pdus,
            shown: 0,
        };
        let outcome = tokio::select! {
            outcome = play(&mut timeline, &mut a, &mut b) => outcome,
            () = tokio::time::sleep(TIME_LIMIT) => Err(Failure::failed("the nodes did not finish in time")),
            () = stop => Err(Failure::failed("interrupted")),
        };
        let stopped = a.agent.shutdown().await.and(b.agent.shutdown().await);
        outcome.and(stopped.map_err(Failure::failed))
    })
}

async fn play(timeline: &mut Timeline, a: &mut Node, b: &mut Node) -> Outcome {
    terminal::line("Two nodes on loopback UDP, with fresh keys and each other's certificates:")?;
    for node in [&*a, &*b] {
        terminal::line(format_args!(
            "  {} is {} at {}",
            node.name,
            node.id,
            node.agent.local_addr()
        ))?;
    }
    let (peer, sa) = (b.id.clone(), Some(SA_NAME.to_owned()));

    terminal::line("\n1. Handshake: authentication (IA), capabilities (CI) and SA creation (SC)")?;
    let connect = Request::Connect {
        peer: peer.clone(),
        sa: sa.clone(),
    };
    negotiate(timeline, [a, b], connect, Some(0)).await?;

    terminal::line("\n2. A payload each way, protected on the wire")?;
    let bundle = send(timeline, a, b, "Hello from A").await?;
    deliver(timeline, a, b, &bundle, "Hello from A").await?;
    let bundle = send(timeline, b, a, "Hello from B").await?;
    deliver(timeline, b, a, &bundle, "Hello from B").await?;

    terminal::line("\n3. A rekey (SR), while the network holds a bundle back")?;
    let late = send(timeline, a, b, "Old key, slow road").await?;
    let rekey = Request::Rekey {
        peer: peer.clone(),
        sa,
    };
    negotiate(timeline, [a, b], rekey, Some(1)).await?;
    let bundle = send(timeline, a, b, "New key").await?;
    deliver(timeline, a, b, &bundle, "New key").await?;

    terminal::line("\n4. The late bundle arrives, and still opens under the old key")?;
    deliver(timeline, a, b, &late, "Old key, slow road").await?;

    terminal::line("\n5. Teardown (ST) erases the keys on both sides")?;
    negotiate(timeline, [a, b], Request::Teardown { peer, sa: None }, None).await?;
    terminal::line("\nTo set up nodes of your own, start with `bpsafe init --help`.")
}

/// Has the first node make a request, and waits until both hold `generation`, or no SA at all.
async fn negotiate(
    timeline: &mut Timeline,
    nodes: [&Node; 2],
    request: Request,
    generation: Option<u32>,
) -> Outcome {
    nodes[0].agent.request(request).await?;
    let mut reports = Vec::new();
    for node in nodes {
        reports.push(loop {
            let report = node.report().await?;
            let quiet = report.peers.iter().all(|peer| {
                peer.activities.is_empty()
                    && peer.other_sas.is_empty()
                    && peer.primary.is_some() == generation.is_some()
            });
            if quiet && secondary(&report).map(|sa| sa.generation) == generation {
                break report;
            }
            tokio::time::sleep(POLL).await;
        });
    }
    nodes
        .iter()
        .zip(&reports)
        .try_for_each(|(node, report)| show_sas(timeline, node.name, report))
}

fn secondary(report: &Report) -> Option<&Sa> {
    report.peers.first()?.sas.first()
}

fn show_sas(timeline: &mut Timeline, name: &str, report: &Report) -> Outcome {
    let primary = report.peers.first().and_then(|peer| peer.primary.as_ref());
    let (Some(primary), Some(sa)) = (primary, secondary(report)) else {
        return timeline.show(name, "holds no SA");
    };
    if sa.generation == 0 {
        let (local, peer, suite) = (&primary.local_sai, &primary.peer_sai, primary.suite);
        timeline.show(
            name,
            format_args!("primary SA   {local}/{peer}, suite {suite}"),
        )?;
    }
    let (local, peer, algorithm) = (&sa.local_sai, &sa.peer_sai, &sa.algorithm);
    let shown = format!("{local}/{peer}, {algorithm}, generation {}", sa.generation);
    timeline.show(name, format_args!("secondary SA {shown}"))
}

/// Sends `text`, and takes its bundle off the wire.
async fn send(timeline: &mut Timeline, from: &mut Node, to: &Node, text: &str) -> Outcome<Vec<u8>> {
    timeline.show(
        from.name,
        format_args!("sends {text:?} to {}", to.endpoint()),
    )?;
    let queued = from.agent.send(from.endpoint(), to.endpoint(), text.into());
    queued.await?;
    let bundle = from.outgoing.intercept().await?;
    if bundle
        .windows(text.len())
        .any(|window| window == text.as_bytes())
    {
        return Err(Failure::failed("the payload went out in clear"));
    }
    let parsed = Bundle::parse(&bundle).map_err(Failure::failed)?;
    let (size, ciphertext) = (bundle.len(), hex::encode(parsed.payload()));
    timeline.show(
        "wire",
        format_args!("bundle of {size} bytes, payload encrypted: {ciphertext:.24}..."),
    )?;
    Ok(bundle)
}

/// Lets a bundle go on, and checks that `text` comes out at the far end.
async fn deliver(
    timeline: &mut Timeline,
    from: &Node,
    to: &Node,
    bundle: &[u8],
    text: &str,
) -> Outcome {
    from.outgoing.let_through(bundle).await?;
    let delivery = to.agent.receive(&to.endpoint()).await?;
    let received = String::from_utf8_lossy(delivery.payload()).into_owned();
    timeline.show(
        to.name,
        format_args!("receives {received:?} from {}", delivery.source()),
    )?;
    delivery.ack().await?;
    if received != text {
        return Err(Failure::failed("the payload changed on its way"));
    }
    Ok(())
}

/// Prints events, each after the PDUs that came before it.
struct Timeline {
    start: Instant,
    pdus: mpsc::Receiver<SentPdu>,
    shown: usize,
}

impl Timeline {
    fn show(&mut self, who: &str, what: impl Display) -> Outcome {
        while let Ok(pdu) = self.pdus.try_recv() {
            self.shown += 1;
            let what = format!("PDU {:<2} {:3} bytes  {}", self.shown, pdu.size, pdu.steps);
            self.line(pdu.at, pdu.direction, what)?;
        }
        self.line(Instant::now(), who, what)
    }

    fn line(&self, at: Instant, who: &str, what: impl Display) -> Outcome {
        let millis = at.saturating_duration_since(self.start).as_millis();
        terminal::line(format_args!("{millis:5} ms  {who:6}  {what}"))
    }
}
