//! One description of a filter from those of its shares.
//!
//! Counts are added up. Rates and fills are the worst share's: all the keys of a scope are in one
//! share, so its callers see that share's rate, and a mean would hide it.

use prost_types::{Duration, Timestamp};

use crate::proto::{
    FilterInfo, FilterSpec, FilterState, FilterStats, MeasuredRate, RebuildRun, RebuildStatus,
};

/// More would not fit in the 4 MiB that clients take.
const SEGMENTS_SHOWN: usize = 16_384;

/// The shares are in the order of their partitions, with `None` where one lacks the filter.
pub(crate) fn add_up(shares: Vec<Option<FilterInfo>>) -> Option<FilterInfo> {
    let problem = shares.iter().enumerate().find_map(|(partition, share)| match share {
        None => Some(format!(
            "partition {partition} lacks it: repeat the create, restore or drop that failed"
        )),
        Some(info) if info.state() == FilterState::Ready => None,
        Some(info) => Some(format!("in partition {partition}, {}", info.unavailable_reason)),
    });
    let loads = shares.iter().flatten().filter_map(|share| share.stats.as_ref().map(load));
    let fullest_share_load = loads.reduce(f64::max);
    let mut present = shares.into_iter().flatten();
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
        sum.sampled = sum.sampled.zip(share.sampled).map(worse_rate);
        sum.reported = sum.reported.zip(share.reported).map(worse_rate);
        sum.false_absents = sum.false_absents.saturating_add(share.false_absents);
    }
    if let Some(stats) = &mut sum.stats {
        stats.fullest_share_load = fullest_share_load;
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

fn load(stats: &FilterStats) -> f64 {
    stats.estimated_keys as f64 / stats.provisioned_keys.max(1) as f64
}

fn add_stats(mut sum: FilterStats, share: FilterStats) -> FilterStats {
    sum.fill = sum.fill.max(share.fill);
    sum.estimated_false_positive_rate =
        sum.estimated_false_positive_rate.max(share.estimated_false_positive_rate);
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

/// The one that is surely higher, so that one false positive in three keys does not hide a
/// thousand in ten thousand. Where the counts are too small to tell, the one that seems higher.
fn worse_rate((one, other): (MeasuredRate, MeasuredRate)) -> MeasuredRate {
    let rank = |rate: MeasuredRate| {
        let measured = rate.into_rate();
        (*measured.bounds().start(), measured.rate(), measured.keys)
    };
    if rank(other) > rank(one) { other } else { one }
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

pub(crate) fn order(time: &Timestamp) -> (i64, i32) {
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

    #[test]
    fn a_measured_rate_is_that_of_the_share_that_is_surely_worst() {
        let worst = |counts: &[(u64, u64)]| {
            let share = |&(false_positives, keys): &(u64, u64)| {
                let rate = Some(MeasuredRate { keys, false_positives });
                Some(FilterInfo {
                    state: FilterState::Ready.into(),
                    sampled: rate,
                    reported: rate,
                    ..Default::default()
                })
            };
            let sum = add_up(counts.iter().map(share).collect()).unwrap();
            assert_eq!(sum.sampled, sum.reported);
            sum.sampled.map(|it| (it.false_positives, it.keys)).unwrap()
        };
        assert_eq!(worst(&[(0, 10_000), (220, 10_000), (3, 10_000)]), (220, 10_000));
        assert_eq!(worst(&[(1, 3), (1_000, 10_000)]), (1_000, 10_000));
        assert_eq!(worst(&[(0, 0), (0, 500), (0, 0)]), (0, 500));
        assert_eq!(worst(&[(0, 500), (1, 400)]), (1, 400));
    }
}
