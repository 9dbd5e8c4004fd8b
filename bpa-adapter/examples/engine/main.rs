//! Two bare engines negotiate an SA and use it, with no runtime, threads or sockets.
//!
//! `cargo run -p bp-safe-adapter --no-default-features --example engine`

mod host;
#[path = "../shared/peers.rs"]
mod peers;

use std::error::Error;

use bp_safe_bpsec::{Bundle, BundleBuilder, Point, Timestamp};

use crate::host::Host;

const MESSAGE: &[u8] = b"hello from ipn:1.7";

fn main() -> Result<(), Box<dyn Error>> {
    let [first, second] = peers::pair("ipn:1.0", "ipn:2.0")?;
    let endpoints = [first.endpoint(), second.endpoint()];
    let mut hosts = [Host::new(first)?, Host::new(second)?];

    // Each side answers the other, until one has nothing to say.
    for (from, to) in [(0, 1), (1, 0)].into_iter().cycle() {
        let (source, pdus) = (&endpoints[from], hosts[from].turn()?);
        if pdus.is_empty() {
            break;
        }
        for transmit in pdus {
            println!(
                "{source} sends {:3} bytes: {}",
                transmit.pdu.len(),
                transmit.summary
            );
            let now = hosts[to].now();
            hosts[to].engine.handle_pdu(now, source, &transmit.pdu)?;
        }
    }

    let now = hosts[0].now().dtn;
    let timestamp = Timestamp::new(now.unwrap_or_default(), 0);
    let mut bundle =
        BundleBuilder::new("ipn:1.7".parse()?, "ipn:2.7".parse()?, timestamp).build(MESSAGE);
    hosts[0].plane.protect(Point::EndToEnd, &mut bundle, now)?;
    println!(
        "on the wire: \"{}\"",
        Bundle::parse(&bundle)?.payload().escape_ascii()
    );
    hosts[1].plane.accept(Point::EndToEnd, &mut bundle, now)?;
    let payload = Bundle::parse(&bundle)?.payload();
    println!("delivered:   \"{}\"", payload.escape_ascii());
    assert_eq!(payload, MESSAGE);
    Ok(())
}

#[test]
fn runs() -> Result<(), Box<dyn Error>> {
    main()
}
