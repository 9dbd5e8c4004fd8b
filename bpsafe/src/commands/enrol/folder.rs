//! What an enrolment does to the node's folder.
//!
//! Each file is replaced in one step, and the enrolment is marked as done only at the very end. So
//! whenever the command is killed, running it again completes the same node.

use std::fs::{self, File, TryLockError};
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bp_safe_adapter::os_rng;
use bp_safe_authority::{Grant, Invitation};
use bp_safe_config::{Address, FILE_NAME, Outline, Place, Source, files};
use bp_safe_crypto::{HashAlg, KeyType, PrivateKey, Secret};
use bp_safe_edhoc::credential::{self, Credential};
use serde::{Deserialize, Serialize};

use crate::commands::write::{self, PRIVATE, PUBLIC, quoted};
use crate::commands::{ConfigArg, cert, init, peer, reload};
use crate::control::Client;
use crate::failure::{Failure, Outcome};
use crate::terminal;

const ANCHORS_FILE: &str = "ca.crt";
const STATE_FILE: &str = "enrolment.json";
const STATE_VERSION: u64 = 1;

/// The service at which an ipn node takes a roster that comes as a bundle.
const ROSTER_SERVICE: u32 = 98;

/// The content of [`STATE_FILE`].
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct State {
    version: u64,
    uuid: String,
    done: bool,
}

/// How far this folder has come with the invitation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    New,
    Begun,
    Done,
}

pub(super) struct Folder<'a> {
    dir: &'a Path,
    invitation: &'a Invitation,
    listen: Vec<Address>,
    key: PathBuf,
    cert: PathBuf,
    _lock: File,
}

