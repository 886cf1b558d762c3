//! Handing one column's bytes to the parquet crate, in reads large enough for an object store.

use std::io::Cursor;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use super::{damaged, thrift};
use crate::source::error::Error;
use crate::source::inputs::Seekable;

const READ_BYTES: u64 = 2 << 20;
/// Writers cut the statistics in a page header to a few KiB.
const PAGE_HEADER_BYTES: u64 = 256 << 10;

/// One column of one row group. Nothing outside it is read.
pub(super) struct ColumnBytes {
    file: Arc<Seekable>,
    extent: Range<u64>,
    /// What was read last, and where it starts.
    window: Mutex<(u64, Bytes)>,
}

impl ColumnBytes {
    pub(super) fn new(file: Arc<Seekable>, (start, length): (u64, u64)) -> Result<Self, Error> {
        let end = start.checked_add(length).filter(|&end| end <= file.size);
        let end = end.ok_or_else(|| damaged("a column lies outside the file"))?;
        Ok(Self { file, extent: start..end, window: Mutex::default() })
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes, Error> {
        if range.start < self.extent.start || range.start > range.end || range.end > self.extent.end
        {
            return Err(damaged("a page lies outside its column"));
        }
        let (start, bytes) = &mut *self.window.lock();
        let held = *start..*start + bytes.len() as u64;
        if range.start < held.start || range.end > held.end {
            let kept = match held.contains(&range.start) {
                true => &bytes[(range.start - held.start) as usize..],
                false => &[],
            };
            let from = range.start + kept.len() as u64;
            let more =
                self.file.read(from..(from + READ_BYTES).clamp(range.end, self.extent.end))?;
            *bytes = if kept.is_empty() { more } else { [kept, &more].concat().into() };
            *start = range.start;
        }
        Ok(bytes.slice((range.start - *start) as usize..(range.end - *start) as usize))
    }
}

impl Length for ColumnBytes {
    fn len(&self) -> u64 {
        self.file.size
    }
}

impl ChunkReader for ColumnBytes {
    type T = Cursor<Bytes>;

    /// Since no page is ever peeked at, the crate calls this only to read a page header.
    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        let end = start.saturating_add(PAGE_HEADER_BYTES).min(self.extent.end);
        let bytes = self.read(start..end).map_err(external)?;
        thrift::check_page_header(&bytes).map_err(external)?;
        Ok(Cursor::new(bytes))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        self.read(start..start.saturating_add(length as u64)).map_err(external)
    }
}

pub(super) fn external(error: Error) -> ParquetError {
    ParquetError::External(Box::new(error))
}
