//! The hot paths allocate nothing per key. Allocations are counted per thread, so the tests do
//! not disturb each other.

use std::time::{Duration, UNIX_EPOCH};

use bloomgate::bloom::{BloomFilter, Key, Shape};
use bloomgate::filter::{Filter, Layout, MemoryBudget, Now, Spec};

const BATCH_SIZES: [usize; 4] = [1, 120, 1000, 50_000];
/// These take one block per key and several, which are separate paths.
const RATES: [f64; 2] = [0.01, 1e-6];

fn layouts_and_rates() -> impl Iterator<Item = (Layout, f64)> {
    [Layout::Bloom, Layout::Slots].into_iter().flat_map(|layout| RATES.map(|rate| (layout, rate)))
}

fn allocations(work: impl FnOnce()) -> u64 {
    allocation_counter::measure(work).count_total
}

fn hour(hour: u64) -> Now {
    Now::at(UNIX_EPOCH + Duration::from_secs(1_767_225_600 + hour * 3600))
}

fn ids(count: usize) -> Vec<u64> {
    (0..count as u64).collect()
}

fn texts(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("article-{number}")).collect()
}

/// A filter with keys in each of five generations. Building it also takes the one allocation
/// that `arc-swap` makes per thread.
fn five_generations(layout: Layout, capacity: u64, rate: f64) -> Filter {
    let spec = Spec::new(capacity)
        .with_layout(layout)
        .with_false_positive_rate(rate)
        .with_retention(Duration::from_secs(4 * 3600))
        .with_seed(1);
    let filter = Filter::new(&spec, &MemoryBudget::unlimited(), hour(0)).unwrap();
    for nth in 0..5 {
        filter.insert_batch(nth, &ids(2000), None, hour(nth)).unwrap();
    }
    filter
}

#[test]
fn a_fixed_filter_allocates_nothing() {
    fn check<K: Key>(filter: &BloomFilter, items: &[K]) {
        let mut answers = Vec::with_capacity(items.len());
        let count = allocations(|| {
            filter.insert_batch("user", items);
            filter.contains_batch("user", items, &mut answers);
            filter.insert(("other", &items[0]));
            assert!(filter.contains(("other", &items[0])));
        });
        assert_eq!(count, 0, "{} keys", items.len());
        assert_eq!(answers, vec![true; items.len()]);
    }

    for rate in RATES {
        let filter = BloomFilter::new(Shape::for_capacity(200_000, rate).unwrap(), 1).unwrap();
        for size in BATCH_SIZES {
            check(&filter, &ids(size));
            check(&filter, &texts(size));
        }
    }
}

/// An allocator rounds sizes up, by more than the memory budget could allow for.
#[test]
fn bits_of_any_size_do_not_come_from_the_allocator() {
    // The process's first filter also pays for set-up that is done once.
    Filter::new(&Spec::new(10_000), &MemoryBudget::unlimited(), hour(0)).unwrap();
    for capacity in [10_000, 100_000, 1_000_000, 10_000_000] {
        let slots = Spec::new(capacity)
            .with_retention(Duration::from_secs(3600))
            .with_layout(Layout::Slots);
        for spec in [Spec::new(capacity), slots] {
            let budget = MemoryBudget::unlimited();
            let asked = allocation_counter::measure(|| {
                Filter::new(&spec, &budget, hour(0)).unwrap();
            });
            assert!(asked.bytes_max < 8_192, "{asked:?} for {spec:?}");
        }
    }
}

#[test]
fn lookups_across_generations_and_growth_allocate_nothing() {
    for (layout, rate) in layouts_and_rates() {
        let filter = five_generations(layout, 1000, rate);
        assert!(filter.stats(hour(4)).growths > 0);
        for size in BATCH_SIZES {
            let (ids, texts, mut answers) = (ids(size), texts(size), Vec::with_capacity(size));
            let count = allocations(|| {
                filter.contains_batch(4, &ids, &mut answers);
                filter.contains_batch("user", &texts, &mut answers);
                assert!(filter.contains((4, 0)));
            });
            assert_eq!(count, 0, "{size} keys at {rate} in {layout}");
        }
    }
}

#[test]
fn an_insert_with_room_allocates_only_its_hashes_and_its_answers() {
    for (layout, rate) in layouts_and_rates() {
        let filter = five_generations(layout, 4_000_000, rate);
        for size in BATCH_SIZES {
            let (ids, texts) = (ids(size), texts(size));
            let counts = [
                allocations(|| drop(filter.insert_batch(size, &ids, None, hour(4)).unwrap())),
                allocations(|| drop(filter.insert_batch(size, &texts, None, hour(4)).unwrap())),
            ];
            assert_eq!(counts, [2, 2], "{size} keys at {rate} in {layout}");
        }
    }
}

#[test]
fn renewing_keys_that_have_spilled_allocates_no_more_than_that() {
    for rate in RATES {
        let (filter, ids) = (five_generations(Layout::Slots, 1000, rate), ids(2000));
        assert!(filter.stats(hour(4)).growths > 0);
        let count = allocations(|| drop(filter.insert_batch(4, &ids, None, hour(4)).unwrap()));
        assert_eq!(count, 2, "at {rate}");
    }
}

/// The budget counts 40, which leaves room for the summary and for the allocator's rounding.
#[test]
fn a_removal_asks_the_allocator_for_under_34_bytes_and_costs_a_lookup_no_allocation() {
    // The second count is just after the leaves of the tree have split.
    for count in [5_000, 140_000] {
        let filter = five_generations(Layout::Slots, 10_000, 0.01);
        let (ids, mut answers) = (ids(count), Vec::with_capacity(count));
        let asked = allocation_counter::measure(|| {
            ids.chunks(1_000).for_each(|some| filter.remove(4, some, None, hour(4)).unwrap());
            filter.forget(&[3], None, hour(4)).unwrap();
        });
        assert!(asked.bytes_current < 34 * count as i64, "{asked:?} for {count}");
        let look_up = || (3..5).for_each(|scope| filter.contains_batch(scope, &ids, &mut answers));
        assert_eq!(allocations(look_up), 0);
    }
}
