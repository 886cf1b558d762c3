//! The records of the log, and their encoding. Every change to a store is one of these.

use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::amendments::{get_amendments, put_amendment};
use crate::bloom::KeyHash;
use crate::filter::format::{
    Malformed, REDIS_VERSION, REMOVALS_VERSION, get_id, get_spec, get_time, put_id, put_spec,
    version_for,
};
use crate::filter::{
    self, Amendment, Attributes, Filter, Group, Id, MILLIS_MAX, Millis, Now, Origin, Removal, Run,
    Serial, Spec, Target, random_u64,
};
use crate::limits::{NAME_BYTES_MAX, RECORD_ROWS_MAX, REDIS_KEY_BYTES_MAX};

/// A place between two records of one log.
pub(super) type Position = u64;

/// Higher than any real position, and low enough that sums cannot overflow.
pub(super) const POSITION_MAX: Position = 1 << 62;

/// Names are reused, so records know a filter by a random id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct FilterId(pub(super) u64);

/// A filter's state between two control records (all but inserts, removals and amendments). Replaying a clear
/// twice would lose keys, so such a record names the version that it replaces.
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
    /// Removes keys or forgets scopes. In a shared log it holds only at this version, since a clear
    /// also drops the serials by which a second copy of it would be known.
    Remove(Version, Removal),
    /// Changes attributes or layers. In a shared log it too holds only at this version.
    Amend(Version, Vec<Amendment>),
    Rename(Rename),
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
        /// A filter keeps its own. These are for recovery, and for a replica that has lost the filter.
        attributes: Attributes,
    },
    Drop {
        replaces: Version,
    },
    /// The wall clock has jumped forward, so earlier keys look this much older than they are.
    Jump {
        forward: Millis,
    },
}

/// The filter at `replaces` takes the name from whatever has it. It gets a new id, so that a replica
/// which has not heard of this yet cannot have an insert for the old name acknowledged.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Rename {
    pub(super) replaces: Version,
    pub(super) name: Arc<str>,
    /// Its Redis key, if that is not the name.
    pub(super) key: Option<Arc<[u8]>>,
    pub(super) version: Version,
    /// For a data folder, these two are as in [`Record::Install`].
    pub(super) spec: Spec,
    pub(super) snapshot: Position,
}

/// An insert holds hashes, never keys. Replaying one twice is harmless.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Insert {
    pub(super) id: FilterId,
    /// The scope's hash. Where the keys have no one scope, it is a [mark](filter::KeyScopes::mark)
    /// of their kinds, or from release 0.1 the filter's seed. That release never reads it. A replica
    /// makes it a mark as it applies the record.
    pub(super) scope_hash: u64,
    pub(super) arrival: Millis,
    /// Only a filter that has removals gets a record with runs, which earlier releases cannot read.
    pub(super) keys: Group,
}

impl Insert {
    /// Roughly the memory that it takes in the log's queue, which is more than its size in the log.
    pub(super) fn queued_bytes(&self) -> usize {
        self.keys.bytes() + 256
    }

    /// Notes its arrival and a sample of its keys in the filter's history, for rebuilds to check.
    pub(super) fn note_in(&self, filter: &Filter) {
        filter.history.note_arrival(self.arrival);
        filter.sample(&self.keys.hashes, self.keys.time, self.arrival);
    }

    /// Applies it as it is read from a log.
    pub(super) fn apply_to(&self, filter: &Filter, now: Now) -> Result<(), filter::Error> {
        self.note_in(filter);
        filter.insert_group_of(&self.keys, filter.logged_scopes(self.scope_hash), 0, now)
    }
}

const INSERT: u32 = 1;
const INSTALL: u32 = 2;
const UPDATE: u32 = 3;
const CLEAR: u32 = 4;
const DROP: u32 = 5;
const JUMP: u32 = 6;
const INSERT_RUNS: u32 = 7;
const REMOVE: u32 = 8;
const FORGET: u32 = 9;
const AMEND: u32 = 10;
const RENAME: u32 = 11;

/// Whether a record of this kind changes nothing but the keys of its own filter.
pub(super) fn changes_only_keys(kind: u32) -> bool {
    matches!(kind, INSERT | INSERT_RUNS | REMOVE | FORGET | AMEND)
}

impl Record {
    /// The version that an update, a clear or a drop applies to.
    pub(super) fn replaces(&self) -> Option<Version> {
        match self {
            Self::Update { replaces, .. }
            | Self::Clear { replaces, .. }
            | Self::Drop { replaces } => Some(*replaces),
            _ => None,
        }
    }

    /// A removal as one or more records, each small enough for any log.
    pub(super) fn of_removal(version: Version, removal: &Removal) -> impl Iterator<Item = Self> {
        let part = move |ids: &[Id]| Self::Remove(version, Removal { ids: ids.into(), ..*removal });
        removal.ids.chunks(RECORD_ROWS_MAX).map(part)
    }

