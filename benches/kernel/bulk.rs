//! Count, union and intersection beside a plain loop and a memory copy.

use std::hint::black_box;

use bloomgate::bloom::{BloomFilter, Kernel, MergeOp};

use crate::contest::{quantile, timed, turns};
use crate::filters::Contender;
use crate::{Scale, limit, table};

/// A turn repeats its operation until it has been through this much.
const TURN_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy)]
enum Operation {
    Count,
    Merge(MergeOp),
}

const OPERATIONS: [Operation; 3] =
    [Operation::Count, Operation::Merge(MergeOp::Union), Operation::Merge(MergeOp::Intersection)];

type Case = (String, Box<dyn FnMut(Operation)>);

/// No operation's speed depends on the bits, so the filters stay empty.
fn kernel(size: u64, kernel: Kernel) -> Case {
    let [mut filter, other] = [(); 2].map(|()| BloomFilter::empty(size).with_kernel(kernel));
    let run = move |operation| match operation {
        Operation::Count => _ = black_box(black_box(&filter).count_ones()),
        Operation::Merge(op) => black_box(&mut filter).merge(op, &other).unwrap(),
    };
    (format!("bloomgate, {}", kernel.name()), Box::new(run))
}

/// Words that no thread shares, so the compiler is free to vectorize for the baseline CPU.
fn plain_loop(bytes: u64) -> Case {
    let [mut memory, other] = [bytes; 2].map(limit::memory);
    let run = move |operation| {
        let (words, others) = (black_box(&mut memory).as_chunks_mut().0, other.as_chunks().0);
        let ones = |&word| u64::from(u64::from_ne_bytes(word).count_ones());
        match operation {
            Operation::Count => _ = black_box(words.iter().map(ones).sum::<u64>()),
            Operation::Merge(MergeOp::Union) => combine(words, others, |a, b| a | b),
            Operation::Merge(_) => combine(words, others, |a, b| a & b),
        }
    };
    ("A plain loop, as the compiler vectorizes it".into(), Box::new(run))
}

fn combine(words: &mut [[u8; 8]], others: &[[u8; 8]], op: impl Fn(u64, u64) -> u64) {
    for (word, &other) in words.iter_mut().zip(others) {
        *word = op(u64::from_ne_bytes(*word), u64::from_ne_bytes(other)).to_ne_bytes();
    }
}

fn memory_copy(bytes: u64) -> Case {
    let [mut memory, other] = [bytes; 2].map(limit::memory);
    ("A memory copy".into(), Box::new(move |_| black_box(&mut memory).copy_from_slice(&other)))
}

pub(crate) fn run(scale: Scale) {
    for size in scale.keys {
        let bytes = BloomFilter::empty(size).bytes();
        let mut cases: Vec<_> =
            Kernel::available().into_iter().map(|it| kernel(size, it)).collect();
        let (scalar, copy) = (cases.len() - 1, cases.len() + 1);
        cases.extend([plain_loop(bytes), memory_copy(bytes)]);

        let repeats = TURN_BYTES.div_ceil(bytes);
        let mut samples = vec![OPERATIONS.map(|_| Vec::new()); cases.len()];
        for (_, turn) in turns(scale.rounds, cases.len() * OPERATIONS.len()) {
            let (case, nth) = (turn / OPERATIONS.len(), turn % OPERATIONS.len());
            let (time, ()) = timed(|| (0..repeats).for_each(|_| cases[case].1(OPERATIONS[nth])));
            samples[case][nth].push((repeats * bytes) as f64 / time.as_nanos() as f64);
        }
        let speeds: Vec<_> =
            samples.into_iter().map(|case| case.map(|mut it| quantile(&mut it, 0.5))).collect();

        table::start(
            &format!(
                "Filters of {} in GB/s, with the speed against the scalar kernel and the time \
                 against a copy:",
                table::keys(size)
            ),
            &["Case", "Count", "Union", "Intersection"],
        );
        for ((name, _), own) in cases.iter().zip(&speeds) {
            let [count, union, intersection] = [0, 1, 2].map(|nth| {
                let ratios = [own[nth] / speeds[scalar][nth], speeds[copy][nth] / own[nth]];
                format!("{} ({})", table::figure(own[nth]), ratios.map(table::ratio).join(", "))
            });
            table::row(&[name, &count, &union, &intersection]);
        }
    }
}
