//! Parquet files, of which only the wanted columns are fetched and decoded.

mod column;
mod panics;
mod ranges;
mod schema;
mod thrift;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parquet::errors::ParquetError;
use parquet::file::metadata::{
    ParquetMetaData, ParquetMetaDataOptions, ParquetMetaDataReader, ParquetStatisticsPolicy,
};
use tokio_util::sync::CancellationToken;

use super::collector::{Collector, FileRows};
use super::columns::Wanted;
use super::error::{Error, Place, Reason, check_cancelled};
use super::inputs::Seekable;
use super::role::Role;
use super::value::Value;
use crate::limits::PARQUET_FOOTER_BYTES_MAX;
use column::ColumnCursor;
use schema::Leaf;

/// Rows decoded at a time. Their values keep their pages in memory.
const BATCH_ROWS: u64 = 1_024;
/// The footer's length and the signature.
const TRAILER_BYTES: u64 = 8;

/// Where the values of a wanted column come from.
enum Cells {
    /// A `name=value` folder gives every row this value.
    Folder(Vec<u8>),
    /// The cursor reads the current row group. It is `None` before the first.
    Column(Leaf, Option<Box<ColumnCursor>>),
}

pub(super) struct Parquet {
    file: Arc<Seekable>,
    metadata: ParquetMetaData,
    columns: Vec<(Role, Cells)>,
    next_group: usize,
    rows_left_in_group: u64,
    rows_left_in_batch: u64,
    rows_done: u64,
    rows: u64,
    /// Progress goes by rows, since most bytes are never read.
    bytes_read: Arc<AtomicU64>,
    bytes_reported: u64,
    cancel: CancellationToken,
}

impl Parquet {
    pub(super) fn open(
        file: Seekable,
        wanted: Vec<Wanted>,
        main_role: Role,
        bytes_read: Arc<AtomicU64>,
        cancel: CancellationToken,
    ) -> Result<Self, Error> {
        let metadata = panics::contain(|| footer(&file))?;
        let schema = metadata.file_metadata().schema_descr();
        if wanted.is_empty() {
            return Err(
                Reason::NoColumnChosen("Parquet", main_role).detailed(schema::listing(schema))
            );
        }
        let mut columns = Vec::new();
        for wanted in wanted {
            let cells = match (schema::find(schema, &wanted)?, wanted.folder_value) {
                (Some(leaf), _) => Cells::Column(leaf, None),
                (None, Some(value)) => Cells::Folder(value),
                (None, None) => {
                    let reason = Reason::NoSuchColumn(wanted.column.to_string(), wanted.role);
                    return Err(reason.detailed(schema::listing(schema)));
                }
            };
            columns.push((wanted.role, cells));
        }
        let mut counts = metadata.row_groups().iter().map(|group| group.num_rows());
        let rows = counts.try_fold(0u64, |sum, count| sum.checked_add(count.try_into().ok()?));
        let declared = u64::try_from(metadata.file_metadata().num_rows()).ok();
        let rows = rows.filter(|&rows| declared.is_some_and(|declared| declared <= rows));
        Ok(Self {
            rows: rows.ok_or_else(|| damaged("its row groups do not add up"))?,
            file: Arc::new(file),
            metadata,
            columns,
            next_group: 0,
            rows_left_in_group: 0,
            rows_left_in_batch: 0,
            rows_done: 0,
            bytes_read,
            bytes_reported: 0,
            cancel,
        })
    }

    /// Decodes the next rows, and returns whether there were any.
    fn decode_batch(&mut self) -> Result<bool, Error> {
        while self.rows_left_in_group == 0 {
            let Some(group) = self.metadata.row_groups().get(self.next_group) else {
                return Ok(false);
            };
            self.next_group += 1;
            self.rows_left_in_group = group.num_rows().unsigned_abs();
            for (_, cells) in &mut self.columns {
                if let (Cells::Column(leaf, cursor), 1..) = (cells, self.rows_left_in_group) {
                    *cursor = Some(Box::new(ColumnCursor::open(&self.file, group, leaf)?));
                }
            }
        }
        self.rows_left_in_batch = self.rows_left_in_group.min(BATCH_ROWS);
        self.rows_left_in_group -= self.rows_left_in_batch;
        for (_, cells) in &mut self.columns {
            if let Cells::Column(_, Some(cursor)) = cells {
                cursor.decode(self.rows_left_in_batch as usize, self.rows_left_in_group == 0)?;
            }
        }
        Ok(true)
    }

