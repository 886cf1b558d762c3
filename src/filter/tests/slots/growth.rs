//! Chains past their capacity.

use super::*;

#[test]
fn growth_tables_hold_the_rate_and_leave_once_the_keys_fit_again() {
    let budget = MemoryBudget::unlimited();
    let filter = Filter::new(&hourly(5, 8000), &budget, at(0)).unwrap();
    insert(&filter, 1 << 20..(1 << 20) + 200_000, at(0));
    assert!(growth_tables(&filter) > 3 && rate(&filter) < 0.01);
    play(&filter, 1..5, 2000);
    assert_eq!(found(&filter, 1 << 20..(1 << 20) + 200_000), 200_000);

    // The keys of hours 1 to 4 found the base tables full, and keep a growth table for their time.
    for nth in 5..11 {
        play(&filter, nth..nth + 1, 2000);
        assert_eq!(found(&filter, (nth - 4) * 2000..(nth + 1) * 2000), 10_000);
    }
    assert_eq!(
        (growth_tables(&filter), budget.used_bytes()),
        (0, plan_of(&filter).reserved_bytes())
    );
}

#[test]
fn a_key_that_is_renewed_outlives_the_generation_that_its_growth_table_was_for() {
    let filter = holding(&strict(1000), 0..10_000);
    insert(&filter, 9900..10_000, hour(3));
    assert_eq!((found_at(&filter, 9900..10_000, hour(7)), found(&filter, 0..9900)), (100, 0));
    assert_eq!((found_at(&filter, 0..10_000, hour(8)), growth_tables(&filter)), (0, 0));
}

#[test]
fn without_growth_keys_are_still_taken_and_the_true_rate_is_reported() {
    let spec = hourly(5, 40_000);
    let reserved = Plan::new(&spec).unwrap().reserved_bytes();
    let no_grow = create(&spec.clone().with_no_grow(true));
    for filter in [no_grow, Filter::new(&spec, &MemoryBudget::new(reserved), at(0)).unwrap()] {
        insert(&filter, 1 << 20..(1 << 20) + 90_000, at(0));
        assert_eq!(found_at(&filter, 1 << 20..(1 << 20) + 90_000, hour(4)), 90_000);
        let stats = filter.stats(hour(4));
        assert_eq!((stats.memory_bytes, stats.growths), (reserved, 0));
        assert!(rate(&filter) > 0.3);
        assert!((stats.estimated_false_positive_rate / rate(&filter) - 1.0).abs() < 0.05);

        play(&filter, 5..10, 10_000);
        assert!(rate(&filter) < 0.01);
    }
}

#[test]
fn growth_resumes_with_the_next_generation_when_memory_returns() {
    let (spec, hog) = (strict(1000), Spec::new(1_000_000));
    let bytes = |spec| Plan::new(spec).unwrap().reserved_bytes();
    let budget = MemoryBudget::new(bytes(&spec) + bytes(&hog));
    let hog = Filter::new(&hog, &budget, at(0)).unwrap();
    let filter = Filter::new(&spec, &budget, at(0)).unwrap();
    play(&filter, 0..1, 3000);
    assert_eq!(growth_tables(&filter), 0);
    drop(hog);
    play(&filter, 1..2, 3000);
    assert!(growth_tables(&filter) > 0);
    assert_eq!(found_at(&filter, 0..6000, hour(4)), 6000);
    assert_eq!((found_at(&filter, 0..3000, hour(5)), found(&filter, 3000..6000)), (0, 3000));
    drop(filter);
    assert_eq!(budget.used_bytes(), 0);
}

#[test]
fn growth_can_be_forbidden_and_allowed_in_place() {
    let filter = create(&strict(1000));
    play(&filter, 0..1, 5000);
    let grown = filter.memory_bytes();
    filter.update(&strict(1000).with_no_grow(true), hour(1)).unwrap();
    play(&filter, 1..3, 5000);
    assert_eq!(filter.memory_bytes(), grown);
    assert_eq!(found_at(&filter, 5000..15_000, hour(5)), 10_000);

    filter.update(&strict(1000), hour(5)).unwrap();
    play(&filter, 5..8, 5000);
    assert_eq!((found(&filter, 0..25_000), found(&filter, 25_000..40_000)), (0, 15_000));
}

#[test]
fn clearing_needs_no_spare_memory_and_undoes_growth() {
    let plan = Plan::new(&strict(1000)).unwrap();
    for limit in [plan.reserved_bytes(), u64::MAX] {
        let budget = MemoryBudget::new(limit);
        let filter = Filter::new(plan.spec(), &budget, at(0)).unwrap();
        insert(&filter, 0..5000, at(0));
        filter.clear(at(0));
        assert_eq!(found(&filter, 0..5000), 0);
        assert_eq!(filter.memory_bytes(), plan.initial_bytes());
        assert_eq!(budget.used_bytes(), plan.reserved_bytes());
    }
}

#[test]
fn a_reader_is_never_the_one_to_free_a_table() {
    let filter = holding(&strict(1000), 0..5000);
    let reader = filter.live.get();
    let table = Arc::downgrade(&reader.chains[0].tables.last().unwrap().memory);
    filter.maintain(hour(5));
    drop(reader);
    assert!(table.upgrade().is_some());
    filter.maintain(hour(5));
    assert!(table.upgrade().is_none());
}
