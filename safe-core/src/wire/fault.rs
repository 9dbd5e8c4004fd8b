//! The content of an error step: a code of the draft's Table 24, and an explanation.

use std::fmt::Display;

/// The longest explanation on the wire, in bytes.
const MAX_REASON: usize = 200;
/// What is left for each of "offered" and "allowed" once the item is named.
const MAX_SIDE: usize = 80;

/// Why a step is refused.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    /// One of the constants below, or whatever the peer sent.
    pub(crate) code: i16,
    /// The explanation, short and safe to print.
    pub(crate) reason: String,
}

impl Fault {
    pub(crate) const BAD_LABEL: i16 = 1;
    pub(crate) const UNKNOWN_LABEL: i16 = 2;
    pub(crate) const BAD_VALUE: i16 = 3;
    pub(crate) const UNKNOWN_SA: i16 = 256;
    /// Private use: a collision or a stale generation, which is no failure.
    pub(crate) const COLLISION: i16 = -1;

    pub(crate) fn new(code: i16, reason: impl Display) -> Self {
        let reason = clip(reason.to_string(), MAX_REASON);
        Self { code, reason }
    }

    pub(crate) fn value(reason: impl Display) -> Self {
        Self::new(Self::BAD_VALUE, reason)
    }

    pub(crate) fn collision(reason: &str) -> Self {
        Self::new(Self::COLLISION, reason)
    }

    pub(crate) fn unknown_sa(sai: impl Display) -> Self {
        Self::new(Self::UNKNOWN_SA, format_args!("SAI: no SA {sai}"))
    }

    /// Tells both operators which item failed, what was offered and what is allowed.
    pub(crate) fn mismatch(item: &str, offered: impl Display, allowed: impl Display) -> Self {
        let offered = clip(offered.to_string(), MAX_SIDE);
        let allowed = clip(allowed.to_string(), MAX_SIDE);
        Self::value(format_args!("{item}: offered {offered}; allowed {allowed}"))
    }
}

fn clip(mut text: String, limit: usize) -> String {
    if text.len() > limit {
        text.truncate(text.floor_char_boundary(limit - 3));
        text.push_str("...");
    }
    text
}

/// Text from a peer, made short and safe for a terminal or a log.
pub(crate) fn printable(text: &str) -> String {
    let mut safe = String::new();
    for c in text[..text.floor_char_boundary(MAX_REASON)].chars() {
        match c {
            '"' | '\'' => safe.push(c),
            _ => safe.extend(c.escape_debug()),
        }
    }
    safe
}

/// `items` as "a or b".
pub(crate) fn either<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(" or ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_mismatch_keeps_both_sides_within_the_limit() {
        let fault = Fault::mismatch("responder endpoints", "é".repeat(300), "z".repeat(300));
        assert!(fault.reason.len() <= MAX_REASON);
        assert!(
            fault.reason.contains("éé...; allowed zz"),
            "{}",
            fault.reason
        );
    }

    #[test]
    fn a_peer_cannot_drive_the_terminal() {
        assert_eq!(
            printable("a\x1b[2J\n\u{202e}\"b\""),
            r#"a\u{1b}[2J\n\u{202e}"b""#
        );
    }
}
