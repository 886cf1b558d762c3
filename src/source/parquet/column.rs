//! One column's values, converted to text or to times.

use std::sync::Arc;

use parquet::basic::Compression;
use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::data_type::DataType;
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::serialized_reader::SerializedPageReader;
use uuid::Uuid;

use super::damaged;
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

/// A batch of one physical type.
trait Batch: Send {
    /// Replaces the batch with up to `rows` more, and returns how many. Nulls have no value.
    fn decode(&mut self, rows: usize, levels: &mut Vec<i16>) -> Result<usize, Error>;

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
    fn decode(&mut self, rows: usize, levels: &mut Vec<i16>) -> Result<usize, Error> {
        self.values.clear();
        Ok(self.reader.read_records(rows, Some(levels), None, &mut self.values)?.0)
    }

    fn value(&self, index: usize) -> Option<Stored<'_>> {
        self.values.get(index).map(self.view)
    }
}

pub(super) struct ColumnCursor {
    batch: Box<dyn Batch>,
    meaning: Meaning,
    /// Parquet's definition level for each row. A row is null unless that is `present_level`. A
    /// column that cannot be null has no levels.
    levels: Vec<i16>,
    present_level: i16,
    next_row: usize,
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
        let batch = match get_column_reader(chunk.column_descr_ptr(), Box::new(pages)) {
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
            levels: Vec::new(),
            present_level: chunk.column_descr().max_def_level(),
            next_row: 0,
            next_value: 0,
            text: Vec::new(),
        })
    }

    /// Decodes exactly `rows` more. If they are the `last` of the row group, the column must end too.
    pub(super) fn decode(&mut self, rows: usize, last: bool) -> Result<(), Error> {
        self.levels.clear();
        (self.next_row, self.next_value) = (0, 0);
        if self.batch.decode(rows + usize::from(last), &mut self.levels)? != rows {
            return Err(damaged("a column and its row group differ in length"));
        }
        Ok(())
    }

    pub(super) fn next(&mut self, role: Role) -> Result<Value<'_>, Error> {
        let is_null = self.levels.get(self.next_row).is_some_and(|&l| l != self.present_level);
        self.next_row += 1;
        let stored = if is_null { None } else { self.batch.value(self.next_value) };
        let Some(stored) = stored else { return Ok(Value::NULL) };
        self.next_value += 1;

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
