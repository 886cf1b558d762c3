//! Unions and intersections in which slots take part.

use std::thread;

use super::*;
use MergeOp::{Intersection, Union};

fn chains(filter: &Filter) -> usize {
    filter.live.get().chains.len()
}

#[test]
fn a_union_uses_the_same_tables_if_the_slots_fit_and_a_second_time_adds_nothing() {
    // Few enough to fit, too many, and in tables of another size.
    for (capacity, keys, expected_chains) in
        [(10_000, 1000, 1), (10_000, 12_000, 2), (500, 4000, 2)]
    {
        let (filter, source) = (holding(&hourly(5, 10_000), 0..3000), create(&hourly(5, capacity)));
        insert(&source, 3000..3000 + keys, hour(2));
        let unite = || {
            filter.merge(Union, &[&source], hour(2)).unwrap();
            assert_eq!(found(&filter, 0..3000 + keys) as u64, 3000 + keys);
            filter.stats(hour(2))
        };
        assert_eq!(unite(), unite());
        assert_eq!(chains(&filter), expected_chains, "{keys} keys");
        assert_eq!(found_at(&filter, 3000..3000 + keys, hour(6)) as u64, keys);
        assert_eq!((found_at(&filter, 0..20_000, hour(7)), chains(&filter)), (0, 1));
    }
}

#[test]
fn an_empty_filter_takes_over_growth_tables_and_keys_that_are_only_in_marks() {
    for no_grow in [false, true] {
        let spec = strict(1000).with_no_grow(no_grow);
        let (filter, source) = (create(&spec), holding(&spec, 0..8000));
        filter.merge(Union, &[&source], at(0)).unwrap();
        assert_eq!((chains(&filter), filter.memory_bytes()), (1, source.memory_bytes()));
        assert_eq!(found_at(&filter, 0..8000, hour(4)), 8000);
        assert_eq!((found_at(&filter, 0..8000, hour(5)), growth_tables(&filter)), (0, 0));
    }
}

#[test]
fn a_union_of_both_layouts_keeps_the_parts_of_both_until_they_expire() {
    for layout in layouts() {
        let filter = holding(&windowed_in(layout, 1000), 0..200);
        let source = create(&windowed_in(other_than(layout), 1000));
        insert(&source, 200..1000, hour(1));
        let unite = || {
            filter.merge(Union, &[&source], hour(1)).unwrap();
            (filter.memory_bytes(), filter.stats(hour(1)).estimated_keys)
        };
        assert_eq!(unite(), unite());
        insert(&filter, 1000..1100, hour(2));
        let copy = read(&written(&filter, hour(2)), hour(2)).unwrap();
        for filter in [&filter, &copy] {
            let left = [4, 5, 6].map(|nth| found_at(filter, 0..2000, hour(nth)));
            let parts = filter.live.get().entries.len() + chains(filter);
            assert_eq!((left, parts), ([1100, 900, 100], 1));
            assert_eq!(filter.spec().layout, Some(layout));
        }
    }
}

#[test]
fn a_union_keeps_a_slot_as_long_as_any_tag_that_it_may_have_had() {
    // The keys get the tag of hour 1. Then the wall clock goes back and they are inserted in hour
    // 0, whose tag now stays longer, and holds the later one back.
    let source = create(&strict(1000));
    insert(&source, 0..10, hour(1));
    insert(&source, 0..10, jumped(3 * HOUR, -3 * HOUR));
    let filter = create(&strict(1000));
    filter.clear(hour(3));
    filter.merge(Union, &[&source], hour(3)).unwrap();
    assert_eq!([&source, &filter].map(|it| found_at(it, 0..10, hour(7))), [10, 10]);
}

#[test]
fn a_source_whose_keys_have_all_expired_adds_nothing() {
    let (filter, source) = (create(&strict(1000)), holding(&strict(5000), 0..10));
    source.warm_up(hour(4)).unwrap();
    filter.merge(Union, &[&source], hour(5)).unwrap();
    assert_eq!((found(&filter, 0..10), chains(&filter)), (0, 1));
}

