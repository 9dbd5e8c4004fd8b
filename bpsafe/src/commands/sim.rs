//! `bpsafe sim`: runs the simulator over a range of seeds, on every core.

use std::num::NonZero;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use bp_safe_config::units;
use bp_safe_core::sim::{Report, Scenario, Violation};
use serde_json::json;

use crate::failure::{Failure, Outcome};
use crate::terminal;
use crate::terminal::progress::Progress;

/// The most runs of one command. Each keeps 16 bytes until the end.
const MAX_RUNS: u64 = 10_000_000;
/// How many failures are shown, those of the lowest seeds.
const SHOWN_FAILURES: usize = 20;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The one-way light time, such as 20m
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = units::parse_timeout)]
    owlt: Duration,
    /// The probability that a PDU is lost, such as 0.3 or 30%
    #[arg(long, value_name = "P", default_value = "0", value_parser = parse_probability, allow_negative_numbers = true)]
    loss: f64,
    /// How many copies of each PDU are sent
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=16))]
    repeat: u8,
    /// Draw the link, the settings, faults and operator actions from each run's seed
    #[arg(long, conflicts_with_all = ["owlt", "loss", "repeat"])]
    mixed: bool,
    /// How many runs
    #[arg(long, value_name = "N", default_value = "100", value_parser = parse_runs)]
    runs: u64,
    /// The seed of the first run; the others count up from it
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Make one run, and print each of its PDUs, bundles, notices and faults
    #[arg(long, conflicts_with_all = ["runs", "json"])]
    trace: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

fn parse_probability(text: &str) -> Result<f64, String> {
    let probability = match text.trim().strip_suffix('%') {
        Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
        None => text.trim().parse(),
    };
    match probability {
        Ok(probability @ 0.0..=1.0) => Ok(probability),
        _ => Err("give a probability from 0 to 1, such as 0.3 or 30%".into()),
    }
}

fn parse_runs(text: &str) -> Result<u64, String> {
    match units::parse_count(text)? {
        runs @ 1..=MAX_RUNS => Ok(runs),
        _ => Err(format!("give 1 to {MAX_RUNS} runs")),
    }
}

pub(super) fn run(args: Args) -> Outcome {
    let scenario = match args.mixed {
        true => bp_safe_adapter::mixed_scenario(),
        false => Scenario::first_sa(args.owlt, args.loss, args.repeat).map_err(Failure::usage)?,
    };
    if args.trace {
        let (outcome, trace) = scenario.trace(args.seed);
        terminal::line(trace.trim_end())?;
        return outcome.map(drop).map_err(Failure::failed);
    }
    let end = args.seed.checked_add(args.runs);
    let end = end.ok_or_else(|| Failure::usage("--seed is too large for this many runs"))?;
    let results = Results::gather(&scenario, args.seed..end);
    terminal::line(if args.json {
        results.json(&args)
    } else {
        results.text(&args)
    })?;

    let Some(first) = results.failures.first() else {
        return Ok(());
    };
    results.failures.iter().for_each(terminal::note);
    let scenario = match args.mixed {
        true => "--mixed".to_owned(),
        false => format!(
            "--owlt {}ms --loss {} --repeat {}",
            args.owlt.as_millis(),
            args.loss,
            args.repeat
        ),
    };
    Err(Failure::failed(format_args!(
        "{} of {} runs failed; to see one, run: bpsafe sim {scenario} --seed {} --trace",
        args.runs - results.converged,
        args.runs,
        first.seed
    )))
}

#[derive(Default)]
struct Results {
    converged: u64,
    /// The time to the first SA of each run that had one, in rising order.
    times: Vec<Duration>,
    totals: Report,
    failures: Vec<Violation>,
}

