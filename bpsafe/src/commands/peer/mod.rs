//! `bpsafe peer`, and its `add`, which pins a peer's certificate and appends its block to the config.

mod remove;

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bp_safe_bpsec::NodeId;
use bp_safe_config::text::{self, Encoding};
use bp_safe_config::{Address, Outline, Source, clock, files, units};
use bp_safe_core::pki;
use bp_safe_edhoc::credential::{Credential, Time};
use bp_safe_edhoc::{Method, Role, Suite};

use super::write::{self, quoted};
use super::{ConfigArg, cert};
use crate::failure::{Failure, Outcome};
use crate::terminal;

/// The folder, beside the config, for copies of the peers' certificates.
const FOLDER: &str = "peers";

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Pin a peer's certificate, and append the peer to the config
    Add(Args),
    /// Take a peer's block out of the config, and delete the copy of its certificate
    Remove(remove::Args),
}

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    pub(super) config: ConfigArg,
    /// The peer's certificate; it is copied to peers/ beside the config
    #[arg(long, value_name = "PEM")]
    pub(super) cert: PathBuf,
    /// The next hop: HOST:PORT for UDP, or tcpcl://HOST:PORT or mtcp://HOST:PORT [default: learnt when the peer calls]
    #[arg(long, value_name = "ADDR")]
    pub(super) address: Option<Address>,
    /// The node id of the relay that is the next hop
    #[arg(long, value_name = "ID")]
    pub(super) via: Option<NodeId>,
    /// On a gateway, where the agent sends what is to have this peer as its next hop
    #[arg(long, value_name = "ADDR")]
    pub(super) intercept: Option<Address>,
    /// The expected round-trip time, such as 2s or 40m
    #[arg(long, value_name = "D", value_parser = round_trip)]
    pub(super) rtt: Option<Duration>,
    /// When to start the handshake
    #[arg(long, value_name = "WHEN", value_parser = ["boot", "on-demand"], ignore_case = true)]
    pub(super) start: Option<String>,
    /// The peer's node id, if its certificate names several
    #[arg(long)]
    pub(super) node: Option<NodeId>,
    /// Demand a hybrid key exchange, which keeps recorded traffic secret from a quantum computer
    #[arg(long)]
    pub(super) post_quantum: bool,
}

fn round_trip(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(365 * 86_400);
    let rtt = Some(units::parse_duration(text)?).filter(|rtt| allowed.contains(rtt));
    rtt.ok_or_else(|| "a round trip takes from 1ms to 1y".into())
}

pub(super) fn run(command: Command) -> Outcome {
    match command {
        Command::Add(args) => run_add(&args),
        Command::Remove(args) => remove::run(&args),
    }
}

fn run_add(args: &Args) -> Outcome {
    let (node, credential) = add(args)?;
    let now = Time::Unix(clock::since_unix_epoch().as_secs());
    if let Err(error) = credential.check(&pki::profile(), now) {
        terminal::warn(format_args!("{}: {error}", args.cert.display()));
    }
    terminal::line(format_args!(
        "added {node}, {}",
        cert::fingerprint(&credential)
    ))
}

pub(super) fn add(args: &Args) -> Outcome<(NodeId, Credential)> {
    let path = &args.config.path;
    let credential = files::read_credential(&args.cert).map_err(Failure::Usage)?;
    let node = named_node(args, &credential)?;

    let (mut file, before) = lock_and_read(path)?;
    let source = Source::from_bytes(path, &before)?;
    refuse_clashes(args, &node, &Outline::of(&source)?)?;

    let suite = (args.post_quantum)
        .then(|| hybrid_suite(&credential, &source))
        .transpose()?;

    let copy = credential.to_file();
    let name = copy_name(&source, &node, &credential, &copy);
    let addition = in_style_of(&before, &block(args, &node, &name, suite));
    // A file that lists its peers inline cannot take another block.
    let after = Source::from_bytes(path, &[&before[..], &addition].concat())?;
    Outline::of(&after)?;
    if args.intercept.is_some() {
        bp_safe_config::check_agent_side(&after)?;
    }

    if !source.resolve(&name).exists() {
        write::create_folder(&source.resolve(FOLDER))?;
        write::create(&source.resolve(&name), write::PUBLIC, &copy)?;
    }
    file.write_all(&addition)
        .and_then(|()| file.sync_all())
        .map_err(|error| {
            // Half a block would break the config. The write's error is the one to report.
            let _ = file.set_len(before.len() as u64);
            unwritable(path, &error)
        })?;
    Ok((node, credential))
}

/// Opens the config for appending, under a lock that makes two changes at once see each other.
fn lock_and_read(path: &Path) -> Outcome<(File, Vec<u8>)> {
    let lock = || loop {
        let file = File::options().append(true).open(path)?;
        file.lock()?;
        // Whoever held the lock may have replaced the file.
        if file.metadata()?.ino() == fs::metadata(path)?.ino() {
            return Ok(file);
        }
    };
    let file = lock();
    let bytes = Source::read_bytes(path)?;
    Ok((file.map_err(|error| unwritable(path, &error))?, bytes))
}

fn unwritable(path: &Path, error: &io::Error) -> Failure {
    Failure::failed(format_args!("cannot change {}: {error}", path.display()))
}

