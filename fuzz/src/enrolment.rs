//! What an enrolment reads: the artifacts of ECA, the invitation, and a signing request.
//!
//! Every reader gets the whole input. Those of padded artifacts also get it with padding added.

use std::sync::LazyLock;

use bp_safe_authority::Invitation;
use bp_safe_core::pki;
use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey, Secret};
use bp_safe_eca::{Appraisal, Attester, Challenged, Factors, Verifier};
use bp_safe_edhoc::credential::parse_signing_request;

use crate::rng;

const UUID: &str = "00000000-0000-4000-8000-000000000001";
const NOW: u64 = 2_000_000_000;
const TIMES: Appraisal = Appraisal::new(NOW, 60, NOW + 60);

/// One whole ceremony.
struct Genuine {
    key: PrivateKey,
    release: Secret,
    challenged: Challenged,
    /// In the order in which they are published.
    artifacts: [Vec<u8>; 7],
}

fn factors() -> Factors {
    Factors::new(UUID, &[1; 16], Secret::new(vec![2; 32])).unwrap()
}

static GENUINE: LazyLock<Genuine> = LazyLock::new(|| {
    let key = PrivateKey::generate(KeyType::Ed25519, &mut rng(0)).unwrap();
    let attester = Attester::new(factors(), key.public_key().clone());
    let verifier = Verifier::new(factors(), &key);
    let [payload, mac] = attester.proof().unwrap();
    let (release, challenge) = verifier
        .challenge([&payload, &mac], true, &mut rng(1))
        .unwrap();
    let challenged = attester.open_challenge(&challenge).unwrap();
    let evidence = challenged.evidence(NOW, NOW + 60).unwrap();
    let result = verifier.appraise(&release, &evidence, TIMES, true).unwrap();
    let request = challenged.request(&result, b"request").unwrap();
    let answer = verifier.answer(b"answer").unwrap();
    Genuine {
        key,
        release,
        challenged,
        artifacts: [payload, mac, challenge, evidence, result, request, answer],
    }
});

/// Runs one input.
pub fn run(data: &[u8]) {
    let mut padded = [&(data.len() as u32).to_be_bytes(), data].concat();
    padded.resize(2048, 0);
    [data, &padded].into_iter().for_each(as_artifact);

    _ = parse_signing_request(data);
    if let Ok(invitation) = Invitation::parse(&String::from_utf8_lossy(data)) {
        let written = invitation.to_file();
        assert_eq!(Invitation::parse(&written).unwrap().to_file(), written);
    }
}

fn as_artifact(data: &[u8]) {
    let Genuine {
        key,
        release,
        challenged,
        artifacts,
    } = &*GENUINE;
    let attester = Attester::new(factors(), key.public_key().clone());
    let (verifier, rng) = (Verifier::new(factors(), key), &mut rng(1));
    let passed = [
        verifier.challenge([data, &artifacts[1]], true, rng).is_ok(),
        verifier.challenge([&artifacts[0], data], true, rng).is_ok(),
        attester.open_challenge(data).is_ok(),
        verifier.appraise(release, data, TIMES, true).is_ok(),
        challenged.request(data, b"").is_ok(),
        verifier.open_request(release, data, NOW).is_ok(),
        challenged.open_answer(data).is_ok(),
    ];
    assert_eq!(passed, artifacts.each_ref().map(|genuine| genuine == data));
}

/// Each artifact, with and without its padding, an invitation and a signing request.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = GENUINE.artifacts.to_vec();
    for padded in GENUINE.artifacts.iter().filter(|it| it.len() == 2048) {
        let length = usize::from(u16::from_be_bytes([padded[2], padded[3]]));
        seeds.push(padded[4..][..length].to_vec());
    }
    let request = pki::signing_request(&"ipn:1.0".parse().unwrap(), &GENUINE.key);
    seeds.push(request.unwrap().into_bytes());
    seeds.push(include_bytes!("../../bpsafe/tests/cli/fleet/format-1/invitation").to_vec());
    seeds
}
