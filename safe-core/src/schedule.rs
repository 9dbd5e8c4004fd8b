//! The key schedule of draft -00 (§8 and §9.3 to §9.5), with the rekey derivations of
//! `docs/protocol.md`.

use bp_safe_bpsec::{Algorithm, Generation, Key};
use bp_safe_cbor::{WriteCbor, Writer};
use bp_safe_crypto::{EphemeralKey, HashAlg, Secret};
use bp_safe_edhoc::{Error, Role, Session, kdf};

use crate::wire::fault::Fault;
use crate::wire::pdu::PduKey;
use crate::wire::proposal::{AKE, Share};

/// The EDHOC exporter label (TBA4).
const EXPORTER_LABEL: u64 = 32768;

/// The direction of traffic, in the roles of the activity that created the SA.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Direction {
    InitiatorToResponder,
    ResponderToInitiator,
}

impl Direction {
    pub(crate) fn sent_by(role: Role) -> Self {
        match role {
            Role::Initiator => Self::InitiatorToResponder,
            Role::Responder => Self::ResponderToInitiator,
        }
    }

    pub(crate) fn received_by(role: Role) -> Self {
        match role {
            Role::Initiator => Self::ResponderToInitiator,
            Role::Responder => Self::InitiatorToResponder,
        }
    }

    /// The KDF contexts of the key and of the Base IV.
    fn contexts(self) -> (&'static [u8], &'static [u8]) {
        match self {
            Self::InitiatorToResponder => (b"key_ir", b"biv_ir"),
            Self::ResponderToInitiator => (b"key_ri", b"biv_ri"),
        }
    }
}

/// Figure 12: one direction's key for confidential PDUs.
pub(crate) fn pdu_key(session: &Session, direction: Direction) -> Result<PduKey, Error> {
    let aead = session.suite().app_aead();
    let (key, base_iv) = direction.contexts();
    Ok(PduKey {
        key: session.export(EXPORTER_LABEL, key, aead.key_len())?,
        base_iv: session.export(EXPORTER_LABEL, base_iv, aead.nonce_len())?,
    })
}

/// Figure 12: PRK_SA1.
pub(crate) fn primary_prk(session: &Session) -> Result<Secret, Error> {
    session.export(
        EXPORTER_LABEL,
        b"prk_sa1",
        session.suite().app_hash().output_len(),
    )
}

/// What both sides put into one SC or SR, in the roles of that activity.
pub(crate) struct Exchange<'a> {
    initiator: &'a Share,
    responder: &'a Share,
    /// G_XY; empty unless both sides sent AKE.
    shared: Secret,
}

impl<'a> Exchange<'a> {
    pub(crate) fn new(
        role: Role,
        key: &EphemeralKey,
        own: &'a Share,
        peer: &'a Share,
    ) -> Result<Self, Fault> {
        let shared = match &peer.public_key {
            Some(public_key) => key
                .agree(public_key)
                .map_err(|_| AKE.fault("is no valid public key on the suite's curve"))?,
            None => Secret::new(Vec::new()),
        };
        let (initiator, responder) = match role {
            Role::Initiator => (own, peer),
            Role::Responder => (peer, own),
        };
        Ok(Self {
            initiator,
            responder,
            shared,
        })
    }

    /// Figure 13: the session of the next generation of a primary SA.
    pub(crate) fn next_session(&self, session: &Session) -> Result<Session, Error> {
        session.key_update(self.context(&mut Writer::default()).expose())
    }

    /// Figure 14: PRK_SA2 from PRK_SA1 or, in a rekey, from the PRK_SA2 before it.
    pub(crate) fn secondary_prk(&self, hash: HashAlg, parent: &Secret) -> Result<Secret, Error> {
        let mut w = Writer::default();
        w.bytes(self.initiator.sai.as_bytes())
            .bytes(self.responder.sai.as_bytes());
        kdf(
            hash,
            parent,
            0,
            self.context(&mut w).expose(),
            hash.output_len(),
        )
    }

    fn context(&self, w: &mut Writer) -> Secret {
        w.bytes(&self.initiator.nonce).bytes(&self.responder.nonce);
        Secret::new(w.bytes(self.shared.expose()).finish())
    }
}

/// Figures 15 to 18: one direction's BPSec key. The label is the context id both ways.
pub(crate) fn traffic_key(
    hash: HashAlg,
    prk: &Secret,
    algorithm: Algorithm,
    direction: Direction,
    generation: Generation,
) -> Result<Key, Error> {
    let output = |context, len| match len {
        0 => Ok(Secret::new(Vec::new())),
        _ => kdf(hash, prk, algorithm.context(), context, len),
    };
    let (key, base_iv) = direction.contexts();
    let key = output(key, algorithm.key_len())?;
    Ok(Key::new(
        generation,
        key,
        output(base_iv, algorithm.base_iv_len())?,
    ))
}

/// A derivation fails only for lengths that no supported algorithm has; the step is refused.
impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::value(format_args!("key derivation failed: {error}"))
    }
}
