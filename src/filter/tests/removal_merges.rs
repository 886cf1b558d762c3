//! Merges of filters that have removals: no live key is lost, or the merge is refused.

use super::removals::{entries, found_in, ids, seen};
use super::*;

fn without(spec: &Spec, inserted: Range<u64>, removed: Range<u64>) -> Filter {
    let filter = holding(spec, inserted);
    filter.remove("", &ids(removed), None, at(0)).unwrap();
    filter
}

fn live_keys(filter: &Filter) -> Vec<u64> {
    (0..100).filter(|key| filter.contains(key)).collect()
}

#[test]
fn a_union_has_the_keys_that_are_live_in_either_and_an_intersection_those_live_in_both() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut range = || {
        let start = random.u64(..60);
        start..start + random.u64(..40)
    };
    for layout in layouts() {
        for op in [MergeOp::Union, MergeOp::Intersection].repeat(30) {
            let spec = windowed_in(layout, 2000);
            let [one, other] = [(); 2].map(|()| without(&spec, range(), range()));
            let is_live = |key: &u64| match op {
                MergeOp::Union => one.contains(key) || other.contains(key),
                MergeOp::Intersection => one.contains(key) && other.contains(key),
            };
            let expected: Vec<_> = (0..100).filter(is_live).collect();
            one.merge(op, &[&other], at(0)).unwrap();
            assert_eq!(live_keys(&one), expected, "{op:?}");
        }
    }
}

#[test]
fn an_empty_destination_hides_nothing_of_the_intersection_that_it_receives() {
    let spec = windowed(2000);
    let (empty, one, other) =
        (without(&spec, 0..0, 0..10), without(&spec, 0..20, 15..20), holding(&spec, 5..30));
    empty.merge(MergeOp::Intersection, &[&one, &other], at(0)).unwrap();
    assert_eq!(live_keys(&empty), ids(5..15));
}

#[test]
fn a_sources_cut_off_does_not_skip_the_destinations_events() {
    let (spec, budget) = (windowed(2000), MemoryBudget::unlimited());
    let filter = Filter::new(&spec, &budget, at(0)).unwrap();
    let empty = budget.used_bytes();
    filter.merge(MergeOp::Union, &[&without(&spec, 0..10, 0..10)], at(0)).unwrap();
    filter.maintain(at(0));
    assert_eq!((found(&filter, 0..10), budget.used_bytes()), (0, empty + 400));
    assert_eq!(insert_event(&filter, 1, -HOUR, at(0)).unwrap().skipped_removed, 0);
    assert_eq!(live_keys(&filter), [1]);
}

#[test]
fn calls_in_the_middle_of_a_merge_hold_in_its_result() {
    for layout in layouts() {
        let spec = windowed_in(layout, 2000);
        let (filter, source) = (Arc::new(holding(&spec, 20..30)), without(&spec, 0..10, 0..5));
        let shared = Arc::clone(&filter);
        during_next_insert(move || {
            insert(&shared, 0..2, at(0));
            shared.remove("", &ids(22..30), None, at(0)).unwrap();
        });
        filter.merge(MergeOp::Union, &[&source], at(0)).unwrap();
        assert_eq!(live_keys(&filter), [0, 1, 5, 6, 7, 8, 9, 20, 21]);
    }
}

#[test]
fn filters_merge_only_with_the_same_salts_which_then_stay_for_the_keys_of_both() {
    let (spec, refused) = (windowed(2000), |result| {
        matches!(result, Err(Error::Unmergeable { source_index: Some(0), .. }))
    });
    let [filter, other, plain] = [(); 3].map(|()| create(&spec));
    [&filter, &other].iter().for_each(|it| it.forget(&["u"], None, at(0)).unwrap());
    for (destination, source) in [(&filter, &other), (&filter, &plain), (&plain, &filter)] {
        assert!(refused(destination.merge(MergeOp::Union, &[source], at(0))));
    }

    let copy = read(&written(&filter, at(0)), at(0)).unwrap();
    seen(&copy, "u", 0..10, at(3 * HOUR));
    filter.merge(MergeOp::Union, &[&copy], at(3 * HOUR)).unwrap();
    filter.maintain(at(7 * HOUR));
    assert_eq!((found_in(&filter, "u", 0..10), entries(&filter)), (10, (0, 1)));
    // Without a key's scope there is no telling whether the other filter has it.
    copy.remove("u", &[1], None, at(7 * HOUR)).unwrap();
    assert!(refused(filter.merge(MergeOp::Union, &[&copy], at(7 * HOUR))));
}
