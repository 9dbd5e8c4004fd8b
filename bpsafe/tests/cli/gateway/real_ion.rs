//! Two ION nodes with no BPSec rules, each behind a gateway. `BPSAFE_ION` names the prefix under
//! which ION is installed.

use std::{fs, thread};

use super::{SECRET, Site, connect, rekey, secret};
use crate::harness::{contains, isolated, sh, wait_until};

/// A running ION node, by its folder. Its processes end with the test's namespaces.
struct Ion(String);

impl Ion {
    fn start(site: &Site, neighbour: u32) -> Self {
        let (own, listen, agent) = (site.number, site.listen, site.agent);
        let ion = Self(format!("/run/ion/{own}"));
        let memory = format!(
            "wmKey {own}000\nsdrName ion{own}\nwmSize 50000000\nheapWords 20000000\n\
             configFlags 1\npathName {}\n",
            ion.0
        );
        let node = format!(
            "1 {own} memory\ns\nm horizon +0\na contact +0 +3600 1 2 100000000\n\
             a contact +0 +3600 2 1 100000000\na range +0 +3600 1 2 0\n"
        );
        let ducts = format!(
            "1\na scheme ipn 'ipnfw' 'ipnadminep'\na endpoint ipn:{own}.1 q\n\
             a endpoint ipn:{own}.2 q\na endpoint ipn:{own}.3 q\na endpoint ipn:{own}.4 q\n\
             a protocol udp 1400 100\na induct udp {agent} udpcli\n\
             a outduct udp {listen} udpclo 60000\n\
             a plan ipn:{neighbour}.0\na planduct ipn:{neighbour}.0 udp {listen}\n"
        );
        fs::create_dir_all(&ion.0).unwrap();
        for (name, text) in [("memory", memory), ("node", node), ("agent", ducts)] {
            fs::write(format!("{}/{name}", ion.0), text).unwrap();
        }
        ion.sh("(ionadmin node; echo 1 | ionsecadmin; bpadmin agent; echo s | bpadmin) >out 2>&1");
        wait_until("ION's link runs", || {
            ion.log().contains("udpcli is running")
        });
        ion.sh(&format!(
            "bpecho ipn:{own}.2 >>out 2>&1 &\nbprecvfile ipn:{own}.4 >>out 2>&1 &"
        ));
        ion
    }

    /// Runs a script in the node's folder, with ION's programs on its path.
    fn sh(&self, script: &str) -> String {
        sh(&format!(
            "export PATH=\"${{BPSAFE_ION:?}}/bin:$PATH\" LD_LIBRARY_PATH=\"$BPSAFE_ION/lib\"
             export ION_NODE_LIST_DIR=/run/ion
             cd {}
             {script}",
            self.0
        ))
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(format!("{}/{name}", self.0)).unwrap_or_default()
    }

    fn log(&self) -> String {
        String::from_utf8_lossy(&[self.read("out"), self.read("ion.log")].concat()).into()
    }
}

impl Drop for Ion {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- log of {}\n{:.20000}", self.0, self.log());
        }
    }
}

fn cross_ion() {
    let [mut a, mut b] = [1, 2].map(|number| Site::new(number, "udp"));
    a.gateway.add_peer(&b.gateway);
    b.gateway.add_peer(&a.gateway);
    let ports = [&a, &b].map(|site| site.gateway.address.port());
    let filter = format!("udp port {} or udp port {}", ports[0], ports[1]);
    sh(&format!(
        "dumpcap -q -B 32 -i lo -f '{filter}' -w /run/capture >/run/dumpcap 2>&1 &"
    ));
    wait_until("the capture runs", || fs::exists("/run/capture").unwrap());
    connect(&mut a.gateway, &mut b.gateway, 1);

    let nodes = [Ion::start(&a, 2), Ion::start(&b, 1)];
    let (sizes, mut files) = ([1000, 1 << 20], 0);
    let mut exchange = || {
        for (from, to) in [(1, 2), (2, 1)] {
            let (sender, receiver) = (&nodes[from - 1], &nodes[to - 1]);
            // It waits for all of `-q`, even when every answer has come.
            let report = sender.sh(&format!("bping -c 3 -i 0.2 -q 4 ipn:{from}.1 ipn:{to}.2"));
            assert!(report.contains("3 bundles received"), "{report}");
            for (size, number) in sizes.into_iter().zip(files + 1..) {
                let name = format!("file{number}");
                fs::write(format!("{}/{name}", sender.0), secret(size)).unwrap();
                sender.sh(&format!("bpsendfile ipn:{from}.3 ipn:{to}.4 {name}"));
                let received = || receiver.read(&format!("testfile{number}"));
                wait_until("the file has come", || received() == secret(size));
            }
        }
        files += sizes.len();
    };
    exchange();
    rekey(&a.gateway, &b.gateway);
    exchange();
    a.gateway.stop();
    a.gateway.start();
    exchange();

    let capture = || fs::read("/run/capture").unwrap();
    wait_until("all is captured", || capture().len() > 6 << 20);
    assert!(!contains(&capture(), SECRET));
    assert_eq!(a.gateway.counter("handshakes"), 0);
}

#[test]
#[ignore = "needs ION in BPSAFE_ION, dumpcap and namespaces"]
fn bping_and_files_cross_two_gateways() {
    isolated(cross_ion);
}
