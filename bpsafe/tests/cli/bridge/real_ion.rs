//! Two ION nodes joined by LTP, each with a daemon and contrib/ion beside it. `BPSAFE_ION` names the
//! prefix under which ION and its headers are installed.
//!
//! ION 4.1.3 has only null cryptography, so `stand_in.c` gives it AES from OpenSSL.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::UdpSocket;
use std::process::Command;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use super::{has_failed, use_bridge, wait_for_bridge};
use crate::harness::{Node, contains, isolated, sh, wait_until};

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/bridge");

/// One ION node and its daemon, which share a folder. ION ends with the test's namespaces.
struct Station {
    number: u16,
    node: Node,
}

/// The words that run a program with ION's beside it.
fn environment() -> [String; 4] {
    let ion = env::var("BPSAFE_ION").expect("set BPSAFE_ION");
    [
        "env".into(),
        format!("PATH=/run/bin:/run/libexec:{ion}/bin:/usr/bin:/bin"),
        format!("LD_LIBRARY_PATH={ion}/lib"),
        "ION_NODE_LIST_DIR=/run".into(),
    ]
}

impl Station {
    fn sh(&self, script: &str) -> String {
        let (folder, variables) = (&self.node.dir, environment()[1..].join(" "));
        sh(&format!("cd {folder:?}; export {variables}\n{script}"))
    }

    fn start_ion(&self) {
        let (n, m) = (self.number, 3 - self.number);
        let memory = format!(
            "wmKey {n}000\nsdrName ion{n}\nwmSize 20000000\nheapWords 5000000\nconfigFlags 1\n"
        );
        let node = format!(
            "1 {n} memory\ns\nm horizon +0\na range +0 +3600 1 2 2\n\
             a contact +0 +3600 1 2 1000000\na contact +0 +3600 2 1 1000000\n"
        );
        let ltp = format!(
            "1 1000\na span {m} 500 500 1400 1 1 'udplso 127.0.0.1:200{m}'\n\
             s 'udplsi 127.0.0.1:400{n}'\n"
        );
        let endpoints = [1, 10, 99].map(|service| format!("a endpoint ipn:{n}.{service} q\n"));
        let agent = format!(
            "1\na scheme ipn 'ipnfw' 'ipnadminep'\n{}a protocol ltp 1400 100\n\
             a induct ltp {n} ltpcli\na outduct ltp {m} ltpclo\n\
             a plan ipn:{m}.0\na planduct ipn:{m}.0 ltp {m}\ns\n",
            endpoints.concat()
        );
        for (name, text) in [
            ("memory", memory),
            ("ion", node),
            ("ltp", ltp),
            ("bp", agent),
        ] {
            fs::write(self.node.path(name), text).unwrap();
        }
        self.sh(&format!(
            "exec >out 2>&1; export LD_PRELOAD=/run/stand_in.so
             ionadmin ion; echo 1 | ionsecadmin; ltpadmin ltp; bpadmin bp
             bpsink ipn:{n}.1 >sink &"
        ));
    }

    fn start_daemon(&mut self) {
        let wrapper = environment();
        (self.node).start_under(&wrapper.each_ref().map(String::as_str), &[]);
    }

    fn read(&self, file: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.node.path(file)).unwrap_or_default()).into_owned()
    }

    /// Has `bpsource` send `text`, and waits until the other's `bpsink` has printed it.
    fn deliver(&self, to: &Self, text: &str) {
        self.sh(&format!("bpsource ipn:{}.1 {text}", to.number));
        wait_until(text, || to.read("sink").contains(&format!("'{text}'")));
    }

    fn rekey(&self, peer: &Self) {
        let rekey = ["rekey", &peer.node.id, "--sa", "default"];
        self.node.command(&rekey).run().ok();
    }
}

impl Drop for Station {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!(
                "--- ION\n{}{:.20000}",
                self.read("out"),
                self.read("ion.log")
            );
        }
    }
}

/// Waits until each of these IONs uses the keys of this generation.
fn wait_for_keys<const N: usize>(stations: [&Station; N], generation: u32) {
    let of_generation = format!("\"generation\":{generation},");
    let is_in_use = |key: &&str| key.contains("-tx\"") || key.contains("\"expected\"");
    for station in stations {
        wait_until("ION has the keys", || {
            let index = station.read("loaded.json");
            let keys = index.lines().filter(|key| key.contains(&of_generation));
            keys.filter(is_in_use).count() == 2
        });
    }
}

