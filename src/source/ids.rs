//! Checking ids, to refuse those that a spreadsheet or a careless export has damaged.

use super::error::{Error, Reason};
use super::role::Role;
use super::warnings::Doubt;
use crate::limits::KEY_BYTES_MAX;

pub(super) const UUID_BYTES: usize = 16;
pub(super) const OBJECT_ID_BYTES: usize = 12;

/// What databases, data frames and spreadsheets write for a missing value.
const NULLS: [&str; 9] = ["NULL", "null", "\\N", "NaN", "nan", "None", "<NA>", "N/A", "#N/A"];
/// What a spreadsheet writes for a value that it has lost.
const ERRORS: [&str; 5] = ["#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!"];

/// Letters, digits, `:`, `-` and `_`. An id made only of these has no oddity, unless it is one of
/// the [`NULLS`]. The test has no branch, so that many bytes can be tested at once.
#[inline(always)]
pub(super) const fn is_plain(byte: u8) -> bool {
    ((byte | 0x20).wrapping_sub(b'a') < 26)
        | (byte.wrapping_sub(b'0') < 11)
        | (byte == b'-')
        | (byte == b'_')
}

/// For one byte at a time, a table is quicker.
const PLAIN: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0);
    while byte < 128 {
        table[byte as usize] = is_plain(byte);
        byte += 1;
    }
    table
};

/// True for each of the [`NULLS`] that has only plain bytes.
#[inline(always)]
pub(super) fn may_be_null(text: &[u8]) -> bool {
    text.len() <= 4 && matches!(text, [b'N' | b'n', ..])
}

/// Whether text needs no closer look by [`IdRules::text`].
#[inline(always)]
pub(super) fn is_clean(text: &[u8]) -> bool {
    !may_be_null(text) && text.iter().fold(true, |all, &byte| all & PLAIN[usize::from(byte)])
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct IdRules {
    pub(super) trim: bool,
    pub(super) keep_odd: bool,
}

impl IdRules {
    /// The id that `text` stands for.
    pub(super) fn text(self, role: Role, bytes: &[u8]) -> Result<&[u8], Error> {
        let text = str::from_utf8(bytes).map_err(|_| Reason::NotText(role).found(bytes))?;
        // Most ids that come here are such as URLs, and need no search for odd characters.
        let is_graphic = bytes.iter().fold(true, |all, byte| all & byte.is_ascii_graphic());
        let trimmed = if is_graphic { text } else { text.trim_matches(is_invisible) };
        let id = if self.trim { trimmed } else { text };
        if !self.keep_odd && !trimmed.is_empty() {
            if trimmed.len() < id.len() {
                return Err(Reason::Padded(role).found(bytes));
            }
            if is_whole_float(id) {
                return Err(Reason::WholeFloatText(role).found(bytes));
            }
            let odd_character = if is_graphic { None } else { odd_character(id) };
            if let Some(oddity) = odd_character.or_else(|| oddity(id)) {
                return Err(Reason::OddId(role, oddity).found(bytes));
            }
        }
        check_length(role, if self.keep_odd { id } else { trimmed }.as_bytes())
    }

    /// Whether the text says that there is no id.
    pub(super) fn is_null(self, text: &[u8]) -> bool {
        let trimmed = str::from_utf8(text).map(|text| text.trim_matches(is_invisible));
        trimmed.is_ok_and(|trimmed| match self.keep_odd {
            true => {
                if self.trim {
                    trimmed.is_empty()
                } else {
                    text.is_empty()
                }
            }
            false => trimmed.is_empty() || NULLS.contains(&trimmed),
        })
    }

    /// The id that binary `bytes` stand for, and any doubt about it. Only text is trimmed, and
    /// only at its end, since other bytes may start or end with a zero by chance.
    #[inline]
    pub(super) fn binary(self, role: Role, bytes: &[u8]) -> (&[u8], Option<Doubt>) {
        // This spares most binary ids the test for text.
        let may_be_padded = bytes.last().is_some_and(|last| !last.is_ascii_graphic());
        if !may_be_padded && ![UUID_BYTES, OBJECT_ID_BYTES].contains(&bytes.len()) {
            return (bytes, None);
        }
        let doubt = match (as_text(bytes), bytes.len()) {
            (Some(text), _) if self.trim => return (text.as_bytes(), None),
            (Some(text), length) => (text.len() < length).then_some(Doubt::Padding(role)),
            (None, UUID_BYTES) => Some(Doubt::Spelling(role, "the 16 bytes of a UUID", "uuid")),
            (None, OBJECT_ID_BYTES) => {
                Some(Doubt::Spelling(role, "the 12 bytes of an ObjectId", "objectid"))
            }
            (None, _) => None,
        };
        (bytes, doubt.filter(|_| !self.keep_odd))
    }

    /// Whether a text id that has passed the checks may still be an export's spelling of others.
    pub(super) fn doubt(self, role: Role, id: &[u8]) -> Option<Doubt> {
        match id {
            _ if self.keep_odd => None,
            [b'{', inside @ .., b'}'] | [b'[', inside @ .., b']'] => {
                // Windows writes a GUID in braces and upper case, and a URL has IPv6 in brackets.
                let is_guid = inside.len() == 36 && !inside.iter().any(u8::is_ascii_lowercase);
                let is_address = id[0] == b'[' && inside.contains(&b':');
                (inside.contains(&b',') || !(is_guid || is_address)).then_some(Doubt::List(role))
            }
            [b'(', inside @ .., b')'] if inside.contains(&b',') => Some(Doubt::List(role)),
            [.., b')'] if id.starts_with(b"ObjectId(") => {
                Some(Doubt::Spelling(role, "MongoDB's ObjectId(...)", "objectid"))
            }
            [.., b')'] if id.starts_with(b"UUID(") => {
                Some(Doubt::Spelling(role, "a UUID(...)", "uuid"))
            }
            _ => None,
        }
    }
}

/// Binary bytes without their padding, if that leaves some text.
pub(super) fn as_text(bytes: &[u8]) -> Option<&str> {
    let text = str::from_utf8(bytes).ok()?.trim_end_matches(is_invisible);
    (!text.is_empty() && !text.contains(char::is_control)).then_some(text)
}

/// Whether text has a backslash where a database's escape would be. `CORP\ana` has none.
pub(super) fn may_be_escaped(text: &[u8]) -> bool {
    memchr::memchr_iter(b'\\', text).any(|at| {
        text.get(at + 1).is_none_or(|next| !next.is_ascii_alphanumeric() || b"tnr0".contains(next))
    })
}

/// Refuses an id that is empty or too long. A binary id has no other check.
#[inline(always)]
pub(super) fn check_length(role: Role, id: &[u8]) -> Result<&[u8], Error> {
    match id.len() {
        0 => Err(Reason::Empty(role).into()),
        1..=KEY_BYTES_MAX => Ok(id),
        _ => Err(Reason::IdTooLong(role).found(id)),
    }
}

/// ClickHouse pads its fixed-length strings with NUL.
pub(super) fn is_invisible(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\0' | '\u{200b}' | '\u{feff}')
}

fn odd_character(id: &str) -> Option<&'static str> {
    if id.contains(|character: char| character.is_control() || character == '\u{feff}') {
        Some("has a control character")
    } else if id.contains('\u{a0d}') {
        Some("has a line break in another encoding, as when text is appended to a UTF-16 file")
    } else if id.contains('\u{fffd}') {
        Some("has the mark of a character that was lost in an earlier conversion")
    } else {
        None
    }
}

