//! One suite for every kernel, against a naive model, and the values that pin the layout.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use xxhash_rust::xxh3::xxh3_64;

use super::block::Block;
use super::layout::{MULTIPLIERS, remix};
use super::*;

/// A filter as the set of its bit numbers.
struct Model {
    shape: Shape,
    bits: BTreeSet<u64>,
}

impl Model {
    fn new(shape: Shape, hashes: &[KeyHash]) -> Self {
        let bits = hashes.iter().flat_map(|&hash| Self::bits_of(shape, hash)).collect();
        Self { shape, bits }
    }

    fn bits_of(shape: Shape, mut hash: KeyHash) -> Vec<u64> {
        let mut bits = Vec::new();
        for _ in 0..shape.blocks_per_key() {
            let block = (u128::from(hash.0) * u128::from(shape.blocks()) / (1 << 64)) as u64;
            for (word, multiplier) in (0..).zip(MULTIPLIERS) {
                let product = hash.0 % (1 << 32) * u64::from(multiplier) % (1 << 32);
                bits.push(block * 512 + word * 64 + product / (1 << 26));
            }
            hash = remix(hash);
        }
        bits
    }

    fn contains(&self, hash: KeyHash) -> bool {
        Self::bits_of(self.shape, hash).iter().all(|bit| self.bits.contains(bit))
    }
}

fn words(filter: &BloomFilter) -> Vec<u64> {
    filter.bits.blocks.iter().flat_map(Block::load).collect()
}

fn set_bits(filter: &BloomFilter) -> BTreeSet<u64> {
    let words = words(filter);
    (0..words.len() as u64 * 64)
        .filter(|bit| words[(bit / 64) as usize] >> (bit % 64) & 1 == 1)
        .collect()
}

fn filled(shape: Shape, kernel: Kernel, hashes: &[KeyHash]) -> BloomFilter {
    let filter = BloomFilter::new(shape, 0).unwrap().with_kernel(kernel);
    filter.insert_batch("", hashes);
    filter
}

fn shapes() -> impl Strategy<Value = Shape> {
    (1..40_u64, 1..=4_u32).prop_map(|(blocks, per_key)| Shape::new(blocks, per_key).unwrap())
}

