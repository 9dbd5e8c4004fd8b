//! How ECA runs over SAE: the files of each phase, the error codes, and the last answer.

use bp_safe_eca::Gate;
use bp_safe_sae::Phase;
use serde::{Deserialize, Serialize};

/// What the node publishes in each of the three round trips.
pub(crate) const REQUESTS: [Phase; 3] = [
    Phase::new(
        "attester",
        "initial.status",
        &["phase1_payload.cbor", "phase1_mac.b64url"],
    ),
    Phase::new("attester", "evidence.status", &["evidence.cose"]),
    Phase::new("attester", "request.status", &["request.cose"]),
];

/// What the CA answers to each of them.
pub(crate) const ANSWERS: [Phase; 3] = [
    Phase::new("verifier", "vf.status", &["verifier_proof.cose"]),
    Phase::new("verifier", "results.status", &["results.cose.b64url"]),
    Phase::new("verifier", "certificate.status", &["certificate.cose"]),
];

/// The error code for an invitation that expires while the CA waits for each request.
pub(crate) const TIMEOUTS: [&str; 3] = ["TIMEOUT_PHASE1", "TIMEOUT_PHASE2", "GATEWAY_TIMEOUT"];

/// An artifact that no gate covers does not verify.
pub(crate) const BAD_REQUEST: &str = "BAD_REQUEST";

/// The request is sound, and the CA will not certify it.
pub(crate) const FORBIDDEN: &str = "FORBIDDEN";

/// Every code that either side publishes.
pub(crate) fn codes() -> impl Iterator<Item = &'static str> {
    let gates = Gate::ALL.into_iter().map(Gate::code);
    gates.chain(TIMEOUTS).chain(bp_safe_sae::CODES)
}

/// Names the gate or the code, and says what it means for the operator.
pub(crate) fn explain(code: &str) -> String {
    const ALTERED: &str = "an artifact was changed in the store, so check who can write there";
    let gate = Gate::ALL.into_iter().find(|gate| gate.code() == code);
    let meaning = match gate {
        Some(Gate::Mac) => "the secret is not the invitation's, or the store changed the proof",
        Some(Gate::Authorization) => "the invitation was withdrawn",
        Some(Gate::Time) => {
            "the Evidence is outside the time window, so check both clocks, or invite with a longer --window"
        }
        Some(Gate::Uniqueness) => "the invitation has been used",
        None if TIMEOUTS.contains(&code) => "the invitation has expired",
        None if code == FORBIDDEN => "the CA cannot certify this key, and `ca serve` says why",
        _ => ALTERED,
    };
    match gate {
        Some(gate) => format!("{gate}: {meaning}"),
        None => format!("{code}: {meaning}"),
    }
}

/// What a node gets from its enrolment. In the CA's last answer it is a CBOR map.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Grant {
    /// The node's certificate and its chain, in PEM.
    pub chain: String,
    /// The CA's certificates, in PEM.
    pub anchors: String,
    /// The key that signs the roster, as `ed25519-BASE64`.
    pub roster_key: String,
}
