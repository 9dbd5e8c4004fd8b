//! The claims of the Evidence and of the Attestation Result (section 9).

use bp_safe_crypto::PublicKey;

use crate::factors::{Factors, Joint, KEY_LEN, NONCE_LEN, hash};
use crate::wire::{self, Map, Signed};

pub(crate) const ISSUER: i32 = 1;
pub(crate) const SUBJECT: i32 = 2;
pub(crate) const EXPIRES: i32 = 4;
pub(crate) const NOT_BEFORE: i32 = 5;
pub(crate) const ISSUED_AT: i32 = 6;
pub(crate) const TOKEN_ID: i32 = 7;
pub(crate) const NONCE: i32 = 10;
pub(crate) const ATTESTER_ID: i32 = 256;
pub(crate) const PROFILE: i32 = 265;
pub(crate) const BEACON: i32 = 273;
pub(crate) const PROOF_OF_POSSESSION: i32 = 274;
pub(crate) const INTENDED_USE: i32 = 275;
pub(crate) const JOINT_POSSESSION: i32 = 276;
pub(crate) const STATUS: i32 = -262_148;

const ECA_V1: &str = "urn:ietf:params:eat:profile:eca-v1";
const SUCCESS: &str = "urn:ietf:params:rats:status:success";

/// How many seconds before its issue an Attestation Result is valid, for clocks that lag.
const BACKDATING: u64 = 60;

pub(crate) fn evidence(factors: &Factors, joint: &Joint, now: u64, expires: u64) -> Map {
    Map::default()
        .with(SUBJECT, &*factors.uuid)
        .with(EXPIRES, expires)
        .with(NOT_BEFORE, now)
        .with(ISSUED_AT, now)
        .with(TOKEN_ID, &*factors.uuid)
        .with(NONCE, wire::to_base64(&joint.nonce))
        .with(ATTESTER_ID, hex::encode(&joint.attester_id))
        .with(PROFILE, ECA_V1)
        .with(BEACON, hex::encode(factors.beacon()))
        .with(
            PROOF_OF_POSSESSION,
            wire::to_base64(&joint.proof_of_possession),
        )
        .with(INTENDED_USE, "attestation")
        .with(JOINT_POSSESSION, hex::encode(&joint.joint_possession))
}

/// The claims of Evidence that the gates after the sixth compare.
pub(crate) struct Evidence {
    pub(crate) nonce: Vec<u8>,
    pub(crate) attester_id: Vec<u8>,
    pub(crate) beacon: Vec<u8>,
    pub(crate) proof_of_possession: Vec<u8>,
    pub(crate) joint_possession: Vec<u8>,
}

impl Evidence {
    /// Gives `None` unless the claims follow the schema. Their times are checked before this.
    pub(crate) fn read(claims: &Map, uuid: &str) -> Option<Self> {
        let digest = |value: Option<Vec<u8>>| value.filter(|bytes| bytes.len() == KEY_LEN);
        // Only the guide has a token id, so it may be absent.
        let is_sound = claims.text(SUBJECT)? == uuid
            && claims
                .get(TOKEN_ID)
                .is_none_or(|id| id.as_text() == Some(uuid))
            && claims.text(PROFILE)? == ECA_V1
            && claims.text(INTENDED_USE).is_some();
        is_sound.then_some(Self {
            nonce: claims.base64(NONCE).filter(|it| it.len() == NONCE_LEN)?,
            attester_id: digest(claims.hex(ATTESTER_ID))?,
            beacon: digest(claims.hex(BEACON))?,
            proof_of_possession: digest(claims.base64(PROOF_OF_POSSESSION))?,
            joint_possession: digest(claims.hex(JOINT_POSSESSION))?,
        })
    }
}

pub(crate) fn result(
    verifier: &PublicKey,
    uuid: &str,
    joint: &Joint,
    now: u64,
    expires: u64,
) -> Map {
    Map::default()
        .with(ISSUER, hex::encode(hash(&[verifier.as_bytes()])))
        .with(SUBJECT, hex::encode(&joint.attester_id))
        .with(EXPIRES, expires)
        .with(NOT_BEFORE, now.saturating_sub(BACKDATING))
        .with(ISSUED_AT, now)
        .with(TOKEN_ID, uuid)
        .with(STATUS, SUCCESS)
}

/// The claims of an Attestation Result, if it is the Verifier's word that this Attester passed in
/// this ceremony.
pub(crate) fn read_result(
    message: &[u8],
    verifier: &PublicKey,
    uuid: &str,
    joint: &Joint,
) -> Option<Map> {
    let claims = Map::decode(Signed::decode(message)?.verify(verifier, &[])?)?;
    let is_ours = claims.hex(SUBJECT)? == joint.attester_id
        && claims.text(TOKEN_ID)? == uuid
        && claims.text(STATUS)? == SUCCESS;
    is_ours.then_some(claims)
}