fn hashes(most: usize) -> impl Strategy<Value = Vec<KeyHash>> {
    let hash = prop_oneof![30 => any::<u64>(), 1 => Just(0), 1 => Just(u64::MAX)];
    prop::collection::vec(hash.prop_map(KeyHash), 0..most)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_kernel_agrees_with_the_model(shape in shapes(), inserted in hashes(700), others in hashes(300)) {
        let model = Model::new(shape, &inserted);
        let queries = [others, inserted.clone()].concat();
        let expected: Vec<_> = queries.iter().map(|&hash| model.contains(hash)).collect();
        for kernel in Kernel::available() {
            let filter = filled(shape, kernel, &inserted);
            prop_assert_eq!(&set_bits(&filter), &model.bits);
            prop_assert_eq!(filter.bits.blocks.is_clear(), model.bits.is_empty());
            prop_assert_eq!(filter.count_ones(), model.bits.len() as u64, "{:?}", kernel);

            let mut batched = vec![true; 3];
            filter.contains_batch("", &queries, &mut batched);
            prop_assert_eq!(&batched, &expected, "{:?}", kernel);
            // Either side of each length at which a lookup changes its method.
            for keys in [1, 2, 8, 9, 64, 65, 129].map(|keys| queries.len().min(keys)) {
                filter.contains_batch("", &queries[queries.len() - keys..], &mut batched);
                prop_assert_eq!(&batched, &expected[queries.len() - keys..], "{:?}", kernel);
            }
            let single: Vec<_> = queries.iter().map(|hash| filter.contains(hash)).collect();
            prop_assert_eq!(&single, &expected, "{:?}", kernel);
        }
    }

    #[test]
    fn several_arrays_answer_as_their_union(
        arrays in prop::collection::vec((shapes(), hashes(300)), 0..5),
        mut queries in hashes(300),
        batch_keys in prop_oneof![1..4_usize, 4..40_usize, Just(1000)],
    ) {
        queries.extend(arrays.iter().flat_map(|(_, hashes)| hashes.iter().take(50)));
        let models: Vec<_> = arrays.iter().map(|(shape, hashes)| Model::new(*shape, hashes)).collect();
        let expected: Vec<_> =
            queries.iter().map(|&hash| models.iter().any(|model| model.contains(hash))).collect();
        for kernel in Kernel::available() {
            let filters: Vec<_> = arrays.iter().map(|(shape, hashes)| filled(*shape, kernel, hashes)).collect();
            let mut present = vec![false; queries.len()];
            for (queries, present) in queries.chunks(batch_keys).zip(present.chunks_mut(batch_keys)) {
                mark_present(filters.iter().map(|filter| &filter.bits), KeyHasher::new(0), queries, present);
            }
            prop_assert_eq!(&present, &expected, "{:?}", kernel);
        }
    }

    #[test]
    fn every_kernel_combines_like_sets(blocks in 1..600_u64, first in hashes(700), second in hashes(700), third in hashes(50)) {
        let shape = Shape::new(blocks, 1).unwrap();
        let [a, b, c] = [&first, &second, &third].map(|hashes| Model::new(shape, hashes).bits);
        for kernel in Kernel::available() {
            for (op, expected) in [(MergeOp::Union, &a | &b), (MergeOp::Intersection, &a & &b)] {
                let [mut first, second, third] = [&first, &second, &third].map(|hashes| filled(shape, kernel, hashes));
                prop_assert_eq!(first.bits.count_ones_in_union(&second.bits), (&a | &b).len() as u64);
                third.bits.absorb(op, &[&first.bits, &second.bits]);
                prop_assert_eq!(set_bits(&third), &expected | &c, "{:?} {:?}", kernel, op);
                first.merge(op, &second).unwrap();
                prop_assert_eq!(set_bits(&first), expected, "{:?} {:?}", kernel, op);
            }
        }
    }

    #[test]
    fn insert_tells_whether_the_key_was_absent(shape in shapes(), inserted in hashes(300)) {
        let filter = BloomFilter::new(shape, 0).unwrap();
        for hash in inserted.iter().chain(&inserted) {
            let absent = !filter.contains(hash);
            prop_assert_eq!(filter.insert(hash), absent);
        }
    }

    #[test]
    fn batches_set_and_count_like_single_inserts(shape in shapes(), distinct in hashes(200), batch_keys in 1..300_usize) {
        // Repeats close enough together to fall into one group of a batch.
        let inserted: Vec<_> = distinct.chunks(3).flat_map(|run| run.iter().chain(&run[..1])).collect();
        for kernel in Kernel::available() {
            let [single, shared, mut exclusive] = [(); 3].map(|()| filled(shape, kernel, &[]));
            for batch in inserted.chunks(batch_keys) {
                let new = batch.iter().filter(|hash| single.insert(hash)).count();
                prop_assert_eq!(shared.insert_batch("", batch), new, "{:?}", kernel);
                prop_assert_eq!(exclusive.insert_batch_exclusive("", batch), new, "{:?}", kernel);
            }
            prop_assert_eq!(words(&shared), words(&single), "{:?}", kernel);
            prop_assert_eq!(words(&exclusive), words(&single), "{:?}", kernel);
        }
    }

    #[test]
    fn an_integer_is_its_decimal_spelling(seed: u64, unsigned: u64, signed: i64) {
        let hasher = KeyHasher::new(seed);
        prop_assert_eq!(unsigned.hash_with(hasher), unsigned.to_string().hash_with(hasher));
        prop_assert_eq!((signed, "a").hash_with(hasher), (signed.to_string(), b"a").hash_with(hasher));
        prop_assert_ne!(unsigned.hash_with(hasher), format!("0{unsigned}").hash_with(hasher));
    }
}

#[test]
fn every_kernel_hashes_ids_of_every_length_as_their_spelling() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut ids = vec![u64::MAX];
    // An estimated quotient is wrong first beside a multiple of the divisor.
    let multiples =
        (0..20).flat_map(|power| (1..2000).map(move |times| (times, 10_u64.pow(power))));
    let multiples = multiples.filter_map(|(times, power)| power.checked_mul(times));
    ids.extend(multiples.flat_map(|multiple| [multiple - 1, multiple, multiple + 1]));
    ids.extend((0..20_000).map(|_| random.u64(1..100_000_000) * 100_000_000 - random.u64(..2)));
    ids.extend(0..20_000);
    ids.extend((0..50_000).map(|nth| random.u64(..) >> (nth / 16 % 64)));
    let mut mixed = ids.clone();
    random.shuffle(&mut mixed);
    for batch in ids.chunks(123).chain(mixed.chunks(123)) {
        let hasher = KeyHasher::new(random.u64(..));
        let expected: Vec<_> = batch.iter().map(|id| id.to_string().hash_with(hasher)).collect();
        for kernel in Kernel::available() {
            let mut ahead = key::BatchHasher::new(hasher, kernel);
            let hashes: Vec<_> =
                (0..batch.len()).map(|nth| Key::hash_nth(batch, nth, &mut ahead)).collect();
            assert_eq!(hashes, expected, "{kernel:?} {batch:?}");
        }
    }
}

#[test]
fn a_batch_of_other_integers_hashes_as_each_does() {
    fn check<K: Key>(items: &[K]) {
        let hasher = KeyHasher::new(3);
        let each: Vec<_> = items.iter().map(|item| item.hash_with(hasher)).collect();
        assert_eq!(hasher.hash_all(items), each);
    }
    check(&(-50..50).map(|nth: i64| nth * 1_000_003).collect::<Vec<_>>());
    check(&(0..100).map(|nth: u32| nth * 1_000_003).collect::<Vec<_>>());
    check(&(0..100).map(|nth| 3_u128 << nth).collect::<Vec<_>>());
}

