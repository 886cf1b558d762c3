//! Values as people type them. Each error shows a form that is accepted.
//!
//! Counts and sizes are worked out in integers: a float turns `1.1M` into 1,100,000.0000000002.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, SystemTime};

use jiff::{Span, SpanRelativeTo, Timestamp};

/// A number that is not negative: `digits` times ten to the `exponent`.
#[derive(Clone, Copy)]
struct Decimal {
    digits: u128,
    exponent: i32,
}

impl Decimal {
    /// Splits `1.5e3 MB` into its number and its unit, in lower case.
    fn with_unit(text: &str) -> Option<(Self, String)> {
        let text = text.trim().to_ascii_lowercase();
        let number = text.trim_end_matches(|last: char| last.is_ascii_alphabetic() || last == '%');
        let unit = text[number.len()..].to_owned();
        let number = number.trim_end();
        let (mantissa, exponent) = number.split_once('e').unwrap_or((number, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        // Much of the world reads 1,500M as one and a half million.
        if whole.contains(',') && (whole != text || !in_thousands(whole)) {
            return None;
        }
        let fraction = fraction.replace('_', "");
        let digits = whole.replace([',', '_'], "") + &fraction;
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let exponent =
            exponent.parse::<i32>().ok()?.checked_sub(fraction.len().try_into().ok()?)?;
        Some((Self { digits: digits.parse().ok()?, exponent }, unit))
    }

    /// The product's whole part, and whether that is all of it. `None` if it overflows.
    fn times(self, factor: u64) -> Option<(u64, bool)> {
        let product = self.digits.checked_mul(factor.into())?;
        let power = 10_u128.checked_pow(self.exponent.unsigned_abs());
        let (whole, exact) = match power {
            _ if self.exponent >= 0 => (product.checked_mul(power?)?, true),
            Some(power) => (product / power, product.is_multiple_of(power)),
            None => (0, product == 0),
        };
        Some((whole.try_into().ok()?, exact))
    }
}

fn in_thousands(text: &str) -> bool {
    let mut groups = text.split(',');
    let first = groups.next().unwrap_or_default();
    (1..=3).contains(&first.len()) && !first.starts_with('0') && groups.all(|next| next.len() == 3)
}

pub(crate) fn count(text: &str) -> Result<u64, String> {
    let refuse = |problem| format!("{problem}; write it like 100M, 1.5M, 1e8 or 100_000_000");
    let (number, unit) = Decimal::with_unit(text).ok_or_else(|| refuse("it is not a count"))?;
    let factor = match unit.as_str() {
        // 100.000 is a hundred to some and a hundred thousand to others.
        "" if text.contains('.') && !text.contains(['e', 'E']) => {
            return Err(refuse("a point needs a suffix or an exponent"));
        }
        "" => 1,
        "k" => 1_000,
        "m" => 1_000_000,
        "b" | "g" => 1_000_000_000,
        "t" => 1_000_000_000_000,
        _ => return Err(refuse("the suffixes are K, M, B and T")),
    };
    match number.times(factor) {
        Some((count, true)) => Ok(count),
        Some(_) => Err(refuse("it is not a whole number")),
        None => Err(refuse("it is too large")),
    }
}

/// Bytes, rounded down.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let refuse = |problem| format!("{problem}; write it like 8GiB, 8Gi, 8GB or 512MB");
    let (number, unit) = Decimal::with_unit(text).ok_or_else(|| refuse("it is not a size"))?;
    let power = ["k", "m", "g", "t", "p"]
        .iter()
        .zip(1..)
        .find_map(|(prefix, power)| unit.strip_prefix(prefix).map(|rest| (power, rest)));
    let factor = match power {
        None if matches!(unit.as_str(), "" | "b") => 1,
        Some((power, "b")) => 1000_u64.pow(power),
        Some((power, "i" | "ib")) => 1024_u64.pow(power),
        // Docker reads 8G as 8 GiB, and Kubernetes as 8 GB.
        Some((_, "")) => return Err(refuse("that unit may be a power of 1000 or of 1024")),
        _ => return Err(refuse("that is not a unit of memory")),
    };
    match number.times(factor) {
        Some((0, _)) => Err(refuse("it must be more than zero")),
        Some((bytes, _)) => Ok(bytes),
        None => Err(refuse("it is too large")),
    }
}

/// A fraction or a percentage. Its limits are the spec's to check.
pub(crate) fn rate(text: &str) -> Result<f64, String> {
    let rate = Decimal::with_unit(text).and_then(|(Decimal { digits, exponent }, unit)| {
        let exponent = match unit.as_str() {
            "" => exponent,
            "%" => exponent.checked_sub(2)?,
            _ => return None,
        };
        // One rounding, so that 0.07% and 0.0007 are the same spec.
        format!("{digits}e{exponent}").parse().ok()
    });
    rate.ok_or_else(|| "it is not a rate; write it like 1%, 0.01 or 1e-4".into())
}

/// A day is 24 hours. Months and years have no fixed length, and are refused.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    if text == "0" {
        return Ok(Duration::ZERO);
    }
    // jiff would take 1,500s as a second and a half.
    let span = text.parse::<Span>().ok().filter(|_| !text.contains(','));
    span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok())
        .and_then(|duration| duration.try_into().ok())
        .ok_or_else(|| {
            "it is not a duration in ms, s, m, h, d or w; write it like 24h, 1h30m or 7d".into()
        })
}