/// All that has crossed the link.
#[derive(Clone, Default)]
struct Link(Arc<Mutex<Vec<u8>>>);

impl Link {
    fn with_delay(delay: Duration) -> Self {
        let link = Self::default();
        for number in [1, 2] {
            let input = UdpSocket::bind(("127.0.0.1", 2000 + number)).unwrap();
            let (output, seen) = (input.try_clone().unwrap(), link.clone());
            let (delayed, due) = mpsc::channel();
            thread::spawn(move || {
                let mut buffer = [0; 2048];
                while let Ok(len) = input.recv(&mut buffer) {
                    seen.0.lock().unwrap().extend(&buffer[..len]);
                    let _ = delayed.send((Instant::now() + delay, buffer[..len].to_vec()));
                }
            });
            thread::spawn(move || {
                for (at, segment) in due {
                    thread::sleep(at.saturating_duration_since(Instant::now()));
                    let _ = output.send_to(&segment, ("127.0.0.1", 4000 + number));
                }
            });
        }
        link
    }

    fn has_shown(&self, text: &str) -> bool {
        contains(&self.0.lock().unwrap(), text)
    }
}

/// Builds and installs contrib/ion, and configures both stations. Nothing runs yet.
fn stations() -> [Station; 2] {
    sh(&format!(
        "cp -RL {HERE}/ion /run/ion; make -C /run/ion install ION=\"$BPSAFE_ION\" PREFIX=/run
         cc -Wall -Wextra -Werror -shared -fPIC -Dlinux -DSPACE_ORDER=3 \
            -isystem \"$BPSAFE_ION/include\" -o /run/stand_in.so {HERE}/stand_in.c -lcrypto"
    ));
    let [a, b] = [1, 2].map(|number| Station {
        number,
        node: Node::new(&format!("ipn:{number}.0")),
    });
    for (Station { node, number }, peer) in [(&a, &b), (&b, &a)] {
        use_bridge(node, &format!("['bpsafe-ion', 'ipn:{number}.99']"));
        // The copy of the index tells the test what ION has been given.
        let hook = "cp keys/index.json next && bpsafe-ion-keys && mv next loaded.json";
        node.prepend(&format!("export_hook = ['sh', '-c', '{hook}']"));
        node.prepend("export = 'keys'\nexport_format = 'raw'");
        node.add_peer_with(&peer.node, &["--rtt", "5s"]);
        node.append(if *number == 2 {
            "start = 'on-demand'"
        } else {
            ""
        });
        node.append("[[peer.sa]]\nprotect = 'bcb-aes256gcm'\nexported = true");
    }
    [a, b]
}

fn connected() -> [Station; 2] {
    let mut both = stations();
    both.iter().for_each(Station::start_ion);
    both.iter_mut().for_each(Station::start_daemon);
    wait_for_keys(both.each_ref(), 0);
    both
}

#[test]
#[ignore = "needs ION in BPSAFE_ION, OpenSSL's headers, and namespaces"]
fn bpsource_reaches_bpsink_under_keys_negotiated_through_ion() {
    isolated(|| {
        let link = Link::with_delay(Duration::ZERO);
        let [mut a, mut b] = stations();
        // One daemon starts before its ION, and the other after.
        b.start_daemon();
        wait_for_bridge(&b.node, has_failed("cannot attach to ION"));
        a.start_ion();
        b.start_ion();
        // The other ION may have its rules by the time this arrives, so it need not be delivered.
        a.sh("bpsource ipn:2.1 clear-before-any-rule");
        wait_until("the link shows it", || {
            link.has_shown("clear-before-any-rule")
        });
        wait_until("the rules are in", || !b.read("loaded.json").is_empty());
        b.sh("bpsource ipn:1.1 secret-before-any-key");
        wait_until("ION drops it", || {
            b.read("ion.log").contains("Unable to attach")
        });

        a.start_daemon();
        for (generation, asks, answers) in [(0, &a, &b), (1, &b, &a), (2, &a, &b)] {
            for (from, to) in [(&a, &b), (&b, &a)] {
                wait_for_keys([from, to], generation);
                from.deliver(to, &format!("secret-{generation}"));
            }
            asks.rekey(answers);
        }
        wait_for_keys([&a, &b], 3);
        a.sh("bptrace ipn:1.10 ipn:2.1 dtn:none 100 0.1 secret-with-a-source");
        wait_until("it arrives", || b.read("sink").contains("with-a-source"));

        // The keys matter: under another, the next bundle is refused.
        b.sh("head -c 32 /dev/urandom >other; echo c key ipn-1-default-rx other | ionsecadmin");
        a.sh("bpsource ipn:2.1 secret-under-another-key");
        wait_until("ION refuses it", || {
            b.read("ion.log").contains("Decryption failed")
        });

        // A restart of ION ends the bridge, and the next one has the hook put the keys back.
        let pid = &b.node.status()["bridge"]["pid"];
        b.sh(&format!("rm loaded.json; kill {pid}"));
        wait_for_keys([&b], 3);
        a.deliver(&b, "secret-after-a-restart");
        assert!(!link.has_shown("secret"));
    });
}

