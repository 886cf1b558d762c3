//! Makes the first inputs from the golden files: `seeds GOLDEN CORPUS`. `GOLDEN` is the folder of
//! format version 1, and that of version 2 is beside it.
//!
//! Under `cfg(fuzzing)` a zero checksum matches anything. Each seed is written as it is and with
//! its checksums zeroed, so that mutations of the second reach the fields behind them.

#[allow(dead_code, reason = "the targets use the rest")]
#[path = "../../src/bundle.rs"]
mod bundle;

use std::fs;
use std::path::{Path, PathBuf};

use bundle::Files;

fn main() {
    let arguments: Vec<_> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [golden, corpus] = &arguments[..] else {
        panic!("usage: seeds GOLDEN CORPUS");
    };
    write_seeds(golden, "crashed", corpus, &["grown", "strict", "windowed"]);
    let later = golden.with_file_name("v2");
    write_seeds(&later, "crashed", corpus, &["grown", "merged", "mixed", "overfilled", "windowed"]);
    write_seeds(&later, "removed", corpus, &["layered", "removed", "removed-slots"]);

    // A ContainsAny with two filters, a scope, an item, a token and `per_filter`.
    let request = b"\x0a\x01f\x0a\x01g\x12\x03ann\x1a\x01a\x32\x01t\x38\x01";
    fs::create_dir_all(corpus.join("request")).unwrap();
    fs::write(corpus.join("request/seed-contains-any"), request).unwrap();
}

fn write_seeds(golden: &Path, folder: &str, corpus: &Path, exports: &[&str]) {
    let set = format!("{}-{folder}", golden.file_name().unwrap().display());
    let write = |target: &str, name: &str, bytes: &[u8]| {
        fs::create_dir_all(corpus.join(target)).unwrap();
        fs::write(corpus.join(target).join(format!("seed-{set}-{name}")), bytes).unwrap();
    };
    for name in exports {
        let file = fs::read(golden.join(name).with_extension("filter")).unwrap();
        write("export", &format!("{name}-zeroed"), &zeroed(&file));
        write("export", name, &file);
    }

    let folder = bundle::read(&golden.join(folder));
    let write_files = |target, name: &str, is_wanted: &dyn Fn(&str) -> bool| {
        let mut files: Files = folder.clone();
        files.retain(|path, _| is_wanted(path));
        write(target, name, &bundle::pack(&files));
        files.values_mut().for_each(|bytes| *bytes = zeroed(bytes));
        write(target, &format!("{name}-zeroed"), &bundle::pack(&files));
    };
    write_files("log", "all", &bundle::is_log);
    write_files("snapshot", "all", &bundle::is_checkpoint);
    // Short inputs get more mutations per field.
    for (nth, only) in folder.keys().enumerate() {
        let target = if bundle::is_log(only) { "log" } else { "snapshot" };
        let index = if bundle::is_log(only) { "log/head" } else { "manifest" };
        write_files(target, &format!("one-{nth}"), &|path| path == only || path == index);
    }
}

/// The bytes of each segment, table and list of removals in a filter file.
fn array_bytes(file: &[u8]) -> Vec<usize> {
    let short = |at: usize| usize::from(u16::from_le_bytes([file[at], file[at + 1]]));
    let number = |at: usize| short(at) + (short(at + 2) << 16);
    let segments = 0..number(24 + 96);
    let mut at = 24 + 100 + 48 * segments.len();
    let mut lines: Vec<_> = segments.map(|nth| number(24 + 100 + 48 * nth + 32)).collect();
    let chains = if number(8) >= 2 { number(at) } else { 0 };
    at += 4;
    for _ in 0..chains {
        let [live_tags, expired_tags, tables] = [4, 6, 8].map(|field| short(at + field));
        at += 10 + 18 * live_tags + 2 * expired_tags;
        for _ in 0..tables {
            lines.push(number(at));
            // Each flag brings a generation.
            at += 16 + 16 * short(at + 14).count_ones() as usize;
        }
    }
    let has_removals = number(24 + 4) & 4 != 0;
    let entries = [at, at + 8].into_iter().filter(|_| has_removals).map(|at| 32 * number(at));
    // An empty list has no section.
    lines.into_iter().map(|lines| 64 * lines).chain(entries).filter(|&bytes| bytes > 0).collect()
}

/// A file with all its checksums zeroed. The offsets are those of `docs/formats.md`.
fn zeroed(file: &[u8]) -> Vec<u8> {
    let number = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap()) as usize;
    let mut at = 32 + number(12);
    let mut checksums = vec![16, at - 8];
    match &file[..8] {
        b"BGMANIFS" => checksums.extend([at + 16, 2 * at - 8]),
        b"BGFILTER" => {
            // None of these is longer than one chunk in a golden file.
            for bytes in array_bytes(file) {
                at += bytes + 8;
                checksums.push(at - 8);
            }
            // The layers end where the segments' counts begin.
            if number(24 + 4) & 8 != 0 {
                checksums.push(file.len() - 16 - 8 * number(24 + 96));
            }
            checksums.push(file.len() - 8);
        }
        b"BGWALLOG" => {
            while at + 40 <= file.len() {
                checksums.extend([at, at + 32]);
                at += 40 + number(at + 8);
            }
        }
        _ => {}
    }
    let mut file = file.to_vec();
    checksums.into_iter().for_each(|at| file[at..at + 8].fill(0));
    file
}
