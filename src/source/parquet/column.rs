//! One column's values, converted to text or to times.

use std::io::Write;
use std::sync::Arc;

use parquet::basic::Compression;
use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::data_type::DataType;
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::serialized_reader::SerializedPageReader;

use super::damaged;
use super::ranges::ColumnBytes;
use super::schema::{Leaf, Meaning};
use crate::source::collector::Value;
use crate::source::error::{Error, Reason};
use crate::source::inputs::Seekable;
use crate::source::role::Role;
use crate::source::time::Stamp;

/// A value as it is stored.
enum Stored<'a> {
    Int32(i32),
    Int64(i64),
    Double(f64),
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
        let stored = stored.ok_or(Reason::Empty(role))?;
        self.next_value += 1;

        let text = &mut self.text;
        text.clear();
        let number: i128 = match (stored, self.meaning) {
            (Stored::Int32(number), Meaning::Unsigned) => number.cast_unsigned().into(),
            (Stored::Int64(number), Meaning::Unsigned) => number.cast_unsigned().into(),
            (Stored::Int32(days), Meaning::Date) => return Ok(Value::Stamp(Stamp::Day(days))),
            (Stored::Int64(units), Meaning::Timestamp { units_per_milli, is_utc }) => {
                let stamp = if is_utc { Stamp::Utc } else { Stamp::Local };
                return Ok(Value::Stamp(stamp(units / units_per_milli)));
            }
            (Stored::Int32(number), _) => number.into(),
            (Stored::Int64(number), _) => number.into(),
            (Stored::Double(number), _) => {
                write!(text, "{number}")?;
                return Ok(Value::Text(text));
            }
            (Stored::Bytes(bytes), Meaning::Decimal(_)) => big_endian(bytes)
                .ok_or(Reason::WrongType(role, "a decimal of more than 38 digits"))?,
            (Stored::Bytes(bytes), Meaning::Uuid) => return Ok(Value::Text(uuid(bytes, text))),
            (Stored::Bytes(bytes), Meaning::Binary) => return Ok(Value::Binary(bytes)),
            (Stored::Bytes(bytes), _) => return Ok(Value::Text(bytes)),
        };
        match i64::try_from(number) {
            Ok(small) => text.extend(itoa::Buffer::new().format(small).as_bytes()),
            Err(_) => text.extend(itoa::Buffer::new().format(number).as_bytes()),
        }
        // Only a time may have a fraction.
        if let Meaning::Decimal(scale @ 1..) = self.meaning {
            write!(text, "e-{scale}")?;
        }
        Ok(Value::Text(text))
    }
}

/// A two's-complement integer, if it fits.
fn big_endian(bytes: &[u8]) -> Option<i128> {
    let (first, rest) = bytes.split_first()?;
    let push = |number: i128, &byte| number.checked_mul(256)?.checked_add(i128::from(byte));
    rest.iter().try_fold(first.cast_signed().into(), push)
}

/// In lower case with hyphens, as an application writes it.
fn uuid<'a>(bytes: &[u8], text: &'a mut Vec<u8>) -> &'a [u8] {
    for (index, byte) in bytes.iter().enumerate() {
        if matches!(index, 4 | 6 | 8 | 10) {
            text.push(b'-');
        }
        text.extend([byte >> 4, byte & 0xf].map(|digit| b"0123456789abcdef"[usize::from(digit)]));
    }
    text
}
