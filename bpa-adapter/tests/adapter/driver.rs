//! The driver, with the test as its agent.

use std::time::Duration;

use bp_safe_adapter::{Discard, Driver, Error, Event, MemoryStore, Options, Pdu, Request, Stage};
use bp_safe_bpsec::{Bundle, BundleBuilder};
use bp_safe_core::RequestError;

use crate::pair::{label, ready};
use crate::support::{TestStore, active_sas, app, config, id, payload, security};

fn carry(from: &Driver, to: &Driver) {
    let (from, to) = (from.clone(), to.clone());
    tokio::spawn(async move {
        while let Some(event) = from.next_event().await {
            if let Event::Transmit(transmit) = event {
                let bundle = from.wrap(&transmit).unwrap();
                to.handle_pdu(Pdu::from_bundle(&Bundle::parse(&bundle).unwrap()))
                    .unwrap();
            }
        }
    });
}

fn start(node: u8, peer: u8) -> Driver {
    Driver::start(
        config(node, &[peer]),
        MemoryStore::new(),
        Options::default(),
    )
    .unwrap()
}

fn bundle(from: &Driver, lifetime: u64) -> Vec<u8> {
    let timestamp = from.node().timestamp(from.now()).unwrap();
    BundleBuilder::new(app(1), app(2), timestamp)
        .lifetime(lifetime)
        .build(b"hello")
        .into_vec()
}

#[tokio::test]
async fn bundles_wait_in_place_or_in_the_queue_until_there_is_an_sa() {
    let (a, b) = (start(1, 2), start(2, 1));
    assert_eq!(
        label(a.submit(Stage::Transmit, bundle(&a, 600_000), b"tag")),
        "held"
    );
    let mut in_place = bundle(&a, 600_000);
    carry(&a, &b);
    carry(&b, &a);
    let (applied, released) = tokio::join!(
        a.apply_when_ready(&Stage::Transmit, &mut in_place),
        a.next_released()
    );
    applied.unwrap();
    for protected in [in_place, released.unwrap().bundle] {
        assert_eq!(security(&protected), [false, true]);
        assert_eq!(
            payload(&ready(b.submit(Stage::Deliver, protected, &[]))),
            b"hello"
        );
    }

    a.request(Request::Teardown {
        peer: id(2),
        sa: None,
    })
    .await
    .unwrap();
    assert_eq!(active_sas(&a.status().await.unwrap()), 0);
    let unknown = a
        .request(Request::Connect {
            peer: id(3),
            sa: None,
        })
        .await;
    assert!(matches!(
        unknown,
        Err(Error::Request(RequestError::UnknownPeer(_)))
    ));
}

#[tokio::test]
async fn waiting_in_place_ends_with_the_bundles_lifetime() {
    let a = start(1, 2);
    let outcome = a
        .apply_when_ready(&Stage::Transmit, &mut bundle(&a, 20))
        .await;
    assert!(matches!(outcome, Err(Discard::Expired)));
}

#[tokio::test]
async fn shutdown_ends_every_wait_and_writes_what_is_held() {
    let store = TestStore::default();
    let a = Driver::start(config(1, &[2]), store.clone(), Options::default()).unwrap();
    assert_eq!(
        label(a.submit(Stage::Transmit, bundle(&a, 600_000), &[])),
        "held"
    );
    let mut in_place = bundle(&a, 600_000);
    let (request, applied, released, stopped) = tokio::join!(
        a.request(Request::Connect {
            peer: id(2),
            sa: None
        }),
        a.apply_when_ready(&Stage::Transmit, &mut in_place),
        a.next_released(),
        async {
            tokio::time::sleep(Duration::from_millis(20)).await;
            a.shutdown().await
        }
    );
    assert!(matches!(
        (request, applied, released, stopped),
        (Err(Error::Stopped), Err(Discard::Stopped), None, Ok(()))
    ));
    assert!(matches!(a.status().await, Err(Error::Stopped)));
    assert_eq!(store.count(b'h'), 1);
}