impl Results {
    fn gather(scenario: &Scenario, seeds: Range<u64>) -> Self {
        let runs = seeds.end - seeds.start;
        let (mut results, mut progress) = (Self::default(), Progress::items("runs", runs));
        let next = AtomicU64::new(0);
        let claim = || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|run| *run < runs);
        let (sender, outcomes) = mpsc::sync_channel(1024);
        thread::scope(|scope| {
            for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
                let (sender, first) = (sender.clone(), seeds.start);
                let runs = std::iter::from_fn(claim);
                scope.spawn(move || {
                    runs.map(|run| scenario.run(first + run))
                        .try_for_each(|ran| sender.send(ran))
                });
            }
            drop(sender);
            for (done, outcome) in (1..).zip(outcomes) {
                results.add(outcome);
                progress.set(done);
            }
        });
        results.times.sort_unstable();
        results
    }

    fn add(&mut self, outcome: Result<Report, Violation>) {
        match outcome {
            Ok(report) => {
                self.converged += 1;
                self.times.extend(report.first_sa);
                self.totals.pdus += report.pdus;
                self.totals.handshakes += report.handshakes;
                self.totals.rekeys += report.rekeys;
                self.totals.restarts += report.restarts;
                self.totals.delivered += report.delivered;
                self.totals.excused += report.excused;
                self.totals.offered += report.offered;
                self.totals.needed_traffic += report.needed_traffic;
                self.totals.needed_operator += report.needed_operator;
                let unsent = &mut self.totals.unsent;
                unsent.no_agreement += report.unsent.no_agreement;
                unsent.outside_validity += report.unsent.outside_validity;
                unsent.refused += report.unsent.refused;
                unsent.lost += report.unsent.lost;
            }
            Err(violation) => {
                self.failures.push(violation);
                self.failures.sort_by_key(|violation| violation.seed);
                self.failures.truncate(SHOWN_FAILURES);
            }
        }
    }

    /// The nearest-rank percentile of the time to the first SA.
    fn percentile(&self, percent: usize) -> Option<Duration> {
        let rank = (self.times.len() * percent).div_ceil(100);
        self.times.get(rank.checked_sub(1)?).copied()
    }

    fn json(&self, args: &Args) -> String {
        let seconds = |percent| self.percentile(percent).map(|time| time.as_secs_f64());
        let mut result = json!({
            "runs": args.runs,
            "converged": self.converged,
            "median_s": seconds(50),
            "p99_s": seconds(99),
            "seed": args.seed,
            "failed_seeds": self.failures.iter().map(|violation| violation.seed).collect::<Vec<_>>(),
            "pdus": self.totals.pdus,
            "handshakes": self.totals.handshakes,
            "rekeys": self.totals.rekeys,
            "restarts": self.totals.restarts,
            "bundles_delivered": self.totals.delivered,
            "bundles_excused": self.totals.excused,
            "bundles_offered": self.totals.offered,
            "needed_traffic": self.totals.needed_traffic,
            "needed_operator": self.totals.needed_operator,
            "bundles_unsent": {
                "no_agreement": self.totals.unsent.no_agreement,
                "outside_validity": self.totals.unsent.outside_validity,
                "refused": self.totals.unsent.refused,
                "lost": self.totals.unsent.lost,
            },
        });
        if !args.mixed {
            result["owlt_s"] = args.owlt.as_secs_f64().into();
            result["loss"] = args.loss.into();
            result["repeat"] = args.repeat.into();
        }
        result.to_string()
    }

    fn text(&self, args: &Args) -> String {
        let Report {
            pdus,
            handshakes,
            rekeys,
            restarts,
            delivered,
            excused,
            offered,
            unsent,
            ..
        } = self.totals;
        let mut lines = vec![format!(
            "{} of {} runs converged and passed every check",
            self.converged, args.runs
        )];
        if args.mixed {
            lines.push(format!(
                "{pdus} PDUs, {handshakes} handshakes, {rekeys} key changes, {restarts} restarts"
            ));
            lines.push(format!(
                "{delivered} bundles delivered, {excused} refused for an excused cause"
            ));
            lines.push(format!(
                "{} of {offered} bundles never left: {} for want of a matching policy at the peer, \
                 {} outside every SA's validity, {} refused by their own node, {} lost in a crash",
                unsent.no_agreement + unsent.outside_validity + unsent.refused + unsent.lost,
                unsent.no_agreement,
                unsent.outside_validity,
                unsent.refused,
                unsent.lost,
            ));
            lines.push(format!(
                "{} runs needed traffic to bring an SA back, and {} needed an operator",
                self.totals.needed_traffic, self.totals.needed_operator
            ));
        } else if let (Some(median), Some(p99)) = (self.percentile(50), self.percentile(99)) {
            let [median, p99] = [median, p99].map(units::format_duration);
            lines.push(format!(
                "time to the first SA: median {median}, 99th percentile {p99}"
            ));
            lines.push(format!(
                "PDUs per run: {:.1}",
                pdus as f64 / self.converged as f64
            ));
        }
        lines.join("\n")
    }
}
