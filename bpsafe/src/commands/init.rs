//! `bpsafe init`: a fresh key, its credential and a config.

use std::collections::HashSet;
use std::path::PathBuf;

use bp_safe_adapter::os_rng;
use bp_safe_bpsec::NodeId;
use bp_safe_config::{Address, Source, clock};
use bp_safe_core::pki;
use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey, Secret};
use bp_safe_edhoc::credential::{self, CredentialError};

use super::cert::Format;
use super::write::{self, Planned, quoted};
use crate::failure::{Failure, Outcome};
use crate::terminal;

pub(super) const KEY_FILE: &str = "node.key";
pub(super) const CERT_FILE: &str = "node.crt";
const REQUEST_FILE: &str = "node.csr";

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The folder for the node's files; it is made if need be
    dir: PathBuf,
    /// The node's id, such as ipn:1.0 or dtn://rover/
    #[arg(long)]
    node: NodeId,
    /// An address to listen on: HOST:PORT for UDP, or tcpcl://HOST:PORT or mtcp://HOST:PORT; repeat it for several
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:4556")]
    listen: Vec<Address>,
    /// The type of the node's key
    #[arg(long, value_name = "TYPE", default_value = "p256", ignore_case = true)]
    key_type: Kind,
    /// The form of the node's credential [default: x509, or ccs for an x25519 key]
    #[arg(long, value_name = "FORMAT", ignore_case = true)]
    credential: Option<Format>,
    /// Also write node.csr, a signing request to give to a CA
    #[arg(long)]
    csr: bool,
    #[command(flatten)]
    gateway: GatewayArgs,
}

#[derive(Debug, Default, clap::Args)]
struct GatewayArgs {
    /// Make the node a gateway for an agent that has this node id
    #[arg(long)]
    gateway: bool,
    /// Where that agent is to send [default: 127.0.0.1:4600]
    #[arg(long, value_name = "ADDR", requires = "gateway")]
    agent_listen: Option<Address>,
    /// Where that agent receives [default: 127.0.0.1:4601]
    #[arg(long, value_name = "ADDR", requires = "gateway")]
    agent_address: Option<Address>,
}

impl GatewayArgs {
    /// The `[agent]` block, or nothing.
    fn block(&self) -> String {
        let or = |given: &Option<Address>, default| given.as_ref().map_or(quoted(default), quoted);
        let listen = or(&self.agent_listen, "127.0.0.1:4600");
        let address = or(&self.agent_address, "127.0.0.1:4601");
        match self.gateway {
            true => format!(
                "\n# The agent sends to `listen`, taking it for its neighbour, and receives at `address`.\n\
                 [agent]\nlisten = {listen}\naddress = {address}\n"
            ),
            false => String::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Kind {
    #[value(alias = "p-256")]
    P256,
    #[value(alias = "p-384")]
    P384,
    Ed25519,
    X25519,
}

impl Args {
    /// The arguments of a plain `init`.
    pub(super) fn new(dir: PathBuf, node: NodeId, listen: Address) -> Self {
        Self {
            dir,
            node,
            listen: vec![listen],
            key_type: Kind::P256,
            credential: None,
            csr: false,
            gateway: GatewayArgs::default(),
        }
    }
}

pub(super) fn run(args: Args) -> Outcome {
    for path in create(&args)? {
        terminal::line(format_args!("wrote {}", path.display()))?;
    }
    let path = |name| args.dir.join(name).display().to_string();
    terminal::note(if args.csr {
        format!(
            "Have your CA sign {}, and save the result as {}.",
            path(REQUEST_FILE),
            path(CERT_FILE)
        )
    } else {
        format!(
            "Give {} to each peer, and add theirs with:\n  \
             bpsafe peer add -c {} --cert PEER.crt --address HOST:PORT",
            path(CERT_FILE),
            path(bp_safe_config::FILE_NAME)
        )
    });
    if args.gateway.gateway {
        terminal::note(
            "Point the agent's outduct at `listen` in [agent], have it receive at `address`, \
             and close its own port to the network.",
        );
    }
    Ok(())
}

/// Writes all of the node's files, or none.
pub(super) fn create(args: &Args) -> Outcome<Vec<PathBuf>> {
    let planned = plan(args)?;
    write::create_folder(&args.dir)?;
    write::create_all(planned)
}

fn plan(args: &Args) -> Outcome<Vec<Planned>> {
    let format = match (args.key_type, args.credential) {
        (Kind::X25519, None | Some(Format::Ccs)) if !args.csr => Format::Ccs,
        (Kind::X25519, _) => {
            let why = "an x25519 key cannot sign a certificate or a request; use --credential ccs";
            return Err(Failure::usage(why));
        }
        (_, format) => format.unwrap_or(Format::X509),
    };
    let key_type = match args.key_type {
        Kind::P256 => KeyType::P256,
        Kind::P384 => KeyType::P384,
        Kind::Ed25519 => KeyType::Ed25519,
        Kind::X25519 => KeyType::X25519,
    };
    let text = config_text(&args.node, &args.listen) + &args.gateway.block();
    let path = args.dir.join(bp_safe_config::FILE_NAME);
    bp_safe_config::check_agent_side(&Source::from_bytes(&path, text.as_bytes())?)?;
    let key = PrivateKey::generate(key_type, &mut *os_rng()).map_err(Failure::failed)?;
    contents(args, text, format, key).map_err(Failure::failed)
}

fn contents(
    args: &Args,
    config: String,
    format: Format,
    key: PrivateKey,
) -> Result<Vec<Planned>, CredentialError> {
    let (node, mut rng) = (&args.node, os_rng());
    let validity = pki::default_validity(clock::since_unix_epoch().as_secs());
    let cert = match format {
        Format::X509 => pki::self_signed(node, &key, validity, &mut *rng)?.into_bytes(),
        Format::C509 => pki::self_signed_c509(node, &key, validity, &mut *rng)?.to_file(),
        Format::Ccs => pki::raw_public_key(node, key.public_key(), None)?.to_file(),
    };
    let file = |name, mode, content| (args.dir.join(name), mode, content);
    let public = |name, content| file(name, write::PUBLIC, Secret::new(content));
    let mut planned = vec![
        public(bp_safe_config::FILE_NAME, config.into_bytes()),
        file(KEY_FILE, write::PRIVATE, credential::private_key_pem(&key)?),
        public(CERT_FILE, cert),
    ];
    if args.csr {
        let request = pki::signing_request(node, &key)?;
        planned.push(public(REQUEST_FILE, request.into_bytes()));
    }
    Ok(planned)
}

pub(super) fn config_text(node: &NodeId, listen: &[Address]) -> String {
    let mut addresses: Vec<_> = listen.iter().map(quoted).collect();
    let mut seen = HashSet::new();
    addresses.retain(|address| seen.insert(address.clone()));
    let listen = match &addresses[..] {
        [only] => only.clone(),
        all => format!("[{}]", all.join(", ")),
    };
    format!(
        "# Paths are relative to this file. `bpsafe check` shows every setting in effect.\n\
         node = {}\nlisten = {}\nkey = {}\ncert = {}\nstate = \"state\"\n",
        quoted(node),
        listen,
        quoted(KEY_FILE),
        quoted(CERT_FILE),
    )
}
