//! The columns that are read, and how they are found by name.

use std::fmt;

use super::error::{Error, Reason};
use super::role::Role;
use crate::limits::COLUMNS_MAX;

/// A column as the user gave it.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Column {
    Name(String),
    /// Counted from 0.
    Index(usize),
}

impl Column {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        if !text.trim().bytes().all(|byte| byte.is_ascii_digit()) {
            return Ok(Self::Name(text.into()));
        }
        match text.trim().parse() {
            Ok(number @ 1..=COLUMNS_MAX) => Ok(Self::Index(number - 1)),
            _ => Err(format!("expected a name, or a number from 1 to {COLUMNS_MAX}")),
        }
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Index(index) => write!(f, "{}", index + 1),
        }
    }
}

/// A column to look for in one file.
#[derive(Clone, Debug)]
pub(super) struct Wanted {
    pub(super) role: Role,
    pub(super) column: Column,
    /// The value that a `name=value` folder above the file gives it. That is used only if the file
    /// itself lacks the column.
    pub(super) folder_value: Option<Vec<u8>>,
}

impl Wanted {
    pub(super) fn new(role: Role, column: &Column, path: &str) -> Self {
        let folder_value = match column {
            Column::Name(name) => folder_value(path, name),
            Column::Index(_) => None,
        };
        Self { role, column: column.clone(), folder_value }
    }

    /// Its position among `names`. An exact match wins over a loose one.
    pub(super) fn position(&self, names: &[String]) -> Result<Option<usize>, Error> {
        let wanted = match &self.column {
            Column::Index(index) => return Ok((*index < names.len()).then_some(*index)),
            Column::Name(name) => name,
        };
        for spell in [str::to_owned, loosely] {
            let spelled = spell(wanted);
            let mut matches = (0..names.len()).filter(|&index| spell(&names[index]) == spelled);
            match (matches.next(), matches.next()) {
                (None, _) => {}
                (only, None) => return Ok(only),
                _ => return Err(Reason::AmbiguousColumn(wanted.clone(), self.role).into()),
            }
        }
        Ok(None)
    }
}

/// A name without what differs between `User ID`, `user_id` and `#userId`.
pub(super) fn loosely(name: &str) -> String {
    let kept = |&character: &char| !character.is_whitespace() && !"_-".contains(character);
    let loose: String = name.trim_start_matches('#').chars().filter(kept).collect();
    if loose.is_empty() { name.into() } else { loose.to_lowercase() }
}

/// The value of the innermost folder `name=value` in `path`, as Hive and Spark write it.
fn folder_value(path: &str, name: &str) -> Option<Vec<u8>> {
    let mut folders = path.rsplit('/').skip(1).filter_map(|folder| folder.split_once('='));
    let (_, value) = folders.find(|(key, _)| loosely(key) == loosely(name))?;
    let value = if value == "__HIVE_DEFAULT_PARTITION__" { "" } else { value };
    Some(percent_encoding::percent_decode_str(value).collect())
}
