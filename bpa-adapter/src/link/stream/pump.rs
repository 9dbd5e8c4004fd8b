//! Moves bytes between an established connection and its protocol.

use std::io;
use std::pin::pin;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};

use super::session::Order;
use super::tcpcl::check_terms;
use super::transfers::{Output, Transfers};
use crate::status::SessionState;

/// The size of a session's input buffer. It holds the longest header that is allowed.
pub(super) const INPUT: usize = 64 << 10;

/// A session reads no more while the agent has this many of its bytes to answer, or this many of
/// all sessions'. Nothing signals the end of the second, so it is looked at again after a pause.
const UNANSWERED: usize = 16 << 20;
const ALL_UNANSWERED: usize = 256 << 20;
const PAUSE: Duration = Duration::from_millis(10);

/// How long the transfers of a session that is ending may take.
const ENDING_TIME: Duration = Duration::from_secs(30);

/// How long the last words on a connection may take.
const FAREWELL_TIME: Duration = Duration::from_millis(500);

const FAR: Duration = Duration::from_secs(86_400);

/// A TCP connection, with or without TLS.
pub(super) trait Connection: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Connection for T {}

/// Why this side ends a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Unspecified,
    Idle,
    Unacceptable,
    Exhausted,
}

/// An established session's protocol. An error ends the session, and says why.
pub(super) trait Protocol: Send {
    /// Takes what it can from the start of `input`, and says how much that was.
    fn read(&mut self, input: &[u8], transfers: &mut Transfers) -> Result<usize, String>;

    /// Adds what is to be sent next. All that it added before has been written.
    fn write(&mut self, output: &mut Output, transfers: &mut Transfers) -> Result<(), String>;

    /// Begins to end the session, unless that has begun.
    fn end(&mut self, cause: Cause, transfers: &mut Transfers);

    /// Why the session is over, once all of its transfers are.
    fn ended(&self, transfers: &Transfers) -> Option<String>;

    /// Adds the last words of a session that is closed before it is over.
    fn farewell(&mut self, _: &mut Output) {}

    /// False while too many answers wait to be written.
    fn wants_input(&self) -> bool {
        true
    }

    /// The longest that either side may stay silent.
    fn keepalive(&self) -> Option<Duration> {
        None
    }

    fn write_keepalive(&self, _: &mut Output) {}
}

/// Runs a session to its end, and says why it ended. That is `Ok` if it ended in good order.
pub(super) async fn run(
    connection: Box<dyn Connection>,
    input: Vec<u8>,
    protocol: &mut dyn Protocol,
    transfers: &mut Transfers,
) -> Result<String, String> {
    let (mut reader, mut writer) = tokio::io::split(connection);
    let mut output = Output::default();
    let halves = (&mut reader, &mut writer);
    let outcome = exchange(halves, input, &mut output, protocol, transfers).await;
    let is_evicted = transfers.session.state.lock().order == Some(Order::Evict);
    protocol.end(Cause::Unspecified, transfers);
    transfers.cut_all();
    transfers.report(Instant::now().into());
    let farewell = async {
        while !output.is_empty() {
            write(&mut writer, &mut output).await?;
        }
        protocol.farewell(&mut output);
        writer.write_all(&output.head).await?;
        writer.shutdown().await?;
        // To close with input unread would reset the connection, and could destroy those words.
        tokio::io::copy(&mut reader, &mut tokio::io::sink()).await
    };
    // An evicted session's file is needed at once.
    let time = if is_evicted {
        Duration::ZERO
    } else {
        FAREWELL_TIME
    };
    let _ = timeout(time, farewell).await;
    outcome
}