    /// Roughly the memory that it takes.
    pub(super) fn queued_bytes(&self) -> usize {
        match self {
            Self::Insert(insert) => insert.queued_bytes(),
            Self::Remove(_, removal) => size_of_val(&removal.ids[..]) + size_of::<Self>(),
            Self::Amend(_, amendments) => amendments.iter().map(Amendment::bytes).sum(),
            _ => size_of::<Self>(),
        }
    }

    /// The filter of an insert, a removal, an amendment, or a clear that leaves attributes.
    pub(super) fn changes_keys_of(&self) -> Option<FilterId> {
        match self {
            Self::Insert(Insert { id, .. })
            | Self::Remove(Version { id, .. }, _)
            | Self::Amend(Version { id, .. }, _) => Some(*id),
            Self::Clear { replaces, attributes } if !attributes.is_default() => Some(replaces.id),
            _ => None,
        }
    }

    /// Applies one of those as it is read from a log.
    pub(super) fn apply_to(&self, filter: &Filter, now: Now) -> Result<(), filter::Error> {
        match self {
            Self::Insert(insert) => return insert.apply_to(filter, now),
            Self::Remove(_, removal) => filter.apply_removal(removal, now),
            Self::Amend(_, amendments) => {
                filter.amend(amendments, filter.allocate_for(amendments)?);
            }
            Self::Clear { attributes, .. } => {
                filter.edit_attributes(|own| own.clone_from(attributes))
            }
            _ => {}
        }
        Ok(())
    }

    /// The lowest format version that can express it.
    pub(super) fn format_version(&self) -> u32 {
        match self {
            Self::Install { spec, .. } | Self::Update { spec, .. } => version_for([spec]),
            Self::Insert(insert) if !insert.keys.runs.is_empty() => REMOVALS_VERSION,
            Self::Remove(..) => REMOVALS_VERSION,
            Self::Amend(..) | Self::Rename(_) => REDIS_VERSION,
            Self::Clear { attributes, .. } if !attributes.is_default() => REDIS_VERSION,
            _ => 1,
        }
    }

    /// Appends the payload, and returns the kind and the filter, which the log keeps beside it.
    pub(super) fn encode(&self, payload: &mut Vec<u8>) -> (u32, FilterId) {
        let (kind, version, spec) = match self {
            Self::Insert(insert) => return (put_insert(payload, insert), insert.id),
            Self::Remove(version, removal) => {
                payload.put_u64_le(version.epoch);
                return (put_removal(payload, removal), version.id);
            }
            Self::Amend(version, amendments) => {
                payload.put_u64_le(version.epoch);
                amendments.iter().for_each(|amendment| put_amendment(payload, amendment));
                return (AMEND, version.id);
            }
            Self::Rename(rename) => {
                put_rename(payload, rename);
                return (RENAME, rename.replaces.id);
            }
            Self::Jump { forward } => {
                payload.put_i64_le(*forward);
                return (JUMP, FilterId(0));
            }
            Self::Install { version, spec, .. } => (INSTALL, version, Some(spec)),
            Self::Update { replaces, spec } => (UPDATE, replaces, Some(spec)),
            Self::Clear { replaces, .. } => (CLEAR, replaces, None),
            Self::Drop { replaces } => (DROP, replaces, None),
        };
        payload.put_u64_le(version.epoch);
        if let Some(spec) = spec {
            put_spec(payload, spec);
        }
        match self {
            Self::Install { name, snapshot, .. } => {
                payload.put_u64_le(*snapshot);
                put_name(payload, name);
            }
            Self::Clear { attributes, .. } => attributes.put_unless_default(payload),
            _ => {}
        }
        (kind, version.id)
    }

    pub(super) fn decode(kind: u32, id: FilterId, mut payload: &[u8]) -> Result<Self, Malformed> {
        let payload = &mut payload;
        if kind == INSERT || kind == INSERT_RUNS {
            return get_insert(payload, id, kind).map(Self::Insert);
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
            AMEND => Self::Amend(version, get_amendments(payload)?),
            RENAME => Self::Rename(get_rename(payload, version)?),
            CLEAR => {
                Self::Clear { replaces: version, attributes: Attributes::get_or_default(payload)? }
            }
            DROP => Self::Drop { replaces: version },
            REMOVE => Self::Remove(version, get_removal(payload, Target::Keys)?),
            FORGET => Self::Remove(version, get_removal(payload, Target::Scopes)?),
            _ => return Err(Malformed("a record is of an unknown kind")),
        };
        Malformed::unless(payload.is_empty(), "a record has bytes to spare")?;
        Ok(record)
    }
}

