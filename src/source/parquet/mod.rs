//! Parquet files, of which only the wanted columns are fetched and decoded.

mod column;
mod pages;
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
use super::columns::{Columns, Wanted};
use super::error::{Error, Place, Reason, check_cancelled};
use super::inputs::Seekable;
use super::panics;
use super::role::Role;
use super::row::Row;
use super::tree::Walk;
use super::value::Value;
use crate::limits::PARQUET_FOOTER_BYTES_MAX;
use column::ColumnCursor;
use schema::{Leaf, Schema};

/// Rows decoded at a time. Their values keep their pages in memory.
const BATCH_ROWS: u64 = 1_024;
/// The same for rows with lists, each of which may be a user's whole history.
const BATCH_ROWS_OF_LISTS: u64 = 32;
/// The footer's length and the signature.
const TRAILER_BYTES: u64 = 8;

/// Where the values of a wanted column come from.
enum Cells {
    /// A `name=value` folder gives every row its value.
    Folder,
    /// The cursor reads the current row group. It is `None` before the first.
    Column(Leaf, Option<Box<ColumnCursor>>),
}

impl Cells {
    fn cursor(&self) -> Option<&ColumnCursor> {
        match self {
            Self::Column(_, cursor) => cursor.as_deref(),
            Self::Folder => None,
        }
    }
}

