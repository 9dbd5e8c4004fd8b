//! What a whole agent carries over loopback, and how one node's costs grow with its peers.
//!
//! `cargo bench --bench scale`, with `-- loopback` or `-- peers` for one part. Memory and CPU time
//! are read from Linux's /proc.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod loopback;
mod nodes;
mod peers;

use std::path::Path;
use std::process::Command;

const SIZES: [u32; 2] = [1000, 10_000];

/// Prints one figure a line, for a node with so many peers and this state folder.
type Phase = fn(u32, &Path);
const PHASES: [(&str, Phase); 2] = [
    ("--first-run", peers::first_run),
    ("--restarted", peers::restarted),
];

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let has = |word: &str| arguments.iter().any(|argument| argument == word);
    if let [phase, count, folder] = &arguments[..]
        && let Some((_, measure)) = PHASES.iter().find(|(name, _)| name == phase)
    {
        return measure(count.parse().unwrap(), Path::new(folder));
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

/// Each phase of each size gets a process of its own, so that its memory is its own.
fn compare_sizes() {
    let [small, large] = SIZES.map(|count| {
        let folder = nodes::folder();
        let figures = PHASES.map(|(phase, _)| {
            let output = Command::new(std::env::current_exe().unwrap())
                .args([phase, &count.to_string()])
                .arg(folder.path())
                .output()
                .unwrap();
            assert!(
                output.status.success(),
                "{}",
                String::from_utf8_lossy(&output.stderr)
            );
            String::from_utf8(output.stdout).unwrap()
        });
        figures.concat()
    });
    let figure = |line: &str| {
        let (name, value) = line.split_once(' ').unwrap();
        (name.to_owned(), value.parse::<f64>().unwrap())
    };
    println!(
        "{:<32}{:>12}{:>12}{:>8}",
        "peers, 10 SAs each", SIZES[0], SIZES[1], "ratio"
    );
    for ((name, small), (_, large)) in small.lines().map(figure).zip(large.lines().map(figure)) {
        let ratio = if small > 0.0 {
            format!("{:.2}", large / small)
        } else {
            "-".into()
        };
        println!("{name:<32}{small:>12.1}{large:>12.1}{ratio:>8}");
    }
}
