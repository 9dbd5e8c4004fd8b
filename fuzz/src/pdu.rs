//! A PDU from someone without keys, at any stage of a handshake or after it. It must change no
//! SA, and the handshake must still finish.
//!
//! The input is a byte for the stage and the receiving side, then the PDU.

use std::time::Duration;

use bp_safe_core::Pdu;

use crate::pair::{Pair, STAGES};

/// Runs one input.
pub fn run(data: &[u8]) {
    let [choice, pdu @ ..] = data else { return };
    if let Err(error) = Pdu::parse(pdu) {
        assert!(error.offset <= pdu.len());
        return;
    }
    let mut pair = Pair::new(&STAGES[usize::from(choice / 2) % STAGES.len()]);
    let (changes, in_flight) = (pair.changes, pair.world.in_flight.len());
    let outcome = pair.deliver(usize::from(choice % 2), pdu);
    if outcome
        .as_ref()
        .is_ok_and(|received| received.authenticated)
    {
        let mut genuine = STAGES.iter().flat_map(|stage| &stage.in_flight);
        let tag = pdu.last_chunk::<8>().unwrap();
        assert!(
            genuine.any(|(_, sent)| sent.ends_with(tag)),
            "a forgery authenticated"
        );
        return;
    }
    assert_eq!(pair.changes, changes, "a forgery changed an SA");
    // Finishing costs public-key operations, so it is kept for inputs that had an effect.
    if outcome.is_ok() || pair.world.in_flight.len() > in_flight {
        let finishes = (0..12).any(|round| {
            pair.drain();
            pair.wait(Duration::from_secs(1 << round));
            pair.is_established()
        });
        assert!(finishes, "one forgery stopped the handshake");
    }
}

/// Every PDU of the handshake, and EDHOC errors for each side, at every stage.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut pdus: Vec<(usize, Vec<u8>)> = STAGES
        .iter()
        .flat_map(|stage| stage.in_flight.front().cloned())
        .collect();
    for (to, pdu) in pdus.clone() {
        if let Ok(Pdu::Handshake { message, .. }) = Pdu::parse(&pdu) {
            let header = &pdu[..pdu.len() - message.len()];
            let errors: [&[u8]; 3] = [b"\x01\x62no", b"\x02\x82\x00\x04", b"\x03\xf5"];
            pdus.extend(errors.map(|error| (to, [header, error].concat())));
        }
    }
    let at_stage = |stage: usize| {
        pdus.iter()
            .map(move |(to, pdu)| [&[(stage * 2 + to) as u8], &pdu[..]].concat())
    };
    (0..STAGES.len()).flat_map(at_stage).collect()
}
