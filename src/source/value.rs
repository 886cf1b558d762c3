//! One cell of a row, whatever format carried it.

use std::io::Write;

use num_bigint::BigInt;
use uuid::Uuid;

use super::time::Stamp;
use crate::limits::DECIMAL_DIGITS_MAX;

/// Why such a number is never read, for [`Reason::WrongType`](super::error::Reason::WrongType).
pub(super) const FLOAT_32: &str = "a 32-bit floating-point number, which has 7 digits";

/// A typed value becomes the text that a CSV file would have for it, so that one key has one hash
/// in every format. The constructors append that text to an empty buffer of the caller's.
#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    /// There is no such column.
    Absent,
    /// Empty for a null. An integer is its digits.
    Text(&'a [u8]),
    /// Text that is already known to pass the checks of ids.
    Plain(&'a [u8]),
    /// Bytes that the format does not mark as text.
    Binary(&'a [u8]),
    /// The text of a number that is not of an integer type, or that has a fraction.
    Float(&'a [u8]),
    Boolean(bool),
    Stamp(Stamp),
    /// A whole list, where one value belongs.
    List,
}

impl<'a> Value<'a> {
    pub(super) const NULL: Self = Self::Text(b"");

    #[inline(always)]
    pub(super) fn integer(number: impl itoa::Integer, text: &'a mut Vec<u8>) -> Self {
        text.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        Self::Plain(text)
    }

    /// The same value, for when its bytes would not live long enough.
    pub(super) fn copied_into(self, text: &mut Vec<u8>) -> Value<'_> {
        let (kind, bytes): (fn(_) -> _, _) = match self {
            Self::Text(bytes) | Self::Plain(bytes) => (Value::Text, bytes),
            Self::Binary(bytes) => (Value::Binary, bytes),
            Self::Float(bytes) => (Value::Float, bytes),
            Self::Absent => return Value::Absent,
            Self::Boolean(value) => return Value::Boolean(value),
            Self::Stamp(stamp) => return Value::Stamp(stamp),
            Self::List => return Value::List,
        };
        text.extend(bytes);
        kind(text.as_slice())
    }

    /// Data frames write NaN for a null.
    pub(super) fn float(number: f64, text: &'a mut Vec<u8>) -> Self {
        if number.is_nan() {
            return Self::NULL;
        }
        // Writing to a vector cannot fail.
        let _ = write!(text, "{number}");
        Self::Float(text)
    }

    /// In lower case with hyphens, as an application writes it.
    pub(super) fn uuid(uuid: Uuid, text: &'a mut Vec<u8>) -> Self {
        text.extend(uuid.hyphenated().encode_lower(&mut Uuid::encode_buffer()).as_bytes());
        Self::Text(text)
    }

    /// A decimal with `scale` digits after the point, from its digits as a two's-complement
    /// integer. A whole one is an integer. It is `None` if it has too many digits.
    pub(super) fn decimal(big_endian: &[u8], scale: usize, text: &'a mut Vec<u8>) -> Option<Self> {
        // A byte holds more than two digits.
        if big_endian.is_empty() || scale.max(2 * big_endian.len()) > DECIMAL_DIGITS_MAX {
            return None;
        }
        let start = if big_endian[0] < 0x80 { 0 } else { -1 };
        let push = |number: i128, &byte| number.checked_mul(256)?.checked_add(i128::from(byte));
        match big_endian.iter().try_fold(start, push) {
            Some(number) => text.extend(itoa::Buffer::new().format(number).as_bytes()),
            None => text.extend(BigInt::from_signed_bytes_be(big_endian).to_string().as_bytes()),
        }
        let sign = usize::from(start < 0);
        let zeros = (scale + 1).saturating_sub(text.len() - sign);
        text.splice(sign..sign, std::iter::repeat_n(b'0', zeros));
        let point = text.len() - scale;
        let last_digit = text[point..].iter().rposition(|&digit| digit != b'0');
        text.truncate(last_digit.map_or(point, |last| point + last + 1));
        if last_digit.is_none() {
            return Some(Self::Text(text));
        }
        text.insert(point, b'.');
        Some(Self::Float(text))
    }
}
