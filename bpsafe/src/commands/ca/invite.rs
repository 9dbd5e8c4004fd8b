//! `bpsafe ca invite`: an invitation, and its secret.

use std::fs;
use std::path::PathBuf;

use bp_safe_adapter::os_rng;
use bp_safe_authority::{Authority, Standing};
use bp_safe_config::roster::Mirror;
use bp_safe_crypto::Secret;
use bp_safe_sae::Location;
use bp_safe_signed_http::http::Uri;

use super::{RootsArg, TermsArgs, now, seconds};
use crate::commands::{enrol, write};
use crate::failure::{Failure, Outcome};
use crate::terminal;

const SECRET_LEN: usize = 32;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The CA's folder
    dir: PathBuf,
    #[command(flatten)]
    terms: TermsArgs,
    /// A folder that both sides can write, or an HTTPS URL that takes HEAD, GET and PUT
    #[arg(long, value_name = "LOCATION")]
    repository: Location,
    #[command(flatten)]
    roots: RootsArg,
    /// The invitation to write; its secret goes to FILE.secret
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Use this file, which the node already has, as the secret
    #[arg(long, value_name = "FILE")]
    secret: Option<PathBuf>,
    /// For how long the invitation is open
    #[arg(long, value_name = "D", default_value = "24h", value_parser = seconds)]
    expires: u64,
    /// How far the time in the node's Evidence may be from the CA's [default: as --expires]
    #[arg(long, value_name = "D", value_parser = seconds)]
    window: Option<u64>,
    /// Where the node is to fetch the roster: a URL, or the path of a .sxg on the node
    #[arg(long, value_name = "ROSTER", value_parser = source)]
    source: Option<String>,
}

fn source(text: &str) -> Result<String, String> {
    match Mirror::parse(text)? {
        Mirror::Url(url) => drop(url.parse::<Uri>().map_err(|error| error.to_string())?),
        Mirror::File(_) if text.to_lowercase().ends_with(".sxg") => {}
        Mirror::File(_) => {
            return Err("give an http:// or https:// URL, or the path of a .sxg file".into());
        }
    }
    Ok(text.to_owned())
}

pub(super) fn run(args: &Args) -> Outcome {
    let (terms, now, rng) = (args.terms.terms()?, now(), &mut *os_rng());
    let mut authority = Authority::open(&args.dir)?;
    let roots = args.roots.read()?;
    let repository = prepare(&args.repository, roots.as_deref())?;
    let mut invitation = authority.draft_invitation(&terms, repository, args.expires, now, rng)?;
    invitation.repository_ca = roots;
    invitation.window = args.window.unwrap_or(invitation.window);
    invitation.source.clone_from(&args.source);

    let public = Secret::new(invitation.to_file().into_bytes());
    let mut files = vec![(args.out.clone(), write::PUBLIC, public)];
    let (secret_path, secret) = match &args.secret {
        Some(path) => (path.clone(), enrol::read_secret(path)?),
        None => {
            let mut random = vec![0; SECRET_LEN];
            rng.fill_bytes(&mut random);
            let (path, secret) = (args.out.with_added_extension("secret"), Secret::new(random));
            files.push((path.clone(), write::PRIVATE, secret.clone()));
            (path, secret)
        }
    };
    let written = write::create_all(files)?;
    let invited = authority.invite(&invitation, &secret, terms.valid);
    invited.inspect_err(|_| written.iter().for_each(|path| drop(fs::remove_file(path))))?;

    for path in written {
        terminal::line(format_args!("wrote {}", path.display()))?;
    }
    for entry in authority.list(now)? {
        let is_open = entry.node == terms.node && entry.standing == Standing::Invited;
        if is_open && entry.id != invitation.uuid() {
            terminal::warn(format_args!(
                "{} has another open invitation; to withdraw it: bpsafe ca revoke {} {}",
                entry.node,
                terminal::word(args.dir.display()),
                entry.id
            ));
        }
    }
    terminal::note(format_args!(
        "Run `bpsafe ca serve {}` here, and this at the node:\n  \
         bpsafe enrol NODE_DIR --invitation {} --secret {}",
        terminal::word(args.dir.display()),
        terminal::word(args.out.display()),
        terminal::word(secret_path.display())
    ));
    Ok(())
}

/// Checks a URL, or makes a folder and gives its absolute path.
fn prepare(location: &Location, roots: Option<&str>) -> Outcome<Location> {
    let Location::Folder(path) = location else {
        location
            .open(roots.map(str::as_bytes))
            .map_err(Failure::usage)?;
        return Ok(location.clone());
    };
    let path = std::path::absolute(path)?;
    if path.to_str().is_none() {
        let path = path.display();
        return Err(Failure::usage(format_args!(
            "{path}: the path must be UTF-8"
        )));
    }
    write::create_folder(&path)?;
    Ok(Location::Folder(path))
}
