//! One column's values, converted to text or to times.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parquet::basic::Compression;
use parquet::column::page::PageReader;
use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::data_type::DataType;
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::serialized_reader::SerializedPageReader;
use uuid::Uuid;

use super::damaged;
use super::pages::CountedPages;
use super::ranges::ColumnBytes;
use super::schema::{Leaf, Meaning};
use crate::source::error::{Error, Reason};
use crate::source::inputs::Seekable;
use crate::source::role::Role;
use crate::source::time::Stamp;
use crate::source::value::Value;

/// A value as it is stored.
enum Stored<'a> {
    Int32(i32),
    Int64(i64),
    Double(f64),
    Boolean(bool),
    Bytes(&'a [u8]),
}

/// Parquet's two levels for each entry of a column. An entry is a value, a null or an empty list.
#[derive(Default)]
struct Levels {
    /// How much of the entry's path is there. A column that cannot be null has none.
    definition: Vec<i16>,
    /// The depth of the list that the entry continues, or 0 if it starts a row. A column outside any
    /// list has none.
    repetition: Vec<i16>,
}

/// A batch of one physical type.
trait Batch: Send {
    /// Replaces the batch with up to `rows` more, and returns how many. Nulls have no value.
    fn decode(&mut self, rows: usize, levels: &mut Levels) -> Result<usize, Error>;

    fn value(&self, index: usize) -> Option<Stored<'_>>;
}

struct Typed<T: DataType> {
    reader: ColumnReaderImpl<T>,
    values: Vec<T::T>,
    view: fn(&T::T) -> Stored<'_>,
}

fn typed<T: DataType>(
    reader: ColumnReaderImpl<T>,
    view: fn(&T::T) -> Stored<'_>,
) -> Box<dyn Batch> {
    Box::new(Typed { reader, values: Vec::new(), view })
}

impl<T: DataType> Batch for Typed<T> {
    fn decode(&mut self, rows: usize, levels: &mut Levels) -> Result<usize, Error> {
        let Levels { definition, repetition } = levels;
        self.values.clear();
        definition.clear();
        repetition.clear();
        Ok(self.reader.read_records(rows, Some(definition), Some(repetition), &mut self.values)?.0)
    }

    fn value(&self, index: usize) -> Option<Stored<'_>> {
        self.values.get(index).map(self.view)
    }
}

pub(super) struct ColumnCursor {
    batch: Box<dyn Batch>,
    meaning: Meaning,
    levels: Levels,
    /// The definition level of an entry that has a value.
    present_level: i16,
    element_level: i16,
    /// How many lists the column is in.
    pub(super) depth: i16,
    /// See [`CountedPages::values`].
    page_values: Arc<AtomicUsize>,
    /// Of the current entry.
    is_null: bool,
    next_entry: usize,
    next_value: usize,
    text: Vec<u8>,
}

impl ColumnCursor {
    pub(super) fn open(
        file: &Arc<Seekable>,
        group: &RowGroupMetaData,
        leaf: &Leaf,
    ) -> Result<Self, Error> {
        let chunk = group.column(leaf.index);
        if chunk.compression() == Compression::LZO {
            return Err(Reason::ParquetCodec.into());
        }
        if chunk.file_path().is_some_and(|path| !path.is_empty()) {
            return Err(Reason::Unsupported("a summary of other Parquet files").into());
        }
        let bytes = Arc::new(ColumnBytes::new(Arc::clone(file), chunk.byte_range())?);
        let pages = SerializedPageReader::new(bytes, chunk, group.num_rows() as usize, None)?;
        let (depth, page_values) = (chunk.column_descr().max_rep_level(), Arc::default());
        let pages: Box<dyn PageReader> = match depth {
            0 => Box::new(pages),
            _ => Box::new(CountedPages { pages, values: Arc::clone(&page_values), next: None }),
        };
        let batch = match get_column_reader(chunk.column_descr_ptr(), pages) {
            ColumnReader::Int32ColumnReader(it) => typed(it, |value| Stored::Int32(*value)),
            ColumnReader::Int64ColumnReader(it) => typed(it, |value| Stored::Int64(*value)),
            ColumnReader::Int96ColumnReader(it) => {
                typed(it, |value| Stored::Int64(value.to_millis()))
            }
            ColumnReader::DoubleColumnReader(it) => typed(it, |value| Stored::Double(*value)),
            ColumnReader::BoolColumnReader(it) => typed(it, |value| Stored::Boolean(*value)),
            ColumnReader::ByteArrayColumnReader(it) => {
                typed(it, |value| Stored::Bytes(value.data()))
            }
            ColumnReader::FixedLenByteArrayColumnReader(it) => {
                typed(it, |value| Stored::Bytes(value.data()))
            }
            _ => return Err(damaged("a column's type contradicts its annotation")),
        };
        Ok(Self {
            batch,
            meaning: leaf.meaning,
            levels: Levels::default(),
            depth,
            element_level: leaf.element_level,
            page_values,
            is_null: true,
            present_level: chunk.column_descr().max_def_level(),
            next_entry: 0,
            next_value: 0,
            text: Vec::new(),
        })
    }

