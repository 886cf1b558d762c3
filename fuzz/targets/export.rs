//! The input is a filter file. Whatever is accepted must then work as a filter, and lose no key.

#![no_main]

use std::time::{Duration, UNIX_EPOCH};

use bloomgate::filter::{Filter, MemoryBudget, MergeOp, Now};

/// When the golden exports were written, so that their generations are live.
const WRITTEN_AT: Duration = Duration::from_secs(1_700_000_000);
/// More than the seeds have room for, so that they grow.
const KEYS: u64 = 300;

libfuzzer_sys::fuzz_target!(|file: &[u8]| bloomgate_fuzz::with_bounded_heap(|| exercise(file)));

fn exercise(file: &[u8]) {
    let now = Now::at(UNIX_EPOCH + WRITTEN_AT);
    let Ok(filter) = Filter::read_from(file, &bloomgate_fuzz::budget(), now) else {
        return;
    };
    filter.stats(now);

    let keys: Vec<_> = (0..KEYS).collect();
    let inserted = filter.insert_batch("", &keys, None, now).is_ok();
    let check = |filter: &Filter| {
        let mut present = Vec::new();
        filter.contains_batch("", &keys, &mut present);
        assert!(!inserted || !present.contains(&false), "a key was lost");
    };
    check(&filter);
    filter.maintain(now);
    for op in [MergeOp::Intersection, MergeOp::Union] {
        // A merge may be refused, for its shape or its memory.
        let _ = filter.merge(op, &[&filter], now);
        check(&filter);
    }

    let mut written = Vec::new();
    filter.write_to(&mut written, now).unwrap();
    check(&Filter::read_from(&written[..], &MemoryBudget::unlimited(), now).unwrap());

    let later = Now::at(UNIX_EPOCH + WRITTEN_AT + Duration::from_secs(7_200));
    filter.maintain(later);
    let _ = filter.insert_batch("", &keys, None, later);
    filter.stats(later);
}
