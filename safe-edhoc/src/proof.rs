//! How a party proves who it is: the plaintexts of message_2 and message_3, which differ only in
//! C_R and in their labels (RFC 9528 sections 5.3.2 and 5.4.2).

use bp_safe_cbor::{WriteCbor, bytes_len};
use bp_safe_crypto::{EphemeralKey, PublicKey, Secret};

use crate::cbor::{Head, Reader};
use crate::credential::CredentialError;
use crate::schedule::{Stage, kdf_of_parts, label};
use crate::{Ead, Error, IdCred, Identity, KeyUse, Method, PeerIdentity, Role, Suite, ead};

/// The party whose identity is being proved, as both sides see it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Prover {
    pub(crate) suite: Suite,
    pub(crate) method: Method,
    pub(crate) role: Role,
}

/// What a verified plaintext said, and the stage that follows it.
#[derive(Debug)]
pub(crate) struct Proven {
    pub(crate) id_cred: IdCred,
    pub(crate) ead: Vec<Ead>,
    pub(crate) stage: Stage,
}

/// What MAC_x and the signature cover, beside the transcript hash.
struct Claim<'a> {
    /// As on the wire. Empty in message_3.
    c_r: &'a [u8],
    id_cred: &'a IdCred,
    cred: &'a [u8],
    ead: &'a [u8],
}

impl Prover {
    /// The size of the plaintext without C_R and EAD.
    pub(crate) fn plaintext_len(self, identity: &Identity) -> usize {
        identity.id_cred().compact_len() + bytes_len(self.suite.proof_len(self.key_use()))
    }

    /// Checks, at no cost, that our own key can play this part.
    pub(crate) fn check(self, identity: &Identity) -> Result<(), Error> {
        self.check_key(identity.public_key(), identity.permits(self.key_use()))
    }

    /// Builds the plaintext, and the stage that follows it. The caller has run [`check`](Self::check).
    pub(crate) fn prove(
        self,
        stage: &Stage,
        identity: &Identity,
        peer_ephemeral: &[u8],
        c_r: &[u8],
        ead: &[Ead],
    ) -> Result<(Vec<u8>, Stage), Error> {
        let ead = ead::encode(ead);
        let claim = Claim {
            c_r,
            id_cred: identity.id_cred(),
            cred: identity.cred(),
            ead: &ead,
        };
        let prk = self.next_prk(stage, || Ok(identity.key().agree(peer_ephemeral)?))?;
        let mac = self.mac(stage, &prk, &claim)?;
        let proof = match self.key_use() {
            KeyUse::Signature => identity.key().sign(&sig_structure(stage, &claim, &mac))?,
            KeyUse::KeyAgreement => mac.expose().to_vec(),
        };
        if proof.len() != self.suite.proof_len(self.key_use()) {
            return Err(bp_safe_crypto::Error::Provider(
                "its signature has the wrong length; ECDSA must give r | s, not DER".into(),
            )
            .into());
        }

        let mut plaintext =
            Vec::with_capacity(c_r.len() + self.plaintext_len(identity) + ead.len());
        claim.id_cred.write_compact(plaintext.raw(c_r));
        plaintext.bytes(&proof).raw(&ead);
        let next = stage.next(prk, &plaintext, claim.cred);
        Ok((plaintext, next))
    }

