//! The manifest: the catalog as of a position in the log, and where each filter's keys are.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::folder::SnapshotName;
use crate::filter::format::{
    Format, Malformed, SLOTS_VERSION, SPEC_BYTES, get_spec, put_spec, version_for,
};
use crate::filter::{MILLIS_MAX, Millis, Now, ReadError, Spec};
use crate::limits::{FILTERS_MAX, NAME_BYTES_MAX};
use crate::store::record::{
    POSITION_MAX, Position, Version, get_name, get_position, get_version, put_name, put_version,
};

/// Damage can bring dropped names back as unavailable filters, so there is room for more than the limit.
const BODY_BYTES_MAX: usize = 2 * FILTERS_MAX * (64 + SPEC_BYTES + NAME_BYTES_MAX);
const FORMAT: Format = Format {
    name: "manifest",
    magic: *b"BGMANIFS",
    version: SLOTS_VERSION,
    body_bytes_max: BODY_BYTES_MAX,
};
pub(super) const MANIFEST_BYTES_MAX: usize = 2 * Format::header_bytes(BODY_BYTES_MAX);

/// The end of a range of the log that is still being added to.
pub(super) const OPEN_END: Position = POSITION_MAX;

#[derive(Debug, Default, PartialEq)]
pub(super) struct Manifest {
    pub(super) log: u64,
    /// Every name that was in the catalog here and has not been dropped since has a plan.
    pub(super) checkpoint: Position,
    pub(super) plans: Vec<RecoveryPlan>,
    pub(super) jumps: Jumps,
}

/// The sum of the wall clock's forward jumps in one data folder's life. They make earlier inserts
/// look older than they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::store) struct Jumps {
    pub(super) forward: Millis,
    /// The time of the last jump, or later.
    pub(super) until: Millis,
}

impl Jumps {
    /// Adds a jump that has happened by now. One that is not forward changes nothing.
    pub(super) fn and(self, forward: Millis, now: Now) -> Self {
        match forward {
            ..=0 => self,
            _ => Self { forward: MILLIS_MAX.min(self.forward + forward), until: now.latest() },
        }
    }

    /// The earliest that a clock can have read `span` ago, given these jumps and this process's own.
    pub(in crate::store) fn ago(self, span: Millis, now: Now) -> Millis {
        let then = now.earliest() - span;
        if then <= self.until { then - self.forward } else { then }
    }
}

/// How to make one filter again: start from a base, and replay its records.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct RecoveryPlan {
    pub(super) name: Arc<str>,
    pub(super) version: Version,
    /// Unknown only with `Base::Lost`.
    pub(super) spec: Option<Spec>,
    pub(super) base: Base,
    /// The filter's latest snapshot, whether or not that is the base.
    pub(super) saved: Saved,
    /// The part of the log that has its records. For an unavailable filter this ends where it
    /// became unavailable, and that part is kept in case the cause is mended.
    pub(super) records: Range<Position>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Base {
    Snapshot = 0,
    /// Nothing: the filter was cleared where its records start.
    Empty = 1,
    /// Unknown: only the name of a snapshot file tells of this filter.
    Lost = 2,
}

/// Identifies one of a filter's snapshots. Later ones sort higher.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) struct Saved {
    pub(in crate::store) epoch: u64,
    pub(in crate::store) position: Position,
}

impl Saved {
    /// Stands for no snapshot, after a clear that replaced this epoch. It sorts above the snapshots
    /// that the clear has made useless, and below the next.
    pub(in crate::store) fn cleared(epoch: u64) -> Self {
        Self { epoch, position: OPEN_END }
    }
}

impl From<&SnapshotName> for Saved {
    fn from(name: &SnapshotName) -> Self {
        Self { epoch: name.version.epoch, position: name.position }
    }
}

impl RecoveryPlan {
    /// The plan of a filter that is the named snapshot and the records after it.
    pub(super) fn from_snapshot(name: SnapshotName, spec: Option<Spec>) -> Self {
        let (saved, SnapshotName { filter: name, version, position }) = (Saved::from(&name), name);
        Self { name, version, spec, base: Base::Snapshot, saved, records: position..OPEN_END }
    }

