//! What a user asks of a filter, and the checks on it.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use super::Error;
use crate::limits::{
    CAPACITY_MAX, GENERATIONS_MAX, RATE_MAX, RATE_MIN, RETENTION_MAX, ROTATE_EVERY_MIN, SHARDS_MAX,
    SLOT_GENERATIONS_MAX,
};

/// How a filter with a window keeps its generations. It makes no difference to what is promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// A Bloom filter for each generation. A lookup reads a cache line in every one.
    Bloom,
    /// One table of fingerprints for the whole window. A lookup seldom reads a second cache line.
    Slots,
}

/// A filter's settings. Start from [`Spec::new`].
///
/// In a comparison, a layout that is left out equals either.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Spec {
    /// Distinct keys, in all or per retention. With [`Layout::Bloom`], a key counts once in each
    /// generation that it is inserted in.
    pub capacity: u64,
    /// The highest acceptable share of absent keys that answer "maybe", over the whole filter.
    pub false_positive_rate: f64,
    /// How long after its time a key must still answer "maybe". `None` is for ever.
    pub retention: Option<Duration>,
    /// The span of one generation, and so how long a key may linger past its retention.
    /// `None` is a quarter of the retention.
    pub rotate_every: Option<Duration>,
    /// Past capacity, let the rate rise in place of the memory.
    pub no_grow: bool,
    /// Shards per segment. `None` chooses by size and core count. It never affects an answer.
    pub shards: Option<u32>,
    /// The seed of the hashes. `None` is a random one.
    pub seed: Option<u64>,
    /// `None` is slots for more than five generations, unless they would take more memory.
    pub layout: Option<Layout>,
}

impl PartialEq for Spec {
    /// A filter fills in its layout, and its spec must still equal one that names none.
    fn eq(&self, other: &Self) -> bool {
        let rest = |&Self {
                        capacity,
                        false_positive_rate,
                        retention,
                        rotate_every,
                        no_grow,
                        shards,
                        seed,
                        layout: _,
                    }: &Self| {
            (capacity, false_positive_rate, retention, rotate_every, no_grow, shards, seed)
        };
        rest(self) == rest(other) && self.layout.or(other.layout) == other.layout.or(self.layout)
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Bloom => "bloom",
            Self::Slots => "slots",
        })
    }
}

impl FromStr for Layout {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = |layout: &Self| text.trim().eq_ignore_ascii_case(&layout.to_string());
        [Self::Bloom, Self::Slots].into_iter().find(named).ok_or("it must be bloom or slots".into())
    }
}

/// The first setting in which a requested spec differs from an existing one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("its {field} is {existing}, not {requested}")]
pub(crate) struct Difference {
    pub(crate) field: &'static str,
    pub(super) existing: String,
    pub(super) requested: String,
}

impl Difference {
    /// Explains a rotation period that `requested` did not name, but got by default.
    pub(crate) fn noting_default(mut self, requested: &Spec) -> Self {
        if self.field == "rotate_every" && requested.rotate_every.is_none() {
            let existing = &self.existing;
            self.requested += &format!(
                ", the default for this retention; to match it, set rotate_every to {existing}"
            );
        }
        self
    }
}

impl Spec {
    /// The rate of a spec that does not state one.
    pub const DEFAULT_FALSE_POSITIVE_RATE: f64 = 0.01;

