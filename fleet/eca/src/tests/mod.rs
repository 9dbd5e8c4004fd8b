//! These tests are inside the crate because they forge artifacts that fail at a single gate.

#![allow(clippy::unwrap_used)]

mod gates;
mod vectors;

use bp_safe_crypto::rand_core::SeedableRng;
use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey, Secret};
use rand_chacha::ChaCha20Rng;

use crate::wire::{self, Map, Signed};
use crate::{Appraisal, Attester, Challenged, Error, Factors, Verifier, claims};

const UUID: &str = "00000000-0000-4000-8000-000000000001";
const NOW: u64 = 1_800_000_000;
const TIMES: Appraisal = Appraisal::new(NOW, 60, NOW + 300);

fn rng() -> ChaCha20Rng {
    ChaCha20Rng::seed_from_u64(1)
}

fn key(seed: u8) -> PrivateKey {
    PrivateKey::from_secret(KeyType::Ed25519, &Secret::new(vec![seed; 32])).unwrap()
}

/// A ceremony in which both sides have done all that they should.
struct Ceremony {
    factors: Factors,
    key: PrivateKey,
    proof: [Vec<u8>; 2],
    release: Secret,
    challenge: Vec<u8>,
    challenged: Challenged,
    evidence: Vec<u8>,
    result: Vec<u8>,
    request: Vec<u8>,
    answer: Vec<u8>,
}

impl Ceremony {
    fn new(uuid: &str) -> Self {
        let factors = Factors::new(uuid, &[1; 16], Secret::new(vec![2; 32])).unwrap();
        let key = key(3);
        let attester = Attester::new(factors.clone(), key.public_key().clone());
        let verifier = Verifier::new(factors.clone(), &key);
        let proof = attester.proof().unwrap();
        let challenge = verifier.challenge([&proof[0], &proof[1]], true, &mut rng());
        let (release, challenge) = challenge.unwrap();
        let challenged = attester.open_challenge(&challenge).unwrap();
        let evidence = challenged.evidence(NOW, NOW + 60).unwrap();
        let result = verifier.appraise(&release, &evidence, TIMES, true).unwrap();
        Self {
            request: challenged.request(&result, b"please").unwrap(),
            answer: verifier.answer(b"granted").unwrap(),
            factors,
            key,
            proof,
            release,
            challenge,
            challenged,
            evidence,
            result,
        }
    }

    fn verifier(&self) -> Verifier<'_> {
        Verifier::new(self.factors.clone(), &self.key)
    }

    fn artifacts(&self) -> [&[u8]; 7] {
        let [payload, mac] = &self.proof;
        [
            payload,
            mac,
            &self.challenge,
            &self.evidence,
            &self.result,
            &self.request,
            &self.answer,
        ]
    }

    /// Whether `bytes` pass in the place of one of the [`artifacts`](Self::artifacts).
    fn accepts(&self, index: usize, bytes: &[u8]) -> bool {
        let (verifier, [payload, mac]) = (self.verifier(), &self.proof);
        let attester = Attester::new(self.factors.clone(), self.key.public_key().clone());
        match index {
            0 => verifier.challenge([bytes, mac], true, &mut rng()).is_ok(),
            1 => verifier
                .challenge([payload, bytes], true, &mut rng())
                .is_ok(),
            2 => attester.open_challenge(bytes).is_ok(),
            3 => verifier.appraise(&self.release, bytes, TIMES, true).is_ok(),
            4 => self.challenged.request(bytes, b"").is_ok(),
            5 => verifier.open_request(&self.release, bytes, NOW).is_ok(),
            _ => self.challenged.open_answer(bytes).is_ok(),
        }
    }
}

#[test]
fn the_request_and_the_answer_arrive() {
    let it = Ceremony::new(UUID);
    let request = it.verifier().open_request(&it.release, &it.request, NOW);
    assert_eq!(request.unwrap(), b"please");
    assert_eq!(it.challenged.open_answer(&it.answer).unwrap(), b"granted");
}

#[test]
fn a_change_to_any_byte_of_any_artifact_is_refused() {
    let it = Ceremony::new(UUID);
    for (index, artifact) in it.artifacts().into_iter().enumerate() {
        assert!(it.accepts(index, artifact));
        // The padding is all alike, so its first bytes and its last stand for the rest.
        let content = artifact.iter().rposition(|byte| *byte != 0).unwrap();
        for at in (0..artifact.len().min(content + 4)).chain([artifact.len() - 1]) {
            let mut changed = artifact.to_vec();
            changed[at] ^= 1 << (at % 8);
            assert!(!it.accepts(index, &changed), "byte {at} of {index}");
        }
        let longer = [artifact, &[0]].concat();
        for other in [&longer, &artifact[..artifact.len() - 1], &[]] {
            assert!(
                !it.accepts(index, other),
                "{} bytes of {index}",
                other.len()
            );
        }
    }
}

#[test]
fn no_artifact_passes_in_another_ceremony_or_another_place() {
    let (one, other) = (Ceremony::new(UUID), Ceremony::new(&UUID.replace('1', "2")));
    for index in 0..7 {
        assert!(!one.accepts(index, other.artifacts()[index]), "{index}");
        for (from, artifact) in one.artifacts().into_iter().enumerate() {
            assert_eq!(
                one.accepts(index, artifact),
                from == index,
                "{from} as {index}"
            );
        }
    }
}

#[test]
fn a_request_needs_the_identity_key_and_a_valid_result_of_its_own() {
    let (it, other) = (Ceremony::new(UUID), Ceremony::new(&UUID.replace('1', "2")));
    let identity = it.factors.join(&it.release).unwrap().identity;
    let open = |key: &PrivateKey, result: &[u8], now| {
        let result = wire::from_base64(result).unwrap();
        let payload = Map::default()
            .with("result", result)
            .with("request", &b"other"[..]);
        let artifact = Signed::make(key, &wire::context("request", UUID), payload.encode());
        it.verifier()
            .open_request(&it.release, &artifact.unwrap(), now)
    };
    assert!(open(&identity, &it.result, NOW + 300).is_ok());
    for refused in [
        open(&key(9), &it.result, NOW),
        open(&identity, &other.result, NOW),
        open(&identity, &it.result, NOW + 301),
        open(&identity, &it.result, NOW - 61),
    ] {
        assert_eq!(refused, Err(Error::Artifact("the request")));
    }
}

#[test]
fn the_evidence_has_the_uuid_as_its_subject_and_times_of_64_bits() {
    let message = wire::unwrap(&Ceremony::new(UUID).evidence).unwrap();
    let claims = Map::decode(message.unverified()).unwrap();
    assert_eq!(claims.text(claims::SUBJECT), Some(UUID));
    let issued_at = [&[6, 0x1b][..], &NOW.to_be_bytes()].concat();
    assert!(message.unverified().windows(10).any(|it| it == issued_at));
}

#[test]
fn short_factors_and_odd_uuids_are_refused() {
    let new = |uuid: &str, boot, instance| {
        Factors::new(uuid, &vec![0; boot], Secret::new(vec![0; instance])).is_ok()
    };
    assert!(new(&Factors::new_uuid(&mut rng()), 16, 16));
    assert!(!new(UUID, 15, 16) && !new(UUID, 16, 15));
    assert!(!new(&UUID.replace("00000000-", "../../..-"), 16, 16) && !new("", 16, 16));
}