impl<'a> Folder<'a> {
    /// Makes the folder if need be, and checks that a node in it is the invited one.
    pub(super) fn lock(
        dir: &'a Path,
        invitation: &'a Invitation,
        listen: Vec<Address>,
    ) -> Outcome<Self> {
        write::create_folder(dir)?;
        let lock = File::open(dir).map_err(|error| trouble(dir, error))?;
        // A file system without locks is no reason to refuse.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(trouble(dir, "another `bpsafe enrol` is at work there"));
        }
        let config = dir.join(FILE_NAME);
        let (mut key, mut cert) = (dir.join(init::KEY_FILE), dir.join(init::CERT_FILE));
        if let Some(source) = read_config(&config)? {
            let (node, invited) = (Outline::of(&source)?.node, &invitation.node);
            let refuse = |why| Failure::usage(format_args!("{}: {why}", config.display()));
            if node != *invited {
                return Err(refuse(format!(
                    "this is {node}, and the invitation is for {invited}"
                )));
            }
            let several = "`key` and `cert` must each name one file; renew others with `ca issue`";
            (key, cert) =
                bp_safe_config::key_and_cert(&source)?.ok_or_else(|| refuse(several.into()))?;
            if !listen.is_empty() {
                terminal::warn(
                    "--listen is for a new node; this one keeps the `listen` of its config",
                );
            }
        } else {
            // A config that cannot run must not use up the invitation.
            let text = init::config_text(&invitation.node, &listen);
            let outline = Outline::of(&Source::from_bytes(&config, text.as_bytes())?);
            outline.map_err(|error| Failure::usage(format_args!("--listen would give {error}")))?;
        }
        Ok(Self {
            dir,
            invitation,
            listen: if listen.is_empty() {
                default_listen(invitation)?
            } else {
                listen
            },
            key,
            cert,
            _lock: lock,
        })
    }

    pub(super) fn stage(&self) -> Outcome<Stage> {
        let path = self.dir.join(STATE_FILE);
        let state: State = match files::read_input(Some(&path), 1 << 16) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Stage::New),
            Err(error) => return Err(trouble(&path, error)),
            Ok(bytes) => serde_json::from_slice(&bytes).map_err(|error| {
                trouble(
                    &path,
                    format_args!("{error}; delete it, and use a new invitation"),
                )
            })?,
        };
        match state {
            State { version, .. } if version != STATE_VERSION => Err(trouble(
                &path,
                format_args!("it has format {version}, and this bpsafe reads {STATE_VERSION}"),
            )),
            State { uuid, .. } if uuid != self.invitation.uuid() => Ok(Stage::New),
            State { done: false, .. } => Ok(Stage::Begun),
            State { done: true, .. } => Ok(Stage::Done),
        }
    }

    /// The key to certify: the node's own, unless it has none or the CA has revoked it.
    pub(super) fn key(&self, stage: Stage) -> Outcome<PrivateKey> {
        let path = match stage {
            Stage::New if self.invitation.new_key || !self.key.exists() => {
                return PrivateKey::generate(KeyType::P256, &mut *os_rng())
                    .map_err(Failure::failed);
            }
            Stage::Begun if self.next_key().exists() => self.next_key(),
            _ => self.key.clone(),
        };
        files::read(&path, credential::parse_private_key).map_err(Failure::Failed)
    }

    /// Keeps the key and the uuid, before anything is published.
    pub(super) fn begin(&self, key: &PrivateKey) -> Outcome {
        if self.holds(key) {
            self.remove_next_key()?;
        } else {
            let pem = credential::private_key_pem(key).map_err(Failure::failed)?;
            put(&self.next_key(), PRIVATE, pem.expose())?;
        }
        self.save_state(false)
    }

    pub(super) fn finish(&self, key: &PrivateKey, grant: &Grant) -> Outcome {
        let pem = credential::private_key_pem(key).map_err(Failure::failed)?;
        let is_one_file =
            matches!((self.key.canonicalize(), self.cert.canonicalize()), (Ok(a), Ok(b)) if a == b);
        if is_one_file || self.key == self.cert {
            let both = Secret::new([pem.expose(), grant.chain.as_bytes()].concat());
            renew(&self.cert, PRIVATE, both.expose())?;
        } else {
            if !self.holds(key) {
                renew(&self.key, PRIVATE, pem.expose())?;
            }
            renew(&self.cert, PUBLIC, grant.chain.as_bytes())?;
        }
        self.remove_next_key()?;
        let config = self.dir.join(FILE_NAME);
        self.configure(&config, grant)?;

        let is_running = Client::connect(&config).is_ok();
        if is_running {
            reload::run(ConfigArg {
                path: config.clone(),
            })
            .map_err(|failure| {
                Failure::failed(format_args!(
                    "the new certificate is in place, but the daemon has not taken it: {failure}"
                ))
            })?;
        }
        self.save_state(true)?;
        let certificate = Credential::parse(grant.chain.as_bytes()).map_err(Failure::failed)?;
        let (node, fingerprint) = (&self.invitation.node, cert::fingerprint(&certificate));
        terminal::line(format_args!("enrolled {node}, {fingerprint}"))?;
        if !is_running {
            terminal::note(format_args!(
                "Start it with: bpsafe run -c {}",
                terminal::word(config.display())
            ));
        }
        Ok(())
    }

    /// Gives the name of a file that holds this CA's certificates and no others. Anchors that a node
    /// has are never changed, since its operator may have chosen them.
    fn write_anchors(&self, grant: &Grant) -> Outcome<String> {
        let (usual, anchors) = (self.dir.join(ANCHORS_FILE), grant.anchors.as_bytes());
        if !usual.exists() {
            put(&usual, PUBLIC, anchors)?;
        }
        let held = files::read(&usual, credential::certificates_pem);
        if held.is_ok_and(|held| held == grant.anchors) {
            return Ok(ANCHORS_FILE.to_owned());
        }
        // A config may come to name this file, so the next CA's must not take its place.
        let hash = HashAlg::Sha256.digest(&[anchors]);
        let name = format!("ca-{}.crt", hex::encode(&hash[..8]));
        let path = self.dir.join(&name);
        if !path.exists() {
            terminal::warn(format_args!(
                "{} is not this CA's alone, and is left as it is; this CA's is {}",
                usual.display(),
                path.display()
            ));
        }
        put(&path, PUBLIC, anchors).map(|()| name)
    }

    /// Writes a new node's config. One that exists is added to only if it has no peers at all.
    fn configure(&self, config: &Path, grant: &Grant) -> Outcome {
        let blocks = self.fleet_blocks(grant, &self.write_anchors(grant)?);
        let Some(source) = read_config(config)? else {
            let node = init::config_text(&self.invitation.node, &self.listen);
            return put(config, PUBLIC, (node + &blocks).as_bytes());
        };
        let before = Source::read_bytes(config)?;
        let after = [&before[..], &peer::in_style_of(&before, &blocks)].concat();
        let fits = Source::from_bytes(config, &after).is_ok_and(|it| Outline::of(&it).is_ok());
        if fits && Outline::of(&source)?.reached.is_empty() {
            return put(config, PUBLIC, &after);
        }
        let text = bp_safe_config::text::decode(&before).unwrap_or_default();
        let mut mirror = self.invitation.source.iter().map(quoted);
        if !text.contains(&grant.roster_key) {
            terminal::note(format_args!(
                "{} is left as it is. To trust the whole fleet and follow its roster, add:\n{blocks}",
                config.display()
            ));
        } else if let Some(mirror) = mirror.find(|it| !text.contains(it.trim_matches('"'))) {
            terminal::warn(format_args!(
                "{} is left as it is; for the invitation's source, set source = {mirror} in [roster]",
                config.display()
            ));
        }
        Ok(())
    }

    fn fleet_blocks(&self, grant: &Grant, anchors: &str) -> String {
        let Invitation { node, source, .. } = self.invitation;
        let source = source
            .as_ref()
            .map(|it| format!("source = {}\n", quoted(it)));
        let scheme = if node.to_string().starts_with("dtn") {
            "dtn"
        } else {
            "ipn"
        };
        format!(
            "\n[roster]\nkey = {}\n{}refresh = \"1h\"\nendpoint = {}\n\
             \n[[peer]]\nnode = \"{scheme}:**\"\nca = {}\nroster = true\n",
            quoted(&grant.roster_key),
            source.unwrap_or_default(),
            quoted(node.endpoint(ROSTER_SERVICE, "roster")),
            quoted(anchors),
        )
    }

    fn holds(&self, key: &PrivateKey) -> bool {
        let held = files::read(&self.key, credential::parse_private_key);
        held.is_ok_and(|held| held.secret() == key.secret())
    }

    /// Where a new key waits for its certificate.
    fn next_key(&self) -> PathBuf {
        self.dir.join("enrolment.key")
    }

    fn remove_next_key(&self) -> Outcome {
        match fs::remove_file(self.next_key()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(trouble(&self.next_key(), error))
            }
            _ => Ok(()),
        }
    }

    fn save_state(&self, done: bool) -> Outcome {
        let state = State {
            version: STATE_VERSION,
            uuid: self.invitation.uuid().to_owned(),
            done,
        };
        let json = serde_json::to_string(&state).map_err(Failure::failed)? + "\n";
        put(&self.dir.join(STATE_FILE), PUBLIC, json.as_bytes())
    }
}

