//! How a command fails: a message for the operator and an exit status for scripts.

use std::fmt::{self, Display};
use std::process::ExitCode;

use crate::output;

/// What every command returns.
pub(crate) type Outcome<T = ()> = Result<T, Failure>;

/// The reason a command stopped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The command was understood and did not succeed: exit status 1.
    Failed(String),
    /// The arguments or the config are wrong: exit status 2.
    Usage(String),
    /// The reader of standard output went away, as `head` does: exit status 1, and no message.
    OutputClosed,
}

impl Failure {
    pub(crate) fn failed(message: impl Display) -> Self {
        Self::Failed(message.to_string())
    }

    pub(crate) fn usage(message: impl Display) -> Self {
        Self::Usage(message.to_string())
    }

    /// Tells the operator, and gives the exit status.
    pub(crate) fn report(&self) -> ExitCode {
        if *self != Self::OutputClosed {
            output::note(format_args!("error: {self}"));
        }
        match self {
            Self::Failed(_) | Self::OutputClosed => ExitCode::from(1),
            Self::Usage(_) => ExitCode::from(2),
        }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failed(message) | Self::Usage(message) => f.write_str(message),
            Self::OutputClosed => f.write_str("standard output is closed"),
        }
    }
}
