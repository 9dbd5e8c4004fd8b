//! Established engines, either of which may say anything under its real keys.
//!
//! The input is a script. Each step is a byte, twice the action plus the side that acts, and
//! then the action's arguments.

use std::time::Duration;

use bp_safe_bpsec::Feedback;
use bp_safe_core::fuzzing::{open, seal, seal_plaintext};

use crate::pair::{Pair, node};
use crate::{Script, chunk};

/// Seal a chunk as one message, or as a whole plaintext.
const SAY: u8 = 0;
const SAY_PLAINTEXT: u8 = 1;
/// Splice a chunk into a message of the oldest PDU in flight, and seal it again.
const TAMPER: u8 = 2;
const DELIVER: u8 = 3;
/// Lose the oldest PDU in flight (side 0), or deliver it now and again later (side 1).
const DISTURB: u8 = 4;
const WAIT: u8 = 5;
const REQUEST: u8 = 6;
const RESTART: u8 = 7;

const MAX_STEPS: usize = 24;
const REQUESTS: u8 = 20;

/// Runs one input.
pub fn run(data: &[u8]) {
    let mut pair = Pair::established();
    let script = &mut Script(data);
    for _ in 0..MAX_STEPS {
        if !script.0.is_empty() {
            step(&mut pair, script);
        }
    }
    pair.drain();
    for side in 0..2 {
        pair.engines[side].status(pair.now());
        pair.restart(side);
    }
}

fn step(pair: &mut Pair, script: &mut Script<'_>) -> Option<()> {
    let code = script.byte();
    let side = usize::from(code % 2);
    let (engine, peer) = (&mut pair.engines[side], node(1 - side));
    match code / 2 % 8 {
        SAY => {
            let pdu = seal(engine, &peer, &[script.chunk().to_vec()])?;
            _ = pair.deliver(1 - side, &pdu);
        }
        SAY_PLAINTEXT => {
            let pdu = seal_plaintext(engine, &peer, script.chunk().to_vec())?;
            _ = pair.deliver(1 - side, &pdu);
        }
        TAMPER => {
            let [which, at, cut] = [(); 3].map(|()| usize::from(script.byte()));
            let insert = script.chunk();
            let (to, pdu) = pair.world.in_flight.pop_front()?;
            let mut messages = open(&pair.engines[to], &node(1 - to), &pdu)?;
            let which = which % messages.len();
            let message = &mut messages[which];
            let at = at.min(message.len());
            message.splice(at..message.len().min(at + cut), insert.iter().copied());
            let pdu = seal(&mut pair.engines[1 - to], &node(to), &messages)?;
            _ = pair.deliver(to, &pdu);
        }
        DELIVER => _ = pair.deliver_next(),
        DISTURB => {
            let (to, pdu) = pair.world.in_flight.pop_front().filter(|_| side == 1)?;
            _ = pair.deliver(to, &pdu);
            pair.world.in_flight.push_back((to, pdu));
        }
        // Up to 50 days.
        WAIT => pair.wait(Duration::from_millis(1 << (script.byte() % 33))),
        REQUEST => request(pair, side, script.byte()),
        RESTART.. => pair.restart(side),
    }
    Some(())
}

/// What an operator or the data plane asks for.
fn request(pair: &mut Pair, side: usize, choice: u8) {
    let (now, peer) = (pair.now(), node(1 - side));
    let engine = &mut pair.engines[side];
    let sa = [None, Some("data"), Some("hop"), Some("chain")][usize::from(choice % 4)];
    match (choice % REQUESTS / 4, sa) {
        (0, _) => _ = engine.connect(now, &peer, sa),
        (1, _) => _ = engine.rekey(now, &peer, sa),
        (2, _) => _ = engine.teardown(now, &peer, sa),
        (3, None) => _ = engine.reauthenticate(now, &peer),
        (3, Some(policy)) => engine.handle_feedback(
            now,
            Feedback::NeedSa {
                local: engine.endpoint(),
                remote: peer.eid(),
                time: now.dtn,
                peer,
                policy: policy.into(),
            },
        ),
        (_, None) => engine.handle_feedback(now, Feedback::UnknownKey { peer }),
        (_, Some(name)) => engine.set_link(now, &peer, name != "data"),
    }
    pair.settle(side);
}

/// Requests that make side 0 start each kind of activity: a rekey, or a teardown and a new SA.
const SCENES: [&[u8]; 6] = [&[4], &[5], &[8], &[9, 1], &[10, 2], &[11, 3]];

/// The messages of those activities, each with its sender.
pub(crate) fn sample_messages() -> Vec<(u8, Vec<u8>)> {
    let mut samples = vec![
        (
            0,
            b"\x09\x00\x01\xa3\x01\x18\x20\x02\x82\x01\x02\x03\x83\x01\x02\x03".to_vec(),
        ),
        (1, b"\x09\x00\x05\xa0".to_vec()),
        (1, b"\x09\x01\x02\xa2\x00\x81\x03\x21\x62no".to_vec()),
    ];
    for scene in SCENES {
        let mut pair = Pair::established();
        for choice in scene {
            request(&mut pair, 0, *choice);
            while let Some((to, pdu)) = pair.world.in_flight.pop_front() {
                let messages = open(&pair.engines[to], &node(1 - to), &pdu).unwrap_or_default();
                samples.extend(messages.into_iter().map(|message| (1 - to as u8, message)));
                _ = pair.deliver(to, &pdu);
            }
        }
    }
    samples
}

/// Each sample message said out of the blue, and each activity with a step open to tampering.
pub fn seeds() -> Vec<Vec<u8>> {
    let say = |(side, message): (u8, Vec<u8>)| [vec![SAY * 2 + side], chunk(&message)].concat();
    let mut seeds: Vec<_> = sample_messages().into_iter().map(say).collect();
    seeds.push(
        [
            &[SAY_PLAINTEXT * 2],
            &chunk(b"\x44\x09\x00\x05\xa0\xd9\xd9\xf7\x41\x00")[..],
        ]
        .concat(),
    );
    for scene in SCENES.into_iter().chain([&[12][..]]) {
        for (side, delivered) in [(0, 0), (0, 1), (1, 0), (1, 1), (1, 2)] {
            let requests = scene.iter().map(|choice| [REQUEST * 2 + side, *choice]);
            let mut script = requests.collect::<Vec<_>>().join(&[DELIVER * 2; 3][..]);
            script.extend(vec![DELIVER * 2; delivered]);
            script.extend([
                TAMPER * 2,
                0,
                30,
                0,
                0,
                DISTURB * 2 + 1,
                RESTART * 2,
                WAIT * 2,
                13,
            ]);
            seeds.push(script);
        }
    }
    seeds
}
