//! Keys and their hashes. Stored data depends on every bit of these.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::simd::{InstructionSet, dispatch};
use super::{Kernel, KeyHash, id_hash};

/// Integers are hashed this many at a time: four vectors, whose long chains of steps then overlap.
const IDS_PER_STEP: usize = 16;

/// Hashes keys with XXH3 under a filter's seed, or under a scope within that filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyHasher {
    pub(crate) seed: u64,
}

impl KeyHasher {
    /// The hasher of a filter with this seed.
    pub fn new(seed: u64) -> Self {
        Self { seed }
    }

    /// The hasher for items within `scope`. An empty scope is no scope.
    ///
    /// The scope's hash becomes the items' seed, so `("ab", "c")` differs from `("a", "bc")` and
    /// a batch hashes its scope once.
    #[inline]
    pub fn scoped(self, scope: impl Key) -> Self {
        if scope.is_empty_scope() { self } else { Self::new(scope.hash_with(self).0) }
    }

    /// The hash of each item.
    pub(crate) fn hash_all<K: Key>(self, items: &[K]) -> Vec<KeyHash> {
        let mut batch = BatchHasher::new(self, Kernel::active());
        (0..items.len()).map(|nth| K::hash_nth(items, nth, &mut batch)).collect()
    }

    /// Hashes bytes as they are.
    #[inline(always)]
    pub fn hash_bytes(self, bytes: &[u8]) -> KeyHash {
        KeyHash(xxh3_64_with_seed(bytes, self.seed))
    }
}

/// Something that a filter can hold: text, bytes, an integer, or a `(scope, item)` pair.
///
/// Text is the same key as its UTF-8 bytes, and an integer the same as its decimal spelling:
/// `123`, `"123"` and `b"123"` are one key, and `"0123"` is another.
pub trait Key {
    /// Hashes the key. The result must be the same in every process that shares the filter.
    fn hash_with(&self, hasher: KeyHasher) -> KeyHash;

    /// Whether this value, used as a scope, stands for no scope.
    fn is_empty_scope(&self) -> bool {
        false
    }

    /// The hasher that the key's item gets, once any scope that is part of the key has been added
    /// to `hasher`. `None` if that is not known. This is no part of the API.
    #[doc(hidden)]
    fn item_hasher(&self, _hasher: KeyHasher) -> Option<KeyHasher> {
        None
    }

    /// Calls `read` with the bytes of the key's item, if they are known. This is no part of the API.
    #[doc(hidden)]
    fn spell_item(&self, _read: &mut dyn FnMut(&[u8])) {}

    /// The hash of one of a batch's items, which must be asked for in order from the first. Integers
    /// are hashed several at a time. This is no part of the API.
    #[doc(hidden)]
    #[inline(always)]
    fn hash_nth(items: &[Self], nth: usize, batch: &mut BatchHasher) -> KeyHash
    where
        Self: Sized,
    {
        items[nth].hash_with(batch.hasher)
    }
}

/// A hasher, and the hashes that it has worked out ahead for one batch.
#[allow(unreachable_pub, reason = "a hidden method of `Key` names it")]
pub struct BatchHasher {
    hasher: KeyHasher,
    kernel: Kernel,
    ahead: [KeyHash; IDS_PER_STEP],
}

impl BatchHasher {
    #[inline(always)]
    pub(super) fn new(hasher: KeyHasher, kernel: Kernel) -> Self {
        Self { hasher, kernel, ahead: [KeyHash(0); IDS_PER_STEP] }
    }

    /// Hashes the first few of these.
    #[inline(never)]
    fn hash_ahead<K: Key + Copy + TryInto<u64>>(&mut self, items: &[K]) {
        let (seed, ahead, mut ids) = (self.hasher.seed, &mut self.ahead, [0; IDS_PER_STEP]);
        let to_id = |(id, &item): (&mut u64, &K)| *id = item.try_into().unwrap_or(0);
        match items.first_chunk::<IDS_PER_STEP>() {
            // A known length spares a call to `memcpy`.
            Some(items) => ids.iter_mut().zip(items).for_each(to_id),
            None => ids.iter_mut().zip(items).for_each(to_id),
        }
        let ids = &ids[..items.len().min(IDS_PER_STEP)];
        dispatch!(self.kernel, |set| set.hash_ids(ids, seed, ahead));
        // Those that are negative, or have over 64 bits.
        for (hash, item) in self.ahead.iter_mut().zip(items) {
            if (*item).try_into().is_err() {
                *hash = item.hash_with(self.hasher);
            }
        }
    }
}

