//! Time: which generation an event belongs to, and when a generation may leave.
//!
//! Generations are named in wall-clock time, so that restarts and replicas agree on them. But the
//! wall clock can jump, and there is no telling whether it was wrong before the jump or after.
//! So each question is put to the wall clock and to a steady one, and the answer that keeps a key
//! longer wins.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::spec::show;
use super::{Error, Spec};
use crate::limits::{CLOCK_SKEW_MAX, EVENT_TIME_MIN};

/// Milliseconds: a span, or a moment counted from the Unix epoch.
pub(crate) type Millis = i64;

/// Moments are clamped to 36 million years either way, so that sums of a few cannot overflow.
pub(crate) const MILLIS_MAX: Millis = 1 << 60;
const SKEW: Millis = CLOCK_SKEW_MAX.as_millis() as Millis;

pub(crate) fn millis(duration: Duration) -> Millis {
    duration.as_millis().min(MILLIS_MAX as u128) as Millis
}

pub(crate) fn unix_millis(time: SystemTime) -> Millis {
    time.duration_since(UNIX_EPOCH).map_or_else(|before| -millis(before.duration()), millis)
}

/// The moment as a `SystemTime`, unless the platform cannot hold it.
pub(crate) fn system_time(moment: Millis) -> Option<SystemTime> {
    UNIX_EPOCH.checked_add(Duration::from_millis(moment.try_into().ok()?))
}

/// The present, as a filter is told it. [`Clock`](crate::Clock) reads it from the system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    pub(crate) wall: Millis,
    /// What the wall clock would read had it never jumped.
    pub(crate) steady: Millis,
}

impl Now {
    /// A moment on which both clocks agree, as in a simulation or a replay.
    pub fn at(time: SystemTime) -> Self {
        let wall = unix_millis(time);
        Self { wall, steady: wall }
    }

    /// This moment as it would be had the wall clock not jumped forward by so much.
    pub(crate) fn before_jump(self, forward: Millis) -> Self {
        Self { wall: self.wall - forward, ..self }
    }

    /// The later of the two clocks, since a wall clock that has gone back may come forward again.
    pub(crate) fn latest(self) -> Millis {
        self.wall.max(self.steady)
    }

    /// The earlier of the two, by which nothing expires too soon.
    pub(crate) fn earliest(self) -> Millis {
        self.wall.min(self.steady)
    }

    /// How far the wall clock has jumped in all; negative is backwards.
    pub(crate) fn jump(self) -> Millis {
        self.wall - self.steady
    }
}

/// The "resolved time" that decides an event's generation: its own time, moved on by any forward
/// jump of the wall clock. An event without a time gets the present. Any `i64` may be given.
#[inline]
pub(crate) fn resolve_event_time(event_time: Option<Millis>, now: Now) -> Result<Millis, Error> {
    let latest = now.latest() + SKEW;
    match event_time {
        None => Ok(now.wall),
        // The event keeps the lesser of the ages that the two clocks give it.
        Some(time) if (millis(EVENT_TIME_MIN)..=latest).contains(&time) => {
            Ok((time + now.jump().max(0)).min(now.wall + SKEW))
        }
        Some(time) => Err(time_error("event_time", time / 1000, now)),
    }
}

/// As [`resolve_event_time`], for a row, whose time has another name and unit on the wire.
#[inline]
pub(crate) fn resolve_row_time(event_time: Option<Millis>, now: Now) -> Result<Millis, Error> {
    resolve_event_time(event_time, now).map_err(|_| row_time_error(event_time.unwrap_or(0), now))
}

/// Refuses what [`resolve_event_time`] would. The error has the value before any clamping.
pub(crate) fn check_time(
    field: &'static str,
    time: Option<SystemTime>,
    now: Now,
) -> Result<(), Error> {
    let Some(time) = time.filter(|&it| resolve_event_time(Some(unix_millis(it)), now).is_err())
    else {
        return Ok(());
    };
    let whole = |span: Duration| i64::try_from(span.as_secs()).unwrap_or(i64::MAX);
    let seconds = time.duration_since(UNIX_EPOCH).map_or_else(|it| -whole(it.duration()), whole);
    Err(time_error(field, seconds, now))
}