    /// Decodes exactly `rows` more. If they are the `last` of the row group, the column must end too.
    pub(super) fn decode(&mut self, rows: usize, last: bool) -> Result<(), Error> {
        self.page_values.store(0, Relaxed);
        (self.next_entry, self.next_value) = (0, 0);
        if self.batch.decode(rows + usize::from(last), &mut self.levels)? != rows {
            return Err(damaged("a column and its row group differ in length"));
        }
        Ok(())
    }

    /// The repetition level of the next entry. The end of the batch is the end of a row too.
    #[inline]
    pub(super) fn next_repetition(&self) -> i16 {
        self.levels.repetition.get(self.next_entry).copied().unwrap_or(0)
    }

    /// Whether the next entry stands for a list that is empty or null.
    #[inline]
    pub(super) fn is_next_empty(&self) -> bool {
        self.levels.definition.get(self.next_entry).is_some_and(|&level| level < self.element_level)
    }

    #[inline]
    pub(super) fn advance(&mut self) {
        let level = self.levels.definition.get(self.next_entry);
        self.is_null = level.is_some_and(|&level| level != self.present_level);
        self.next_entry += 1;
        self.next_value += usize::from(!self.is_null);
    }

    /// The current entry's value.
    #[inline(always)]
    pub(super) fn value(&mut self, role: Role) -> Result<Value<'_>, Error> {
        let stored = if self.is_null { None } else { self.batch.value(self.next_value - 1) };
        let Some(stored) = stored else { return Ok(Value::NULL) };
        let text = &mut self.text;
        text.clear();
        let decimal = |bytes: &[u8], scale, text| {
            Value::decimal(bytes, scale, text).ok_or(Reason::LongDecimal(role))
        };
        Ok(match (stored, self.meaning) {
            (Stored::Int32(number), Meaning::Unsigned) => {
                Value::integer(number.cast_unsigned(), text)
            }
            (Stored::Int64(number), Meaning::Unsigned) => {
                Value::integer(number.cast_unsigned(), text)
            }
            (Stored::Int32(days), Meaning::Date) => Value::Stamp(Stamp::Day(days)),
            (Stored::Int64(units), Meaning::Timestamp { units_per_milli, is_utc }) => {
                let stamp = if is_utc { Stamp::Utc } else { Stamp::Local };
                Value::Stamp(stamp(units / units_per_milli))
            }
            (Stored::Int32(number), Meaning::Decimal(scale @ 1..)) => {
                decimal(&number.to_be_bytes(), scale, text)?
            }
            (Stored::Int64(number), Meaning::Decimal(scale @ 1..)) => {
                decimal(&number.to_be_bytes(), scale, text)?
            }
            (Stored::Int32(number), _) => Value::integer(number, text),
            (Stored::Int64(number), _) => Value::integer(number, text),
            (Stored::Double(number), _) => Value::float(number, text),
            (Stored::Boolean(value), _) => Value::Boolean(value),
            (Stored::Bytes(bytes), Meaning::Decimal(scale)) => decimal(bytes, scale, text)?,
            (Stored::Bytes(bytes), Meaning::Uuid) => {
                Value::uuid(Uuid::from_slice(bytes).map_err(damaged)?, text)
            }
            (Stored::Bytes(bytes), Meaning::Binary) => Value::Binary(bytes),
            (Stored::Bytes(bytes), _) => Value::Text(bytes),
        })
    }
}
