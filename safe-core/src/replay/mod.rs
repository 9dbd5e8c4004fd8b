//! Replays the draft's Appendix A, or a variation of it, with two ordinary engines.
//!
//! Two things set them apart from a node's engine: their randomness is scripted, and each
//! certificate is paired with a key that it need not hold, because the example's do not.

mod observer;
mod script;

use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{Algorithm, NodeId, Peers, Policy, Protection, Sa, Selector};
use bp_safe_cbor::{WriteCbor, Writer};
use bp_safe_crypto::{EphemeralKey, HashAlg, PrivateKey, Secret};
use bp_safe_edhoc::credential::Trust;
use bp_safe_edhoc::{IdCred, Identity, Method, PeerIdentity, Role, Suite};

use self::observer::Observer;
use self::script::Script;
use crate::{
    Authentication, Capabilities, Config, Engine, Event, Notice, Now, PeerConfig, SaPolicy, Start,
    Transmit, Wire, pki,
};

/// The start of `{34: [-15, h'...']}`: an x5t with the first 8 bytes of SHA-256 (RFC 9360 §2).
const X5T: [u8; 6] = [0xa1, 0x18, 0x22, 0x82, 0x2e, 0x48];
/// Far more flights than one handshake and one SC take, even with the smallest CAS.
const MAX_FLIGHTS: usize = 16;

/// The choices of an exchange.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Inputs {
    /// The EDHOC method.
    pub method: i64,
    /// The EDHOC cipher suite.
    pub suite: i64,
    /// What both sides announce.
    pub capabilities: Capabilities,
    /// The initiator of IA and of SC.
    pub initiator: Party,
    /// The other side.
    pub responder: Party,
}

/// What one side is given, or would draw at random. These are example values, and no secrets.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Party {
    /// Its EDHOC connection identifier.
    pub connection_id: Vec<u8>,
    /// Its private EDHOC ephemeral key.
    pub ephemeral_key: Vec<u8>,
    /// The private key that it authenticates with.
    pub signing_key: Vec<u8>,
    /// Its certificate in DER, which is not parsed.
    pub credential: Vec<u8>,
    /// Its SAI in SC.
    pub sc_sai: Vec<u8>,
    /// Its ARN in SC.
    pub sc_arn: Vec<u8>,
    /// Its private AKE key in SC.
    pub sc_ake_key: Vec<u8>,
}

/// What the engines produced.
#[derive(Debug)]
#[non_exhaustive]
pub struct Transcript {
    /// Each PDU and its sender, in order.
    pub pdus: Vec<(Role, Transmit)>,
    /// What the PDUs from the second to the fifth encrypt, recovered from their bytes.
    pub plaintexts: Vec<Vec<u8>>,
    /// Transcript hashes and keys, under the names that `vectors/README.md` describes.
    pub derived: Vec<(&'static str, Vec<u8>)>,
    observer: Observer,
}

impl Transcript {
    /// Decrypts another PDU #2 of the same ephemeral keys, such as the one that the draft prints.
    pub fn plaintext_2_of(&self, pdu: &[u8]) -> Option<Vec<u8>> {
        self.observer.plaintext_2(pdu)
    }
}

/// Why an exchange could not be replayed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReplayError {
    /// An input cannot be used.
    #[error("{field}: {problem}")]
    Input {
        /// The input, such as `initiator.signing_key`.
        field: String,
        /// What is wrong with it.
        problem: String,
    },
    /// The engines did not arrive at the same SAs.
    #[error("the exchange failed: {0}")]
    Exchange(String),
}

fn bad_input(field: impl Into<String>, problem: impl ToString) -> ReplayError {
    ReplayError::Input {
        field: field.into(),
        problem: problem.to_string(),
    }
}

fn failed(why: impl ToString) -> ReplayError {
    ReplayError::Exchange(why.to_string())
}

/// One side's inputs, checked and in the form that an engine takes.
struct Participant<'a> {
    party: &'a Party,
    role: Role,
    node: NodeId,
    identity: Identity,
    ephemeral: EphemeralKey,
}

