//! `bpsafe cert`: shows a credential, or writes it in another form.

use std::path::PathBuf;

use bp_safe_config::text::joined;
use bp_safe_config::{clock, files};
use bp_safe_core::pki;
use bp_safe_edhoc::credential::Credential;

use super::write;
use crate::failure::{Failure, Outcome};
use crate::terminal;
use crate::terminal::sheet::Sheet;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Print a credential's node, key type, expiry and fingerprint
    Show {
        /// An X.509 or C509 certificate, or a raw public key (CCS)
        file: PathBuf,
    },
    /// Write an X.509 certificate as C509, or its key alone as a CCS
    Convert {
        /// The certificate
        file: PathBuf,
        /// The file to write; it must not exist
        output: PathBuf,
        /// The form to write
        #[arg(long, value_name = "FORMAT", ignore_case = true)]
        to: Compact,
    },
}

/// The forms of a credential.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Format {
    X509,
    C509,
    Ccs,
}

/// The forms that an X.509 certificate converts to.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(super) enum Compact {
    C509,
    Ccs,
}

pub(super) fn run(command: Command) -> Outcome {
    match command {
        Command::Show { file } => {
            let credential = files::read_credential(&file).map_err(Failure::Failed)?;
            let mut sheet = Sheet::default();
            sheet.row("node", joined(pki::nodes_of(&credential)));
            describe(&mut sheet, &credential);
            sheet.print()
        }
        Command::Convert { file, output, to } => {
            let converted = files::read(&file, |bytes| {
                let credential = Credential::parse(bytes)?;
                match to {
                    Compact::C509 => credential.to_c509(),
                    Compact::Ccs => pki::raw_public_key(
                        &pki::node_of(&credential)?,
                        credential.public_key(),
                        None,
                    ),
                }
            });
            let converted = converted.map_err(Failure::Failed)?;
            write::create(&output, write::PUBLIC, &converted.to_file())?;
            terminal::line(format_args!("wrote {}", output.display()))
        }
    }
}

pub(super) fn describe(sheet: &mut Sheet, credential: &Credential) {
    sheet.row(
        "key",
        format_args!("{:?}", credential.public_key().key_type()),
    );
    sheet.row(
        "expires",
        credential
            .not_after()
            .map_or("never".into(), clock::format_unix),
    );
    sheet.row("fingerprint", fingerprint(credential));
}

pub(super) fn fingerprint(credential: &Credential) -> String {
    format!("sha256:{}", hex::encode(credential.fingerprint()))
}
