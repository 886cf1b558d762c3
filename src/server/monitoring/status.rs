//! The data behind the status page. The admin port asks for no token, so this holds no seeds.

use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value, json};

use super::histogram::BOUNDS_MICROS;
use super::survey::{Row, survey};
use super::{App, Outcomes, unix_seconds};
use crate::bloom::Kernel;
use crate::filter::{MeasuredRate, SegmentStats, Stats};
use crate::limits::STATUS_FILTERS_MAX;
use crate::rebuild::{RebuildRun, RebuildStatus};

/// Just under the page's interval, so that a lone viewer gets new figures each time.
const SHARED_FOR: Duration = Duration::from_millis(900);

/// The last survey, which all viewers share.
#[derive(Default)]
pub(super) struct Shared(Option<Survey>);

struct Survey {
    taken: Instant,
    server: Value,
    rows: Vec<Row>,
}

impl Shared {
    /// The server, and the first filters whose names contain `search` in any case. Blocks.
    pub(super) fn render(&mut self, app: &App, search: &str) -> String {
        self.0.take_if(|survey| survey.taken.elapsed() > SHARED_FOR);
        let Survey { server, rows, .. } = self.0.get_or_insert_with(|| {
            let rows = app.store().map(|store| survey(&store)).unwrap_or_default();
            Survey { server: server(app, &rows), rows, taken: Instant::now() }
        });
        let mut matching = rows.iter().filter(|row| {
            let is_search = |part: &[u8]| part.eq_ignore_ascii_case(search.as_bytes());
            search.is_empty() || row.name.as_bytes().windows(search.len()).any(is_search)
        });
        let filters: Vec<_> = matching.by_ref().take(STATUS_FILTERS_MAX).map(filter).collect();
        let matching = filters.len() + matching.count();
        json!({ "server": server, "matching": matching, "filters": filters }).to_string()
    }
}

fn server(app: &App, rows: &[Row]) -> Value {
    let (metrics, store) = (&app.metrics, app.store().ok());
    let all = || metrics.all_calls().chain(metrics.all_batches());
    let errors = all().flat_map(Outcomes::by_code).filter(|&(code, _)| code != "OK");
    let lookups = metrics.all_calls().filter(|calls| calls.method == "Contains");
    let lookups = lookups.chain([&metrics.contains_batches]).map(|it| it.duration.cumulative());
    let lookups = lookups.reduce(|a, b| std::array::from_fn(|index| a[index] + b[index]));
    let disk = store.as_ref().and_then(|store| store.disk_counts());
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "kernel": Kernel::active().name(),
        "time": unix_seconds(SystemTime::now()),
        "uptime": metrics.started.elapsed().as_secs_f64(),
        "not_ready": app.why_not_ready(),
        "log_failing": disk.is_some_and(|disk| disk.log_failing),
        "filters": rows.len(),
        "troubled": rows.iter().filter(|row| !row.troubles.is_empty()).count(),
        "reserved_bytes": store.as_ref().map(|store| store.budget().used_bytes()),
        "budget_bytes": store.as_ref().map(|store| store.budget().limit_bytes()),
        "checked": metrics.keys_checked.get(),
        "maybes": metrics.maybes.get(),
        "inserted": metrics.keys_inserted.get(),
        "errors": errors.map(|(_, count)| count).sum::<u64>(),
        "false_absents": metrics.false_absents.get().0,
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
        "troubles": row.troubles.iter().map(|trouble| format!("{trouble:?}")).collect::<Value>(),
        "spec": spec.as_ref().map(|spec| json!({
            "capacity": spec.capacity,
            "target": spec.false_positive_rate,
            "retention": seconds(spec.retention),
            "rotate_every": seconds(spec.rotate_every),
            "no_grow": spec.no_grow,
        })),
        "memory_bytes": row.memory_bytes,
        "stats": row.stats.as_deref().map(stats),
        "sampled": measured(counts.sampled),
        "reported": measured(counts.reported),
        "false_absents": counts.false_absents,
        "checked": counts.checked,
        "maybes": counts.maybes,
        "inserted": counts.inserted,
        "rebuild": rebuild(&row.rebuild),
    })
}

fn stats(stats: &Stats) -> Value {
    let generations = stats.segments.chunk_by(|a, b| a.generation_end == b.generation_end);
    json!({
        "keys": stats.estimated_keys,
        "provisioned_keys": stats.provisioned_keys,
        "estimated": stats.estimated_false_positive_rate,
        "next_rotation": stats.next_rotation.map(unix_seconds),
        "generations": generations.map(generation).collect::<Value>(),
    })
}

fn generation(segments: &[SegmentStats]) -> Value {
    let sum = |field: fn(&SegmentStats) -> u64| segments.iter().map(field).sum::<u64>();
    json!({
        "end": segments[0].generation_end.map(unix_seconds),
        "expires": segments[0].expires_at.map(unix_seconds),
        "segments": segments.len(),
        "capacity": sum(|segment| segment.capacity),
        "keys": sum(|segment| segment.estimated_keys),
        "keys_past_capacity": sum(|segment| {
            segment.estimated_keys.saturating_sub(if segment.growth { 0 } else { segment.capacity })
        }),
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
        "next": status.next_run.map(unix_seconds),
    })
}
