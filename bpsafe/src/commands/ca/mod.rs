//! `bpsafe ca`: a fleet's certificate authority, with a module for each of its commands.

mod init;
mod invite;
mod issue;
mod list;
mod publish;
mod revoke;
mod serve;

use std::path::PathBuf;

use bp_safe_authority::Terms;
use bp_safe_bpsec::NodeId;
use bp_safe_config::{Address, clock, files, units};
use bp_safe_edhoc::credential;

use crate::failure::{Failure, Outcome};

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Make a CA, or import one that exists
    Init(init::Args),
    /// Certify a signing request, and print the certificate with its chain
    Issue(issue::Args),
    /// Show the certificates and the invitations
    List(list::Args),
    /// Revoke a node's certificates, and withdraw its invitations
    Revoke(revoke::Args),
    /// Write an invitation and its secret, with which one node can enrol
    Invite(invite::Args),
    /// Poll for the invited nodes, and certify them
    Serve(serve::Args),
    /// Write the next roster, which tells nodes of revocations and addresses
    Publish(publish::Args),
}

pub(super) fn run(command: Command) -> Outcome {
    match command {
        Command::Init(args) => init::run(&args),
        Command::Issue(args) => issue::run(&args),
        Command::List(args) => list::run(&args),
        Command::Revoke(args) => revoke::run(&args),
        Command::Invite(args) => invite::run(&args),
        Command::Serve(args) => serve::run(&args),
        Command::Publish(args) => publish::run(&args),
    }
}

/// What `issue` and `invite` say of a node.
#[derive(Debug, clap::Args)]
struct TermsArgs {
    /// The node's id, such as ipn:1.0 or dtn://rover/
    #[arg(long, value_name = "ID")]
    node: NodeId,
    /// Where the node's peers reach it, for the roster [default: the address that it has]
    #[arg(long, value_name = "ADDR")]
    address: Option<Address>,
    /// For how long the certificate is valid, though never beyond the CA's own
    #[arg(long, value_name = "D", default_value = "10y", value_parser = seconds)]
    valid: u64,
}

impl TermsArgs {
    fn terms(&self) -> Outcome<Terms> {
        let mut terms = Terms::new(self.node.clone(), self.valid);
        if let Some(address) = &self.address {
            let anywhere = "[::]:4556".parse().map_err(Failure::usage)?;
            address.check_remote(&[anywhere]).map_err(Failure::usage)?;
            terms.address = Some(address.to_string());
        }
        Ok(terms)
    }
}

/// The `--repository-ca` option.
#[derive(Debug, clap::Args)]
pub(super) struct RootsArg {
    /// The root of an HTTPS repository's certificate, in place of the system's roots
    #[arg(long, value_name = "FILE")]
    repository_ca: Option<PathBuf>,
}

impl RootsArg {
    /// The file's certificates in PEM, without any key that it holds.
    pub(super) fn read(&self) -> Outcome<Option<String>> {
        let path = self.repository_ca.as_deref();
        let roots = path.map(|path| files::read(path, credential::certificates_pem));
        roots.transpose().map_err(Failure::Usage)
    }
}

/// Reads a duration of at least a second.
fn seconds(text: &str) -> Result<u64, String> {
    let seconds = Some(units::parse_duration(text)?.as_secs()).filter(|seconds| *seconds > 0);
    seconds.ok_or_else(|| "it must be at least 1s".into())
}

/// Seconds since 1970.
pub(super) fn now() -> u64 {
    clock::since_unix_epoch().as_secs()
}

impl From<bp_safe_authority::Error> for Failure {
    fn from(error: bp_safe_authority::Error) -> Self {
        Self::failed(error)
    }
}
