//! Layers from Redis in one filter: their bytes, their memory, and its file.

use bytes::Bytes;

use super::*;
use crate::bloom::classic::Chain as Classic;
use crate::bloom::classic::tests::{GROWN, dump, unhex};

fn strict() -> Spec {
    plain(100).with_false_positive_rate(1e-9)
}

fn amend(filter: &Filter, amendments: &[Amendment]) -> bool {
    filter.amend(amendments, filter.allocate_for(amendments).unwrap())
}

fn open(filter: &Filter, scope: &str, id: u64, header: &[u8], blocks_lookups: bool) {
    let new =
        NewLayer { id, chain: Classic::parse(header).unwrap(), expires_at: None, blocks_lookups };
    amend(filter, &[Amendment::OpenLayer(filter.scope_id(scope.as_bytes()), new)]);
}

fn fill(filter: &Filter, scope: &str, id: u64, bits: &[u8], range: Range<usize>) -> bool {
    let (scope, offset) = (filter.scope_id(scope.as_bytes()), range.start as u64);
    let bytes = Bytes::copy_from_slice(&bits[range]);
    amend(filter, &[Amendment::FillLayer { scope, id, offset, bytes }])
}

fn load(filter: &Filter, scope: &str, id: u64, (header, bits): (Vec<u8>, Vec<u8>)) {
    open(filter, scope, id, &header, false);
    assert!(fill(filter, scope, id, &bits, 0..bits.len()));
}

fn expire_at(filter: &Filter, scope: &str, elapsed: Millis) {
    let planned = filter.plan_expiry(scope.as_bytes(), Some(START + elapsed), |_| true, at(0));
    assert!(amend(filter, &planned.unwrap()));
}

fn look_up(filter: &Filter, scope: &str, keys: Range<u64>) -> Result<usize, HalfLoaded> {
    let mut present = Vec::new();
    filter.try_contains_batch(scope, &Vec::from_iter(keys), &mut present)?;
    Ok(present.into_iter().filter(|&it| it).count())
}

#[test]
fn chunks_may_come_in_any_order_and_twice_and_through_a_file() {
    let (header, bits) = dump(0..100, 1_024);
    for seed in 0..20 {
        let (mut filter, mut random) = (create(&strict()), fastrand::Rng::with_seed(seed));
        open(&filter, "u", 1, &header, true);
        let mut has_come = [false; 1_024];
        while has_come.contains(&false) {
            assert_eq!(look_up(&filter, "u", 0..200), Err(HalfLoaded));
            assert!(filter.contains(("u", 500)) && !filter.contains(("v", 500)));
            let start = random.usize(..1_200).saturating_sub(200);
            let range = start..(start + random.usize(..200)).min(1_024);
            has_come[range.clone()].fill(true);
            fill(&filter, "u", 1, &bits, range);
            filter = read(&written(&filter, at(0)), at(0)).unwrap();
        }
        assert!(
            fill(&filter, "u", 1, &[0; 1_024], 0..1_024) && !fill(&filter, "u", 2, &bits, 0..1)
        );
        assert_eq!(look_up(&filter, "u", 0..200), Ok(100), "seed {seed}");
    }
}

#[test]
fn every_form_of_a_key_finds_its_layer_and_one_without_its_bytes_answers_maybe() {
    let filter = create(&strict());
    load(&filter, "", 1, dump(0..10, 1_024));
    load(&filter, "7", 2, dump(10..20, 1_024));
    assert!(filter.contains(1_u64) && filter.contains("1") && filter.contains(("", b"1")));
    assert!(filter.contains((7_u64, 10_u64)) && filter.contains(("7", String::from("10"))));
    assert!(!filter.contains(10_u64) && !filter.contains(("7", 1)) && !filter.contains(("8", 10)));
    assert!(filter.contains(("7", 10_u64).hash_with(filter.hasher)));
    let mut present = Vec::new();
    filter.contains_batch("", &[("7", 10), ("", 10), ("", 1), ("7", 1)], &mut present);
    assert_eq!(present, [true, false, true, false]);
}

#[test]
fn a_layer_gives_way_only_to_one_that_has_all_its_keys_and_that_then_lasts_as_long() {
    let filter = create(&strict());
    for (id, keys, layers) in [(1, 0..10, 1), (2, 0..20, 1), (3, 0..5, 1), (4, 15..30, 2)] {
        load(&filter, "u", id, dump(keys, 1_024));
        assert_eq!((filter.stats(at(0)).layers, filter.next_expiry().is_some()), (layers, id == 4));
        expire_at(&filter, "u", HOUR);
    }
    assert_eq!(look_up(&filter, "u", 0..100), Ok(30));
    for (elapsed, left) in [(HOUR - 1, 30), (HOUR, 0)] {
        amend(&filter, &[Amendment::Expire(START + elapsed)]);
        assert_eq!(look_up(&filter, "u", 0..100), Ok(left));
    }
    assert_eq!(written(&filter, at(0)), written(&create(&strict()), at(0)));
    assert_eq!(filter.reserved_bytes(), create(&strict()).reserved_bytes());
}

#[test]
fn the_reported_rate_includes_the_worst_scope() {
    let filter = create(&strict());
    load(&filter, "", 1, dump(0..1_000, 1_024));
    load(&filter, "u", 2, dump(0..10, 1_024));
    let ratio = rate(&filter) / filter.stats(at(0)).estimated_false_positive_rate;
    assert!((0.9..1.1).contains(&ratio), "{ratio}");
}

