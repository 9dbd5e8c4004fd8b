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

/// The role of the other side.
pub(crate) fn opposite(role: Role) -> Role {
    match role {
        Role::Initiator => Role::Responder,
        Role::Responder => Role::Initiator,
    }
}

/// The KDF contexts of the key and of the Base IV with which `sender` sends. Its role is that in
/// the activity that created the SA.
fn contexts(sender: Role) -> (&'static [u8], &'static [u8]) {
    match sender {
        Role::Initiator => (b"key_ir", b"biv_ir"),
        Role::Responder => (b"key_ri", b"biv_ri"),
    }
}

/// Figure 12: one direction's key for confidential PDUs.
pub(crate) fn pdu_key(session: &Session, sender: Role) -> Result<PduKey, Error> {
    let aead = session.suite().app_aead();
    let (key, base_iv) = contexts(sender);
    Ok(PduKey {
        key: session.export(EXPORTER_LABEL, key, aead.key_len())?,
        base_iv: session.export(EXPORTER_LABEL, base_iv, aead.nonce_len())?,
    })
}

/// Figure 12: PRK_SA1.
pub(crate) fn primary_prk(session: &Session) -> Result<Secret, Error> {
    let len = session.suite().app_hash().output_len();
    session.export(EXPORTER_LABEL, b"prk_sa1", len)
}

/// What both sides put into one SC or SR.
pub(crate) struct Exchange<'a> {
    /// Our role in that activity.
    pub(crate) role: Role,
    /// Our share.
    pub(crate) own: &'a Share,
    /// The peer's share.
    pub(crate) peer: &'a Share,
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
        Ok(Self {
            role,
            own,
            peer,
            shared,
        })
    }

    /// The initiator's share, and the responder's.
    fn shares(&self) -> [&Share; 2] {
        match self.role {
            Role::Initiator => [self.own, self.peer],
            Role::Responder => [self.peer, self.own],
        }
    }

    /// Figure 13: the session of the next generation of a primary SA.
    pub(crate) fn next_session(&self, session: &Session) -> Result<Session, Error> {
        session.key_update(self.context(&mut Writer::default()).expose())
    }

    /// Figure 14: PRK_SA2 from PRK_SA1 or, in a rekey, from the PRK_SA2 before it.
    pub(crate) fn secondary_prk(&self, hash: HashAlg, parent: &Secret) -> Result<Secret, Error> {
        let mut w = Writer::default();
        for share in self.shares() {
            w.bytes(share.sai.as_bytes());
        }
        let context = self.context(&mut w);
        kdf(hash, parent, 0, context.expose(), hash.output_len())
    }

    fn context(&self, w: &mut Writer) -> Secret {
        let [initiator, responder] = self.shares();
        w.bytes(&initiator.nonce).bytes(&responder.nonce);
        Secret::new(w.bytes(self.shared.expose()).finish())
    }
}

/// Figures 15 to 18: one direction's BPSec key. The label is the context id both ways.
pub(crate) fn traffic_key(
    hash: HashAlg,
    prk: &Secret,
    algorithm: Algorithm,
    sender: Role,
    generation: Generation,
) -> Result<Key, Error> {
    let output = |context, len| match len {
        0 => Ok(Secret::new(Vec::new())),
        _ => kdf(hash, prk, algorithm.context(), context, len),
    };
    let (key, base_iv) = contexts(sender);
    let key = output(key, algorithm.key_len())?;
    let base_iv = output(base_iv, algorithm.base_iv_len())?;
    Ok(Key::new(generation, key, base_iv))
}

/// A derivation fails only for lengths that no supported algorithm has; the step is refused.
impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::value(format_args!("key derivation failed: {error}"))
    }
}
