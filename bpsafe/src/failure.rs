//! How a command fails: a message for the operator and an exit status for scripts.

use std::fmt::{self, Display};
use std::process::ExitCode;

use bp_safe_config::ConfigError;

use crate::terminal;

/// What every command returns.
pub(crate) type Outcome<T = ()> = Result<T, Failure>;

/// The reason a command stopped.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Failure {
    /// The command was understood and did not succeed: exit status 1.
    Failed(String),
    /// The arguments or the config are wrong: exit status 2.
    Usage(String),
    /// The reader of standard output went away, as `head` does: exit status 1, and no message.
    OutputClosed,
    /// The daemon has put the reason in its log: this exit status, and no further message.
    Logged(u8),
}

impl Failure {
    pub(crate) fn failed(message: impl Display) -> Self {
        Self::Failed(message.to_string())
    }

    pub(crate) fn usage(message: impl Display) -> Self {
        Self::Usage(message.to_string())
    }

    pub(crate) fn exit_status(&self) -> u8 {
        match self {
            Self::Failed(_) | Self::OutputClosed => 1,
            Self::Usage(_) => 2,
            Self::Logged(status) => *status,
        }
    }

    /// Tells the operator, and gives the exit status.
    pub(crate) fn report(&self) -> ExitCode {
        if let Self::Failed(message) | Self::Usage(message) = self {
            terminal::note(format_args!("error: {message}"));
        }
        self.exit_status().into()
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::usage(error)
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failed(message) | Self::Usage(message) => f.write_str(message),
            Self::OutputClosed => f.write_str("standard output is closed"),
            Self::Logged(_) => f.write_str("see the log"),
        }
    }
}