fn oddity(id: &str) -> Option<&'static str> {
    let wrapped = |quote| id.len() > 1 && id.starts_with(quote) && id.ends_with(quote);
    if NULLS.contains(&id) || ERRORS.contains(&id) {
        Some("looks like a missing value")
    } else if wrapped('"') || wrapped('\'') || (id.starts_with('“') && id.ends_with('”')) {
        Some("still has quotes around it, as when a CSV file is read as whole lines")
    } else if id.starts_with("=\"") || id.strip_prefix('\'').is_some_and(is_digits) {
        Some("has a spreadsheet's mark for text")
    } else if is_reformatted(id.strip_prefix('-').unwrap_or(id)) {
        Some("looks like a number that a spreadsheet has rounded or reformatted")
    } else {
        None
    }
}

/// Whether it is written as `1234.0`, as a data frame writes the integers of a column with a null.
fn is_whole_float(id: &str) -> bool {
    id.strip_suffix(".0").is_some_and(|whole| is_digits(whole.strip_prefix('-').unwrap_or(whole)))
}

/// Whether it is written as `1.2E+17`, `1234.0` or `1,234,567`.
fn is_reformatted(number: &str) -> bool {
    if !number.starts_with(|first: char| first.is_ascii_digit()) {
        return false;
    }
    if let Some((mantissa, exponent)) = number.split_once(['E', 'e']) {
        let unsigned = exponent.strip_prefix('+');
        return is_digits(unsigned.unwrap_or(exponent))
            && match mantissa.split_once(['.', ',']) {
                Some((whole, fraction)) => whole.len() == 1 && is_digits(fraction),
                // Without its sign, `1e17` is as likely a hexadecimal id.
                None => is_digits(mantissa) && unsigned.is_some(),
            };
    }
    let zero_fraction = number.split_once(['.', ',']).is_some_and(|(whole, fraction)| {
        is_digits(whole) && !fraction.is_empty() && fraction.bytes().all(|digit| digit == b'0')
    });
    zero_fraction || is_grouped(number)
}

/// Whether it has separators between its thousands.
fn is_grouped(number: &str) -> bool {
    let Some(separator) = number.chars().find(|character| !character.is_ascii_digit()) else {
        return false;
    };
    let mut groups = number.split(separator);
    // Four groups with dots may be an IP address.
    let is_address = separator == '.' && groups.clone().count() == 4;
    ",.' \u{a0}\u{202f}’".contains(separator)
        && !is_address
        && groups.next().is_some_and(|first| first.len() <= 3 && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3 && is_digits(group))
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
