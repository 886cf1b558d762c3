//! Tables against a naive model, for every packing and kernel, and the values that pin the layout.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

use super::*;
use crate::bloom::block::Block;
use crate::bloom::{Kernel, KeyHash, KeyHasher, Packing};

/// Each tag ranks by its number.
static RANKS: [u16; 1 << 15] = {
    let (mut ranks, mut tag) = ([0; 1 << 15], 0);
    while tag < ranks.len() {
        ranks[tag] = tag as u16;
        tag += 1;
    }
    ranks
};

fn stamp(tag: Tag) -> Stamp<'static> {
    Stamp { tag, ranks: &RANKS }
}

fn packings() -> impl Iterator<Item = Packing> {
    (0..=9).flat_map(|slots| (0..=16).filter_map(move |tag_bits| Packing::new(slots, tag_bits)))
}

fn table(lines: u64, packing: Packing, level: u32) -> Table {
    Table::new(TableShape::new(lines, packing, level).unwrap()).unwrap()
}

/// 16-bit slots with 32 tags, as at 1% with 25 generations.
fn usual() -> Packing {
    Packing::new(4, 5).unwrap()
}

fn hashes(random: &mut Rng, count: u64) -> Vec<KeyHash> {
    (0..count).map(|_| KeyHash(random.u64(..))).collect()
}

fn links(tables: &[Table]) -> impl Iterator<Item = Link<'_>> + Clone {
    tables.iter().map(|table| Link { table, is_open: true, is_overfilled: false })
}

fn insert(tables: &[Table], hashes: &[KeyHash], tag: Tag) -> usize {
    insert_into_chain(links(tables), hashes, stamp(tag))
}

fn answers<'a>(chain: impl Iterator<Item = Link<'a>> + Clone, hashes: &[KeyHash]) -> Vec<bool> {
    let mut present = vec![false; hashes.len()];
    mark_present_in_chain(chain, KeyHasher::new(0), hashes, &mut present);
    present
}

fn has_all(tables: &[Table], hashes: &[KeyHash]) -> bool {
    !answers(links(tables), hashes).contains(&false)
}

fn sweep(table: &Table, swept: Tag) -> bool {
    let tags = 0..1 << table.shape.packing.tag_bits;
    let new_tags: Vec<_> = tags.map(|tag| Some(tag).filter(|&tag| tag != swept)).collect();
    table.retag(&new_tags, &|| {})
}

fn words(table: &Table) -> Vec<u64> {
    table.lines.iter().flat_map(Block::load).collect()
}

/// Where a key belongs, worked out without any of the table's code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Address {
    line: usize,
    words: [usize; 4],
    fingerprint: u64,
}

impl Address {
    fn of(table: &Table, KeyHash(hash): KeyHash) -> Self {
        let fingerprint = hash / 2 % (1 << table.shape.packing.fingerprint_bits);
        let is_second = |pair| (hash % 2 == 1) != (pair > 0 && hash >> pair & 1 == 1);
        Self {
            line: (u128::from(hash) * u128::from(table.shape.lines) / (1 << 64)) as usize,
            words: [0, 1, 2, 3].map(|pair| if is_second(pair) { pair + 4 } else { pair }),
            fingerprint: if fingerprint == 0 { 8 } else { fingerprint },
        }
    }

    /// The fingerprints and tags in its words, with the mark first if it is among them.
    fn slots(self, table: &Table) -> impl Iterator<Item = (u64, Tag)> {
        let Packing { slots_per_word, tag_bits, .. } = table.shape.packing;
        let (line, bits) = (table.lines[self.line].load(), 64 / slots_per_word);
        let split = move |slot: u64| {
            let fingerprints = 1 << (bits - tag_bits);
            (slot % fingerprints, (slot / fingerprints % (1 << tag_bits)) as Tag)
        };
        let slots =
            move |word: usize| (0..slots_per_word).map(move |nth| line[word] >> (nth * bits));
        self.words.into_iter().flat_map(slots).map(split)
    }

    fn key_slots(self, table: &Table) -> impl Iterator<Item = (u64, Tag)> {
        self.slots(table).skip(usize::from(self.words[0] == 0))
    }
}

