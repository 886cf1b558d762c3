//! From a cell to an id, with a warning if it looks doubtful.

use super::Collector;
use crate::source::error::{Error, Reason};
use crate::source::role::Role;
use crate::source::value::Value;
use crate::source::warnings::Doubt;
use crate::source::{ids, spelling};

impl Collector {
    #[inline(always)]
    pub(super) fn id<'a>(&mut self, role: Role, value: &Value<'a>) -> Result<&'a [u8], Error> {
        match *value {
            Value::Plain(text) => ids::check_length(role, text),
            Value::Text(text) if ids::is_clean(text) => ids::check_length(role, text),
            other => self.examine(role, other),
        }
    }

    #[inline(never)]
    fn examine<'a>(&mut self, role: Role, value: Value<'a>) -> Result<&'a [u8], Error> {
        let text = match value {
            Value::Binary(bytes) if role == Role::Item => {
                let (id, doubt) = self.ids.binary(role, bytes);
                if self.ids.trim {
                    self.note_trimming(bytes, id);
                }
                doubt.into_iter().for_each(|doubt| self.doubt(doubt));
                return ids::check_length(role, id);
            }
            // A scope is always text, though some writers do not mark their strings.
            Value::Binary(bytes) if str::from_utf8(bytes).is_err() => {
                return Err(Reason::NotTextButBinary(role).found(bytes));
            }
            Value::Text(text) | Value::Plain(text) | Value::Binary(text) => text,
            Value::Float(text) => return Err(spelling::refuse_float(role, text)),
            Value::Boolean(_) => return Err(Reason::WrongType(role, "a boolean").into()),
            Value::Stamp(_) => return Err(Reason::WrongType(role, "a date or a time").into()),
            Value::List => return Err(Reason::WrongType(role, "a list").into()),
            Value::Absent => return Err(Reason::Empty(role).into()),
        };
        let id = self.ids.text(role, text)?;
        if let Some(doubt) = self.ids.doubt(role, id) {
            self.doubt(doubt);
        }
        if self.may_have_escapes && ids::may_be_escaped(id) {
            self.doubt(Doubt::Escapes);
        }
        Ok(id)
    }

    /// A packed integer such as `41 00 00 00` looks like padded text. Only its column shows that it is
    /// none.
    fn note_trimming(&mut self, bytes: &[u8], id: &[u8]) {
        self.has_trimmed_binary |= id.len() < bytes.len();
        self.has_true_binary = self.has_true_binary || ids::as_text(id).is_none();
        if self.has_trimmed_binary && self.has_true_binary {
            self.doubt(Doubt::TrimmedBinary);
        }
    }
}
