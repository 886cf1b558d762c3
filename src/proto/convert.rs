//! Descriptions of filters and times, to and from the wire.

use std::time::{Duration, SystemTime};

use super::generated as wire;
use crate::filter::{Error, KeyScopes, Layout, MeasuredRate, MergeOp, SegmentStats, Spec, Stats};
use crate::model::FilterInfo;

const NANOS: std::ops::Range<i32> = 0..1_000_000_000;

pub(crate) fn duration_to_wire(duration: Duration) -> prost_types::Duration {
    let seconds = duration.as_secs().try_into().unwrap_or(i64::MAX);
    prost_types::Duration { seconds, nanos: duration.subsec_nanos().cast_signed() }
}

pub(crate) fn duration_from_wire(
    field: &'static str,
    duration: Option<prost_types::Duration>,
) -> Result<Option<Duration>, Error> {
    let convert = |prost_types::Duration { seconds, nanos }| match u64::try_from(seconds) {
        Ok(seconds) if NANOS.contains(&nanos) => Ok(Duration::new(seconds, nanos.cast_unsigned())),
        _ => {
            let problem = format!(
                "is {seconds} seconds and {nanos} nanoseconds; it must be a positive duration"
            );
            Err(Error::invalid(field, problem))
        }
    };
    duration.map(convert).transpose()
}

pub(crate) fn time_from_wire(
    field: &'static str,
    time: Option<prost_types::Timestamp>,
) -> Result<Option<SystemTime>, Error> {
    let convert = |time @ prost_types::Timestamp { seconds, nanos }| {
        let valid = NANOS.contains(&nanos).then(|| SystemTime::try_from(time).ok()).flatten();
        valid.ok_or_else(|| {
            Error::invalid(
                field,
                format!("is {seconds} seconds and {nanos} nanoseconds, which is not a valid time"),
            )
        })
    };
    time.map(convert).transpose()
}

pub(super) fn layout_to_wire(layout: Option<Layout>) -> i32 {
    match layout {
        None => wire::Layout::Unspecified,
        Some(Layout::Bloom) => wire::Layout::Bloom,
        Some(Layout::Slots) => wire::Layout::Slots,
    }
    .into()
}

pub(super) fn layout_from_wire(number: i32) -> Result<Option<Layout>, Error> {
    match wire::Layout::try_from(number) {
        Ok(wire::Layout::Unspecified) => Ok(None),
        Ok(wire::Layout::Bloom) => Ok(Some(Layout::Bloom)),
        Ok(wire::Layout::Slots) => Ok(Some(Layout::Slots)),
        Err(_) => Err(Error::invalid(
            "layout",
            format!("is {number}; it must be LAYOUT_BLOOM or LAYOUT_SLOTS"),
        )),
    }
}

impl From<&Spec> for wire::FilterSpec {
    fn from(spec: &Spec) -> Self {
        Self {
            capacity: spec.capacity,
            false_positive_rate: Some(spec.false_positive_rate),
            retention: spec.retention.map(duration_to_wire),
            rotate_every: spec.rotate_every.map(duration_to_wire),
            no_grow: spec.no_grow,
            shards: spec.shards,
            seed: spec.seed,
            layout: layout_to_wire(spec.layout),
        }
    }
}

impl wire::FilterSpec {
    pub(crate) fn into_spec(self) -> Result<Spec, Error> {
        Ok(Spec {
            capacity: self.capacity,
            false_positive_rate: self
                .false_positive_rate
                .unwrap_or(Spec::DEFAULT_FALSE_POSITIVE_RATE),
            retention: duration_from_wire("retention", self.retention)?,
            rotate_every: duration_from_wire("rotate_every", self.rotate_every)?,
            no_grow: self.no_grow,
            shards: self.shards,
            seed: self.seed,
            layout: layout_from_wire(self.layout)?,
        })
    }
}

impl From<Stats> for wire::FilterStats {
    fn from(stats: Stats) -> Self {
        Self {
            memory_bytes: stats.memory_bytes,
            reserved_bytes: stats.reserved_bytes,
            fill: stats.fill,
            estimated_keys: stats.estimated_keys,
            provisioned_keys: stats.provisioned_keys,
            estimated_false_positive_rate: stats.estimated_false_positive_rate,
            next_rotation: stats.next_rotation.map(Into::into),
            rotations: stats.rotations,
            growths: stats.growths,
            removed_keys: stats.removed_keys,
            forgotten_scopes: stats.forgotten_scopes,
            removal_bytes: stats.removal_bytes,
            layers: stats.layers,
            layer_bytes: stats.layer_bytes,
            layer_false_positive_rate: stats.layer_false_positive_rate,
            segment_count: stats.segment_count as u32,
            segments: stats.segments.into_iter().map(Into::into).collect(),
            fullest_share_load: None,
        }
    }
}

impl wire::FilterStats {
    pub(crate) fn into_stats(self) -> Result<Stats, Error> {
        let segments = self.segments.into_iter().map(wire::SegmentStats::into_stats);
        Ok(Stats {
            segments: segments.collect::<Result<_, _>>()?,
            segment_count: self.segment_count as usize,
            next_rotation: time_from_wire("next_rotation", self.next_rotation)?,
            memory_bytes: self.memory_bytes,
            reserved_bytes: self.reserved_bytes,
            fill: self.fill,
            estimated_keys: self.estimated_keys,
            provisioned_keys: self.provisioned_keys,
            estimated_false_positive_rate: self.estimated_false_positive_rate,
            rotations: self.rotations,
            growths: self.growths,
            removed_keys: self.removed_keys,
            forgotten_scopes: self.forgotten_scopes,
            removal_bytes: self.removal_bytes,
            layers: self.layers,
            layer_bytes: self.layer_bytes,
            layer_false_positive_rate: self.layer_false_positive_rate,
        })
    }
}