#[test]
#[ignore = "needs ION in BPSAFE_ION, OpenSSL's headers, and namespaces"]
fn ions_rules_follow_the_policies() {
    isolated(|| {
        let link = Link::with_delay(Duration::ZERO);
        let [a, b] = connected();
        // ION overlooks a rule for ipn:2.1 that is added once, after one for ipn:2.10.
        for (station, key) in [(&a, "remote"), (&b, "local")] {
            let narrowed = format!("{key} = 'ipn:2.10'\nexported");
            station
                .node
                .edit(|text| text.replace("exported", &narrowed));
            station.node.command(&["reload"]).run().ok();
            wait_until("the rules change", || {
                station.read("loaded.json").contains("2.10")
            });
        }
        a.deliver(&b, "clear-outside-the-policy");
        assert!(link.has_shown("clear-outside-the-policy"));
        for (station, key) in [(&a, "remote"), (&b, "local")] {
            station.node.append(&format!(
                "[[peer.sa]]\nname = 'Second One'\n{key} = 'ipn:2.1'\n\
                 protect = 'bcb-aes128gcm'\nscope = 0\nexported = true"
            ));
            station.node.command(&["reload"]).run().ok();
        }
        for station in [&a, &b] {
            let keys = || station.read("loaded.json").matches("A128GCM").count();
            wait_until("ION has the second SA's keys", || keys() == 2);
        }
        a.deliver(&b, "secret-of-the-second");
        assert!(!link.has_shown("secret"));
    });
}

/// Measures what docs/bridge.md reports. It asserts only that traffic resumes, as the rest is timing.
#[test]
#[ignore = "needs ION in BPSAFE_ION, OpenSSL's headers, and namespaces"]
fn traffic_resumes_after_each_rekey() {
    const BUNDLES: usize = 1000;
    const REKEYS: usize = 5;
    isolated(|| {
        let _link = Link::with_delay(Duration::from_secs(1));
        let [a, b] = connected();
        for (from, to) in [(&a, &b), (&b, &a)] {
            from.sh(&format!(
                "exec >>out 2>&1; mkfifo lines; bpsource ipn:{}.1 <lines &",
                to.number
            ));
        }
        let mut sources = [&a, &b].map(|it| fs::File::create(it.node.path("lines")).unwrap());
        thread::scope(|scope| {
            for number in 0..BUNDLES {
                if number % (BUNDLES / REKEYS) == 20 {
                    scope.spawn(|| a.rekey(&b));
                }
                for source in &mut sources {
                    source.write_all(format!("n{number}\n").as_bytes()).unwrap();
                }
                thread::sleep(Duration::from_millis(50));
            }
        });
        let mut report = format!("lost in {REKEYS} rekeys, at 20 bundles a second:");
        for (from, to, role) in [(&a, &b, "responder"), (&b, &a, "initiator")] {
            wait_for_keys([from, to], REKEYS as u32);
            from.deliver(to, "last");
            let sink = to.read("sink");
            let arrived: BTreeSet<_> = sink.lines().filter(|it| it.contains("'n")).collect();
            report += &format!(" {} towards the {role};", BUNDLES - arrived.len());
        }
        fs::write(
            concat!(env!("CARGO_TARGET_TMPDIR"), "/ion-rekey.txt"),
            report,
        )
        .unwrap();
    });
}

#[test]
#[ignore = "needs ION in BPSAFE_ION, and clang-tidy"]
fn the_bridge_passes_clang_tidy() {
    let ion = format!("ION={}", env::var("BPSAFE_ION").expect("set BPSAFE_ION"));
    let lint = Command::new("make")
        .args(["-C", &format!("{HERE}/ion"), "lint", &ion])
        .status();
    assert!(lint.unwrap().success());
}
