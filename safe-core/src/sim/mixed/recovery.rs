//! The calm and the rest of a mixed run, in which both ends must converge and fall silent.

use super::Run;
use crate::peer::EVICTED;
use crate::sim::harness::Checked;
use crate::sim::link::Weather;
use crate::sim::pair::{EPOCH, Pair, Request, Sent, Side};
use crate::{Failure, Lifetime, Notice, Pdu, Start, Step};

impl Run<'_> {
    /// The faults end, though the link may still lose packets.
    pub(super) fn recover(&mut self) -> Checked {
        let Self { pair, setup, .. } = self;
        pair.weather = Weather {
            loss: self.random.pick(&[0.0, 0.0, setup.weather.loss.min(0.2)]),
            ..Weather::clear(setup.weather.owlt)
        };
        pair.pause_chance = 0.0;
        let loss = pair.weather.loss;
        pair.note(None, format_args!("calm: loss {loss}"));
        for side in Side::BOTH {
            pair.hosts[side].disk.next_crash = None;
            if pair.hosts[side].epoch != Some(EPOCH) {
                pair.set_clock(side, Some(EPOCH))?;
            }
        }
        let failing = Side::BOTH.map(|side| pair.hosts[side].disk_fails_until);
        let mended = failing[0].max(failing[1]).max(pair.link.closed_until);
        pair.run_for(mended.saturating_sub(pair.now()))?;
        if setup.has_whole_nodes() {
            // The agents' pauses end.
            pair.run_for(pair.beat() * 16)?;
        }

        match self.agree_without_traffic() {
            Err(violation) if violation.check == "convergence" && has_evicted(self.pair) => {}
            agreed => agreed?,
        }
        self.agree_with_traffic()
    }

    fn agree_without_traffic(&mut self) -> Checked {
        let pair = &mut *self.pair;
        if self.unaware {
            return Ok(());
        }
        if self.torn_down {
            return match pair.agree() {
                Err(violation) if violation.check == "convergence" && has_given_up(pair) => Ok(()),
                agreed => agreed,
            };
        }
        let boots = |side| pair.config(side).peers[0].start == Start::Boot;
        if !Side::BOTH.into_iter().any(boots) {
            return pair.agree();
        }
        // Ends that each withdraw and restore a policy while their SCs cross may retire both
        // results, and then wait for traffic.
        match pair.converge(&[]) {
            Err(violation) if violation.check == "convergence" && self.changed_lane => {
                pair.report.needed_traffic = 1;
                pair.agree()
            }
            converged => converged,
        }
    }

    fn agree_with_traffic(&mut self) -> Checked {
        let Self { pair, setup, .. } = self;
        pair.note(None, format_args!("traffic on every policy"));
        let flows: Vec<_> = setup
            .lanes
            .iter()
            .map(|lane| setup.flow(lane, false))
            .collect();
        // Traffic cannot show a restored node that its peer has erased an SA, and a node carries
        // none that an exported policy covers, or that no policy does. Then it takes an operator.
        let has_no_traffic = flows.iter().any(|flow| {
            let policies = Side::BOTH.map(|side| pair.covering(side, *flow)).concat();
            policies.iter().any(|it| it.exported) || policies.iter().all(|it| it.mode != flow.mode)
        });
        let needs_handshake = self.restored_after.is_some() || has_evicted(pair);
        match pair.converge(&flows) {
            Err(violation)
                if violation.check == "convergence" && (needs_handshake || has_no_traffic) =>
            {
                (self.futile_pdus, pair.report.needed_operator) = (pair.report().pdus, 1);
                for side in Side::BOTH {
                    if needs_handshake {
                        pair.request(side, Request::Reauthenticate, None)?;
                    }
                    pair.request(side, Request::Connect, None)?;
                }
                pair.converge(&flows)?;
            }
            converged => converged?,
        }
        // A whole node asks for the SAs of its waiting bundles for as long as they live.
        if setup.has_whole_nodes() {
            pair.expire_waiting()?;
        }
        Ok(())
    }

    /// With no trigger left to fire, the link must fall silent, and old PDUs must not wake it.
    pub(super) fn go_idle(&mut self) -> Checked {
        self.pair.weather.loss = 0.0;
        self.pair
            .note(None, format_args!("rest: no loss, and no rekey by age"));
        for side in Side::BOTH {
            self.pair.reconfigure(side, |config| {
                let peer = &mut config.peers[0];
                (peer.rekey, peer.reauthenticate) = (Lifetime::default(), None);
                peer.policies
                    .iter_mut()
                    .for_each(|policy| policy.rekey.age = None);
            })?;
        }
        self.pair.converge(&[])?;
        let primary = |pair: &Pair| Some(pair.status(Side::A)?.primary?.local_sai);
        let before = primary(self.pair);
        // What a node has forgotten by going back to a backup is no duplicate to it.
        let first = self.restored_after.unwrap_or(0);
        self.replay(6, |pair, number, sent| {
            number >= first && !is_unheard_message_3(pair, sent)
        });
        self.pair.fall_silent()?;
        // A late answer to the abandoned run shows a restored node that it is behind.
        if primary(self.pair) != before && self.restored_after.is_none() {
            return Err(self
                .pair
                .violation("replay", "old PDUs have replaced the primary SA"));
        }
        self.pair.converge(&[])
    }
}

fn notices(pair: &Pair) -> impl Iterator<Item = &Notice> {
    Side::BOTH.into_iter().flat_map(|side| pair.notices(side))
}

/// A node that gives up on a teardown deletes alone, and its peer cannot know.
fn has_given_up(pair: &Pair) -> bool {
    notices(pair).any(|it| *it == Notice::Failed(Failure::NoAnswer))
}

/// A node that drops its oldest primary SA for want of room may leave its peer holding that one.
fn has_evicted(pair: &Pair) -> bool {
    notices(pair).any(|it| matches!(it, Notice::Closed { reason, .. } if *reason == EVICTED))
}

/// A message_3 that never arrived is no duplicate: it may still complete its handshake.
fn is_unheard_message_3(pair: &Pair, sent: &Sent) -> bool {
    let Ok(Pdu::Handshake { receiver, .. }) = Pdu::parse(&sent.pdu) else {
        return false;
    };
    // An `Authenticated` notice proves nothing, since a crash may have undone it.
    let to = sent.from.other();
    let ended = |notice: &Notice| matches!(notice, Notice::Closed { sai, .. } if *sai == receiver);
    let current = pair.status(to).and_then(|status| status.primary);
    let heard = current.is_some_and(|primary| primary.local_sai == receiver)
        || pair.notices(to).iter().any(ended);
    sent.summary.steps.first() == Some(&Step::ia(2)) && !heard
}
