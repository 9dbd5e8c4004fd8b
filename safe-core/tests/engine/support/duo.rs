//! Two lone engines whose PDUs a test carries by hand, with disks and dates that it may tamper with.

use std::time::Duration;

use bp_safe_bpsec::{Feedback, NodeId};
use bp_safe_core::sim::harness::Side;
use bp_safe_core::{Config, Dropped, PeerConfig, PeerStatus, Received, Transmit};

use super::lone::{Lone, Records};
use super::{OWLT, configs};

pub(crate) struct Duo {
    pub(crate) ends: [Lone; 2],
    pub(crate) configs: [Config; 2],
    boots: u64,
}

impl Duo {
    pub(crate) fn new(configs: [Config; 2]) -> Self {
        Self {
            ends: Side::BOTH.map(|side| Lone::new(configs[side].clone(), side as u64)),
            configs,
            boots: 2,
        }
    }

    /// Both ends hold their SAs, after a change to the settings of each.
    pub(crate) fn connected(change: impl Fn(Side, &mut PeerConfig)) -> Self {
        let mut configs = configs();
        for side in Side::BOTH {
            change(side, &mut configs[side].peers[0]);
        }
        let mut duo = Self::new(configs);
        duo.run(Duration::ZERO);
        assert!(duo.agree());
        duo
    }

    pub(crate) fn peer_of(&self, side: Side) -> NodeId {
        self.configs[side.other()].node.clone()
    }

    pub(crate) fn status(&self, side: Side) -> PeerStatus {
        let end = &self.ends[side];
        end.engine
            .peer_status(end.now(), &self.peer_of(side))
            .unwrap()
    }

    pub(crate) fn deliver(&mut self, to: Side, sent: &Transmit) -> Result<Received, Dropped> {
        let source = self.configs[to.other()].endpoint();
        self.ends[to].receive(&source, &sent.pdu)
    }

    /// Carries `sent` from one end, and every answer, with no delay.
    pub(crate) fn carry(&mut self, mut from: Side, mut sent: Vec<Transmit>) {
        while !sent.is_empty() {
            from = from.other();
            sent.iter().for_each(|pdu| drop(self.deliver(from, pdu)));
            sent = self.ends[from].flush();
        }
    }

    pub(crate) fn run(&mut self, mut time: Duration) {
        loop {
            let step = time.min(OWLT.max(time / 8));
            let sent = Side::BOTH.map(|side| self.ends[side].wait(step));
            for (side, sent) in Side::BOTH.into_iter().zip(sent) {
                self.carry(side, sent);
            }
            time -= step;
            if time.is_zero() {
                return;
            }
        }
    }

    /// Starts a rekey, and gives its step 0.
    pub(crate) fn rekey(&mut self, side: Side, name: Option<&str>) -> Vec<Transmit> {
        let (now, peer) = (self.ends[side].now(), self.peer_of(side));
        self.ends[side].engine.rekey(now, &peer, name).unwrap();
        self.ends[side].flush()
    }

    /// Starts a new handshake, and gives its message_1.
    pub(crate) fn reauthenticate(&mut self, side: Side) -> Vec<Transmit> {
        let (now, peer) = (self.ends[side].now(), self.peer_of(side));
        self.ends[side].engine.reauthenticate(now, &peer).unwrap();
        self.ends[side].flush()
    }

    /// A bundle in the peer's name has failed to verify.
    pub(crate) fn refuse_bundle(&mut self, side: Side) {
        let (now, peer) = (self.ends[side].now(), self.peer_of(side));
        let feedback = Feedback::UnknownKey { peer };
        self.ends[side].engine.handle_feedback(now, feedback);
    }

    pub(crate) fn restore(&mut self, side: Side, records: &Records) {
        self.boots += 1;
        self.ends[side].restore(&self.configs[side], records.clone(), self.boots);
    }

    pub(crate) fn restart(&mut self, side: Side) {
        self.restore(side, &self.ends[side].records.clone());
    }

    /// Each end can send, and only under keys that the other holds.
    pub(crate) fn agree(&self) -> bool {
        Side::BOTH.into_iter().all(|side| {
            let (ours, theirs) = (self.ends[side].sending(), &self.ends[side.other()].sas);
            !ours.is_empty()
                && ours.iter().all(|sa| {
                    let key = &sa.tx.as_ref().unwrap().key;
                    theirs
                        .get(&sa.peer_sai)
                        .is_some_and(|sa| sa.rx.contains(key))
                })
        })
    }
}
