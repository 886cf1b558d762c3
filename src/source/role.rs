//! What a column is read for: the item, the scope or the time.

use std::fmt;

/// As a number, it is an index into [`PerRole`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    Item,
    Scope,
    Time,
}

pub(super) const ROLES: PerRole<Role> = [Role::Item, Role::Scope, Role::Time];

pub(super) type PerRole<T> = [T; 3];

impl Role {
    pub(super) fn with_article(self) -> &'static str {
        ["an item", "a scope", "a time"][self as usize]
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["item", "scope", "time"][*self as usize])
    }
}