/// Returns the record's kind.
fn put_insert(payload: &mut Vec<u8>, Insert { scope_hash, arrival, keys, .. }: &Insert) -> u32 {
    payload.put_u64_le(*scope_hash);
    payload.put_i64_le(*arrival);
    payload.put_i64_le(keys.time);
    if !keys.runs.is_empty() {
        payload.put_u32_le(keys.runs.len() as u32);
    }
    for Run { scope, event_time, keys } in &keys.runs {
        put_id(payload, *scope);
        payload.put_i64_le(event_time.unwrap_or(0));
        payload.put_u32_le(*keys);
    }
    payload.extend(keys.hashes.iter().flat_map(|hash| hash.0.to_le_bytes()));
    if keys.runs.is_empty() { INSERT } else { INSERT_RUNS }
}

fn get_insert(payload: &mut &[u8], id: FilterId, kind: u32) -> Result<Insert, Malformed> {
    let (scope_hash, arrival) = (payload.try_get_u64_le()?, payload.try_get_i64_le()?);
    let mut keys = Group::of_hashes(get_time(payload)?, Vec::new());
    for _ in 0..if kind == INSERT_RUNS { payload.try_get_u32_le()? } else { 0 } {
        let (scope, event_time) =
            (get_id(payload)?, Some(get_time(payload)?).filter(|&it| it != 0));
        keys.runs.push(Run { scope, event_time, keys: payload.try_get_u32_le()? });
    }
    let (hashes, rest) = payload.as_chunks();
    let in_runs: u64 = keys.runs.iter().map(|run| u64::from(run.keys)).sum();
    let adds_up = kind == INSERT || (in_runs == hashes.len() as u64 && in_runs > 0);
    Malformed::unless(adds_up && rest.is_empty(), "an insert is malformed")?;
    keys.hashes = hashes.iter().map(|&hash| KeyHash(u64::from_le_bytes(hash))).collect();
    Ok(Insert { id, scope_hash, arrival, keys })
}

/// Returns the record's kind.
fn put_removal(payload: &mut Vec<u8>, removal: &Removal) -> u32 {
    let &Removal { target, ref ids, time, cut_off, mark, serial } = removal;
    [time, cut_off].into_iter().for_each(|time| payload.put_i64_le(time));
    payload.put_u64_le(mark);
    serial.put(payload);
    ids.iter().for_each(|&id| put_id(payload, id));
    if target == Target::Keys { REMOVE } else { FORGET }
}

fn get_removal(payload: &mut &[u8], target: Target) -> Result<Removal, Malformed> {
    let (time, cut_off, mark) = (get_time(payload)?, get_time(payload)?, payload.try_get_u64_le()?);
    let serial = Serial::get(payload)?;
    let mut ids = Vec::new();
    while !payload.is_empty() {
        ids.push(get_id(payload)?);
    }
    let is_sound = time > 0 && mark != 0 && ids.iter().all(|id| id.check != 0);
    Malformed::unless(is_sound, "a removal is malformed")?;
    Ok(Removal { target, ids, time, cut_off, mark, serial })
}

fn put_rename(payload: &mut Vec<u8>, rename: &Rename) {
    payload.put_u64_le(rename.replaces.epoch);
    put_version(payload, rename.version);
    put_spec(payload, &rename.spec);
    payload.put_u64_le(rename.snapshot);
    put_name(payload, &rename.name);
    payload.put_u8(rename.key.is_some().into());
    payload.put_slice(rename.key.as_deref().unwrap_or_default());
}

fn get_rename(payload: &mut &[u8], replaces: Version) -> Result<Rename, Malformed> {
    let (version, spec) = (get_version(payload)?, get_spec(payload)?);
    let (snapshot, name) = (get_position(payload)?, get_name(payload)?);
    let key: Option<Arc<[u8]>> =
        (payload.try_get_u8()? != 0).then(|| std::mem::take(payload).into());
    let is_sound = key.as_ref().is_none_or(|key| key.len() <= REDIS_KEY_BYTES_MAX)
        && version.id != replaces.id;
    Malformed::unless(is_sound, "a rename is malformed")?;
    Ok(Rename { replaces, name, key, version, spec, snapshot })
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

pub(crate) fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.' | b':')
}

/// Names go into file names, metric labels and logs as they are, so they are kept plain.
pub(crate) fn check_name(name: &str) -> Result<(), filter::Error> {
    let problem = if !(1..=NAME_BYTES_MAX).contains(&name.len()) {
        format!("is {} bytes long; it must be from 1 to {NAME_BYTES_MAX}", name.len())
    } else if !name.starts_with(|first: char| first.is_ascii_alphanumeric())
        || !name.bytes().all(is_name_byte)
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
