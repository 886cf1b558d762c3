//! One description of a filter, from those of its parts in each partition.
//!
//! Counts are added up. Rates and fills are the worst part's: all the keys of a scope are in one
//! partition, so its callers see that partition's rate, and a mean would hide it.

use std::time::Duration;

use crate::filter::{KeyScopes, MeasuredRate, Spec, Stats};
use crate::model::{FilterInfo, RebuildRun, RebuildStatus};
use crate::proto;
use crate::proto::spread::Failure;
use crate::service::Error;
use crate::service::describe::SEGMENTS_SHOWN;

/// The parts are in the order of their partitions, with `None` where one lacks the filter.
pub(crate) fn add_up(
    parts: impl IntoIterator<Item = Option<proto::FilterInfo>>,
) -> Result<FilterInfo, Error> {
    let parts = parts.into_iter().map(|part| part.map(proto::FilterInfo::into_info).transpose());
    let parts = parts.collect::<Result<Vec<_>, _>>();
    let parts = parts.map_err(|cause| Error::of_reply(format!("a description whose {cause}")))?;
    let unavailable = parts.iter().enumerate().find_map(|(partition, part)| match part {
        None => Some(format!(
            "partition {partition} lacks it: repeat the create, restore or drop that failed"
        )),
        Some(info) => Some(format!("in partition {partition}, {}", info.unavailable.as_ref()?)),
    });
    let loads = parts.iter().flatten().filter_map(|part| part.stats.as_ref().map(load));
    let fullest_share_load = loads.reduce(f64::max);
    let is_partial = parts.iter().any(Option::is_none);
    let mut present = parts.into_iter().flatten();
    let mut sum = present.next().ok_or_else(|| Error::of_reply("no description".into()))?;
    for part in present {
        if let Some((sum, part)) = sum.spec.as_mut().zip(part.spec) {
            sum.capacity = sum.capacity.saturating_add(part.capacity);
            // After a change that reached only some, the shortest is all that holds for every key.
            let lasts = |spec: &Spec| spec.retention.unwrap_or(Duration::MAX);
            if lasts(&part) < lasts(sum) {
                (sum.retention, sum.rotate_every) = (part.retention, part.rotate_every);
            }
        }
        sum.stats = sum.stats.zip(part.stats).map(|(sum, part)| add_stats(sum, part));
        sum.rebuild = add_rebuilds(sum.rebuild, part.rebuild);
        sum.sampled = worse_rate(sum.sampled, part.sampled);
        sum.reported = worse_rate(sum.reported, part.reported);
        sum.erasure = sum.erasure.max(part.erasure);
        sum.key.own_items = sum.key.own_items.saturating_add(part.key.own_items);
        sum.key.expiry = sum.key.expiry.into_iter().chain(part.key.expiry).min();
        sum.false_absents = sum.false_absents.saturating_add(part.false_absents);
        sum.key_scopes = sum.key_scopes.and(part.key_scopes);
        sum.scope_mismatches = sum.scope_mismatches.saturating_add(part.scope_mismatches);
    }
    if unavailable.is_some() {
        sum.key_scopes = KeyScopes::Unknown;
    }
    // A partition counts by its own keys, and another may have the kind that it lacks.
    if sum.key_scopes.lacking().is_none() {
        sum.scope_mismatches = 0;
    }
    if unavailable.is_some() {
        let (stats, sampled, reported, erasure) = Default::default();
        return Ok(FilterInfo {
            unavailable,
            stats,
            sampled,
            reported,
            erasure,
            is_partial,
            ..sum
        });
    }
    sum.stats.iter_mut().for_each(|stats| stats.segments.truncate(SEGMENTS_SHOWN));
    Ok(FilterInfo { fullest_share_load, ..sum })
}

fn load(stats: &Stats) -> f64 {
    stats.estimated_keys as f64 / stats.provisioned_keys.max(1) as f64
}

