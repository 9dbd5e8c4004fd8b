//! The thread that keeps the bridge's program running, and serves its pipes.

use std::convert::Infallible;
use std::io;
use std::process::Stdio;
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, Eid, Timestamp};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::unix::pipe;
use tokio::time::{Instant, sleep};

use super::frame::{self, Arrival, Unread};
use crate::agent::Shared;
use crate::program::{Fault, Process, Program};
use crate::{Discard, Pdu};

/// The pause before a new start doubles from the first of these to the second. It starts over
/// after a run that has lasted longer than the second.
const PAUSES: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(8)];

/// How often the process is looked at. Its children may keep its pipes open after its end.
const EXIT_CHECK: Duration = Duration::from_secs(2);

const READ_SIZE: usize = 64 << 10;

pub(in crate::agent) async fn run(shared: &Shared) {
    let mut setting = shared.bridge.program.subscribe();
    loop {
        let program = setting.borrow_and_update().clone();
        shared.bridge.state.lock().fault = None;
        tokio::select! {
            _ = setting.changed() => {}
            never = keep_running(shared, program.as_ref()) => match never {},
        }
    }
}

async fn keep_running(shared: &Shared, program: Option<&Program>) -> Infallible {
    let Some(program) = program else {
        return std::future::pending().await;
    };
    let mut pause = Duration::ZERO;
    loop {
        let start = Instant::now();
        let fault = match Run::start(shared, program) {
            Ok(run) => run.serve().await,
            Err(fault) => fault,
        };
        pause = match start.elapsed() > PAUSES[1] {
            true => PAUSES[0],
            false => (2 * pause).clamp(PAUSES[0], PAUSES[1]),
        };
        tracing::error!(reason = "bridge_failed", "the bridge {}", fault.what);
        shared.bridge.state.lock().fault = Some(fault);
        sleep(pause).await;
    }
}

/// One run of the program. Dropping it waits for the end, since the next run needs the endpoint.
struct Run<'a> {
    shared: &'a Shared,
    process: Process,
}

impl<'a> Run<'a> {
    fn start(shared: &'a Shared, program: &Program) -> Result<Self, Fault> {
        let process = program.start("bridge", |command| {
            command.stdin(Stdio::piped()).stdout(Stdio::piped())
        })?;
        let mut state = shared.bridge.state.lock();
        state.status.pid = process.child.as_ref().map(|child| child.id());
        state.status.starts += 1;
        state.fault = None;
        drop(state);
        // The agent may have been restarted, and have lost its keys and rules.
        shared.driver.node().rerun_export_hook();
        Ok(Self { shared, process })
    }

    async fn serve(mut self) -> Fault {
        let (input, output) = match self.pipes() {
            Ok(pipes) => pipes,
            Err(error) => return self.process.fault(format_args!("has no pipes: {error}")),
        };
        let (shared, process) = (self.shared, &mut self.process);
        let exit = async {
            while process.exit().is_none() {
                sleep(EXIT_CHECK).await;
            }
        };
        let invalid = tokio::select! {
            biased;
            invalid = read(shared, output) => invalid,
            () = write(shared, input) => None,
            () = exit => None,
        };
        if let Some(why) = invalid {
            return process.fault(format_args!("wrote what is not [source, PDU]: {why}"));
        }
        match process.await_exit() {
            Some(exit) => process.ended(exit),
            None => process.fault("closed a pipe"),
        }
    }

    fn pipes(&mut self) -> io::Result<(pipe::Sender, pipe::Receiver)> {
        let child = self.process.child.as_mut();
        let pipes = child.and_then(|child| child.stdin.take().zip(child.stdout.take()));
        let (input, output) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
        Ok((
            pipe::Sender::from_owned_fd(input.into())?,
            pipe::Receiver::from_owned_fd(output.into())?,
        ))
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.process.stop();
        self.shared.bridge.state.lock().status.pid = None;
    }
}

/// Ends when the pipe does.
async fn write(shared: &Shared, mut pipe: pipe::Sender) {
    let bridge = &shared.bridge;
    loop {
        let next = {
            let state = &mut *bridge.state.lock();
            state.queue.pop().inspect(|_| state.status.waiting -= 1)
        };
        match next {
            None => bridge.queued.notified().await,
            Some((_, kept_until)) if kept_until < shared.driver.now().elapsed => {
                (shared.driver.node().counters).add(["pdus_dropped", "no_route"], 1);
            }
            Some((item, _)) if pipe.write_all(&item).await.is_err() => return,
            Some(_) => bridge.state.lock().status.sent += 1,
        }
    }
}

/// Ends when the pipe does, or with what is wrong with its contents.
async fn read(shared: &Shared, mut pipe: pipe::Receiver) -> Option<String> {
    let mut buffer = Vec::new();
    loop {
        buffer.reserve(READ_SIZE);
        pipe.read_buf(&mut buffer)
            .await
            .ok()
            .filter(|len| *len > 0)?;
        let mut rest = &buffer[..];
        loop {
            match frame::decode(&mut rest) {
                Ok(arrival) => receive(shared, &arrival),
                Err(Unread::Incomplete) => break,
                Err(Unread::Invalid(why)) => return Some(why),
            }
        }
        buffer.drain(..buffer.len() - rest.len());
        // A flood must leave time for the other pipe.
        tokio::task::yield_now().await;
    }
}

fn receive(shared: &Shared, arrival: &Arrival<'_>) {
    shared.bridge.state.lock().status.received += 1;
    let node = shared.driver.node();
    let source = str::from_utf8(arrival.source).ok();
    let Some(source) = source.and_then(|text| text.parse::<Eid>().ok()) else {
        return drop(node.discard(Discard::NotSafe, &[]));
    };
    let unknown = Timestamp::new(DtnTime(0), 0);
    // A refusal has been logged and counted.
    let _ = node.handle_pdu(Pdu::new(
        source,
        node.endpoint(),
        unknown,
        arrival.pdu.to_vec(),
    ));
}
