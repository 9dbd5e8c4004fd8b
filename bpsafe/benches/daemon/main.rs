//! Real daemons on loopback, each beside the least that could do its job: `cargo bench --bench daemon`.
//!
//! An argument keeps only the figures whose name contains it. docs/performance.md has the method.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod daemons;
mod hdtn;
mod load;
#[path = "../ratios/measure.rs"]
mod measure;
mod memory;
mod references;

use std::fmt::Write;
use std::time::Duration;

use load::Load;
use measure::{Case, interleave};

const SPAN: Duration = Duration::from_secs(4);
const SMALL: Load = Load::new(1024, 128, 8000);
const LARGE: Load = Load::new(60_000, 32, 500);
/// Ours and the reference's, for a load.
type Sides = [fn(Load) -> Case; 2];

const RELAY: Sides = [daemons::relay, references::forwarder];
const GATEWAYS: Sides = [daemons::gateways, references::forwarders];
const DURABLE: Sides = [daemons::durable, references::logs];
const TCPCL: Sides = [daemons::tcpcl_gateways, references::stream];
const ONE_GATEWAY: Sides = [daemons::gateway, hdtn::encrypting_relay];

const ROWS: [(&str, Sides, Load); 9] = [
    ("relay_1k_vs_forwarder", RELAY, SMALL),
    ("gateway_1k_vs_forwarder", GATEWAYS, SMALL),
    ("gateway_60k_vs_forwarder", GATEWAYS, LARGE),
    ("durable_1k_vs_log", DURABLE, Load::new(1024, 64, 2000)),
    ("durable_60k_vs_log", DURABLE, LARGE),
    ("durable_1k_singly_vs_log", DURABLE, Load::new(1024, 1, 50)),
    ("tcpcl_1k_vs_stream", TCPCL, SMALL),
    ("tcpcl_60k_vs_stream", TCPCL, LARGE),
    (
        "gateway_60k_in_1400_vs_forwarder",
        [
            daemons::fragmenting_gateways,
            references::cutting_forwarders,
        ],
        Load::new(60_000, 8, 200),
    ),
];

/// HDTN's socket has Linux's default buffer, so these keep no more in flight than that holds.
const BESIDE_HDTN: [(&str, Sides, Load); 3] = [
    (
        "relay_1k_vs_hdtn",
        [daemons::relay, hdtn::relay],
        Load::new(1024, 64, 4000),
    ),
    ("gateway_1k_vs_hdtn", ONE_GATEWAY, Load::new(1024, 64, 4000)),
    (
        "gateway_60k_vs_hdtn",
        ONE_GATEWAY,
        Load::new(60_000, 3, 500),
    ),
];

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    if let Some((references::FLAG, rest)) = arguments
        .split_first()
        .map(|(flag, rest)| (flag.as_str(), rest))
    {
        return references::serve(rest);
    }
    // `cargo test --benches` runs this too, without the flag.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return;
    }
    let filter = arguments.iter().find(|argument| !argument.starts_with('-'));
    let is_wanted = |name: &str| filter.is_none_or(|filter| name.contains(filter));

    let mut figures = String::new();
    let beside_hdtn = hdtn::program().into_iter().flat_map(|_| BESIDE_HDTN);
    for (name, sides, load) in ROWS
        .into_iter()
        .chain(beside_hdtn)
        .filter(|row| is_wanted(row.0))
    {
        let (ratio, timings) = interleave(sides.map(|side| side(load)), SPAN);
        println!("{name} {ratio:.3}");
        write!(figures, "  {name:<36}").unwrap();
        for timing in timings {
            let [median, best] = [timing.median, timing.low].map(|nanos| 1e9 / nanos);
            write!(figures, "{median:>10.0}{best:>10.0}").unwrap();
        }
        figures.push('\n');
    }
    if is_wanted("memory") {
        memory::measure();
    }
    println!(
        "\nPayloads a second, as median and ninetieth percentile: ours, then the reference's.\n{figures}"
    );
}
