//! Event times, from the many ways of writing them.

use std::ops::RangeInclusive;

use jiff::civil::{Date, DateTime, Time};
use jiff::fmt::strtime::{self, BrokenDownTime};
use jiff::fmt::temporal::{DateTimeParser, Pieces};
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};

use super::error::{Error, Reason};
use super::role::Role;
use crate::limits::{CLOCK_SKEW_MAX, EVENT_TIME_MIN, TIME_BYTES_MAX};

const HOUR: SignedDuration = SignedDuration::from_hours(1);
const DAY: SignedDuration = SignedDuration::from_hours(24);

/// The Unix milliseconds that a written time may mean: a whole day for a date, and both readings
/// of a local time that came twice.
type Period = RangeInclusive<i64>;

/// A time whose type says what it is, counted from 1970.
#[derive(Clone, Copy)]
pub(super) enum Stamp {
    Utc(i64),
    /// Milliseconds by a clock in no particular zone.
    Local(i64),
    Day(i32),
}

pub(super) struct TimeParser {
    format: Option<String>,
    zone: TimeZone,
    /// The last reading of the clock. It is read again only when an event's time is later.
    now_millis: i64,
}

impl TimeParser {
    pub(super) fn new(format: Option<String>, zone: Option<TimeZone>) -> Self {
        Self { format, zone: zone.unwrap_or(TimeZone::UTC), now_millis: 0 }
    }

    #[inline(always)]
    pub(super) fn parse(&mut self, text: &[u8]) -> Result<i64, Error> {
        // Unix time in the past is the usual case, and needs none of the rest.
        let past = EVENT_TIME_MIN.as_millis() as i64..=self.now_millis;
        let whole = (self.format.is_none() && text.len() <= TIME_BYTES_MAX).then(|| integer(text));
        match whole.flatten().map(|whole| in_millis(whole, 0)) {
            Some(millis) if past.contains(&millis) => Ok(millis),
            _ => self.parse_any(text),
        }
    }

    #[inline(never)]
    fn parse_any(&mut self, text: &[u8]) -> Result<i64, Error> {
        let period = match (text.trim_ascii(), &self.format) {
            ([], _) => return Err(Reason::Empty(Role::Time).into()),
            (text, _) if text.len() > TIME_BYTES_MAX => Err(Reason::UnknownTime),
            (text, Some(format)) => formatted(format, text, &self.zone).ok_or(Reason::TimeMismatch),
            (text, None) => match unix(text) {
                Some(millis) => Ok(millis..=millis),
                None => written(text, &self.zone).ok_or(Reason::UnknownTime),
            },
        };
        let moment = period.and_then(|period| self.pick_moment(period));
        moment.map_err(|reason| self.hint(text.trim_ascii()).unwrap_or(reason).found(text))
    }

    /// A better reason for digits that are no Unix time. They are not read as a date unasked,
    /// because some are both.
    fn hint(&self, text: &[u8]) -> Option<Reason> {
        let format = match text.len() {
            _ if self.format.is_some() => return None,
            1..=4 if text.iter().all(u8::is_ascii_digit) => return Some(Reason::PartOfDate),
            _ if !text.starts_with(b"20") => return None,
            8 => "%Y%m%d",
            10 => "%Y%m%d%H",
            12 => "%Y%m%d%H%M",
            14 => "%Y%m%d%H%M%S",
            _ => return None,
        };
        formatted(format, text, &self.zone).map(|_| Reason::CompactTime(format))
    }

    pub(super) fn convert(&mut self, stamp: Stamp) -> Result<i64, Reason> {
        let (millis, length) = match stamp {
            Stamp::Utc(millis) => return self.pick_moment(millis..=millis),
            Stamp::Local(millis) => (millis, SignedDuration::ZERO),
            Stamp::Day(days) => (i64::from(days) * DAY.as_millis() as i64, DAY),
        };
        let clock = Timestamp::from_millisecond(millis).map(|time| Offset::UTC.to_datetime(time));
        let period = clock.ok().and_then(|clock| local(clock, length, &self.zone));
        // Only a time thousands of years away has no period. It is refused as too early or too late.
        self.pick_moment(period.unwrap_or(millis..=millis))
    }

