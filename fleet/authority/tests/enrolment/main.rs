//! Both sides of an enrolment, step by step, through a store that fails or is tampered with.

#![allow(clippy::unwrap_used, clippy::panic, missing_docs)]

mod store;

use std::fs;

use bp_safe_authority::{
    Authority, Enrolment, Error, Grant, Invitation, Progress, Standing, Step, Terms,
};
use bp_safe_core::pki;
use bp_safe_crypto::rand_core::SeedableRng;
use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey, Secret};
use bp_safe_edhoc::credential::{Credential, Time, Trust};
use bp_safe_sae::Location;
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use crate::store::{Store, Tamper};

const START: u64 = 1_800_000_000;
const HOUR: u64 = 3600;
const SECRET: [u8; 32] = *b"the secret of the invited node..";

/// A CA with one invitation. Both sides start afresh for every turn, as they do after a kill.
struct Fleet {
    dir: TempDir,
    store: Store,
    invitation: Invitation,
    secret: Secret,
    key: PrivateKey,
    now: u64,
    rng: ChaCha8Rng,
    log: Vec<Step>,
}

impl Fleet {
    fn new() -> Self {
        let (dir, mut rng) = (TempDir::new().unwrap(), ChaCha8Rng::seed_from_u64(1));
        let mut authority = Authority::create(dir.path(), "Test", START, &mut rng).unwrap();
        Self {
            invitation: invite(&mut authority, &mut rng),
            key: PrivateKey::generate(KeyType::P256, &mut rng).unwrap(),
            dir,
            store: Store::default(),
            secret: SECRET[..].into(),
            now: START,
            rng,
            log: Vec::new(),
        }
    }

    fn authority(&self) -> Authority {
        Authority::open(self.dir.path()).unwrap()
    }

    fn invite_again(&mut self) {
        self.invitation = invite(&mut self.authority(), &mut self.rng);
    }

    fn node(&self) -> Enrolment {
        Enrolment::new(self.invitation.clone(), self.secret.clone(), &self.key).unwrap()
    }

    fn node_turn(&self) -> Result<Progress, Error> {
        self.node().step(&self.store, self.now)
    }

    fn ca_turn(&mut self) {
        let mut authority = self.authority();
        for task in authority.tasks(self.now).unwrap() {
            loop {
                match authority.step(&task.uuid, &self.store, self.now, &mut self.rng) {
                    Ok(Step::Idle) | Err(Error::Repository(_)) => break,
                    step => self.log.push(step.unwrap()),
                }
            }
        }
    }

    fn run(&mut self) -> Result<Grant, String> {
        for _ in 0..10 {
            let progress = self.node_turn();
            self.ca_turn();
            match progress {
                Ok(Progress::Granted(grant)) => return Ok(grant),
                Ok(Progress::Waiting(_)) | Err(Error::Repository(_)) => {}
                Err(error) => return Err(error.to_string()),
            }
        }
        panic!("the enrolment does not end: {:?}", self.log);
    }

    fn rounds(&mut self, count: usize) {
        for round in 1..=count {
            assert_eq!(self.node_turn().unwrap(), Progress::Waiting(round));
            self.ca_turn();
        }
    }

    fn standings(&self) -> Vec<Standing> {
        let entries = self.authority().list(self.now).unwrap().into_iter();
        entries.map(|entry| entry.standing).collect()
    }

    #[track_caller]
    fn assert_refused(&mut self, code: &str, told: &str) {
        let error = self.run().unwrap_err();
        assert!(error.contains(told), "{error}");
        assert_eq!(self.standings(), [Standing::Failed(code.into())]);
        assert!(self.authority().tasks(self.now).unwrap().is_empty());
    }
}

/// Open for an hour, with a time window of ten minutes.
fn invite(authority: &mut Authority, rng: &mut ChaCha8Rng) -> Invitation {
    let terms = Terms::new("ipn:7.0".parse().unwrap(), 1000 * HOUR);
    let draft =
        authority.draft_invitation(&terms, Location::Folder("/store".into()), HOUR, START, rng);
    let mut invitation = draft.unwrap();
    invitation.window = 600;
    authority
        .invite(&invitation, &SECRET[..].into(), terms.valid)
        .unwrap();
    invitation
}

#[test]
fn a_kill_before_or_after_any_write_still_ends_with_exactly_one_certificate() {
    let mut fleet = Fleet::new();
    // There are seven artifacts and six statuses.
    for moment in 0..2 * 13 {
        fleet.store.fuse.set(Some(moment));
        let grant = fleet.run().unwrap();
        assert_eq!(fleet.store.fuse.get(), None);
        let certificate = Credential::parse(grant.chain.as_bytes()).unwrap();
        assert_eq!(certificate.public_key(), fleet.key.public_key());
        assert_eq!(fleet.standings(), vec![Standing::Valid; moment + 1]);
        assert!(fleet.authority().tasks(fleet.now).unwrap().is_empty());
        fleet.invite_again();
    }
}

