//! The records of the log, and their encoding. Every change to a store is one of these.

use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::check_name;
use super::log::{POSITION_MAX, Position};
use crate::bloom::KeyHash;
use crate::filter::format::{Malformed, get_spec, put_spec};
use crate::filter::{MILLIS_MAX, Millis, Spec, random_u64};

/// Names are reused, so records know a filter by a random id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct FilterId(pub(super) u64);

/// A filter between two control records. Replaying a clear twice would lose keys, so a control
/// record names the version that it replaces and does nothing to a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Version {
    pub(super) id: FilterId,
    pub(super) epoch: u64,
}

impl Version {
    /// The first version of a new filter.
    pub(super) fn fresh() -> Self {
        Self { id: FilterId(random_u64()), epoch: 0 }
    }

    pub(super) fn next(self) -> Self {
        Self { epoch: self.epoch.saturating_add(1), ..self }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Record {
    Insert(Insert),
    /// The name now stands for the snapshot of `version` at `snapshot`, plus the inserts from there
    /// on. A create or a restore brings a new id, and a merge the next epoch of the old one.
    Install {
        name: Arc<str>,
        version: Version,
        spec: Spec,
        snapshot: Position,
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
    /// The wall clock has jumped forward, so earlier keys look this much older than they are.
    Jump {
        forward: Millis,
    },
}

/// Hashes, never keys. Replaying one twice is harmless.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Insert {
    pub(super) id: FilterId,
    /// The items' seed: the scope's hash, or the filter's seed where they have no one scope.
    pub(super) scope_hash: u64,
    pub(super) arrival: Millis,
    pub(super) event_time: Millis,
    pub(super) hashes: Vec<KeyHash>,
}

pub(super) const INSERT: u32 = 1;
const INSTALL: u32 = 2;
const UPDATE: u32 = 3;
const CLEAR: u32 = 4;
const DROP: u32 = 5;
const JUMP: u32 = 6;

impl Record {
    /// The version that an update, a clear or a drop applies to.
    pub(super) fn replaces(&self) -> Option<Version> {
        match self {
            Self::Update { replaces, .. } | Self::Clear { replaces } | Self::Drop { replaces } => {
                Some(*replaces)
            }
            Self::Insert(_) | Self::Install { .. } | Self::Jump { .. } => None,
        }
    }

    /// Appends the payload, and returns the kind and the filter, which the log keeps beside it.
    pub(super) fn encode(&self, payload: &mut Vec<u8>) -> (u32, FilterId) {
        let (kind, version, spec) = match self {
            Self::Insert(Insert { id, scope_hash, arrival, event_time, hashes }) => {
                payload.put_u64_le(*scope_hash);
                payload.put_i64_le(*arrival);
                payload.put_i64_le(*event_time);
                payload.extend(hashes.iter().flat_map(|hash| hash.0.to_le_bytes()));
                return (INSERT, *id);
            }
            Self::Jump { forward } => {
                payload.put_i64_le(*forward);
                return (JUMP, FilterId(0));
            }
            Self::Install { version, spec, .. } => (INSTALL, version, Some(spec)),
            Self::Update { replaces, spec } => (UPDATE, replaces, Some(spec)),
            Self::Clear { replaces } => (CLEAR, replaces, None),
            Self::Drop { replaces } => (DROP, replaces, None),
        };
        payload.put_u64_le(version.epoch);
        if let Some(spec) = spec {
            put_spec(payload, spec);
        }
        if let Self::Install { name, snapshot, .. } = self {
            payload.put_u64_le(*snapshot);
            put_name(payload, name);
        }
        (kind, version.id)
    }

    pub(super) fn decode(kind: u32, id: FilterId, mut payload: &[u8]) -> Result<Self, Malformed> {
        let payload = &mut payload;
        if kind == INSERT {
            let (scope_hash, arrival) = (payload.try_get_u64_le()?, payload.try_get_i64_le()?);
            let event_time = payload.try_get_i64_le()?;
            let (hashes, rest) = payload.as_chunks();
            let timely = (-MILLIS_MAX..=MILLIS_MAX).contains(&event_time);
            Malformed::unless(timely && rest.is_empty(), "an insert is malformed")?;
            let hashes = hashes.iter().map(|&hash| KeyHash(u64::from_le_bytes(hash))).collect();
            return Ok(Self::Insert(Insert { id, scope_hash, arrival, event_time, hashes }));
        }
        if kind == JUMP {
            let forward = payload.try_get_i64_le()?;
            Malformed::unless(
                (0..=MILLIS_MAX).contains(&forward) && payload.is_empty(),
                "a jump is malformed",
            )?;
            return Ok(Self::Jump { forward });
        }
        let version = Version { id, epoch: payload.try_get_u64_le()? };
        let record = match kind {
            INSTALL => {
                let (spec, snapshot) = (get_spec(payload)?, get_position(payload)?);
                Self::Install { name: get_name(payload)?, version, spec, snapshot }
            }
            UPDATE => Self::Update { replaces: version, spec: get_spec(payload)? },
            CLEAR => Self::Clear { replaces: version },
            DROP => Self::Drop { replaces: version },
            _ => return Err(Malformed("a record is of an unknown kind")),
        };
        Malformed::unless(payload.is_empty(), "a record has bytes to spare")?;
        Ok(record)
    }
}

pub(super) fn get_position(bytes: &mut &[u8]) -> Result<Position, Malformed> {
    Some(bytes.try_get_u64_le()?)
        .filter(|&position| position <= POSITION_MAX)
        .ok_or(Malformed("a position is out of range"))
}

pub(super) fn put_name(bytes: &mut Vec<u8>, name: &str) {
    bytes.put_u16_le(name.len() as u16);
    bytes.put_slice(name.as_bytes());
}

/// Names become parts of paths, so one from a file is checked like one from a caller.
pub(super) fn get_name(bytes: &mut &[u8]) -> Result<Arc<str>, Malformed> {
    let length = bytes.try_get_u16_le()?.into();
    let name = bytes.split_off(..length).and_then(|name| str::from_utf8(name).ok());
    name.filter(|name| check_name(name).is_ok())
        .map(Arc::from)
        .ok_or(Malformed("a name is invalid"))
}
