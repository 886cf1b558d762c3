//! Values as people read them. Untrusted text is cut short, and its control characters are escaped.

use std::time::SystemTime;

use indicatif::HumanCount;
use jiff::Timestamp;

pub(crate) use crate::filter::show_duration as duration;

const VALUE_CHARS_MAX: usize = 80;
const DETAIL_CHARS_MAX: usize = 400;

/// `1,234,567`.
pub(crate) fn count(count: u64) -> String {
    HumanCount(count).to_string()
}

/// `1 filter`, `2 filters`.
pub(crate) fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// `1.5 GiB`.
pub(crate) fn bytes(bytes: u64) -> String {
    let mut size = bytes as f64;
    let mut text = format!("{bytes} B");
    for unit in ["KiB", "MiB", "GiB", "TiB", "PiB"] {
        // From 1023.95 up, the smaller unit would show as 1024.0.
        if size >= 1023.95 {
            size /= 1024.0;
            text = format!("{size:.1} {unit}");
        }
    }
    text
}

/// Three significant digits: a percentage, or a power of ten where that has too many zeros.
pub(crate) fn rate(rate: f64) -> String {
    if rate > 0.0 && rate < 1e-5 { format!("{:e}", three_digits(rate)) } else { percent(rate) }
}

/// A share as a percentage with three significant digits, and never with an exponent.
pub(crate) fn percent(share: f64) -> String {
    format!("{}%", three_digits(share * 100.0))
}

fn three_digits(value: f64) -> f64 {
    format!("{value:.2e}").parse().unwrap_or(value)
}

/// RFC 3339, in UTC.
pub(crate) fn time(time: SystemTime) -> String {
    Timestamp::try_from(time).map_or_else(|_| "out of range".into(), |time| time.to_string())
}

/// The start of a value, safe to print.
pub(crate) fn excerpt(value: &[u8]) -> String {
    printable(value, VALUE_CHARS_MAX)
}

/// Like [`excerpt`], with room for a path or for another crate's message.
pub(crate) fn long_excerpt(text: &str) -> String {
    printable(text.as_bytes(), DETAIL_CHARS_MAX)
}

fn printable(bytes: &[u8], chars_max: usize) -> String {
    let mut pieces = bytes.utf8_chunks().flat_map(|chunk| {
        let valid = chunk.valid().chars().map(|character| match character {
            '"' | '\'' | '\\' => character.to_string(),
            _ => character.escape_debug().to_string(),
        });
        valid.chain(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")))
    });
    let text: String = pieces.by_ref().take(chars_max).collect();
    if pieces.next().is_some() { text + "..." } else { text }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn values_are_short_and_exact_enough() {
        assert_eq!([0, 999, 1000, 12_345_678].map(count), ["0", "999", "1,000", "12,345,678"]);
        assert_eq!([64, 1536, (1 << 20) - 1].map(bytes), ["64 B", "1.5 KiB", "1.0 MiB"]);
        assert_eq!([0.0, 0.07, 0.001_234_5, 1e-9].map(rate), ["0%", "7%", "0.123%", "1e-9"]);
        let durations =
            [0, 1_250, 60_000, 61_000, 5_400_000, 604_800_000].map(Duration::from_millis);
        assert_eq!(durations.map(duration), ["0s", "1s250ms", "1m", "61s", "1h30m", "7d"]);
    }

    #[test]
    fn figures_are_written_as_the_page_writes_them() {
        assert_eq!([0.4312, 0.01, 6.4e-5].map(percent), ["43.1%", "1%", "0.0064%"]);
        let calls = [1, 999, 1_000, 1_234_567].map(|count| counted(count, "call"));
        assert_eq!(calls, ["1 call", "999 calls", "1,000 calls", "1,234,567 calls"]);
    }
}
