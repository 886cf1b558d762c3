//! Many generations, and more of them than there are tags.

use super::*;
use crate::limits::{RATE_MIN, SLOT_GENERATIONS_MAX};

#[test]
fn over_a_thousand_generations_each_leave_on_time() {
    // 1,023 generations leave one tag to spare, so every tag is used twice.
    let filter = create(&hourly(1023, 1022 * 3).with_false_positive_rate(1e-9));
    for nth in 0..2200 {
        play(&filter, nth..nth + 1, 3);
        let oldest = nth.saturating_sub(1022) * 3;
        assert_eq!(found(&filter, oldest..oldest + 3), 3, "hour {nth}");
        assert_eq!(found(&filter, oldest.saturating_sub(3)..oldest), 0, "hour {nth}");
    }
    let copy = read(&written(&filter, hour(2199)), hour(2199)).unwrap();
    for filter in [filter, copy] {
        let stats = filter.stats(hour(2199));
        assert_eq!((stats.segment_count, stats.estimated_keys, stats.growths), (1023, 3069, 0));
        assert_eq!(found(&filter, 0..6600), 3069);
    }
}

#[test]
fn the_most_generations_work_at_any_rate() {
    let generations = u64::from(SLOT_GENERATIONS_MAX);
    for target in [0.5, 0.01, RATE_MIN] {
        let filter = create(&hourly(generations, 1000).with_false_positive_rate(target));
        for nth in [0, generations - 1] {
            insert(&filter, nth * 500..(nth + 1) * 500, hour(nth));
        }
        let copy = read(&written(&filter, hour(generations - 1)), hour(generations - 1)).unwrap();
        assert_eq!(found_at(&copy, 0..500, hour(generations - 1)), 500);
        assert!(rate(&copy) <= target);
        copy.maintain(hour(generations));
        assert!((450..=500).contains(&copy.stats(hour(generations)).estimated_keys));
    }
}

#[test]
fn jumps_that_use_up_the_tags_keep_keys_longer_but_not_for_ever() {
    for direction in [1, -1] {
        let filter = create(&strict(1000));
        let now = |key: Millis| jumped(key * HOUR / 10, direction * key * 3 * HOUR);
        (0..30).for_each(|key| drop(insert(&filter, key as u64..key as u64 + 1, now(key))));
        assert_eq!(live_tags(&filter).len(), 8);
        for key in 0..30 {
            let last_moment = jumped(key * HOUR / 10 + 4 * HOUR, 100 * HOUR);
            assert_eq!(found_at(&filter, key as u64..30, last_moment), 30 - key as usize);
        }

        // Afterwards each generation has its own tag again.
        filter.maintain(hour(20));
        play(&filter, 20..40, 10);
        assert_eq!((found(&filter, 0..350), found(&filter, 350..400)), (0, 50));
    }
}

#[test]
fn a_late_event_that_shares_the_newest_tag_does_not_shorten_its_life() {
    let filter = create(&strict(1000));
    (1..7).for_each(|jump| drop(insert(&filter, 0..1, jumped(0, jump * HOUR))));
    insert(&filter, 1..2, jumped(3 * HOUR, 7 * HOUR));
    assert_eq!(live_tags(&filter).len(), 8);
    // This generation ends after the newest by the wall clock, and before it by the steady one.
    insert_event(&filter, 2, 0, jumped(3 * HOUR, 20 * HOUR)).unwrap();
    // The newest tag can go only at the second upkeep, once the first has freed another.
    assert_eq!([(); 2].map(|()| found_at(&filter, 1..2, jumped(7 * HOUR, 20 * HOUR))), [1, 1]);
}

#[test]
fn an_insert_has_a_tag_even_when_all_have_expired_and_none_can_be_swept() {
    let filter = create(&strict(1000));
    let _reader = filter.live.get();
    for nth in 0..20 {
        play(&filter, 10 * nth..10 * nth + 1, 1);
        assert_eq!(found_at(&filter, 10 * nth..10 * nth + 1, hour(10 * nth + 4)), 1);
    }
}

#[test]
fn inserts_alone_sweep_when_they_need_tags_or_room() {
    let filter = create(&strict(1000));
    for nth in 0..40 {
        insert(&filter, nth * 250..(nth + 1) * 250, hour(nth));
    }
    assert_eq!((found(&filter, 0..32 * 250), found(&filter, 35 * 250..40 * 250)), (0, 1250));
    assert!(filter.memory_bytes() < 2 * plan_of(&filter).reserved_bytes());
}

#[test]
fn upkeep_is_due_at_once_while_a_sweep_waits_for_a_reader() {
    let filter = holding(&strict(1000), 0..10);
    let (reader, now) = (filter.live.get(), hour(5));
    assert_eq!(filter.maintain_with(now, &|| {}), Some(now.wall));
    assert!(!filter.has_expired_keys());
    drop(reader);
    assert_eq!(filter.maintain_with(now, &|| {}), Some(now.wall + HOUR));
    assert!(filter.has_expired_keys() && found(&filter, 0..10) == 0);
}

#[test]
fn a_shorter_retention_keeps_the_wider_tags_also_in_a_file() {
    let spec = hourly(25, 2400).with_false_positive_rate(1e-9);
    let filter = create(&spec);
    play(&filter, 0..25, 100);
    filter.update(&spec.with_retention(hours(2)), hour(24)).unwrap();
    assert_eq!((found(&filter, 0..2200), found(&filter, 2200..2500)), (0, 300));

    let copy = read(&written(&filter, hour(24)), hour(24)).unwrap();
    assert_eq!(plan_of(&copy), plan_of(&filter));
    for filter in [filter, copy] {
        play(&filter, 25..35, 1200);
        assert_eq!(found(&filter, 0..35 * 1200), 3600);
        assert_eq!(filter.stats(hour(34)).growths, 0);
    }
}
