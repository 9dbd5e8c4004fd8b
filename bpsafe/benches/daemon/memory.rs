//! The daemons' peak resident memory, from Linux's /proc.

use std::fs;

use crate::daemons::{Daemon, connected, pair};

const LARGE: usize = 48 << 20;
/// The backlog is this many payloads of a mebibyte.
const BACKLOG: usize = 256;

fn peak(daemon: &Daemon) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    line.unwrap()
        .trim()
        .trim_end_matches(" kB")
        .parse::<f64>()
        .unwrap()
        * 1024.0
}

fn send(sender: &Daemon, size: usize, count: usize) {
    let file = sender.path("payload");
    fs::write(&file, vec![7; size]).unwrap();
    let args = [
        "send",
        "--from",
        "ipn:1.1",
        "--to",
        "ipn:2.1",
        file.to_str().unwrap(),
    ];
    assert!((0..count).all(|_| sender.succeeds(&args)));
}

fn receive(receiver: &Daemon, count: usize) {
    let args = [
        "recv",
        "--endpoint",
        "ipn:2.1",
        "--timeout",
        "2m",
        "--count",
        &count.to_string(),
    ];
    assert!(receiver.succeeds(&args));
}

pub(crate) fn measure() {
    for (link, scheme) in [("udp", ""), ("tcpcl", "tcpcl://")] {
        let [sender, receiver] = connected(pair(scheme, ""));
        send(&sender, LARGE, 1);
        receive(&receiver, 1);
        println!(
            "memory_{link}_sender_vs_48m {:.2}",
            peak(&sender) / LARGE as f64
        );
        println!(
            "memory_{link}_receiver_vs_48m {:.2}",
            peak(&receiver) / LARGE as f64
        );
    }

    // The backlog first waits for the link, and then for a reader.
    let [mut sender, receiver] = connected(pair("tcpcl://", ""));
    let report = |name: &str, daemon: &Daemon| {
        println!(
            "memory_{name}_vs_256m_backlog {:.2}",
            peak(daemon) / (BACKLOG << 20) as f64
        );
    };
    assert!(sender.succeeds(&["link", "down", "ipn:2.0"]));
    send(&sender, 1 << 20, BACKLOG);
    report("sender", &sender);
    sender.start();
    assert!(sender.succeeds(&[
        "send",
        "--wait",
        "--from",
        "ipn:1.1",
        "--to",
        "ipn:2.1",
        "/dev/null"
    ]));
    report("restarted_sender", &sender);
    receive(&receiver, BACKLOG + 1);
    report("receiver", &receiver);
}