#[test]
fn a_table_holds_what_the_model_does_through_inserts_renewals_and_sweeps() {
    let mut random = Rng::with_seed(1);
    for packing in packings() {
        let (tables, mut model) = ([table(3, packing, 0)], BTreeMap::<Address, Tag>::new());
        let [table] = &tables;
        // The last two have the fingerprint that stands for an empty slot, and the highest one.
        let mut keys = hashes(&mut random, 2 * table.shape.slots());
        keys.extend([KeyHash(0), KeyHash(u64::MAX)]);
        let last = (1 << packing.tag_bits) - 1;
        let tags = [0, last / 2, last];
        for step in 1..=1500 {
            let (key, tag) = (keys[random.usize(..keys.len())], tags[random.usize(..3)]);
            let address = Address::of(table, key);
            let has_room = address.key_slots(table).any(|(fingerprint, _)| fingerprint == 0);
            let fits = has_room || model.contains_key(&address);
            assert_eq!(insert(&tables, &[key], tag), usize::from(fits), "{packing:?}");
            if fits {
                model.entry(address).and_modify(|held| *held = tag.max(*held)).or_insert(tag);
            }
            if step % 250 != 0 {
                continue;
            }
            let before = model.len();
            model.retain(|_, held| *held != tag);
            assert_eq!(sweep(table, tag), model.len() < before);
            for address in keys.iter().map(|&key| Address::of(table, key)) {
                let own = address.key_slots(table).filter(|slot| slot.0 == address.fingerprint);
                let held: Vec<_> = own.map(|(_, tag)| tag).collect();
                assert_eq!(held, Vec::from_iter(model.get(&address).copied()), "{packing:?}");
            }
            for tag in tags {
                let expected = model.values().filter(|&&held| held == tag).count();
                assert_eq!(table.keys_of(tag), expected as u64, "{packing:?}");
            }
        }
    }
}

#[test]
fn every_kernel_finds_what_the_model_does_in_any_bits() {
    let mut random = Rng::with_seed(2);
    for packing in packings() {
        let mut tables = [table(5, packing, 0)];
        let words = tables[0].lines.iter().flat_map(|line| &line.0);
        words.for_each(|word| word.store(random.u64(..), Relaxed));
        // Each key is made to match a slot somewhere in its line, or to miss one by a single bit.
        let near_a_slot = |KeyHash(hash)| {
            let other = Address::of(&tables[0], KeyHash(hash));
            let slots: Vec<_> = other.slots(&tables[0]).collect();
            let miss = u64::from(random.bool()) << random.u32(..packing.fingerprint_bits);
            let fingerprint = slots[random.usize(..slots.len())].0 ^ miss;
            KeyHash(hash & !(packing.fingerprint(u64::MAX) << 1) | fingerprint << 1)
        };
        let keys: Vec<_> =
            hashes(&mut Rng::with_seed(3), 700).into_iter().map(near_a_slot).collect();
        let matches = |&key: &KeyHash| {
            let address = Address::of(&tables[0], key);
            address.slots(&tables[0]).any(|(fingerprint, _)| fingerprint == address.fingerprint)
        };
        let expected: Vec<_> = keys.iter().map(matches).collect();
        assert!(expected.contains(&true) && expected.contains(&false), "{packing:?}");
        for kernel in Kernel::available() {
            tables[0].kernel = kernel;
            for count in [0, 1, 7, 33, 256, 257, 700] {
                let found = answers(links(&tables), &keys[..count]);
                assert_eq!(found, expected[..count], "{kernel:?}, {packing:?}");
            }
        }
    }
}

#[test]
fn every_kernel_builds_and_reads_the_same_chain() {
    for packing in packings() {
        let keys = hashes(&mut Rng::with_seed(4), 200 * u64::from(packing.slots_per_word));
        let (inserted, _) = keys.split_at(keys.len() / 2);
        let outcome = |kernel| {
            let mut tables =
                [(4, 0), (4, 1), (80, 2)].map(|(lines, level)| table(lines, packing, level));
            tables.iter_mut().for_each(|table| table.kernel = kernel);
            assert_eq!(insert(&tables, inserted, 1), inserted.len(), "{packing:?}");
            assert!(tables[2].keys() > 0 && has_all(&tables, inserted), "{kernel:?}, {packing:?}");
            (tables.each_ref().map(words), answers(links(&tables), &keys))
        };
        let outcomes: Vec<_> = Kernel::available().into_iter().map(outcome).collect();
        assert!(outcomes.iter().all(|it| *it == outcomes[0]), "{packing:?}");
    }
}

/// Stored filters depend on these values, so they must never change.
#[test]
fn golden_slot_and_mark() {
    // The top bit chooses line 1, bits 1 to 11 are the fingerprint, and 6 is words 0, 5, 6 and 3.
    let (tables, key) = ([table(2, usual(), 0)], KeyHash(0x8000_0000_0000_0246));
    insert(&tables, &[key], 3);
    tables[0].mark(key, stamp(5));
    let mut expected = [0; 16];
    (expected[8], expected[8 + 3]) = (5 << 11 | 0b10, 3 << 11 | 0x123);
    assert_eq!(words(&tables[0]), expected);
}