    /// Picks the period's latest moment that is not in the future, so that no key expires early. It
    /// refuses a period that is before 2000 or too far ahead.
    #[inline]
    fn pick_moment(&mut self, period: Period) -> Result<i64, Reason> {
        let (first, last) = period.into_inner();
        if last > self.now_millis {
            self.now_millis = Timestamp::now().as_millisecond();
        }
        if last < EVENT_TIME_MIN.as_millis() as i64 {
            Err(Reason::TimeTooEarly)
        } else if first > self.now_millis + CLOCK_SKEW_MAX.as_millis() as i64 {
            Err(Reason::TimeAhead)
        } else {
            Ok(last.min(self.now_millis.max(first)))
        }
    }
}

fn unix(text: &[u8]) -> Option<i64> {
    let (whole, thousandths) = match integer(text) {
        Some(integer) => (integer, 0),
        None => {
            let number: f64 = str::from_utf8(text).ok()?.parse().ok()?;
            // A spreadsheet rounds a time to `1.7E+09`, which can be months off.
            let digits = text.iter().take_while(|byte| !b"eE".contains(byte));
            if !number.is_finite() || (digits.count() < 9 && number > 1e8) {
                return None;
            }
            (number as i64, (number.fract() * 1e3).round() as i64)
        }
    };
    Some(in_millis(whole, thousandths))
}

/// Converts a Unix time to milliseconds. Its unit is the one that puts it between the years 1973
/// and 5138, which at most one unit does.
#[inline(always)]
fn in_millis(whole: i64, thousandths: i64) -> i64 {
    match whole {
        ..0 => 0,
        0..100_000_000_000 => whole * 1_000 + thousandths,
        100_000_000_000..100_000_000_000_000 => whole,
        100_000_000_000_000..100_000_000_000_000_000 => whole / 1_000,
        _ => whole / 1_000_000,
    }
}

/// Parses digits, the first eight of them at once. Taken one by one, each digit would wait for
/// the multiplication before it. With `str::parse`, `import` takes 13% more CPU (on Zen 3).
#[inline(always)]
fn integer(text: &[u8]) -> Option<i64> {
    let (start, rest) = match text.split_first_chunk::<8>() {
        Some((eight, rest)) if eight.iter().fold(true, |all, it| all & it.is_ascii_digit()) => {
            let digits = u64::from_le_bytes(*eight) & 0x0f0f_0f0f_0f0f_0f0f;
            let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
            let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
            (i64::from(fours as u32) * 10_000 + (fours >> 32) as i64, rest)
        }
        _ => (0, text),
    };
    rest.iter().try_fold(start, |number, byte| {
        let digit = byte.checked_sub(b'0').filter(|&digit| digit <= 9)?;
        number.checked_mul(10)?.checked_add(digit.into())
    })
}

/// RFC 3339 and its SQL relatives, which all start with the year.
fn written(text: &[u8], zone: &TimeZone) -> Option<Period> {
    let mut buffer = [0; TIME_BYTES_MAX];
    let pieces = match Pieces::parse(text) {
        Ok(pieces) => pieces,
        Err(_) => Pieces::parse(respell(text, &mut buffer)?).ok()?,
    };
    let zone = match pieces.to_numeric_offset() {
        Some(offset) => &TimeZone::fixed(offset),
        None => &pieces.to_time_zone().ok()?.unwrap_or_else(|| zone.clone()),
    };
    match pieces.time() {
        Some(time) if text.len() == "2026-01-31T12".len() && text[4] == b'-' => {
            local(pieces.date().to_datetime(time), HOUR, zone)
        }
        Some(time) => local(pieces.date().to_datetime(time), SignedDuration::ZERO, zone),
        None => day(pieces.date(), zone),
    }
}