#[test]
fn a_wrong_secret_spends_the_invitation() {
    let mut fleet = Fleet::new();
    fleet.secret = Secret::new(vec![0; 32]);
    fleet.assert_refused("MAC_INVALID", "does not verify under this secret");
    fleet.secret = SECRET[..].into();
    fleet.assert_refused("MAC_INVALID", "refused: gate 1 (MAC_INVALID)");
}

#[test]
fn no_altered_artifact_or_status_leads_to_a_certificate() {
    for (file, code, told) in [
        ("phase1_payload.cbor", "MAC_INVALID", "gate 1"),
        ("phase1_mac.b64url", "MAC_INVALID", "gate 1"),
        ("initial.status", "BAD_REQUEST", "BAD_REQUEST"),
        (
            "verifier_proof.cose",
            "BAD_REQUEST",
            "the challenge does not verify",
        ),
        ("evidence.cose", "SCHEMA_ERROR", "gate 6"),
        ("evidence.status", "BAD_REQUEST", "BAD_REQUEST"),
        (
            "results.cose.b64url",
            "BAD_REQUEST",
            "the Attestation Result does not verify",
        ),
        ("request.cose", "BAD_REQUEST", "BAD_REQUEST"),
        ("request.status", "BAD_REQUEST", "BAD_REQUEST"),
    ] {
        let mut fleet = Fleet::new();
        fleet.store.tamper = Some(lengthen(file));
        fleet.assert_refused(code, told);
    }
    // The CA does not read its own statuses and its last answer, so only the node can tell.
    for file in [
        "vf.status",
        "results.status",
        "certificate.cose",
        "certificate.status",
    ] {
        let mut fleet = Fleet::new();
        fleet.store.tamper = Some(lengthen(file));
        assert!(
            fleet.run().unwrap_err().contains("does not verify"),
            "{file}"
        );
        assert_eq!(
            fleet.standings() == [Standing::Valid],
            file.starts_with("certificate")
        );
    }
}

fn lengthen(file: &'static str) -> Tamper {
    Box::new(move |name, content| content.extend((name == file).then_some(b'A')))
}

#[test]
fn a_swapped_signing_request_gets_no_certificate() {
    let mut fleet = Fleet::new();
    let node = fleet.invitation.node.clone();
    let own = pki::signing_request(&node, &fleet.key).unwrap();
    // One of the same length leaves the artifact well formed.
    let other = loop {
        let key = PrivateKey::generate(KeyType::P256, &mut fleet.rng).unwrap();
        let other = pki::signing_request(&node, &key).unwrap();
        if other.len() == own.len() {
            break other;
        }
    };
    fleet.store.tamper = Some(Box::new(move |name, content| {
        if name == "request.cose" {
            let at = content
                .windows(own.len())
                .position(|it| it == own.as_bytes());
            content[at.unwrap()..][..own.len()].copy_from_slice(other.as_bytes());
        }
    }));
    fleet.assert_refused("BAD_REQUEST", "BAD_REQUEST");
}

#[test]
fn the_node_id_comes_from_the_register() {
    let mut fleet = Fleet::new();
    fleet.invitation.node = "ipn:1.0".parse().unwrap();
    let error = fleet.run().unwrap_err();
    assert!(error.contains("it names \"ipn:7.0\""), "{error}");
}

#[test]
fn an_invitation_serves_once_even_if_the_store_is_wiped() {
    let mut fleet = Fleet::new();
    fleet.node().check_unused(&fleet.store, START).unwrap();
    fleet.run().unwrap();
    fleet.key = PrivateKey::generate(KeyType::P256, &mut fleet.rng).unwrap();
    let error = fleet.node().check_unused(&fleet.store, START).unwrap_err();
    assert!(error.to_string().contains("has been used"));
    assert!(fleet.run().unwrap_err().contains("has been used"));

    fleet.store.files.take();
    for _ in 0..2 {
        fleet.rounds(1);
        let step =
            fleet
                .authority()
                .step(fleet.invitation.uuid(), &fleet.store, START, &mut fleet.rng);
        assert_eq!(step.unwrap(), Step::Idle);
    }
    assert_eq!(fleet.standings(), [Standing::Valid]);
}