/// The same for whole chains, in each width of slot.
#[test]
fn golden_chains() {
    let checksum = |(slots_per_word, tag_bits)| {
        let packing = Packing::new(slots_per_word, tag_bits).unwrap();
        let tables = [(7, 0), (3, 1), (50, 2)].map(|(lines, level)| table(lines, packing, level));
        for id in 0..100 * u64::from(slots_per_word) {
            assert_eq!(insert(&tables, &KeyHasher::new(1).hash_all(&[id]), id as Tag % 4), 1);
        }
        xxh3_64(&tables.iter().flat_map(words).flat_map(u64::to_le_bytes).collect::<Vec<_>>())
    };
    assert_eq!(
        [(1, 12), (2, 10), (3, 5), (4, 5), (5, 3), (6, 2)].map(checksum),
        [
            0xaa6c_c68c_c915_0a49,
            0xdaa7_1246_0ce4_4891,
            0xd6ca_b8cf_c452_e9b7,
            0xba8a_1e6e_7874_0d86,
            0xffd0_0ead_7f0e_7eb8,
            0xe7ab_9d6b_ed83_1e6d
        ]
    );
}

#[test]
fn a_batch_stops_at_the_first_key_without_room() {
    let (tables, keys) =
        ([table(9, usual(), 0), table(3, usual(), 1)], hashes(&mut Rng::with_seed(5), 999));
    let inserted = insert(&tables, &keys, 1);
    assert!((200..400).contains(&inserted), "{inserted}");
    assert!(has_all(&tables, &keys[..inserted]));
    assert_eq!(insert(&tables, &keys[inserted..], 1), 0);
}

#[test]
fn a_spilled_key_is_renewed_where_it_is_and_keeps_its_marks() {
    let packing = Packing::new(2, 5).unwrap();
    let tables = [(4, 0), (4, 1), (99, 2)].map(|(lines, level)| table(lines, packing, level));
    let keys = hashes(&mut Rng::with_seed(6), 400);
    let (early, late) = keys.split_at(200);
    assert_eq!((insert(&tables, early, 1), insert(&tables, late, 2)), (200, 200));
    // The first two tables are now empty, but for their marks.
    tables.iter().for_each(|table| assert!(sweep(table, 1)));
    insert(&tables, late, 3);
    assert_eq!(tables.each_ref().map(Table::keys), [0, 0, 200]);

    tables.iter().for_each(|table| assert!(!sweep(table, 2)));
    assert!(has_all(&tables, late) && !answers(links(&tables), early).contains(&true));
    tables.iter().for_each(|table| _ = sweep(table, 3));
    assert!(tables.iter().all(|table| table.lines.is_clear()));
}

#[test]
fn keys_pass_through_a_closed_table_and_stay_in_the_marks_of_an_overfilled_one() {
    let tables = [(2, 0), (2, 1), (50, 2)].map(|(lines, level)| table(lines, usual(), level));
    let keys = hashes(&mut Rng::with_seed(7), 500);
    let closed = links(&tables).map(|link| Link { is_open: link.table.shape.level != 1, ..link });
    assert_eq!(insert_into_chain(closed, &keys, stamp(1)), 500);
    assert!(tables[1].keys() == 0 && has_all(&tables, &keys));
    let without_it = links(&tables).filter(|link| link.table.shape.level != 1);
    assert_eq!(answers(without_it, &keys), [true; 500]);

    let tables = [table(2, usual(), 0)];
    let overfilled = links(&tables).map(|link| Link { is_overfilled: true, ..link });
    assert_eq!(insert_into_chain(overfilled.clone(), &keys, stamp(1)), 500);
    assert!(answers(overfilled, &keys) == [true; 500] && !has_all(&tables, &keys));
}

#[test]
fn a_copy_is_counted_and_retagged_when_it_is_adopted() {
    let (tables, mut random) = ([table(40, usual(), 0)], Rng::with_seed(8));
    (0..3).for_each(|tag| assert_eq!(insert(&tables, &hashes(&mut random, 100), tag), 100));
    let [_, kept, moved] = [0, 1, 2].map(|tag| tables[0].keys_of(tag));
    let mut copy = table(40, usual(), 0);
    copy.lines.copy_from(&tables[0].lines);
    let new_tags: Vec<_> = (0..32).map(|tag| (tag != 0).then_some(1)).collect();
    assert!(copy.adopt(&new_tags));
    assert_eq!([0, 1, 2].map(|tag| copy.keys_of(tag)), [0, kept + moved, 0]);

    // A mark is retagged even if no slot is.
    let mut marked = table(1, usual(), 0);
    marked.mark(KeyHash(2), stamp(7));
    assert!(!marked.adopt(&new_tags));
    assert_eq!(words(&marked)[0], 1 << 11 | 1);
}