    /// A filter for `capacity` keys at 1%, which grows and has no window.
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            false_positive_rate: Self::DEFAULT_FALSE_POSITIVE_RATE,
            retention: None,
            rotate_every: None,
            no_grow: false,
            shards: None,
            seed: None,
            layout: None,
        }
    }

    /// Sets [`Spec::false_positive_rate`].
    #[must_use]
    pub fn with_false_positive_rate(self, false_positive_rate: f64) -> Self {
        Self { false_positive_rate, ..self }
    }

    /// Sets [`Spec::retention`].
    #[must_use]
    pub fn with_retention(self, retention: Duration) -> Self {
        Self { retention: Some(retention), ..self }
    }

    /// Sets [`Spec::rotate_every`].
    #[must_use]
    pub fn with_rotate_every(self, rotate_every: Duration) -> Self {
        Self { rotate_every: Some(rotate_every), ..self }
    }

    /// Sets [`Spec::no_grow`].
    #[must_use]
    pub fn with_no_grow(self, no_grow: bool) -> Self {
        Self { no_grow, ..self }
    }

    /// Sets [`Spec::shards`].
    #[must_use]
    pub fn with_shards(self, shards: u32) -> Self {
        Self { shards: Some(shards), ..self }
    }

    /// Sets [`Spec::seed`].
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }

    /// Sets [`Spec::layout`].
    #[must_use]
    pub fn with_layout(self, layout: Layout) -> Self {
        Self { layout: Some(layout), ..self }
    }

    pub(crate) fn has_slots(&self) -> bool {
        self.layout == Some(Layout::Slots)
    }

    /// Checks each field against its limits, and fills in the rotation period.
    pub(crate) fn checked(&self) -> Result<Self, Error> {
        let (capacity, rate) = (self.capacity, self.false_positive_rate);
        if !(1..=CAPACITY_MAX).contains(&capacity) {
            let problem = format!("is {capacity}; it must be from 1 to {CAPACITY_MAX}");
            return Err(Error::invalid("capacity", problem));
        }
        if !(RATE_MIN..=RATE_MAX).contains(&rate) {
            let problem =
                format!("is {rate:?}; it must be from {RATE_MIN:e} to {RATE_MAX} (0.01 is 1%)");
            return Err(Error::invalid("false_positive_rate", problem));
        }
        if let Some(shards) = self.shards.filter(|shards| !(1..=SHARDS_MAX).contains(shards)) {
            let problem = format!("is {shards}; it must be from 1 to {SHARDS_MAX}");
            return Err(Error::invalid("shards", problem));
        }
        let rotate_every = match (self.retention, self.rotate_every) {
            (None, None) if self.has_slots() => {
                let problem = "is slots, which is for a filter with a window; set a retention too";
                return Err(Error::invalid("layout", problem));
            }
            (None, None) => None,
            (None, Some(period)) => {
                let problem =
                    format!("is {}, but there is no retention; set both or neither", show(period));
                return Err(Error::invalid("rotate_every", problem));
            }
            (Some(retention), period) => Some(checked_rotation(retention, period, self.layout)?),
        };
        Ok(Self { rotate_every, ..self.clone() })
    }

    /// This spec, with the rotation period of `existing` if it names none and that one suits it.
    ///
    /// One that does not suit gives way to the default, unless it is shorter than its own default.
    /// Then someone may rely on keys leaving that promptly, so the error asks for a new one.
    pub(crate) fn with_period_of(self, existing: &Self) -> Result<Self, Error> {
        let (None, Some(retention), Some(old), Some(period)) =
            (self.rotate_every, self.retention, existing.retention, existing.rotate_every)
        else {
            return Ok(self);
        };
        match checked_rotation(retention, Some(period), self.layout) {
            Ok(period) => Ok(self.with_rotate_every(period)),
            Err(Error::Invalid { field: field @ "rotate_every", problem })
                if period <= retention && period < default_period(old) =>
            {
                Err(Error::invalid(field, format!("is not given, and the filter's {problem}")))
            }
            Err(_) => Ok(self),
        }
    }

    /// How `other` differs from this existing spec, if it does.
    /// A seed, a layout or a shard count that `other` leaves out matches any.
    pub(crate) fn difference(&self, other: &Self) -> Option<Difference> {
        let fields = |spec: &Self| {
            let shards = spec.shards.or(self.shards);
            [
                ("capacity", spec.capacity.to_string()),
                ("false_positive_rate", spec.false_positive_rate.to_string()),
                ("retention", spec.retention.map_or("none".into(), show)),
                ("rotate_every", spec.rotate_every.map_or("none".into(), show)),
                ("no_grow", spec.no_grow.to_string()),
                ("shards", shards.map_or("automatic".into(), |shards| shards.to_string())),
                ("seed", spec.seed.or(self.seed).map_or("random".into(), |seed| seed.to_string())),
                (
                    "layout",
                    spec.layout.or(self.layout).map_or("automatic".into(), |it| it.to_string()),
                ),
            ]
        };
        let mut pairs = fields(self).into_iter().zip(fields(other));
        let ((field, existing), (_, requested)) = pairs.find(|(ours, theirs)| ours != theirs)?;
        Some(Difference { field, existing, requested })
    }
}

fn default_period(retention: Duration) -> Duration {
    Duration::from_millis((retention.as_millis() as u64).div_ceil(4)).max(ROTATE_EVERY_MIN)
}

/// Checks a window, and returns its rotation period.
fn checked_rotation(
    retention: Duration,
    period: Option<Duration>,
    layout: Option<Layout>,
) -> Result<Duration, Error> {
    check_duration("retention", retention, RETENTION_MAX)?;
    let period = period.unwrap_or(default_period(retention));
    check_duration("rotate_every", period, retention)?;

    let generations = retention.as_millis().div_ceil(period.as_millis()) + 1;
    let (most, reason, way_out) = match layout {
        Some(Layout::Bloom) => (GENERATIONS_MAX, " in the bloom layout", ", or the slots layout"),
        _ => (SLOT_GENERATIONS_MAX, "", ""),
    };
    if generations > u128::from(most) {
        let shortest = retention.div_f64(f64::from(most - 1)).as_secs_f64();
        let unit = [3_600.0, 60.0].into_iter().find(|&unit| shortest >= unit).unwrap_or(1.0);
        let suggestion = Duration::from_secs_f64((shortest / unit).ceil() * unit);
        let problem = format!(
            "is {}, which with a retention of {} makes {generations} generations; the limit is \
             {most}{reason}: use {} or more{way_out}",
            show(period),
            show(retention),
            show(suggestion),
        );
        return Err(Error::invalid("rotate_every", problem));
    }
    Ok(period)
}

fn check_duration(field: &'static str, value: Duration, most: Duration) -> Result<(), Error> {
    let given = if value < ROTATE_EVERY_MIN { format!("{value:?}") } else { show(value) };
    let problem = if !(ROTATE_EVERY_MIN..=most).contains(&value) {
        format!("is {given}; it must be from {} to {}", show(ROTATE_EVERY_MIN), show(most))
    } else if !value.subsec_nanos().is_multiple_of(1_000_000) {
        format!("is {given}; it must be a whole number of milliseconds")
    } else {
        return Ok(());
    };
    Err(Error::invalid(field, problem))
}

/// A duration as the flags take it: `500ms`, `90s`, `1h30m`, `7d`.
///
/// It never rounds, so two durations are equal if their texts are.
pub(crate) fn show(duration: Duration) -> String {
    if !duration.subsec_nanos().is_multiple_of(1_000_000) {
        return format!("{duration:?}");
    }
    let (mut millis, mut text) = (duration.as_millis(), String::new());
    let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1_000, "s"), (1, "ms")];
    // Between one minute and two, `61s` is easier to read than `1m1s`.
    let units = if (61_000..120_000).contains(&millis) { &units[3..] } else { &units };
    for &(unit, name) in units {
        if millis >= unit {
            text += &format!("{}{name}", millis / unit);
            millis %= unit;
        }
    }
    if text.is_empty() { "0s".into() } else { text }
}
