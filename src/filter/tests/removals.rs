//! Removed keys and forgotten scopes in one filter: answers, cut-offs, expiry and the budget.

use super::*;
use crate::bloom::KeyHash;

pub(super) fn ids(keys: Range<u64>) -> Vec<u64> {
    keys.collect()
}

pub(super) fn seen(filter: &Filter, scope: &str, keys: Range<u64>, now: Now) {
    filter.insert_batch(scope, &ids(keys), None, now).unwrap();
}

pub(super) fn found_in(filter: &Filter, scope: &str, keys: Range<u64>) -> usize {
    let mut present = Vec::new();
    filter.contains_batch(scope, &ids(keys.clone()), &mut present);
    let one_by_one: Vec<_> = keys.map(|key| filter.contains((scope, key))).collect();
    assert_eq!(present, one_by_one);
    present.into_iter().filter(|&maybe| maybe).count()
}

pub(super) fn entries(filter: &Filter) -> (u64, u64) {
    let stats = filter.stats(at(0));
    (stats.removed_keys, stats.forgotten_scopes)
}

/// How many of one timed event are skipped for a removal.
fn skipped(filter: &Filter, scope: &str, elapsed: Millis, now: Now) -> usize {
    filter.insert_batch(scope, &[1], system_time(START + elapsed), now).unwrap().skipped_removed
}

#[test]
fn a_removal_hides_its_keys_alone_however_often_and_until_they_come_again() {
    for layout in layouts() {
        // Overfull, so that most of the keys that were never inserted match too.
        let filter = holding(&simplest(layout, 500).with_no_grow(true), 0..5000);
        for _ in 0..2 {
            filter.remove("", &ids(4000..30_000), None, at(0)).unwrap();
            filter.remove("other", &ids(0..100), None, at(0)).unwrap();
            assert_eq!((found(&filter, 0..4000), found(&filter, 4000..30_000)), (4000, 0));
        }
        let before = insert(&filter, 3990..4010, at(0)).maybe_present_before;
        assert_eq!(before, [[true; 10], [false; 10]].concat());
        assert_eq!((found(&filter, 4000..30_000), entries(&filter)), (10, (26_090, 0)));
    }
}

#[test]
fn a_key_or_a_scope_with_the_first_hash_of_a_removed_one_is_left_alone() {
    let filter = create(&windowed(100));
    let twins = [
        filter.plan_remove([("u", 1), ("u", 2)].into_iter(), None, at(HOUR)),
        filter.plan_forget(["u"].iter(), None, at(HOUR)),
    ];
    seen(&filter, "u", 1..2, at(0));
    for mut twin in twins.map(Result::unwrap) {
        twin.ids.iter_mut().for_each(|id| id.check ^= 2);
        filter.apply_removal(&twin, at(HOUR));
    }
    assert_eq!((entries(&filter), found_in(&filter, "u", 1..2)), ((2, 1), 1));
    let inserted = filter.insert_batch("u", &[2], system_time(START), at(HOUR)).unwrap();
    assert_eq!((inserted.skipped_removed, found_in(&filter, "u", 1..3)), (0, 2));
}

#[test]
fn a_forgotten_scope_answers_at_the_rate_and_starts_afresh_each_time() {
    for layout in layouts() {
        let filter = create(&simplest(layout, 20_000));
        ["u", "v", ""].into_iter().for_each(|scope| seen(&filter, scope, 0..5000, at(0)));
        filter.forget(&["u"], None, at(0)).unwrap();
        assert!(found_in(&filter, "u", 0..5000) < 75);
        let pairs: Vec<_> = (0..1000).flat_map(|key| [("u", key), ("w", key)]).collect();
        filter.insert_batch("", &pairs, None, at(0)).unwrap();
        let counts = ["u", "v", "w", ""].map(|scope| found_in(&filter, scope, 0..1000));
        assert_eq!(counts, [1000; 4]);
        filter.forget(&["u", "never"], None, at(0)).unwrap();
        assert!(found_in(&filter, "u", 0..1000) < 25);
        assert_eq!((found_in(&filter, "v", 0..5000), entries(&filter)), (5000, (0, 2)));
    }
}

#[test]
fn a_key_that_was_hashed_in_advance_is_never_wrongly_absent() {
    let filter = create(&windowed(100));
    let hash = |scope: &str| (scope, 1).hash_with(filter.hasher);
    assert!(filter.remove("", &[hash("u")], None, at(0)).is_err());
    filter.remove("u", &[1], None, at(0)).unwrap();
    filter.insert_batch("", &[hash("u")], None, at(0)).unwrap();
    assert!(filter.contains(("u", 1)) && !filter.contains(hash("v")));

    let scope = "u".hash_with(filter.hasher);
    assert!(
        filter.forget(&[scope], None, at(0)).is_err() && filter.forget(&[""], None, at(0)).is_err()
    );
    filter.forget(&["u"], None, at(0)).unwrap();
    seen(&filter, "u", 2..3, at(0));
    assert!(
        filter.contains(hash("v")) && filter.contains((scope, 2)) && !filter.contains((scope, 1))
    );
    let refusal = filter.insert_batch("", &[KeyHash(1)], None, at(0)).unwrap_err();
    assert!(refusal.to_string().contains("do not tell their scope"), "{refusal}");
}