#[test]
fn a_full_table_fits_in_an_empty_one_and_in_itself_but_not_in_another_full_one() {
    let mut random = Rng::with_seed(9);
    for packing in packings() {
        let [source, other, target] = [(); 3].map(|()| [table(2, packing, 0)]);
        let mut fill = |tables: &[Table]| {
            let keys = hashes(&mut random, 300).into_iter();
            keys.filter(|&key| insert(tables, &[key], 1) == 1).collect::<Vec<_>>()
        };
        let (keys, _) = (fill(&source), fill(&other));
        assert_eq!(other[0].keys_gained_from(&source[0]), None);
        assert!(!other[0].absorb(&source[0], &[], |tag| Some(stamp(tag))));
        for gained in [source[0].keys(), 0] {
            assert_eq!(target[0].keys_gained_from(&source[0]), Some(gained), "{packing:?}");
            assert!(target[0].absorb(&source[0], &[], |tag| Some(stamp(tag))));
            assert_eq!(words(&target[0]), words(&source[0]), "{packing:?}");
            assert!(target[0].keys() == source[0].keys() && has_all(&target, &keys));
        }
    }
}

/// Offers a table its capacity in each of five windows. Returns three figures, each divided by the
/// model's: the most keys spilled, and at the end the absent keys that match a slot, and a mark.
fn churn(shape: TableShape, generations: u16) -> [f64; 3] {
    let (tables, mut random) = ([Table::new(shape).unwrap()], Rng::with_seed(10));
    let overfilled = links(&tables).map(|link| Link { is_overfilled: true, ..link });
    let keys = shape.capacity() / u64::from(generations);
    // A key that matches by chance takes no slot, and does not spill either.
    let offered = (keys * u64::from(generations)) as f64 * (1.0 - shape.rate_when_full() / 3.0);
    let (mut ranks, mut most_spilled) = (vec![0; 1 << shape.packing.tag_bits], 0.0_f64);
    for generation in 0..5 * generations {
        let tag = generation % generations;
        sweep(&tables[0], tag);
        ranks[usize::from(tag)] = generation;
        let stamp = Stamp { tag, ranks: &ranks };
        insert_into_chain(overfilled.clone(), &hashes(&mut random, keys), stamp);
        if generation >= generations {
            most_spilled = most_spilled.max(offered - tables[0].keys() as f64);
        }
    }
    let held = tables[0].keys() as f64;
    let matching = answers(links(&tables), &hashes(&mut random, 500_000));
    let matching = matching.iter().filter(|&&it| it).count() as f64;
    // Wide slots have too few matches to compare, and the added 200 hide those.
    let expected = 500_000.0 * shape.false_positive_rate(held);
    [
        most_spilled / shape.spilled(offered),
        (matching + 200.0) / (expected + 200.0),
        tables[0].rates().1 / shape.marked_share(offered - held),
    ]
}

#[test]
fn the_sizing_model_predicts_a_table_under_churn() {
    let cases = [(1, 25_u16), (2, 25), (3, 25), (4, 25), (4, 5), (5, 5), (2, 200), (3, 200)];
    for (slots_per_word, generations) in cases {
        let packing = Packing::new(slots_per_word, generations.ilog2() + 1).unwrap();
        let ratios @ [spilled, matching, marked] =
            churn(TableShape::new(2000, packing, 0).unwrap(), generations);
        let row =
            format!("{slots_per_word} slots to a word, {generations} generations: {ratios:?}");
        println!("{row}");
        assert!((if generations < 25 { 0.6 } else { 0.75 }..1.1).contains(&spilled), "{row}");
        assert!((0.9..1.1).contains(&matching) && (0.75..1.1).contains(&marked), "{row}");
    }
}

#[test]
fn a_shape_has_the_narrowest_slots_that_hold_the_rate_when_full() {
    for (rate, slots_per_word) in [(0.5, 4), (0.008, 4), (0.007, 3), (1e-4, 2), (1e-9, 1), (0.0, 1)]
    {
        let shape = TableShape::for_keys(100_000, 5, rate, 0).unwrap();
        assert_eq!(shape.packing.slots_per_word, slots_per_word, "{rate}");
        assert!((100_000..100_032).contains(&shape.capacity()), "{shape:?}");
    }
    assert!(TableShape::for_keys(u64::MAX, 5, 0.01, 0).is_err());

    let (tables, mut random) = ([table(100, usual(), 0)], Rng::with_seed(11));
    let overfilled = links(&tables).map(|link| Link { is_overfilled: true, ..link });
    insert_into_chain(overfilled, &hashes(&mut random, 50_000), stamp(1));
    assert_eq!(tables[0].keys(), tables[0].shape.slots());
    let matching = answers(links(&tables), &hashes(&mut random, 1_000_000));
    let rate = matching.iter().filter(|&&it| it).count() as f64 / 1e6;
    assert!((0.95..1.03).contains(&(rate / tables[0].shape.rate_when_full())), "{rate}");
}
