//! UDP agents on loopback.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bp_safe_adapter::udp::{Agent, Direction, Progress, Route, Sending, Settings, Tap};
use bp_safe_adapter::{Status, Store};
use bp_safe_bpsec::{Bundle, Peers};
use bp_safe_core::Config;

use crate::support::{TestStore, app, config, id};

/// Only a test that has failed waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) async fn in_time<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future)
        .await
        .expect("it never happened")
}

pub(crate) fn socket() -> UdpSocket {
    UdpSocket::bind("127.0.0.1:0").unwrap()
}

pub(crate) fn settings(config: Config, routes: &[(u8, &UdpSocket)]) -> Settings {
    let route = |(node, socket): &(u8, &UdpSocket)| {
        Route::new(Peers::Node(id(*node)), socket.local_addr().ok())
    };
    let mut settings = Settings::new(config);
    settings.routes = routes.iter().map(route).collect();
    settings
}

/// Keeps the datagrams that an agent sends.
#[derive(Default)]
pub(crate) struct Recorder(Mutex<Vec<(SocketAddr, Vec<u8>)>>);

impl Tap for Recorder {
    fn datagram(&self, direction: Direction, _: SocketAddr, remote: SocketAddr, bytes: &[u8]) {
        if direction == Direction::Out {
            self.0.lock().unwrap().push((remote, bytes.to_vec()));
        }
    }
}

pub(crate) struct Station {
    pub(crate) agent: Agent,
    pub(crate) settings: Settings,
    /// Keeps the port for a later run.
    pub(crate) socket: UdpSocket,
    number: u8,
    recorder: Arc<Recorder>,
}

impl Station {
    pub(crate) fn start(
        socket: &UdpSocket,
        settings: Settings,
        store: impl Store + 'static,
    ) -> Self {
        let recorder = Arc::new(Recorder::default());
        let agent = Agent::start(
            socket.try_clone().unwrap(),
            settings.clone(),
            store,
            Some(recorder.clone()),
        )
        .unwrap();
        let number = (1..=u8::MAX)
            .find(|number| id(*number) == settings.safe.node)
            .unwrap();
        Self {
            agent,
            settings,
            socket: socket.try_clone().unwrap(),
            number,
            recorder,
        }
    }

    /// Stops the agent, and starts another on the same port with the store that `open` gives.
    pub(crate) async fn restart<S: Store + 'static>(self, open: impl FnOnce() -> S) -> Self {
        let _ = self.agent.shutdown().await;
        Self::start(&self.socket, self.settings, open())
    }

    pub(crate) async fn send(&self, to: u8, payload: &[u8]) -> Sending {
        in_time(self.agent.send(app(self.number), app(to), payload.to_vec()))
            .await
            .unwrap()
    }

    pub(crate) async fn receive(&self) -> Vec<u8> {
        let delivery = in_time(self.agent.receive(&app(self.number)))
            .await
            .unwrap();
        let payload = delivery.payload().to_vec();
        delivery.ack().await.unwrap();
        payload
    }

    pub(crate) async fn reaches(&self, other: &Self, payload: &[u8]) {
        self.send(other.number, payload).await;
        assert!(other.receive().await == payload);
    }

    pub(crate) async fn until(&self, holds: impl Fn(&Status) -> bool) -> Status {
        let deadline = tokio::time::Instant::now() + PATIENCE;
        loop {
            let status = self.agent.status().await.unwrap();
            if holds(&status) {
                return status;
            }
            assert!(tokio::time::Instant::now() < deadline, "{status:#?}");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    pub(crate) fn sent(&self) -> Vec<(SocketAddr, Vec<u8>)> {
        self.recorder.0.lock().unwrap().clone()
    }

    /// Waits until `count` datagrams have left for the application on `node`, and returns them all.
    pub(crate) async fn data_for(&self, node: u8, count: usize) -> Vec<Vec<u8>> {
        let data = || {
            let all = self.sent().into_iter().map(|(_, datagram)| datagram);
            all.filter(|datagram| *Bundle::parse(datagram).unwrap().destination() == app(node))
                .collect::<Vec<_>>()
        };
        self.until(|_| data().len() >= count).await;
        data()
    }

    /// Sends a datagram to the agent from a port of its own.
    pub(crate) fn inject(&self, datagram: &[u8]) {
        socket().send_to(datagram, self.agent.local_addr()).unwrap();
    }
}

/// Nodes 1 and 2, each with its store, after `adjust` has had its way with their settings.
pub(crate) fn pair_with(adjust: impl Fn(&mut Settings)) -> [(Station, TestStore); 2] {
    let sockets = [socket(), socket()];
    [(1, 2), (2, 1)].map(|(node, peer)| {
        let mut settings = settings(
            config(node, &[peer]),
            &[(peer, &sockets[usize::from(peer) - 1])],
        );
        // Tests count datagrams, so a slow machine must not cause retransmissions.
        settings.safe.peers[0].rtt = PATIENCE;
        adjust(&mut settings);
        let store = TestStore::default();
        (
            Station::start(&sockets[usize::from(node) - 1], settings, store.clone()),
            store,
        )
    })
}

pub(crate) fn pair() -> [Station; 2] {
    pair_with(|_| ()).map(|(station, _)| station)
}

pub(crate) async fn outcome(mut sending: Sending) -> Progress {
    loop {
        match in_time(sending.changed()).await {
            Progress::Waiting | Progress::Sending { .. } => {}
            end => return end,
        }
    }
}

/// Bytes that show any misplaced fragment.
pub(crate) fn pattern(len: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..=250).collect();
    let mut bytes = period.repeat(len / period.len() + 1);
    bytes.truncate(len);
    bytes
}
