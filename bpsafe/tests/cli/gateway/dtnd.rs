//! dtn7's daemon behind a gateway. Its web port binds to every address, so these tests run where
//! only loopback is.

use std::env;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use bp_safe_bpsec::Bundle;

use super::{Agent, Site, cross, hardy};
use crate::harness::{isolated, poll, wait_until};

/// It forbids the fragmenting of its bundles, and the gateways meet on UDP.
const SIZES: [usize; 2] = [20, 60_000];

/// A running `dtnd`, by its web port. It ends with the test's namespaces.
struct Dtnd(u16);

impl Dtnd {
    fn start(site: &Site, neighbour: u32, scheme: &str) -> Box<dyn Agent> {
        let (dtnd, agent) = (Self(3000 + site.number as u16), site.agent);
        let program = env::var_os("BPSAFE_DTND").unwrap_or("dtnd".into());
        let spawned = Command::new(&program)
            // Without `--disable_nd` it sends multicast beacons.
            .args(["--disable_nd", "-r", "epidemic", "-j", "1s", "-e", "7"])
            .args(["-n", &site.number.to_string(), "-w", &dtnd.0.to_string()])
            .args([
                "-C",
                &format!("{scheme}:port={}:bind={}", agent.port(), agent.ip()),
            ])
            .args(["-s", &format!("{scheme}://{}/{neighbour}", site.listen)])
            .current_dir(&site.gateway.dir)
            .stdout(Stdio::null())
            .spawn();
        drop(spawned.unwrap_or_else(|error| panic!("cannot run {program:?}: {error}")));
        wait_until("dtnd answers", || {
            dtnd.call("GET /status/nodeid", &[]).is_some()
        });
        Box::new(dtnd)
    }

    fn call(&self, request: &str, body: &[u8]) -> Option<Vec<u8>> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.0)).ok()?;
        let head = format!(
            "{request} HTTP/1.0\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply).unwrap();
        assert!(
            reply.starts_with(b"HTTP/1.0 200"),
            "{}",
            reply.escape_ascii()
        );
        let start = reply.windows(4).position(|it| it == b"\r\n\r\n")?;
        Some(reply.split_off(start + 4))
    }
}

impl Agent for Dtnd {
    fn send(&self, to: u32, payload: &[u8]) {
        self.call(&format!("POST /send?dst=ipn:{to}.7"), payload)
            .unwrap();
    }

    fn receive(&self) -> Vec<u8> {
        let next = || {
            Some(
                Bundle::parse(&self.call("GET /endpoint?7", &[])?)
                    .ok()?
                    .payload()
                    .to_vec(),
            )
        };
        poll(next).expect("dtnd has received nothing")
    }
}

const UDP: (&str, super::Start) = ("udp", |site, neighbour| Dtnd::start(site, neighbour, "udp"));
const MTCP: (&str, super::Start) = ("mtcp", |site, neighbour| {
    Dtnd::start(site, neighbour, "mtcp")
});

#[test]
#[ignore = "needs dtnd (on PATH or in BPSAFE_DTND), unshare and ip"]
fn over_udp() {
    isolated(|| cross([UDP, UDP], &SIZES));
}

#[test]
#[ignore = "needs dtnd (on PATH or in BPSAFE_DTND), unshare and ip"]
fn over_mtcp() {
    isolated(|| cross([MTCP, MTCP], &SIZES));
}

#[test]
#[ignore = "needs dtnd (on PATH or in BPSAFE_DTND), unshare and ip"]
fn with_hardy_at_the_other_end() {
    isolated(|| cross([hardy::TCPCL, MTCP], &SIZES));
}
