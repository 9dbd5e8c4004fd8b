//! An agent with one application, and its settings.

use std::sync::Arc;
use std::time::Duration;

use bp_safe_adapter::hardy::{Agent, attach};
use bp_safe_adapter::{MemoryStore, Options, Request, Wait};
use bp_safe_bpsec::{
    Algorithm, BundleBuilder, Mode, Peers, Policy, Selector, Timestamp, block_type,
};
use bp_safe_core::{Config, SaPolicy};
use hardy_bpa::bpa::{Bpa, BpaRegistration};
use hardy_bpa::builder::BpaBuilder;
use hardy_bpa::routing::{RouteAction, StaticRoutingAgent};
use hardy_bpv7::eid::Service;

use crate::mailbox::Mailbox;
use crate::net::Net;
use crate::peers;

pub(crate) const A: &str = "ipn:1.0";
pub(crate) const B: &str = "ipn:2.0";
pub(crate) const SECRET: &[u8] = b"a payload that must stay secret";

/// A policy's mode, algorithm and target.
pub(crate) type Rule = (Mode, Algorithm, u64);

pub(crate) const fn end_to_end(algorithm: Algorithm) -> Rule {
    (Mode::EndToEnd, algorithm, block_type::PAYLOAD)
}

pub(crate) const fn one_hop(algorithm: Algorithm) -> Rule {
    (Mode::OneHop, algorithm, block_type::PAYLOAD)
}

pub(crate) const HOP_INTEGRITY: Rule = (
    Mode::OneHop,
    Algorithm::BibHmac256,
    block_type::PREVIOUS_NODE,
);

/// Fails the test if `future` takes longer than a loaded machine could explain.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future)
        .await
        .expect("timed out")
}

pub(crate) async fn until(mut condition: impl AsyncFnMut() -> bool) {
    soon(async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

/// Two peers with a policy for each rule, named `0`, `1` and so on.
pub(crate) fn configs(first: &str, second: &str, rules: &[Rule]) -> [Config; 2] {
    peers::pair(first, second).unwrap().map(|mut config| {
        let entry = &mut config.peers[0];
        let Peers::Node(peer) = &entry.nodes else {
            unreachable!()
        };
        entry.rtt = Duration::from_millis(200);
        for (name, &(mode, algorithm, target)) in rules.iter().enumerate() {
            let [local, remote] = [config.node.clone(), peer.clone()].map(Selector::Node);
            let mut policy = Policy::new(name.to_string(), local, remote);
            (policy.mode, policy.targets) = (mode, vec![target]);
            policy.protect = vec![algorithm.into()];
            entry.policies.push(SaPolicy::new(policy));
        }
        config
    })
}

/// A bundle without protection.
pub(crate) fn plain(source: &str, destination: &str, sequence: u64, payload: &[u8]) -> Vec<u8> {
    let timestamp = Timestamp::new(Options::default().clock.read().unwrap(), sequence);
    let builder = BundleBuilder::new(
        source.parse().unwrap(),
        destination.parse().unwrap(),
        timestamp,
    );
    builder.build(payload).into_vec()
}

pub(crate) struct Station {
    pub(crate) id: String,
    /// The application's endpoint: service 7.
    pub(crate) endpoint: String,
    pub(crate) agent: Agent,
    pub(crate) app: Arc<Mailbox>,
}

/// Nodes `A` and `B`, as neighbours.
pub(crate) async fn pair(rules: &[Rule]) -> (Net, Station, Station) {
    neighbours(configs(A, B, rules)).await
}

pub(crate) async fn neighbours([first, second]: [Config; 2]) -> (Net, Station, Station) {
    let net = Net::default();
    let (a, b) = (
        Station::start(&net, first).await,
        Station::start(&net, second).await,
    );
    net.link(&b.id, &a.id).await;
    net.link(&a.id, &b.id).await;
    (net, a, b)
}

impl Station {
    pub(crate) async fn start(net: &Net, config: Config) -> Self {
        let builder = Bpa::builder().status_reports(true);
        Self::start_with(net, builder, config, MemoryStore::new(), Options::default()).await
    }

    pub(crate) async fn start_with(
        net: &Net,
        builder: BpaBuilder,
        config: Config,
        store: MemoryStore,
        options: Options,
    ) -> Self {
        let (id, endpoint) = (
            config.node.to_string(),
            config.node.endpoint(7, "7").to_string(),
        );
        let service = if id.starts_with("ipn") {
            Service::Ipn(7)
        } else {
            Service::Dtn("7".into())
        };
        let agent = attach(builder, config, store, options).await.unwrap();
        agent
            .register_cla("net".into(), Arc::new(net.clone()), None)
            .await
            .unwrap();
        let app = Mailbox::open(&agent, service).await.unwrap();
        agent.start(false);
        Self {
            id,
            endpoint,
            agent,
            app,
        }
    }

    /// Sends whatever has no better route by way of `neighbour`.
    pub(crate) async fn default_route(&self, neighbour: &str) {
        let route = (
            "*:**".parse().unwrap(),
            RouteAction::Via(neighbour.parse().unwrap()),
            100,
        );
        let routes = Arc::new(StaticRoutingAgent::new(&[route]));
        self.agent
            .register_routing_agent("static".into(), routes)
            .await
            .unwrap();
    }

    pub(crate) async fn send(&self, to: &str, payload: &[u8]) {
        soon(self.app.send(to, payload, None)).await.unwrap();
    }

    /// Asserts what the application gets next.
    pub(crate) async fn receives(&self, payload: &[u8]) {
        assert_eq!(soon(self.app.receive()).await, payload);
    }

    pub(crate) async fn deliver(&self, to: &Self, payload: &[u8]) {
        self.send(&to.endpoint, payload).await;
        to.receives(payload).await;
    }

    pub(crate) async fn rekey(&self, peer: &str, sa: &str) {
        let request = Request::Rekey {
            peer: peer.parse().unwrap(),
            sa: Some(sa.into()),
        };
        soon(self.agent.request(request)).await.unwrap();
    }

    /// The sum of the counters whose names end with `name`.
    pub(crate) async fn counter(&self, name: &str) -> u64 {
        let counters = self.agent.status().await.unwrap().counters;
        counters
            .iter()
            .filter(|(key, _)| key.ends_with(name))
            .map(|(_, count)| count)
            .sum()
    }

    pub(crate) async fn counts(&self, name: &str, count: u64) {
        until(async || self.counter(name).await >= count).await;
        assert_eq!(self.counter(name).await, count, "{name}");
    }

    /// Waits until exactly this many bundles are held for `reason`.
    pub(crate) async fn holds(&self, reason: Wait, bundles: usize) {
        until(async || {
            let waiting = self.agent.status().await.unwrap().waiting;
            let held = waiting.iter().filter(|waiting| waiting.reason == reason);
            held.map(|waiting| waiting.bundles).sum::<usize>() == bundles
        })
        .await;
    }
}