#[test]
fn a_cut_off_skips_events_up_to_it_and_only_ever_moves_later() {
    let calls: [fn(&Filter, Millis); 2] = [
        |it, time| it.remove("u", &[1], system_time(START + time), at(2 * HOUR)).unwrap(),
        |it, time| it.forget(&["u"], system_time(START + time), at(2 * HOUR)).unwrap(),
    ];
    for call in calls {
        let (filter, now) = (create(&windowed(100)), at(2 * HOUR));
        // The call hides what came before it, whatever the time of that.
        seen(&filter, "u", 1..2, now);
        [HOUR, 0].into_iter().for_each(|cut_off| call(&filter, cut_off));
        assert_eq!([0, HOUR].map(|time| skipped(&filter, "u", time, now)), [1, 1]);
        assert_eq!((skipped(&filter, "v", 0, now), found_in(&filter, "u", 1..2)), (0, 0));
        assert_eq!((skipped(&filter, "u", HOUR + 1, now), found_in(&filter, "u", 1..2)), (0, 1));
        assert_eq!(skipped(&filter, "u", HOUR, now), 1);

        // One that is a little ahead is the present.
        call(&filter, 2 * HOUR + 30 * SECOND);
        assert_eq!([0, 1].map(|after| skipped(&filter, "u", 2 * HOUR + after, now)), [1, 0]);
        // An insert without a time goes by the order alone, even if the clock has gone back.
        call(&filter, 2 * HOUR);
        seen(&filter, "u", 1..2, at(HOUR));
        assert_eq!(found_in(&filter, "u", 1..2), 1);
    }
    let far = create(&plain(1)).remove("", &[1], system_time(START + HOUR), at(0));
    assert!(matches!(far, Err(Error::Invalid { field: "cut_off", .. })));
}

#[test]
fn entries_go_with_the_last_generation_that_needs_them_and_give_their_memory_back() {
    for layout in layouts() {
        let budget = MemoryBudget::unlimited();
        let filter = Filter::new(&windowed_in(layout, 1000), &budget, at(0)).unwrap();
        let empty = budget.used_bytes();
        ["idle", "back", "v"].into_iter().for_each(|scope| seen(&filter, scope, 0..10, at(0)));
        filter.remove("v", &ids(0..10), None, at(0)).unwrap();
        filter.forget(&["idle", "back"], None, at(0)).unwrap();
        assert_eq!(budget.used_bytes(), empty + 12 * 40);
        assert_eq!(filter.last_forget(at(0)), Some((START, Some(START + 5 * HOUR))));
        seen(&filter, "back", 10..20, at(3 * HOUR));

        for (elapsed, left, kept) in [
            (5 * HOUR - 1, (10, 2), 10),
            (5 * HOUR, (0, 1), 10),
            (8 * HOUR - 1, (0, 1), 10),
            (8 * HOUR, (0, 0), 0),
        ] {
            filter.maintain(at(elapsed));
            let old = ["idle", "back", "v"].map(|scope| found_in(&filter, scope, 0..10));
            assert_eq!(
                (entries(&filter), old, found_in(&filter, "back", 10..20)),
                (left, [0; 3], kept)
            );
        }
        assert!(budget.used_bytes() == empty && filter.has_removals());
    }
}

#[test]
fn an_entry_stays_while_its_key_waits_for_a_sweep() {
    let filter = holding(&windowed_in(Layout::Slots, 1000), 0..10);
    filter.remove("", &ids(0..10), None, at(0)).unwrap();
    let image = filter.image(Origin::default(), at(0));
    assert_eq!((found_at(&filter, 0..10, at(6 * HOUR)), entries(&filter)), (0, (10, 0)));
    drop(image);
    assert_eq!((found_at(&filter, 0..10, at(6 * HOUR)), entries(&filter)), (0, (0, 0)));
}

#[test]
fn a_salt_outlasts_its_keys_when_the_clock_jumps_and_the_filter_is_saved() {
    for layout in layouts() {
        let filter = create(&windowed_in(layout, 1000));
        filter.forget(&["u"], None, at(0)).unwrap();
        seen(&filter, "u", 0..10, at(0));
        let before_the_jump = written(&filter, at(0));
        let later = jumped(HOUR, 20 * HOUR);
        filter.maintain(later);

        let restarted = at(21 * HOUR);
        let saved_after = read(&written(&filter, later), restarted).unwrap();
        let saved_before = read(&before_the_jump, restarted.before_jump(20 * HOUR)).unwrap();
        [&saved_after, &saved_before].iter().for_each(|it| it.maintain(restarted));
        assert_eq!(
            [filter, saved_after, saved_before].map(|it| found_in(&it, "u", 0..10)),
            [10; 3]
        );
    }
}