    /// Verifies a plaintext whose first `c_r_len` bytes are C_R.
    ///
    /// `ephemeral` is our own key, which is needed only if the prover has a static one.
    pub(crate) fn verify(
        self,
        stage: &Stage,
        ephemeral: Option<&EphemeralKey>,
        plaintext: &[u8],
        c_r_len: usize,
        known: &[i64],
        resolve: impl FnOnce(&IdCred) -> Result<PeerIdentity, CredentialError>,
    ) -> Result<Proven, Error> {
        let (c_r, rest) = plaintext.split_at(c_r_len);
        let mut reader = Reader::new(rest);
        let id_cred = IdCred::read_compact(&mut reader)?;
        let proof = reader.bytes("Signature_or_MAC")?;
        if proof.len() != self.suite.proof_len(self.key_use()) {
            return Err(Error::malformed(
                "Signature_or_MAC",
                "has the wrong length for the method and cipher suite",
            ));
        }

        let peer = resolve(&id_cred)?;
        self.check_key(peer.public_key(), peer.permits(self.key_use()))?;
        let claim = Claim {
            c_r,
            id_cred: &id_cred,
            cred: peer.cred(),
            ead: reader.rest(),
        };
        let prk = self.next_prk(stage, || {
            let ephemeral = ephemeral.ok_or(Error::Authentication(self.role))?;
            Ok(ephemeral.agree_static(peer.public_key())?)
        })?;
        let mac = self.mac(stage, &prk, &claim)?;
        let is_valid = match self.key_use() {
            KeyUse::Signature => peer
                .public_key()
                .verify(&sig_structure(stage, &claim, &mac), proof)
                .is_ok(),
            KeyUse::KeyAgreement => mac == Secret::from(proof),
        };
        if !is_valid {
            return Err(Error::Authentication(self.role));
        }

        // Last, so that a complaint about EAD is always about what the real peer sent.
        let ead = ead::decode(claim.ead, known)?;
        Ok(Proven {
            stage: stage.next(prk, plaintext, peer.cred()),
            id_cred,
            ead,
        })
    }

    fn key_use(self) -> KeyUse {
        self.method.key_use(self.role)
    }

    fn check_key(self, key: &PublicKey, is_use_permitted: bool) -> Result<(), Error> {
        let Self {
            suite,
            method,
            role,
        } = self;
        let (expected, actual) = (suite.key_type(method, role), key.key_type());
        if expected != actual {
            return Err(Error::WrongKeyType {
                role,
                suite,
                expected,
                actual,
            });
        }
        if !is_use_permitted {
            return Err(Error::WrongKeyUse {
                role,
                needed: self.key_use(),
            });
        }
        Ok(())
    }

    /// PRK_3e2m or PRK_4e3m. `agree` gives G_RX or G_IY.
    fn next_prk(
        self,
        stage: &Stage,
        agree: impl FnOnce() -> Result<Secret, Error>,
    ) -> Result<Secret, Error> {
        match (self.key_use(), self.role) {
            (KeyUse::Signature, _) => Ok(stage.prk.clone()),
            (KeyUse::KeyAgreement, Role::Responder) => stage.mix(label::SALT_3E2M, &agree()?),
            (KeyUse::KeyAgreement, Role::Initiator) => stage.mix(label::SALT_4E3M, &agree()?),
        }
    }

    /// MAC_2 or MAC_3.
    fn mac(self, stage: &Stage, prk: &Secret, claim: &Claim<'_>) -> Result<Secret, Error> {
        let label = match self.role {
            Role::Responder => label::MAC_2,
            Role::Initiator => label::MAC_3,
        };
        let context = [
            claim.c_r,
            claim.id_cred.as_map(),
            &stage.th_head(),
            &stage.th,
            claim.cred,
            claim.ead,
        ];
        let len = self.suite.mac_len(self.key_use());
        kdf_of_parts(stage.hash, prk, Head::default().int(label), context, len)
    }
}

/// What a COSE_Sign1 signs (RFC 9052 section 4.4).
fn sig_structure(stage: &Stage, claim: &Claim<'_>, mac: &Secret) -> Vec<u8> {
    const FRAMING: usize = 32;
    let protected = claim.id_cred.as_map();
    let aad_len = bytes_len(stage.th.len()) + claim.cred.len() + claim.ead.len();
    let mut out = Vec::with_capacity(FRAMING + protected.len() + aad_len + mac.len());
    out.array(4).text("Signature1").bytes(protected);
    out.bytes_head(aad_len)
        .bytes(&stage.th)
        .raw(claim.cred)
        .raw(claim.ead);
    out.bytes(mac.expose());
    out
}
