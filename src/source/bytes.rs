//! A file's bytes: counted, decompressed, and recognised by how they start.

use std::io::{self, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use flate2::read::MultiGzDecoder;
use tokio_util::sync::CancellationToken;

use super::error::{Error, Reason, check_cancelled};
use crate::io::decode::Stream;
use crate::limits::ZSTD_WINDOW_BYTES_MAX;

/// How much of a stream is peeked at: enough for every signature, and to recognise UTF-16.
const START_BYTES: u64 = 512;

/// Formats that would otherwise be read as lines of nonsense: offset, signature and name.
const UNSUPPORTED: [(usize, &[u8], &str); 14] = [
    (0, b"PK\x03\x04", "a zip archive or an Excel workbook"),
    (0, b"\xd0\xcf\x11\xe0", "an Excel workbook"),
    (4, b"1AY&SY", "compressed with bzip2"),
    (0, b"\xfd7zXZ\0", "compressed with xz"),
    (0, b"\x04\x22\x4d\x18", "compressed with LZ4"),
    (0, b"\xff\x06\0\0sNaPpY", "compressed with Snappy"),
    (0, b"7z\xbc\xaf", "a 7z archive"),
    (257, b"ustar\0", "a tar archive"),
    (257, b"ustar  \0", "a tar archive"),
    (0, b"ARROW1\0", "an Arrow file"),
    (0, b"SQLite format 3\0", "an SQLite database"),
    (0, b"%PDF-", "a PDF document"),
    (0, b"<?xml ", "XML"),
    (0, b"\xff\xfe\0\0", "UTF-32 text"),
];

/// Signatures that an id could start with too. They count only in a file that has a NUL.
const UNSUPPORTED_IF_BINARY: [(&[u8], &str); 7] = [
    (b"ORC", "an ORC file"),
    (b"SEQ", "a Hadoop sequence file"),
    (b"PGCOPY\n", "a binary COPY of Postgres"),
    (b"PGDMP", "an archive of pg_dump"),
    (b"\xff\xff\xff\xff", "an Arrow stream"),
    (b"\x93NUMPY", "a NumPy array"),
    (b"\x89HDF", "an HDF5 file"),
];

/// A stream, with a copy of its first bytes.
pub(super) struct Peeked {
    pub(super) start: Vec<u8>,
    pub(super) stream: Stream,
}

impl Peeked {
    pub(super) fn new(mut stream: Stream) -> Result<Self, Error> {
        let mut start = Vec::new();
        let count = stream.by_ref().take(START_BYTES).read_to_end(&mut start)?;
        let again = Cursor::new(start.clone());
        // A stream that has ended is not read again, since a terminal would wait for a second Ctrl-D.
        let ended = (count as u64) < START_BYTES;
        let stream: Stream = if ended { Box::new(again) } else { Box::new(again.chain(stream)) };
        Ok(Self { start, stream })
    }

    /// The contents, and the name of the compression if there was any.
    pub(super) fn decompressed(
        self,
        cancel: &CancellationToken,
    ) -> Result<(Self, Option<&'static str>), Error> {
        let (name, decoder): (_, Stream) = match self.start[..] {
            [0x1f, 0x8b, ..] => ("gzip", Box::new(MultiGzDecoder::new(self.stream))),
            // The second pattern is a skippable frame, which pzstd writes first.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                let mut decoder = zstd::Decoder::new(self.stream)?;
                decoder.window_log_max(ZSTD_WINDOW_BYTES_MAX.ilog2())?;
                ("zstd", Box::new(decoder))
            }
            _ => return Ok((self, None)),
        };
        let contents = Decompressed { name, decoder, cancel: cancel.clone() };
        Ok((Self::new(Box::new(contents))?, Some(name)))
    }

    pub(super) fn is_parquet(&self) -> bool {
        // A Thrift field follows the signature, which tells it from an id such as `PAR123`.
        matches!(self.start[..], [b'P', b'A', b'R', b'1', 0 | 0x15..=0x19, ..])
    }

    pub(super) fn refuse_unsupported(&self) -> Result<(), Error> {
        let has = |offset, signature| {
            self.start.get(offset..).is_some_and(|bytes: &[u8]| bytes.starts_with(signature))
        };
        let sure = UNSUPPORTED.iter().find(|(offset, signature, _)| has(*offset, signature));
        let likely = UNSUPPORTED_IF_BINARY.iter().find(|(signature, _)| has(0, signature));
        let likely = likely.filter(|_| self.start.contains(&0));
        let name = sure.map(|(.., name)| name).or(likely.map(|(_, name)| name));
        name.map_or(Ok(()), |name| Err(Reason::Unsupported(name).into()))
    }
}

/// Reports a decompressor's errors as damage to the file.
struct Decompressed {
    name: &'static str,
    decoder: Stream,
    cancel: CancellationToken,
}

impl Read for Decompressed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // `Metered` checks too, but a little compressed input can hold a great many blank lines.
        check_cancelled(&self.cancel)?;
        // An error from `Metered` is always an `Error`, so any other kind is the decoder's.
        self.decoder.read(buffer).map_err(|error| {
            let damaged = |error| Reason::Damaged(self.name).detailed(error);
            error.downcast::<Error>().unwrap_or_else(damaged).into()
        })
    }
}

/// Counts a file's bytes as they are stored, and makes sure that none are missing.
pub(super) struct Metered {
    pub(super) stream: Stream,
    /// How much of the listed size is still to come. More may follow, if a log has grown since.
    pub(super) bytes_due: u64,
    pub(super) bytes_read: Arc<AtomicU64>,
    pub(super) cancel: CancellationToken,
}

impl Read for Metered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = loop {
            check_cancelled(&self.cancel)?;
            match self.stream.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => break result.map_err(Error::from)?,
            }
        };
        if count == 0 && !buffer.is_empty() && self.bytes_due > 0 {
            return Err(Error::from(Reason::Changed).into());
        }
        self.bytes_due = self.bytes_due.saturating_sub(count as u64);
        self.bytes_read.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}
