//! The role of the party that expects the new instance, with its gates (section 4.1).

use bp_safe_crypto::{CryptoRng, IdentityKey, Secret};

use crate::claims::{self, EXPIRES, Evidence, ISSUED_AT, NOT_BEFORE};
use crate::factors::same;
use crate::wire::{self, Map, Signed};
use crate::{Error, Factors, Gate};

/// A Verifier in one ceremony. The caller keeps its state: which steps are done, and the *release*
/// that [`challenge`](Self::challenge) gives. Any error ends the ceremony.
pub struct Verifier<'a> {
    factors: Factors,
    key: &'a dyn IdentityKey,
}

/// The times by which Evidence is judged, all in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Appraisal {
    now: u64,
    window: u64,
    result_expires: u64,
}

impl Appraisal {
    /// The Evidence must have been made at most `window` before or after `now`, and its result
    /// will be valid until `result_expires`.
    pub const fn new(now: u64, window: u64, result_expires: u64) -> Self {
        Self {
            now,
            window,
            result_expires,
        }
    }

    /// Gives `None` if a time is missing, which is a fault of the schema.
    fn is_timely(&self, claims: &Map) -> Option<bool> {
        let [issued, from, until] = [ISSUED_AT, NOT_BEFORE, EXPIRES].map(|key| claims.time(key));
        let (issued, from, until) = (issued?, from?, until?);
        Some(
            issued.abs_diff(self.now) <= self.window
                && from <= until.min(self.now.saturating_add(self.window))
                && self.now <= until,
        )
    }
}

impl<'a> Verifier<'a> {
    /// `key` is the Ed25519 key that signs the Verifier's artifacts.
    pub fn new(factors: Factors, key: &'a dyn IdentityKey) -> Self {
        Self { factors, key }
    }

    /// Takes the artifacts of phase 1 through gates 1 to 4. Gives the release, which is the
    /// Validator Factor and the nonce, and the artifact of phase 2. Store both before publishing.
    pub fn challenge(
        &self,
        [payload, mac]: [&[u8]; 2],
        is_authorized: bool,
        rng: &mut dyn CryptoRng,
    ) -> Result<(Secret, Vec<u8>), Error> {
        let (factors, key) = (&self.factors, self.factors.mac_key()?);
        let (payload, _) = wire::unpad(payload)
            .zip(wire::from_base64(mac))
            .filter(|(payload, mac)| key.verify(&[payload], mac).is_ok())
            .ok_or(Error::Gate(Gate::Mac))?;
        Gate::Authorization.require(is_authorized)?;
        let payload = Map::decode(payload).unwrap_or_default();
        let beacon = payload.hex("ihb").unwrap_or_default();
        Gate::Beacon.require(same(&beacon, &factors.beacon()))?;
        let kem_key = payload.bytes("kem_pub").unwrap_or_default();
        Gate::KemKey.require(same(kem_key, factors.kem_key()?.public_key().as_bytes()))?;

        let release = factors.new_release(rng);
        let payload = Map::default()
            .with("C", wire::to_base64(&factors.seal(&release, rng)?))
            .with("vnonce", wire::to_base64(&factors.join(&release)?.nonce));
        let message = Signed::make(self.key, &[], payload.encode())?;
        Ok((release, wire::wrap(&message)))
    }

    /// Takes the artifact of phase 3 through gates 5 to 11, and gives the artifact with the
    /// Attestation Result.
    ///
    /// `is_first` says that this ceremony has never been accepted. The caller must read that, and
    /// record the acceptance, in one durable transaction before it publishes the result.
    pub fn appraise(
        &self,
        release: &Secret,
        artifact: &[u8],
        times: Appraisal,
        is_first: bool,
    ) -> Result<Vec<u8>, Error> {
        const MALFORMED: Error = Error::Gate(Gate::Schema);
        let (uuid, joint) = (&self.factors.uuid, self.factors.join(release)?);
        let message = wire::unwrap(artifact).ok_or(MALFORMED)?;
        let claims = Map::decode(message.unverified()).ok_or(MALFORMED)?;
        Gate::Time.require(times.is_timely(&claims).ok_or(MALFORMED)?)?;
        let evidence = Evidence::read(&claims, uuid).ok_or(MALFORMED)?;
        Gate::Signature.require(message.verify(joint.identity.public_key(), &[]).is_some())?;
        Gate::Nonce.require(same(&evidence.nonce, &joint.nonce))?;
        Gate::JointPossession.require(
            same(&evidence.joint_possession, &joint.joint_possession)
                & same(&evidence.attester_id, &joint.attester_id),
        )?;
        Gate::ProofOfPossession.require(
            same(&evidence.proof_of_possession, &joint.proof_of_possession)
                & same(&evidence.beacon, &self.factors.beacon()),
        )?;
        Gate::Uniqueness.require(is_first)?;

        let key = self.key.public_key();
        let result = claims::result(key, uuid, &joint, times.now, times.result_expires);
        Ok(wire::to_base64(&Signed::make(self.key, &[], result.encode())?).into())
    }

    /// Gives the request in the artifact of phase 4, if the identity key signed it, and it comes
    /// with this ceremony's Attestation Result, which must be valid at `now`.
    pub fn open_request(
        &self,
        release: &Secret,
        artifact: &[u8],
        now: u64,
    ) -> Result<Vec<u8>, Error> {
        let (uuid, joint) = (&self.factors.uuid, self.factors.join(release)?);
        let open = || {
            let (message, context) = (Signed::decode(artifact)?, wire::context("request", uuid));
            let payload = Map::decode(message.verify(joint.identity.public_key(), &context)?)?;
            let key = self.key.public_key();
            let result = claims::read_result(payload.bytes("result")?, key, uuid, &joint)?;
            let validity = result.time(NOT_BEFORE)?..=result.time(EXPIRES)?;
            let request = payload.bytes("request")?;
            validity.contains(&now).then(|| request.to_vec())
        };
        open().ok_or(Error::Artifact("the request"))
    }

    /// The artifact that carries `answer` to the Attester. It is signed, and not encrypted.
    pub fn answer(&self, answer: &[u8]) -> Result<Vec<u8>, Error> {
        let context = wire::context("answer", &self.factors.uuid);
        Signed::make(self.key, &context, answer.to_vec())
    }
}
