//! The key schedule of draft -00 (§8 and §9.3 to §9.5), with the rekey derivations of
//! `docs/protocol.md`.

use bp_safe_bpsec::{Algorithm, Generation, Key};
use bp_safe_cbor::{WriteCbor, Writer};
use bp_safe_crypto::{CryptoRng, ExchangeKey, HashAlg, Secret, XWingKey};
use bp_safe_edhoc::{Error, Role, Session, Suite, kdf};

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

/// A fresh key for an AKE.
pub(crate) fn generate_ake(suite: Suite, rng: &mut dyn CryptoRng) -> Result<ExchangeKey, Fault> {
    let key = suite.generate_key(rng);
    key.map_err(|error| Fault::value(format_args!("AKE: {error}")))
}

fn required_ake(peer: &Share) -> Result<&[u8], Fault> {
    let missing = || AKE.fault("is missing, and a hybrid suite requires it");
    peer.ake.as_deref().ok_or_else(missing)
}

/// G_XY. Under a classical suite the peer may leave its AKE out, and then it is empty.
fn shared_secret(key: &ExchangeKey, peer: &Share) -> Result<Secret, Fault> {
    match (key, &peer.ake) {
        (ExchangeKey::DiffieHellman(_), None) => Ok(Secret::default()),
        (ExchangeKey::DiffieHellman(key), Some(ake)) => key
            .agree(ake)
            .map_err(|_| AKE.fault("is no valid public key on the suite's curve")),
        _ => key
            .shared_secret(required_ake(peer)?)
            .map_err(|error| AKE.fault(&format!("is invalid: {error}"))),
    }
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
    /// The initiator's side, once step 1 has come. `key` is that of its own AKE.
    pub(crate) fn conclude(
        key: &ExchangeKey,
        own: &'a Share,
        peer: &'a Share,
    ) -> Result<Self, Fault> {
        Ok(Self {
            role: Role::Initiator,
            shared: shared_secret(key, peer)?,
            own,
            peer,
        })
    }

    /// The responder's side. It draws the AKE of `own`, which in a hybrid suite is a ciphertext.
    pub(crate) fn answer(
        suite: Suite,
        own: &'a mut Share,
        peer: &'a Share,
        rng: &mut dyn CryptoRng,
    ) -> Result<Self, Fault> {
        let (ake, shared) = if suite.is_hybrid() {
            let encapsulated = XWingKey::encapsulate(required_ake(peer)?, rng);
            encapsulated.map_err(|error| AKE.fault(&format!("is invalid: {error}")))?
        } else {
            let key = generate_ake(suite, rng)?;
            (key.public().to_vec(), shared_secret(&key, peer)?)
        };
        own.ake = Some(ake);
        Ok(Self {
            role: Role::Responder,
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
