use super::*;

#[test]
fn a_key_stays_for_its_retention_and_is_gone_one_period_later() {
    for layout in layouts() {
        for inserted in [0, 1, HOUR / 2, HOUR - 1] {
            let filter = create(&windowed_in(layout, 1000));
            insert(&filter, 0..100, at(inserted));
            assert_eq!(found_at(&filter, 0..100, at(inserted + 4 * HOUR)), 100);
            assert_eq!(found_at(&filter, 0..100, at(inserted + 5 * HOUR)), 0);
            // The first table of slots stays, for the keys to come.
            let kept = if layout == Layout::Slots { plan_of(&filter).initial_bytes() } else { 0 };
            assert_eq!(filter.stats(at(6 * HOUR)).memory_bytes, kept);
        }
    }
}

#[test]
fn an_event_is_kept_by_its_own_time() {
    for layout in layouts() {
        let filter = create(&windowed_in(layout, 1000));
        let now = at(10 * HOUR);
        insert_event(&filter, 1, 7 * HOUR, now).unwrap();
        insert_event(&filter, 2, 10 * HOUR + 59 * SECOND, now).unwrap();
        assert_eq!(found_at(&filter, 1..2, at(11 * HOUR)), 1);
        assert_eq!(found_at(&filter, 1..2, at(12 * HOUR)), 0);
        assert_eq!(found_at(&filter, 2..3, at(14 * HOUR + 59 * SECOND)), 1);
    }
}

#[test]
fn events_outside_the_window_are_skipped_and_counted() {
    for layout in layouts() {
        let filter = create(&windowed_in(layout, 1000));
        let now = at(10 * HOUR);
        assert_eq!(insert_event(&filter, 1, 6 * HOUR - 1, now).unwrap().skipped_expired, 1);
        assert_eq!(insert_event(&filter, 2, 6 * HOUR, now).unwrap().skipped_expired, 0);
        assert_eq!((found(&filter, 1..2), found(&filter, 2..3)), (0, 1));
    }
}

#[test]
fn times_in_the_wrong_unit_are_refused_even_without_a_window() {
    for spec in [windowed(1000), Spec::new(1000)] {
        let filter = create(&spec);
        for elapsed in [61 * SECOND, START * 999, START / 1000 - START, -START] {
            let error = insert_event(&filter, 1, elapsed, at(0)).unwrap_err();
            assert!(matches!(error, Error::Invalid { field: "event_time", .. }), "{error}");
        }
        assert_eq!(found(&filter, 1..2), 0);
    }
}

#[test]
fn generations_start_at_multiples_of_the_period() {
    for layout in layouts() {
        let filter =
            Filter::new(&windowed_in(layout, 1000), &MemoryBudget::unlimited(), at(HOUR + 17))
                .unwrap();
        let stats = filter.stats(at(HOUR + 18));
        assert_eq!(stats.next_rotation, system_time(START + 2 * HOUR));
        assert_eq!(stats.segments[0].generation_end, stats.next_rotation);
        assert_eq!(stats.segments[0].expires_at, system_time(START + 6 * HOUR));
    }
}

#[test]
fn a_shorter_retention_applies_at_once_and_a_longer_one_is_refused() {
    for layout in layouts() {
        let filter = holding(&windowed_in(layout, 1000), 0..10);
        insert(&filter, 10..20, at(2 * HOUR));
        filter.update(&filter.spec().with_retention(hours(2)), at(3 * HOUR)).unwrap();
        assert_eq!((found(&filter, 0..10), found(&filter, 10..20)), (0, 10));

        let spec = filter.spec();
        for (change, field) in [
            (spec.clone().with_retention(hours(3)), "retention"),
            (Spec { retention: None, ..spec.clone() }, "retention"),
            (spec.clone().with_rotate_every(hours(2)), "rotate_every"),
            (Spec { capacity: 5, ..spec.clone() }, "capacity"),
            (spec.clone().with_seed(9), "seed"),
            (spec.clone().with_layout(other_than(layout)), "layout"),
        ] {
            let error = filter.update(&change, at(3 * HOUR)).unwrap_err();
            assert!(error.to_string().starts_with(field), "{error}");
            assert_eq!(filter.spec(), spec);
        }
    }
}

#[test]
fn the_next_generation_is_allocated_ahead_of_its_first_insert() {
    let filter = holding(&windowed(1_000_000), 0..10);
    filter.maintain(at(HOUR - SECOND));
    let spare = filter.writer.lock().spare.as_ref().map(|spare| spare.sizing);
    assert_eq!(spare, Some(Plan::new(&filter.spec()).unwrap().base));
    insert(&filter, 10..20, at(HOUR));
    assert!(filter.writer.lock().spare.is_none());
    assert_eq!(found(&filter, 0..20), 20);
}

#[test]
fn a_reader_is_never_the_one_to_free_a_segment() {
    let filter = create(&windowed(1000));
    let reader = filter.live.get();
    let segment = Arc::downgrade(&reader.entries[0].segment);
    filter.maintain(at(5 * HOUR));
    drop(reader);
    assert!(segment.upgrade().is_some());
    filter.maintain(at(5 * HOUR));
    assert!(segment.upgrade().is_none());
}
