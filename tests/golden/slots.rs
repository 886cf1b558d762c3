//! The files of format version 2, which added slots.

use super::*;

const EXPORTS: [&str; 5] =
    ["grown.filter", "merged.filter", "mixed.filter", "overfilled.filter", "windowed.filter"];

pub(super) fn golden(name: &str) -> PathBuf {
    golden_of(2, name)
}

pub(super) fn slots_spec() -> Spec {
    windowed_spec().with_layout(Layout::Slots)
}

pub(super) fn grown_spec() -> Spec {
    super::grown_spec().with_retention(24 * HOUR).with_rotate_every(HOUR).with_layout(Layout::Slots)
}

pub(super) fn folder_slots_spec(retention_years: u32) -> Spec {
    long_window_spec(retention_years).with_layout(Layout::Slots)
}

fn read(name: &str, hours_later: u32) -> Filter {
    read_file(&golden(name), written_at() + hours_later * HOUR)
}

#[test]
fn exports_lose_each_generation_in_its_turn_also_after_a_union() {
    for (name, spec, end) in [
        ("windowed.filter", slots_spec(), 240),
        ("merged.filter", slots_spec(), 320),
        ("mixed.filter", windowed_spec(), 280),
    ] {
        assert_eq!(read(name, 0).spec(), spec);
        for (hours, kept) in [(0, 0..end), (2, 0..end), (3, 80..end), (4, 160..end), (5, 0..0)] {
            assert_eq!(present(&read(name, hours), 0..2_000), ids(kept), "{name}, {hours} hours");
        }
    }
    let filter = read("windowed.filter", 0);
    for text in texts() {
        assert!(filter.contains(&text) && !filter.contains((SCOPE, &text)), "{text}");
    }
}

#[test]
fn an_export_that_has_grown() {
    let filter = read("grown.filter", 0);
    assert_eq!(filter.spec(), grown_spec());
    assert!(segments(&filter).iter().any(|&(_, is_growth)| is_growth));
    assert_eq!(present(&filter, 0..1_000), ids(0..1_000));
    // The false positives follow from the slots, so they are fixed too.
    assert_eq!(present(&filter, 1_000..2_000), [1_024, 1_339, 1_455, 1_613, 1_629, 1_933]);
    assert_eq!(present(&read("grown.filter", 25), 0..2_000), [0; 0]);
}

#[test]
fn an_export_with_keys_that_found_no_slot() {
    let filter = read("overfilled.filter", 0);
    assert_eq!(filter.spec(), grown_spec().with_no_grow(true));
    assert!(filter.stats(Now::at(written_at())).estimated_keys < 400);
    assert_eq!(present(&filter, 0..400), ids(0..400));
    assert_eq!(present(&read("overfilled.filter", 25), 0..400), [0; 0]);
}

#[test]
fn an_export_is_written_again_byte_for_byte() {
    for name in EXPORTS {
        let mut written = Vec::new();
        read(name, 0).write_to(&mut written, Now::at(written_at())).unwrap();
        assert!(written[8] == 2 && written == fs::read(golden(name)).unwrap(), "{name}");
    }
}

#[test]
fn an_export_takes_more_keys_and_keeps_its_own() {
    for name in EXPORTS {
        let filter = read(name, 0);
        filter.insert_batch(SCOPE, &ids(240..3_000), None, Now::at(written_at())).unwrap();
        assert_eq!(present(&filter, 0..3_000), ids(0..3_000), "{name}");
    }
}

#[tokio::test]
async fn a_data_folder_after_a_crash() {
    let folder = sound_copy(&golden("crashed"));
    let expected = [
        ("bloom", long_window_spec(100), 0..20),
        ("created", folder_slots_spec(100), 20..30),
        ("kept", folder_slots_spec(100), 0..30),
        ("updated", folder_slots_spec(90).with_no_grow(true), 0..10),
    ];
    assert_serves(folder.path(), &expected).await;
}