fn named_node(args: &Args, credential: &Credential) -> Outcome<NodeId> {
    let refuse = |why: String| Failure::usage(format_args!("{}: {why}", args.cert.display()));
    match (&args.node, pki::nodes_of(credential).as_slice()) {
        (Some(node), named) if named.contains(node) => Ok(node.clone()),
        (Some(node), _) => Err(refuse(format!("it does not name {node}"))),
        (None, [_, _, ..]) => Err(refuse(
            "it names several nodes; choose one with --node".into(),
        )),
        (None, _) => pki::node_of(credential).map_err(|error| refuse(error.to_string())),
    }
}

fn refuse_clashes(args: &Args, node: &NodeId, outline: &Outline) -> Outcome {
    if *node == outline.node {
        let cert = args.cert.display();
        return Err(Failure::usage(format_args!(
            "{cert} is for this node, {node}; give the peer's"
        )));
    }
    if let Some((_, line)) = outline.peers.iter().find(|(known, _)| known == node) {
        let path = args.config.path.display();
        let fix = format!("edit that block, or run `bpsafe peer remove {node}` first");
        return Err(Failure::failed(format_args!(
            "{path}:{line}: {node} is already a peer; {fix}"
        )));
    }
    if let Some(via) = &args.via {
        if *via == outline.node {
            return Err(Failure::usage(format_args!(
                "--via {via} is this node; give the relay's node id"
            )));
        }
        if args.address.is_none() && !outline.reached.iter().any(|nodes| nodes.contains(via)) {
            return Err(Failure::usage(format_args!(
                "no block says where {via} is; give the relay's address with --address"
            )));
        }
    }
    if let Some(address) = &args.address {
        address
            .check_remote(&outline.listen)
            .map_err(Failure::Usage)?;
        // The name may well be known where and when the daemon runs.
        for warning in Address::lookup_warnings([address.clone()]) {
            terminal::warn(warning);
        }
    }
    Ok(())
}

/// The hybrid suite in which both this node and the holder of `credential` can sign.
fn hybrid_suite(credential: &Credential, source: &Source) -> Outcome<Suite> {
    let theirs = credential.public_key().key_type();
    let fits = |suite: &&Suite| suite.key_type(Method::SignSign, Role::Responder) == theirs;
    let Some(&suite) = Suite::HYBRID.iter().find(fits) else {
        return Err(Failure::usage(format_args!(
            "--post-quantum needs keys of type P-256 or Ed25519, and the peer's is {theirs}"
        )));
    };
    let own = bp_safe_config::load_source(source)?.credentials;
    let ours: Vec<_> = own.iter().map(|it| it.1.public_key().key_type()).collect();
    if !ours.contains(&theirs) {
        return Err(Failure::usage(format_args!(
            "--post-quantum needs keys of one type at both ends, \
             but the peer's is {theirs} and this node's is {}",
            text::joined(ours)
        )));
    }
    Ok(suite)
}

/// `peers/ipn-2.crt`, with the fingerprint added if that name is taken by another certificate.
fn copy_name(source: &Source, node: &NodeId, credential: &Credential, copy: &[u8]) -> String {
    let plain = copy_stem(node);
    let taken = |path: &Path| path.exists() && fs::read(path).ok().as_deref() != Some(copy);
    if taken(&source.resolve(format!("{plain}.crt"))) {
        return format!(
            "{plain}-{}.crt",
            hex::encode(&credential.fingerprint()[..8])
        );
    }
    plain + ".crt"
}

/// `peers/ipn-2`.
fn copy_stem(node: &NodeId) -> String {
    const LONGEST_STEM: usize = 64;
    let id = node.to_string();
    let id = id.strip_suffix(".0").unwrap_or(&id);
    let words = id.split(|c: char| !c.is_ascii_alphanumeric() && c != '.');
    let stem = words
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("-");
    format!("{FOLDER}/{stem:.LONGEST_STEM$}")
}

fn block(args: &Args, node: &NodeId, cert: &str, suite: Option<Suite>) -> String {
    let settings = [
        ("node", Some(node.to_string())),
        ("address", args.address.as_ref().map(Address::to_string)),
        ("via", args.via.as_ref().map(NodeId::to_string)),
        ("intercept", args.intercept.as_ref().map(Address::to_string)),
        ("cert", Some(cert.to_owned())),
        ("rtt", args.rtt.map(units::format_duration)),
        ("start", args.start.as_deref().map(str::to_lowercase)),
    ];
    let lines = settings
        .into_iter()
        .filter_map(|(key, value)| Some(format!("{key} = {}\n", quoted(value?))));
    let suites = suite.map(|suite| format!("suites = [{suite}]\n"));
    format!("\n[[peer]]\n{}", lines.chain(suites).collect::<String>())
}

/// Encodes `addition` with the encoding and the line ending of the file that it goes after.
pub(super) fn in_style_of(file: &[u8], addition: &str) -> Vec<u8> {
    let text = text::decode_verbatim(file).unwrap_or_default();
    let ending = ["\r\n", "\r"]
        .into_iter()
        .find(|ending| text.contains(ending));
    let unfinished = if text.ends_with(['\n', '\r']) {
        ""
    } else {
        "\n"
    };
    let addition = format!("{unfinished}{addition}").replace('\n', ending.unwrap_or("\n"));
    Encoding::of(file).encode(&addition)
}
