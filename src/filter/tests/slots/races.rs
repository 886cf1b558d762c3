//! Races over tags, with the interleaving chosen by hand. A key that is inserted twice stands for
//! two keys that share a slot. `tests/interleavings.rs` has the races within one word.

use super::*;

#[test]
fn a_late_event_does_not_move_a_tag_back() {
    // Enough keys that some are in a later table, behind a mark.
    let filter = create(&strict(1000));
    insert(&filter, 0..1250, hour(3));
    (0..1250).for_each(|key| drop(insert_event(&filter, key, 0, hour(3)).unwrap()));
    assert_eq!(found_at(&filter, 0..1250, hour(7)), 1250);
}

#[test]
fn an_insert_with_an_old_list_and_one_with_a_new_tag_leave_the_later_of_their_tags() {
    for (paused, meanwhile) in [(0, 3), (3, 0)] {
        let filter = Arc::new(create(&strict(1000)));
        filter.clear(hour(paused));
        let other = Arc::clone(&filter);
        during_next_insert(move || drop(insert(&other, 0..10, hour(meanwhile))));
        insert(&filter, 0..10, hour(paused));
        assert_eq!(found_at(&filter, 0..10, hour(7)), 10, "paused in hour {paused}");
    }
}

#[test]
fn a_tag_is_not_used_again_while_an_insert_knows_it_as_expired() {
    let filter = Arc::new(with_an_unswept_tag(1000));
    let other = Arc::clone(&filter);
    during_next_insert(move || play(&other, 5..6, 10));
    insert(&filter, 50..60, hour(4));
    assert_eq!(found_at(&filter, 50..60, hour(9)), 10);
}

#[test]
fn a_tag_is_not_swept_while_an_insert_may_still_write_it() {
    // A slot with a free tag would outrank every renewal, and then leave with the tag's next use.
    let filter = Arc::new(create(&strict(1000)));
    let other = Arc::clone(&filter);
    during_next_insert(move || {
        play(&other, 5..6, 1);
        insert(&other, 99..100, hour(0));
    });
    insert(&filter, 10..20, hour(0));
    insert(&filter, 10..20, hour(5));
    filter.maintain(hour(5));
    insert_event(&filter, 99, HOUR, hour(5)).unwrap();
    assert_eq!(found_at(&filter, 10..20, hour(9)), 10);
}

#[test]
fn renewing_a_spilled_key_renews_the_marks_that_lead_to_it() {
    let filter = holding(&strict(1000), 0..1250);
    assert!(filter.array_count() > 1);
    insert(&filter, 0..1250, hour(3));
    assert_eq!(found_at(&filter, 0..1250, hour(7)), 1250);
}

#[test]
fn keys_that_are_renewed_in_the_middle_of_their_sweep_are_kept() {
    let (filter, pauses) = (holding(&strict(20_000), 0..25_000), Cell::new(0));
    filter.maintain_with(hour(5), &|| {
        if pauses.replace(pauses.get() + 1) == 2 {
            assert!((5000..20_000).contains(&found(&filter, 0..25_000)));
            insert(&filter, 0..12_000, hour(5));
        }
    });
    assert_eq!((found(&filter, 0..12_000), found(&filter, 12_000..25_000)), (12_000, 0));
}

#[test]
fn a_tag_is_not_used_again_while_a_slower_sweep_is_still_emptying_it() {
    let (filter, is_first_pause) = (holding(&strict(20_000), 0..10), Cell::new(true));
    filter.maintain_with(hour(5), &|| {
        if is_first_pause.take() {
            play(&filter, 5..6, 1000);
        }
    });
    assert_eq!(found_at(&filter, 5000..6000, hour(9)), 1000);
}

#[test]
fn inserts_that_run_out_of_slots_together_open_one_table() {
    let filter = holding(&strict(100), 0..100);
    let lacks_room = |&hash: &_| {
        filter.try_insert_group(&Group::of_hashes(START, vec![hash]), at(0)) != Progress::Done
    };
    let hashes = filter.hasher.hash_all(&Vec::from_iter(100..10_000));
    let (hash, before) = (hashes.into_iter().find(lacks_room).unwrap(), filter.array_count());
    (0..3).for_each(|_| assert_eq!(filter.make_room(hash, START, at(0)), Ok(true)));
    assert_eq!(filter.array_count(), before + 1);
}

#[test]
fn an_insert_waits_while_the_slots_are_copied_for_a_merge() {
    let filter = holding(&strict(1000), 0..10);
    let copy = |_: &Live, new: &Filter, _: &mut Writer| {
        let progress =
            filter.try_insert_group(&Group::of_hashes(START, vec![Default::default()]), at(0));
        assert!(progress == Progress::NeedsLock(0) && new.writer.is_locked());
        Ok(())
    };
    filter.begin_replacement(at(0), |_, _| Ok(()), copy).unwrap();
}

#[test]
fn an_insert_that_outlives_a_merge_opens_no_tag_behind_the_filters_back() {
    let (filter, source) = (holding(&strict(1000), 0..10), holding(&strict(1000), 10..20));
    let replacement = filter.prepare_merge(MergeOp::Union, &[&source], at(0)).unwrap();
    let successor = Arc::clone(replacement.filter());
    filter.commit_replacement(&successor, at(0)).unwrap();
    // The successor would give these a tag that the filter takes to be free.
    insert(&successor, 0..20, hour(1));
    insert_event(&filter, 99, -HOUR, at(0)).unwrap();
    assert_eq!(found_at(&filter, 0..20, hour(4)), 20);
}