#[test]
fn an_insert_that_a_forget_overtakes_is_made_again_under_the_new_salt() {
    for layout in layouts() {
        let filter = Arc::new(create(&windowed_in(layout, 1000)));
        let shared = Arc::clone(&filter);
        during_next_insert(move || shared.forget(&["u"], None, at(0)).unwrap());
        seen(&filter, "u", 0..10, at(0));
        assert_eq!(found_in(&filter, "u", 0..10), 10);
    }
}

#[test]
fn a_salted_batch_that_makes_the_filter_grow_loses_no_key() {
    for layout in layouts() {
        let filter = create(&windowed_in(layout, 50));
        filter.forget(&["u"], system_time(START - HOUR), at(0)).unwrap();
        filter.remove("u", &ids(0..300), None, at(0)).unwrap();
        let inserted = filter.insert_batch("u", &ids(0..9000), system_time(START), at(0)).unwrap();
        assert_eq!((inserted.skipped_removed, found_in(&filter, "u", 0..9000)), (300, 8700));
    }
}

#[test]
fn past_the_budget_a_removal_is_refused_and_leaves_room_for_a_rebuild_if_there_was_any() {
    let (spec, bytes) = (plain(100_000), Plan::new(&plain(100_000)).unwrap().reserved_bytes());
    for (limit, room) in [(bytes + 4000, 100), (2 * bytes + 40_000, 1000)] {
        let budget = MemoryBudget::new(limit);
        let filter = Filter::new(&spec, &budget, at(0)).unwrap();
        filter.remove("", &ids(0..room - 1), None, at(0)).unwrap();
        let refusal = filter.forget(&["u", "v"], None, at(0)).unwrap_err();
        assert_eq!(refusal, Error::TooManyRemovals { entries: 2, room: 1 });
        // Repeats need no room.
        filter.remove("", &ids(0..room), None, at(0)).unwrap();
        assert_eq!(entries(&filter), (room, 0));
        let too_small = MemoryBudget::new(bytes + 40 * room - 1);
        assert!(Filter::read_from(&written(&filter, at(0))[..], &too_small, at(0)).is_err());
        filter.clear(at(0));
        assert_eq!((budget.used_bytes(), filter.has_removals()), (bytes, false));
    }
}

#[test]
fn a_file_has_the_removals_and_is_of_version_2_only_with_them() {
    let filter = holding(&windowed(30_000), 0..20_000);
    assert_eq!(written(&filter, at(0))[8], 1);
    seen(&filter, "u", 0..10, at(0));
    filter.remove("", &ids(100..20_000), None, at(0)).unwrap();
    filter.forget(&["u"], None, at(0)).unwrap();
    seen(&filter, "u", 10..15, at(0));
    insert(&filter, 100..110, at(0));

    let file = written(&filter, at(0));
    let copy = read(&file, at(0)).unwrap();
    assert_eq!((file[8], found(&copy, 0..20_000), found_in(&copy, "u", 0..20)), (2, 110, 5));
    assert_eq!((skipped(&copy, "u", 0, at(0)), &written(&copy, at(0))), (1, &file));
    let mut damaged = file.clone();
    damaged[file.len() - 100_000] ^= 1;
    assert!(matches!(read(&damaged, at(0)), Err(ReadError::Damaged(_))));
}

#[test]
fn an_explanation_names_the_generations_that_match_or_the_removal() {
    for layout in layouts() {
        let filter = create(&windowed_in(layout, 100));
        // Enough to spill from the first table of slots.
        seen(&filter, "u", 0..2000, at(HOUR));
        let (generation_end, expires_at) =
            (system_time(START + 2 * HOUR), system_time(START + 6 * HOUR));
        for key in (0..2000).step_by(97) {
            let explanation = filter.explain(("u", key), at(HOUR));
            assert!(explanation.maybe_present && explanation.false_positive_rate < 1e-8);
            assert_eq!(explanation.matches, [Match { generation_end, expires_at }]);
        }
        let facts = |key| {
            let it = filter.explain(("u", key), at(HOUR));
            (it.maybe_present, it.matches.len(), it.is_removed, it.is_forgotten, it.cut_off)
        };
        assert_eq!(facts(2000), (false, 0, false, false, None));
        filter.remove("u", &[1], None, at(HOUR)).unwrap();
        assert_eq!(facts(1), (false, 1, true, false, system_time(START + HOUR)));
        filter.forget(&["u"], system_time(START), at(HOUR)).unwrap();
        seen(&filter, "u", 3..4, at(HOUR));
        assert_eq!(
            [2, 3].map(facts),
            [false, true].map(|it| (it, it.into(), false, true, system_time(START)))
        );
    }
}
