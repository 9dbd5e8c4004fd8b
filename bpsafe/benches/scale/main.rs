//! What a whole agent carries over loopback, and how one node's costs grow with its peers.
//!
//! `cargo bench --bench scale`, with `-- loopback` or `-- peers` for one part. Memory and CPU time
//! are read from Linux's /proc.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod loopback;
mod nodes;
mod peers;

use std::process::Command;

const SIZES: [u32; 2] = [1000, 10_000];

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let has = |word: &str| arguments.iter().any(|argument| argument == word);
    if let [flag, count] = &arguments[..]
        && flag == "--hub"
    {
        return peers::measure(count.parse().unwrap());
    }
    // `cargo test --benches` runs this too, without the flag.
    if !has("--bench") {
        return;
    }
    if !has("peers") {
        loopback::measure();
    }
    if !has("loopback") {
        compare_sizes();
    }
}

/// Each size gets a process of its own, so that its memory is its own.
fn compare_sizes() {
    let [small, large] = SIZES.map(|count| {
        let program = std::env::current_exe().unwrap();
        let output = Command::new(program)
            .args(["--hub", &count.to_string()])
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    });
    let figure = |line: &str| {
        let (name, value) = line.split_once(' ').unwrap();
        (name.to_owned(), value.parse::<f64>().unwrap())
    };
    println!(
        "{:<28}{:>12}{:>12}{:>8}",
        "peers, 10 SAs each", SIZES[0], SIZES[1], "ratio"
    );
    for ((name, small), (_, large)) in small.lines().map(figure).zip(large.lines().map(figure)) {
        let ratio = if small > 0.0 {
            format!("{:.2}", large / small)
        } else {
            "-".into()
        };
        println!("{name:<28}{small:>12.1}{large:>12.1}{ratio:>8}");
    }
}
