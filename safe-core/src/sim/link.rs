//! The network between the two nodes.

use std::collections::BTreeMap;
use std::time::Duration;

use super::pair::Side;
use super::random::{self, Random};

/// What the link does to each packet. Fields other than durations are probabilities.
#[derive(Clone, Copy, Debug)]
pub struct Weather {
    /// The one-way delay.
    pub owlt: Duration,
    /// The most that is added to the delay of any packet, which reorders them.
    pub jitter: Duration,
    /// The packet never arrives.
    pub loss: f64,
    /// The packet arrives twice.
    pub duplication: f64,
    /// A damaged copy arrives, in place of the packet or beside it.
    pub corruption: f64,
    /// The packet is held up, for as long as `detour`.
    pub straggling: f64,
    /// The longest that a straggler is held up.
    pub detour: Duration,
}

impl Weather {
    /// Delay alone.
    pub fn clear(owlt: Duration) -> Self {
        Self {
            owlt,
            jitter: Duration::ZERO,
            loss: 0.0,
            duplication: 0.0,
            corruption: 0.0,
            straggling: 0.0,
            detour: Duration::ZERO,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Content {
    /// A PDU, by its position among all that were sent.
    Pdu(usize),
    /// A bundle, by its number in the ledger.
    Bundle(usize),
    /// No packet, but the end of a pause that an agent has made with a bundle.
    Pause(u64),
}

#[derive(Clone, Debug)]
pub(super) struct Packet {
    pub(super) to: Side,
    pub(super) content: Content,
    pub(super) bytes: Vec<u8>,
    pub(super) intact: bool,
}

pub(super) struct Link {
    random: Random,
    /// By time of arrival, then by order of departure.
    flying: BTreeMap<(Duration, u64), Packet>,
    departures: u64,
    /// No packet leaves before this time.
    pub(super) closed_until: Duration,
    /// Packets wait for the next contact, and are not lost, while the link is closed.
    pub(super) stores: bool,
}

impl Link {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            random: Random::new(seed, random::LINK),
            flying: BTreeMap::new(),
            departures: 0,
            closed_until: Duration::ZERO,
            stores: false,
        }
    }

    /// Sends a packet through the weather, and says what became of it.
    pub(super) fn send(
        &mut self,
        now: Duration,
        weather: &Weather,
        packet: Packet,
    ) -> &'static str {
        if now < self.closed_until && !self.stores {
            return " [lost: no contact]";
        }
        if self.random.chance(weather.loss) {
            return " [lost]";
        }
        let departure = now.max(self.closed_until);
        let mut fate = "";
        if self.random.chance(weather.corruption) {
            let damaged = self.damage(packet.clone());
            self.fly(departure, weather, damaged);
            if self.random.chance(0.5) {
                return " [damaged]";
            }
            fate = " [also a damaged copy]";
        }
        if self.random.chance(weather.duplication) {
            self.fly(departure, weather, packet.clone());
            fate = " [duplicated]";
        }
        self.fly(departure, weather, packet);
        fate
    }

    fn fly(&mut self, departure: Duration, weather: &Weather, packet: Packet) {
        let mut delay = weather.owlt + self.random.up_to(weather.jitter);
        if self.random.chance(weather.straggling) {
            delay += self.random.spread(weather.owlt, weather.detour);
        }
        self.deliver_at(departure + delay, packet);
    }

    fn damage(&mut self, mut packet: Packet) -> Packet {
        // Half of the damage is to the start, where the fields that select state are.
        let reach = self.random.pick(&[16, usize::MAX]).min(packet.bytes.len());
        let position = self.random.index(reach);
        match self.random.index(8) {
            0 => packet.bytes.truncate(position),
            1 => packet.bytes.push(0),
            _ => packet.bytes[position] ^= 1 << self.random.index(8),
        }
        packet.intact = false;
        packet
    }

    pub(super) fn deliver_at(&mut self, arrival: Duration, packet: Packet) {
        self.departures += 1;
        self.flying.insert((arrival, self.departures), packet);
    }

    pub(super) fn next_arrival(&self) -> Option<Duration> {
        self.flying
            .first_key_value()
            .map(|(&(arrival, _), _)| arrival)
    }

    pub(super) fn take_arrived(&mut self, now: Duration) -> Option<Packet> {
        let first = self.flying.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }

    /// The time by which everything that is under way has arrived.
    pub(super) fn last_arrival(&self) -> Option<Duration> {
        self.flying
            .last_key_value()
            .map(|(&(arrival, _), _)| arrival)
    }
}
