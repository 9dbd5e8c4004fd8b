//! Handshakes with lakers, an independent implementation, which has method 3 and suite 2.

use bp_safe_edhoc::crypto::KeyType;
use bp_safe_edhoc::{IdCred, Identity, Method, Session};
use lakers::{
    Credential, CredentialTransfer, EADItem, EDHOCMethod, EDHOCSuite, EdhocInitiator,
    EdhocMessageBuffer, EdhocResponder, credential_check_or_fetch,
};
use lakers_crypto_rustcrypto::Crypto;
use rand_chacha_03::ChaCha8Rng;
use rand_chacha_03::rand_core::SeedableRng;

use crate::support::{KNOWN, Run, filled_identity, identity, item, suite, unhex};

const CONTEXT: &[u8] = b"context";

/// The identity whose key consists of the byte `fill`, with a CCS that lakers can read.
fn ccs_identity(fill: u8) -> Identity {
    let key = filled_identity(KeyType::P256, fill);
    let (x, y) = key.public_key().as_bytes()[1..].split_at(32);
    let ccs = [
        &unhex(&format!("a202616108a101a501020241{fill:02x}2001215820")),
        x,
        &unhex("225820"),
        y,
    ]
    .concat();
    identity(KeyType::P256, &[fill; 32], IdCred::from_kid(&[fill]), ccs)
}

fn our_side() -> Run {
    Run {
        initiator: ccs_identity(1),
        responder: ccs_identity(2),
        ..Run::new(Method::StaticStatic, suite(2))
    }
}

fn credential(identity: &Identity) -> Credential {
    Credential::parse_ccs(identity.cred()).unwrap()
}

fn backend(seed: u64) -> Crypto<ChaCha8Rng> {
    Crypto::new(ChaCha8Rng::seed_from_u64(seed))
}

fn buffer(bytes: &[u8]) -> EdhocMessageBuffer {
    EdhocMessageBuffer::new_from_slice(bytes).unwrap()
}

/// Our `item(vec![number])`. lakers takes and gives the value with its CBOR head.
fn their_item(number: u8) -> Option<EADItem> {
    Some(EADItem {
        label: 7,
        is_critical: true,
        value: Some(buffer(&[0x41, number])),
    })
}

fn assert_item(received: Option<EADItem>, number: u8) {
    let received = received.unwrap();
    assert_eq!((received.label, received.is_critical), (7, true));
    assert_eq!(received.value.unwrap().as_slice(), [0x41, number]);
}

/// `exported` is lakers' output for label 5, before and after a key update.
fn assert_same_keys(session: &Session, exported: [&[u8]; 2]) {
    for (session, theirs) in [session, &session.key_update(CONTEXT).unwrap()]
        .into_iter()
        .zip(exported)
    {
        assert_eq!(
            session.export(5, CONTEXT, 32).unwrap().expose(),
            &theirs[..32]
        );
    }
}

#[test]
fn we_initiate_to_lakers() {
    let run = our_side();
    for seed in 0..3 {
        let theirs = EdhocResponder::new(
            backend(seed),
            EDHOCMethod::StatStat,
            [2; 32],
            credential(&run.responder),
        );
        let (ours, message_1) = run.message_1();
        let (theirs, c_i, ead_1) = theirs.process_message_1(&buffer(&message_1)).unwrap();
        assert_eq!(c_i.as_slice(), run.c_i.as_bytes());
        assert_item(ead_1, 1);

        let (theirs, message_2) = theirs
            .prepare_message_2(CredentialTransfer::ByReference, None, &their_item(2))
            .unwrap();
        let ours = run.read_2(ours, message_2.as_slice()).unwrap();
        assert_eq!(ours.ead(), [item(vec![2])]);

        let (ours, message_3) = ours.write_message_3(&run.initiator, &run.ead[2]).unwrap();
        let (theirs, id_cred_i, ead_3) = theirs.parse_message_3(&buffer(&message_3)).unwrap();
        assert_item(ead_3, 3);
        let cred_i =
            credential_check_or_fetch(Some(credential(&run.initiator)), id_cred_i).unwrap();
        let (theirs, _) = theirs.verify_message_3(cred_i).unwrap();

        let (mut theirs, message_4) = theirs.prepare_message_4(&their_item(4)).unwrap();
        let (session, ead_4) = ours.read_message_4(message_4.as_slice(), KNOWN).unwrap();
        assert_eq!(ead_4, run.ead[3]);

        let before = theirs.edhoc_exporter(5, CONTEXT, 32);
        theirs.edhoc_key_update(CONTEXT);
        assert_same_keys(&session, [&before, &theirs.edhoc_exporter(5, CONTEXT, 32)]);
    }
}

#[test]
fn lakers_initiates_to_us() {
    let run = our_side();
    for seed in 0..3 {
        let theirs = EdhocInitiator::new(
            backend(seed),
            EDHOCMethod::StatStat,
            EDHOCSuite::CipherSuite2,
        );
        let (theirs, message_1) = theirs.prepare_message_1(None, &their_item(1)).unwrap();

        let (ours, message_2) = run.answer(message_1.as_slice()).unwrap();
        let (mut theirs, c_r, id_cred_r, ead_2) =
            theirs.parse_message_2(&buffer(&message_2)).unwrap();
        assert_eq!(c_r.as_slice(), run.c_r.as_bytes());
        assert_item(ead_2, 2);
        theirs
            .set_identity([1; 32], credential(&run.initiator))
            .unwrap();
        let cred_r =
            credential_check_or_fetch(Some(credential(&run.responder)), id_cred_r).unwrap();
        let theirs = theirs.verify_message_2(cred_r).unwrap();

        let (theirs, message_3, _) = theirs
            .prepare_message_3(CredentialTransfer::ByReference, &their_item(3))
            .unwrap();
        let ours = run.read_3(ours, message_3.as_slice()).unwrap();
        assert_eq!(ours.ead(), [item(vec![3])]);

        let (session, message_4) = ours.write_message_4(&run.ead[3]).unwrap();
        let (mut theirs, ead_4) = theirs.process_message_4(&buffer(&message_4)).unwrap();
        assert_item(ead_4, 4);

        let before = theirs.edhoc_exporter(5, CONTEXT, 32);
        theirs.edhoc_key_update(CONTEXT);
        assert_same_keys(&session, [&before, &theirs.edhoc_exporter(5, CONTEXT, 32)]);
    }
}
