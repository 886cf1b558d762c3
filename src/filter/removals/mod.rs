//! Removed keys and forgotten scopes. No bit or slot is ever cleared for them, since other keys may
//! share it.
//!
//! A removed key is in an exact set, which only "maybe" answers consult. A forgotten scope has a
//! random salt that is mixed into the hashes of its keys, so that its old bits cannot be reached.
//! Both leave a cut-off, which keeps old events from bringing them back.

mod admit;
mod calls;
mod expiry;
mod merge;
mod rebuild;
pub(super) mod table;

use std::sync::Arc;

pub(crate) use admit::Screened;
pub(crate) use calls::{Removal, Target};
pub(crate) use rebuild::Inherited;

use super::id::{Hashers, Id};
use super::serials::Serials;
use super::{Filter, Live, Millis};
use crate::bloom::{CHUNK_KEYS, Key, KeyHash, KeyHasher};
use table::{Entry, Table};

/// What an entry counts for in the memory budget: its 32 bytes, and its share of the tree, of the
/// summary and of the allocator's rounding.
pub(super) const ENTRY_BYTES: u64 = 40;

/// One version of a filter's removals. From its first removal until it is cleared, a filter has
/// these even when no entry is left. Replicas so agree on whether it has, whatever their clocks.
#[derive(Clone, Default)]
pub(crate) struct Removals {
    pub(super) keys: Table,
    pub(super) scopes: Table,
    pub(super) last_forget: Option<LastForget>,
    pub(super) serials: Serials,
}

/// What is known of the bits that forgotten scopes have left behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LastForget {
    pub(super) time: Millis,
    /// As [`Entry::until`], for those bits.
    pub(super) until: u32,
    /// When a rebuild left them out, if one has.
    pub(super) rebuilt: Option<Millis>,
}

impl Removals {
    pub(super) fn bytes(&self) -> u64 {
        (self.keys.len() + self.scopes.len()) * ENTRY_BYTES
    }

    /// Keys that answer "absent" because they were removed.
    pub(super) fn removed_keys(&self) -> u64 {
        self.keys.marked()
    }

    pub(super) fn has_salts(&self) -> bool {
        self.scopes.marked() > 0
    }

    /// 0 for none.
    #[inline]
    pub(super) fn salt(&self, scope: Id) -> u64 {
        self.scopes.find(scope).map_or(0, |entry| entry.mark)
    }

    /// The entries of a key and of its scope.
    pub(super) fn entries_of(&self, key: Id, scope: Option<Id>) -> [Option<&Entry>; 2] {
        [self.keys.get(key), scope.and_then(|scope| self.scopes.find(scope))]
    }

    /// Whether a key with this hash is removed. It may be another key than the one that is meant.
    pub(super) fn may_hide(&self, hash: KeyHash) -> bool {
        self.keys.with_hash(hash.0).iter().any(Entry::is_marked)
    }

    /// Whether any of the items has a salt, or may have one.
    #[inline]
    pub(super) fn may_salt<K: Key>(&self, hashers: Hashers, items: &[K]) -> bool {
        let has_own_scope = |item: &K| item.item_hasher(hashers.first) != Some(hashers.first);
        self.has_salts() && (items.iter().any(has_own_scope) || self.salt(hashers.scope()) != 0)
    }

    /// Turns the "maybe" of each removed key into "absent".
    pub(super) fn hide<K: Key>(&self, hashers: Hashers, items: &[K], present: &mut [bool]) {
        if self.removed_keys() == 0 {
            return;
        }
        let mut hashes = [0; CHUNK_KEYS];
        for (items, present) in items.chunks(CHUNK_KEYS).zip(present.chunks_mut(CHUNK_KEYS)) {
            let places = places_of_maybes(present);
            for (place, hash) in places.clone().zip(&mut hashes) {
                *hash = items[place].hash_with(hashers.first).0;
                self.keys.prefetch(*hash);
            }
            for (place, &hash) in places.zip(&hashes) {
                let is_its = |it: &Entry| it.is_marked() && it.id() == hashers.key(&items[place]);
                present[place] = !self.keys.with_hash(hash).iter().any(is_its);
            }
        }
    }
}

/// Reads a chunk's answers eight at a time. A branch on each would be mispredicted for every "maybe".
#[inline]
fn places_of_maybes(present: &[bool]) -> impl Iterator<Item = usize> + Clone + use<> {
    const _: () = assert!(CHUNK_KEYS <= u128::BITS as usize);
    // Multiplying by this gathers the low bit of each byte in the top byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let (eights, rest) = present.as_chunks::<8>();
    let last = rest.iter().rev().fold(0, |bits, &maybe| bits << 1 | u128::from(maybe));
    let mut bits = eights.iter().rev().fold(last, |bits, eight| {
        bits << 8 | u128::from(u64::from_le_bytes(eight.map(u8::from)).wrapping_mul(GATHER) >> 56)
    });
    std::iter::from_fn(move || {
        let place = bits.trailing_zeros() as usize;
        bits &= bits.checked_sub(1)?;
        Some(place)
    })
}

/// Where a key's bits are. Stored data depends on this.
#[inline]
pub(super) fn salted(hash: KeyHash, salt: u64) -> KeyHash {
    if salt == 0 { hash } else { KeyHasher::new(salt).hash_bytes(&hash.0.to_le_bytes()) }
}

impl Live {
    /// The entries of the keys that are removed now.
    fn removed(&self) -> impl Iterator<Item = &Entry> {
        self.removals.iter().flat_map(|removals| removals.keys.iter_marked())
    }

    /// Whether the bits match a hash as it is.
    fn matches(&self, hash: KeyHash) -> bool {
        let mut present = [false];
        self.mark_hashes(&[hash], &mut present);
        present[0]
    }

    /// As [`Live::mark_present`], for items that may have salts. One that does not tell its scope
    /// answers "maybe".
    #[inline(never)]
    pub(super) fn mark_salted<K: Key>(
        &self,
        removals: &Removals,
        hashers: Hashers,
        items: &[K],
        present: &mut [bool],
    ) {
        let (mut hashes, mut last) = ([KeyHash::default(); CHUNK_KEYS], None);
        for (items, present) in items.chunks(CHUNK_KEYS).zip(present.chunks_mut(CHUNK_KEYS)) {
            for ((item, hash), maybe) in items.iter().zip(&mut hashes).zip(&mut *present) {
                let Some(scope) = hashers.scope_of(item) else {
                    *maybe = true;
                    continue;
                };
                let known = last.filter(|&(last, _)| last == scope);
                let (_, salt) =
                    *last.insert(known.unwrap_or_else(|| (scope, removals.salt(scope))));
                *hash = salted(item.hash_with(hashers.first), salt);
            }
            self.mark_hashes(&hashes[..items.len()], present);
        }
    }
}

impl Filter {
    /// Whether it has had a removal since it was created or cleared.
    pub(crate) fn has_removals(&self) -> bool {
        self.live.read(|live| live.removals.is_some())
    }

    pub(crate) fn has_removed_keys(&self) -> bool {
        self.removals().is_some_and(|it| it.removed_keys() > 0)
    }

    /// Whether a scope was forgotten, for as long as that is remembered.
    pub(crate) fn has_forgotten(&self, scope: Id) -> bool {
        self.removals().is_some_and(|it| it.scopes.find(scope).is_some())
    }

    /// Its removals as they are now.
    pub(crate) fn removals(&self) -> Option<Arc<Removals>> {
        self.live.read(|live| live.removals.clone())
    }
}
