//! One command's conversation with the daemon.

use std::collections::VecDeque;
use std::fmt::Display;
use std::path::PathBuf;
use std::pin::Pin;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_adapter::udp::{Delivery, MAX_PAYLOAD, Progress, Sending};
use bp_safe_adapter::{self as adapter, StoreError};
use bp_safe_bpsec::Eid;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::UnixStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::{Daemon, advice};
use crate::control::report::Report;
use crate::control::{MAX_REQUEST, Operation, Reply, Request, buffer, encode};
use crate::failure::{Failure, Outcome};

/// A command has its whole payload before it announces it, so this much time is ample.
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(60);

/// A reader is given further payloads while it has fewer than this many, of fewer than this many
/// bytes. No other reader can have them meanwhile.
const TAKEN_PAYLOADS: u64 = 64;
const TAKEN_BYTES: usize = 128 << 10;

const WRITE_BUFFER: usize = 32 << 10;

type OnDisk = Pin<Box<dyn Future<Output = Result<(), StoreError>> + Send>>;

pub(super) struct Session {
    stream: BufReader<UnixStream>,
    daemon: Arc<Daemon>,
    uploads: Arc<Semaphore>,
    /// Handed to the client, and not yet acknowledged.
    taken: VecDeque<Delivery>,
    /// Why the payload after those could not be taken.
    unreported: Option<adapter::Error>,
    last_acknowledgement: Option<OnDisk>,
}

impl Session {
    /// Serves requests until the client leaves or one fails.
    pub(super) async fn run(stream: UnixStream, daemon: Arc<Daemon>, uploads: Arc<Semaphore>) {
        let mut session = Self {
            stream: BufReader::new(stream),
            daemon,
            uploads,
            taken: VecDeque::new(),
            unreported: None,
            last_acknowledgement: None,
        };
        while let Ok(length) = session.stream.read_u32().await {
            if let Err(failure) = session.serve(length as usize).await {
                // The client may be gone, and then there is nobody to tell.
                let _ = session.reply(&Reply::Failed(failure)).await;
                return;
            }
        }
    }

    async fn serve(&mut self, length: usize) -> Outcome {
        let json = self.read(length, MAX_REQUEST).await?;
        let request = serde_json::from_slice(&json).map_err(|_| {
            Failure::failed(
                "the daemon does not understand this; restart it if bpsafe was upgraded",
            )
        })?;
        let daemon = Arc::clone(&self.daemon);
        match request {
            Request::Status => {
                let status = daemon.agent.status().await?;
                let expiries = daemon
                    .expiries
                    .borrow()
                    .with_presented(&status.engine.peers);
                let mut report = Report::of(status, &expiries);
                report.roster = daemon.roster.report().map(Box::new);
                return self.reply(&Reply::Status(Box::new(report))).await;
            }
            Request::Reload { config } => {
                let warnings = daemon.reload(Some(PathBuf::from(config))).await?;
                return self.reply(&Reply::Reloaded { warnings }).await;
            }
            Request::Operate {
                operation,
                peer,
                sa,
            } => {
                let peer = parse(&peer)?;
                let outcome = daemon.agent.request(match operation {
                    Operation::Connect => adapter::Request::Connect { peer, sa },
                    Operation::Rekey => adapter::Request::Rekey { peer, sa },
                    Operation::Teardown => adapter::Request::Teardown { peer, sa },
                    Operation::Reauthenticate => adapter::Request::Reauthenticate { peer },
                });
                self.unless_abandoned(outcome)
                    .await?
                    .map_err(|error| advice::on_request(&error, &daemon.fixed.node))?;
            }
            Request::Link { peer, up } => daemon.set_link(parse(&peer)?, up).await?,
            Request::Send {
                from,
                to,
                size,
                wait,
            } => {
                let sending = self.queue(parse(&from)?, parse(&to)?, size).await?;
                if wait {
                    self.follow(sending).await?;
                }
            }
            Request::Ping { to, size, timeout } => {
                let to = parse(&to)?;
                let time = self.unless_abandoned(daemon.agent.ping(&to, size, timeout));
                if let Some(time) = time.await?? {
                    return self.reply(&Reply::Returned(time)).await;
                }
            }
            Request::Take {
                endpoint,
                wait,
                more,
            } => return self.take(&parse(&endpoint)?, wait, more).await,
            Request::Acknowledge => {
                if let Some(delivery) = self.taken.pop_front() {
                    self.last_acknowledgement = Some(Box::pin(delivery.ack()));
                }
                return Ok(());
            }
            Request::Settle => {
                self.taken.clear();
                if let Some(on_disk) = self.last_acknowledgement.take() {
                    on_disk.await?;
                }
            }
        }
        self.reply(&Reply::Done).await
    }

