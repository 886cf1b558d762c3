//! `bloomgate info`.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Error, Global, describe, output, show};
use crate::cli::args::lookup_target::LookupTarget;
use crate::cli::output::removals;
use crate::client::{FilterInfo, RebuildFailure, RebuildRun, RebuildStatus};
use crate::filter::{Attributes, KeyScopes, MeasuredRate, SegmentStats, system_time};

const COLUMNS: [&str; 8] =
    ["SEGMENT", "CAPACITY", "KEYS", "FILL", "RATE", "MEMORY", "SHARDS", "EXPIRES"];

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter
    #[arg(required_unless_present = "file")]
    name: Option<String>,
    /// Describe this export, with no server; - is standard input
    #[arg(long, value_name = "EXPORT", conflicts_with = "name")]
    pub(super) file: Option<PathBuf>,
}

pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let target = match &args.file {
        Some(file) => LookupTarget::export(file, "info --file -").await?,
        None => LookupTarget::named(&[&args.name.unwrap_or_default()], global).await?,
    };
    let info = target.info(0).await?;
    let segments = info.stats.as_ref().map(|stats| &stats.segments);
    let mut json = describe::json(&info);
    json["segments"] =
        segments.map_or(Value::Null, |segments| segments.iter().map(segment_json).collect());
    let mut text = output::fields(fields(&info));
    if let Some(segments) = segments.filter(|segments| !segments.is_empty()) {
        text += "\n\n";
        text += &output::titled_table(&COLUMNS, segments.iter().map(segment_row));
    }
    global.print(&json, &text)
}

fn fields(info: &FilterInfo) -> Vec<(&'static str, String)> {
    let mut fields =
        vec![("name", info.name.clone()), ("state", describe::state(&info.unavailable).into())];
    fields.extend(info.unavailable.clone().map(|reason| ("reason", reason)));
    if let Some(spec) = &info.spec {
        fields.extend(describe::spec_fields(spec));
        fields.extend(spec.shards.map(|shards| ("shards", shards.to_string())));
        fields.extend(spec.seed.map(|seed| ("seed", seed.to_string())));
    }
    if let Some(stats) = &info.stats {
        fields.extend([
            ("estimated keys", show::count(stats.estimated_keys)),
            ("sized for", show::count(stats.provisioned_keys)),
        ]);
        fields.extend(info.fullest_share_load.map(|load| {
            ("fullest share", format!("{} of the keys that it is sized for", percent(load)))
        }));
        fields.extend([
            ("estimated rate", show::rate(stats.estimated_false_positive_rate)),
            ("sampled rate", sampled(info.sampled)),
            ("reported rate", measured(info.reported).unwrap_or("no recent reports".into())),
            ("false absents", show::count(info.false_absents)),
            ("fill", percent(stats.fill)),
            ("memory", show::bytes(stats.memory_bytes)),
            ("reserved", show::bytes(stats.reserved_bytes)),
            ("growths", show::count(stats.growths)),
        ]);
        fields.extend(scope_fields(info));
        if let Some(next) = stats.next_rotation {
            fields.push(("rotations", show::count(stats.rotations)));
            fields.push(("next rotation", show::time(next)));
        }
        if stats.removed_keys > 0 || stats.forgotten_scopes > 0 || stats.removal_bytes > 0 {
            fields.extend([
                ("removed keys", show::count(stats.removed_keys)),
                ("forgotten scopes", show::count(stats.forgotten_scopes)),
                ("removal memory", show::bytes(stats.removal_bytes)),
            ]);
        }
        if stats.layer_bytes > 0 {
            fields.extend([
                ("layers", show::count(stats.layers)),
                ("layer memory", show::bytes(stats.layer_bytes)),
                ("layer rate", show::rate(stats.layer_false_positive_rate)),
            ]);
        }
    }
    let Attributes { key, expires_at, .. } = &info.key.attributes;
    fields.extend(key.as_ref().map(|key| ("Redis key", format!("\"{}\"", key.escape_ascii()))));
    fields.extend(expires_at.and_then(system_time).map(|time| ("expires", show::time(time))));
    fields.extend(info.erasure.map(|erasure| ("forgotten bits", removals::erasure(erasure))));
    fields.extend(rebuild_fields(&info.rebuild));
    fields
}

