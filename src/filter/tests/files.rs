use super::*;

#[test]
fn a_filter_that_has_rotated_and_grown_comes_back_the_same() {
    for layout in layouts() {
        let filter = holding(&windowed_in(layout, 1000), 0..100);
        insert(&filter, 100..200_000, at(2 * HOUR));
        let file = written(&filter, at(2 * HOUR));
        let mut rest = &file[..];
        let header = Header::read(&mut rest).unwrap();
        let (spec, budget) = (filter.spec().with_shards(3), MemoryBudget::unlimited());
        let reader_at = |offset| &file[offset as usize..];
        let sharded = Filter::read_in_parallel(&header, reader_at, &spec, &budget, at(2 * HOUR));
        assert_eq!(found(&sharded.unwrap(), 0..200_000), 200_000);
        header.verify_rest(rest).unwrap();

        let copy = read(&file, at(2 * HOUR)).unwrap();
        assert_eq!(copy.spec(), filter.spec());
        assert_eq!(copy.stats(at(2 * HOUR)).segments, filter.stats(at(2 * HOUR)).segments);
        assert_eq!(written(&copy, at(2 * HOUR)), file);

        let later = read(&file, at(5 * HOUR)).unwrap();
        assert_eq!((found(&later, 0..100), found(&later, 100..200_000)), (0, 199_900));
    }
}

#[test]
fn a_loaded_filter_fills_its_last_segment_and_then_grows() {
    let filter = holding(&plain(1000), 0..600);
    let copy = read(&written(&filter, at(0)), at(0)).unwrap();
    insert(&copy, 600..1000, at(0));
    assert_eq!(copy.stats(at(0)).segment_count, 1);
    insert(&copy, 1000..1100, at(0));
    assert_eq!(copy.stats(at(0)).segment_count, 2);
}

#[test]
fn every_cut_every_flipped_bit_and_any_extra_byte_is_refused() {
    for layout in layouts() {
        let filter = holding(&windowed_in(layout, 100), 0..20);
        insert(&filter, 20..40, at(HOUR));
        let file = written(&filter, at(HOUR));
        let budget = MemoryBudget::new(1 << 20);
        let read = |file: &[u8]| Filter::read_from(file, &budget, at(HOUR));
        for place in 0..file.len() {
            assert!(matches!(read(&file[..place]), Err(ReadError::Cut)), "cut at {place}");
            for bit in 0..8 {
                let mut flipped = file.clone();
                flipped[place] ^= 1 << bit;
                let result = read(&flipped);
                assert!(matches!(result, Err(ReadError::Damaged(_))), "bit {bit} of byte {place}");
            }
        }
        assert!(matches!(read(&[&file[..], &[0]].concat()), Err(ReadError::Damaged(_))));
        assert_eq!(budget.used_bytes(), 0);
    }
}

#[test]
fn a_newer_version_is_refused_by_its_number() {
    let newer = format::Format { name: "", magic: *b"BGFILTER", version: 3, body_bytes_max: 0 }
        .seal(3, b"anything");
    let error = read(&newer, at(0)).unwrap_err();
    assert!(matches!(error, ReadError::NewerVersion { found: 3, supported: 2 }), "{error}");
}

#[test]
fn a_file_written_after_a_jump_of_the_clock_keeps_its_keys_for_their_full_time() {
    for layout in layouts() {
        // The clock was a day slow when the keys came, and has been put right.
        let filter = holding(&windowed_in(layout, 1000), 0..10);
        let file = written(&filter, Now { wall: START + 25 * HOUR, steady: START + HOUR });
        let copy = read(&file, at(26 * HOUR)).unwrap();
        assert_eq!(found_at(&copy, 0..10, at(28 * HOUR)), 10);
        assert_eq!(found_at(&copy, 0..10, at(29 * HOUR)), 0);
    }
}

#[test]
fn a_file_from_a_clock_that_was_far_ahead_does_not_keep_its_keys_for_ever() {
    for layout in layouts() {
        let filter = create(&windowed_in(layout, 1000));
        insert(&filter, 0..10, at(9000 * HOUR));
        let copy = read(&written(&filter, at(9000 * HOUR)), at(0)).unwrap();
        assert_eq!(found_at(&copy, 0..10, at(5 * HOUR)), 10);
        assert_eq!(found_at(&copy, 0..10, at(10 * HOUR)), 0);
    }
}

#[test]
fn expired_segments_take_no_memory_to_load_but_are_still_checked() {
    let filter = holding(&windowed(1000), 0..60_000);
    insert(&filter, 60_000..60_010, at(3 * HOUR));
    let mut file = written(&filter, at(3 * HOUR));
    let budget = MemoryBudget::new(40_000);
    let read = |file: &[u8], hours| Filter::read_from(file, &budget, at(hours * HOUR));
    assert!(matches!(read(&file, 4), Err(ReadError::Filter(_))));
    assert_eq!(found(&read(&file, 5).unwrap(), 0..60_010), 10);
    file[100_000] ^= 1;
    assert!(matches!(read(&file, 5), Err(ReadError::Damaged(_))));
}
