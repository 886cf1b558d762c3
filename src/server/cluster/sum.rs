//! One description of a filter from those of its shares.

use prost_types::{Duration, Timestamp};

use crate::proto::{
    FilterInfo, FilterSpec, FilterState, FilterStats, MeasuredRate, RebuildRun, RebuildStatus,
};

/// More would not fit in the 4 MiB that clients take.
const SEGMENTS_SHOWN: usize = 16_384;

/// The shares are in the order of their partitions, with `None` where one lacks the filter.
pub(super) fn add_up(shares: Vec<Option<FilterInfo>>) -> Option<FilterInfo> {
    let problem = shares.iter().enumerate().find_map(|(partition, share)| match share {
        None => Some(format!(
            "partition {partition} lacks it: repeat the create, restore or drop that failed"
        )),
        Some(info) if info.state() == FilterState::Ready => None,
        Some(info) => Some(format!("in partition {partition}, {}", info.unavailable_reason)),
    });
    let (count, mut present) = (shares.len(), shares.into_iter().flatten());
    let mut sum = present.next()?;
    for share in present {
        if let Some((sum, share)) = sum.spec.as_mut().zip(share.spec) {
            sum.capacity = sum.capacity.saturating_add(share.capacity);
            // After a change that reached only some, the shortest is all that holds for every key.
            let lasts = |spec: &FilterSpec| {
                spec.retention.map_or((i64::MAX, 0), |it| (it.seconds, it.nanos))
            };
            if lasts(&share) < lasts(sum) {
                (sum.retention, sum.rotate_every) = (share.retention, share.rotate_every);
            }
        }
        sum.stats = sum.stats.zip(share.stats).map(|(sum, share)| add_stats(sum, share));
        sum.rebuild = sum.rebuild.zip(share.rebuild).map(|(sum, share)| add_rebuilds(sum, share));
        sum.sampled = sum.sampled.zip(share.sampled).map(add_rates);
        sum.reported = sum.reported.zip(share.reported).map(add_rates);
        sum.false_absents = sum.false_absents.saturating_add(share.false_absents);
    }
    if let Some(stats) = &mut sum.stats {
        // A key is looked up in one share, and in each as often.
        stats.estimated_false_positive_rate /= count as f64;
        stats.segments.truncate(SEGMENTS_SHOWN);
    }
    let Some(unavailable_reason) = problem else { return Some(sum) };
    let state = FilterState::Unavailable.into();
    Some(FilterInfo {
        state,
        unavailable_reason,
        stats: None,
        sampled: None,
        reported: None,
        ..sum
    })
}

fn add_stats(mut sum: FilterStats, share: FilterStats) -> FilterStats {
    let [bytes, more] = [sum.memory_bytes, share.memory_bytes].map(|bytes| bytes as f64);
    sum.fill = (sum.fill * bytes + share.fill * more) / (bytes + more).max(1.0);
    sum.estimated_false_positive_rate += share.estimated_false_positive_rate;
    sum.rotations = sum.rotations.max(share.rotations);
    sum.segment_count = sum.segment_count.saturating_add(share.segment_count);
    for (sum, share) in [
        (&mut sum.memory_bytes, share.memory_bytes),
        (&mut sum.reserved_bytes, share.reserved_bytes),
        (&mut sum.estimated_keys, share.estimated_keys),
        (&mut sum.provisioned_keys, share.provisioned_keys),
        (&mut sum.growths, share.growths),
    ] {
        *sum = sum.saturating_add(share);
    }
    sum.segments.extend(share.segments);
    sum
}

fn add_rates((sum, share): (MeasuredRate, MeasuredRate)) -> MeasuredRate {
    MeasuredRate {
        keys: sum.keys.saturating_add(share.keys),
        false_positives: sum.false_positives.saturating_add(share.false_positives),
    }
}

/// It runs while any share's does, and has succeeded only if all have.
fn add_rebuilds(sum: RebuildStatus, share: RebuildStatus) -> RebuildStatus {
    let add_runs = |(sum, share): (RebuildRun, RebuildRun)| RebuildRun {
        began: [sum.began, share.began].into_iter().flatten().min_by_key(order),
        duration: [sum.duration, share.duration]
            .into_iter()
            .flatten()
            .max_by_key(|it: &Duration| (it.seconds, it.nanos)),
        rows: sum.rows.saturating_add(share.rows),
    };
    RebuildStatus {
        running: sum.running.zip(share.running).map(add_runs).or(sum.running).or(share.running),
        last_success: sum.last_success.zip(share.last_success).map(add_runs),
        failures: sum.failures.max(share.failures),
        next_run: [sum.next_run, share.next_run].into_iter().flatten().min_by_key(order),
        ..if sum.last_failure_time.is_some() { sum } else { share }
    }
}

pub(super) fn order(time: &Timestamp) -> (i64, i32) {
    (time.seconds, time.nanos)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_with_different_retentions_show_the_shortest() {
        let share = |seconds: Option<i64>| {
            let retention = seconds.map(|seconds| Duration { seconds, nanos: 0 });
            let spec = Some(FilterSpec { retention, ..Default::default() });
            Some(FilterInfo { spec, ..Default::default() })
        };
        let sum = add_up([None, Some(20), Some(10), None].map(share).into()).unwrap();
        assert_eq!(sum.spec.unwrap().retention.unwrap().seconds, 10);
    }
}
