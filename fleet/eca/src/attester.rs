//! The role of the new instance.

use bp_safe_crypto::{IdentityKey, PublicKey};

use crate::factors::Joint;
use crate::wire::{self, Map, Signed};
use crate::{Error, Factors, claims};

/// An Attester before the Validator Factor is released. All that it does follows from its factors
/// and the Verifier's artifacts, so it has nothing to store between steps.
pub struct Attester {
    factors: Factors,
    verifier: PublicKey,
}

impl Attester {
    /// `verifier` is the Ed25519 key of the Verifier, which must come by a trusted way.
    pub fn new(factors: Factors, verifier: PublicKey) -> Self {
        Self { factors, verifier }
    }

    /// The two artifacts of phase 1: the payload, and its MAC.
    pub fn proof(&self) -> Result<[Vec<u8>; 2], Error> {
        let payload = Map::default()
            .with("kem_pub", self.factors.kem_key()?.public_key().as_bytes())
            .with("ihb", hex::encode(self.factors.beacon()))
            .encode();
        let mac = self.factors.mac_key()?.sign(&[&payload]);
        Ok([wire::pad(&payload), wire::to_base64(mac.as_ref()).into()])
    }

    /// Verifies and decrypts the artifact of phase 2.
    pub fn open_challenge(self, artifact: &[u8]) -> Result<Challenged, Error> {
        let open = || {
            let payload = Map::decode(wire::unwrap(artifact)?.verify(&self.verifier, &[])?)?;
            let release = self.factors.open(&payload.base64("C")?)?;
            let joint = self.factors.join(&release).ok()?;
            (payload.base64("vnonce")? == joint.nonce).then_some(joint)
        };
        let joint = open().ok_or(Error::Artifact("the challenge"))?;
        Ok(Challenged {
            factors: self.factors,
            verifier: self.verifier,
            joint,
        })
    }
}

/// An Attester that has the Validator Factor, and with it the identity key.
///
/// The Verifier can compute that key too, so it is not given out for any other use.
pub struct Challenged {
    factors: Factors,
    verifier: PublicKey,
    joint: Joint,
}

impl Challenged {
    /// The artifact of phase 3. Both times are in seconds since 1970.
    pub fn evidence(&self, now: u64, expires: u64) -> Result<Vec<u8>, Error> {
        let claims = claims::evidence(&self.factors, &self.joint, now, expires);
        let message = Signed::make(&self.joint.identity, &[], claims.encode())?;
        Ok(wire::wrap(&message))
    }

    /// Verifies the artifact with the Attestation Result, and makes the artifact of phase 4, which
    /// presents that result together with `request`.
    pub fn request(&self, result: &[u8], request: &[u8]) -> Result<Vec<u8>, Error> {
        let uuid = &self.factors.uuid;
        let result = wire::from_base64(result)
            .filter(|it| claims::read_result(it, &self.verifier, uuid, &self.joint).is_some())
            .ok_or(Error::Artifact("the Attestation Result"))?;
        let payload = Map::default()
            .with("result", result)
            .with("request", request);
        let context = wire::context("request", uuid);
        Signed::make(&self.joint.identity, &context, payload.encode())
    }

    /// Verifies the Verifier's answer to the request, and gives what it says.
    pub fn open_answer(&self, artifact: &[u8]) -> Result<Vec<u8>, Error> {
        let context = wire::context("answer", &self.factors.uuid);
        Signed::decode(artifact)
            .and_then(|message| Some(message.verify(&self.verifier, &context)?.to_vec()))
            .ok_or(Error::Artifact("the answer"))
    }
}
