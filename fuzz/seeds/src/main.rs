//! Makes the first inputs from the golden files: `seeds GOLDEN CORPUS`.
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
    for name in ["grown", "strict", "windowed"] {
        let file = fs::read(golden.join(name).with_extension("filter")).unwrap();
        write(corpus, "export", &format!("{name}-zeroed"), &zeroed(&file));
        write(corpus, "export", name, &file);
    }

    let folder = bundle::read(&golden.join("crashed"));
    let write_files = |target, name: &str, is_wanted: &dyn Fn(&str) -> bool| {
        let mut files: Files = folder.clone();
        files.retain(|path, _| is_wanted(path));
        write(corpus, target, name, &bundle::pack(&files));
        files.values_mut().for_each(|bytes| *bytes = zeroed(bytes));
        write(corpus, target, &format!("{name}-zeroed"), &bundle::pack(&files));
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

fn write(corpus: &Path, target: &str, name: &str, bytes: &[u8]) {
    fs::create_dir_all(corpus.join(target)).unwrap();
    fs::write(corpus.join(target).join(format!("seed-{name}")), bytes).unwrap();
}

/// A file with all its checksums zeroed. The offsets are those of `docs/formats.md`.
fn zeroed(file: &[u8]) -> Vec<u8> {
    let number = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap()) as usize;
    let mut at = 32 + number(12);
    let mut checksums = vec![16, at - 8];
    match &file[..8] {
        b"BGMANIFS" => checksums.extend([at + 16, 2 * at - 8]),
        b"BGFILTER" => {
            // No golden segment is longer than one chunk.
            for segment in 0..number(24 + 96) {
                at += 64 * number(24 + 100 + 48 * segment + 32) + 8;
                checksums.push(at - 8);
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
