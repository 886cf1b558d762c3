use std::collections::BTreeSet;

use super::*;
use crate::limits::SEGMENTS_MAX;

#[test]
fn a_large_batch_is_split_across_segments() {
    let filter = holding(&plain(100), 0..1000);
    let keys: Vec<_> =
        filter.live.get().entries.iter().map(|entry| entry.segment.room.keys()).collect();
    assert!(keys[0] == 100 && keys.len() == 2, "{keys:?}");
    assert_eq!(found(&filter, 0..1000), 1000);
    assert!(rate(&filter) < 0.01);
}

#[test]
fn keys_that_are_already_there_take_no_room() {
    let filter = create(&plain(1000));
    filter.insert_batch("", &[7_u64; 5000], None, at(0)).unwrap();
    assert_eq!(filter.stats(at(0)).estimated_keys, 1);
    for _ in 0..10 {
        insert(&filter, 0..1000, at(0));
    }
    assert_eq!(filter.stats(at(0)).segments.len(), 1);
}

#[test]
fn without_growth_keys_are_still_taken_and_the_true_rate_is_reported() {
    let spec = plain(200_000);
    let tight = MemoryBudget::new(Plan::new(&spec).unwrap().reserved_bytes());
    let no_grow = create(&spec.clone().with_no_grow(true));
    for filter in [no_grow, Filter::new(&spec, &tight, at(0)).unwrap()] {
        let before = filter.stats(at(0)).memory_bytes;
        insert(&filter, 0..600_000, at(0));
        assert_eq!(found(&filter, 0..600_000), 600_000);
        let stats = filter.stats(at(0));
        assert_eq!(stats.memory_bytes, before);
        assert!(rate(&filter) > 0.3);
        assert!((stats.estimated_false_positive_rate / rate(&filter) - 1.0).abs() < 0.05);
        assert!((stats.estimated_keys as f64 / 600_000.0 - 1.0).abs() < 0.02);
    }
}

#[test]
fn growth_resumes_when_memory_returns() {
    let spec = plain(2000);
    let hog = Spec::new(1_000_000);
    let bytes = |spec| Plan::new(spec).unwrap().reserved_bytes();
    let budget = MemoryBudget::new(bytes(&spec) + bytes(&hog));
    let hog = Filter::new(&hog, &budget, at(0)).unwrap();
    let filter = Filter::new(&spec, &budget, at(0)).unwrap();
    insert(&filter, 0..2500, at(0));
    assert_eq!(filter.stats(at(0)).growths, 0);
    drop(hog);
    filter.maintain(at(0));
    insert(&filter, 2500..3000, at(0));
    assert_eq!(filter.stats(at(0)).growths, 1);
    drop(filter);
    assert_eq!(budget.used_bytes(), 0);
}

#[test]
fn the_burstiest_traffic_fits_in_the_reservation_without_growth() {
    let spec = windowed(40_000).with_false_positive_rate(0.01);
    let plan = Plan::new(&spec).unwrap();
    let filter = Filter::new(&spec, &MemoryBudget::new(plan.reserved_bytes()), at(0)).unwrap();
    for hour in 0..4 {
        insert(&filter, hour..hour + 1, at(hour as Millis * HOUR));
    }
    insert(&filter, 4..50_000, at(4 * HOUR));
    let stats = filter.stats(at(4 * HOUR));
    assert_eq!((stats.segments.len(), stats.growths), (9, 0));
    assert!(stats.segments.iter().all(|segment| segment.estimated_keys < 10_020));
    assert!(rate(&filter) < 0.01);
}

#[test]
fn a_filter_that_cannot_grow_never_rotates_early() {
    for layout in layouts() {
        let filter = create(&windowed_in(layout, 400).with_no_grow(true));
        for hour in 0..20 {
            let now = at(hour as Millis * HOUR);
            insert(&filter, hour * 1000..(hour + 1) * 1000, now);
            let kept = hour.saturating_sub(4) * 1000..(hour + 1) * 1000;
            assert_eq!(found_at(&filter, kept.clone(), now), kept.count());
            let stats = filter.stats(now);
            assert!(stats.segments.len() <= 9 && stats.growths == 0);
        }
    }
}

