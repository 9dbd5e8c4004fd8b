//! Other programs that a node runs: the export hook and the bridge.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use crate::sync::Lock;

/// The most bytes in one line of a program's standard error. A longer line is split.
const MAX_LINE: u64 = 512;

/// How long a program has to end by itself, before it is killed.
const GRACE: Duration = Duration::from_secs(1);

/// A program and its arguments. No shell reads them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Program {
    /// Its file. A bare name is looked for in `PATH`.
    pub path: PathBuf,
    /// Its arguments.
    pub args: Vec<OsString>,
    /// Its working directory. By default it is that of this process.
    pub directory: Option<PathBuf>,
}

impl Program {
    /// A program with no arguments.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            args: Vec::new(),
            directory: None,
        }
    }

    /// Starts it in a process group of its own, and logs its standard error under `reason`. Its
    /// input and output lead nowhere, unless `prepare` changes that.
    pub(crate) fn start(
        &self,
        reason: &'static str,
        prepare: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Result<Process, Fault> {
        let mut command = Command::new(&self.path);
        command.args(&self.args).env_remove("NOTIFY_SOCKET");
        command.stdin(Stdio::null()).stdout(Stdio::null());
        if let Some(directory) = &self.directory {
            command.current_dir(directory);
        }
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let fault = |error: io::Error| Fault {
            what: format!("{:?} cannot be started: {error}", self.path),
            last_line: Arc::default(),
        };
        let command = prepare(&mut command).stderr(Stdio::piped());
        let mut child = command.spawn().map_err(fault)?;
        let stderr = child.stderr.take();
        let process = Process {
            child: Some(child),
            path: self.path.clone(),
            last_line: Arc::default(),
        };
        if let Some(stderr) = stderr {
            let (path, last_line) = (self.path.clone(), Arc::clone(&process.last_line));
            let log = move |line: String| {
                tracing::warn!(reason, "{path:?} says {line:?}");
                *last_line.lock() = line;
            };
            let reader = thread::Builder::new().name("safe-stderr".into());
            reader.spawn(|| each_line(stderr, log)).map_err(fault)?;
        }
        Ok(process)
    }
}

/// Its path and its arguments, each in quotes.
impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.path)?;
        self.args.iter().try_for_each(|arg| write!(f, " {arg:?}"))
    }
}

fn each_line(pipe: impl Read, handle: impl Fn(String)) {
    let (mut pipe, mut line) = (BufReader::new(pipe), Vec::new());
    while let Ok(1..) = (&mut pipe).take(MAX_LINE).read_until(b'\n', &mut line) {
        if !line.trim_ascii().is_empty() {
            handle(String::from_utf8_lossy(line.trim_ascii()).into_owned());
        }
        line.clear();
    }
}

/// What is wrong with a program, and its own last word on it.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub(crate) what: String,
    /// Shared with the thread that reads it, since the line may come after the exit.
    last_line: Arc<Lock<String>>,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.last_line.lock().as_str() {
            "" => f.write_str(&self.what),
            line => write!(f, "{}, and said {line:?}", self.what),
        }
    }
}

/// A program that has been started. Dropping it stops it in the background.
pub(crate) struct Process {
    /// `None` once there is nothing more to stop.
    pub(crate) child: Option<Child>,
    path: PathBuf,
    last_line: Arc<Lock<String>>,
}

impl Process {
    /// How it has ended, if it has.
    pub(crate) fn exit(&mut self) -> Option<io::Result<ExitStatus>> {
        self.child.as_mut()?.try_wait().transpose()
    }

    /// Like [`exit`](Self::exit), but gives it a moment to end.
    pub(crate) fn await_exit(&mut self) -> Option<io::Result<ExitStatus>> {
        wait(self.child.as_mut()?).transpose()
    }

    /// `what` completes a sentence about the program.
    pub(crate) fn fault(&self, what: impl fmt::Display) -> Fault {
        Fault {
            what: format!("{:?} {what}", self.path),
            last_line: Arc::clone(&self.last_line),
        }
    }

    pub(crate) fn ended(&self, exit: io::Result<ExitStatus>) -> Fault {
        match exit {
            Ok(status) => self.fault(format_args!("ended with {status}")),
            Err(error) => self.fault(format_args!("cannot be waited for: {error}")),
        }
    }

    /// Ends it and all that it has started, and waits for that.
    pub(crate) fn stop(&mut self) {
        if let Some(child) = self.child.take() {
            stop(child);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Some(child) = self.child.take() {
            let stopper = thread::Builder::new().name("safe-stop".into());
            let _ = stopper.spawn(|| stop(child));
        }
    }
}

fn wait(child: &mut Child) -> io::Result<Option<ExitStatus>> {
    let start = Instant::now();
    while child.try_wait()?.is_none() && start.elapsed() < GRACE {
        thread::sleep(Duration::from_millis(5));
    }
    child.try_wait()
}

/// It is asked first, since a program that dies within a call to its agent may leave a lock held.
fn stop(mut child: Child) {
    #[cfg(unix)]
    {
        use nix::sys::signal::{Signal, killpg};
        let group = nix::unistd::Pid::from_raw(child.id().cast_signed());
        if killpg(group, Signal::SIGTERM).is_ok() {
            let _ = wait(&mut child);
            let _ = killpg(group, Signal::SIGKILL);
        }
    }
    let _ = child.kill();
    let _ = child.wait();
}