fn read_config(path: &Path) -> Outcome<Option<Source>> {
    if !path.exists() {
        return Ok(None);
    }
    Ok(Some(Source::from_bytes(path, &Source::read_bytes(path)?)?))
}

/// The invitation's address, with its host replaced by the wildcard of its family. A node that is
/// reached over TCP gets that UDP port too, since it needs one to call peers that are on UDP.
fn default_listen(invitation: &Invitation) -> Outcome<Vec<Address>> {
    let address = invitation.address.as_deref().unwrap_or("0.0.0.0").parse();
    let refuse = |why| Failure::usage(format_args!("the invitation's address: {why}"));
    let mut address: Address = address.map_err(refuse)?;
    let wildcard: SocketAddr = match address.place {
        Place::Literal(SocketAddr::V6(it)) => (Ipv6Addr::UNSPECIFIED, it.port()).into(),
        Place::Literal(it) => (Ipv4Addr::UNSPECIFIED, it.port()).into(),
        Place::Named(_, port) => (Ipv4Addr::UNSPECIFIED, port).into(),
        _ => return Err(refuse("it has no port; give --listen".to_owned())),
    };
    address.place = Place::Literal(wildcard);
    Ok(vec![address, wildcard.into()])
}

/// Like [`put`], and keeps what the file held in FILE.old.
fn renew(path: &Path, mode: u32, content: &[u8]) -> Outcome {
    match files::read(path, |bytes| Ok(Secret::from(bytes))) {
        Ok(old) if old.expose() == content => return Ok(()),
        Ok(old) => {
            // A certificate's file may hold a private key too.
            let held = fs::metadata(path).map_or(PRIVATE, |it| it.permissions().mode());
            put(&path.with_added_extension("old"), mode & held, old.expose())?;
        }
        Err(why) if path.exists() => return Err(Failure::Failed(why)),
        Err(_) => {}
    }
    put(path, mode, content)
}

fn put(path: &Path, mode: u32, content: &[u8]) -> Outcome {
    write::replace(path, mode, content)
        .map_err(|error| Failure::failed(format_args!("cannot write {}: {error}", path.display())))
}

fn trouble(path: &Path, why: impl std::fmt::Display) -> Failure {
    Failure::failed(format_args!("{}: {why}", path.display()))
}
