//! `--item-as` and `--scope-as`: turning a value into the spelling that an application would send.

use std::io::Write;

use uuid::Uuid;

use super::error::{Error, Reason};
use super::ids::{OBJECT_ID_BYTES, UUID_BYTES, is_invisible};
use super::role::Role;
use super::value::Value;

/// From here on, a 64-bit float cannot tell neighbouring integers apart.
const EXACT_FLOAT_END: f64 = (1_u64 << 53) as f64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Spelling {
    /// Digits, with no zeros or plus sign in front.
    Integer,
    /// Lower case, with hyphens.
    Uuid,
    /// 24 hexadecimal digits in lower case.
    ObjectId,
}

impl Spelling {
    pub(super) fn parse(name: &str) -> Result<Self, String> {
        match &*name.to_ascii_lowercase() {
            "integer" => Ok(Self::Integer),
            "uuid" => Ok(Self::Uuid),
            "objectid" => Ok(Self::ObjectId),
            _ => Err("expected integer, uuid or objectid".into()),
        }
    }

    /// Writes the id into `id`. A null stays one, and so does a value of a type that no id has.
    pub(super) fn apply<'a>(
        self,
        role: Role,
        value: Value<'a>,
        id: &'a mut Vec<u8>,
    ) -> Result<Value<'a>, Error> {
        id.clear();
        let (bytes, is_float) = match (self, value) {
            (Self::Uuid, Value::Binary(bytes)) if bytes.len() == UUID_BYTES => {
                return Ok(Value::uuid(Uuid::from_slice(bytes).unwrap_or_default(), id));
            }
            (Self::ObjectId, Value::Binary(bytes)) if bytes.len() == OBJECT_ID_BYTES => {
                bytes.iter().for_each(|byte| _ = write!(id, "{byte:02x}"));
                return Ok(Value::Plain(id));
            }
            (_, Value::Text(bytes) | Value::Plain(bytes) | Value::Binary(bytes)) => (bytes, false),
            (_, Value::Float(bytes)) => (bytes, true),
            _ => return Ok(value),
        };
        let text = String::from_utf8_lossy(bytes);
        let spelled = match (self, text.trim_matches(is_invisible)) {
            (_, "") => return Ok(Value::NULL),
            (Self::Integer, text) => integer(text, is_float, id),
            (Self::Uuid, text) => uuid(text, id).ok_or("is not a UUID"),
            (Self::ObjectId, text) => object_id(text, id).ok_or("is not an ObjectId"),
        };
        spelled.map_err(|problem| Reason::Misspelled(role, problem).found(bytes))?;
        Ok(Value::Plain(id))
    }
}

/// Why a [`Value::Float`] is no id, where no spelling was asked for.
#[cold]
pub(super) fn refuse_float(role: Role, text: &[u8]) -> Error {
    match integer(&String::from_utf8_lossy(text), true, &mut Vec::new()) {
        Ok(()) => Reason::WholeFloat(role),
        Err(problem) => Reason::NotWhole(role, problem),
    }
    .found(text)
}

/// Appends the integer that `text` is exactly. The error says why it is none.
pub(super) fn integer(text: &str, is_float: bool, id: &mut Vec<u8>) -> Result<(), &'static str> {
    const NOT_ONE: &str = "is not an integer";
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if whole.is_empty() || !is_digits(whole) || !is_digits(fraction) {
        return Err(NOT_ONE);
    }
    if whole == unsigned && !is_float {
        let digits = whole.trim_start_matches('0');
        id.extend((text.starts_with('-') && !digits.is_empty()).then_some(b'-'));
        id.extend(if digits.is_empty() { "0" } else { digits }.as_bytes());
        return Ok(());
    }
    let shift: i16 = exponent.parse().map_err(|_| NOT_ONE)?;
    let point = whole.len().saturating_add_signed(shift.into());
    if whole.bytes().chain(fraction.bytes()).skip(point).any(|digit| digit != b'0') {
        return Err("has a fraction");
    }
    // A spreadsheet cuts a number down to `1.23457E+11`. Java writes `1.0E7`, with no sign, and
    // leaves out only zeros.
    let is_rounded = exponent.starts_with('+') && point > whole.len() + fraction.len();
    match text.parse::<f64>() {
        Ok(number) if number.abs() < EXACT_FLOAT_END && !is_rounded => {
            Value::integer(number as i64, id);
            Ok(())
        }
        _ => Err("is a floating-point number that may have lost digits"),
    }
}

fn uuid(text: &str, id: &mut Vec<u8>) -> Option<()> {
    // Databases print 16 bytes with these in front.
    let bare = ["0x", "\\x"].into_iter().find_map(|mark| text.strip_prefix(mark));
    Value::uuid(Uuid::try_parse(bare.or(argument("UUID", text)).unwrap_or(text)).ok()?, id);
    Some(())
}

fn object_id(text: &str, id: &mut Vec<u8>) -> Option<()> {
    let digits = argument("ObjectId", text).unwrap_or(text).as_bytes();
    let is_one = digits.len() == 2 * OBJECT_ID_BYTES && digits.iter().all(u8::is_ascii_hexdigit);
    is_one.then(|| id.extend(digits.iter().map(u8::to_ascii_lowercase)))
}

/// The `x` of `NAME(x)`, `NAME("x")` or `NAME('x')`.
fn argument<'a>(name: &str, text: &'a str) -> Option<&'a str> {
    let inside = text.strip_prefix(name)?.strip_prefix('(')?.strip_suffix(')')?;
    Some(inside.trim_matches(['"', '\'']))
}
