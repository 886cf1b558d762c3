//! Keys and their hashes. Stored data depends on every bit of these.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::simd::{InstructionSet, dispatch};
use super::{Kernel, KeyHash, id_hash};

/// Integers are converted to `u64`, for the kernel, this many at a time.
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
        let mut hashes = vec![KeyHash::default(); items.len()];
        K::hash_each(items, self, Kernel::active(), &mut hashes);
        hashes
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

    /// Hashes each item into the same place of `hashes`. Integers do that a vector at a time. This
    /// is no part of the API.
    #[doc(hidden)]
    #[inline(always)]
    fn hash_each(items: &[Self], hasher: KeyHasher, _: Kernel, hashes: &mut [KeyHash])
    where
        Self: Sized,
    {
        for (hash, item) in hashes.iter_mut().zip(items) {
            *hash = item.hash_with(hasher);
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
            fn hash_each(items: &[Self], hasher: KeyHasher, kernel: Kernel, hashes: &mut [KeyHash]) {
                hash_integers(items, hasher, kernel, hashes);
            }
        }
    )*};
}

#[inline(always)]
fn hash_integers<K: Key + Copy + TryInto<u64>>(
    items: &[K],
    hasher: KeyHasher,
    kernel: Kernel,
    hashes: &mut [KeyHash],
) {
    for (items, hashes) in items.chunks(IDS_PER_STEP).zip(hashes.chunks_mut(IDS_PER_STEP)) {
        let mut ids = [0; IDS_PER_STEP];
        ids.iter_mut().zip(items).for_each(|(id, &item)| *id = item.try_into().unwrap_or(0));
        hash_ids(kernel, &ids[..items.len()], hasher, hashes);
        // Those that are negative, or have over 64 bits.
        for (hash, item) in hashes.iter_mut().zip(items) {
            if (*item).try_into().is_err() {
                *hash = item.hash_with(hasher);
            }
        }
    }
}

fn hash_ids(kernel: Kernel, ids: &[u64], hasher: KeyHasher, hashes: &mut [KeyHash]) {
    dispatch!(kernel, |set| set.hash_ids(ids, hasher.seed, hashes));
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
}

impl<Scope: Key, Item: Key> Key for (Scope, Item) {
    #[inline]
    fn hash_with(&self, hasher: KeyHasher) -> KeyHash {
        self.1.hash_with(hasher.scoped(&self.0))
    }
}

/// A key hashed in advance, under the seed of the filter that it is used with.
impl Key for KeyHash {
    #[inline]
    fn hash_with(&self, _: KeyHasher) -> KeyHash {
        *self
    }
}
