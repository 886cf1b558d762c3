//! Tests that need to see inside a filter, or to move its two clocks apart.

mod clocks;
mod files;
mod growth;
mod histories;
mod layers;
mod merges;
mod races;
mod rebuilds;
mod removal_merges;
mod removals;
mod scopes;
mod slots;
mod specs;
mod windows;

use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use super::window::system_time;
use super::*;

const SECOND: Millis = 1000;
const HOUR: Millis = 3600 * SECOND;
/// 2026-01-01 00:00 UTC.
const START: Millis = 1_767_225_600 * SECOND;

thread_local! {
    static AT_PAUSE: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
}

/// Reached by an insert that has loaded the list and not yet set a bit, again whenever it has taken
/// room, and by a merge that has begun and not yet read a bit.
pub(super) fn pause_point() {
    if let Some(action) = AT_PAUSE.take() {
        action();
    }
}

/// Runs `action` in the middle of this thread's next insert or merge.
fn during_next_insert(action: impl FnOnce() + 'static) {
    AT_PAUSE.set(Some(Box::new(action)));
}

fn at(elapsed: Millis) -> Now {
    Now { wall: START + elapsed, steady: START + elapsed }
}

fn jumped(elapsed: Millis, jump: Millis) -> Now {
    Now { wall: START + elapsed + jump, steady: START + elapsed }
}

fn hours(count: u64) -> Duration {
    Duration::from_secs(count * 3600)
}

fn plain(capacity: u64) -> Spec {
    Spec::new(capacity).with_seed(1)
}

/// Four hours of retention in hourly generations, strict enough that no test meets a false positive.
fn windowed_in(layout: Layout, capacity: u64) -> Spec {
    plain(capacity).with_retention(hours(4)).with_false_positive_rate(1e-9).with_layout(layout)
}

fn windowed(capacity: u64) -> Spec {
    windowed_in(Layout::Bloom, capacity)
}

/// A filter at 1%, with a window only if its layout needs one.
fn simplest(layout: Layout, capacity: u64) -> Spec {
    let retention = (layout == Layout::Slots).then_some(hours(4));
    Spec { retention, ..plain(capacity).with_layout(layout) }
}

/// Both layouts. Each is printed, so that a test which fails shows the one that it had reached.
fn layouts() -> impl Iterator<Item = Layout> {
    [Layout::Bloom, Layout::Slots].into_iter().inspect(|layout| println!("layout: {layout}"))
}

fn other_than(layout: Layout) -> Layout {
    if layout == Layout::Slots { Layout::Bloom } else { Layout::Slots }
}

fn plan_of(filter: &Filter) -> Arc<Plan> {
    Arc::clone(&filter.live.get().plan)
}

fn create(spec: &Spec) -> Filter {
    Filter::new(spec, &MemoryBudget::unlimited(), at(0)).unwrap()
}

fn holding(spec: &Spec, keys: Range<u64>) -> Filter {
    let filter = create(spec);
    insert(&filter, keys, at(0));
    filter
}

fn insert(filter: &Filter, keys: Range<u64>, now: Now) -> Inserted {
    filter.insert_batch("", &keys.collect::<Vec<_>>(), None, now).unwrap()
}

fn insert_event(filter: &Filter, key: u64, elapsed: Millis, now: Now) -> Result<Inserted, Error> {
    filter.insert_batch("", &[key], system_time(START + elapsed), now)
}

/// How many of the keys answer "maybe".
fn found(filter: &Filter, keys: Range<u64>) -> usize {
    let mut present = Vec::new();
    filter.contains_batch("", &keys.collect::<Vec<_>>(), &mut present);
    present.into_iter().filter(|&present| present).count()
}

fn found_at(filter: &Filter, keys: Range<u64>, now: Now) -> usize {
    filter.maintain(now);
    found(filter, keys)
}

/// The measured false-positive rate.
fn rate(filter: &Filter) -> f64 {
    found(filter, 1 << 40..(1 << 40) + 200_000) as f64 / 200_000.0
}

fn written(filter: &Filter, now: Now) -> Vec<u8> {
    let mut file = Vec::new();
    filter.write_to(&mut file, now).unwrap();
    assert_eq!(file.len() as u64, filter.image(Origin::default(), now).file_bytes());
    file
}

fn read(file: &[u8], now: Now) -> Result<Filter, ReadError> {
    Filter::read_from(file, &MemoryBudget::unlimited(), now)
}
