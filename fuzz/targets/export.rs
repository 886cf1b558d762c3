//! The input is a filter file. Whatever is accepted must then work as a filter, and lose no key.

#![no_main]

use std::time::{Duration, UNIX_EPOCH};

use bloomgate::filter::{Filter, MemoryBudget, MergeOp, Now};

/// When the golden exports were written, so that their generations are live.
const WRITTEN_AT: Duration = Duration::from_secs(1_700_000_000);
/// More than the seeds have room for, so that they grow.
const KEYS: u64 = 300;
/// No scope, one of which the seeds have removed keys, and one that they have forgotten.
const SCOPES: [&str; 3] = ["", "user-1", "user-2"];

libfuzzer_sys::fuzz_target!(|file: &[u8]| bloomgate_fuzz::with_bounded_heap(|| exercise(file)));

fn exercise(file: &[u8]) {
    let now = Now::at(UNIX_EPOCH + WRITTEN_AT);
    let Ok(filter) = Filter::read_from(file, &bloomgate_fuzz::budget(), now) else {
        return;
    };
    filter.stats(now);

    let keys: Vec<_> = (0..KEYS).zip(SCOPES.into_iter().cycle()).map(|(id, it)| (it, id)).collect();
    let inserted = filter.insert_batch("", &keys, None, now).is_ok();
    let others: Vec<_> = (KEYS..2 * KEYS).collect();
    // Either may be refused, for its memory.
    let removed = filter.remove("", &others, None, now).is_ok();
    let _ = filter.forget(&["user-3"], None, now);
    for key in &keys[..SCOPES.len()] {
        assert_eq!(filter.explain(key, now).maybe_present, filter.contains(key));
    }
    let check = |filter: &Filter| {
        let mut present = Vec::new();
        filter.contains_batch("", &keys, &mut present);
        assert!(!inserted || !present.contains(&false), "a key was lost");
        filter.contains_batch("", &others, &mut present);
        assert!(!removed || !present.contains(&true), "a removed key is back");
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
