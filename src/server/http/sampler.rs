//! Goes round the filters in the background, measuring their rates, reading their statistics and
//! noting when their problems begin.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Monitor;
use super::overview::Row;
use crate::limits::SAMPLER_ROUND_LINES_MAX;
use crate::store::{NamedFilter, Store};

/// The cache lines that one filter's sample reads. With fewer, most of the work would be finding
/// the filter.
const SAMPLE_LINES_MIN: u64 = 1_024;
const SAMPLE_LINES_MAX: u64 = 16_384;
/// Statistics younger than this are left as they are.
const STATS_AGE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Sampler {
    /// The last filter visited; empty before the first.
    after: Arc<str>,
}

impl Sampler {
    /// Goes on from where the last round stopped, until its share of work is done or the catalog
    /// ends. So more filters make a visit rarer, and not the server busier. Blocks.
    pub(super) fn round(&mut self, store: &Store, monitor: &Monitor) {
        let share = SAMPLER_ROUND_LINES_MAX / store.catalog().len().max(1) as u64;
        let (lines, mut spent) = (share.clamp(SAMPLE_LINES_MIN, SAMPLE_LINES_MAX), 0);
        while spent < SAMPLER_ROUND_LINES_MAX {
            let mut page = store.catalog().page(&self.after, 2).into_iter();
            let (next, is_last) = (page.next(), page.next().is_none());
            if let Some((name, entry)) = next {
                spent += match entry.named().filter(|_| entry.why_unavailable().is_none()) {
                    Some(named) => visit(store, named, lines),
                    None => SAMPLE_LINES_MIN,
                };
                self.after = Row::new(store, monitor, name, &entry).name;
            }
            if is_last {
                monitor.forget_dropped(store);
                *self = Self::default();
                return;
            }
        }
    }
}

/// Returns the lines that it read.
fn visit(store: &Store, named: &NamedFilter, sample_lines: u64) -> u64 {
    let is_old = named.last_stats().is_none_or(|(at, _)| at.elapsed() > STATS_AGE);
    let stats_lines = if is_old { named.read_stats(store.now()) } else { 0 };
    stats_lines + named.sample(sample_lines, Instant::now())
}
