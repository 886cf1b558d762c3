//! The cost of a lookup, hashing included: `cargo bench --bench kernel`.
//!
//! Each filter is filled to capacity at 1%. Every sample looks up absent keys that no earlier one
//! has used, so a large filter gets no help from the cache. The cases take turns, so that a slow
//! spell of the machine falls on all alike: trust the ratios more than the times.

use std::hint::black_box;
use std::time::{Duration, Instant, UNIX_EPOCH};

use bloomgate::bloom::{BloomFilter, Kernel, Shape};
use bloomgate::filter::{Filter, MemoryBudget, Now, Spec};

const SIZES: [u64; 2] = [100_000, 100_000_000];
const RATE: f64 = 0.01;
const SEED: u64 = 1;
const BATCH_KEYS: usize = 120;
const SAMPLE_KEYS: u64 = 2000 * BATCH_KEYS as u64;
/// Odd, so that the median is one of them.
const SAMPLES: usize = 41;
const FILL_KEYS: u64 = 10_000;

/// Hands out 16-byte keys, each once.
#[derive(Default)]
struct Keys {
    next: u64,
    buffer: Vec<[u8; 16]>,
}

impl Keys {
    /// As slices, so that the hash learns their length at run time, as it does in the server.
    fn take(&mut self, count: u64) -> Vec<&[u8]> {
        let key = |number| (u128::from(number) << 64 | 0x2d65_6c63_6974_7261).to_le_bytes();
        self.buffer.clear();
        self.buffer.extend((self.next..self.next + count).map(key));
        self.next += count;
        self.buffer.iter().map(|key| &key[..]).collect()
    }
}

#[derive(Clone, Copy)]
enum Lookup {
    OneAtATime(Kernel),
    Batched(Kernel),
    /// `Filter::contains_batch`, on the nth of `Filters::rotating`.
    Generations(usize),
}

/// Filters that hold the same keys.
struct Filters {
    fixed: BloomFilter,
    rotating: [(u64, Filter); 2],
}

fn hour(hour: u64) -> Now {
    Now::at(UNIX_EPOCH + Duration::from_secs(1_767_225_600 + hour * 3600))
}

impl Filters {
    fn filled(size: u64, keys: &mut Keys) -> Self {
        let fixed = BloomFilter::new(Shape::for_capacity(size, RATE).unwrap(), SEED).unwrap();
        // Five generations hold a quarter more than the capacity.
        let windowed = Spec::new(size / 5 * 4).with_retention(Duration::from_secs(4 * 3600));
        let rotating = [(1, Spec::new(size)), (5, windowed)].map(|(generations, spec)| {
            let spec = spec.with_false_positive_rate(RATE).with_seed(SEED);
            (generations, Filter::new(&spec, &MemoryBudget::unlimited(), hour(0)).unwrap())
        });
        for stored in (0..size).step_by(FILL_KEYS as usize) {
            let batch = keys.take(FILL_KEYS);
            fixed.insert_batch("", &batch);
            for (_, filter) in &rotating {
                filter.insert_batch("", &batch, None, hour(stored * 5 / size)).unwrap();
            }
        }
        for (generations, filter) in &rotating {
            assert_eq!(filter.stats(hour(4)).segment_count as u64, *generations);
        }
        Self { fixed, rotating }
    }

    /// A case's name, and the memory of its filter.
    fn describe(&self, lookup: Lookup) -> (String, u64) {
        let bytes = self.fixed.shape().bytes();
        match lookup {
            Lookup::OneAtATime(kernel) => (format!("{}, one at a time", kernel.name()), bytes),
            Lookup::Batched(kernel) => (format!("{}, batched", kernel.name()), bytes),
            Lookup::Generations(nth) => {
                let (count, filter) = &self.rotating[nth];
                let (kernel, plural) =
                    (Kernel::active().name(), if *count == 1 { "" } else { "s" });
                let name = format!("{kernel}, Filter, {count} generation{plural}");
                (name, filter.stats(hour(4)).memory_bytes)
            }
        }
    }
}

struct Case {
    lookup: Lookup,
    nanos_per_key: Vec<f64>,
    maybes: usize,
}

