//! What a column is read for: the item, the scope, the time, or choosing rows.

use std::fmt;

/// As a number, each of the first three is an index into [`PerRole`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    Item,
    Scope,
    Time,
    Where,
}

/// The parts of a row.
pub(super) const ROLES: PerRole<Role> = [Role::Item, Role::Scope, Role::Time];

pub(super) type PerRole<T> = [T; 3];

impl Role {
    pub(super) fn with_article(self) -> &'static str {
        ["an item", "a scope", "a time", "a value"][self as usize]
    }

    /// The option that names the column.
    pub(super) fn flag(self) -> &'static str {
        ["--item-column", "--scope-column", "--time-column", "--where"][self as usize]
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["item", "scope", "time", "value to compare"][*self as usize])
    }
}