    async fn queue(&mut self, from: Eid, to: Eid, size: usize) -> Outcome<Sending> {
        let uploads = Arc::clone(&self.uploads);
        let share = uploads.acquire_many(size.min(MAX_PAYLOAD) as u32);
        let _share = share.await.map_err(Failure::failed)?;
        let payload = timeout(UPLOAD_TIMEOUT, self.read(size, MAX_PAYLOAD)).await;
        let payload = payload
            .map_err(|_| Failure::failed("the payload did not reach the daemon in time"))??;
        let sending = self.daemon.agent.send(from, to, payload).await;
        sending.map_err(|error| advice::on_send(&error, &self.daemon.fixed.node))
    }

    async fn follow(&mut self, mut sending: Sending) -> Outcome {
        loop {
            match self.unless_abandoned(sending.changed()).await? {
                Progress::Sending { sent, total } => {
                    self.reply(&Reply::Progress { sent, total }).await?;
                }
                Progress::Sent => return Ok(()),
                Progress::Dropped(why) => {
                    return Err(Failure::failed(format_args!(
                        "the bundle was not sent: {why}"
                    )));
                }
                _ => {}
            }
        }
    }

    async fn take(&mut self, endpoint: &Eid, wait: Option<Duration>, more: u64) -> Outcome {
        self.taken.clear();
        let daemon = Arc::clone(&self.daemon);
        let explain = |error| advice::on_request(&error, &daemon.fixed.node);
        if let Some(error) = self.unreported.take() {
            return Err(explain(error));
        }
        let arrival = timeout(
            wait.unwrap_or(Duration::MAX),
            daemon.agent.receive(endpoint),
        );
        let Ok(delivery) = self.unless_abandoned(arrival).await? else {
            return self.reply(&Reply::Done).await;
        };
        let delivery = delivery.map_err(explain)?;
        let mut len = delivery.payload().len();
        let mut taken = VecDeque::from([delivery]);
        while len < TAKEN_BYTES
            && taken.len() as u64 <= more.min(TAKEN_PAYLOADS - 1)
            && self.unreported.is_none()
        {
            tokio::select! {
                biased;
                next = daemon.agent.receive(endpoint) => match next {
                    Ok(delivery) => {
                        len += delivery.payload().len();
                        taken.push_back(delivery);
                    }
                    Err(error) => self.unreported = Some(error),
                },
                () = async {} => break,
            }
        }
        // Short payloads go in one write, so that the command wakes once.
        let mut writer = BufWriter::with_capacity(WRITE_BUFFER, self.stream.get_mut());
        for (delivery, more) in taken.iter().zip((0..taken.len()).rev()) {
            let size = delivery.payload().len();
            let message = encode(&Reply::Payload { size, more })?;
            writer.write_all(&message).await?;
            writer.write_all(delivery.payload()).await?;
        }
        writer.flush().await?;
        self.taken = taken;
        Ok(())
    }

    /// Waits for `work`, but not for a client that has left. A client says nothing while it waits,
    /// so anything from it is the end. `work` is polled first, so it always starts.
    async fn unless_abandoned<T>(&mut self, work: impl Future<Output = T>) -> Outcome<T> {
        tokio::select! {
            biased;
            result = work => Ok(result),
            _ = self.stream.read_u8() => Err(Failure::failed("the command left")),
        }
    }

    async fn read(&mut self, length: usize, limit: usize) -> Outcome<Vec<u8>> {
        let mut bytes = buffer(length, limit)?;
        self.stream.read_exact(&mut bytes).await?;
        Ok(bytes)
    }

    async fn reply(&mut self, reply: &Reply) -> Outcome {
        Ok(self.stream.write_all(&encode(reply)?).await?)
    }
}

fn parse<T: FromStr<Err: Display>>(text: &str) -> Outcome<T> {
    text.parse().map_err(Failure::usage)
}