pub(super) struct Parquet {
    file: Arc<Seekable>,
    metadata: ParquetMetaData,
    /// The first level has the file's own columns. Any others are within a list that is text.
    levels: Vec<Vec<Wanted>>,
    /// For each column of the first level.
    cells: Vec<Cells>,
    /// The index of the column that is in the most lists, if any is in one. Each of its entries makes
    /// one row for the collector.
    deepest: Option<usize>,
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
        columns: Columns,
        main_role: Role,
        bytes_read: Arc<AtomicU64>,
        cancel: CancellationToken,
    ) -> Result<Self, Error> {
        let metadata = panics::contain("Parquet", || footer(&file))?;
        let descriptor = metadata.file_metadata().schema_descr();
        let schema = Schema::new(descriptor);
        if columns.whole.is_empty() {
            return Err(Reason::NoColumnChosen("Parquet", main_role).detailed(schema.listing()));
        }
        let (cells, levels) = match find_all(&schema, &columns.whole) {
            // The list may be a column of text.
            Err(error) if columns.has_lists() => {
                (find_all(&schema, &columns.levels[0]).map_err(|_| error)?, columns.levels)
            }
            cells => (cells?, vec![columns.whole]),
        };
        let depth = |&index: &usize| match &cells[index] {
            Cells::Column(leaf, _) => descriptor.column(leaf.index).max_rep_level(),
            Cells::Folder => 0,
        };
        let deepest = (0..cells.len()).max_by_key(depth).filter(|index| depth(index) > 0);
        let mut counts = metadata.row_groups().iter().map(|group| group.num_rows());
        let rows = counts.try_fold(0u64, |sum, count| sum.checked_add(count.try_into().ok()?));
        let declared = u64::try_from(metadata.file_metadata().num_rows()).ok();
        let rows = rows.filter(|&rows| declared.is_some_and(|declared| declared <= rows));
        Ok(Self {
            rows: rows.ok_or_else(|| damaged("its row groups do not add up"))?,
            file: Arc::new(file),
            metadata,
            levels,
            cells,
            deepest,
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
            for cells in &mut self.cells {
                if let (Cells::Column(leaf, cursor), 1..) = (cells, self.rows_left_in_group) {
                    *cursor = Some(Box::new(ColumnCursor::open(&self.file, group, leaf)?));
                }
            }
        }
        let batch_rows = if self.deepest.is_some() { BATCH_ROWS_OF_LISTS } else { BATCH_ROWS };
        self.rows_left_in_batch = self.rows_left_in_group.min(batch_rows);
        self.rows_left_in_group -= self.rows_left_in_batch;
        for cells in &mut self.cells {
            if let Cells::Column(_, Some(cursor)) = cells {
                cursor.decode(self.rows_left_in_batch as usize, self.rows_left_in_group == 0)?;
            }
        }
        Ok(true)
    }

    fn deepest(&self) -> Option<&ColumnCursor> {
        self.cells[self.deepest?].cursor()
    }

    /// The fast path, for rows with no list and no option that chooses or respells them. Without it,
    /// `import` takes about 30% more CPU (on Zen 4).
    #[inline]
    fn add_plain_row(&mut self, collector: &mut Collector) -> Result<(), Error> {
        self.rows_left_in_batch -= 1;
        self.rows_done += 1;
        let (mut values, mut fault) = ([Value::Absent; 3], None);
        // Every cursor must move on, whatever is wrong with the row.
        for (Wanted { role, folder_value, .. }, cells) in self.levels[0].iter().zip(&mut self.cells)
        {
            let Cells::Column(_, Some(cursor)) = cells else {
                values[*role as usize] = Value::Text(folder_value.as_deref().unwrap_or_default());
                continue;
            };
            cursor.advance();
            match cursor.value(*role) {
                Ok(value) => values[*role as usize] = value,
                Err(error) => fault = Some(error),
            }
        }
        match fault {
            None => collector.add_as_it_is(Place::Row(self.rows_done), values),
            Some(error) => collector.reject(Place::Row(self.rows_done), error),
        }
    }

    /// Adds a row, or one element of its list.
    #[inline(never)]
    fn add_row(&mut self, collector: &mut Collector) -> Result<(), Error> {
        let next = self.deepest().map(|cursor| (cursor.next_repetition(), cursor.is_next_empty()));
        let (repetition, is_empty) = next.unwrap_or_default();
        self.rows_done += u64::from(repetition == 0);
        let place = Place::Row(self.rows_done);
        let (mut row, mut list, mut is_counted) = (Row::new(), None, false);
        for (wanted, cells) in self.levels[0].iter().zip(&mut self.cells) {
            let is_outside = cells.cursor().map_or(0, |cursor| cursor.depth) < repetition;
            let cell = match cells {
                Cells::Column(_, Some(cursor)) => {
                    // A column outside the list that goes on keeps its value.
                    if !is_outside {
                        if cursor.next_repetition() != repetition {
                            return Err(uneven_lists());
                        }
                        cursor.advance();
                    }
                    cursor.value(wanted.role)
                }
                _ => Ok(Value::Text(wanted.folder_value.as_deref().unwrap_or_default())),
            };
            if wanted.is_list {
                list = Some((wanted, cell));
                continue;
            }
            // What is left out counts once, with its first element, as it does in other formats.
            let was_left_out = std::mem::take(&mut row.is_left_out);
            collector.put(&mut row, wanted, cell);
            is_counted |= row.is_left_out && is_outside;
            row.is_left_out |= was_left_out;
        }
        row.is_left_out |= is_empty;
        match list {
            _ if is_counted => {}
            None => collector.add(place, &mut row)?,
            Some((wanted, cell)) => {
                Walk { collector, place }.add_text_list(wanted, cell, &self.levels[1..], row)?;
            }
        }
        self.rows_left_in_batch -= u64::from(self.deepest.is_none() || self.is_row_over()?);
        Ok(())
    }

    /// Whether the last element of a row's lists has been added.
    fn is_row_over(&self) -> Result<bool, Error> {
        let goes_on = |cursor: &ColumnCursor| cursor.next_repetition() > 0;
        let is_over = !self.deepest().is_some_and(goes_on);
        match is_over && self.cells.iter().filter_map(Cells::cursor).any(goes_on) {
            true => Err(uneven_lists()),
            false => Ok(is_over),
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
        let has_lists = self.deepest.is_some() || self.levels.len() > 1;
        let is_plain = !has_lists && collector.takes_rows_as_they_are();
        while !collector.is_full() {
            if self.rows_left_in_batch == 0 {
                check_cancelled(&self.cancel)?;
                self.report_progress();
                if !panics::contain("Parquet", || self.decode_batch())? {
                    return Ok(false);
                }
            }
            if is_plain { self.add_plain_row(collector)? } else { self.add_row(collector)? }
        }
        Ok(true)
    }
}

fn find_all(schema: &Schema<'_>, wanted: &[Wanted]) -> Result<Vec<Cells>, Error> {
    let find = |wanted: &Wanted| match (schema.find(wanted)?, &wanted.folder_value) {
        (Some(leaf), _) => Ok(Cells::Column(leaf, None)),
        (None, Some(_)) => Ok(Cells::Folder),
        (None, None) => {
            Err(Reason::NoSuchColumn(wanted.name.clone(), wanted.role).detailed(schema.listing()))
        }
    };
    wanted.iter().map(find).collect()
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

fn uneven_lists() -> Error {
    damaged("the columns of a list differ in length")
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