fn scope_fields(info: &FilterInfo) -> Vec<(&'static str, String)> {
    let (kinds, mistake) = match info.key_scopes {
        KeyScopes::Scoped => ("every key has one", "without one; send the keys' scope"),
        KeyScopes::Unscoped => ("no key has one", "with one; leave the scope out"),
        KeyScopes::Mixed => ("some keys have one", ""),
        KeyScopes::Empty | KeyScopes::Unknown => return Vec::new(),
    };
    let mut fields = vec![("scopes", kinds.into())];
    if info.scope_mismatches > 0 {
        let keys = show::counted(info.scope_mismatches, "key");
        fields.push(("wrong scope", format!("{keys} looked up {mistake}")));
    }
    fields
}

/// A rate, with the counts that it comes from.
fn measured(measured: MeasuredRate) -> Option<String> {
    let (found, keys) = (show::count(measured.false_positives), show::count(measured.keys));
    Some(format!("{} ({found} of {keys})", show::rate(measured.rate()?)))
}

/// With fewer than ten false positives, only an upper bound on the rate is shown.
fn sampled(sampled: MeasuredRate) -> String {
    if sampled.keys == 0 || sampled.false_positives >= 10 {
        return measured(sampled).unwrap_or("not yet".into());
    }
    let (found, keys) = (sampled.false_positives, show::count(sampled.keys));
    format!("under {} ({found} of {keys})", show::rate(*sampled.bounds().end()))
}

fn rebuild_fields(status: &RebuildStatus) -> impl Iterator<Item = (&'static str, String)> {
    let run = |RebuildRun { began, duration, rows }| {
        let duration = show::duration(Duration::from_millis(duration.as_millis() as u64));
        format!("{} in {duration}, from {}", show::counted(rows, "row"), show::time(began))
    };
    let failure = |RebuildFailure { time, reason }: &RebuildFailure| {
        format!("{}: {}", show::time(*time), reason.replace(char::is_control, " "))
    };
    let fields = [
        ("rebuilding", status.running.map(run)),
        ("last rebuild", status.last_success.map(run)),
        ("rebuild failed", status.last_failure.as_ref().map(failure)),
        ("rebuild failures", (status.failures > 0).then(|| show::count(status.failures))),
        ("next rebuild", status.next_run.map(show::time)),
    ];
    let warnings = status.warnings.iter().map(|text| text.replace(char::is_control, " "));
    let fields = fields.into_iter().filter_map(|(label, value)| Some((label, value?)));
    fields.chain(warnings.map(|warning| ("source warning", warning)))
}

fn percent(fill: f64) -> String {
    format!("{:.1}%", fill * 100.0)
}

fn segment_row(segment: &SegmentStats) -> Vec<String> {
    vec![
        if segment.growth { "growth" } else { "base" }.into(),
        show::count(segment.capacity),
        show::count(segment.estimated_keys),
        percent(segment.fill),
        show::rate(segment.estimated_false_positive_rate),
        show::bytes(segment.memory_bytes),
        segment.shards.to_string(),
        segment.expires_at.map_or("never".into(), show::time),
    ]
}

fn segment_json(segment: &SegmentStats) -> Value {
    json!({
        "generation_end": segment.generation_end.map(show::time),
        "expires_at": segment.expires_at.map(show::time),
        "growth": segment.growth,
        "capacity": segment.capacity,
        "shards": segment.shards,
        "blocks_per_key": segment.blocks_per_key,
        "memory_bytes": segment.memory_bytes,
        "fill": segment.fill,
        "estimated_keys": segment.estimated_keys,
        "estimated_false_positive_rate": segment.estimated_false_positive_rate,
    })
}
