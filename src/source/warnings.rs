//! What a reader tells the user without stopping. A server logs and shows these, so they never quote
//! a file's contents.

use super::role::Role;
use crate::io::show::long_excerpt;
use crate::limits::SOURCE_WARNINGS_MAX;

/// A sign that ids are read as something other than what was meant. They are still taken as they
/// are, since they may be right.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(super) enum Doubt {
    #[error(
        "backslashes look like the escapes of Postgres, ClickHouse, Redshift or Hive, and are kept \
         as they are: pass --escapes backslash to undo them, or --escapes none if they are meant"
    )]
    Escapes,
    #[error(
        "{one} looks like a list, and is taken whole: put [] after the name in --{0}-column for a \
         key from each element, or pass --keep-odd-ids if it is meant",
        one = .0.with_article()
    )]
    List(Role),
    #[error(
        "{one} looks like {1}, and is taken as it is: pass --{0}-as {2} for the text that an \
         application would send, or --keep-odd-ids if it is meant",
        one = .0.with_article()
    )]
    Spelling(Role, &'static str, &'static str),
    #[error(
        "{one} looks like text with padding, and is taken as it is: pass --trim-ids, or \
         --keep-odd-ids if the padding is meant",
        one = .0.with_article()
    )]
    Padding(Role),
    #[error(
        "rows are left out that differ from a value of --where only in case, white space, or \
         the spelling of a number or a null: give each spelling its own --where, or mend the file"
    )]
    NearMiss,
    #[error(
        "every row lacks the field {0:?}, and is passed over: check that it has not been renamed"
    )]
    Renamed(String),
    #[error(
        "some binary items were trimmed as text, though others are not text: read them without \
         --trim-ids if they are packed numbers or hashes"
    )]
    TrimmedBinary,
}

#[derive(Default)]
pub(super) struct Warnings {
    /// Those that the caller has not taken yet.
    pub(super) new: Vec<String>,
    given: usize,
    doubts: Vec<Doubt>,
}

impl Warnings {
    /// Whether [`Self::add`] would still say anything.
    pub(super) fn has_room(&self) -> bool {
        self.given <= SOURCE_WARNINGS_MAX
    }

    /// For warnings that any number of rows or files may cause.
    pub(super) fn add(&mut self, warning: String) {
        if self.given < SOURCE_WARNINGS_MAX {
            self.new.push(warning);
        } else if self.given == SOURCE_WARNINGS_MAX {
            self.new.push("further warnings about the source are not shown".into());
        }
        self.given += 1;
    }

    /// Each doubt is told once, however many other warnings there are.
    #[cold]
    pub(super) fn doubt(&mut self, file: &str, doubt: Doubt) {
        if !self.doubts.contains(&doubt) {
            self.new.push(match file {
                "" => doubt.to_string(),
                file => format!("{}: {doubt}", long_excerpt(file)),
            });
            self.doubts.push(doubt);
        }
    }
}
