//! One node with a SQLite store and many peers. Only that node's calls are timed.

use std::convert::Infallible;
use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bp_safe_adapter::udp::{Agent, Settings};
use bp_safe_adapter::{
    Change, Clock, Event, Node, Options, Pdu, Request, SqliteStore, Store, StoreError, os_rng,
};
use bp_safe_bpsec::{DtnTime, Policy, Timestamp};
use bp_safe_core::{Config, Engine, Now, PeerConfig, SaPolicy, SaState, Start, Transmit};

use crate::nodes::{Member, folder};

const SAS: u32 = 10;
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

/// Prints one figure a line.
pub(crate) fn measure(count: u32) {
    let (folder, own) = (folder(), Member::new(1));
    let peers: Vec<_> = (2..count + 2).map(Member::new).collect();
    let config = || {
        let mut config = Config::new(own.id.clone());
        config.peers = peers
            .iter()
            .map(|peer| entry(&own, peer, Start::OnDemand))
            .collect();
        config
    };
    let sas = f64::from(count * SAS);

    let before = resident_bytes();
    let hub = Hub::open(config(), folder.path());
    println!(
        "memory_per_policy_bytes {}",
        (resident_bytes() - before) / sas
    );
    let busy: Duration = peers
        .chunks(BATCH)
        .map(|batch| shake_hands(&hub, &own, batch))
        .sum();
    println!("handshake_us {}", micros(busy) / f64::from(count));
    println!(
        "handshake_store_us {}",
        micros(hub.take_writes().iter().sum()) / f64::from(count)
    );
    println!("memory_per_sa_bytes {}", (resident_bytes() - before) / sas);
    let status = hub.node.status(hub.at(Duration::ZERO)).engine;
    let active = status
        .peers
        .iter()
        .flat_map(|peer| &peer.sas)
        .filter(|sa| sa.state == SaState::Active);
    assert_eq!(active.count() as f64, sas);
    hub.node.close(hub.at(Duration::ZERO)).unwrap();
    drop((hub, status));
    println!(
        "disk_per_sa_bytes {}",
        fs::metadata(folder.path().join("state.db")).unwrap().len() as f64 / sas
    );

    restart_and_idle(config(), folder.path());
    timers_and_writes(&Hub::open(config(), folder.path()), &peers);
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
fn shake_hands(hub: &Hub, own: &Member, batch: &[Member]) -> Duration {
    let now = hub.at(Duration::ZERO);
    let start = |peer: &Member| {
        let mut config = Config::new(peer.id.clone());
        config.peers.push(entry(peer, own, Start::Boot));
        Engine::new(config, os_rng(), now).unwrap()
    };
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

fn restart_and_idle(config: Config, folder: &Path) {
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
    // An answer shows that the engine's thread has done its first round.
    runtime.block_on(agent.status()).unwrap();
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
