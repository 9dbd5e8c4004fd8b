//! `bpsafe completions`.

use clap::CommandFactory;
use clap_complete::Shell;

use super::Cli;
use crate::failure::Outcome;
use crate::terminal;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The shell to write the script for
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub(super) fn run(args: Args) -> Outcome {
    // The generator panics on a failed write, so it gets a buffer and not the real output.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "bpsafe", &mut script);
    terminal::bytes(&script)
}
