//! A rebuild's options, result and status, to and from the wire.

use super::convert::{layout_from_wire, layout_to_wire};
use super::generated as wire;
use super::{duration_from_wire, duration_to_wire, time_from_wire};
use crate::filter::Error;
use crate::model::{
    FilterInfo, RebuildFailure, RebuildOptions, RebuildRun, RebuildStatus, Rebuilt,
};

impl wire::RebuildBegin {
    pub(crate) fn new(name: &str, options: &RebuildOptions) -> Self {
        Self {
            name: name.into(),
            source_lag: Some(duration_to_wire(options.source_lag)),
            force: options.force,
            headroom: options.headroom,
            capacity: options.capacity,
            false_positive_rate: options.false_positive_rate,
            retention: options.retention.map(duration_to_wire),
            rotate_every: options.rotate_every.map(duration_to_wire),
            layout: layout_to_wire(options.layout),
            drop_removals: options.drop_removals,
            drop_layers: options.drop_layers,
        }
    }

    pub(crate) fn options(&self) -> Result<RebuildOptions, Error> {
        Ok(RebuildOptions {
            source_lag: duration_from_wire("source_lag", self.source_lag)?.unwrap_or_default(),
            force: self.force,
            headroom: self.headroom,
            capacity: self.capacity,
            false_positive_rate: self.false_positive_rate,
            retention: duration_from_wire("retention", self.retention)?,
            rotate_every: duration_from_wire("rotate_every", self.rotate_every)?,
            layout: layout_from_wire(self.layout)?,
            drop_removals: self.drop_removals,
            drop_layers: self.drop_layers,
        })
    }
}

impl From<Rebuilt> for wire::RebuildDone {
    fn from(rebuilt: Rebuilt) -> Self {
        let Rebuilt { info, inserted, skipped_expired, skipped_removed, revived, replayed } =
            rebuilt;
        Self {
            filter: Some(info.into()),
            inserted,
            skipped_expired,
            skipped_removed,
            revived,
            replayed,
        }
    }
}

impl wire::RebuildDone {
    /// `info` stands in for its own description.
    pub(crate) fn with_info(&self, info: FilterInfo) -> Rebuilt {
        let Self { inserted, skipped_expired, skipped_removed, revived, replayed, .. } = *self;
        Rebuilt { info, inserted, skipped_expired, skipped_removed, revived, replayed }
    }
}

impl From<RebuildStatus> for wire::RebuildStatus {
    fn from(status: RebuildStatus) -> Self {
        let run = |RebuildRun { began, duration, rows }| wire::RebuildRun {
            began: Some(began.into()),
            duration: Some(duration_to_wire(duration)),
            rows,
        };
        let (failed_at, last_failure_reason) =
            status.last_failure.map(|it| (it.time, it.reason)).unzip();
        Self {
            running: status.running.map(run),
            last_success: status.last_success.map(run),
            last_failure_time: failed_at.map(Into::into),
            last_failure_reason: last_failure_reason.unwrap_or_default(),
            failures: status.failures,
            next_run: status.next_run.map(Into::into),
            warnings: status.warnings,
        }
    }
}

impl wire::RebuildStatus {
    pub(crate) fn into_status(self) -> Result<RebuildStatus, Error> {
        let run = |wire::RebuildRun { began, duration, rows }| {
            Ok::<_, Error>(RebuildRun {
                began: time_from_wire("began", began)?.unwrap_or(std::time::UNIX_EPOCH),
                duration: duration_from_wire("duration", duration)?.unwrap_or_default(),
                rows,
            })
        };
        let failed_at = time_from_wire("last_failure_time", self.last_failure_time)?;
        Ok(RebuildStatus {
            running: self.running.map(run).transpose()?,
            last_success: self.last_success.map(run).transpose()?,
            last_failure: failed_at
                .map(|time| RebuildFailure { time, reason: self.last_failure_reason }),
            failures: self.failures,
            next_run: time_from_wire("next_run", self.next_run)?,
            warnings: self.warnings,
        })
    }
}
