//! Fields out of a decoded Protobuf message.

use std::borrow::Cow;

use prost_reflect::{DynamicMessage, Kind, MapKey, ReflectMessage, Syntax, Value as Decoded};

use super::schema::DECIMAL_NAME;
use crate::source::columns::Wanted;
use crate::source::error::{Error, Reason};
use crate::source::role::Role;
use crate::source::time::Stamp;
use crate::source::tree::node::{Node, Picked, TYPE_FIELD, pick_by_names};
use crate::source::value::{FLOAT_32, Value};

#[derive(Clone)]
pub(in crate::source) struct Protobuf<'a> {
    /// `None` for a field that can tell that it is not set. A default is owned.
    value: Option<Cow<'a, Decoded>>,
    /// The type of the value or of its elements, which has the names of an enum.
    kind: Kind,
}

impl<'a> Protobuf<'a> {
    pub(in crate::source) fn new(message: &'a Decoded) -> Self {
        Self { value: Some(Cow::Borrowed(message)), kind: Kind::Bytes }
    }

    fn field(&self, name: &str) -> Option<Self> {
        // A default has nothing inside it.
        let Some(Cow::Borrowed(value)) = self.value else { return None };
        match value {
            Decoded::Message(message) => Self::field_of(message, name),
            Decoded::Map(map) => Some(Self {
                value: Some(Cow::Borrowed(map.get(&MapKey::String(name.into()))?)),
                kind: self.kind.as_message()?.map_entry_value_field().kind(),
            }),
            _ => None,
        }
    }

    fn field_of(message: &'a DynamicMessage, name: &str) -> Option<Self> {
        let descriptor = message.descriptor();
        if name == TYPE_FIELD {
            let name = Decoded::String(descriptor.name().into());
            return Some(Self { value: Some(Cow::Owned(name)), kind: Kind::String });
        }
        let field = descriptor.get_field_by_name(name);
        let field = field.or_else(|| descriptor.get_field_by_json_name(name))?;
        // In proto2, a field that is not set may have a default that the application goes by.
        let has_default = field.field_descriptor_proto().default_value.is_some()
            || (field.kind().as_enum().is_some() && field.parent_file().syntax() == Syntax::Proto2);
        let is_null = field.supports_presence() && !message.has_field(&field) && !has_default;
        Some(Self { value: (!is_null).then(|| message.get_field(&field)), kind: field.kind() })
    }
}

impl<'v> Node for Protobuf<'v> {
    fn pick(&self, wanted: &[Wanted]) -> Result<Picked<Self>, Error> {
        Ok(pick_by_names(self, wanted, Self::field))
    }

    fn elements(&self) -> Option<impl Iterator<Item = Self> + use<'v>> {
        let elements = match self.value {
            Some(Cow::Borrowed(Decoded::List(elements))) => &elements[..],
            Some(Cow::Owned(Decoded::List(_))) => &[],
            _ => return None,
        };
        let kind = self.kind.clone();
        Some(
            elements
                .iter()
                .map(move |it| Self { value: Some(Cow::Borrowed(it)), kind: kind.clone() }),
        )
    }

    fn value<'a>(&'a self, role: Role, text: &'a mut Vec<u8>) -> Result<Value<'a>, Error> {
        self.value
            .as_deref()
            .map_or(Ok(Value::NULL), |decoded| value(decoded, &self.kind, role, text))
    }
}

fn value<'a>(
    decoded: &'a Decoded,
    kind: &Kind,
    role: Role,
    text: &'a mut Vec<u8>,
) -> Result<Value<'a>, Error> {
    let wrong = |kind| Err(Reason::WrongType(role, kind).into());
    Ok(match decoded {
        Decoded::Bool(value) => Value::Boolean(*value),
        Decoded::I32(number) => Value::integer(*number, text),
        Decoded::I64(number) => Value::integer(*number, text),
        Decoded::U32(number) => Value::integer(*number, text),
        Decoded::U64(number) => Value::integer(*number, text),
        Decoded::F32(_) => return wrong(FLOAT_32),
        Decoded::F64(number) => Value::float(*number, text),
        Decoded::String(string) => Value::Text(string.as_bytes()),
        Decoded::Bytes(bytes) => Value::Binary(bytes),
        Decoded::EnumNumber(number) => match kind.as_enum().and_then(|it| it.get_value(*number)) {
            Some(known) => Value::Text(known.name().as_bytes()).copied_into(text),
            None => Value::integer(*number, text),
        },
        Decoded::List(_) => Value::List,
        Decoded::Map(_) => return wrong("a map"),
        Decoded::Message(message) => {
            let descriptor = message.descriptor();
            let part = |name| message.get_field_by_name(name);
            match (descriptor.full_name().strip_prefix("google.protobuf."), part("value")) {
                (Some("Timestamp"), _) => {
                    let seconds = part("seconds").and_then(|it| it.as_i64()).unwrap_or(0);
                    let nanos = part("nanos").and_then(|it| it.as_i32()).unwrap_or(0);
                    let millis =
                        seconds.saturating_mul(1_000).saturating_add((nanos / 1_000_000).into());
                    Value::Stamp(Stamp::Utc(millis))
                }
                // `Int64Value` and its kin wrap one value, so that it can be null.
                (Some(name), Some(inner))
                    if name.ends_with("Value") && inner.as_message().is_none() =>
                {
                    value(&inner, kind, role, &mut Vec::new())?.copied_into(text)
                }
                (_, Some(digits)) if descriptor.full_name() == DECIMAL_NAME => {
                    let scale = part("scale").and_then(|it| usize::try_from(it.as_i32()?).ok());
                    let decimal = digits.as_bytes().zip(scale);
                    let decimal =
                        decimal.and_then(|(digits, scale)| Value::decimal(digits, scale, text));
                    decimal.ok_or(Reason::LongDecimal(role))?
                }
                _ => return wrong("a message"),
            }
        }
    })
}
