//! Races, with the interleaving chosen by hand. `tests/interleavings.rs` checks the memory
//! orderings beneath them.

use std::sync::Barrier;
use std::thread;

use super::*;

#[test]
fn a_match_in_an_older_generation_does_not_stop_a_renewal() {
    for layout in layouts() {
        let filter = holding(&windowed_in(layout, 1000), 0..10);
        let renewal = insert(&filter, 0..10, at(3 * HOUR));
        assert_eq!(renewal.maybe_present_before, [true; 10]);
        assert_eq!(found_at(&filter, 0..10, at(7 * HOUR)), 10);
    }
}

#[test]
fn an_insert_that_loaded_the_list_before_a_swap_lands_in_the_new_one() {
    for layout in layouts() {
        let filter = Arc::new(create(&windowed_in(layout, 1000)));
        let other = Arc::clone(&filter);
        during_next_insert(move || other.clear(at(0)));
        insert(&filter, 0..10, at(0));
        assert_eq!(found(&filter, 0..10), 10);
    }
}

#[test]
fn a_renewal_that_races_the_expiry_of_its_segment_is_kept() {
    for layout in layouts() {
        // The wall clock has gone back into the old generation, which the steady one is ending.
        let filter = Arc::new(holding(&windowed_in(layout, 1000), 0..10));
        let other = Arc::clone(&filter);
        during_next_insert(move || other.maintain(at(5 * HOUR)));
        insert(&filter, 0..10, Now { wall: START, steady: START + 5 * HOUR });
        assert_eq!(found_at(&filter, 0..10, at(9 * HOUR)), 10);
    }
}

#[test]
fn an_insert_does_not_depend_on_a_punctual_rotation() {
    for layout in layouts() {
        let filter = holding(&windowed_in(layout, 1000), 0..10);
        insert(&filter, 10..20, at(100 * HOUR));
        assert_eq!(found_at(&filter, 0..10, at(100 * HOUR)), 0);
        assert_eq!(found_at(&filter, 10..20, at(104 * HOUR)), 10);
    }
}

#[test]
fn a_repeated_or_stale_rotation_changes_nothing() {
    for layout in layouts() {
        let filter = holding(&windowed_in(layout, 1000), 0..10);
        for now in [HOUR, HOUR, 0, HOUR, HOUR, HOUR] {
            assert_eq!(found_at(&filter, 0..10, at(now)), 10);
        }
        assert_eq!(filter.stats(at(HOUR)).rotations, 1);
    }
}

#[test]
fn inserts_that_run_out_of_room_together_open_one_segment() {
    let filter = holding(&plain(100), 0..100);
    for _ in 0..3 {
        assert_eq!(filter.make_room(Default::default(), START, at(0)), Ok(true));
    }
    assert_eq!(filter.stats(at(0)).growths, 1);
}

#[test]
fn a_batch_cannot_use_room_that_another_is_about_to_fill() {
    let filter = Arc::new(create(&plain(100).with_shards(2)));
    let other = Arc::clone(&filter);
    // The second pause comes between taking room and setting bits.
    during_next_insert(|| during_next_insert(move || drop(insert(&other, 5000..10_000, at(0)))));
    insert(&filter, 0..5000, at(0));
    assert_not_flooded(&filter, 10_000);
}

#[test]
fn racing_batches_do_not_flood_a_small_segment() {
    // The threads choose this interleaving themselves, and one round often misses the race.
    (0..20).for_each(|_| race_batches_into_a_small_segment());
}

fn race_batches_into_a_small_segment() {
    let filter = create(&plain(100).with_shards(2));
    let start = Barrier::new(8);
    thread::scope(|scope| {
        for writer in 0..8 {
            let (filter, start) = (&filter, &start);
            scope.spawn(move || {
                start.wait();
                insert(filter, writer * 5000..(writer + 1) * 5000, at(0));
            });
        }
    });
    assert_not_flooded(&filter, 40_000);
}

fn assert_not_flooded(filter: &Filter, keys: u64) {
    assert_eq!(found(filter, 0..keys), keys as usize);
    for Entry { segment, .. } in &filter.live.get().entries {
        assert!(segment.room.keys() <= segment.sizing.capacity);
    }
    assert!(filter.stats(at(0)).estimated_false_positive_rate < 0.012);
}

#[test]
fn lookups_and_inserts_with_room_do_not_wait_for_the_writer_lock() {
    for layout in layouts() {
        let filter = create(&windowed_in(layout, 1000));
        let _held = filter.writer.lock();
        insert(&filter, 0..10, at(0));
        assert_eq!(found(&filter, 0..10), 10);
        assert_eq!(filter.stats(at(0)).estimated_keys, 10);
    }
}
