//! A scope out of a message's key.

use serde_json::value::RawValue;

use super::decoding::{Decoder, KeyFormat, Visitor};
use crate::source::columns::Wanted;
use crate::source::error::{Error, Reason};
use crate::source::registry::Framed;
use crate::source::role::Role;
use crate::source::spelling::Spelling;
use crate::source::tree::json::Json;
use crate::source::tree::node::{Found, Node};
use crate::source::value::Value;

pub(super) struct KeyScope {
    pub(super) format: KeyFormat,
    /// The scope's field. Its path is empty if the scope is the whole key.
    pub(super) field: Wanted,
    pub(super) spelling: Option<Spelling>,
}

impl KeyScope {
    /// `text` is an empty buffer.
    pub(super) fn read<'a>(
        &'a self,
        key: Framed<'a>,
        decoder: &Decoder,
        text: &'a mut Vec<u8>,
    ) -> Result<Value<'a>, Error> {
        let wrong = |problem| Err(Reason::Key(problem).into());
        let is_bytes_of_id = matches!(self.spelling, Some(Spelling::Uuid | Spelling::ObjectId));
        match (self.format, key.bytes) {
            (_, []) => Ok(Value::NULL),
            (KeyFormat::Text, _) if key.header.is_some() => wrong("has a schema"),
            (KeyFormat::Text, [0, ..]) if !is_bytes_of_id => wrong("is binary"),
            // The second is how Kafka Connect prints a record.
            (KeyFormat::Text, bytes)
                if bytes.starts_with(b"{\"") || bytes.starts_with(b"Struct{") =>
            {
                wrong("is a record")
            }
            (KeyFormat::Text, bytes) => Ok(Value::Binary(bytes)),
            // Ids of four or eight digits, written as text, would silently be other numbers.
            (KeyFormat::Integer, bytes) if bytes.iter().all(u8::is_ascii_digit) => wrong("is text"),
            (KeyFormat::Integer, bytes @ ([_, _, _, _] | [_, _, _, _, _, _, _, _])) => {
                Ok(Value::decimal(bytes, 0, text).unwrap_or(Value::NULL))
            }
            (KeyFormat::Integer, _) => wrong("is not of 4 or 8 bytes"),
            (KeyFormat::Json, bytes) => Finder { field: &self.field, text }.json(bytes),
            (KeyFormat::Schema, _) => match key.frame() {
                Some(frame) => decoder.framed(frame, Finder { field: &self.field, text }),
                None => wrong("is not framed for a schema registry"),
            },
        }
    }
}

struct Finder<'a> {
    field: &'a Wanted,
    text: &'a mut Vec<u8>,
}

impl<'a> Visitor for Finder<'a> {
    type Output = Value<'a>;

    fn json(self, text: &[u8]) -> Result<Value<'a>, Error> {
        let json: &RawValue =
            serde_json::from_slice(text).map_err(|_| Reason::Key("is not JSON"))?;
        self.node(&Json(json.get()))
    }

    fn node(self, node: &impl Node) -> Result<Value<'a>, Error> {
        match &node.pick(std::slice::from_ref(self.field))?[..] {
            [Found::Once(field)] => {
                Ok(field.value(Role::Scope, &mut Vec::new())?.copied_into(self.text))
            }
            [Found::Twice] => Err(Reason::RepeatedField(self.field.name.clone()).into()),
            _ => Ok(Value::Absent),
        }
    }
}
