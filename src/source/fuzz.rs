//! The entry point for the fuzzer of the text readers.

use std::io::{self, Cursor, Read};

use tokio_util::sync::CancellationToken;

use super::bytes::Peeked;
use super::collector::Collector;
use super::error::Error;
use super::options::Source;
use super::text;
use crate::io::decode::Stream;
use crate::limits::KEY_BYTES_MAX;

/// Each is chosen by one bit of the input's first three bytes.
const OPTIONS: [(&str, &str); 24] = [
    ("item_column", "item"),
    ("item_column", "2"),
    ("scope_column", "a.b"),
    ("scope_column", "1"),
    ("time_column", "at"),
    ("time_format", "%d/%m/%Y %H"),
    ("time_zone", "Europe/Paris"),
    ("encoding", "shift_jis"),
    ("delimiter", "::"),
    ("quotes", "backslash"),
    ("header", "yes"),
    ("skip_lines", "1"),
    ("ragged_rows", "yes"),
    ("trim_ids", "yes"),
    ("keep_odd_ids", "yes"),
    ("max_bad_rows", "1000"),
    ("item_column", "item[]"),
    ("item_column", "a[].item"),
    ("where", "a.b!=1"),
    ("where", "1=a"),
    ("skip_empty", "yes"),
    ("escapes", "backslash"),
    ("item_as", "integer"),
    ("scope_as", "uuid"),
];

/// Reads the input as a file, whole and in small reads, and panics unless both give the same keys.
#[cfg_attr(not(fuzzing), allow(unreachable_pub))]
pub fn read_text(input: &[u8]) {
    let Some((&[low, middle, high], file)) = input.split_first_chunk() else { return };
    let mut source = Source { inputs: vec!["-".into()], ..Source::default() };
    for (bit, (key, value)) in OPTIONS.into_iter().enumerate() {
        if u32::from_le_bytes([low, middle, high, 0]) >> bit & 1 == 1 {
            source.set(key, value).unwrap();
        }
    }
    if source.check().is_ok() {
        // With two faults in a file, either may be met first.
        let [whole, in_pieces] = [usize::MAX, 3].map(|step| keys(&source, file, step).ok());
        assert_eq!(whole, in_pieces, "{}", input.escape_ascii());
    }
}

fn keys(source: &Source, file: &[u8], step: usize) -> Result<Vec<[Vec<u8>; 2]>, Error> {
    let (contents, _) =
        Peeked::new(in_small_reads(file, step))?.decompressed(&CancellationToken::new())?;
    let mut collector = Collector::new(source);
    if let Some((mut file, _)) = text::open(contents, source, &mut collector)? {
        while file.fill(&mut collector)? && !collector.is_full() {}
    }
    let keys = collector.rows.iter().map(|(scope, item, _)| {
        assert!((1..=KEY_BYTES_MAX).contains(&item.len()) && str::from_utf8(item).is_ok());
        [scope.to_vec(), item.to_vec()]
    });
    Ok(keys.collect())
}

/// A stream that gives at most `step` bytes per read.
pub(crate) fn in_small_reads(bytes: &[u8], step: usize) -> Stream {
    Box::new(SmallReads { bytes: Cursor::new(bytes.to_vec()), step })
}

struct SmallReads {
    bytes: Cursor<Vec<u8>>,
    step: usize,
}

impl Read for SmallReads {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = buffer.len().min(self.step);
        self.bytes.read(&mut buffer[..most])
    }
}
