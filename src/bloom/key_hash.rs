//! A key as the kernels see it.

/// A key's 64-bit hash, from which its bits and its slots follow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyHash(pub(crate) u64);

impl From<KeyHash> for u64 {
    fn from(hash: KeyHash) -> u64 {
        hash.0
    }
}
