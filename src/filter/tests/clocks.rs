//! A wall clock that jumps expires nothing early, and skips no new key.

use super::*;

const YEAR: Millis = 365 * 24 * HOUR;

#[test]
fn a_jump_either_way_expires_nothing_early_and_keeps_nothing_for_ever() {
    for layout in layouts() {
        for jump in [YEAR, 3 * HOUR, -3 * HOUR, -YEAR] {
            let filter = holding(&windowed_in(layout, 1000), 0..10);
            assert_eq!(found_at(&filter, 0..10, jumped(4 * HOUR, jump)), 10, "{jump}");
            assert_eq!(found_at(&filter, 0..10, jumped(10 * HOUR, jump)), 0, "{jump}");
        }
    }
}

#[test]
fn keys_inserted_while_the_clock_is_wrong_outlive_its_correction() {
    for layout in layouts() {
        for jump in [YEAR, 3 * HOUR, -3 * HOUR, -YEAR] {
            let filter = create(&windowed_in(layout, 1000));
            let wrong = jumped(3 * HOUR, jump);
            insert(&filter, 0..1, wrong);
            // One sender's clock is right, and another's has jumped with ours.
            for (key, time) in [(1, 3 * HOUR), (2, 3 * HOUR + jump)] {
                assert_eq!(insert_event(&filter, key, time, wrong).unwrap().skipped_expired, 0);
            }
            assert_eq!(found_at(&filter, 0..3, at(7 * HOUR)), 3, "{jump}");
            assert_eq!(found_at(&filter, 0..3, at(14 * HOUR)), 0, "{jump}");
        }
    }
}

#[test]
fn a_clock_that_was_fast_and_is_set_back_keeps_events_for_their_full_time() {
    for layout in layouts() {
        // The true time is two hours behind what the filter was first told.
        let filter = create(&windowed_in(layout, 1000));
        insert_event(&filter, 1, -2 * HOUR, at(0)).unwrap();
        assert_eq!(found_at(&filter, 1..2, jumped(4 * HOUR, -2 * HOUR)), 1);
    }
}

#[test]
fn a_clock_that_keeps_slipping_back_opens_no_segments_and_loses_no_keys() {
    for layout in layouts() {
        let filter = create(&windowed_in(layout, 1000));
        for slips in 0..20 {
            let key = slips as u64;
            insert(&filter, key..key + 1, jumped(slips * HOUR / 10, -slips * HOUR / 10));
        }
        assert_eq!(filter.stats(at(0)).segment_count, 1);
        assert_eq!(found_at(&filter, 19..20, at(19 * HOUR / 10 + 4 * HOUR)), 1);
    }
}

#[test]
fn any_history_of_jumps_keeps_each_key_for_its_retention() {
    for layout in layouts() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let spec = windowed_in(layout, 200).with_no_grow(seed % 2 == 0);
            // Half of the filters have no memory beyond their reservation.
            let limit =
                if seed % 4 < 2 { Plan::new(&spec).unwrap().reserved_bytes() } else { u64::MAX };
            let filter = Filter::new(&spec, &MemoryBudget::new(limit), at(0)).unwrap();
            let (mut elapsed, mut jump, mut inserted_at) = (0, 0, Vec::new());
            for key in 0..400 {
                elapsed += random.i64(0..HOUR / 4);
                if random.u8(..8) == 0 {
                    jump = random.i64(-9 * HOUR..9 * HOUR) * random.i64(0..3).pow(8);
                }
                insert(&filter, key..key + 1, jumped(elapsed, jump));
                inserted_at.push(elapsed);
                let oldest = inserted_at.partition_point(|&time| time + 4 * HOUR < elapsed) as u64;
                let kept = found_at(&filter, oldest..key + 1, jumped(elapsed, jump));
                assert_eq!(kept as u64, key + 1 - oldest, "seed {seed}, key {key}");
            }
        }
    }
}
