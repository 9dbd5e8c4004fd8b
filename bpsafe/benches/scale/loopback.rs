//! Two agents with SQLite stores, over UDP and over TCPCL, beside two bare UDP sockets.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use bp_safe_adapter::SqliteStore;
use bp_safe_adapter::udp::{Agent, Listener, Route, Settings, Transport};
use bp_safe_bpsec::{Eid, Peers};
use bp_safe_core::{Config, Start};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::nodes::{Member, folder};

const FROM: Eid = Eid::ipn(0, 1, 1);
const TO: Eid = Eid::ipn(0, 2, 1);

/// Payload size, count, and how many may be under way. UDP has no flow control of its own.
const RUNS: [(usize, usize, usize); 3] =
    [(1024, 1000, 1), (1024, 50_000, 2000), (60_000, 4000, 64)];

/// The bytes under way between the bare sockets: what their default buffers hold.
const BARE_WINDOW: usize = 64 << 10;

const LOST: &str = "a datagram was lost; raise net.core.rmem_max to 4 MiB";
const PATIENCE: Duration = Duration::from_secs(20);

pub(crate) fn measure() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    println!(
        "{:>8}{:>11}{:>14}{:>9}{:>14}{:>9}{:>8}{:>14}{:>9}",
        "payload",
        "in flight",
        "agents, 1/s",
        "MB/s",
        "bare, 1/s",
        "MB/s",
        "ratio",
        "TCPCL, 1/s",
        "MB/s"
    );
    for (size, count, window) in RUNS {
        let per_second = |time: Duration| count as f64 / time.as_secs_f64();
        let [agents, tcpcl] = [Transport::Udp, Transport::Tcpcl]
            .map(|it| per_second(runtime.block_on(agents(it, size, count, window))));
        let bare = per_second(bare(size, count, window.min(BARE_WINDOW.div_ceil(size))));
        let [agents_mb, bare_mb, tcpcl_mb] =
            [agents, bare, tcpcl].map(|rate| rate * size as f64 / 1e6);
        let ratio = agents / bare;
        println!(
            "{size:>8}{window:>11}{agents:>14.0}{agents_mb:>9.1}{bare:>14.0}{bare_mb:>9.1}{ratio:>8.3}\
             {tcpcl:>14.0}{tcpcl_mb:>9.1}"
        );
    }
}

fn sockets() -> [UdpSocket; 2] {
    [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap())
}

/// From the first `send` until the last acknowledgement is on disk.
async fn agents(transport: Transport, size: usize, count: usize, window: usize) -> Duration {
    let (members, folders) = ([1, 2].map(Member::new), [folder(), folder()]);
    let start = |own: usize, other: usize, address| {
        let mut settings = Settings::new(Config::new(members[own].id.clone()));
        settings
            .safe
            .peers
            .push(members[own].entry(&members[other], Start::OnDemand));
        let mut route = Route::new(Peers::Node(members[other].id.clone()), address);
        (route.rate, route.transport) = (Some(u64::MAX), transport);
        settings.routes.push(route);
        let store = SqliteStore::open(folders[own].path()).unwrap();
        let listener = Listener::bind(transport, ([127, 0, 0, 1], 0).into()).unwrap();
        Agent::start_on(vec![listener], settings, store, None).unwrap()
    };
    let receiver = start(1, 0, None);
    let sender = start(0, 1, Some(receiver.local_addr()));
    sender.send(FROM, TO, Vec::new()).await.unwrap();
    receiver.receive(&TO).await.unwrap().ack().await.unwrap();

    let (room, start) = (Arc::new(Semaphore::new(window)), Instant::now());
    let produce = async {
        for _ in 0..count {
            room.acquire().await.unwrap().forget();
            let sender = sender.clone();
            tokio::spawn(async move { sender.send(FROM, TO, vec![7; size]).await.unwrap() });
        }
    };
    let consume = async {
        for left in (0..count).rev() {
            let delivery = timeout(PATIENCE, receiver.receive(&TO))
                .await
                .expect(LOST)
                .unwrap();
            assert_eq!(delivery.payload().len(), size);
            let stored = delivery.ack();
            room.add_permits(1);
            if left == 0 {
                stored.await.unwrap();
            }
        }
    };
    tokio::join!(produce, consume);
    let time = start.elapsed();
    sender.shutdown().await.unwrap();
    receiver.shutdown().await.unwrap();
    time
}

fn bare(size: usize, count: usize, window: usize) -> Duration {
    let [sender, receiver] = sockets();
    sender.connect(receiver.local_addr().unwrap()).unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    let (received, start) = (AtomicUsize::new(0), Instant::now());
    thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let mut buffer = vec![0; size];
            for _ in 0..count {
                receiver.recv(&mut buffer).expect(LOST);
                received.fetch_add(1, Ordering::Relaxed);
            }
        });
        let payload = vec![7; size];
        for sent in 0..count {
            while sent - received.load(Ordering::Relaxed) >= window && !reader.is_finished() {
                thread::yield_now();
            }
            sender.send(&payload).unwrap();
        }
    });
    start.elapsed()
}
