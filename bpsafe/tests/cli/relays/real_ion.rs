//! ION as the relay. `BPSAFE_ION` names the prefix under which it is installed.

use std::net::SocketAddr;
use std::{env, fs, thread};

use super::{LARGE, SMALL, cross, nodes};
use crate::harness::{Node, isolated, sh, wait_until};

const ADDRESS: &str = "127.0.0.1:4556";

/// A running ION node, `ipn:9.0`. Its processes end with the test's namespaces.
struct Ion;

impl Ion {
    /// Relays to nodes 1 and 2, and fragments payloads larger than `max_payload` unless that is 0.
    fn start(nodes: &[Node; 2], max_payload: usize) -> Self {
        let mut node = "1 9 memory\ns\nm horizon +0\n".to_owned();
        let mut agent = format!(
            "1\na scheme ipn 'ipnfw' 'ipnadminep'\na endpoint ipn:9.1 q\n\
             a protocol udp 1400 100\na induct udp {ADDRESS} udpcli\n"
        );
        for (n, Node { address, .. }) in (1..).zip(nodes) {
            node += &format!(
                "a contact +0 +3600 9 {n} 100000000\na contact +0 +3600 {n} 9 100000000\n\
                 a range +0 +3600 {n} 9 0\n"
            );
            agent += &format!(
                "a outduct udp {address} udpclo {max_payload}\n\
                 a plan ipn:{n}.0\na planduct ipn:{n}.0 udp {address}\n"
            );
        }
        let memory = "wmSize 50000000\nheapWords 20000000\nconfigFlags 1\npathName /run/ion\n";
        fs::create_dir("/run/ion").unwrap();
        for (name, text) in [("memory", memory), ("node", &node), ("agent", &agent)] {
            fs::write(format!("/run/ion/{name}"), text).unwrap();
        }
        let ion = Self;
        ion.sh("(ionadmin node; echo 1 | ionsecadmin; bpadmin agent; echo s | bpadmin) >out 2>&1");
        wait_until("ION's links run", || {
            let log = ion.log();
            log.contains("udpcli is running") && log.matches("udpclo is running").count() == 2
        });
        ion
    }

    /// Runs a script with ION's programs on its path.
    fn sh(&self, script: &str) -> String {
        assert!(env::var_os("BPSAFE_ION").is_some(), "set BPSAFE_ION");
        sh(&format!(
            "export PATH=\"$BPSAFE_ION/bin:$PATH\" LD_LIBRARY_PATH=\"$BPSAFE_ION/lib\"
             cd /run/ion
             {script}"
        ))
    }

    fn log(&self) -> String {
        let read = |name| fs::read_to_string(format!("/run/ion/{name}")).unwrap_or_default();
        read("out") + &read("ion.log")
    }

    fn address(&self) -> SocketAddr {
        ADDRESS.parse().unwrap()
    }
}

impl Drop for Ion {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- log of ION\n{:.20000}", self.log());
        }
    }
}

fn cross_ion(max_payload: usize, sizes: &[usize]) {
    let nodes = nodes();
    let ion = Ion::start(&nodes, max_payload);
    cross(nodes, ion.address(), sizes);
}

#[test]
#[ignore = "needs ION in BPSAFE_ION, and namespaces"]
fn payloads_cross_ion() {
    isolated(|| cross_ion(0, &[&SMALL[..], &LARGE].concat()));
}

#[test]
#[ignore = "needs ION in BPSAFE_ION, and namespaces"]
fn payloads_cross_ion_when_it_fragments() {
    isolated(|| cross_ion(10_000, &[&SMALL[..], &LARGE].concat()));
}

#[test]
#[ignore = "needs ION in BPSAFE_ION, and namespaces"]
fn pdus_cross_ion_when_it_fragments() {
    isolated(|| cross_ion(100, &[5, 1_000]));
}

#[test]
#[ignore = "needs ION in BPSAFE_ION, and namespaces"]
fn the_echo_service_answers_bping() {
    isolated(|| {
        let mut nodes = nodes();
        let ion = Ion::start(&nodes, 0);
        let node = &mut nodes[0];
        node.prepend("echo = 7\nallow_uncovered = true");
        node.append(&format!("[[route]]\nto = 'ipn:9.0'\naddress = '{ADDRESS}'"));
        node.start();
        // It waits for all of `-q`, even when every answer has come.
        let report = ion.sh("bping -c 3 -i 1 -q 10 ipn:9.1 ipn:1.7");
        assert!(report.contains("3 bundles received"), "{report}");
    });
}
