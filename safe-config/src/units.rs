//! Durations, sizes, rates and counts, as people write them.

use std::time::Duration;

const SECOND: u128 = 1_000_000_000;
const MINUTE: u128 = 60 * SECOND;
const HOUR: u128 = 60 * MINUTE;
const DAY: u128 = 24 * HOUR;
const YEAR: u128 = 365 * DAY;

/// The longest duration. Sums of such durations cannot overflow a clock.
const MAX_YEARS: u128 = 1000;

/// Parses `90s`, `1.5 h`, `1h 30m`, `7 days`, `01:30:00` or `PT90S`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    let nanos = if text == "0" {
        Ok(0)
    } else if text.contains(':') {
        clock_nanos(text)
    } else if let Some(iso) = text.strip_prefix(['P', 'p']) {
        iso_nanos(iso)
    } else {
        sum_of_terms(text, time_unit)
    };
    nanos
        .and_then(|nanos| match nanos {
            nanos if nanos > MAX_YEARS * YEAR => Err(format!("the limit is {MAX_YEARS} years")),
            nanos => Ok(Duration::from_nanos_u128(nanos)),
        })
        .map_err(|why| format!("{text:?} is not a duration such as \"90s\" or \"1h 30m\": {why}"))
}

/// Like [`parse_duration`], but a bare number is seconds, as it is for `timeout` and `sleep`.
pub fn parse_timeout(text: &str) -> Result<Duration, String> {
    match split_number(text.trim()) {
        Ok((_, "")) => parse_duration(&format!("{text}s")),
        _ => parse_duration(text),
    }
}

fn time_unit(unit: &str) -> Result<u128, String> {
    if unit == "M" {
        return Err("\"M\" may be minutes or months, so write \"min\" or give days".into());
    }
    Ok(match unit.to_lowercase().as_str() {
        "" => return Err("a number needs its unit".into()),
        "us" | "µs" | "μs" | "usec" | "microsecond" | "microseconds" => SECOND / 1_000_000,
        "ms" | "msec" | "msecs" | "millis" | "millisecond" | "milliseconds" => SECOND / 1000,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
        "h" | "hr" | "hrs" | "hour" | "hours" => HOUR,
        "d" | "day" | "days" => DAY,
        "w" | "wk" | "week" | "weeks" => 7 * DAY,
        "mo" | "month" | "months" => 30 * DAY,
        "y" | "yr" | "year" | "years" => YEAR,
        _ => return Err(format!("{unit:?} is none of ms, s, m, h, d, w and y")),
    })
}

fn sum_of_terms(text: &str, unit: fn(&str) -> Result<u128, String>) -> Result<u128, String> {
    let (mut rest, mut sum) = (text, 0u128);
    loop {
        let (number, tail) = split_number(rest)?;
        let end = tail.find(|c: char| !c.is_alphabetic());
        let (name, tail) = tail.split_at(end.unwrap_or(tail.len()));
        sum = sum.saturating_add(number.times(unit(name)?));
        rest = tail.trim_start_matches(|c: char| c.is_whitespace() || c == ',');
        if rest.is_empty() {
            return Ok(sum);
        }
    }
}

fn clock_nanos(text: &str) -> Result<u128, String> {
    match text.split(':').collect::<Vec<_>>()[..] {
        [h, m, s] => sum_of_terms(&format!("{h}h{m}m{s}s"), time_unit),
        _ => Err("the clock form needs hours, minutes and seconds, as in 01:30:00".into()),
    }
}

/// ISO 8601, where `M` is months before the `T` and minutes after it.
fn iso_nanos(text: &str) -> Result<u128, String> {
    let text = text.to_lowercase();
    let (date, time) = text.split_once('t').unwrap_or((&text, ""));
    sum_of_terms(&format!("{}{time}", date.replace('m', "mo")), time_unit)
}

/// Parses `1200`, `64 KiB`, `64k` or `1.5 MB`. `kB` is 1,000 bytes; `KiB` and `K` are 1,024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    split_number(text)
        .and_then(|(number, unit)| number.whole_times(size_unit(unit)?))
        .map_err(|why| format!("{text:?} is not a size such as 1200 or \"64 KiB\": {why}"))
}

