use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use super::*;

#[test]
fn a_union_ors_segments_while_the_rate_holds_and_appends_them_otherwise() {
    let cases = [(6000..10_000, 1, 10_000), (1000..9000, 1, 9000), (6000..16_000, 2, 16_000)];
    for (theirs, segments, keys) in cases {
        let filter = holding(&plain(10_000), 0..6000);
        let source = holding(&plain(10_000), theirs);
        for _ in 0..2 {
            filter.merge(MergeOp::Union, &[&source], at(0)).unwrap();
            let stats = filter.stats(at(0));
            assert_eq!(stats.segment_count, segments);
            assert!((stats.estimated_keys as f64 / keys as f64 - 1.0).abs() < 0.02, "{stats:?}");
            assert_eq!(found(&filter, 0..keys) as u64, keys);
            assert!(rate(&filter) < 0.01);
        }
    }
}

#[test]
fn a_union_of_full_filters_reports_its_rate_and_goes_on_growing() {
    let filter = holding(&plain(10_000), 0..10_000);
    filter.merge(MergeOp::Union, &[&holding(&plain(10_000), 10_000..20_000)], at(0)).unwrap();
    insert(&filter, 20_000..100_000, at(0));
    let stats = filter.stats(at(0));
    assert!(stats.growths > 0 && (0.012..0.018).contains(&rate(&filter)));
    assert!((stats.estimated_false_positive_rate / rate(&filter) - 1.0).abs() < 0.15);
}

#[test]
fn a_union_keeps_each_key_in_its_generation_whatever_the_sizes() {
    for layout in layouts() {
        let (filter, source) =
            (holding(&windowed_in(layout, 1000), 0..10), create(&windowed_in(layout, 50)));
        insert(&source, 10..20, at(0));
        insert(&source, 20..3000, at(2 * HOUR));
        filter.merge(MergeOp::Union, &[&source, &filter], at(2 * HOUR)).unwrap();
        assert_eq!(found_at(&filter, 0..3000, at(4 * HOUR)), 3000);
        assert_eq!(found_at(&filter, 0..3000, at(6 * HOUR)), 2980);
        assert_eq!(found_at(&filter, 0..3000, at(7 * HOUR)), 0);
    }
}

#[test]
fn an_intersection_keeps_the_common_keys() {
    let spec = plain(3000).with_false_positive_rate(1e-9);
    let (first, second) = (holding(&spec, 0..2000), holding(&spec, 1000..3000));
    let empty = create(&spec);
    empty.merge(MergeOp::Intersection, &[&first], at(0)).unwrap();
    assert_eq!(found(&empty, 0..3000), 0);
    empty.merge(MergeOp::Intersection, &[&first, &second], at(0)).unwrap();
    first.merge(MergeOp::Intersection, &[&second], at(0)).unwrap();
    for filter in [&empty, &first] {
        assert_eq!((found(filter, 1000..2000), found(filter, 0..3000)), (1000, 1000));
    }
    first.merge(MergeOp::Intersection, &[&create(&spec)], at(0)).unwrap();
    assert_eq!(found(&first, 0..3000), 0);
}

#[test]
fn an_empty_destination_takes_an_intersection_from_another_generation() {
    for layout in layouts() {
        let (first, second) =
            (create(&windowed_in(layout, 1000)), create(&windowed_in(layout, 1000)));
        let filter = create(&windowed_in(layout, 1000));
        for (source, keys) in [(&first, 0..20), (&second, 10..30)] {
            source.clear(at(2 * HOUR));
            insert(source, keys, at(2 * HOUR));
        }
        filter.merge(MergeOp::Intersection, &[&first, &second], at(2 * HOUR)).unwrap();
        assert_eq!((found_at(&filter, 10..20, at(6 * HOUR)), found(&filter, 0..30)), (10, 10));
    }
}

#[test]
fn a_refusal_names_what_differs_and_changes_nothing() {
    use MergeOp::{Intersection, Union};
    let spec = windowed(1000);
    let budget = MemoryBudget::unlimited();
    let filter = Filter::new(&spec, &budget, at(0)).unwrap();
    insert(&filter, 0..10, at(0));
    let used = budget.used_bytes();
    for (op, source, expected) in [
        (Union, create(&spec.clone().with_seed(2)), "its seed is 2, but the destination's is 1"),
        (Union, create(&spec.clone().with_retention(hours(8))), "its retention is 8h"),
        (Union, create(&plain(1000)), "its retention is none"),
        (Union, create(&spec.clone().with_rotate_every(hours(2))), "its rotate_every is 2h"),
        (Intersection, create(&windowed(9000)), "its shape is"),
        (Intersection, holding(&spec, 0..300), "it has 2 segments"),
    ] {
        let error = filter.merge(op, &[&source], at(0)).unwrap_err().to_string();
        assert!(error.starts_with("source 0 cannot be merged"), "{error}");
        assert!(error.contains(expected), "{error}");
        assert_eq!((found(&filter, 0..300), budget.used_bytes()), (10, used));
    }
}

