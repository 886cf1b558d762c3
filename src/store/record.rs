//! The records of the log. Every change to a store is one of these.

use crate::bloom::KeyHash;
use crate::filter::{Millis, Spec, random_u64};

/// Names are reused, so records know a filter by a random id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct FilterId(pub(super) u64);

impl FilterId {
    pub(super) fn random() -> Self {
        Self(random_u64())
    }
}

/// A filter between two control records. Replaying a clear twice would lose keys, so a control
/// record names the version that it replaces and does nothing to any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Version {
    pub(super) id: FilterId,
    pub(super) epoch: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Record {
    Insert(Insert),
    /// The spec has its seed filled in.
    Create {
        id: FilterId,
        name: String,
        spec: Spec,
    },
    Update {
        replaces: Version,
        spec: Spec,
    },
    Clear {
        replaces: Version,
    },
    Drop {
        replaces: Version,
    },
}

/// Hashes, never keys. Replaying one twice is harmless.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Insert {
    pub(super) id: FilterId,
    /// The items' seed: the scope's hash, or the filter's seed where there is no scope.
    pub(super) scope_hash: u64,
    pub(super) arrival: Millis,
    pub(super) event_time: Millis,
    pub(super) hashes: Vec<KeyHash>,
}
