//! How a command fails: a message for the operator and an exit status for scripts.

use std::fmt::Display;
use std::io;
use std::process::ExitCode;

use bp_safe_adapter::udp::SendError;
use bp_safe_adapter::{self as adapter, StoreError};
use bp_safe_config::ConfigError;

use crate::terminal;

/// What every command returns.
pub(crate) type Outcome<T = ()> = Result<T, Failure>;

/// The reason a command stopped.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize, thiserror::Error)]
pub(crate) enum Failure {
    /// The command was understood and did not succeed: exit status 1.
    #[error("{0}")]
    Failed(String),
    /// The arguments or the config are wrong: exit status 2.
    #[error("{0}")]
    Usage(String),
    /// The reader of standard output went away, as `head` does: exit status 1, and no message.
    #[error("standard output is closed")]
    OutputClosed,
    /// The daemon has put the reason in its log: this exit status, and no further message.
    #[error("see the log")]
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

/// Lets `?` take these errors, whose text needs nothing added.
macro_rules! failed_from {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::failed(error)
            }
        }
    )*};
}
failed_from!(io::Error, adapter::Error, SendError, StoreError);
