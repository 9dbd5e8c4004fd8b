//! `bpsafe ca init`: a new CA, or the import of one that exists.

use std::path::{Path, PathBuf};

use bp_safe_adapter::os_rng;
use bp_safe_authority::{Authority, Import};
use bp_safe_config::files;
use bp_safe_crypto::Secret;
use bp_safe_edhoc::credential;

use super::now;
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The folder for the CA's files; it is made if need be
    dir: PathBuf,
    /// The name in the new CA's certificate
    #[arg(
        long,
        value_name = "TEXT",
        required_unless_present = "cert",
        conflicts_with = "cert"
    )]
    name: Option<String>,
    /// Import the CA with this certificate; the file may also hold those of its issuers
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The private key of the CA to import
    #[arg(long, value_name = "FILE", requires = "cert", conflicts_with = "name")]
    key: Option<PathBuf>,
    /// That CA's revocation lists, whose entries are kept
    #[arg(long, value_name = "FILE", num_args = 1.., requires = "cert", conflicts_with = "name")]
    crl: Vec<PathBuf>,
    /// Node certificates that it has issued, so that they can be revoked here
    #[arg(long, value_name = "FILE", num_args = 1.., requires = "cert", conflicts_with = "name")]
    issued: Vec<PathBuf>,
}

pub(super) fn run(args: &Args) -> Outcome {
    let (dir, rng) = (&args.dir, &mut *os_rng());
    match (&args.cert, &args.key) {
        (Some(cert), Some(key)) => {
            Authority::import(dir, import(args, cert, key)?, now(), rng)?;
            if args.crl.is_empty() {
                terminal::warn(
                    "without --crl, nothing that this CA has revoked so far is in its lists",
                );
            }
        }
        _ => _ = Authority::create(dir, args.name.as_deref().unwrap_or_default(), now(), rng)?,
    }
    terminal::line(format_args!("wrote {}", dir.join("ca.crt").display()))?;
    terminal::note(format_args!(
        "Keep the rest of {0} secret, and back it up. Invite a node with:\n  \
         bpsafe ca invite {0} --node ID --repository FOLDER_OR_URL --out FILE",
        terminal::word(dir.display())
    ));
    Ok(())
}

fn import(args: &Args, cert: &Path, key: &Path) -> Outcome<Import> {
    let certificates = files::read(cert, credential::certificates_pem).map_err(Failure::Usage)?;
    let secret = files::read(key, |bytes| Ok(Secret::from(bytes))).map_err(Failure::Usage)?;
    let mut import = Import::new(certificates.as_bytes(), secret.expose()).map_err(|error| {
        Failure::usage(format_args!(
            "{} and {}: {error}",
            cert.display(),
            key.display()
        ))
    })?;
    for path in &args.crl {
        files::read(path, |bytes| import.add_crls(bytes)).map_err(Failure::Usage)?;
    }
    for path in &args.issued {
        files::read(path, |bytes| import.add_issued(bytes)).map_err(Failure::Usage)?;
    }
    Ok(import)
}