/// RFC 3339 or Unix seconds. A time without an offset is refused: its zone would be a guess.
pub(crate) fn time(text: &str) -> Result<SystemTime, String> {
    let time = match Decimal::with_unit(text) {
        Some((seconds, unit)) if unit.is_empty() => seconds
            .times(1_000)
            .and_then(|(millis, _)| Timestamp::from_millisecond(millis.try_into().ok()?).ok()),
        _ => text.trim().parse().ok(),
    };
    time.and_then(|time| time.try_into().ok()).ok_or_else(|| {
        "it must be RFC 3339 with an offset, like 2026-01-31T12:00:00Z, or Unix seconds (not \
         milliseconds), like 1769860800"
            .into()
    })
}

/// An address to listen on. IPv4 comes first, because clients default to 127.0.0.1.
pub(crate) fn address(text: &str) -> Result<SocketAddr, String> {
    let refuse = |problem: &dyn std::fmt::Display| {
        format!("{problem}; write HOST:PORT, like localhost:50051 or 0.0.0.0:50051")
    };
    let addresses = text.to_socket_addrs().map_err(|cause| refuse(&cause))?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| refuse(&"the host has no address"))
}

#[cfg(test)]
mod tests {
    use std::fmt::Debug;
    use std::time::UNIX_EPOCH;

    use super::*;

    type Parser<T> = fn(&str) -> Result<T, String>;

    /// Forms are separated by `|`.
    fn accepts<T: Debug + PartialEq>(parse: Parser<T>, forms: &str, expected: T) {
        for form in forms.split('|') {
            assert_eq!(parse(form).as_ref(), Ok(&expected), "{form:?}");
        }
    }

    fn refuses<T: Debug>(parse: Parser<T>, forms: &str) {
        for form in forms.split('|') {
            assert!(parse(form).expect_err(form).contains("like "), "{form:?}");
        }
    }

    #[test]
    fn counts_are_exact() {
        accepts(count, "100M|100m|1e8|1E+8|100_000_000|100,000,000|0.1B|100 M", 100_000_000);
        accepts(count, "1.1M|1100k|1.1e6", 1_100_000);
        accepts(count, "9007199254740993|9007.199254740993T", (1 << 53) + 1);
        accepts(count, "18446744073709551615", u64::MAX);
        refuses(count, "|M|.|-1|+1|NaN|inf|1.5|100.000|1,5|1,5M|1,500M|0,100|1e-1|1.0001k|1MB|1e");
        refuses(count, "18446744073709551616|1e20|1e2147483647|1.0e-2147483648|1 000|٣");
    }

    #[test]
    fn sizes_tell_binary_from_decimal() {
        accepts(size, "8GiB|8Gi|8gib|8 GiB|8192MiB|8589934592", 8 << 30);
        accepts(size, "512MB|0.512GB|512e6", 512_000_000);
        accepts(size, "0.1KiB", 102);
        refuses(size, "|0|8G|512m|-1GB|8GG|50%|NaN|16384PiB|1,5GB");
    }

    #[test]
    fn a_percentage_is_the_same_float_as_its_fraction() {
        accepts(rate, "1%|0.01|.01|1e-2|1 %", 0.01);
        accepts(rate, "0.07%|0.0007|7e-4", 0.0007);
        refuses(rate, "|%|NaN|inf|-1%|0,1%|0,001|1%%|1/100");
    }

    #[test]
    fn durations_need_a_fixed_unit() {
        accepts(duration, "1h30m|90m|1.5h|5400s|1h 30m|PT1H30M", Duration::from_secs(5400));
        accepts(duration, "7d|1w|168h|7 days", Duration::from_secs(7 * 86_400));
        accepts(duration, "0|0s", Duration::ZERO);
        refuses(duration, "|24|-1h|1h ago|1mo|1M|1y|1,500s|NaN|18446744073709551615s");
    }

    #[test]
    fn times_need_a_zone_and_the_right_unit() {
        let noon = UNIX_EPOCH + Duration::from_secs(1_769_860_800);
        accepts(time, "1769860800|2026-01-31T12:00:00Z|2026-01-31 13:00:00+01:00", noon);
        accepts(time, "1769860800.25", noon + Duration::from_millis(250));
        refuses(time, "|2026-01-31|2026-01-31T12:00:00|1769860800000|-1|18446744073709551615");
    }

    #[test]
    fn addresses_need_a_host_and_a_port() {
        accepts(address, "localhost:0|127.0.0.1:0", ([127, 0, 0, 1], 0).into());
        refuses(address, "|50051|localhost|127.0.0.1:65536");
    }

    #[test]
    fn no_text_panics() {
        let alphabet: Vec<_> = "0011999..,_eE-+ kMBGib%dhsé".chars().collect();
        let mut random = fastrand::Rng::with_seed(1);
        let mut accepted = 0;
        for _ in 0..50_000 {
            let text: String =
                (0..random.usize(..12)).filter_map(|_| random.choice(&alphabet)).collect();
            let _ = (size(&text), rate(&text), duration(&text), time(&text));
            accepted += usize::from(count(&text).is_ok());
        }
        assert!(accepted > 1_000, "the texts are too wild to get far");
    }
}
