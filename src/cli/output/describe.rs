//! A filter as JSON and as text, the same in every command.

use crate::client::{FilterInfo, RebuildFailure, RebuildRun, RebuildStatus};
use crate::filter::{KeyScopes, MeasuredRate, Spec, system_time};
use serde_json::{Value, json};

use super::removals;
use crate::cli::show;

/// The figures of an unavailable filter are `null`: a zero would read as an empty filter.
pub(crate) fn json(info: &FilterInfo) -> Value {
    let stats = info.stats.as_ref();
    json!({
        "name": info.name,
        "state": state(&info.unavailable),
        "unavailable_reason": info.unavailable,
        "spec": info.spec.as_ref().map(spec_json),
        "memory_bytes": stats.map(|stats| stats.memory_bytes),
        "reserved_bytes": stats.map(|stats| stats.reserved_bytes),
        "fill": stats.map(|stats| stats.fill),
        "estimated_keys": stats.map(|stats| stats.estimated_keys),
        "provisioned_keys": stats.map(|stats| stats.provisioned_keys),
        "fullest_share_load": info.fullest_share_load,
        "estimated_false_positive_rate": stats.map(|stats| stats.estimated_false_positive_rate),
        "sampled": stats.map(|_| measured_json(info.sampled)),
        "reported": stats.map(|_| measured_json(info.reported)),
        "false_absents": info.false_absents,
        "key_scopes": match info.key_scopes {
            KeyScopes::Empty => "empty",
            KeyScopes::Scoped => "scoped",
            KeyScopes::Unscoped => "unscoped",
            KeyScopes::Mixed => "mixed",
            KeyScopes::Unknown => "unknown",
        },
        "scope_mismatches": info.scope_mismatches,
        "next_rotation": stats.and_then(|stats| stats.next_rotation).map(show::time),
        "rotations": stats.map(|stats| stats.rotations),
        "growths": stats.map(|stats| stats.growths),
        "segment_count": stats.map(|stats| stats.segment_count),
        "removed_keys": stats.map(|stats| stats.removed_keys),
        "forgotten_scopes": stats.map(|stats| stats.forgotten_scopes),
        "removal_bytes": stats.map(|stats| stats.removal_bytes),
        "layers": stats.map(|stats| stats.layers),
        "layer_bytes": stats.map(|stats| stats.layer_bytes),
        "layer_false_positive_rate": stats.map(|stats| stats.layer_false_positive_rate),
        "expires_at": info.key.attributes.expires_at.and_then(system_time).map(show::time),
        "erasure": info.erasure.map(removals::erasure_json),
        "rebuild": rebuild_json(&info.rebuild),
    })
}

fn measured_json(measured: MeasuredRate) -> Value {
    json!({
        "false_positive_rate": measured.rate(),
        "false_positives": measured.false_positives,
        "keys": measured.keys,
    })
}

fn rebuild_json(status: &RebuildStatus) -> Value {
    let run = |RebuildRun { began, duration, rows }| json!({ "began": show::time(began), "duration_seconds": duration.as_secs_f64(), "rows": rows });
    let failure = |RebuildFailure { time, reason }: &RebuildFailure| json!({ "time": show::time(*time), "reason": reason });
    json!({
        "running": status.running.map(run),
        "last_success": status.last_success.map(run),
        "last_failure": status.last_failure.as_ref().map(failure),
        "failures": status.failures,
        "next_run": status.next_run.map(show::time),
        "warnings": status.warnings,
    })
}

pub(crate) fn spec_json(spec: &Spec) -> Value {
    json!({
        "capacity": spec.capacity,
        "false_positive_rate": spec.false_positive_rate,
        "retention_seconds": spec.retention.map(|span| span.as_secs_f64()),
        "rotate_every_seconds": spec.rotate_every.map(|span| span.as_secs_f64()),
        "layout": spec.layout.map(|layout| layout.to_string()),
        "no_grow": spec.no_grow,
        "shards": spec.shards,
        // A string, because many readers round numbers above 2^53.
        "seed": spec.seed.map(|seed| seed.to_string()),
    })
}

pub(crate) fn state(unavailable: &Option<String>) -> &'static str {
    if unavailable.is_some() { "unavailable" } else { "ready" }
}

/// The settings that decide a filter's size.
pub(crate) fn spec_fields(spec: &Spec) -> Vec<(&'static str, String)> {
    let mut fields = vec![
        ("capacity", show::count(spec.capacity)),
        ("target rate", show::rate(spec.false_positive_rate)),
        ("retention", retention(spec)),
    ];
    fields.extend(spec.rotate_every.map(|period| ("rotate every", show::duration(period))));
    fields.extend(spec.retention.and(spec.layout).map(|layout| ("layout", layout.to_string())));
    fields.push(("grows", if spec.no_grow { "no" } else { "yes" }.into()));
    fields
}

pub(crate) fn retention(spec: &Spec) -> String {
    spec.retention.map_or("for ever".into(), show::duration)
}

/// One line, which lets a person see that the flags were read as they were meant.
pub(crate) fn summary(info: &FilterInfo) -> String {
    let mut parts = Vec::new();
    if let Some(spec) = &info.spec {
        let rate = show::rate(spec.false_positive_rate);
        parts.push(format!("{} keys at {rate}", show::count(spec.capacity)));
        parts.extend(spec.retention.map(|span| format!("kept for {}", show::duration(span))));
        parts.extend(spec.has_slots().then(|| "in slots".into()));
        parts.extend(spec.no_grow.then(|| "no growth".into()));
        parts.extend(spec.shards.map(|shards| format!("{shards} shards")));
    }
    let reserved = info.stats.as_ref().map(|stats| show::bytes(stats.reserved_bytes));
    parts.extend(reserved.map(|bytes| format!("{bytes} reserved")));
    parts.extend(info.unavailable.as_ref().map(|reason| format!("unavailable: {reason}")));
    format!("{} ({})", info.name, parts.join(", "))
}