macro_rules! bytes_are_keys {
    ($(impl$(<const $length:ident: usize>)? for $type:ty;)*) => {$(
        impl$(<const $length: usize>)? Key for $type {
            #[inline(always)]
            fn hash_with(&self, hasher: KeyHasher) -> KeyHash {
                hasher.hash_bytes(self.as_ref())
            }

            fn is_empty_scope(&self) -> bool {
                self.is_empty()
            }

            fn spell_item(&self, read: &mut dyn FnMut(&[u8])) {
                read(self.as_ref());
            }

            #[inline(always)]
            fn item_hasher(&self, hasher: KeyHasher) -> Option<KeyHasher> {
                Some(hasher)
            }
        }
    )*};
}

bytes_are_keys! {
    impl for str;
    impl for String;
    impl for [u8];
    impl for Vec<u8>;
    impl<const N: usize> for [u8; N];
}

macro_rules! integers_are_keys {
    ($($type:ty),*) => {$(
        impl Key for $type {
            #[inline(always)]
            fn hash_with(&self, hasher: KeyHasher) -> KeyHash {
                match u64::try_from(*self) {
                    Ok(id) => KeyHash(id_hash::of_decimal(id, hasher.seed)),
                    Err(_) => hasher.hash_bytes(itoa::Buffer::new().format(*self).as_bytes()),
                }
            }

            #[inline(always)]
            fn item_hasher(&self, hasher: KeyHasher) -> Option<KeyHasher> {
                Some(hasher)
            }

            fn spell_item(&self, read: &mut dyn FnMut(&[u8])) {
                read(itoa::Buffer::new().format(*self).as_bytes());
            }

            #[inline(always)]
            fn hash_nth(items: &[Self], nth: usize, batch: &mut BatchHasher) -> KeyHash {
                if nth.is_multiple_of(IDS_PER_STEP) {
                    batch.hash_ahead(&items[nth..]);
                }
                batch.ahead[nth % IDS_PER_STEP]
            }
        }
    )*};
}

// Not `u8`: a byte string passed where a batch belongs would pass for a batch of numbers.
integers_are_keys!(u16, u32, u64, u128, usize, i16, i32, i64, i128, isize);

impl<K: Key + ?Sized> Key for &K {
    #[inline(always)]
    fn hash_with(&self, hasher: KeyHasher) -> KeyHash {
        K::hash_with(self, hasher)
    }

    fn is_empty_scope(&self) -> bool {
        K::is_empty_scope(self)
    }

    fn spell_item(&self, read: &mut dyn FnMut(&[u8])) {
        K::spell_item(self, read);
    }

    #[inline(always)]
    fn item_hasher(&self, hasher: KeyHasher) -> Option<KeyHasher> {
        K::item_hasher(self, hasher)
    }
}

impl<Scope: Key, Item: Key> Key for (Scope, Item) {
    #[inline]
    fn hash_with(&self, hasher: KeyHasher) -> KeyHash {
        self.1.hash_with(hasher.scoped(&self.0))
    }

    #[inline]
    fn item_hasher(&self, hasher: KeyHasher) -> Option<KeyHasher> {
        self.1.item_hasher(hasher.scoped(&self.0))
    }

    fn spell_item(&self, read: &mut dyn FnMut(&[u8])) {
        self.1.spell_item(read);
    }
}

/// A key hashed in advance, under the seed of the filter that it is used with. It has lost its scope,
/// which matters to a filter that has [forgotten](crate::filter::Filter::forget) one.
impl Key for KeyHash {
    #[inline]
    fn hash_with(&self, _: KeyHasher) -> KeyHash {
        *self
    }
}
