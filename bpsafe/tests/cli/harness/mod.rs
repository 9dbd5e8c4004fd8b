//! Runs commands and daemons. Nothing here sleeps for a fixed time: it waits for conditions.

#[cfg(target_os = "linux")]
mod isolate;
mod node;
mod tap;

use std::env;
use std::ffi::OsStr;
use std::io::{Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

#[cfg(target_os = "linux")]
pub(crate) use isolate::{isolated, sh};
pub(crate) use node::{Node, connect, connected_pair, pair, tapped_pair};
pub(crate) use tap::Tap;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_bpsafe");

/// The binary under test: this build's, or the one that `BPSAFE_BINARY` names.
pub(crate) fn binary() -> String {
    env::var("BPSAFE_BINARY").unwrap_or_else(|_| BINARY.to_owned())
}

/// Long enough for a loaded machine. Only a failing test waits this long.
pub(crate) const DEADLINE: Duration = Duration::from_secs(90);

/// Polls until `probe` gives a value, or `None` at the deadline.
pub(crate) fn poll<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    let mut pause = Duration::from_millis(2);
    while start.elapsed() < DEADLINE {
        if let Some(value) = probe() {
            return Some(value);
        }
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
    }
    None
}

/// Waits until `condition` holds, and panics at the deadline.
#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let held = poll(|| condition().then_some(()));
    assert!(held.is_some(), "timed out waiting until {what}");
}

/// One run of the binary, not yet started.
pub(crate) struct Invocation {
    command: Command,
    input: Vec<u8>,
}

/// Prepares `bpsafe ARGS`.
pub(crate) fn bpsafe(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Invocation {
    program(&binary(), args)
}

/// Prepares any other program.
pub(crate) fn program(name: &str, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Invocation {
    let mut command = Command::new(name);
    command.args(args);
    Invocation {
        command,
        input: Vec::new(),
    }
}

impl Invocation {
    pub(crate) fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.command.arg(arg);
        self
    }

    pub(crate) fn stdin(mut self, input: impl AsRef<[u8]>) -> Self {
        self.input = input.as_ref().to_vec();
        self
    }

    pub(crate) fn dir(mut self, dir: impl AsRef<Path>) -> Self {
        self.command.current_dir(dir);
        self
    }

    pub(crate) fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Runs to the end.
    #[track_caller]
    pub(crate) fn run(self) -> Output {
        self.run_into(Stdio::piped())
    }

    /// Runs with a standard output that nobody reads, as after `| head` has exited.
    #[track_caller]
    pub(crate) fn run_with_closed_output(self) -> Output {
        let (socket, reader) = std::os::unix::net::UnixStream::pair().unwrap();
        // Unlike closing, this also holds for copies that another test's fork has made.
        socket.shutdown(std::net::Shutdown::Write).unwrap();
        drop(reader);
        self.run_into(std::os::fd::OwnedFd::from(socket).into())
    }

    #[track_caller]
    fn run_into(mut self, stdout: Stdio) -> Output {
        let command = self.command.stdin(Stdio::piped()).stdout(stdout);
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        // A command may rightly exit without reading its input.
        thread::spawn(move || drop(stdin.write_all(&self.input)));
        let (stdout, stderr) = (collect(child.stdout.take()), collect(child.stderr.take()));
        let Some(status) = poll(|| child.try_wait().unwrap()) else {
            child.kill().unwrap();
            child.wait().unwrap();
            panic!("{:?} did not end", self.command);
        };
        let bytes = stdout.join().unwrap();
        let stderr = String::from_utf8_lossy(&stderr.join().unwrap()).into_owned();
        assert!(!stderr.contains("panicked at"), "{stderr}");
        Output {
            code: status.code().unwrap_or(-1),
            stdout: String::from_utf8_lossy(&bytes).into_owned(),
            bytes,
            stderr,
        }
    }
}

fn collect(pipe: Option<impl Read + Send + 'static>) -> thread::JoinHandle<Vec<u8>> {
    thread::spawn(move || {
        let mut data = Vec::new();
        if let Some(mut pipe) = pipe {
            pipe.read_to_end(&mut data).unwrap();
        }
        data
    })
}

/// What a finished command left.
pub(crate) struct Output {
    /// The exit status, or -1 after a signal.
    pub(crate) code: i32,
    pub(crate) stdout: String,
    /// Standard output as it was written.
    pub(crate) bytes: Vec<u8>,
    pub(crate) stderr: String,
}

impl Output {
    /// Asserts exit status 0.
    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        self.exits(0, "")
    }

    /// Asserts the exit status, and that standard error contains `message`.
    #[track_caller]
    pub(crate) fn exits(self, code: i32, message: &str) -> Self {
        assert!(
            self.code == code && self.stderr.contains(message),
            "expected status {code} and {message:?}, got status {} and:\n{}{:.2000}",
            self.code,
            self.stderr,
            self.stdout
        );
        self
    }
}

/// Text as Windows saves it under the name "Unicode".
pub(crate) fn utf16(text: &str) -> Vec<u8> {
    let marked = format!("\u{feff}{text}");
    marked.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// A payload of this size in which a misplaced piece shows.
pub(crate) fn payload(size: usize) -> Vec<u8> {
    (0u32..).flat_map(u32::to_le_bytes).take(size).collect()
}

pub(crate) fn contains(haystack: &[u8], needle: impl AsRef<[u8]>) -> bool {
    let needle = needle.as_ref();
    haystack
        .windows(needle.len())
        .any(|window| window == needle)
}
