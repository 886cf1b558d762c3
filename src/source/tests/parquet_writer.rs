//! Writing Parquet files for the tests to read.

use std::sync::Arc;

use ::parquet::column::writer::ColumnWriter;
use ::parquet::data_type::{ByteArray, Int96};
use ::parquet::file::properties::WriterProperties;
use ::parquet::file::writer::SerializedFileWriter;
use ::parquet::schema::parser::parse_message_type;

/// A value, stored as its column's type requires.
#[derive(Clone, Copy)]
pub(super) enum Cell<'a> {
    Null,
    Number(i64),
    Bytes(&'a [u8]),
    /// An entry of a list: its definition level, its repetition level and any value.
    Leveled(i16, i16, i64),
}

use Cell::{Bytes, Leveled, Null, Number};

/// A file of these row groups, each a list of columns.
pub(super) fn file_with(
    fields: &str,
    groups: &[&[&[Cell<'_>]]],
    properties: WriterProperties,
) -> Vec<u8> {
    let schema = Arc::new(parse_message_type(&format!("message m {{ {fields} }}")).unwrap());
    let mut file = SerializedFileWriter::new(Vec::new(), schema, properties.into()).unwrap();
    let leaves = file.schema_descr().columns().to_vec();
    for columns in groups {
        let mut group = file.next_row_group().unwrap();
        for (cells, leaf) in columns.iter().zip(&leaves) {
            let mut column = group.next_column().unwrap().unwrap();
            write(column.untyped(), cells, leaf.max_def_level());
            column.close().unwrap();
        }
        group.close().unwrap();
    }
    file.into_inner().unwrap()
}

fn write(column: &mut ColumnWriter<'_>, cells: &[Cell<'_>], present: i16) {
    let (mut definitions, mut repetitions, mut values) = (vec![], vec![], vec![]);
    for cell in cells {
        let (definition, repetition, number, bytes) = match *cell {
            Null => (present - 1, 0, 0, &[][..]),
            Number(number) => (present, 0, number, &[][..]),
            Bytes(bytes) => (present, 0, 0, bytes),
            Leveled(definition, repetition, number) => (definition, repetition, number, &[][..]),
        };
        definitions.push(definition);
        repetitions.push(repetition);
        values.extend((definition == present).then(|| (number, ByteArray::from(bytes.to_vec()))));
    }
    macro_rules! write_as {
        ($writer:expr, $convert:expr) => {{
            let values: Vec<_> = values.into_iter().map($convert).collect();
            $writer.write_batch(&values, Some(&definitions), Some(&repetitions)).unwrap()
        }};
    }
    match column {
        ColumnWriter::BoolColumnWriter(w) => write_as!(w, |it| it.0 != 0),
        ColumnWriter::Int32ColumnWriter(w) => write_as!(w, |it| it.0 as i32),
        ColumnWriter::Int64ColumnWriter(w) => write_as!(w, |it| it.0),
        ColumnWriter::Int96ColumnWriter(w) => write_as!(w, |it| int96(it.0)),
        ColumnWriter::FloatColumnWriter(w) => write_as!(w, |it| it.0 as f32),
        ColumnWriter::DoubleColumnWriter(w) => write_as!(w, |it| it.0 as f64),
        ColumnWriter::ByteArrayColumnWriter(w) => write_as!(w, |it| it.1),
        ColumnWriter::FixedLenByteArrayColumnWriter(w) => write_as!(w, |it| it.1.into()),
    };
}

fn int96(seconds: i64) -> Int96 {
    let nanos = seconds % 86_400 * 1_000_000_000;
    [nanos, nanos >> 32, seconds / 86_400 + 2_440_588].map(|word| word as u32).to_vec().into()
}

pub(super) fn file(fields: &str, columns: &[&[Cell<'_>]]) -> Vec<u8> {
    file_with(fields, &[columns], WriterProperties::default())
}
