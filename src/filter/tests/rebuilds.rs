//! Rebuilds, within a layout and from one to the other.

use super::*;

#[test]
fn a_rebuild_has_its_source_and_the_inserts_beside_it_in_the_layout_that_it_names() {
    for (from, to) in layouts().flat_map(|from| layouts().map(move |to| (from, to))) {
        let budget = MemoryBudget::unlimited();
        let filter = Filter::new(&windowed_in(from, 1000), &budget, at(0)).unwrap();
        insert(&filter, 0..3000, at(0));
        let new = Filter::for_rebuild(&windowed_in(to, 1000), 4000, &budget, at(0)).unwrap();
        let replacement = filter.begin_rebuild(new, false, at(0)).unwrap();
        insert(replacement.filter(), 1000..3000, at(0));
        insert(&filter, 3000..4000, at(HOUR));
        assert_eq!(found(&filter, 0..4000), 4000);
        replacement.commit(at(HOUR)).unwrap();

        let copy = read(&written(&filter, at(HOUR)), at(HOUR)).unwrap();
        for filter in [&filter, &copy] {
            assert_eq!((filter.spec().layout, filter.spec().capacity), (Some(to), 1000));
            assert_eq!(filter.stats(at(HOUR)).provisioned_keys, 5000);
            assert_eq!(
                [4, 5, 6].map(|nth| found_at(filter, 0..4000, at(nth * HOUR))),
                [3000, 1000, 0]
            );
        }
        assert_eq!(budget.used_bytes(), plan_of(&filter).reserved_bytes());
    }
}

#[test]
fn the_keys_in_a_window_leave_out_the_share_of_the_oldest_generation_that_has_passed() {
    for layout in layouts() {
        let filter = create(&windowed_in(layout, 4000));
        for hour in 0..5 {
            insert(&filter, hour * 1000..(hour + 1) * 1000, at(hour as Millis * HOUR));
        }
        assert_eq!(filter.keys_in_window(at(4 * HOUR + HOUR / 2)), 4500);
    }
}