#[test]
fn unions_stop_at_the_limit_on_tables_and_leave_a_filter_that_works() {
    let filter = create(&strict(10));
    let unite =
        |nth: u64| filter.merge(Union, &[&holding(&strict(20 + 4 * nth), nth..nth + 1)], at(0));
    let (merged, error) = (0..999).find_map(|nth| Some((nth, unite(nth).err()?))).unwrap();
    assert!(error.to_string().contains("256 tables of slots, which is the limit"), "{error}");
    insert(&filter, merged..5000, at(0));
    assert_eq!(found(&read(&written(&filter, at(0)), at(0)).unwrap(), 0..5000), 5000);
}

#[test]
fn an_intersection_keeps_the_common_keys_for_the_destinations_time() {
    let (first, second) = (holding(&strict(20_000), 0..200), create(&strict(20_000)));
    insert(&first, 150..200, hour(1));
    insert(&second, 100..300, hour(2));
    first.merge(Intersection, &[&second], hour(2)).unwrap();
    assert_eq!((found(&first, 100..200), found(&first, 0..300)), (100, 100));
    assert_eq!([4, 5, 6].map(|nth| found_at(&first, 0..300, hour(nth))), [100, 50, 0]);
}

#[test]
fn a_destination_whose_keys_have_expired_is_empty_even_before_its_sweep() {
    for layout in layouts() {
        let spec = windowed_in(layout, 20_000);
        let (filter, first, second) = (holding(&spec, 500..510), create(&spec), create(&spec));
        for (source, keys) in [(&first, 0..20), (&second, 10..30)] {
            source.clear(hour(5));
            insert(source, keys, hour(5));
        }
        filter.merge(Intersection, &[&first, &second], hour(5)).unwrap();
        assert_eq!((found_at(&filter, 10..20, hour(9)), found(&filter, 0..510)), (10, 10));
    }
}

#[test]
fn an_intersection_keeps_its_keys_when_inserts_have_filled_their_lines_meanwhile() {
    let filter = Arc::new(holding(&strict(1000), 0..50));
    let (source, other) = (holding(&strict(1000), 25..75), Arc::clone(&filter));
    during_next_insert(move || drop(insert(&other, 1000..9000, at(0))));
    filter.merge(Intersection, &[&source], at(0)).unwrap();
    assert_eq!(
        (found(&filter, 0..1000), found(&filter, 1000..9000), chains(&filter)),
        (25, 8000, 2)
    );
}

#[test]
fn an_intersection_that_could_lose_keys_is_refused() {
    let filter = holding(&strict(1000), 0..10);
    for (source, expected) in [
        (holding(&strict(1000), 0..1250), "its slots have spilled"),
        (create(&strict(9000)), "its shape is"),
        (create(&windowed(1000)), "its shape is"),
    ] {
        let error = filter.merge(Intersection, &[&source], at(0)).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
        assert_eq!(found(&filter, 0..1250), 10);
    }
}

#[test]
fn a_merge_that_lacks_memory_fails_and_the_inserts_beside_it_do_not() {
    for op in [Union, Intersection] {
        let budget = MemoryBudget::new(Plan::new(&strict(20_000)).unwrap().reserved_bytes());
        let filter = Filter::new(&strict(20_000), &budget, at(0)).unwrap();
        let source = holding(&strict(20_000), 5..15);
        let is_refused =
            |_| matches!(filter.merge(op, &[&source], at(0)), Err(Error::OverBudget { .. }));
        insert(&filter, 0..10, at(0));
        thread::scope(|scope| {
            let merger = scope.spawn(|| assert!((0..20_000).all(is_refused)));
            while !merger.is_finished() {
                insert(&filter, 0..10, at(0));
            }
        });
        assert_eq!((found(&filter, 5..15), budget.used_bytes()), (5, budget.limit_bytes()));
    }
}