impl From<MeasuredRate> for wire::MeasuredRate {
    fn from(MeasuredRate { keys, false_positives }: MeasuredRate) -> Self {
        Self { keys, false_positives }
    }
}

impl wire::MeasuredRate {
    pub(crate) fn into_rate(self) -> MeasuredRate {
        MeasuredRate { keys: self.keys, false_positives: self.false_positives }
    }
}

impl From<SegmentStats> for wire::SegmentStats {
    fn from(stats: SegmentStats) -> Self {
        Self {
            generation_end: stats.generation_end.map(Into::into),
            expires_at: stats.expires_at.map(Into::into),
            growth: stats.growth,
            capacity: stats.capacity,
            shards: stats.shards,
            blocks_per_key: stats.blocks_per_key,
            memory_bytes: stats.memory_bytes,
            fill: stats.fill,
            estimated_keys: stats.estimated_keys,
            estimated_false_positive_rate: stats.estimated_false_positive_rate,
        }
    }
}

impl wire::SegmentStats {
    fn into_stats(self) -> Result<SegmentStats, Error> {
        Ok(SegmentStats {
            generation_end: time_from_wire("generation_end", self.generation_end)?,
            expires_at: time_from_wire("expires_at", self.expires_at)?,
            growth: self.growth,
            capacity: self.capacity,
            shards: self.shards,
            blocks_per_key: self.blocks_per_key,
            memory_bytes: self.memory_bytes,
            fill: self.fill,
            estimated_keys: self.estimated_keys,
            estimated_false_positive_rate: self.estimated_false_positive_rate,
        })
    }
}

impl From<MergeOp> for wire::MergeOp {
    fn from(op: MergeOp) -> Self {
        match op {
            MergeOp::Union => Self::Union,
            MergeOp::Intersection => Self::Intersection,
        }
    }
}

impl From<KeyScopes> for wire::KeyScopes {
    fn from(scopes: KeyScopes) -> Self {
        match scopes {
            KeyScopes::Unknown => Self::Unspecified,
            KeyScopes::Empty => Self::Empty,
            KeyScopes::Scoped => Self::Scoped,
            KeyScopes::Unscoped => Self::Unscoped,
            KeyScopes::Mixed => Self::Mixed,
        }
    }
}

impl wire::KeyScopes {
    fn into_scopes(self) -> KeyScopes {
        match self {
            Self::Unspecified => KeyScopes::Unknown,
            Self::Empty => KeyScopes::Empty,
            Self::Scoped => KeyScopes::Scoped,
            Self::Unscoped => KeyScopes::Unscoped,
            Self::Mixed => KeyScopes::Mixed,
        }
    }
}

impl From<FilterInfo> for wire::FilterInfo {
    fn from(info: FilterInfo) -> Self {
        let (is_ready, fullest_share_load) = (info.unavailable.is_none(), info.fullest_share_load);
        let state =
            if is_ready { wire::FilterState::Ready } else { wire::FilterState::Unavailable };
        Self {
            name: info.name,
            spec: info.spec.as_ref().map(Into::into),
            state: state.into(),
            unavailable_reason: info.unavailable.unwrap_or_default(),
            stats: info.stats.map(|stats| wire::FilterStats { fullest_share_load, ..stats.into() }),
            rebuild: Some(info.rebuild.into()),
            sampled: is_ready.then(|| info.sampled.into()),
            reported: is_ready.then(|| info.reported.into()),
            false_absents: info.false_absents,
            key_scopes: wire::KeyScopes::from(info.key_scopes).into(),
            scope_mismatches: info.scope_mismatches,
            erasure: info.erasure.map(Into::into),
            deployment: info.deployment,
            key: Some(info.key.into()),
        }
    }
}

impl wire::FilterInfo {
    pub(crate) fn into_info(self) -> Result<FilterInfo, Error> {
        let is_ready = self.state() == wire::FilterState::Ready;
        let into_spec = |spec: wire::FilterSpec| {
            let layout = match layout_from_wire(spec.layout) {
                // Release 0.1 names no layout, and a later one may have more than these.
                Ok(None) => Some(Layout::Bloom),
                known => known.unwrap_or(None),
            };
            wire::FilterSpec { layout: layout_to_wire(layout), ..spec }.into_spec()
        };
        Ok(FilterInfo {
            key_scopes: self.key_scopes().into_scopes(),
            scope_mismatches: self.scope_mismatches,
            unavailable: (!is_ready).then_some(self.unavailable_reason),
            spec: self.spec.map(into_spec).transpose()?,
            fullest_share_load: self.stats.as_ref().and_then(|stats| stats.fullest_share_load),
            stats: self.stats.map(wire::FilterStats::into_stats).transpose()?,
            rebuild: self.rebuild.unwrap_or_default().into_status()?,
            sampled: self.sampled.unwrap_or_default().into_rate(),
            reported: self.reported.unwrap_or_default().into_rate(),
            false_absents: self.false_absents,
            erasure: self.erasure.map(wire::Erasure::into_erasure).transpose()?,
            deployment: self.deployment,
            is_partial: false,
            key: self.key.unwrap_or_default().into_info()?,
            name: self.name,
        })
    }
}
