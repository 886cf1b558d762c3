//! Finding a column in a Parquet schema, and what its values mean.

use parquet::basic::{ConvertedType, LogicalType, Repetition, TimeUnit, Type as Physical};
use parquet::schema::types::{ColumnDescriptor, SchemaDescriptor, Type};

use crate::source::columns::{Column, EACH, Wanted, loosely};
use crate::source::error::{Error, Reason};
use crate::source::value::FLOAT_32;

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
    /// For a column in a list, the definition level from which the innermost list has an element.
    pub(super) element_level: i16,
}

/// A file's columns, by the names that users give them.
pub(super) struct Schema<'a> {
    descriptor: &'a SchemaDescriptor,
    /// Such as `views[].id`, without the groups that only wrap a list's elements.
    paths: Vec<String>,
    element_levels: Vec<i16>,
}

impl<'a> Schema<'a> {
    pub(super) fn new(descriptor: &'a SchemaDescriptor) -> Self {
        let mut schema = Self { descriptor, paths: Vec::new(), element_levels: Vec::new() };
        for field in descriptor.root_schema().get_fields() {
            schema.add_leaves(field, field.name().into(), [0, 0], false);
        }
        schema
    }

    /// `levels` are the parent's definition level and element level. The footer's check has limited
    /// the depth.
    fn add_leaves(&mut self, field: &Type, mut path: String, levels: [i16; 2], is_in_list: bool) {
        let level = levels[0] + i16::from(repetition(field) != Repetition::REQUIRED);
        let mut element_level = levels[1];
        if repetition(field) == Repetition::REPEATED {
            (path, element_level) = (path + EACH, level);
        }
        if field.is_primitive() {
            self.paths.push(path);
            self.element_levels.push(element_level);
            return;
        }
        let (is_list, is_wrapper) = match field.get_fields() {
            [only] if repetition(only) == Repetition::REPEATED => {
                use ConvertedType::{LIST, MAP, MAP_KEY_VALUE};
                (
                    matches!(field.get_basic_info().converted_type(), LIST | MAP | MAP_KEY_VALUE),
                    false,
                )
            }
            // By the format's rules for older writers, groups of these names are the elements.
            [_] => {
                (false, is_in_list && field.name() != "array" && !field.name().ends_with("_tuple"))
            }
            _ => (false, false),
        };
        for child in field.get_fields() {
            let path = if is_list || is_wrapper {
                path.clone()
            } else {
                format!("{path}.{}", child.name())
            };
            self.add_leaves(child, path, [level, element_level], is_list);
        }
    }

    /// A name is a dotted path, and a number counts the top-level columns.
    pub(super) fn find(&self, wanted: &Wanted) -> Result<Option<Leaf>, Error> {
        let wrong_type = |kind| Error::from(Reason::WrongType(wanted.role, kind));
        let (first, rest) =
            wanted.path.split_at(wanted.path.find(EACH).unwrap_or(wanted.path.len()));
        let path = match Column::parse(first) {
            Ok(Column::Index(index)) => match self.descriptor.root_schema().get_fields().get(index)
            {
                Some(root) => format!("{}{rest}", root.name()),
                None => return Ok(None),
            },
            _ => wanted.path.clone(),
        };
        let found = match wanted.column {
            // Names may be repeated, which is when a number is needed.
            Column::Index(root) => (0..self.paths.len()).find(|&leaf| {
                self.descriptor.get_column_root_idx(leaf) == root && self.paths[leaf] == path
            }),
            _ => Wanted { column: Column::Name(path.clone()), ..wanted.clone() }
                .position(&self.paths)?,
        };
        if let Some(index) = found {
            let meaning = meaning(&self.descriptor.column(index)).map_err(wrong_type)?;
            return Ok(Some(Leaf { index, meaning, element_level: self.element_levels[index] }));
        }
        let bare = |path: &str| loosely(&path.replace(EACH, ""));
        let is_deeper = |other: &&String| other.matches(EACH).count() > path.matches(EACH).count();
        let (bare_path, mut lists) = (bare(&path), self.paths.iter().filter(is_deeper));
        if let Some(list) = lists.find(|other| bare(other) == bare_path) {
            return Err(Reason::List(wanted.role, list.clone()).into());
        }
        let group = bare_path + ".";
        if self.paths.iter().any(|other| bare(other).starts_with(&group)) {
            let kind = "a group of columns, or a list or a map of such";
            return Err(Reason::WrongType(wanted.role, kind).detailed(self.listing()));
        }
        Ok(None)
    }

    /// The columns, for a message.
    pub(super) fn listing(&self) -> String {
        format!("it has {}", self.paths.join(", "))
    }
}

fn repetition(field: &Type) -> Repetition {
    let info = field.get_basic_info();
    if info.has_repetition() { info.repetition() } else { Repetition::REQUIRED }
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
            Physical::FLOAT => return Err(FLOAT_32),
            Physical::DOUBLE => Meaning::Float,
            Physical::BOOLEAN => Meaning::Boolean,
            _ => Meaning::Binary,
        },
        _ => return Err("of a type that is neither an id nor a moment"),
    })
}
