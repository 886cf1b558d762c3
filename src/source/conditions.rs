//! `--where`: which rows are chosen.

use jiff::{SignedDuration, civil};

use super::columns::Column;
use super::error::{Error, Reason};
use super::ids::{IdRules, is_invisible};
use super::role::Role;
use super::spelling;
use super::time::Stamp;
use super::value::Value;
use crate::io::show::excerpt;
use crate::limits::{KEY_BYTES_MAX, WHERE_COLUMNS_MAX, WHERE_VALUES_MAX};

const MISSES_KEPT: usize = 8;

/// All that `--where` says of one column. A null is the empty text.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Condition {
    pub(super) column: Column,
    /// Unless there are none, a row must have one of these.
    any_of: Vec<String>,
    /// The same, each [`loosely`].
    loosely_any_of: Vec<String>,
    none_of: Vec<String>,
}

impl Condition {
    /// Parses `COLUMN=VALUE` or `COLUMN!=VALUE`, and adds it to its column's condition.
    pub(super) fn add(conditions: &mut Vec<Self>, text: &str) -> Result<(), String> {
        const FORM: &str = "expected COLUMN=VALUE or COLUMN!=VALUE";
        let (name, value) = text.split_once('=').ok_or(FORM)?;
        let (name, is_negated) = name.strip_suffix('!').map_or((name, false), |name| (name, true));
        let (name, value) = (name.trim(), value.trim());
        if name.is_empty() || name.ends_with(['<', '>', '~']) || value.starts_with('=') {
            return Err(format!("{FORM}; there are no other comparisons"));
        }
        let is_within =
            |quote| value.len() > 1 && value.starts_with(quote) && value.ends_with(quote);
        if is_within('\'') || is_within('"') {
            return Err(format!("{FORM}, with no quotes around the value"));
        }
        let column = Column::parse(name)?;
        let known = conditions.iter().position(|condition| condition.column == column);
        let values: usize = conditions.iter().map(|it| it.any_of.len() + it.none_of.len()).sum();
        if known.unwrap_or(conditions.len()) == WHERE_COLUMNS_MAX || values == WHERE_VALUES_MAX {
            return Err(format!(
                "the limit is {WHERE_COLUMNS_MAX} columns and {WHERE_VALUES_MAX} values"
            ));
        }
        let index = known.unwrap_or_else(|| {
            conditions.push(Self {
                column,
                any_of: Vec::new(),
                loosely_any_of: Vec::new(),
                none_of: Vec::new(),
            });
            conditions.len() - 1
        });
        let Self { any_of, loosely_any_of, none_of, .. } = &mut conditions[index];
        loosely_any_of.extend((!is_negated).then(|| loosely(value)));
        if is_negated { none_of } else { any_of }.push(value.into());
        Ok(())
    }

    pub(super) fn allows(&self, text: &[u8]) -> bool {
        let has = |values: &[String]| values.iter().any(|value| value.as_bytes() == text);
        (self.any_of.is_empty() || has(&self.any_of)) && !has(&self.none_of)
    }

    /// Whether `text` is none of the wanted values, but seems to mean one.
    pub(super) fn nearly_allows(&self, text: &[u8]) -> bool {
        if self.any_of.is_empty() || self.any_of.iter().any(|value| value.as_bytes() == text) {
            return false;
        }
        self.loosely_any_of.contains(&loosely(&String::from_utf8_lossy(text)))
    }
}

/// A condition at work. It remembers what it has met, because a mistyped value leaves rows out with
/// no other sign.
pub(super) struct Chooser {
    condition: Condition,
    has_met_column: bool,
    /// For each of the condition's `any_of`.
    has_met: Vec<bool>,
    /// See [`Condition::nearly_allows`].
    pub(super) has_near_miss: bool,
    /// The first values that were none of those, and so need no second look.
    misses: Vec<Vec<u8>>,
    text: Vec<u8>,
}

impl Chooser {
    pub(super) fn new(condition: &Condition) -> Self {
        Self {
            condition: condition.clone(),
            has_met_column: false,
            has_met: vec![false; condition.any_of.len()],
            has_near_miss: false,
            misses: Vec::new(),
            text: Vec::new(),
        }
    }

    pub(super) fn chooses(&mut self, value: Value<'_>) -> Result<bool, Error> {
        self.has_met_column |= !matches!(value, Value::Absent);
        let text = comparable(value, &mut self.text)?;
        let Condition { any_of, .. } = &self.condition;
        match any_of.iter().position(|value| value.as_bytes() == text) {
            Some(index) => self.has_met[index] = true,
            None if !any_of.iter().all(|it| it.is_ascii()) && str::from_utf8(text).is_err() => {
                return Err(Reason::NotText(Role::Where).found(text));
            }
            // Most rows that are left out have one of a few values.
            None if self.misses.iter().any(|miss| miss == text) => {}
            None => {
                self.has_near_miss |= self.condition.nearly_allows(text);
                self.misses.extend(
                    (self.misses.len() < MISSES_KEPT && text.len() <= KEY_BYTES_MAX)
                        .then(|| text.into()),
                );
            }
        }
        Ok(self.condition.allows(text))
    }

    /// What is suspicious once all rows have been read.
    pub(super) fn warning(&self) -> Option<String> {
        let Condition { column, any_of, .. } = &self.condition;
        let column = excerpt(column.to_string().as_bytes());
        if !self.has_met_column {
            return Some(format!("no row has the field {column}: check --where"));
        }
        let (value, _) = any_of.iter().zip(&self.has_met).find(|&(_, &is_met)| !is_met)?;
        Some(format!("no row has {column}={}: check --where", excerpt(value.as_bytes())))
    }
}

/// Text without what its writers differ in: padding, case, and the spelling of integers and nulls.
fn loosely(text: &str) -> String {
    let (text, mut digits) = (text.trim_matches(is_invisible), Vec::new());
    match spelling::integer(text, false, &mut digits) {
        Ok(()) => String::from_utf8_lossy(&digits).into(),
        Err(_) if IdRules::default().is_null(text.as_bytes()) => String::new(),
        Err(_) => text.to_lowercase(),
    }
}

/// The text that a user would type for the value.
fn comparable<'a>(value: Value<'a>, text: &'a mut Vec<u8>) -> Result<&'a [u8], Error> {
    text.clear();
    Ok(match value {
        Value::Absent => b"",
        Value::Text(bytes) | Value::Plain(bytes) | Value::Binary(bytes) => bytes,
        Value::Float(bytes) => match spelling::integer(&String::from_utf8_lossy(bytes), true, text)
        {
            Ok(()) => text,
            Err(_) => bytes,
        },
        Value::Boolean(true) => b"true",
        Value::Boolean(false) => b"false",
        Value::Stamp(Stamp::Day(days)) => {
            let since = SignedDuration::from_hours(24 * i64::from(days));
            text.extend(civil::date(1970, 1, 1).saturating_add(since).to_string().as_bytes());
            text
        }
        Value::Stamp(_) => return Err(Reason::WrongType(Role::Where, "a time").into()),
        Value::List => return Err(Reason::WrongType(Role::Where, "a list").into()),
    })
}