impl Case {
    fn sample(&mut self, filters: &Filters, keys: &[&[u8]]) {
        let Filters { fixed, rotating } = filters;
        match self.lookup {
            Lookup::OneAtATime(_) => self.time(keys, |batch, answers| {
                answers.clear();
                answers.extend(batch.iter().map(|key| fixed.contains(key)));
            }),
            Lookup::Batched(_) => {
                self.time(keys, |batch, answers| fixed.contains_batch("", batch, answers));
            }
            Lookup::Generations(nth) => {
                self.time(keys, |batch, answers| {
                    rotating[nth].1.contains_batch("", batch, answers)
                });
            }
        }
    }

    fn time(&mut self, keys: &[&[u8]], look_up: impl Fn(&[&[u8]], &mut Vec<bool>)) {
        let mut answers = Vec::with_capacity(BATCH_KEYS);
        let started = Instant::now();
        for batch in keys.chunks(BATCH_KEYS) {
            look_up(black_box(batch), &mut answers);
            self.maybes += answers.iter().filter(|&&maybe| maybe).count();
        }
        self.nanos_per_key.push(started.elapsed().as_nanos() as f64 / keys.len() as f64);
    }

    /// The lower quartile, the median and the upper quartile.
    fn quartiles(&self) -> [f64; 3] {
        let mut sorted = self.nanos_per_key.clone();
        sorted.sort_by(f64::total_cmp);
        [1, 2, 3].map(|quarter| sorted[sorted.len() * quarter / 4])
    }
}

fn measure(size: u64) {
    let mut keys = Keys::default();
    let mut filters = Filters::filled(size, &mut keys);
    let mut cases: Vec<_> = Kernel::available()
        .into_iter()
        .flat_map(|kernel| [Lookup::OneAtATime(kernel), Lookup::Batched(kernel)])
        .chain((0..filters.rotating.len()).map(Lookup::Generations))
        .map(|lookup| Case { lookup, nanos_per_key: Vec::new(), maybes: 0 })
        .collect();

    // A new order each round, so that no case always finds the cache as one other left it.
    let mut order: Vec<_> = (0..cases.len()).collect();
    let mut random = fastrand::Rng::with_seed(SEED);
    for _ in 0..SAMPLES {
        random.shuffle(&mut order);
        for &nth in &order {
            if let Lookup::OneAtATime(kernel) | Lookup::Batched(kernel) = cases[nth].lookup {
                filters.fixed = filters.fixed.with_kernel(kernel);
            }
            cases[nth].sample(&filters, &keys.take(SAMPLE_KEYS));
        }
    }
    print_table(size, &filters, &cases);
}

fn print_table(size: u64, filters: &Filters, cases: &[Case]) {
    let single = cases.iter().filter(|case| matches!(case.lookup, Lookup::OneAtATime(_)));
    let baseline = single.map(|case| case.quartiles()[1]).fold(f64::INFINITY, f64::min);
    let title = format!("{size} keys");
    println!("\n{title:<30}  ns/key     quartiles  speed-up  false positives  bits/key");
    for case in cases {
        let ((name, bytes), [low, median, high]) =
            (filters.describe(case.lookup), case.quartiles());
        println!(
            "{name:<30}{median:>8.1}{:>14}{:>9.2}x{:>16.3}%{:>10.1}",
            format!("{low:.1}-{high:.1}"),
            baseline / median,
            100.0 * case.maybes as f64 / (SAMPLES as u64 * SAMPLE_KEYS) as f64,
            (bytes * 8) as f64 / size as f64,
        );
    }
}

fn main() {
    println!("Batches of {BATCH_KEYS} absent 16-byte keys; medians of {SAMPLES} samples.");
    println!("Speed-up is against the fastest kernel on one key at a time.");
    // `cargo test --all-targets` runs this too, unoptimized and without the flag.
    let is_benchmark = std::env::args().any(|argument| argument == "--bench");
    let sizes = if is_benchmark { &SIZES[..] } else { &SIZES[..1] };
    sizes.iter().copied().for_each(measure);
}