fn size_unit(unit: &str) -> Result<u128, String> {
    let lower = unit.to_lowercase();
    let byte = ["bytes", "byte", "b"]
        .iter()
        .find_map(|name| lower.strip_suffix(name));
    match byte {
        Some(prefix) => prefix_factor(prefix, 1000),
        None => prefix_factor(&lower, 1024),
    }
    .ok_or_else(|| format!("{unit:?} is none of B, kB, KiB, MB, MiB, GB, GiB, TB and TiB"))
}

/// The value of a lower-case prefix. One without `i` is a power of `plain_base`.
fn prefix_factor(prefix: &str, plain_base: u128) -> Option<u128> {
    let (letter, base) = match prefix.strip_suffix('i') {
        Some(letter) if !letter.is_empty() => (letter, 1024),
        _ => (prefix, plain_base),
    };
    let power = ["", "k", "m", "g", "t", "p"]
        .iter()
        .position(|known| *known == letter)?;
    Some(base.pow(power as u32))
}

/// Parses `2 MB/s`, `9600 bit/s` or `8 Mbps` into bytes per second.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let text = text.trim();
    split_number(text)
        .and_then(|(number, unit)| fit(number.times(bits_per_unit(unit)?) / 8))
        .map_err(|why| format!("{text:?} is not a rate such as \"2 MB/s\" or \"8 Mbit/s\": {why}"))
}

fn bits_per_unit(unit: &str) -> Result<u128, String> {
    let unit: String = unit.split_whitespace().collect();
    let amount = ["/second", "/sec", "/s", "/S", "ps", "PS"]
        .iter()
        .find_map(|per_second| unit.strip_suffix(per_second))
        .unwrap_or(&unit);
    let lower = amount.to_lowercase();
    let bit_prefix = ["bits", "bit"]
        .iter()
        .find_map(|name| lower.strip_suffix(name))
        .or_else(|| lower.strip_suffix('b').filter(|_| unit.ends_with("bps")));
    match bit_prefix {
        Some(prefix) => prefix_factor(prefix, 1000).ok_or(format!("{unit:?} is not a unit")),
        None if amount.ends_with('B') || lower.contains("byte") => Ok(8 * size_unit(amount)?),
        None => Err("say whether it is bytes (B/s) or bits (bit/s)".into()),
    }
}

/// Parses `1000000`, `1_000_000`, `1,000,000`, `1M` or `2^20`.
pub fn parse_count(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let count = match text.strip_prefix("2^").map(str::parse::<u32>) {
        Some(Ok(power)) => fit(2u128.saturating_pow(power)),
        _ => split_number(text).and_then(|(number, unit)| {
            let factor = prefix_factor(&unit.to_lowercase(), 1000);
            number.whole_times(factor.ok_or(format!("{unit:?} is none of k, M and G"))?)
        }),
    };
    count.map_err(|why| format!("{text:?} is not a count such as 5000 or \"2M\": {why}"))
}

/// A decimal number, kept exact as `digits / scale`.
struct Number {
    digits: u128,
    scale: u128,
}

impl Number {
    fn times(&self, factor: u128) -> u128 {
        self.digits
            .checked_mul(factor)
            .map_or(u128::MAX, |product| product / self.scale)
    }

    fn whole_times(&self, factor: u128) -> Result<u64, String> {
        if factor == 1 && self.scale > 1 {
            return Err("it must be a whole number, without a point".into());
        }
        fit(self.times(factor))
    }
}

fn fit(value: u128) -> Result<u64, String> {
    u64::try_from(value).map_err(|_| "it is too large".into())
}