/// Turns `2026/01/31 12:00:00 UTC` and `2026-01-31 12:00:00 +0100` into ISO 8601.
fn respell<'a>(text: &[u8], buffer: &'a mut [u8; TIME_BYTES_MAX]) -> Option<&'a [u8]> {
    let (clock, offset): (_, &[u8]) = match memchr::memrchr(b' ', text).map(|at| text.split_at(at))
    {
        Some((clock, b" UTC" | b" GMT" | b" Z")) => (clock, b"Z"),
        Some((clock, [_, offset @ ..])) if matches!(offset, [b'+' | b'-', ..]) => (clock, offset),
        _ => (text, b""),
    };
    let respelled = buffer.get_mut(..clock.len() + offset.len())?;
    respelled[..clock.len()].copy_from_slice(clock);
    respelled[clock.len()..].copy_from_slice(offset);
    if let [_, _, _, _, first @ b'/', _, _, second @ b'/', ..] = respelled {
        (*first, *second) = (b'-', b'-');
    }
    Some(respelled)
}

fn formatted(format: &str, text: &[u8], zone: &TimeZone) -> Option<Period> {
    let parsed = BrokenDownTime::parse(format, text).ok()?;
    if let Some(moment) = parsed.timestamp() {
        return Some(moment.as_millisecond()..=moment.as_millisecond());
    }
    let zone = match (parsed.offset(), parsed.iana_time_zone()) {
        (Some(offset), _) => &TimeZone::fixed(offset),
        (None, Some(name)) => &TimeZone::get(name).ok()?,
        (None, None) => zone,
    };
    match (parsed.hour(), parsed.minute()) {
        (None, _) => day(parsed.to_date().ok()?, zone),
        (Some(_), None) => local(parsed.to_datetime().ok()?, HOUR, zone),
        (Some(_), Some(_)) => local(parsed.to_datetime().ok()?, SignedDuration::ZERO, zone),
    }
}

fn day(date: Date, zone: &TimeZone) -> Option<Period> {
    local(date.to_datetime(Time::midnight()), DAY, zone)
}

/// The period that begins when clocks in `zone` show `start`, and lasts `length` by them.
fn local(start: DateTime, length: SignedDuration, zone: &TimeZone) -> Option<Period> {
    let inside = (length - SignedDuration::from_millis(1)).max(SignedDuration::ZERO);
    let first = zone.to_ambiguous_timestamp(start).earlier().ok()?;
    let last = zone.to_ambiguous_timestamp(start.checked_add(inside).ok()?).later().ok()?;
    Some(first.as_millisecond()..=last.as_millisecond())
}

/// Accepts a format only if it reads back a time that it wrote. This catches a missing year, and
/// a 12-hour clock without AM and PM.
pub(super) fn checked_format(format: &str) -> Result<String, String> {
    let moment = Timestamp::constant(1_795_016_096, 0); // 2026-11-18 15:34:56 UTC
    let text =
        strtime::format(format, &moment.to_zoned_datetime(TimeZone::UTC)).unwrap_or_default();
    // `%H:%m` would read minutes as the month.
    let has_one_month = format.matches("%m").count() <= 1;
    match formatted(format, text.as_bytes(), &TimeZone::UTC).filter(|_| has_one_month) {
        // A format may leave out the seconds.
        Some(read) if (*read.start()..read.end() + 60_000).contains(&moment.as_millisecond()) => {
            Ok(format.into())
        }
        _ => Err("expected a strptime format with a whole date, such as \"%d/%m/%Y %H:%M:%S\" \
                  (%I needs %p, and %Z cannot be read)"
            .into()),
    }
}

pub(super) fn zone(name: &str) -> Result<TimeZone, String> {
    let zone = TimeZone::get(name).ok().or_else(|| {
        // The parser also takes POSIX rules, in which `UTC+2` is two hours behind UTC.
        let offset = name.starts_with(['+', '-']).then_some(name)?;
        DateTimeParser::new().parse_time_zone(offset).ok()
    });
    zone.ok_or_else(|| "expected a time zone such as Europe/Paris, UTC or +05:30".into())
}
