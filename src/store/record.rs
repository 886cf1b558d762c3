//! The records of the log, and their encoding. Every change to a store is one of these.

use std::sync::Arc;

use bytes::{Buf, BufMut};

use crate::bloom::KeyHash;
use crate::filter::format::{Malformed, get_spec, put_spec, version_for};
use crate::filter::{self, Filter, MILLIS_MAX, Millis, Now, Origin, Spec, random_u64};
use crate::limits::NAME_BYTES_MAX;

/// A place between two records of one log.
pub(super) type Position = u64;

/// Higher than any real position, and low enough that sums cannot overflow.
pub(super) const POSITION_MAX: Position = 1 << 62;

/// Names are reused, so records know a filter by a random id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct FilterId(pub(super) u64);

/// A filter's state between two control records (all records but inserts). Replaying a clear twice
/// would lose keys, so such a record names the version that it replaces.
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

    /// Ties a snapshot to its place in a log, so that a file from elsewhere cannot pass for it.
    pub(super) fn origin(self, log: u64, position: Position) -> Origin {
        Origin { log, position, filter: self.id.0, epoch: self.epoch }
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

/// An insert holds hashes, never keys. Replaying one twice is harmless.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Insert {
    pub(super) id: FilterId,
    /// The items' seed: the scope's hash, or the filter's seed where they have no one scope.
    pub(super) scope_hash: u64,
    pub(super) arrival: Millis,
    pub(super) event_time: Millis,
    pub(super) hashes: Vec<KeyHash>,
}

impl Insert {
    /// Roughly the memory that it takes in the log's queue, which is more than its size in the log.
    pub(super) fn queued_bytes(&self) -> usize {
        size_of_val(&self.hashes[..]) + 256
    }

    /// Notes its arrival and a sample of its keys in the filter's history, for rebuilds to check.
    pub(super) fn note_in(&self, filter: &Filter) {
        filter.history.note_arrival(self.arrival);
        filter.sample(&self.hashes, self.event_time, self.arrival);
    }

    /// Applies it as it is read from a log.
    pub(super) fn apply_to(&self, filter: &Filter, now: Now) -> Result<(), filter::Error> {
        self.note_in(filter);
        filter.insert_group(&filter::Group::of_hashes(self.event_time, self.hashes.clone()), 0, now)
    }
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

    /// The lowest format version that can express it.
    pub(super) fn format_version(&self) -> u32 {
        match self {
            Self::Install { spec, .. } | Self::Update { spec, .. } => version_for([spec]),
            _ => 1,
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
            let is_sound = (0..=MILLIS_MAX).contains(&forward) && payload.is_empty();
            Malformed::unless(is_sound, "a jump is malformed")?;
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
    let position = bytes.try_get_u64_le()?;
    Malformed::unless(position <= POSITION_MAX, "a position is out of range").map(|()| position)
}

pub(super) fn put_version(bytes: &mut Vec<u8>, version: Version) {
    bytes.put_u64_le(version.id.0);
    bytes.put_u64_le(version.epoch);
}

pub(super) fn get_version(bytes: &mut &[u8]) -> Result<Version, Malformed> {
    Ok(Version { id: FilterId(bytes.try_get_u64_le()?), epoch: bytes.try_get_u64_le()? })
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

/// Names go into file names, metric labels and logs as they are, so they are kept plain.
pub(crate) fn check_name(name: &str) -> Result<(), filter::Error> {
    let plain = |character: char| character.is_ascii_alphanumeric() || "_-.:".contains(character);
    let problem = if !(1..=NAME_BYTES_MAX).contains(&name.len()) {
        format!("is {} bytes long; it must be from 1 to {NAME_BYTES_MAX}", name.len())
    } else if !name.starts_with(|first: char| first.is_ascii_alphanumeric())
        || !name.chars().all(plain)
    {
        format!(
            "is {name:?}; it must start with an ASCII letter or digit, and may go on with those, \
             '_', '-', '.' and ':'"
        )
    } else {
        return Ok(());
    };
    Err(filter::Error::invalid("filter name", problem))
}
