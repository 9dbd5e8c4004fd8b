//! The daemon's log: one line for each event on standard error, at a limited rate.

mod limiter;
mod line;

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, span};

use crate::failure::{Failure, Outcome};
use limiter::Limiter;
use line::Line;

/// How long lines are counted before the counts start again.
const WINDOW: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// The form of log lines
    #[arg(
        long,
        value_name = "FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    log_format: Format,
    /// The least severe lines to log; debug lines are not rate-limited
    #[arg(long, value_name = "LEVEL", default_value = "info", ignore_case = true)]
    #[arg(value_parser = level())]
    log_level: Level,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

fn level() -> impl TypedValueParser<Value = Level> {
    PossibleValuesParser::new(["error", "warn", "info", "debug"])
        .try_map(|name| name.parse::<Level>())
}

pub(crate) struct Log {
    format: Format,
    level: Level,
    limiter: Mutex<Limiter>,
    window_opened: Condvar,
}

impl Log {
    /// Makes this the log of the process.
    pub(crate) fn install(args: Args) -> Outcome<Arc<Self>> {
        let log = Arc::new(Self {
            format: args.log_format,
            level: args.log_level,
            limiter: Mutex::default(),
            window_opened: Condvar::new(),
        });
        let timed = Arc::clone(&log);
        let timer = thread::Builder::new().name("log".into());
        timer
            .spawn(move || timed.close_windows())
            .map_err(Failure::failed)?;
        tracing::subscriber::set_global_default(Arc::clone(&log)).map_err(Failure::failed)?;
        Ok(log)
    }

    /// Reports what was suppressed, and starts counting again.
    pub(crate) fn flush(&self) {
        let summaries = self.limiter().close();
        for line in summaries {
            line.write(self.format);
        }
    }

    /// Sleeps while nothing is logged, so that an idle node never wakes.
    fn close_windows(&self) {
        loop {
            drop(
                self.window_opened
                    .wait_while(self.limiter(), |limiter| limiter.is_empty()),
            );
            thread::sleep(WINDOW);
            self.flush();
        }
    }

    fn limiter(&self) -> MutexGuard<'_, Limiter> {
        self.limiter.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Subscriber for Log {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= self.level
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.level.into())
    }

    fn event(&self, event: &Event<'_>) {
        let line = Line::of(event);
        if line.level > Level::INFO {
            return line.write(self.format);
        }
        let admitted = self.limiter().admit(event.metadata().callsite(), line);
        if let Some(line) = admitted {
            self.window_opened.notify_one();
            line.write(self.format);
        }
    }

    // Spans are never enabled.
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