#[test]
fn a_merge_needs_memory_for_a_second_copy_and_gives_it_back() {
    let bytes = Plan::new(&plain(1000)).unwrap().reserved_bytes();
    for (limit, merged) in [(2 * bytes - 1, false), (2 * bytes, true)] {
        let budget = MemoryBudget::new(limit);
        let filter = Filter::new(&plain(1000), &budget, at(0)).unwrap();
        let result = filter.merge(MergeOp::Union, &[&holding(&plain(1000), 0..10)], at(0));
        assert_eq!((result.is_ok(), filter.contains(3)), (merged, merged));
        assert_eq!(budget.used_bytes(), bytes);
    }
}

#[test]
fn keys_inserted_during_a_merge_survive_it_even_in_new_segments() {
    for layout in layouts() {
        for op in [MergeOp::Union, MergeOp::Intersection] {
            let filter = Arc::new(holding(&simplest(layout, 100), 0..50));
            let (source, other) = (holding(&simplest(layout, 100), 40..60), Arc::clone(&filter));
            during_next_insert(move || drop(insert(&other, 1000..2000, at(0))));
            let replacement = filter.prepare_merge(op, &[&source], at(0)).unwrap();
            insert(&filter, 2000..9000, at(0));
            replacement.commit(at(0)).unwrap();
            assert_eq!((found(&filter, 40..50), found(&filter, 1000..9000)), (10, 8000), "{op:?}");
        }
    }
}

#[test]
fn an_insert_that_loaded_the_list_before_a_whole_merge_is_kept() {
    for layout in layouts() {
        let filter = Arc::new(holding(&simplest(layout, 1000), 0..10));
        let (source, other) = (holding(&simplest(layout, 1000), 10..20), Arc::clone(&filter));
        during_next_insert(move || other.merge(MergeOp::Union, &[&source], at(0)).unwrap());
        insert(&filter, 20..30, at(0));
        assert_eq!(found(&filter, 0..30), 30);
    }
}

#[test]
fn a_clear_or_a_second_merge_does_not_mix_with_a_running_one() {
    for layout in layouts() {
        let (filter, source) =
            (holding(&simplest(layout, 1000), 0..10), holding(&simplest(layout, 1000), 10..20));
        let replacement = filter.prepare_merge(MergeOp::Union, &[&source], at(0)).unwrap();
        assert_eq!(filter.merge(MergeOp::Union, &[&source], at(0)), Err(Error::Busy));
        drop(replacement);
        assert_eq!(found(&filter, 0..20), 10);

        let replacement = filter.prepare_merge(MergeOp::Union, &[&source], at(0)).unwrap();
        filter.clear(at(0));
        assert_eq!(replacement.commit(at(0)), Err(Error::Busy));
        assert_eq!(found(&filter, 0..20), 0);
    }
}

#[test]
fn an_insert_that_outlives_an_abandoned_merge_allocates_nothing_for_it() {
    for layout in layouts() {
        let (filter, source) =
            (holding(&simplest(layout, 1000), 0..10), holding(&simplest(layout, 1000), 10..20));
        let replacement = filter.prepare_merge(MergeOp::Union, &[&source], at(0)).unwrap();
        let successor = filter.live.get().successor.clone().unwrap();
        drop(replacement);
        insert(&successor, 0..10, at(0));
        assert_eq!(successor.memory_bytes(), 0);
    }
}

#[test]
fn constant_merges_lose_no_racing_key() {
    for layout in layouts() {
        let (filter, source) =
            (create(&simplest(layout, 100)), holding(&simplest(layout, 100), 0..10));
        let inserted = AtomicU64::new(0);
        thread::scope(|scope| {
            let (merged, merges) = std::sync::mpsc::sync_channel(1);
            let writer = scope.spawn(|| {
                let merges = merges;
                for batch in 0..3000 {
                    // So that there are merges however the threads are scheduled.
                    if batch % 100 == 0 && merges.recv().is_err() {
                        return;
                    }
                    insert(&filter, batch * 50..(batch + 1) * 50, at(0));
                    inserted.store((batch + 1) * 50, SeqCst);
                }
            });
            while !writer.is_finished() {
                filter.merge(MergeOp::Union, &[&source], at(0)).unwrap();
                let _ = merged.try_send(());
                let end = inserted.load(SeqCst);
                let recent = end.saturating_sub(2000)..end;
                assert_eq!(found(&filter, recent.clone()), recent.count());
            }
        });
        assert_eq!(found(&filter, 0..150_000), 150_000);
    }
}

#[test]
fn an_insert_during_a_union_does_not_give_a_full_segment_its_room_again() {
    let filter = Arc::new(holding(&plain(100_000), 0..95_000));
    let (source, other) = (holding(&plain(100_000), 100_000..120_000), Arc::clone(&filter));
    during_next_insert(move || drop(insert(&other, 200_000..250_000, at(0))));
    filter.merge(MergeOp::Union, &[&source], at(0)).unwrap();
    insert(&filter, 300_000..500_000, at(0));
    assert!(rate(&filter) < 0.01, "{}", rate(&filter));
}