impl<'a> Participant<'a> {
    fn new(
        inputs: &'a Inputs,
        suite: Suite,
        method: Method,
        role: Role,
    ) -> Result<Self, ReplayError> {
        let (name, party, number) = match role {
            Role::Initiator => ("initiator", &inputs.initiator, 1),
            Role::Responder => ("responder", &inputs.responder, 2),
        };
        let blame = |field: &str, problem: &dyn ToString| {
            bad_input(format!("{name}.{field}"), problem.to_string())
        };
        for (field, value, most) in [
            ("connection_id", &party.connection_id, 64),
            ("sc_sai", &party.sc_sai, 64),
            ("sc_arn", &party.sc_arn, 256),
        ] {
            if !(1..=most).contains(&value.len()) {
                return Err(blame(
                    field,
                    &format!("has {} bytes, and must have 1 to {most}", value.len()),
                ));
            }
        }
        let ephemeral = |field, key: &[u8]| {
            EphemeralKey::from_secret(suite.curve(), &key.into())
                .map_err(|error| blame(field, &error))
        };
        ephemeral("sc_ake_key", &party.sc_ake_key)?;
        let key =
            PrivateKey::from_secret(suite.key_type(method, role), &party.signing_key[..].into());
        let key = key.map_err(|error| blame("signing_key", &error))?;
        let thumbprint = HashAlg::Sha256.digest(&[&party.credential]);
        let id_cred = IdCred::from_map(&[&X5T, &thumbprint[..8]].concat()).map_err(failed)?;
        let cred = Writer::default().bytes(&party.credential).finish();
        // No node ID reaches the wire, but its scheme must be one that the sides announce.
        let node = match inputs.capabilities.schemes.contains(&2) {
            true => format!("ipn:{number}.0"),
            false => format!("dtn://{name}/"),
        };
        Ok(Self {
            party,
            role,
            node: node.parse().map_err(failed)?,
            identity: Identity::new_unchecked(id_cred, cred, Arc::new(key)),
            ephemeral: ephemeral("ephemeral_key", &party.ephemeral_key)?,
        })
    }

    fn config(&self, other: &Self, inputs: &Inputs, suite: Suite, method: Method) -> Config {
        let mut trust = Trust::new(pki::profile());
        let pinned = PeerIdentity::new(
            other.identity.cred().to_vec(),
            other.identity.public_key().clone(),
        );
        trust.pin_unchecked(
            other.identity.id_cred().clone(),
            pinned,
            other.node.to_string(),
        );
        let mut auth = Authentication::new(self.identity.clone(), Arc::new(trust));
        (auth.suites, auth.methods) = (vec![suite], vec![method]);

        let [local, remote] = [self, other].map(|side| Selector::Node(side.node.clone()));
        let mut traffic = Policy::new("example", local, remote);
        traffic.protect = vec![Protection::new(Algorithm::CoseA128Gcm)];
        let mut peer = PeerConfig::new(Peers::Node(other.node.clone()), auth);
        peer.policies = vec![SaPolicy::new(traffic)];
        peer.wire = Wire::Appendix;
        peer.start = if self.role == Role::Initiator {
            Start::Boot
        } else {
            Start::OnDemand
        };

        let mut config = Config::new(self.node.clone());
        config.capabilities = inputs.capabilities.clone();
        config.identifier_lengths.connection = self.party.connection_id.len();
        config.identifier_lengths.sai = self.party.sc_sai.len();
        config.identifier_lengths.nonce = self.party.sc_arn.len();
        config.peers = vec![peer];
        config
    }
}

/// An engine, and the secondary SA that it last installed.
struct RunningNode {
    engine: Engine,
    sa: Option<Box<Sa>>,
}

impl RunningNode {
    /// Commits, and takes what the engine then releases.
    fn flight(&mut self, now: Now) -> Result<Vec<Transmit>, ReplayError> {
        self.engine.commit(now, |_| Ok::<(), ReplayError>(()))?;
        while let Some(event) = self.engine.poll() {
            match event {
                Event::Install(sa) => self.sa = Some(sa),
                Event::Notice {
                    notice: Notice::Failed(failure),
                    ..
                } => return Err(failed(failure)),
                _ => {}
            }
        }
        Ok(std::iter::from_fn(|| self.engine.poll_transmit()).collect())
    }
}

