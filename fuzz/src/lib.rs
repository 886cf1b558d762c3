//! What the fuzz targets share.

pub mod bundle;

use std::path::Path;
use std::sync::LazyLock;

use bloomgate::filter::MemoryBudget;

/// Room for a few small filters to grow, and little enough that refusals are met too.
pub fn budget() -> MemoryBudget {
    MemoryBudget::new(4 << 20)
}

/// Fails if `run` ever holds far more than the budget and any input account for. libFuzzer's own
/// limit sees allocations only through a sanitizer, and stable Rust has none.
pub fn with_bounded_heap(run: impl FnOnce()) {
    let peak = allocation_counter::measure(run).bytes_max;
    assert!(peak < 48 << 20, "the heap grew by {peak} bytes");
}

/// Recovers a golden data folder, with the input's files in place of all those of one kind.
pub fn recover_with(input: &[u8], is_replaced: fn(&str) -> bool) {
    static GOLDEN: LazyLock<[bundle::Files; 3]> = LazyLock::new(|| {
        let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/golden");
        ["v1/crashed", "v2/crashed", "v2/removed"].map(|folder| bundle::read(&golden.join(folder)))
    });
    let mut files = bundle::unpack(input);
    files.retain(|path, _| is_replaced(path));
    // The folder whose seed it began as. Each has a log with an id of its own.
    let is_origin = |folder: &&bundle::Files| {
        let log = &folder["log/head"][24..32];
        input.windows(log.len()).any(|window| window == log)
    };
    let origin = GOLDEN.iter().find(is_origin).unwrap_or(&GOLDEN[0]);
    let kept = origin.iter().filter(|(path, _)| !is_replaced(path));
    files.extend(kept.map(|(path, bytes)| (path.clone(), bytes.clone())));
    with_bounded_heap(|| bloomgate::fuzz::recover(&files, &budget()));
}
