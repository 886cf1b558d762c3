//! Files with slots, and what changes in a filter while its file is being written.

use super::*;
use crate::filter::format::Format;

fn load(image: &Image, now: Now) -> Filter {
    let mut file = Vec::new();
    image.write_to(&mut file).unwrap();
    read(&file, now).unwrap()
}

#[test]
fn a_tag_that_was_opened_after_the_copy_began_counts_as_the_newest() {
    let filter = holding(&strict(1000), 0..10);
    insert(&filter, 10..1250, hour(2));
    let image = filter.image(Origin::default(), hour(2));
    // This renewal raises slots and marks, and never reaches a log.
    insert(&filter, 10..1250, hour(3));
    let copy = load(&image, hour(3));
    assert_eq!(copy.stats(hour(3)).estimated_keys, 1250);
    assert_eq!((found_at(&copy, 0..10, hour(6)), found(&copy, 10..1250)), (0, 1240));
    assert_eq!(found_at(&copy, 0..1250, hour(7)), 0);
}

#[test]
fn no_tag_is_swept_while_an_image_that_needs_it_is_being_written() {
    let filter = holding(&strict(1000), 5000..6000);
    let image = filter.image(Origin::default(), hour(0));
    play(&filter, 1..20, 10);
    assert_eq!(found(&load(&image, hour(4)), 5000..6000), 1000);
    assert_eq!(found(&filter, 150..200), 50);
    drop(image);
    assert_eq!(found_at(&filter, 5000..6000, hour(19)), 0);
}

#[test]
fn no_tag_is_used_again_while_an_image_has_it_as_expired() {
    let filter = with_an_unswept_tag(1000);
    let image = filter.image(Origin::default(), hour(5));
    filter.maintain(hour(5));
    assert!(!filter.awaits_sweep());
    insert(&filter, 40..50, hour(5));
    assert_eq!(found_at(&load(&image, hour(5)), 40..50, hour(8)), 10);
}

#[test]
fn keys_that_await_their_sweep_are_not_loaded() {
    let copy = read(&written(&with_an_unswept_tag(1000), hour(5)), hour(5)).unwrap();
    assert_eq!((found(&copy, 0..10), found(&copy, 10..50)), (0, 40));
    assert!(copy.has_expired_keys());
}

#[test]
fn keys_that_are_only_in_marks_come_back_and_leave_on_time() {
    let filter = holding(&strict(100).with_no_grow(true), 0..5000);
    let copy = read(&written(&filter, at(0)), at(0)).unwrap();
    assert_eq!(found_at(&copy, 0..5000, hour(4)), 5000);
    assert_eq!(found_at(&copy, 0..5000, hour(5)), 0);
}

#[test]
fn expired_tables_take_no_memory_to_load_but_are_still_checked() {
    let filter = create(&strict(1000));
    insert(&filter, 0..10, hour(3));
    insert(&filter, 10..60_000, hour(0));
    let mut file = written(&filter, hour(3));
    let budget = MemoryBudget::new(plan_of(&filter).reserved_bytes());
    let read = |file: &[u8], nth| Filter::read_from(file, &budget, hour(nth));
    assert!(matches!(read(&file, 4), Err(ReadError::Filter(_))));
    assert_eq!(found(&read(&file, 5).unwrap(), 0..60_000), 10);

    let emptied = read(&file, 8).unwrap();
    assert_eq!(emptied.memory_bytes(), 0);
    insert(&emptied, 0..10, hour(8));
    assert_eq!(found(&emptied, 0..60_000), 10);
    drop(emptied);
    file[100_000] ^= 1;
    assert!(matches!(read(&file, 5), Err(ReadError::Damaged(_))));
}

#[test]
fn a_file_has_version_2_only_if_it_has_slots() {
    let version = |filter: &Filter, now| {
        let version = filter.image(Origin::default(), now).version();
        assert_eq!(written(filter, now)[8..12], version.to_le_bytes());
        version
    };
    let (bloom, slots) = (holding(&windowed(1000), 0..10), holding(&strict(1000), 10..20));
    assert_eq!((version(&bloom, at(0)), version(&slots, at(0))), (1, 2));
    bloom.merge(MergeOp::Union, &[&slots], at(0)).unwrap();
    assert_eq!(version(&bloom, at(0)), 2);
    bloom.maintain(hour(5));
    assert_eq!(version(&bloom, hour(5)), 1);
}

#[test]
fn a_stored_bloom_filter_of_many_generations_keeps_its_layout() {
    let filter = holding(&hourly(25, 1000).with_layout(Layout::Bloom), 0..10);
    let copy = read(&written(&filter, at(0)), at(0)).unwrap();
    copy.update(&Spec { layout: None, ..copy.spec().with_no_grow(true) }, at(0)).unwrap();
    assert_eq!((copy.spec().layout, found(&copy, 0..10)), (Some(Layout::Bloom), 10));
}

#[test]
fn a_changed_header_with_a_valid_checksum_is_refused_or_gives_a_filter_that_works() {
    let filter = holding(&strict(10), 0..100);
    filter.update(&filter.spec().with_no_grow(true), at(0)).unwrap();
    insert(&filter, 100..3000, hour(1));
    let file = written(&filter, hour(1));
    let format = Format { name: "", magic: *b"BGFILTER", version: 2, body_bytes_max: 1 << 20 };
    let (body, _) = format.open_with_version(&mut &file[..]).unwrap();
    let tables = filter.live.get().chains[0].tables.clone();
    let mut loaded = 0;
    for (place, value) in (0..body.len()).flat_map(|place| [0, 1, 7, 255].map(|it| (place, it))) {
        let mut body = body.clone();
        body[place] = value;
        let (mut file, seed) = (format.seal(2, &body), xxhash_rust::xxh3::xxh3_64(&body));
        let mut section = Vec::new();
        for table in tables.iter().map(Some).chain([None]) {
            // The last section has the counts of Bloom segments, and so is empty.
            section.clear();
            table.inspect(|it| it.table().lines.copy_bytes(0..usize::MAX, &mut section));
            let checksum = xxhash_rust::xxh3::xxh3_64_with_seed(&section, seed ^ file.len() as u64);
            file.extend(section.iter().chain(&checksum.to_le_bytes()));
        }
        if let Ok(copy) = Filter::read_from(&file[..], &MemoryBudget::new(1 << 20), hour(1)) {
            insert(&copy, 5000..5100, hour(2));
            assert_eq!(found_at(&copy, 5000..5100, hour(2)), 100, "{value} at {place}");
            copy.stats(hour(2));
            loaded += 1;
        }
    }
    assert!((100..body.len() * 4 - 100).contains(&loaded), "{loaded} were loaded");
}