#[test]
fn a_filter_that_cannot_grow_uses_all_its_reserved_memory_before_it_overfills() {
    let spec = windowed(40_000).with_false_positive_rate(0.01).with_no_grow(true);
    let reserved = Plan::new(&spec).unwrap().reserved_bytes();
    let filter = Filter::new(&spec, &MemoryBudget::new(reserved), at(0)).unwrap();
    insert(&filter, 0..40_000, at(0));
    insert(&filter, 40_000..80_000, at(4 * HOUR));
    assert_eq!(filter.stats(at(4 * HOUR)).segment_count, 8);
    assert!(rate(&filter) < 0.017);

    // However it is flooded, each later generation gets a segment of its own and leaves on time.
    for hour in 5..20 {
        insert(&filter, hour << 20..(hour << 20) + 70_000, at(hour as Millis * HOUR));
        let live = filter.live.get();
        let ends: BTreeSet<_> = live.entries.iter().map(|entry| entry.generation.end).collect();
        assert_eq!(ends.len() as u64, (hour - 3).min(5));
    }
}

#[test]
fn expired_growth_gives_its_share_of_the_rate_back() {
    let filter = create(&windowed(4000).with_false_positive_rate(0.01));
    let growth_rate = |hour: u64| {
        insert(&filter, hour << 20..(hour << 20) + 6000, at(hour as Millis * HOUR));
        filter.live.get().entries.last().unwrap().segment.sizing.rate
    };
    assert_eq!(growth_rate(0), growth_rate(10));
    assert_eq!(filter.stats(at(0)).growths, 2);
}

#[test]
fn at_the_segment_limit_keys_are_still_kept() {
    // Each jump of the clock opens another generation.
    let filter = create(&windowed(100_000));
    let keys = SEGMENTS_MAX as u64 + 50;
    for key in 0..keys {
        insert(&filter, key..key + 1, Now { wall: START + key as Millis * HOUR, steady: START });
    }
    assert_eq!(filter.stats(at(0)).segments.len(), SEGMENTS_MAX);
    assert_eq!(found_at(&filter, 0..keys, at(4 * HOUR)) as u64, keys);
}

#[test]
fn clearing_needs_no_spare_memory_and_undoes_growth() {
    let spec = plain(1000);
    let bytes = Plan::new(&spec).unwrap().reserved_bytes();
    for limit in [bytes, u64::MAX] {
        let budget = MemoryBudget::new(limit);
        let filter = Filter::new(&spec, &budget, at(0)).unwrap();
        insert(&filter, 0..5000, at(0));
        filter.clear(at(0));
        assert_eq!(found(&filter, 0..5000), 0);
        assert_eq!((filter.stats(at(0)).memory_bytes, budget.used_bytes()), (bytes, bytes));
    }
}

#[test]
fn allowing_growth_later_keeps_the_target() {
    let filter = holding(&plain(50_000).with_no_grow(true), 0..50_000);
    filter.update(&filter.spec().with_no_grow(false), at(0)).unwrap();
    insert(&filter, 50_000..1_000_000, at(0));
    let entries = filter.live.get().entries.clone();
    assert!(entries.len() > 3);
    assert!(entries.iter().map(|entry| entry.segment.sizing.rate).sum::<f64>() < 0.01);
}

#[test]
fn the_plan_predicts_the_filter() {
    let plain = plain(40_000);
    let window = plain.clone().with_retention(hours(4));
    let slots = window.clone().with_layout(Layout::Slots);
    for spec in
        [plain, window, slots].into_iter().flat_map(|it| [it.clone(), it.with_no_grow(true)])
    {
        for multiple in [1, 2, 10] {
            let filter = create(&spec);
            let (rounds, keys) = if spec.retention.is_some() { (20, 10_000) } else { (1, 40_000) };
            let keys = keys * u64::from(multiple);
            for round in 0..rounds {
                filter.maintain(at(round as Millis * HOUR));
                insert(&filter, round * keys..(round + 1) * keys, at(round as Millis * HOUR));
            }
            let expected = Plan::new(&spec).unwrap().project(multiple);
            let ratios = [
                rate(&filter) / expected.false_positive_rate,
                filter.stats(at(0)).memory_bytes as f64 / expected.memory_bytes as f64,
            ];
            assert!(
                ratios.iter().all(|ratio| (0.8..1.2).contains(ratio)),
                "{spec:?} x{multiple}: {ratios:?}"
            );
        }
    }
}
