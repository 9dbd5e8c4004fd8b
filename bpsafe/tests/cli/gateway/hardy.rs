//! A Hardy agent that knows nothing of SAFE, behind a gateway on `hardy-tcpclv4`.

use std::sync::Arc;
use std::time::Duration;

use hardy_bpa::bpa::{Bpa, BpaRegistration};
use hardy_bpa::filter::Hook;
use hardy_bpv7::eid::{NodeId, Service};
use hardy_tcpclv4::Cla;
use hardy_tcpclv4::config::Config;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use super::stand_in::{Socket, bundle};
use super::{Agent, Capture, SECRET, Site, Start, cross};
use crate::hardy::{Mailbox, embedded_peer, wait};

struct Hardy {
    mailbox: Arc<Mailbox>,
    bpa: Arc<Bpa>,
    reminder: JoinHandle<()>,
    runtime: Runtime,
}

/// Hardy is told only where to listen. It learns of its neighbour from the gateway's session.
pub(super) const TCPCL: (&str, Start) = ("tcpcl", |site: &Site, _| {
    let runtime = Runtime::new().unwrap();
    let (bpa, mailbox) = wait(&runtime, async {
        let id: NodeId = site.gateway.id.parse().unwrap();
        let builder = Bpa::builder().node_ids([id].as_slice().try_into().unwrap());
        let bpa = Arc::new(builder.build().await.unwrap());
        // With or without gateways, this refuses dtn7's bundles for having no CRC.
        bpa.unregister_filter(Hook::Ingress, "rfc9171-validity")
            .unwrap();
        bpa.start(false);
        let mailbox = Mailbox::open(&*bpa, Service::Ipn(7)).await.unwrap();
        let config = Config {
            address: Some(site.agent),
            ..Config::default()
        };
        let cla = Arc::new(Cla::new(&config).unwrap());
        bpa.register_cla("tcpclv4".into(), cla, None).await.unwrap();
        (bpa, mailbox)
    });
    Box::new(Hardy {
        reminder: runtime.spawn(remind(Arc::clone(&bpa))),
        mailbox,
        bpa,
        runtime,
    })
});

/// Hardy looks at its waiting bundles only when its routes change, and so misses one that begins to
/// wait just as a session opens. A new service is such a change.
async fn remind(bpa: Arc<Bpa>) {
    for service in 1000.. {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let _ = Mailbox::open(&*bpa, Service::Ipn(service)).await;
    }
}

impl Agent for Hardy {
    fn send(&self, to: u32, payload: &[u8]) {
        let to = format!("ipn:{to}.7");
        wait(&self.runtime, self.mailbox.send(&to, payload, None)).unwrap();
    }

    fn receive(&self) -> Vec<u8> {
        wait(&self.runtime, self.mailbox.receive()).to_vec()
    }
}

impl Drop for Hardy {
    fn drop(&mut self) {
        self.reminder.abort();
        if !std::thread::panicking() {
            wait(&self.runtime, self.bpa.shutdown());
        }
    }
}

#[test]
fn over_tcpcl() {
    cross([TCPCL, TCPCL], &[20, 100_000]);
}

#[test]
fn the_other_end_may_be_an_embedded_node() {
    let (runtime, mut site) = (Runtime::new().unwrap(), Site::new(2, "udp"));
    let socket = Socket::of(&site);
    let (embedded, mailbox, taps) = embedded_peer(&runtime, &mut site.gateway);
    wait(&runtime, mailbox.send("ipn:2.7", SECRET, None)).unwrap();
    assert_eq!(socket.payload(), SECRET);
    socket.send(&bundle("ipn:2.7", "ipn:1.7").build(SECRET));
    assert_eq!(wait(&runtime, mailbox.receive()), SECRET);
    wait(&runtime, embedded.shutdown()).unwrap();
    Capture(taps).assert_is_encrypted();
}
