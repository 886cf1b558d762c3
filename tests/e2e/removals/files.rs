//! Looks for keys in stored files as `docs/formats.md` describes them. It loads no filter, since
//! that would apply a forgotten scope's salt, and so miss the old bits.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64_with_seed;

const MULTIPLIERS: [u32; 8] = [
    0x6a09e667, 0xbb67ae85, 0x3c6ef373, 0xa54ff53b, 0x510e527f, 0x9b05688d, 0x1f83d9ab, 0x5be0cd19,
];
const SECTION_BYTES: usize = 262_144;

/// The hashes that keys had before any salt.
pub(super) fn hashes(seed: u64, scope: &str, ids: Range<u64>) -> BTreeSet<u64> {
    let seed = xxh3_64_with_seed(scope.as_bytes(), seed);
    ids.map(|id| xxh3_64_with_seed(id.to_string().as_bytes(), seed)).collect()
}

/// What one file has of some keys.
#[derive(Debug)]
pub(super) struct Traces {
    pub(super) path: PathBuf,
    /// Keys whose eight bytes are somewhere in it.
    pub(super) hashes: usize,
    /// Keys that match a segment or a table in it.
    pub(super) bits: usize,
}

/// Searches every file under a folder. Those that go meanwhile are left out.
pub(super) fn search(folder: &Path, keys: &BTreeSet<u64>) -> Vec<Traces> {
    let mut found = Vec::new();
    for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
        if path.is_dir() {
            found.extend(search(&path, keys));
        // The reserve is megabytes of random bytes.
        } else if !path.ends_with("log/reserve")
            && let Ok(file) = fs::read(&path)
        {
            let words = file.windows(8).map(|bytes| u64::from_le_bytes(bytes.try_into().unwrap()));
            let hashes: BTreeSet<_> = words.filter(|word| keys.contains(word)).collect();
            // A cluster's snapshot is several filter files.
            let starts = (0..file.len()).filter(|&at| file[at..].starts_with(b"BGFILTER"));
            let arrays: Vec<_> = starts.filter_map(|at| arrays(&file[at..])).flatten().collect();
            let bits = keys.iter().filter(|&&key| arrays.iter().any(|it| it.has(key))).count();
            found.push(Traces { path, hashes: hashes.len(), bits });
        }
    }
    found
}

enum Shape {
    Segment { blocks_per_key: u64 },
    Table { level: u64, slot_bits: u64, tag_bits: u64 },
}

struct Array {
    shape: Shape,
    lines: Vec<[u64; 8]>,
}

fn split_mix(hash: u64) -> u64 {
    let hash = hash.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let hash = (hash ^ hash >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let hash = (hash ^ hash >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    hash ^ hash >> 31
}

impl Array {
    fn line(&self, hash: u64) -> [u64; 8] {
        self.lines[((u128::from(hash) * self.lines.len() as u128) >> 64) as usize]
    }

    /// A slot counts whatever its tag, and whether or not a lookup would reach its table.
    fn has(&self, hash: u64) -> bool {
        match self.shape {
            Shape::Segment { blocks_per_key } => {
                let hashes = std::iter::successors(Some(hash), |&hash| Some(split_mix(hash)));
                hashes.take(blocks_per_key as usize).all(|hash| {
                    let bits = MULTIPLIERS.map(|it| (hash as u32).wrapping_mul(it) >> 26);
                    self.line(hash).into_iter().zip(bits).all(|(word, bit)| word >> bit & 1 == 1)
                })
            }
            Shape::Table { level, slot_bits, tag_bits } => {
                let hash = if level == 0 { hash } else { split_mix(hash.wrapping_add(level)) };
                let mask = (1 << (slot_bits - tag_bits)) - 1;
                let fingerprint = Some(hash >> 1 & mask).filter(|&it| it != 0).unwrap_or(8);
                (0..4).any(|pair| {
                    let swap = (hash ^ if pair == 0 { 0 } else { hash >> pair }) & 1;
                    let word = self.line(hash)[pair + 4 * swap as usize];
                    (0..64 / slot_bits).any(|slot| word >> (slot * slot_bits) & mask == fingerprint)
                })
            }
        }
    }
}

/// The segments and tables of a filter file, or `None` if it is still being written.
fn arrays(file: &[u8]) -> Option<Vec<Array>> {
    let number = |at: usize, bytes: usize| {
        Some(file.get(at..at + bytes)?.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    };
    let (mut shapes, mut at) = (Vec::new(), 24 + 100);
    for _ in 0..number(24 + 96, 4)? {
        shapes.push((number(at + 32, 8)?, Shape::Segment { blocks_per_key: number(at + 40, 4)? }));
        at += 48;
    }
    let chains = if number(8, 4)? >= 2 { number(at, 4)? } else { 0 };
    at += 4;
    for _ in 0..chains {
        let (tag_bits, tables) = (number(at + 2, 2)?, number(at + 8, 2)?);
        at += (10 + 18 * number(at + 4, 2)? + 2 * number(at + 6, 2)?) as usize;
        for _ in 0..tables {
            let (level, slot_bits) = (number(at + 8, 4)?, 64 / number(at + 12, 2)?);
            shapes.push((number(at, 8)?, Shape::Table { level, slot_bits, tag_bits }));
            // Each flag brings a generation.
            at += 16 + 16 * number(at + 14, 2)?.count_ones() as usize;
        }
    }

    let (mut arrays, mut at) = (Vec::new(), 32 + number(12, 4)? as usize);
    for (count, shape) in shapes {
        let mut lines = vec![[0; 8]; count as usize];
        for section in lines.chunks_mut(SECTION_BYTES / 64) {
            for word in section.as_flattened_mut() {
                *word = number(at, 8)?;
                at += 8;
            }
            at += 8;
        }
        arrays.push(Array { shape, lines });
    }
    Some(arrays)
}
