//! Finding a column in a Parquet schema, and what its values mean.

use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type as Physical};
use parquet::schema::types::{ColumnDescriptor, SchemaDescriptor};

use crate::source::columns::{Column, Wanted};
use crate::source::error::{Error, Reason};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Meaning {
    Text,
    Binary,
    Uuid,
    Signed,
    Unsigned,
    /// With this many digits after the point.
    Decimal(usize),
    Float,
    Boolean,
    Date,
    Timestamp {
        units_per_milli: i64,
        is_utc: bool,
    },
}

/// A column that holds values, rather than a group of other columns.
pub(super) struct Leaf {
    pub(super) index: usize,
    pub(super) meaning: Meaning,
}

/// A name is a dotted path, and a number counts the top-level columns.
pub(super) fn find(schema: &SchemaDescriptor, wanted: &Wanted) -> Result<Option<Leaf>, Error> {
    let wrong_type = |kind| Error::from(Reason::WrongType(wanted.role, kind));
    let paths = paths(schema);
    let fields = schema.root_schema().get_fields();
    let roots: Vec<_> = fields.iter().map(|field| field.name().to_owned()).collect();
    let by_path = match wanted.column {
        Column::Name(_) => wanted.position(&paths)?,
        Column::Index(_) => None,
    };
    let index = match by_path {
        Some(index) => index,
        None => {
            let Some(root) = wanted.position(&roots)? else { return Ok(None) };
            let leaf = (0..paths.len()).find(|&leaf| schema.get_column_root_idx(leaf) == root);
            let leaf = leaf.filter(|_| fields[root].is_primitive());
            leaf.ok_or_else(|| wrong_type("a list, a map or a group of columns"))?
        }
    };
    let column = schema.column(index);
    if column.max_rep_level() > 0 {
        return Err(wrong_type("in a list or a map"));
    }
    Ok(Some(Leaf { index, meaning: meaning(&column).map_err(wrong_type)? }))
}

/// The columns, for a message.
pub(super) fn listing(schema: &SchemaDescriptor) -> String {
    format!("it has {}", paths(schema).join(", "))
}

fn paths(schema: &SchemaDescriptor) -> Vec<String> {
    schema.columns().iter().map(|column| column.path().string()).collect()
}

/// The crate fills in the older "converted" type from the logical one, where there is a match.
fn meaning(column: &ColumnDescriptor) -> Result<Meaning, &'static str> {
    use ConvertedType as Old;
    let timestamp = |units_per_milli, is_utc| Meaning::Timestamp { units_per_milli, is_utc };
    Ok(match (column.logical_type_ref(), column.converted_type(), column.physical_type()) {
        (Some(LogicalType::Timestamp(kind)), ..) => {
            let units_per_milli = match kind.unit {
                TimeUnit::MILLIS => 1,
                TimeUnit::MICROS => 1_000,
                TimeUnit::NANOS => 1_000_000,
            };
            timestamp(units_per_milli, kind.is_adjusted_to_u_t_c)
        }
        (Some(LogicalType::Uuid), ..) => Meaning::Uuid,
        (_, Old::TIMESTAMP_MILLIS, _) | (_, _, Physical::INT96) => timestamp(1, true),
        (_, Old::TIMESTAMP_MICROS, _) => timestamp(1_000, true),
        (_, Old::DATE, _) => Meaning::Date,
        (_, Old::UTF8 | Old::ENUM, _) => Meaning::Text,
        (_, Old::DECIMAL, _) => Meaning::Decimal(column.type_scale().unsigned_abs() as usize),
        (_, Old::UINT_8 | Old::UINT_16 | Old::UINT_32 | Old::UINT_64, _) => Meaning::Unsigned,
        (_, Old::INT_8 | Old::INT_16 | Old::INT_32 | Old::INT_64, _) => Meaning::Signed,
        // `Unknown` is the type of a column that is all null.
        (None | Some(LogicalType::Unknown), Old::NONE, physical) => match physical {
            Physical::INT32 | Physical::INT64 => Meaning::Signed,
            Physical::FLOAT => return Err("a 32-bit floating-point number, which has 7 digits"),
            Physical::DOUBLE => Meaning::Float,
            Physical::BOOLEAN => Meaning::Boolean,
            _ => Meaning::Binary,
        },
        _ => return Err("of a type that is neither an id nor a moment"),
    })
}