#[cold]
fn time_error(field: &'static str, seconds: i64, now: Now) -> Error {
    let problem = explain_time(seconds, i128::from(seconds) * 1000, "seconds", now);
    Error::invalid(field, format!("is {seconds} in Unix seconds, {problem}"))
}

#[cold]
fn row_time_error(time: Millis, now: Now) -> Error {
    let problem = explain_time(time, time.into(), "milliseconds", now);
    Error::invalid("event_unix_millis", format!("has {time}, {problem}"))
}

/// Names the limit that `time` breaks, and any other unit in which `value` would be within it.
fn explain_time(value: i64, time: i128, unit: &str, now: Now) -> String {
    let accepted = millis(EVENT_TIME_MIN)..=now.latest() + SKEW;
    let problem = if time < (*accepted.start()).into() {
        "before the year 2000, which is the limit".to_owned()
    } else {
        let ahead = (time - i128::from(now.latest())) / 1000;
        format!("{ahead}s ahead of the clock; the limit is {}", show(CLOCK_SKEW_MAX))
    };
    let readings = [
        ("seconds", value.saturating_mul(1000)),
        ("milliseconds", value),
        ("microseconds", value / 1000),
        ("nanoseconds", value / 1_000_000),
    ];
    match readings.into_iter().find(|(name, time)| *name != unit && accepted.contains(time)) {
        Some((likely, _)) => format!("{problem}: it looks like {likely}, so convert it to {unit}"),
        None => format!("{problem}: check its unit, and the sender's clock"),
    }
}

/// A span of event time, known by when it ends on each clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Generation {
    pub(super) end: Millis,
    pub(super) steady_end: Millis,
}

impl Generation {
    /// The only generation of a filter without a window.
    pub(super) const ENDLESS: Self = Self { end: Millis::MAX, steady_end: Millis::MAX };

    /// Whether this generation stays at least as long as `other`, whatever the wall clock does.
    pub(super) fn outlasts(self, other: Self) -> bool {
        self.end >= other.end && self.steady_end >= other.steady_end
    }

    /// The time to add to `end` when this generation is saved. With it, the keys stay long enough
    /// whether the clock at loading agrees with the wall clock or with the steady one.
    pub(super) fn delay(self, now: Now) -> Millis {
        (self.steady_end + now.jump().max(0) - self.end).clamp(0, MILLIS_MAX)
    }

    pub(super) fn extend_to(&mut self, other: Self) {
        self.end = self.end.max(other.end);
        self.steady_end = self.steady_end.max(other.steady_end);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Window {
    pub(super) retention: Millis,
    pub(super) period: Millis,
}

impl Window {
    /// The window of a checked spec.
    pub(super) fn of(spec: &Spec) -> Option<Self> {
        Some(Self { retention: millis(spec.retention?), period: millis(spec.rotate_every?) })
    }

    /// The most generations that are live at once, unless the clock jumps.
    pub(super) fn generations(self) -> u32 {
        ((self.retention + self.period - 1) / self.period + 1) as u32
    }

    /// The generation of a resolved event time. Generations start at multiples of the period.
    pub(super) fn generation(self, time: Millis, now: Now) -> Generation {
        self.generation_ending(self.span(time).end, 0, now)
    }

    /// The range of times that are in the same generation as `time`.
    pub(super) fn span(self, time: Millis) -> Range<Millis> {
        let start = time.div_euclid(self.period) * self.period;
        start..start + self.period
    }

    /// The generation that ends at `end`, and `delay` later on the steady clock.
    ///
    /// A file may come from a clock that was far ahead. Its keys have all arrived by now, so the
    /// steady end need be no later than that of a generation opened now.
    pub(super) fn generation_ending(self, end: Millis, delay: Millis, now: Now) -> Generation {
        Generation {
            end,
            steady_end: (end + delay - now.jump()).min(now.steady + SKEW + self.period),
        }
    }

    pub(super) fn has_passed(self, time: Millis, now: Now) -> bool {
        time + self.retention < now.wall
    }

    /// Whether both clocks put the generation outside the window.
    ///
    /// A wall clock that was set back can delay that by one retention at most: by then every key
    /// has had its full retention since it arrived.
    pub(super) fn has_expired(self, generation: Generation, now: Now) -> bool {
        let overdue = now.steady - (generation.steady_end + self.retention);
        overdue >= 0
            && (now.wall >= generation.end + self.retention || overdue >= self.retention + SKEW)
    }
}