/// If this fails, stored filters would answer "absent" for keys that they hold. The values come
/// from the reference C implementation of XXH3.
#[test]
fn golden_hashes() {
    let (medium, long) = ("x".repeat(200), "x".repeat(1000));
    for (scope, item, seed, expected) in [
        ("", "", 0, 0x2d06_8005_38d3_94c2),
        ("", "a", 42, 0x4c43_7dd4_7f07_16f4),
        ("", "1074638", 42, 0xf9db_48f2_b7e6_dc09),
        ("", "0104257", 42, 0x4e9b_fadf_f093_3108),
        ("ab", "c", 42, 0x55a2_7cf1_6665_630d),
        ("a", "bc", 42, 0x2038_08f8_ab81_8fc8),
        ("user-1", "18446744073709551615", u64::MAX, 0xa9a6_f373_fd64_bb5d),
        ("zoë", "article-0000000001", 7, 0x8942_7c96_b3d8_de8f),
        ("s", &medium, 7, 0x4d32_fa6e_c490_172e),
        ("s", &long, 7, 0x9494_cc08_42e1_57c4),
    ] {
        let hash = (scope, item).hash_with(KeyHasher::new(seed));
        assert_eq!(hash, KeyHash(expected), "{scope} {item}");
    }
}

/// As above, for the bits. The values come from a separate implementation of the layout.
#[test]
fn golden_bits() {
    for (blocks, blocks_per_key, ones, digest) in [
        (23, 1, 5_789, 0xe970_a0c9_050a_3b91),
        (41, 2, 11_192, 0xf13c_7bfe_db08_9177),
        (97, 3, 19_058, 0xa483_5a52_72d1_5d4d),
    ] {
        let filter = BloomFilter::new(Shape::new(blocks, blocks_per_key).unwrap(), 42).unwrap();
        filter.insert_batch("user", &(0..1000).collect::<Vec<u64>>());
        let bytes: Vec<_> = words(&filter).into_iter().flat_map(u64::to_le_bytes).collect();
        assert_eq!((filter.count_ones(), xxh3_64(&bytes)), (ones, digest));
    }
}

#[test]
fn filters_of_another_shape_or_seed_are_not_merged() {
    let new = |blocks, per_key, seed| {
        BloomFilter::new(Shape::new(blocks, per_key).unwrap(), seed).unwrap()
    };
    let mut filter = new(4, 1, 0);
    filter.insert("kept");
    for other in [new(5, 1, 0), new(4, 2, 0), new(4, 1, 1)] {
        assert_eq!(filter.merge(MergeOp::Intersection, &other), Err(Error::Unmergeable));
    }
    assert!(filter.contains("kept"));
}

#[test]
fn racing_batches_lose_no_bit() {
    let shape = Shape::new(64, 1).unwrap();
    for (round, kernel) in (0..300).zip(Kernel::available().into_iter().cycle()) {
        let hashes: Vec<_> = (0..3000).map(|nth| remix(KeyHash(round << 32 | nth))).collect();
        let filter = filled(shape, kernel, &[]);
        let waiting = AtomicUsize::new(2);
        std::thread::scope(|scope| {
            for half in hashes.chunks(hashes.len() / 2) {
                scope.spawn(|| {
                    // A barrier that sleeps would wake one thread after the other has finished.
                    waiting.fetch_sub(1, Relaxed);
                    while waiting.load(Relaxed) > 0 {
                        std::thread::yield_now();
                    }
                    filter.insert_batch("", half)
                });
            }
        });
        assert_eq!(words(&filter), words(&filled(shape, kernel, &hashes)), "{kernel:?}");
    }
}

#[test]
fn full_blocks_do_not_overflow_the_count() {
    let blocks: Vec<Block> = (0..2100).map(|_| Block::default()).collect();
    for block in &blocks {
        block.set([u64::MAX; 8]);
    }
    for kernel in Kernel::available() {
        assert_eq!(kernel.count_ones(&blocks), 2100 * 512, "{kernel:?}");
    }
}

#[test]
fn a_mapped_array_is_aligned_and_counts_the_same_in_any_number_of_shards() {
    let filter = BloomFilter::new(Shape::new(300_001, 1).unwrap(), 1).unwrap();
    assert_eq!(filter.bits.blocks.as_ptr().addr() % 64, 0);
    filter.insert_batch("", &(0..100_000).collect::<Vec<u64>>());
    let expected: u64 = words(&filter).iter().map(|word| u64::from(word.count_ones())).sum();
    assert!(expected > 790_000);
    for shards in [1, 2, 7, 1024] {
        assert_eq!(filter.bits.count_ones(shards), expected);
    }
}
