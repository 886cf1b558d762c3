//! The columns that are read, and how they are found by name.

use std::fmt;

use super::error::{Error, Reason};
use super::role::Role;
use crate::limits::{COLUMN_NAME_BYTES_MAX, COLUMNS_MAX};

/// After a name, it stands for each element of that list.
pub(super) const EACH: &str = "[]";

/// A column as the user gave it.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Column {
    Name(String),
    /// Counted from 0.
    Index(usize),
}

impl Column {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        if text.len() > COLUMN_NAME_BYTES_MAX {
            return Err(format!("a column's name may have at most {COLUMN_NAME_BYTES_MAX} bytes"));
        }
        if !text.trim().bytes().all(|byte| byte.is_ascii_digit()) {
            return Ok(Self::Name(text.into()));
        }
        match text.trim().parse() {
            Ok(number @ 1..=COLUMNS_MAX) => Ok(Self::Index(number - 1)),
            _ => Err(format!("expected a name, or a number from 1 to {COLUMNS_MAX}")),
        }
    }

    /// Cuts a path at its lists: `a.b[].c[]` gives `a.b`, `c` and the empty path of an element.
    fn steps(&self) -> Vec<Self> {
        let Self::Name(name) = self else { return vec![self.clone()] };
        let mut parts = name.split(EACH);
        let first = parts.next().and_then(|first| Self::parse(first).ok());
        let later = parts.map(|part| match part {
            "" => Some(Self::Name(String::new())),
            _ => Some(Self::Name(part.strip_prefix('.').filter(|it| !it.is_empty())?.into())),
        });
        let steps: Option<Vec<_>> = std::iter::once(first).chain(later).collect();
        steps.unwrap_or_else(|| vec![self.clone()])
    }

    /// The lists that the path goes through, from the outermost.
    pub(super) fn lists(&self) -> Vec<Self> {
        let mut steps = self.steps();
        steps.pop();
        steps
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
    /// Within a list, the path from an element on.
    pub(super) column: Column,
    /// The same as text, since in nested formats a number is a name too.
    pub(super) path: String,
    /// The whole path, for messages.
    pub(super) name: String,
    /// For [`Role::Where`], the index of the condition.
    pub(super) condition: usize,
    /// It is the list whose elements have the columns of the next level.
    pub(super) is_list: bool,
    /// The value that a `name=value` folder above the file gives it. That is used only if the file
    /// itself lacks the column.
    pub(super) folder_value: Option<Vec<u8>>,
}

impl Wanted {
    pub(super) fn new(role: Role, column: &Column, path: &str) -> Self {
        let folder_value = match column {
            Column::Name(name) if role == Role::Time && name.contains('/') => {
                folder_time(path, name)
            }
            Column::Name(name) => folder_value(path, name),
            Column::Index(_) => None,
        };
        let (column, path, name) = (column.clone(), column.to_string(), column.to_string());
        Self { role, column, path, name, condition: 0, is_list: false, folder_value }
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

/// All the columns to look for in one file.
pub(super) struct Columns {
    /// Each by its whole path. A file whose own names have `[]` in them is read by these.
    pub(super) whole: Vec<Wanted>,
    /// Those outside any list, then those in the elements of the outermost list, and so on.
    pub(super) levels: Vec<Vec<Wanted>>,
}

impl Columns {
    /// The lists of each path must be the first of those of the deepest.
    pub(super) fn new(whole: Vec<Wanted>) -> Self {
        let mut levels = vec![Vec::new()];
        for wanted in &whole {
            let steps = wanted.column.steps();
            for (depth, column) in steps.iter().cloned().enumerate() {
                let is_list = depth + 1 < steps.len();
                if is_list && depth + 1 < levels.len() {
                    continue;
                }
                let folder_value = wanted.folder_value.clone().filter(|_| steps.len() == 1);
                let path = column.to_string();
                levels[depth].push(Wanted {
                    column,
                    path,
                    is_list,
                    folder_value,
                    ..wanted.clone()
                });
                levels.extend(is_list.then(Vec::new));
            }
        }
        Self { whole, levels }
    }

    pub(super) fn has_lists(&self) -> bool {
        self.levels.len() > 1
    }
}

/// A name without what differs between `User ID`, `user_id` and `#userId`.
pub(super) fn loosely(name: &str) -> String {
    let kept = |&character: &char| !character.is_whitespace() && !"_-".contains(character);
    let loose: String = name.trim_start_matches('#').chars().filter(kept).collect();
    if loose.is_empty() { name.into() } else { loose.to_lowercase() }
}

/// The value of the innermost folder `name=value` in `path`, as Hive and Spark write it.
pub(super) fn folder_value(path: &str, name: &str) -> Option<Vec<u8>> {
    let mut folders = path.rsplit('/').skip(1).filter_map(|folder| folder.split_once('='));
    let (_, value) = folders.find(|(key, _)| loosely(key) == loosely(name))?;
    let value = if value == "__HIVE_DEFAULT_PARTITION__" { "" } else { value };
    Some(percent_encoding::percent_decode_str(value).collect())
}

/// The date or the hour that the folders `names` give, such as `year/month/day/hour`.
fn folder_time(path: &str, names: &str) -> Option<Vec<u8>> {
    let part = |name| String::from_utf8(folder_value(path, name)?).ok();
    let time = match &names.split('/').map(part).collect::<Option<Vec<_>>>()?[..] {
        [year, month, day] => format!("{year}-{month:0>2}-{day:0>2}"),
        [year, month, day, hour] => format!("{year}-{month:0>2}-{day:0>2}T{hour:0>2}"),
        _ => return None,
    };
    Some(time.into())
}