#[test]
fn a_removed_key_stays_hidden_past_the_retention_while_a_layer_has_it() {
    for layout in layouts() {
        let filter = create(&windowed_in(layout, 100));
        load(&filter, "", 1, dump(0..10, 1_024));
        filter.remove("", &[0, 1], None, at(0)).unwrap();
        assert_eq!(found_at(&filter, 0..20, at(100 * HOUR)), 8);
    }
}

#[test]
fn a_union_keeps_the_layers_of_all_and_an_intersection_is_refused() {
    let [own, other, plain] = [(); 3].map(|()| create(&strict()));
    load(&own, "", 1, dump(0..10, 1_024));
    expire_at(&own, "", HOUR);
    load(&other, "", 2, dump(0..5, 1_024));
    load(&other, "u", 3, dump(0..10, 1_024));
    for _ in 0..2 {
        own.merge(MergeOp::Union, &[&other], at(0)).unwrap();
        assert_eq!((own.stats(at(0)).layers, look_up(&own, "u", 0..20)), (3, Ok(10)));
    }
    amend(&own, &[Amendment::Expire(START + HOUR)]);
    assert_eq!(found(&own, 0..20), 5);
    assert!(own.merge(MergeOp::Intersection, &[&plain], at(0)).is_err());
    assert!(plain.merge(MergeOp::Intersection, &[&own], at(0)).is_err());
    // The union could not tell whether this key is live in a layer.
    plain.remove("", &[0], None, at(0)).unwrap();
    assert!(own.merge(MergeOp::Union, &[&plain], at(0)).is_err());
}

#[test]
fn a_file_with_layers_of_many_sections_is_read_within_its_budget() {
    let filter = create(&strict());
    (0..3).for_each(|id| load(&filter, &id.to_string(), id, dump(0..1_000, 300_001)));
    let (file, needed) = (written(&filter, at(0)), filter.reserved_bytes());
    let tight = MemoryBudget::new(needed - 1);
    assert!(matches!(Filter::read_from(&file[..], &tight, at(0)), Err(ReadError::Filter(_))));
    assert_eq!(tight.used_bytes(), 0);
    let read = Filter::read_from(&file[..], &MemoryBudget::new(needed), at(0)).unwrap();
    assert_eq!(["0", "1", "2"].map(|scope| look_up(&read, scope, 0..2_000)), [Ok(1_000); 3]);
}

#[test]
fn a_file_with_far_too_many_layers_in_one_scope_is_refused() {
    let filter = create(&strict());
    (1..=1_025).for_each(|id| load(&filter, "u", id, dump(0..0, id)));
    assert!(read(&written(&filter, at(0)), at(0)).unwrap_err().to_string().contains("too many"));
}

#[test]
fn a_key_grows_by_its_expansion() {
    for expansion in [1, 4, crate::limits::EXPANSION_MAX] {
        let filter = Filter::new(&plain(2_000), &MemoryBudget::new(1 << 20), at(0)).unwrap();
        filter.edit_attributes(|it| it.expansion = Some(expansion));
        insert(&filter, 0..9_500, at(0));
        let segments = filter.stats(at(0)).segment_count;
        assert_eq!((found(&filter, 0..9_500), segments > 2), (9_500, expansion == 1));
    }
}

/// Own keys, a real dump with an expiry, a half-loaded scope, every attribute, and a serial.
fn golden_filter() -> Filter {
    let filter = holding(&strict().with_shards(1), 0..10);
    load(&filter, "whole", 1, (unhex(GROWN.header), unhex(GROWN.bitmaps)));
    expire_at(&filter, "whole", HOUR);
    let (header, bits) = dump(0..5, 64);
    open(&filter, "half", 2, &header, true);
    fill(&filter, "half", 2, &bits, 16..32);
    let (key, expires_at) = (Some(b"a key"[..].into()), Some(START + 2 * HOUR));
    let attributes = Attributes {
        key,
        expires_at,
        expansion: Some(4),
        item_limit: Some(7),
        ..Default::default()
    };
    let serial = Serial { sender: 3, number: 4 };
    amend(&filter, &[Amendment::Numbered(serial)]);
    filter.edit_attributes(|own| own.clone_from(&attributes));
    filter
}

/// Stored data has these bytes: if this fails, change the code and not the file.
const GOLDEN: &[u8] = include_bytes!("../../../tests/golden/v2/layered.filter");

#[test]
fn the_golden_file_with_layers_and_attributes_is_read_and_written_as_it_was() {
    let (filter, made) = (read(GOLDEN, at(0)).unwrap(), golden_filter());
    assert!(GOLDEN[8] == 2 && written(&filter, at(0)) == GOLDEN);
    assert_eq!(
        (filter.attributes(), filter.next_expiry()),
        (made.attributes(), Some(START + HOUR))
    );
    assert_eq!((found(&filter, 0..100), look_up(&filter, "half", 0..1)), (10, Err(HalfLoaded)));
    GROWN.assert_answers_alike(|item| filter.contains(("whole", item)));
    assert!(!amend(&filter, &[Amendment::Numbered(Serial { sender: 3, number: 4 })]));
    [0..16, 32..64]
        .into_iter()
        .for_each(|gap| assert!(fill(&filter, "half", 2, &dump(0..5, 64).1, gap)));
    assert_eq!(look_up(&filter, "half", 0..100), Ok(5));
}

#[test]
fn no_changed_or_cut_file_with_layers_is_read() {
    for place in 0..GOLDEN.len() {
        let mut changed = GOLDEN.to_vec();
        changed[place] ^= 2;
        assert!(
            read(&changed, at(0)).is_err() && read(&GOLDEN[..place], at(0)).is_err(),
            "{place}"
        );
    }
}