#[test]
fn an_invitation_can_expire_or_be_withdrawn_in_any_phase() {
    for (rounds, code) in ["TIMEOUT_PHASE1", "TIMEOUT_PHASE2", "GATEWAY_TIMEOUT"]
        .iter()
        .enumerate()
    {
        let mut fleet = Fleet::new();
        fleet.rounds(rounds);
        fleet.node_turn().unwrap();
        fleet.now += HOUR + 1;
        fleet.ca_turn();
        // A node whose clock is behind gains nothing.
        fleet.now = START;
        fleet.assert_refused(code, "has expired");

        let mut fleet = Fleet::new();
        fleet.rounds(rounds);
        assert_eq!(
            fleet
                .authority()
                .revoke("ipn:7", START)
                .unwrap()
                .invitations,
            1
        );
        fleet.assert_refused("ID_MISMATCH", "withdrawn");
    }
}

#[test]
fn evidence_must_arrive_within_the_window() {
    for delay in [600, 601] {
        let mut fleet = Fleet::new();
        fleet.rounds(1);
        fleet.node_turn().unwrap();
        fleet.now += delay;
        match delay {
            600 => _ = fleet.run().unwrap(),
            _ => fleet.assert_refused("TIME_EXPIRED", "gate 5"),
        }
    }
}

#[test]
fn the_secret_is_erased_at_the_end_and_the_exchange_a_day_after_it_expires() {
    let mut fleet = Fleet::new();
    let register = fleet.dir.path().join("register.sqlite");
    let holds_secret = || {
        fs::read(&register)
            .unwrap()
            .windows(32)
            .any(|it| it == SECRET)
    };
    assert!(holds_secret());
    let grant = fleet.run().unwrap();
    assert!(!holds_secret());

    fleet.now = START + 25 * HOUR - 1;
    fleet.ca_turn();
    assert_eq!(fleet.node_turn().unwrap(), Progress::Granted(grant));
    fleet.now += 1;
    fleet.ca_turn();
    assert!(fleet.store.files.borrow().is_empty());
    assert!(fleet.authority().tasks(fleet.now).unwrap().is_empty());
}

#[test]
fn a_revoked_node_is_on_the_list_and_comes_back_only_with_a_new_key() {
    let mut fleet = Fleet::new();
    let grant = fleet.run().unwrap();
    assert_eq!(
        fleet
            .authority()
            .revoke("ipn:7.0", START)
            .unwrap()
            .certificates,
        1
    );
    let publication = fleet
        .authority()
        .next_publication(START, START + HOUR)
        .unwrap();
    let mut trust = Trust::new(pki::profile());
    trust.add_anchors(grant.anchors.as_bytes()).unwrap();
    trust.add_crls(&publication.crl).unwrap();
    let check = |grant: &Grant| {
        let certificate = Credential::parse(grant.chain.as_bytes()).unwrap();
        trust.check(&certificate, Time::Unix(START), "ipn:7.0")
    };
    assert!(
        check(&grant)
            .unwrap_err()
            .to_string()
            .contains("is revoked")
    );

    fleet.invite_again();
    assert!(fleet.invitation.new_key);
    assert!(fleet.run().unwrap_err().contains("FORBIDDEN"));
    fleet.invite_again();
    fleet.key = PrivateKey::generate(KeyType::Ed25519, &mut fleet.rng).unwrap();
    check(&fleet.run().unwrap()).unwrap();
}

#[test]
fn a_publication_has_the_next_serial_and_the_addresses_of_valid_nodes() {
    let mut fleet = Fleet::new();
    for (node, address, valid) in [
        ("ipn:10.0", Some("a:1"), HOUR),
        ("ipn:10.0", Some("b:1"), HOUR),
        ("ipn:10.0", None, HOUR),
        ("ipn:2.0", Some("c:1"), HOUR),
        ("ipn:3.0", Some("expired:1"), 1),
        ("ipn:4.0", Some("revoked:1"), HOUR),
        ("ipn:5.0", None, HOUR),
    ] {
        let mut terms = Terms::new(node.parse().unwrap(), valid);
        terms.address = address.map(str::to_owned);
        fleet
            .authority()
            .issue(&terms, fleet.key.public_key(), START, &mut fleet.rng)
            .unwrap();
    }
    fleet.authority().revoke("ipn:4.0", START).unwrap();
    for serial in 1..=2 {
        let publication = fleet
            .authority()
            .next_publication(START + 2, START + HOUR)
            .unwrap();
        let addresses = publication
            .addresses
            .iter()
            .map(|(node, at)| format!("{node} {at}"));
        assert_eq!(
            addresses.collect::<Vec<_>>(),
            ["ipn:2.0 c:1", "ipn:10.0 b:1"]
        );
        assert_eq!(publication.serial, serial);
    }
}
