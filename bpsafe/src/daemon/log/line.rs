//! One log line, as text or as JSON.

use std::fmt::Debug;

use bp_safe_bpsec::DtnTime;
use bp_safe_config::{clock, text};
use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::{Event, Level};

use super::Format;
use crate::terminal;

pub(super) struct Line {
    pub(super) level: Level,
    pub(super) message: String,
    pub(super) fields: Vec<(&'static str, Value)>,
}

impl Line {
    pub(super) fn of(event: &Event<'_>) -> Self {
        let mut line = Self {
            level: *event.metadata().level(),
            message: String::new(),
            fields: Vec::new(),
        };
        event.record(&mut line);
        line
    }

    pub(super) fn field(&self, name: &str) -> Option<String> {
        let (_, value) = self.fields.iter().find(|(key, _)| *key == name)?;
        Some(plain(value))
    }

    pub(super) fn write(self, format: Format) {
        let time = DtnTime::from_unix_ms(clock::since_unix_epoch().as_millis() as u64);
        terminal::note(self.render(format, time));
    }

    fn render(self, format: Format, time: DtnTime) -> String {
        match format {
            Format::Text => {
                let peer = self
                    .field("peer")
                    .map(|peer| peer + ": ")
                    .unwrap_or_default();
                let others = self.fields.iter().filter(|(name, _)| *name != "peer");
                let others: String = others
                    .map(|(name, value)| format!(" {name}={}", plain(value)))
                    .collect();
                let line = format!("{time} {:5} {peer}{}{others}", self.level, self.message);
                text::escape(&line)
            }
            Format::Json => {
                let level = self.level.as_str().to_lowercase();
                let fixed = [
                    ("time", time.to_string()),
                    ("level", level),
                    ("message", self.message),
                ];
                let all = self
                    .fields
                    .into_iter()
                    .chain(fixed.map(|(name, text)| (name, text.into())));
                let object: Map<_, _> = all.map(|(name, value)| (name.to_owned(), value)).collect();
                terminal::escape_json(&Value::Object(object).to_string())
            }
        }
    }
}

fn plain(value: &Value) -> String {
    value
        .as_str()
        .map_or_else(|| value.to_string(), str::to_owned)
}

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => value.clone_into(&mut self.message),
            name => self.fields.push((name, value.into())),
        }
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.fields.push((field.name(), value.into()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\nb\x1b[2J\u{9b}\u{202e}\"";

    fn render(format: Format) -> String {
        let line = Line {
            level: Level::WARN,
            message: HOSTILE.into(),
            fields: vec![("size", 7.into()), ("peer", "ipn:2.0".into())],
        };
        line.render(format, DtnTime(0))
    }

    #[test]
    fn a_peers_text_stays_on_its_line() {
        assert_eq!(
            render(Format::Text),
            r#"2000-01-01T00:00:00Z WARN  ipn:2.0: a\nb\u{1b}[2J\u{9b}\u{202e}" size=7"#
        );
        let json = render(Format::Json);
        assert!(json.chars().all(|c| c.is_ascii() && !c.is_control()));
        let read: Value = serde_json::from_str(&json).unwrap();
        assert_eq!(
            (read["message"].as_str(), read["size"].as_u64()),
            (Some(HOSTILE), Some(7))
        );
    }
}
