//! What the tests share: the simulator's pair with its checks, a lone engine, and a scripted peer.

pub(crate) mod cbor;
pub(crate) mod duo;
pub(crate) mod lone;
pub(crate) mod puppet;

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use bp_safe_bpsec::{Algorithm, Policy, Protection, Sa, Selector};
use bp_safe_core::sim::harness::{
    self, Checked, Crash, Fate, Flow, Moment, Pair, Request, Sent, Side, Weather,
};
use bp_safe_core::{
    ActivityKind, Config, Failure, Notice, Pdu, PrimaryStatus, SaPolicy, Start, Transmit,
};

pub(crate) const OWLT: Duration = Duration::from_secs(60);
pub(crate) const RTT: Duration = Duration::from_secs(120);
pub(crate) const DAY: Duration = Duration::from_secs(86_400);
/// The name of the one policy of [`configs`].
pub(crate) const SA: Option<&str> = Some("default");

/// A is `ipn:1.0` and starts at boot; B is `ipn:2.0` and waits. Nothing is rekeyed by age.
pub(crate) fn configs() -> [Config; 2] {
    let mut configs = harness::configs(RTT);
    configs[Side::B].peers[0].start = Start::OnDemand;
    configs
}

/// The Partial IV of a confidential PDU, as a number.
pub(crate) fn partial_iv_of(sent: &Transmit) -> u128 {
    let Ok(Pdu::Confidential { partial_iv, .. }) = Pdu::parse(&sent.pdu) else {
        panic!("{}", sent.summary);
    };
    (partial_iv.iter()).fold(0, |n, byte| n << 8 | u128::from(*byte))
}

/// A payload policy between two EID patterns.
pub(crate) fn policy(name: &str, local: &str, remote: &str, protect: &[&str]) -> SaPolicy {
    let mut traffic = Policy::new(name, selector(local), selector(remote));
    traffic.protect = protect
        .iter()
        .map(|name| Protection::new(name.parse::<Algorithm>().unwrap()))
        .collect();
    let mut policy = SaPolicy::new(traffic);
    policy.rekey.age = None;
    policy
}

pub(crate) fn selector(pattern: &str) -> Selector {
    Selector::Pattern(pattern.parse().unwrap())
}

pub(crate) fn carries(sent: &Sent, kind: ActivityKind, step: u16) -> bool {
    sent.summary
        .steps
        .iter()
        .any(|carried| carried.kind == Some(kind) && carried.step == step)
}

/// A pair whose trace is shown if its test fails.
pub(crate) struct Lab(Pair);

impl Deref for Lab {
    type Target = Pair;

    fn deref(&self) -> &Pair {
        &self.0
    }
}

impl DerefMut for Lab {
    fn deref_mut(&mut self) -> &mut Pair {
        &mut self.0
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        println!("{}", self.trace());
    }
}

impl Lab {
    /// Two nodes that are about to boot, on a link without faults.
    pub(crate) fn new(configs: [Config; 2]) -> Self {
        let owlt = configs[0].peers[0].rtt / 2;
        Self(Pair::new(1, configs, Weather::clear(owlt), true))
    }

    /// Like [`new`](Self::new), after the same change to both of [`configs`].
    pub(crate) fn with(change: impl Fn(&mut Config)) -> Self {
        let mut configs = configs();
        configs.iter_mut().for_each(change);
        Self::new(configs)
    }

    /// Runs until both ends hold their SAs.
    pub(crate) fn connected(mut self) -> Checked<Self> {
        self.converge(&[]).map(|()| self)
    }

    /// The two nodes of [`configs`], holding their SAs.
    pub(crate) fn established() -> Checked<Self> {
        Self::new(configs()).connected()
    }

    /// Gives the `nth` PDU from now on, counted from 0, the `fate`.
    pub(crate) fn on_nth(&mut self, nth: usize, fate: Fate) {
        let mut counter = 0..;
        self.script(move |_| {
            if counter.next() == Some(nth) {
                fate
            } else {
                Fate::Pass
            }
        });
    }

    /// Gives the first PDU from now on that carries this step the `fate`.
    pub(crate) fn on_step(&mut self, kind: ActivityKind, step: u16, fate: Fate) {
        let mut fate = Some(fate);
        self.script(move |sent| {
            fate.take_if(|_| carries(sent, kind, step))
                .unwrap_or(Fate::Pass)
        });
    }

    /// Sends bundles both ways, three in each crossing of the link, for some round trips.
    pub(crate) fn stream(&mut self, round_trips: u32) -> Checked {
        let pause = self.weather.owlt / 3;
        for _ in 0..6 * round_trips {
            for side in Side::BOTH {
                self.send(side, &Flow::plain())?;
            }
            self.run_for(pause)?;
        }
        Ok(())
    }

    /// Makes a request that must be taken, and runs until it ends.
    pub(crate) fn ask(
        &mut self,
        side: Side,
        request: Request,
        name: Option<&str>,
    ) -> Checked<Result<(), Failure>> {
        let id = self
            .request(side, request, name)?
            .expect("the request is declined");
        let limit = self.beat() * 1000;
        self.run_until(limit, |pair| pair.outcome(side, id).is_some())?;
        Ok(self
            .outcome(side, id)
            .expect("the request never ends")
            .clone())
    }

    /// Kills a node, which is back at once.
    pub(crate) fn restart(&mut self, side: Side, moment: Moment, keeps_state: bool) -> Checked {
        self.crash(
            side,
            Crash {
                moment,
                keeps_state,
                downtime: Duration::ZERO,
            },
        )?;
        self.run_for(Duration::ZERO)
    }

    /// Both ends converge and fall silent, and every bundle ever offered has been accepted.
    pub(crate) fn end_without_loss(&mut self) -> Checked {
        self.converge(&[Flow::plain()])?;
        self.fall_silent()?;
        assert_eq!(self.undelivered(), 0, "bundles were lost");
        Ok(())
    }

    /// Both ends agree that they hold nothing, and fall silent.
    pub(crate) fn end_empty(&mut self) -> Checked {
        self.agree()?;
        self.fall_silent()?;
        for side in Side::BOTH {
            assert!(
                self.status(side).unwrap().primary.is_none(),
                "{side:?} holds a primary SA"
            );
            assert_eq!(self.sas(side).count(), 0, "{side:?} holds keys");
        }
        Ok(())
    }

    pub(crate) fn primary(&self, side: Side) -> PrimaryStatus {
        self.status(side)
            .unwrap()
            .primary
            .expect("there is no primary SA")
    }

    pub(crate) fn sending(&self, side: Side) -> Vec<&Sa> {
        self.sas(side).filter(|sa| sa.tx.is_some()).collect()
    }

    /// The one SA that can send.
    pub(crate) fn sa(&self, side: Side) -> &Sa {
        let sas = self.sending(side);
        assert_eq!(sas.len(), 1, "{sas:?}");
        sas[0]
    }

    /// The generation that A sends under: of the one secondary SA, or else of the primary SA.
    pub(crate) fn generation(&self, name: Option<&str>) -> u32 {
        match name {
            Some(_) => self.sa(Side::A).tx.as_ref().unwrap().key.generation.0,
            None => self.primary(Side::A).generation.0,
        }
    }

    /// What a node has reported as failures, in words.
    pub(crate) fn failures(&self, side: Side) -> String {
        let failures = self
            .notices(side)
            .iter()
            .filter(|notice| matches!(notice, Notice::Failed(_)));
        failures.map(|notice| format!("{notice}\n")).collect()
    }
}

#[track_caller]
pub(crate) fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is missing from {text:?}");
    }
}
