//! The data behind the status page. The admin port asks for no token, so this holds no seeds.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value, json};

use super::overview::{Row, list_rows};
use super::problem::{Problem, SERVER};
use super::{Observed, unix_seconds};
use crate::bloom::Kernel;
use crate::filter::{MeasuredRate, SegmentStats, Spec, Stats, millis, unix_millis};
use crate::limits::{STATUS_COLUMNS_MAX, STATUS_FILTERS_MAX, STATUS_PROBLEMS_MAX};
use crate::model::{Erasure, RebuildRun, RebuildStatus};
use crate::server::calls::{BOUNDS_MICROS, Outcomes};

/// Just under the page's interval, so that a lone viewer gets new figures each time.
const SHARED_FOR: Duration = Duration::from_millis(900);

/// The last overview, which all viewers share.
#[derive(Default)]
pub(super) struct Shared(Option<FilterOverview>);

pub(super) struct FilterOverview {
    taken: Instant,
    summary: Value,
    problems: Value,
    rows: Vec<Row>,
}

impl Shared {
    /// The server, its problems, and one page of the filters whose names contain `search` in any
    /// case. The page begins at `offset`, or is the last if there are not so many. Blocks.
    pub(super) fn render(&mut self, server: &Observed, search: &str, offset: usize) -> String {
        self.0.take_if(|overview| overview.taken.elapsed() > SHARED_FOR);
        let overview = self.0.get_or_insert_with(|| {
            server.monitor.check(server);
            FilterOverview::take(server)
        });
        overview.page(search, offset).to_string()
    }
}

impl FilterOverview {
    pub(super) fn take(server: &Observed) -> Self {
        // The time comes first, so that every row's next rotation is after it.
        let time = SystemTime::now();
        let rows = server
            .service
            .store()
            .map(|store| list_rows(&store, &server.monitor))
            .unwrap_or_default();
        let (summary, problems) = (summary(server, &rows, time), problems(server, &rows));
        Self { summary, problems, rows, taken: Instant::now() }
    }

    pub(super) fn page(&self, search: &str, offset: usize) -> Value {
        let is_search = |part: &[u8]| part.eq_ignore_ascii_case(search.as_bytes());
        let matches = |row: &&Row| {
            search.is_empty() || row.name.as_bytes().windows(search.len()).any(is_search)
        };
        let rows: Vec<_> = self.rows.iter().filter(matches).collect();
        let last_page = rows.len().saturating_sub(1) / STATUS_FILTERS_MAX * STATUS_FILTERS_MAX;
        let offset = if offset < rows.len() { offset } else { last_page };
        let filters = rows.iter().copied().skip(offset).take(STATUS_FILTERS_MAX).map(filter);
        json!({
            "server": self.summary,
            "problems": self.problems,
            "matching": rows.len(),
            "offset": offset,
            "page_size": STATUS_FILTERS_MAX,
            "filters": filters.collect::<Value>(),
        })
    }
}

/// All problems by kind, the worst kind first: how many there are, and the worst few.
fn problems(server: &Observed, rows: &[Row]) -> Value {
    // What is left once the rows have theirs is of the server, or of filters that do not exist.
    let mut others = server.monitor.checked();
    for row in rows {
        others.remove(&row.name);
    }
    let mut kinds = BTreeMap::<_, (usize, Vec<_>)>::new();
    for (name, problems) in others.iter().chain(rows.iter().map(|row| (&row.name, &row.problems))) {
        for found in problems {
            let (count, worst) = kinds.entry(found.trouble).or_default();
            *count += 1;
            worst.extend((*count <= STATUS_PROBLEMS_MAX).then(|| problem(name, found)));
        }
    }
    kinds.into_values().map(|(count, worst)| json!({ "count": count, "worst": worst })).collect()
}

fn problem(filter: &str, Problem { trouble, title, reason, since, last, .. }: &Problem) -> Value {
    json!({
        "kind": format!("{trouble:?}"),
        "title": title,
        "severity": trouble.severity(),
        "alert": trouble.alert(),
        "filter": (filter != SERVER).then_some(filter),
        "reason": reason,
        "since": unix_seconds(*since),
        "last": last.map(unix_seconds),
    })
}

fn summary(server: &Observed, rows: &[Row], time: SystemTime) -> Value {
    let (calls, counters, store) =
        (&server.calls, &server.service.counters, server.service.store().ok());
    let all = || calls.all_calls().chain(calls.all_batches());
    let errors = all().flat_map(Outcomes::by_code).filter(|&(code, _)| code != "OK");
    let lookups = calls.lookups().map(|it| it.duration.cumulative());
    let lookups = lookups.reduce(|a, b| std::array::from_fn(|index| a[index] + b[index]));
    let disk = store.as_ref().and_then(|store| store.disk_counts());
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "kernel": Kernel::active().name(),
        "address": server.address,
        "tls": server.network.tls.is_some(),
        "time": unix_seconds(time),
        "uptime": server.started.elapsed().as_secs_f64(),
        "not_ready": server.service.why_not_ready(),
        "log_failing": disk.is_some_and(|disk| disk.log_failing),
        "filters": rows.len(),
        "troubled": rows.iter().filter(|row| !row.problems.is_empty()).count(),
        "reserved_bytes": store.as_ref().map(|store| store.budget().used_bytes()),
        "budget_bytes": store.as_ref().map(|store| store.budget().limit_bytes()),
        "checked": counters.keys_checked.get(),
        "maybes": counters.maybes.get(),
        "inserted": counters.keys_inserted.get(),
        "errors": errors.map(|(_, count)| count).sum::<u64>(),
        "false_absents": counters.false_absents.get().0,
        "lookup_bounds_micros": BOUNDS_MICROS,
        "lookups_within": lookups,
    })
}

