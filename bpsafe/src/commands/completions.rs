//! `bpsafe completions`.

use clap::CommandFactory;
use clap_complete::Shell;

use crate::Cli;
use crate::failure::Outcome;
use crate::output;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The shell to write the script for
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub(crate) fn run(args: Args) -> Outcome {
    // The generator panics on a failed write, so it gets a buffer and not the real output.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "bpsafe", &mut script);
    output::bytes(&script)
}