/// Splits a leading number from what follows it.
fn split_number(text: &str) -> Result<(Number, &str), String> {
    let end = text.find(|c: char| !(c.is_ascii_digit() || matches!(c, '.' | ',' | '_')));
    let (number, rest) = text.split_at(end.unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    // One comma may be a decimal mark; several can only separate thousands.
    let groups: Vec<&str> = whole.split(',').skip(1).collect();
    if groups.len() == 1 || groups.iter().any(|group| group.len() != 3) {
        return Err(
            "a comma is ambiguous, so use a point for decimals and nothing for thousands".into(),
        );
    }
    let fraction = fraction.replace('_', "");
    let digits = format!("{}{fraction}", whole.replace([',', '_'], ""));
    let scale = 10u128.checked_pow(fraction.len() as u32);
    match (digits.parse(), scale) {
        (Ok(digits), Some(scale)) => Ok((Number { digits, scale }, rest.trim_start())),
        _ if text.starts_with('-') => Err("it cannot be negative".into()),
        _ => Err(format!("expected a number at {text:?}")),
    }
}

/// Writes a duration exactly, in a form that [`parse_duration`] reads back.
pub fn format_duration(duration: Duration) -> String {
    duration_terms(duration, usize::MAX)
}

/// Writes a duration at a glance, in its two largest units.
pub fn format_rough_duration(duration: Duration) -> String {
    match duration.as_secs() {
        0 => duration_terms(duration, 1),
        seconds => duration_terms(Duration::from_secs(seconds), 2),
    }
}

fn duration_terms(duration: Duration, most: usize) -> String {
    let mut rest = duration.as_nanos();
    let units = [
        (DAY, "d"),
        (HOUR, "h"),
        (MINUTE, "m"),
        (SECOND, "s"),
        (SECOND / 1000, "ms"),
        (SECOND / 1_000_000, "us"),
    ];
    let terms: Vec<String> = units
        .into_iter()
        .map(|(size, name)| {
            let count = rest / size;
            rest %= size;
            (count, name)
        })
        .skip_while(|(count, _)| *count == 0)
        .take(most)
        .filter(|(count, _)| *count > 0)
        .map(|(count, name)| format!("{count}{name}"))
        .collect();
    if terms.is_empty() {
        return "0s".into();
    }
    terms.join(" ")
}

/// Writes a size at a glance: `512 B`, `64 KiB`, `1.5 MiB`.
pub fn format_size(bytes: u64) -> String {
    let power = bytes.max(1).ilog(1024);
    let name = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
    let unit = 1024u64.pow(power);
    if bytes.is_multiple_of(unit) {
        format!("{} {name}", bytes / unit)
    } else {
        format!("{:.1} {name}", bytes as f64 / unit as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_of_a_duration_agree() {
        for text in [
            "90m",
            "90 min",
            " 90 Minutes ",
            "1.5h",
            "1.5 H",
            "1h30m",
            "1h 30m",
            "5400s",
            "1 hour, 30 minutes",
            "01:30:00",
            "PT1H30M",
            "5_400_000ms",
            "90\u{a0}min",
        ] {
            assert_eq!(
                parse_duration(text),
                Ok(Duration::from_secs(5400)),
                "{text}"
            );
        }
        assert_eq!(parse_duration("P1M"), parse_duration("30d"));
        assert_eq!(parse_timeout("2.5"), Ok(Duration::from_millis(2500)));
    }

    #[test]
    fn an_ambiguous_or_bad_duration_names_the_cause() {
        for (text, cause) in [
            ("2", "needs its unit"),
            ("1h30", "needs its unit"),
            ("2M", "minutes or months"),
            ("1,5s", "comma"),
            ("1:30", "hours, minutes and seconds"),
            ("-1s", "negative"),
            ("", "expected a number"),
            ("2 fortnights", "none of"),
            ("99999999999999999999999999999999y", "limit"),
        ] {
            let error = parse_duration(text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn sizes_rates_and_counts() {
        for text in ["65536", "64KiB", "64 kib", "64K", "64Ki", "65536 bytes"] {
            assert_eq!(parse_size(text), Ok(65536), "{text}");
        }
        assert_eq!(parse_size("1.5 MB"), Ok(1_500_000));
        for text in [
            "1 MB/s",
            "1MBps",
            "8 Mbit/s",
            "8mbps",
            "8000 kbit",
            "1000 kB / s",
        ] {
            assert_eq!(parse_rate(text), Ok(1_000_000), "{text}");
        }
        for text in ["1000000", "1,000,000", "1_000_000", "1M"] {
            assert_eq!(parse_count(text), Ok(1_000_000), "{text}");
        }
        assert_eq!(parse_count("2^32"), Ok(1 << 32));
        for text in ["1.200", "1,200", "64 Kbit", "99999999 PiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        for text in ["1000", "1 mb/s", "1M"] {
            assert!(parse_rate(text).unwrap_err().contains("bytes"), "{text}");
        }
    }

    #[test]
    fn formatted_durations_read_back() {
        for millis in [0, 1, 1500, 60_000, 90_061_001] {
            let duration = Duration::from_millis(millis);
            assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
        }
        assert_eq!(format_rough_duration(Duration::from_secs(90_061)), "1d 1h");
        assert_eq!(format_size(1536), "1.5 KiB");
    }
}
