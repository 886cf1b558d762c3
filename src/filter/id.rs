//! Keys and scopes known by two hashes, so that removing one can never hit another.

use crate::bloom::{Key, KeyHasher};

/// Gives the second hash a seed of its own. Stored data depends on it. "removals" in ASCII.
const SECOND_SEED: u64 = 0x7265_6d6f_7661_6c73;

/// A key or a scope.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Id {
    /// A key's hash before any salt, or the seed that a scope gives its items.
    pub(crate) hash: u64,
    /// Part of a second hash, or 0 if that is not known.
    pub(crate) check: u32,
}

impl Id {
    pub(crate) fn unchecked(hash: u64) -> Self {
        Self { hash, check: 0 }
    }

    /// Something that was hashed in advance gives the same under both seeds, and so has no check.
    #[inline]
    fn of(first: u64, second: u64) -> Self {
        Self { hash: first, check: if first == second { 0 } else { (second as u32).max(1) } }
    }
}

/// The hashers of both hashes, within one scope.
#[derive(Clone, Copy)]
pub(super) struct Hashers {
    pub(super) first: KeyHasher,
    second: KeyHasher,
}

impl Hashers {
    #[inline]
    pub(super) fn new(filter: KeyHasher, scope: &impl Key) -> Self {
        let second = KeyHasher::new(filter.seed ^ SECOND_SEED);
        Self { first: filter.scoped(scope), second: second.scoped(scope) }
    }

    #[inline]
    pub(super) fn scope(self) -> Id {
        Id::of(self.first.seed, self.second.seed)
    }

    /// The scope of an item that may bring one of its own. `None` if the item does not tell.
    #[inline]
    pub(super) fn scope_of(self, item: &impl Key) -> Option<Id> {
        Some(Id::of(item.item_hasher(self.first)?.seed, item.item_hasher(self.second)?.seed))
    }

    #[inline]
    pub(super) fn key(self, item: &impl Key) -> Id {
        Id::of(item.hash_with(self.first).0, item.hash_with(self.second).0)
    }
}
