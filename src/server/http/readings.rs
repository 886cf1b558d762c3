//! The values of the server's series, and how much its counters have lately risen.
//!
//! The status page judges the same series that Prometheus scrapes, so that the two agree.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use parking_lot::Mutex;

/// A counter's rises are kept in steps of this length, so a window is up to this much too long.
const STEP: Duration = Duration::from_secs(10);

/// Values by a series' name, and then by its first label's value, which is empty if it has none.
type Values = Mutex<BTreeMap<String, BTreeMap<String, Arc<AtomicU64>>>>;

/// A recorder that keeps the values for the server itself. One thread uses it: `Relaxed`.
#[derive(Default)]
pub(super) struct Readings {
    counters: Values,
    /// Each holds the bits of an `f64`.
    gauges: Values,
}

impl Readings {
    /// The series that `record` records.
    pub(super) fn of(record: impl FnOnce()) -> Self {
        let readings = Self::default();
        metrics::with_local_recorder(&readings, record);
        readings
    }

    /// The labels and values of the counters with this name.
    pub(super) fn counters(&self, name: &str) -> Vec<(String, u64)> {
        read(&self.counters, name)
    }

    /// The same for gauges.
    pub(super) fn gauges(&self, name: &str) -> Vec<(String, f64)> {
        let gauges = read(&self.gauges, name).into_iter();
        gauges.map(|(label, bits)| (label, f64::from_bits(bits))).collect()
    }

    /// The value of a gauge without labels, or 0 if the server has no such series.
    pub(super) fn gauge(&self, name: &str) -> f64 {
        self.gauges(name).first().map_or(0.0, |&(_, value)| value)
    }
}

fn read(values: &Values, name: &str) -> Vec<(String, u64)> {
    let values = values.lock();
    let series = values.get(name).into_iter().flatten();
    series.map(|(label, value)| (label.clone(), value.load(Relaxed))).collect()
}

fn register(values: &Values, key: &Key) -> Arc<AtomicU64> {
    let label = key.labels().next().map_or("", |label| label.value());
    Arc::clone(values.lock().entry(key.name().into()).or_default().entry(label.into()).or_default())
}

impl Recorder for Readings {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(register(&self.counters, key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(register(&self.gauges, key))
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

/// How much a counter has risen within a window, and when it last did.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Rise {
    pub(super) count: u64,
    pub(super) last: SystemTime,
}

/// The recent past of counters, by name and label: what Prometheus's `increase` needs.
#[derive(Default)]
pub(super) struct Rises(HashMap<(&'static str, String), Past>);

#[derive(Default)]
struct Past {
    total: u64,
    /// When each step began, and its rise. The oldest is first.
    steps: VecDeque<(SystemTime, Rise)>,
    is_observed: bool,
}

impl Rises {
    /// Takes a counter's present total, and returns its rise within `window` if it has had one.
    pub(super) fn observe(
        &mut self,
        (name, label): (&'static str, &str),
        total: u64,
        window: Duration,
        now: SystemTime,
    ) -> Option<Rise> {
        let past = self.0.entry((name, label.into())).or_default();
        // A total that has fallen is of a counter that has started again.
        let count = total.checked_sub(past.total).unwrap_or(total);
        (past.total, past.is_observed) = (total, true);
        // A step from the future, after the clock was set back, ages like one from the past.
        let age = |time| now.duration_since(time).unwrap_or_else(|ahead| ahead.duration());
        past.steps.retain(|(_, rise)| age(rise.last) <= window);
        match past.steps.back_mut() {
            _ if count == 0 => {}
            Some((began, rise)) if age(*began) < STEP => {
                *rise = Rise { count: rise.count + count, last: now };
            }
            _ => past.steps.push_back((now, Rise { count, last: now })),
        }
        let count = past.steps.iter().map(|(_, rise)| rise.count).sum();
        past.steps.back().map(|&(_, Rise { last, .. })| Rise { count, last })
    }

    /// Forgets the counters that have not been observed since the last call.
    pub(super) fn forget_unobserved(&mut self) {
        self.0.retain(|_, past| std::mem::take(&mut past.is_observed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rise_is_counted_until_it_leaves_the_window() {
        let at = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let mut rises = Rises::default();
        let totals = [(0, 0), (1, 2), (2, 3), (40, 7), (62, 7), (63, 7), (101, 7), (102, 1)];
        let found = totals.map(|(seconds, total)| {
            let rise = rises.observe(("c", ""), total, Duration::from_secs(60), at(seconds));
            rises.forget_unobserved();
            rise.map_or(0, |rise| rise.count)
        });
        assert_eq!(found, [0, 2, 3, 7, 7, 4, 0, 1]);
        rises.forget_unobserved();
        assert!(rises.0.is_empty());
    }
}
