//! Our speed over that of a reference, both measured in one run: `cargo bench --bench ratios`.
//!
//! An argument keeps only the ratios whose name contains it. docs/performance.md has the method.

#![allow(clippy::unwrap_used)]

mod handshake;
mod measure;
mod ours;
mod references;

use std::fmt::Write;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bp_safe_bpsec::{Algorithm, Crc};

use measure::{Case, interleave};
use ours::Load;

const GCM: Algorithm = Algorithm::BcbAes256Gcm;
const SIZES: [(&str, usize); 4] = [
    ("64b", 64),
    ("1k", 1 << 10),
    ("64k", 64 << 10),
    ("1m", 1 << 20),
];
/// How long each ratio with a target is measured, and each of the others.
const LONG: Duration = Duration::from_secs(3);
const SHORT: Duration = Duration::from_millis(700);

struct Bench {
    filter: String,
    /// The figures behind the ratios that have a target.
    raw: String,
    /// The other ratios, with their figures.
    further: String,
    /// What it takes to set up a constellation.
    costs: String,
}

impl Bench {
    /// The ratio, and the figures behind it.
    fn compare(
        &self,
        name: &str,
        span: Duration,
        cases: impl FnOnce() -> [Case; 2],
    ) -> Option<(f64, String)> {
        let (ratio, timings) = name
            .contains(&self.filter)
            .then(|| interleave(cases(), span))?;
        let [ours, reference] =
            [0, 1].map(|at| format!("{:>9.0} {:>9.0}", timings[at].low, timings[at].median));
        Some((
            ratio,
            format!("  {name:<46} {ratio:>6.2}  {ours}  {reference}"),
        ))
    }

    fn target(&mut self, name: &str, cases: impl FnOnce() -> [Case; 2]) {
        if let Some((ratio, row)) = self.compare(name, LONG, cases) {
            println!("{name} {ratio:.3}");
            writeln!(self.raw, "{row}").unwrap();
        }
    }

    fn further(&mut self, name: &str, cases: impl FnOnce() -> [Case; 2]) {
        if let Some((_, row)) = self.compare(name, SHORT, cases) {
            writeln!(self.further, "{row}").unwrap();
        }
    }

    /// Protect and accept, each against its own reference.
    fn both_ways(&mut self, name: &str, load: Load, [protect, accept]: [fn(Load) -> Case; 2]) {
        self.further(&format!("protect_{name}"), || {
            [ours::protect(load), protect(load)]
        });
        self.further(&format!("accept_{name}"), || {
            [ours::accept(load), accept(load)]
        });
    }

    /// Notes the time and memory that `work` takes to set up 100,000 of `what`.
    fn cost<T>(&mut self, what: &str, work: impl FnOnce() -> T) -> T {
        let (before, start) = (resident_bytes(), Instant::now());
        let result = work();
        write!(
            self.costs,
            "  100,000 {what}: set up in {:.0?}",
            start.elapsed()
        )
        .unwrap();
        if let (Some(before), Some(after)) = (before, resident_bytes()) {
            write!(
                self.costs,
                ", {} resident bytes each",
                after.saturating_sub(before) / 100_000
            )
            .unwrap();
        }
        self.costs.push('\n');
        result
    }

    /// Must come first: memory that earlier cases freed would be used again, and not show.
    fn constellation(&mut self, load: Load) -> impl Fn() -> Case + use<> {
        let setup = ours::Setup::constellation(GCM);
        let plane = Rc::new(self.cost("policies", || setup.with_policies()));
        self.cost("SAs", || setup.install(&plane));
        let mut turn = 0;
        let scattered = move || {
            turn = (turn + 7919) % ours::CONSTELLATION_PEERS;
            2 + turn
        };
        self.further("protect_100k_sas_scattered_vs_one", || {
            [
                ours::protect_with(Rc::clone(&plane), load, scattered),
                ours::protect(load),
            ]
        });
        move || ours::protect_with(Rc::clone(&plane), load, || 2)
    }
}