fn add_stats(mut sum: Stats, part: Stats) -> Stats {
    sum.fill = sum.fill.max(part.fill);
    sum.estimated_false_positive_rate =
        sum.estimated_false_positive_rate.max(part.estimated_false_positive_rate);
    sum.layer_false_positive_rate =
        sum.layer_false_positive_rate.max(part.layer_false_positive_rate);
    sum.rotations = sum.rotations.max(part.rotations);
    sum.segment_count = sum.segment_count.saturating_add(part.segment_count);
    for (sum, part) in [
        (&mut sum.memory_bytes, part.memory_bytes),
        (&mut sum.reserved_bytes, part.reserved_bytes),
        (&mut sum.estimated_keys, part.estimated_keys),
        (&mut sum.provisioned_keys, part.provisioned_keys),
        (&mut sum.growths, part.growths),
        (&mut sum.removed_keys, part.removed_keys),
        (&mut sum.forgotten_scopes, part.forgotten_scopes),
        (&mut sum.removal_bytes, part.removal_bytes),
        (&mut sum.layers, part.layers),
        (&mut sum.layer_bytes, part.layer_bytes),
    ] {
        *sum = sum.saturating_add(part);
    }
    sum.segments.extend(part.segments);
    sum
}

/// The one that is surely higher, so that one false positive in three keys does not hide a
/// thousand in ten thousand. Where the counts are too small to tell, the one that seems higher.
fn worse_rate(one: MeasuredRate, other: MeasuredRate) -> MeasuredRate {
    let rank = |rate: MeasuredRate| (*rate.bounds().start(), rate.rate(), rate.keys);
    if rank(other) > rank(one) { other } else { one }
}

/// A rebuild runs while any partition's does, and has succeeded only if all have.
fn add_rebuilds(sum: RebuildStatus, part: RebuildStatus) -> RebuildStatus {
    let add_runs = |(sum, part): (RebuildRun, RebuildRun)| RebuildRun {
        began: sum.began.min(part.began),
        duration: sum.duration.max(part.duration),
        rows: sum.rows.saturating_add(part.rows),
    };
    RebuildStatus {
        running: sum.running.zip(part.running).map(add_runs).or(sum.running).or(part.running),
        last_success: sum.last_success.zip(part.last_success).map(add_runs),
        last_failure: sum.last_failure.or(part.last_failure),
        failures: sum.failures.max(part.failures),
        next_run: sum.next_run.into_iter().chain(part.next_run).min(),
        // Every partition reads the whole source.
        warnings: if sum.warnings.is_empty() { part.warnings } else { sum.warnings },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_with_different_retentions_show_the_shortest() {
        let part = |seconds: Option<i64>| {
            let retention = seconds.map(|seconds| prost_types::Duration { seconds, nanos: 0 });
            let spec = Some(proto::FilterSpec { retention, ..Default::default() });
            Some(proto::FilterInfo { spec, ..Default::default() })
        };
        let sum = add_up([None, Some(20), Some(10), None].map(part)).unwrap();
        assert_eq!(sum.spec.unwrap().retention, Some(Duration::from_secs(10)));
    }

    #[test]
    fn a_measured_rate_is_that_of_the_part_that_is_surely_worst() {
        let worst = |counts: &[(u64, u64)]| {
            let part = |&(false_positives, keys): &(u64, u64)| {
                let rate = Some(proto::MeasuredRate { keys, false_positives });
                Some(proto::FilterInfo {
                    state: proto::FilterState::Ready.into(),
                    sampled: rate,
                    reported: rate,
                    ..Default::default()
                })
            };
            let sum = add_up(counts.iter().map(part)).unwrap();
            assert_eq!(sum.sampled, sum.reported);
            (sum.sampled.false_positives, sum.sampled.keys)
        };
        assert_eq!(worst(&[(0, 10_000), (220, 10_000), (3, 10_000)]), (220, 10_000));
        assert_eq!(worst(&[(1, 3), (1_000, 10_000)]), (1_000, 10_000));
        assert_eq!(worst(&[(0, 0), (0, 500), (0, 0)]), (0, 500));
        assert_eq!(worst(&[(0, 500), (1, 400)]), (1, 400));
    }
}
