//! `bpsafe artifact`: signs any file, and reads one that is signed.

use std::path::{Path, PathBuf};
use std::time::Duration;

use bp_safe_config::roster::Mirror;
use bp_safe_config::{clock, files};
use bp_safe_crypto::{IdentityKey, KeyType, PublicKey};
use bp_safe_edhoc::credential::{self, Credential};
use bp_safe_signed_http::exchange::{self, Exchange, MAX_LIFETIME};
use bp_safe_signed_http::response::{self, Profile};
use bp_safe_signed_http::{self as signed_http, Certificate, Error, Trust};

use super::write;
use crate::failure::{Failure, Outcome};
use crate::{fetch, terminal};

/// The largest file that is signed. All of it is held in memory.
const MAX_SIZE: u64 = 1 << 30;
/// The same, with room for a signature and MICE's proofs.
const MAX_SIGNED_SIZE: u64 = MAX_SIZE + (4 << 20);
const FETCH_TIME: Duration = Duration::from_secs(3600);
/// How far, in seconds, a reader's clock may lag without finding a new exchange premature.
const BACKDATING: u64 = 300;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Print the response headers that sign a file
    Sign {
        /// The file to sign, or - for standard input
        file: PathBuf,
        /// The Ed25519 private key
        #[arg(long, value_name = "PEM")]
        key: PathBuf,
        /// Sign in the draft's profile of this year, not in the one that browsers enforce
        #[arg(long, value_name = "YEAR", value_parser = ["2024"])]
        profile: Option<String>,
    },
    /// Write a file as a signed exchange, valid for 7 days
    Pack(PackArgs),
    /// Print the payload of a signed response or exchange, if it verifies
    Get(GetArgs),
}

#[derive(Debug, clap::Args)]
pub(super) struct PackArgs {
    /// The file to sign, or - for standard input
    file: PathBuf,
    /// The private key: Ed25519, or P-256 with a certificate
    #[arg(long, value_name = "PEM")]
    key: PathBuf,
    /// The URL that the exchange stands for
    #[arg(long)]
    url: String,
    /// The file to write or replace
    #[arg(long, value_name = "SXG")]
    out: PathBuf,
    /// The certificate of a P-256 key, if it is not in the key's file
    #[arg(long, value_name = "FILE")]
    chain: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("trust").required(true))]
pub(super) struct GetArgs {
    /// The URL of a signed response or exchange, an exchange's file, or - for standard input
    #[arg(value_name = "URL|SXG")]
    source: String,
    /// Trust this key
    #[arg(long, value_name = "ed25519-BASE64", group = "trust", value_parser = signed_http::parse_key)]
    key: Option<PublicKey>,
    /// Trust the first certificate of this chain, which is cert-chain+cbor, PEM or DER
    #[arg(long, value_name = "FILE", group = "trust")]
    chain: Option<PathBuf>,
    /// Check the signature's dates at this time, in RFC 3339 or in seconds since 1970
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<u64>,
}

pub(super) fn run(command: Command) -> Outcome {
    match command {
        Command::Sign { file, key, profile } => {
            let key = files::read(&key, credential::parse_private_key).map_err(Failure::Failed)?;
            let profile = profile.map_or(Profile::Current, |_| Profile::Draft2024);
            terminal::bytes(headers(&key, &read(&file, MAX_SIZE)?, profile)?.as_bytes())
        }
        Command::Pack(args) => pack(&args),
        Command::Get(args) => get(args),
    }
}

/// The header fields that sign `body`, each on a line.
pub(super) fn headers(key: &dyn IdentityKey, body: &[u8], profile: Profile) -> Outcome<String> {
    let fields = response::sign(key, body, profile).map_err(|error| {
        Failure::failed(format_args!(
            "{error}; make one with `openssl genpkey -algorithm ed25519`"
        ))
    })?;
    let line = |(name, value): (&str, String)| format!("{name}: {value}\n");
    Ok(fields.into_iter().map(line).collect())
}

