//! Fields out of a decoded Avro value.

use apache_avro::Schema;
use apache_avro::schema::NamesRef;
use apache_avro::types::Value as Decoded;

use crate::source::columns::Wanted;
use crate::source::error::{Error, Reason};
use crate::source::role::Role;
use crate::source::time::Stamp;
use crate::source::tree::node::{Node, Picked, TYPE_FIELD, pick_by_names};
use crate::source::value::{FLOAT_32, Value};

/// A value with its schema, which has the scale of a decimal and the names of records.
#[derive(Clone, Copy)]
pub(in crate::source) struct Avro<'a> {
    value: &'a Decoded,
    schema: &'a Schema,
    names: &'a NamesRef<'a>,
    /// It stands for the name of the value's type.
    is_type_name: bool,
}

impl<'a> Avro<'a> {
    /// Looks through unions and names.
    pub(super) fn new(value: &'a Decoded, schema: &'a Schema, names: &'a NamesRef<'a>) -> Self {
        let inner = match (value, schema) {
            (Decoded::Union(index, value), Schema::Union(union)) => {
                union.variants().get(*index as usize).map(|schema| (&**value, schema))
            }
            (_, Schema::Ref { name }) => names.get(name).map(|&schema| (value, schema)),
            _ => None,
        };
        match inner {
            Some((value, schema)) => Self::new(value, schema, names),
            None => Self { value, schema, names, is_type_name: false },
        }
    }

    /// A field that has been renamed is also found by its aliases.
    fn field(&self, name: &str) -> Option<Self> {
        let (value, schema) = match (self.value, self.schema) {
            _ if self.is_type_name => return None,
            (Decoded::Record(_), _) if name == TYPE_FIELD => {
                return Some(Self { is_type_name: true, ..*self });
            }
            (Decoded::Record(values), Schema::Record(record)) => {
                let fields = || record.fields.iter().zip(values);
                let by_alias = || fields().find(|(it, _)| it.aliases.iter().any(|it| it == name));
                let (field, (_, value)) =
                    fields().find(|(it, _)| it.name == name).or_else(by_alias)?;
                (value, &field.schema)
            }
            (Decoded::Map(values), Schema::Map(map)) => (values.get(name)?, &*map.types),
            _ => return None,
        };
        Some(Self::new(value, schema, self.names))
    }
}

impl<'v> Node for Avro<'v> {
    fn pick(&self, wanted: &[Wanted]) -> Result<Picked<Self>, Error> {
        Ok(pick_by_names(self, wanted, Self::field))
    }

    fn elements(&self) -> Option<impl Iterator<Item = Self> + use<'v>> {
        let (Decoded::Array(values), Schema::Array(array), names) =
            (self.value, self.schema, self.names)
        else {
            return None;
        };
        Some(values.iter().map(move |value| Self::new(value, &array.items, names)))
    }

    fn value<'a>(&'a self, role: Role, text: &'a mut Vec<u8>) -> Result<Value<'a>, Error> {
        let wrong = |kind| Err(Reason::WrongType(role, kind).into());
        Ok(match (self.value, self.schema) {
            (_, Schema::Record(record)) if self.is_type_name => {
                Value::Text(record.name.name().as_bytes())
            }
            (Decoded::Null, _) => Value::NULL,
            (Decoded::Boolean(value), _) => Value::Boolean(*value),
            (Decoded::Int(number), _) => Value::integer(*number, text),
            (Decoded::Long(number), _) => Value::integer(*number, text),
            (Decoded::Double(number), _) => Value::float(*number, text),
            (Decoded::String(string) | Decoded::Enum(_, string), _) => {
                Value::Text(string.as_bytes())
            }
            (Decoded::Bytes(bytes) | Decoded::Fixed(_, bytes), _) => Value::Binary(bytes),
            (Decoded::Uuid(uuid), _) => Value::uuid(*uuid, text),
            (Decoded::Decimal(decimal), Schema::Decimal(schema)) => {
                let bytes = Vec::try_from(decimal).unwrap_or_default();
                Value::decimal(&bytes, schema.scale, text).ok_or(Reason::LongDecimal(role))?
            }
            (Decoded::Date(days), _) => Value::Stamp(Stamp::Day(*days)),
            (Decoded::TimestampMillis(time), _) => Value::Stamp(Stamp::Utc(*time)),
            (Decoded::TimestampMicros(time), _) => Value::Stamp(Stamp::Utc(time / 1_000)),
            (Decoded::TimestampNanos(time), _) => Value::Stamp(Stamp::Utc(time / 1_000_000)),
            (Decoded::LocalTimestampMillis(time), _) => Value::Stamp(Stamp::Local(*time)),
            (Decoded::LocalTimestampMicros(time), _) => Value::Stamp(Stamp::Local(time / 1_000)),
            (Decoded::LocalTimestampNanos(time), _) => Value::Stamp(Stamp::Local(time / 1_000_000)),
            (Decoded::Array(_), _) => Value::List,
            (Decoded::Float(_), _) => return wrong(FLOAT_32),
            (Decoded::Record(_) | Decoded::Map(_), _) => return wrong("a record or a map"),
            _ => return wrong("of a type that is neither an id nor a moment"),
        })
    }
}