    pub(super) fn snapshot(&self) -> SnapshotName {
        let version = Version { id: self.version.id, epoch: self.saved.epoch };
        SnapshotName { filter: Arc::clone(&self.name), version, position: self.saved.position }
    }

    /// Whether the filter was unavailable when the plan was made, so that its log is being kept.
    pub(super) fn is_held(&self) -> bool {
        self.records.end != OPEN_END
    }

    /// Whether a stretch of the log could hold a record that this plan needs. An unavailable
    /// filter gets records again once it is mended, which can only be after the checkpoint.
    pub(super) fn needs(&self, stretch: &Range<Position>, checkpoint: Position) -> bool {
        overlap(stretch, &self.records) || stretch.end > checkpoint.max(self.records.start)
    }
}

pub(super) fn overlap(first: &Range<Position>, second: &Range<Position>) -> bool {
    first.start.max(second.start) < first.end.min(second.end)
}

impl Manifest {
    /// Two copies, one after the other: a flipped bit here would otherwise touch every filter.
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_u64_le(self.log);
        body.put_u64_le(self.checkpoint);
        body.put_u32_le(self.plans.len() as u32);
        for RecoveryPlan { name, version, spec, base, saved, records } in &self.plans {
            put_name(&mut body, name);
            put_version(&mut body, *version);
            for field in [saved.epoch, saved.position, records.start, records.end] {
                body.put_u64_le(field);
            }
            body.put_u8(*base as u8);
            body.put_u8(spec.is_some().into());
            spec.iter().for_each(|spec| put_spec(&mut body, spec));
        }
        if self.jumps != Jumps::default() {
            body.put_i64_le(self.jumps.forward);
            body.put_i64_le(self.jumps.until);
        }
        FORMAT.seal(version_for(self.plans.iter().flat_map(|plan| &plan.spec)), &body).repeat(2)
    }

    /// Reads whichever copy is sound. The second result is what is wrong with the other, if anything.
    pub(super) fn decode(bytes: &[u8]) -> Result<(Self, Option<ReadError>), ReadError> {
        let copy = |mut bytes: &[u8]| Ok(Self::decode_body(&FORMAT.open(&mut bytes)?)?);
        match (copy(bytes), copy(&bytes[bytes.len() / 2..])) {
            (Ok(manifest), second) => Ok((manifest, second.err())),
            (Err(first @ ReadError::NewerVersion { .. }), _) | (Err(first), Err(_)) => Err(first),
            (Err(first), Ok(manifest)) => Ok((manifest, Some(first))),
        }
    }

    fn decode_body(mut body: &[u8]) -> Result<Self, Malformed> {
        let body = &mut body;
        let (log, checkpoint) = (body.try_get_u64_le()?, get_position(body)?);
        let plans =
            (0..body.try_get_u32_le()?).map(|_| decode_plan(body)).collect::<Result<_, _>>()?;
        let jumps = match body {
            [] => Jumps::default(),
            _ => Jumps { forward: body.try_get_i64_le()?, until: body.try_get_i64_le()? },
        };
        Malformed::unless((0..=MILLIS_MAX).contains(&jumps.forward), "a jump is out of range")?;
        Malformed::unless(body.is_empty(), "it has bytes to spare")?;
        Ok(Self { log, checkpoint, plans, jumps })
    }
}

fn decode_plan(body: &mut &[u8]) -> Result<RecoveryPlan, Malformed> {
    let (name, version) = (get_name(body)?, get_version(body)?);
    let saved = Saved { epoch: body.try_get_u64_le()?, position: get_position(body)? };
    let records = get_position(body)?..get_position(body)?;
    let base = [Base::Snapshot, Base::Empty, Base::Lost].get(usize::from(body.try_get_u8()?));
    let base = *base.ok_or(Malformed("a filter's base is of an unknown kind"))?;
    let spec = if body.try_get_u8()? != 0 { Some(get_spec(body)?) } else { None };
    Ok(RecoveryPlan { name, version, spec, base, saved, records })
}