/// Known only on Linux.
fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    Some(kib.trim().parse::<u64>().ok()? << 10)
}

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    // `cargo test --all-targets` runs this too, unoptimised and without `--bench`.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return;
    }
    let filter = arguments
        .into_iter()
        .find(|argument| !argument.starts_with('-'))
        .unwrap_or_default();
    let bench = &mut Bench {
        filter,
        raw: String::new(),
        further: String::new(),
        costs: String::new(),
    };
    let (small, large) = (Load::new(GCM, 1 << 10), Load::new(GCM, 64 << 10));
    let wants_scale =
        "protect_100k_sas_vs_one protect_100k_sas_scattered_vs_one".contains(&bench.filter);
    let among_many = wants_scale.then(|| bench.constellation(small));
    let threads = |peers| {
        [
            ours::protect_in_threads(small, peers),
            ours::protect_in_threads(small, &[2]),
        ]
    };

    bench.target("protect_64k_vs_cipher", || {
        [ours::protect(large), references::seal(large)]
    });
    bench.target("accept_64k_vs_cipher", || {
        [ours::accept(large), references::open(large)]
    });
    bench.target("protect_1k_vs_hardy", || {
        [ours::protect(small), references::hardy_protect(small)]
    });
    bench.target("accept_1k_vs_hardy", || {
        [ours::accept(small), references::hardy_accept(small)]
    });
    bench.target("handshake_vs_public_key_ops", || {
        [handshake::engines(), handshake::public_key_operations()]
    });
    if let Some(among_many) = among_many {
        bench.target("protect_100k_sas_vs_one", || {
            [among_many(), ours::protect(small)]
        });
    }
    bench.target("two_threads_vs_one", || threads(&[2, 2]));

    bench.further("two_threads_two_sas_vs_one", || threads(&[2, 3]));
    bench.further("accept_1k_vs_hardy_payload_only", || {
        [ours::accept(small), references::hardy_decrypt(small)]
    });
    let (cipher, mac) = (
        [references::seal, references::open],
        [references::mac as fn(Load) -> Case; 2],
    );
    for (size, len) in SIZES {
        if len != large.len {
            bench.both_ways(&format!("{size}_vs_cipher"), Load::new(GCM, len), cipher);
        }
        bench.both_ways(
            &format!("{size}_cose_a256gcm_vs_cipher"),
            Load::new(Algorithm::CoseA256Gcm, len),
            cipher,
        );
    }
    // These are the daemon's bundles with default settings.
    for (size, load) in [("1k", small), ("64k", large)] {
        let crc = Crc::Crc32c;
        let name = format!("{size}_crc32c_vs_cipher");
        bench.both_ways(&name, Load { crc, ..load }, cipher);
    }
    let cose_with_crc = Load {
        crc: Crc::Crc32c,
        algorithm: Algorithm::CoseA256Gcm,
        ..large
    };
    bench.both_ways("64k_crc32c_cose_a256gcm_vs_cipher", cose_with_crc, cipher);
    for (size, len) in [SIZES[1], SIZES[2]] {
        bench.both_ways(
            &format!("{size}_bib_hmac256_vs_mac"),
            Load::new(Algorithm::BibHmac256, len),
            mac,
        );
        bench.both_ways(
            &format!("{size}_cose_hmac256_vs_mac"),
            Load::new(Algorithm::CoseHmac256, len),
            mac,
        );
    }
    let bp7 = [references::bp7_protect, references::bp7_accept];
    bench.both_ways("1k_vs_bp7", small, bp7);
    bench.both_ways(
        "1k_bib_hmac256_vs_bp7",
        Load::new(Algorithm::BibHmac256, small.len),
        bp7,
    );

    let heading = format!(
        "  {:<46} {:>6}  {:>19}  {:>19}",
        "", "ratio", "ours", "reference"
    );
    println!(
        "\nNanoseconds for each operation, as tenth percentile and median; backend {}",
        bp_safe_crypto::BACKEND
    );
    print!(
        "{heading}\n{}\n{}\n{}",
        bench.raw, bench.further, bench.costs
    );
}
