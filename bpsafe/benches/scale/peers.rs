//! One node with a SQLite store and many peers. Only that node's calls are timed.

use std::convert::Infallible;
use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bp_safe_adapter::udp::{Agent, Settings};
use bp_safe_adapter::{
    Change, Clock, Event, Node, Options, Pdu, Request, SqliteStore, Stage, Store, StoreError,
    os_rng,
};
use bp_safe_bpsec::{Buffer, BundleBuilder, DataPlane, DtnTime, Eid, Point, Policy, Timestamp};
use bp_safe_core::{Config, Engine, Now, PeerConfig, SaPolicy, SaState, Start, Transmit};

use crate::nodes::Member;

const HUB: u32 = 1;
const SAS: u32 = 10;
/// More than a protected bundle takes, with its length.
const MAX_BUNDLE: usize = 256;
/// How many peers shake hands at a time.
const BATCH: usize = 50;
/// How many peers, evenly spread, the timers and writes are measured on.
const SAMPLE: usize = 1000;
const IDLE: Duration = Duration::from_secs(3);

/// Keeps the duration of each write.
struct Timed(SqliteStore, Arc<Mutex<Vec<Duration>>>);

impl Store for Timed {
    fn load(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<(), StoreError> {
        self.0.load(visit)
    }

    fn apply(&mut self, changes: &[Change<'_>]) -> Result<(), StoreError> {
        let start = Instant::now();
        let outcome = self.0.apply(changes);
        self.1.lock().unwrap().push(start.elapsed());
        outcome
    }
}

struct Hub {
    node: Node,
    writes: Arc<Mutex<Vec<Duration>>>,
    epoch: DtnTime,
}

impl Hub {
    fn open(config: Config, folder: &Path) -> Self {
        let (writes, epoch) = (Arc::default(), Clock::System.read().unwrap());
        let store = Timed(SqliteStore::open(folder).unwrap(), Arc::clone(&writes));
        let node = Node::open(
            config,
            store,
            Options::default(),
            os_rng(),
            Now::new(Duration::ZERO, Some(epoch)),
        );
        let hub = Self {
            node: node.unwrap(),
            writes,
            epoch,
        };
        hub.work(Duration::ZERO);
        hub.take_writes();
        hub
    }

    fn at(&self, elapsed: Duration) -> Now {
        Now::new(
            elapsed,
            Some(DtnTime(self.epoch.0 + elapsed.as_millis() as u64)),
        )
    }

    /// The PDUs to send, and the next deadline.
    fn work(&self, elapsed: Duration) -> (Vec<Transmit>, Option<Duration>) {
        let deadline = self.node.work(self.at(elapsed));
        let transmits = std::iter::from_fn(|| self.node.poll()).filter_map(|event| match event {
            Event::Transmit(transmit) => Some(transmit),
            _ => None,
        });
        (transmits.collect(), deadline)
    }

    fn take_writes(&self) -> Vec<Duration> {
        std::mem::take(&mut self.writes.lock().unwrap())
    }
}

/// The hub, and its peers.
struct Constellation {
    own: Member,
    peers: Vec<Member>,
}

impl Constellation {
    fn new(count: u32) -> Self {
        Self {
            own: Member::new(HUB),
            peers: (HUB + 1..=HUB + count).map(Member::new).collect(),
        }
    }

    fn config(&self) -> Config {
        let mut config = Config::new(self.own.id.clone());
        let entries = self.peers.iter();
        config.peers = entries
            .map(|peer| entry(&self.own, peer, Start::OnDemand))
            .collect();
        config
    }
}

/// Every peer shakes hands, and then a bundle goes each way under every SA.
pub(crate) fn first_run(count: u32, folder: &Path) {
    let all = Constellation::new(count);
    let sas = f64::from(count * SAS);
    // Written to at once, so that its memory is not counted as the hub's.
    let mut mail = vec![1; (count * SAS) as usize * MAX_BUNDLE];
    mail.clear();

    let before = resident_bytes();
    let memory = |name: &str| println!("memory_{name}_bytes {}", (resident_bytes() - before) / sas);
    let hub = Hub::open(all.config(), folder);
    memory("per_policy");
    let batches = all.peers.chunks(BATCH);
    let busy: Duration = batches
        .map(|batch| shake_hands(&hub, &all.own, batch, &mut mail))
        .sum();
    println!("handshake_us {}", micros(busy) / f64::from(count));
    println!(
        "handshake_store_us {}",
        micros(hub.take_writes().iter().sum()) / f64::from(count)
    );
    memory("per_sa");
    use_every_key(&hub, &all.peers, &mail);
    memory("per_sa_in_use");
    hub.node.close(hub.at(Duration::ZERO)).unwrap();
    println!(
        "disk_per_sa_bytes {}",
        fs::metadata(folder.join("state.db")).unwrap().len() as f64 / sas
    );
}

/// Carries on from the store of [`first_run`].
pub(crate) fn restarted(count: u32, folder: &Path) {
    let all = Constellation::new(count);
    restart_and_idle(&all, folder);
    timers_and_writes(&Hub::open(all.config(), folder), &all.peers);
}

fn bundle(from: u32, to: u32, service: u32, now: DtnTime) -> Buffer {
    let [source, destination] = [from, to].map(|node| Eid::ipn(0, node, service.into()));
    BundleBuilder::new(source, destination, Timestamp::new(now, 0)).build(b"telemetry")
}

/// Sends a bundle under every SA, and accepts those that the peers have left in `mail`.
fn use_every_key(hub: &Hub, peers: &[Member], mut mail: &[u8]) {
    let now = hub.at(Duration::ZERO);
    for peer in peers {
        for service in 1..=SAS {
            let outbound = &mut bundle(HUB, peer.number, service, hub.epoch).into_vec();
            hub.node.apply(now, &Stage::Transmit, outbound).unwrap();
            let (inbound, rest) = mail[1..].split_at(mail[0].into());
            hub.node
                .apply(now, &Stage::Deliver, &mut inbound.to_vec())
                .unwrap();
            mail = rest;
        }
        hub.work(Duration::ZERO);
    }
}

/// Has `peer` protect a bundle for the hub under each SA, and adds it to `mail` after its length.
fn post(peer: &Member, config: &Config, engine: &mut Engine, now: DtnTime, mail: &mut Vec<u8>) {
    let plane = DataPlane::new(peer.id.clone());
    plane.set_policies(config.policies());
    while let Some(event) = engine.poll() {
        if let bp_safe_core::Event::Install(sa) = event {
            plane.install(*sa).unwrap();
        }
    }
    for service in 1..=SAS {
        let mut bundle = bundle(peer.number, HUB, service, now);
        plane
            .protect(Point::EndToEnd, &mut bundle, Some(now))
            .unwrap();
        mail.push(bundle.len().try_into().unwrap());
        mail.extend_from_slice(&bundle);
    }
}

fn entry(own: &Member, peer: &Member, start: Start) -> PeerConfig {
    let selector = |member: &Member, service| {
        format!("ipn:0.{}.{service}", member.number)
            .parse()
            .unwrap()
    };
    let policy = |service| {
        Policy::new(
            format!("sa{service}"),
            selector(own, service),
            selector(peer, service),
        )
    };
    let mut entry = own.entry(peer, start);
    entry.policies = (1..=SAS).map(policy).map(SaPolicy::new).collect();
    entry
}

/// Returns the time that the hub took. The peers are gone afterwards.
fn shake_hands(hub: &Hub, own: &Member, batch: &[Member], mail: &mut Vec<u8>) -> Duration {
    let now = hub.at(Duration::ZERO);
    let config = |peer: &Member| {
        let mut config = Config::new(peer.id.clone());
        config.peers.push(entry(peer, own, Start::Boot));
        config
    };
    let start = |peer| Engine::new(config(peer), os_rng(), now).unwrap();
    let mut engines: Vec<_> = batch.iter().map(start).collect();
    let mut busy = Duration::ZERO;
    loop {
        let mut pdus = Vec::new();
        for engine in &mut engines {
            let Ok(()) = engine.commit(now, |_| Ok::<(), Infallible>(()));
            while let Some(Transmit {
                destination, pdu, ..
            }) = engine.poll_transmit()
            {
                pdus.push(Pdu::new(
                    engine.endpoint(),
                    destination,
                    Timestamp::new(hub.epoch, 0),
                    pdu,
                ));
            }
        }
        if pdus.is_empty() {
            for (peer, engine) in batch.iter().zip(&mut engines) {
                post(peer, &config(peer), engine, hub.epoch, mail);
            }
            return busy;
        }
        let started = Instant::now();
        pdus.into_iter()
            .for_each(|pdu| hub.node.handle_pdu(pdu).unwrap());
        let (answers, _) = hub.work(Duration::ZERO);
        busy += started.elapsed();
        for answer in answers {
            let index = batch
                .iter()
                .position(|peer| peer.id == answer.peer)
                .unwrap();
            engines[index]
                .handle_pdu(now, &hub.node.endpoint(), &answer.pdu)
                .unwrap();
        }
    }
}

fn restart_and_idle(all: &Constellation, folder: &Path) {
    let before = resident_bytes();
    let config = all.config();
    let (socket, started) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Instant::now());
    let agent = Agent::start(
        socket,
        Settings::new(config),
        SqliteStore::open(folder).unwrap(),
        None,
    )
    .unwrap();
    println!("restart_ms {}", micros(started.elapsed()) / 1000.0);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    std::thread::sleep(IDLE);
    let sas = all.peers.len() * SAS as usize;
    println!(
        "memory_per_sa_restarted_bytes {}",
        (resident_bytes() - before) / sas as f64
    );
    // An answer shows that the engine's thread has done its first round.
    let status = runtime.block_on(agent.status()).unwrap().engine;
    let held = status.peers.iter().flat_map(|peer| &peer.sas);
    assert_eq!(held.filter(|sa| sa.state == SaState::Active).count(), sas);
    std::thread::sleep(IDLE);
    let before = agent_cpu_time();
    std::thread::sleep(IDLE);
    println!(
        "idle_cpu_us_per_s {}",
        micros(agent_cpu_time() - before) / IDLE.as_secs_f64()
    );
    runtime.block_on(agent.shutdown()).unwrap();
}

/// Each rekey of one SA is a write of its own. Nobody answers, so each then has its timer fire.
fn timers_and_writes(hub: &Hub, peers: &[Member]) {
    let mut elapsed = Duration::ZERO;
    for peer in peers.iter().step_by(peers.len() / SAMPLE) {
        elapsed += Duration::from_millis(1);
        let request = Request::Rekey {
            peer: peer.id.clone(),
            sa: Some("sa1".into()),
        };
        hub.node.request(hub.at(elapsed), request).unwrap();
        assert_eq!(hub.work(elapsed).0.len(), 1);
    }
    println!("store_write_us {}", median(hub.take_writes()));

    let mut timers = Vec::new();
    while timers.len() < SAMPLE {
        let started = Instant::now();
        let (transmits, deadline) = hub.work(elapsed);
        let without_store = started.elapsed() - hub.take_writes().iter().sum::<Duration>();
        timers.extend(
            transmits
                .iter()
                .map(|_| without_store / transmits.len() as u32),
        );
        elapsed = deadline.unwrap();
    }
    println!("timer_us {}", median(timers));
}

fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

fn median(mut times: Vec<Duration>) -> f64 {
    times.sort();
    micros(times[times.len() / 2])
}

fn resident_bytes() -> f64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"))
        .unwrap();
    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() * 1024.0
}

/// The time that the agent's threads have run.
fn agent_cpu_time() -> Duration {
    let threads = fs::read_dir("/proc/self/task")
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let threads = threads.filter(|path| {
        fs::read_to_string(path.join("comm"))
            .unwrap()
            .starts_with("safe-")
    });
    let nanos = threads.map(|path| {
        let statistics = fs::read_to_string(path.join("schedstat")).unwrap();
        statistics
            .split(' ')
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    });
    let total = nanos.sum();
    assert!(total > 0, "the kernel does not report the threads' time");
    Duration::from_nanos(total)
}
