//! `bpsafe ca issue`.

use std::path::PathBuf;

use bp_safe_adapter::os_rng;
use bp_safe_authority::Authority;
use bp_safe_config::{clock, files};
use bp_safe_edhoc::credential;

use super::{TermsArgs, now};
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The CA's folder
    dir: PathBuf,
    /// The node's signing request, of which only the key is used
    csr: PathBuf,
    #[command(flatten)]
    terms: TermsArgs,
}

pub(super) fn run(args: &Args) -> Outcome {
    let (terms, now) = (args.terms.terms()?, now());
    let key = files::read(&args.csr, credential::parse_signing_request).map_err(Failure::Failed)?;
    let mut authority = Authority::open(&args.dir)?;
    if authority.is_revoked(&key)? {
        terminal::warn(
            "this key's last certificate is revoked; whoever has the key can use the new one",
        );
    }
    let certificate = authority.issue(&terms, &key, now, &mut *os_rng())?;
    if let Some(end) = certificate
        .not_after()
        .filter(|end| *end < now + terms.valid)
    {
        let end = clock::format_unix(end);
        terminal::warn(format_args!(
            "the certificate expires with the CA's own, at {end}"
        ));
    }
    terminal::bytes(&certificate.to_file())
}