/// Runs the exchange of Appendix A: IA, with CI and one SC in the appendix form inside it.
pub fn run(inputs: &Inputs) -> Result<Transcript, ReplayError> {
    let suite = Suite::from_id(inputs.suite).filter(|suite| !suite.is_hybrid());
    let suite = suite.ok_or_else(|| bad_input("suite", "must be 0 to 6, or 24"))?;
    let method =
        Method::from_id(inputs.method).ok_or_else(|| bad_input("method", "must be 0 to 3"))?;
    let sides = [
        Participant::new(inputs, suite, method, Role::Initiator)?,
        Participant::new(inputs, suite, method, Role::Responder)?,
    ];
    let now = Now::new(Duration::ZERO, None);
    let scripts = sides.each_ref().map(|side| Script::new(side.party));
    let start = |own: usize| {
        let config = sides[own].config(&sides[1 - own], inputs, suite, method);
        let engine = Engine::new(config, Box::new(scripts[own].clone()), now);
        let engine = engine.map_err(|error| bad_input("capabilities", error))?;
        Ok::<_, ReplayError>(RunningNode { engine, sa: None })
    };
    let mut nodes = [start(0)?, start(1)?];

    let mut pdus = Vec::new();
    for own in (0..MAX_FLIGHTS).map(|flight| flight % 2) {
        let source = nodes[own].engine.endpoint();
        for transmit in nodes[own].flight(now)? {
            nodes[1 - own]
                .engine
                .handle_pdu(now, &source, &transmit.pdu)
                .map_err(failed)?;
            pdus.push((sides[own].role, transmit));
        }
    }
    if scripts.iter().any(Script::was_left) {
        return Err(failed(
            "an engine drew other values than these, as it does when two of its identifiers are equal",
        ));
    }

    let [initiator, responder] = &nodes;
    let secrets = initiator.engine.primary_secrets(&sides[1].node);
    let secrets = secrets
        .filter(|ours| responder.engine.primary_secrets(&sides[0].node).as_ref() == Some(ours));
    let secrets = secrets.ok_or_else(|| failed("the sides do not hold the same primary SA"))?;
    let directions = [
        shared_key(initiator, responder)?,
        shared_key(responder, initiator)?,
    ];
    let observer = Observer::new(suite, method, &sides, &pdus)
        .ok_or_else(|| failed("PDU #1 is no message_1"))?;
    let seen = observer
        .follow(&sides, &pdus)
        .ok_or_else(|| failed("the PDUs do not follow from the inputs"))?;

    let mut derived = seen.hashes.to_vec();
    derived.extend(
        secrets
            .iter()
            .map(|(name, secret)| (*name, secret.expose().to_vec())),
    );
    let prk_sa2 = initiator.engine.secondary_prk(&sides[1].node);
    derived.extend(prk_sa2.map(|prk| ("prk_sa2", prk.expose().to_vec())));
    let names = [
        ["ctx3_key_ir", "ctx3_biv_ir"],
        ["ctx3_key_ri", "ctx3_biv_ri"],
    ];
    let values = directions
        .into_iter()
        .flatten()
        .map(|secret| secret.expose().to_vec());
    derived.extend(names.into_iter().flatten().zip(values));
    Ok(Transcript {
        pdus,
        plaintexts: seen.plaintexts,
        derived,
        observer,
    })
}

/// The key and Base IV that `from` sends with, provided that `to` receives with them.
fn shared_key<'a>(from: &'a RunningNode, to: &RunningNode) -> Result<[&'a Secret; 2], ReplayError> {
    let sending = from
        .sa
        .as_ref()
        .and_then(|sa| sa.tx.as_ref())
        .map(|tx| [&tx.key.key, &tx.key.base_iv]);
    let receiving = to
        .sa
        .as_ref()
        .and_then(|sa| sa.rx.first())
        .map(|rx| [&rx.key, &rx.base_iv]);
    sending
        .filter(|_| sending == receiving)
        .ok_or_else(|| failed("the sides do not hold the same secondary SA"))
}