async fn exchange(
    (reader, writer): (
        &mut (impl AsyncRead + Unpin),
        &mut (impl AsyncWrite + Unpin),
    ),
    mut input: Vec<u8>,
    output: &mut Output,
    protocol: &mut dyn Protocol,
    transfers: &mut Transfers,
) -> Result<String, String> {
    let session = transfers.session.clone();
    let lost = |error: io::Error| format!("the connection was lost: {error}");
    let (mut read_at, mut written_at) = (Instant::now(), Instant::now());
    let (mut timer, mut is_flushed) = (pin!(sleep(FAR)), true);
    input.reserve_exact(INPUT.saturating_sub(input.len()));
    loop {
        let taken = protocol.read(&input, transfers)?;
        input.drain(..taken);
        transfers.streams.make_room();

        let now = Instant::now();
        let mut deadline = obey(now, protocol, transfers)?;
        if output.is_empty() && is_flushed {
            protocol.write(output, transfers)?;
            if let Some(why) = protocol.ended(transfers).filter(|_| output.is_empty()) {
                return Ok(why);
            }
        }
        if let Some(busy_at) = transfers.report(now.into()) {
            deadline = deadline.min(busy_at.into());
        }

        let is_crowded = session.unanswered.sum() >= ALL_UNANSWERED;
        let is_paused = is_crowded || session.unanswered.get() >= UNANSWERED;
        if is_crowded {
            deadline = deadline.min(now + PAUSE);
        }
        if let Some(interval) = protocol.keepalive() {
            if now >= read_at + 2 * interval && !is_paused {
                protocol.end(Cause::Idle, transfers);
                let silence = 2 * interval.as_secs();
                return Err(format!("nothing has come for {silence} seconds"));
            }
            if now >= written_at + interval {
                if output.is_empty() {
                    protocol.write_keepalive(output);
                }
                written_at = now;
            }
            deadline = deadline.min(written_at + interval);
            if !is_paused {
                deadline = deadline.min(read_at + 2 * interval);
            }
        }
        // A timer that is early costs one more turn, which is less than setting it on each turn.
        if deadline < timer.deadline() || timer.is_elapsed() {
            timer.as_mut().reset(deadline);
        }

        tokio::select! {
            read = reader.read_buf(&mut input), if !is_paused && protocol.wants_input() => {
                match read {
                    Ok(1..) => read_at = Instant::now(),
                    Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                        return Err(lost(error));
                    }
                    _ => return closed(protocol, transfers),
                }
            }
            written = write(writer, output), if !output.is_empty() || !is_flushed => {
                (is_flushed, written_at) = (written.map_err(lost)?, Instant::now());
            }
            () = session.wake.notified() => {}
            () = &mut timer => {}
        }
        // A silence that we have caused is not the peer's.
        if is_paused {
            read_at = Instant::now();
        }
    }
}

/// Does what the session has been told, and says when it next has to look.
fn obey(
    now: Instant,
    protocol: &mut dyn Protocol,
    transfers: &mut Transfers,
) -> Result<Instant, String> {
    let session = transfers.session.clone();
    let mut state = session.state.lock();
    let (order, phase) = (state.order, state.phase);
    let terms = std::mem::take(&mut state.needs_review).then(|| state.terms.clone());
    drop(state);
    if let Some(Err(why)) = terms.map(|terms| check_terms(&transfers.streams, &session, &terms)) {
        protocol.end(Cause::Unacceptable, transfers);
        return Err(why);
    }
    match order {
        Some(Order::Evict) => {
            protocol.end(Cause::Exhausted, transfers);
            return Err("it had to make room for other sessions".into());
        }
        _ if phase == SessionState::Ending => {}
        Some(Order::Retire(at)) if now < at.into() => return Ok(at.into()),
        Some(Order::Retire(_) | Order::Restart) => protocol.end(Cause::Unspecified, transfers),
        None => return Ok(now + FAR),
    }
    let end = Instant::from(session.since()) + ENDING_TIME;
    match now < end {
        true => Ok(end),
        false => Err("it took too long to end".into()),
    }
}

/// How it counts that the other side has closed the connection.
fn closed(protocol: &dyn Protocol, transfers: &Transfers) -> Result<String, String> {
    let why = "the other side closed the connection";
    match (protocol.ended(transfers), transfers.gathered()) {
        (Some(why), _) => Ok(why),
        (None, 0) if transfers.outgoing.is_empty() => Ok(why.into()),
        (None, _) => Err(format!("{why} during a transfer")),
    }
}

/// Writes some of `output` or, if there is none, flushes and gives true. Cancel-safe.
async fn write(writer: &mut (impl AsyncWrite + Unpin), output: &mut Output) -> io::Result<bool> {
    if output.is_empty() {
        return writer.flush().await.map(|()| true);
    }
    match writer.write_vectored(&output.slices()).await? {
        0 => return Err(io::ErrorKind::WriteZero.into()),
        len => output.advance(len),
    }
    Ok(false)
}