    fn add_row(&mut self, collector: &mut Collector) -> Result<(), Error> {
        self.rows_left_in_batch -= 1;
        self.rows_done += 1;
        let (mut values, mut fault) = ([Value::Absent; 3], None);
        // Every cursor must move on, whatever is wrong with the row.
        for (role, cells) in &mut self.columns {
            match cells {
                Cells::Folder(value) => values[*role as usize] = Value::Text(value),
                Cells::Column(_, None) => {}
                Cells::Column(_, Some(cursor)) => match cursor.next(*role) {
                    Ok(value) => values[*role as usize] = value,
                    Err(error) => fault = Some(error),
                },
            }
        }
        match fault {
            None => collector.add(Place::Row(self.rows_done), values),
            Some(error) => collector.reject(Place::Row(self.rows_done), error),
        }
    }

    fn report_progress(&mut self) {
        let share = u128::from(self.file.size) * u128::from(self.rows_done);
        let bytes = share.checked_div(self.rows.into()).map_or(self.file.size, |b| b as u64);
        self.bytes_read.fetch_add(bytes - self.bytes_reported, Ordering::Relaxed);
        self.bytes_reported = bytes;
    }
}

impl FileRows for Parquet {
    fn fill(&mut self, collector: &mut Collector) -> Result<bool, Error> {
        while !collector.is_full() {
            if self.rows_left_in_batch == 0 {
                check_cancelled(&self.cancel)?;
                self.report_progress();
                if !panics::contain(|| self.decode_batch())? {
                    return Ok(false);
                }
            }
            self.add_row(collector)?;
        }
        Ok(true)
    }
}

fn footer(file: &Seekable) -> Result<ParquetMetaData, Error> {
    let no_footer = || damaged("it has no footer");
    let end = file.size.checked_sub(TRAILER_BYTES).ok_or_else(no_footer)?;
    let length = match file.read(end..file.size)?[..] {
        [a, b, c, d, b'P', b'A', b'R', b'1'] => u32::from_le_bytes([a, b, c, d]),
        [.., b'P', b'A', b'R', b'E'] => return Err(Reason::Unsupported("encrypted").into()),
        _ => return Err(no_footer()),
    };
    let start = end.checked_sub(length.into()).ok_or_else(no_footer)?;
    if length as usize > PARQUET_FOOTER_BYTES_MAX {
        return Err(Reason::ParquetLimit("bytes in its footer", PARQUET_FOOTER_BYTES_MAX).into());
    }
    let footer = file.read(start..end)?;
    thrift::check_footer(&footer)?;
    let options = ParquetMetaDataOptions::new()
        .with_column_stats_policy(ParquetStatisticsPolicy::SkipAll)
        .with_encoding_stats_policy(ParquetStatisticsPolicy::SkipAll)
        .with_size_stats_policy(ParquetStatisticsPolicy::SkipAll);
    let decoded = ParquetMetaDataReader::decode_metadata_with_options(&footer, Some(&options));
    decoded.map_err(|error| Reason::ParquetFooter.detailed(error))
}

fn damaged(detail: impl std::fmt::Display) -> Error {
    Reason::Damaged("Parquet").detailed(detail)
}

impl From<ParquetError> for Error {
    fn from(error: ParquetError) -> Self {
        match error {
            // One of our own errors from `ColumnBytes`, which the parquet crate has wrapped.
            ParquetError::External(cause) => cause.downcast().map_or_else(damaged, |ours| *ours),
            other => damaged(other),
        }
    }
}
