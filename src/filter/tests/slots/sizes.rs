//! The memory that slots take, and what their statistics say.

use super::*;

#[test]
fn one_percent_with_25_generations_reserves_at_most_23_bits_per_live_key() {
    // The second has all of a window's keys in one generation.
    for keys_by_hour in
        [[10_000; 25], std::array::from_fn(|nth| if nth == 0 { 249_976 } else { 1 })]
    {
        let (filter, mut next) = (create(&hourly(25, 240_000)), 0);
        for (nth, keys) in (0..75).zip(keys_by_hour.into_iter().cycle()) {
            filter.maintain(hour(nth));
            insert(&filter, next..next + keys, hour(nth));
            next += keys;
        }
        assert_eq!(found(&filter, next - 250_000..next), 250_000);
        let stats = filter.stats(hour(74));
        let bits = (stats.reserved_bytes * 8) as f64 / 250_000.0;
        assert!(bits <= 23.0 && rate(&filter) < 0.01, "{bits} bits, at {}", rate(&filter));
        assert_eq!(stats.growths, 0);
    }
}

#[test]
fn traffic_within_capacity_opens_no_growth_table() {
    let small = [2, 5, 7, 25, 31, 127].into_iter().flat_map(|it| [(it, 1), (it, 3000)]);
    for (generations, keys) in small.chain([(721, 3000), (5, 50_000), (25, 120_000)]) {
        for target in [0.1, 0.01, 1e-3, 1e-4, 1e-9] {
            let keys = u64::div_ceil(keys, generations);
            let spec =
                hourly(generations, keys * (generations - 1)).with_false_positive_rate(target);
            let filter = create(&spec);
            // The most keys spill in the second window, behind a first that found the table empty.
            play(&filter, 0..3 * generations, keys);
            assert_eq!(filter.stats(at(0)).growths, 0, "{spec:?}");
        }
    }
}

#[test]
fn keys_that_are_seen_again_take_no_more_room() {
    let filter = holding(&hourly(25, 24_000), 0..25_000);
    let before = filter.stats(at(0));
    for nth in 1..60 {
        filter.maintain(hour(nth));
        insert(&filter, 0..25_000, hour(nth));
    }
    let after = filter.stats(hour(59));
    assert_eq!(
        (after.memory_bytes, after.estimated_keys),
        (before.memory_bytes, before.estimated_keys)
    );
    assert_eq!(found_at(&filter, 0..25_000, hour(59 + 24)), 25_000);
}

#[test]
fn each_generation_counts_the_keys_that_it_saw_last() {
    let filter = create(&strict(1000));
    play(&filter, 0..3, 300);
    insert(&filter, 0..100, hour(2));
    let keys_by_end = |now| {
        filter.maintain(now);
        let stats = filter.stats(now);
        let sum = |of: fn(&SegmentStats) -> u64| stats.segments.iter().map(of).sum::<u64>();
        assert_eq!(sum(|it| it.memory_bytes), stats.memory_bytes);
        assert_eq!(sum(|it| it.estimated_keys), stats.estimated_keys);
        let row = |it: &SegmentStats| {
            assert_eq!(it.expires_at, it.generation_end.map(|end| end + hours(4)));
            ((unix_millis(it.generation_end.unwrap()) - START) / HOUR, it.growth, it.estimated_keys)
        };
        stats.segments.iter().map(row).collect::<Vec<_>>()
    };
    assert_eq!(keys_by_end(hour(2)), [(1, false, 200), (2, false, 300), (3, false, 400)]);
    assert_eq!(keys_by_end(hour(5)), [(2, false, 300), (3, false, 400)]);

    insert(&filter, 1000..6000, hour(5));
    let [_, _, (6, false, in_base), (6, true, in_growth)] = keys_by_end(hour(5))[..] else {
        panic!("{:?}", keys_by_end(hour(5)));
    };
    assert_eq!(in_base + in_growth, 5000);
}

#[test]
fn the_plan_predicts_a_chain_of_many_generations() {
    for (generations, target) in [(25, 0.1), (25, 0.01), (25, 0.001), (201, 0.01)] {
        let spec = hourly(generations, 24_000).with_false_positive_rate(target);
        let (plan, filter) = (Plan::new(&spec).unwrap(), create(&spec));
        assert_eq!(filter.memory_bytes(), plan.initial_bytes());
        assert_eq!(filter.reserved_bytes(), plan.reserved_bytes());
        play(&filter, 0..3 * generations, 24_000 / (generations - 1));
        let (stats, expected) = (filter.stats(hour(3 * generations - 1)), plan.project(1));
        let ratios = [
            stats.estimated_false_positive_rate / expected.false_positive_rate,
            stats.memory_bytes as f64 / expected.memory_bytes as f64,
        ];
        assert!(ratios.iter().all(|ratio| (0.9..1.1).contains(ratio)), "{spec:?}: {ratios:?}");
    }
}