fn filter(row: &Row) -> Value {
    let Row { spec, counts, .. } = row;
    let seconds = |span: Option<Duration>| span.map(|span| span.as_secs_f64());
    json!({
        "name": *row.name,
        "unavailable": row.unavailable,
        "troubles": row.problems.iter().map(|it| format!("{:?}", it.trouble)).collect::<Value>(),
        "problems": row.problems.iter().map(|it| problem(&row.name, it)).collect::<Value>(),
        "spec": spec.as_ref().map(|spec| json!({
            "capacity": spec.capacity,
            "target": spec.false_positive_rate,
            "retention": seconds(spec.retention),
            "rotate_every": seconds(spec.rotate_every),
            "layout": spec.layout.map(|layout| layout.to_string()),
            "no_grow": spec.no_grow,
        })),
        "memory_bytes": row.memory_bytes,
        "stats": row.stats.as_deref().map(|it| stats(it, row.next_rotation, spec.as_ref().and_then(column_span))),
        "sampled": measured(counts.sampled),
        "reported": measured(counts.reported),
        "false_absents": counts.false_absents,
        "checked": counts.checked,
        "maybes": counts.maybes,
        "inserted": counts.inserted,
        "rebuild": rebuild(&row.rebuild),
        "erasure": row.erasure.map(|erasure| match erasure {
            Erasure::By(time) => json!({ "by": unix_seconds(time) }),
            Erasure::NeedsSnapshots => json!({ "needs": "snapshots" }),
            Erasure::NeedsRebuild => json!({ "needs": "a rebuild" }),
        }),
    })
}

/// The time that one column of a filter's picture stands for: a whole number of generations.
fn column_span(spec: &Spec) -> Option<Duration> {
    let (retention, period) = spec.retention.zip(spec.rotate_every)?;
    // The retention seldom starts where a column does, so it reaches into one more.
    let periods = retention.as_millis().div_ceil(period.as_millis());
    Some(period * periods.div_ceil(STATUS_COLUMNS_MAX - 1) as u32)
}

fn stats(stats: &Stats, next_rotation: Option<SystemTime>, span: Option<Duration>) -> Value {
    let column_end = |end: Option<SystemTime>| {
        let (end, span) = (unix_millis(end?), millis(span?));
        Some(((end - 1).div_euclid(span) + 1) as f64 * span as f64 / 1e3)
    };
    // Capacity is the whole filter's, so one generation may hold far more than its even share.
    // Only what the filter holds beyond its size is past capacity, and that is the newest keys.
    let mut excess = stats.estimated_keys.saturating_sub(stats.provisioned_keys);
    let newest_first = stats
        .segments
        .chunk_by(|a, b| column_end(a.generation_end) == column_end(b.generation_end))
        .rev();
    let mut generations: Vec<_> = newest_first
        .map(|it| generation(it, column_end(it[0].generation_end), &mut excess))
        .collect();
    generations.reverse();
    json!({
        "keys": stats.estimated_keys,
        "provisioned_keys": stats.provisioned_keys,
        "removed_keys": stats.removed_keys,
        "forgotten_scopes": stats.forgotten_scopes,
        "estimated": stats.estimated_false_positive_rate,
        "next_rotation": next_rotation.map(unix_seconds),
        "column_span": span.map(|span| span.as_secs_f64()),
        "column_end": column_end(next_rotation),
        "generations": generations,
    })
}

/// Takes as many of the filter's `excess` keys as the generation has.
fn generation(segments: &[SegmentStats], end: Option<f64>, excess: &mut u64) -> Value {
    let sum = |field: fn(&SegmentStats) -> u64| segments.iter().map(field).sum::<u64>();
    let keys = sum(|segment| segment.estimated_keys);
    let past_capacity = keys.min(*excess);
    *excess -= past_capacity;
    json!({
        "end": end,
        "expires": segments.iter().filter_map(|it| it.expires_at).max().map(unix_seconds),
        "segments": segments.len(),
        "capacity": sum(|segment| segment.capacity),
        "keys": keys,
        "keys_past_capacity": past_capacity,
    })
}

fn measured(measured: MeasuredRate) -> Value {
    let (lower, upper) = measured.bounds().into_inner();
    let MeasuredRate { keys, false_positives } = measured;
    json!({ "keys": keys, "false_positives": false_positives, "lower": lower, "upper": upper })
}

fn rebuild(status: &RebuildStatus) -> Value {
    let run = |RebuildRun { began, duration, rows }| {
        let (began, seconds) = (unix_seconds(began), duration.as_secs_f64());
        json!({ "began": began, "seconds": seconds, "rows": rows })
    };
    json!({
        "running": status.running.map(run),
        "last_success": status.last_success.map(run),
        "failure": status.last_failure.as_ref().map(|failure| &failure.reason),
        "failed_at": status.last_failure.as_ref().map(|failure| unix_seconds(failure.time)),
        "failures": status.failures,
        "warnings": status.warnings,
        "next": status.next_run.map(unix_seconds),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits::SLOT_GENERATIONS_MAX;

    #[test]
    fn no_window_has_more_columns_than_the_limit_and_a_short_one_has_one_per_generation() {
        let period = Duration::from_secs(1);
        for generations in 2..=SLOT_GENERATIONS_MAX {
            let retention = period * (generations - 1);
            let spec = Spec::new(1).with_retention(retention).with_rotate_every(period);
            let span = column_span(&spec).unwrap();
            // As `inWindow` in card.js counts them.
            let columns = retention.as_millis().div_ceil(span.as_millis()) + 1;
            assert!(columns <= STATUS_COLUMNS_MAX, "{generations} generations: {columns} columns");
            assert_eq!(span == period, u128::from(generations) <= STATUS_COLUMNS_MAX);
        }
    }
}