/// The file of an exchange that is valid from now on, for as long as one can be.
pub(super) fn exchange(
    key: &dyn IdentityKey,
    certificate: Option<&Certificate>,
    url: &str,
    payload: &[u8],
) -> Outcome<Vec<u8>> {
    let date = clock::since_unix_epoch().as_secs();
    let date = date.saturating_sub(BACKDATING);
    let exchange = Exchange::new(url, "application/octet-stream", payload);
    let mut exchange = exchange.map_err(|error| Failure::usage(format_args!("--url: {error}")))?;
    // The format demands both URLs. Nothing is written for them, and `get` follows neither.
    let (chain_url, validity_url) = (format!("{url}.chain"), format!("{url}.validity.{date}"));
    let certificate = certificate.map(|certificate| (certificate, chain_url.as_str()));
    let signed = exchange.sign(key, certificate, &validity_url, date..=date + MAX_LIFETIME);
    signed.map_err(Failure::failed)?;
    exchange.to_bytes().map_err(Failure::failed)
}

fn pack(args: &PackArgs) -> Outcome {
    let key = files::read(&args.key, credential::parse_private_key).map_err(Failure::Failed)?;
    let certificate = match (&args.chain, key.public_key().key_type()) {
        (Some(chain), _) => Some(read_certificate(chain)?),
        (None, KeyType::Ed25519) => None,
        (None, _) => Some(read_certificate(&args.key).map_err(|why| {
            Failure::failed(format_args!(
                "{why}; use an Ed25519 key, or a P-256 key with its certificate in --chain"
            ))
        })?),
    };
    let mut inputs = [&args.file, &args.key].into_iter().chain(&args.chain);
    if let Ok(out) = args.out.canonicalize()
        && inputs.any(|input| input.canonicalize().is_ok_and(|input| input == out))
    {
        return Err(Failure::usage("--out names one of the input files"));
    }
    let payload = read(&args.file, MAX_SIZE)?;
    let file = exchange(&key, certificate.as_ref(), &args.url, &payload)?;
    save(&args.out, &file)?;
    terminal::line(format_args!("wrote {}", args.out.display()))
}

fn get(args: GetArgs) -> Outcome {
    let trust = match args.key {
        Some(key) => Trust::Key(key),
        None => Trust::Certificate(read_certificate(&args.chain.unwrap_or_default())?),
    };
    let now = || args.at.or(Some(clock::since_unix_epoch().as_secs()));
    let source = Mirror::parse(&args.source).map_err(Failure::Usage)?;
    let verdict = match &source {
        Mirror::Url(url) => {
            let fetched = fetch::get(url, &trust, MAX_SIGNED_SIZE, FETCH_TIME);
            let (request, response) =
                fetched.map_err(|why| Failure::Failed(format!("cannot fetch {url}: {why}")))?;
            signed_http::open(&trust, &request, response, now())
        }
        Mirror::File(path) => Exchange::parse(&read(path, MAX_SIGNED_SIZE)?)
            .and_then(|exchange| exchange.verify(&trust, now())),
    };
    let payload = verdict.map_err(|error| {
        let why = match error {
            Error::Expired(end) => format!("its signature expired at {}", clock::format_unix(end)),
            Error::NotYetValid(start) => {
                format!(
                    "its signature is not valid until {}",
                    clock::format_unix(start)
                )
            }
            error => error.to_string(),
        };
        Failure::Failed(format!("{source} is refused: {why}"))
    })?;
    terminal::bytes(&payload)
}

fn read(path: &Path, limit: u64) -> Outcome<Vec<u8>> {
    files::read_input(Some(path), limit)
        .map_err(|error| Failure::failed(format_args!("cannot read {}: {error}", path.display())))
}

pub(super) fn save(path: &Path, content: &[u8]) -> Outcome {
    write::replace(path, write::PUBLIC, content)
        .map_err(|error| Failure::failed(format_args!("cannot write {}: {error}", path.display())))
}

/// The signer's certificate, from a chain in CBOR or in any form that a node's may have.
fn read_certificate(path: &Path) -> Outcome<Certificate> {
    let read = files::read(path, |bytes| match bytes {
        // An array, and in it a text of seven bytes.
        [0x82..=0x97, 0x67, ..] => Ok(exchange::read_chain(bytes)),
        _ => Credential::parse(bytes)
            .map(|it| Certificate::new(it.fingerprint(), it.public_key().clone())),
    });
    let certificate = read.map_err(Failure::Failed)?;
    certificate.map_err(|error| Failure::failed(format_args!("{}: {error}", path.display())))
}

fn parse_time(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let seconds = text.trim_start_matches('@').parse();
    seconds.or_else(|_| bp_safe_config::parse_time(text).map(|time| time.to_unix_ms() / 1000))
}
