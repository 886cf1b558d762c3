//! Making replies into the dataclasses of `bloomgate.results`.

use bloomgate::client::{
    Created, Erasure, FilterInfo, InsertReply, NewItems, RebuildFailure, RebuildRun, RebuildStatus,
    Rebuilt, Removed, RowsInserted, SnapshotReport,
};
use bloomgate::filter::{Explanation, KeyScopes, Match, MeasuredRate, SegmentStats, Spec, Stats};
use numpy::PyArray1;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};

use crate::classes::{instance, interned};

/// A value that becomes the dataclass of its name.
pub(crate) struct Record<T>(pub(crate) T);

/// Each field is copied, unless it has an expression of `$it`.
macro_rules! records {
    ($it:ident; $($type:ident { $($field:ident $(= $value:expr)?),* $(,)? })*) => {$(
        impl<'py> IntoPyObject<'py> for Record<$type> {
            type Target = PyAny;
            type Output = Bound<'py, PyAny>;
            type Error = PyErr;

            fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
                let ($it, fields) = (self.0, PyDict::new(py));
                $(
                    let name = interned!(py, stringify!($field));
                    fields.set_item(name, records!(@value $it.$field $(, $value)?))?;
                )*
                instance(stringify!($type), fields)
            }
        }
    )*};
    (@value $own:expr) => { $own };
    (@value $own:expr, $value:expr) => { $value };
}

pub(crate) fn all<T>(values: Vec<T>) -> Vec<Record<T>> {
    values.into_iter().map(Record).collect()
}

records! { it;
    InsertReply { maybe_present_before, skipped_expired, skipped_removed, token }
    NewItems { is_new, skipped_expired, skipped_removed, token }
    RowsInserted { inserted, skipped_expired, skipped_removed, revived, token }
    Removed { token, erasure = it.erasure.map(Record) }
    Erasure {
        by = if let Erasure::By(time) = it { Some(time) } else { None },
        needs = match it {
            Erasure::By(_) => None,
            Erasure::NeedsSnapshots => Some("snapshots"),
            _ => Some("rebuild"),
        },
    }
    Explanation {
        maybe_present, matches = all(it.matches), layers = all(it.layers), false_positive_rate,
        is_removed, is_forgotten, cut_off,
    }
    Match { generation_end, expires_at }
    Spec {
        capacity, false_positive_rate, retention, rotate_every, no_grow, shards, seed,
        layout = it.layout.map(|layout| layout.to_string()),
    }
    Stats {
        memory_bytes, reserved_bytes, fill, estimated_keys, provisioned_keys,
        estimated_false_positive_rate, next_rotation, rotations, growths, removed_keys,
        forgotten_scopes, removal_bytes, layers, layer_bytes, layer_false_positive_rate,
        segment_count, segments = all(it.segments),
    }
    SegmentStats {
        generation_end, expires_at, growth, capacity, shards, blocks_per_key, memory_bytes, fill,
        estimated_keys, estimated_false_positive_rate,
    }
    MeasuredRate { keys, false_positives }
    FilterInfo {
        name, spec = it.spec.map(Record), stats = it.stats.map(Record), fullest_share_load,
        unavailable, rebuild = Record(it.rebuild), sampled = Record(it.sampled),
        reported = Record(it.reported), false_absents, scope_mismatches,
        key_scopes = match it.key_scopes {
            KeyScopes::Empty => "empty",
            KeyScopes::Scoped => "scoped",
            KeyScopes::Unscoped => "unscoped",
            KeyScopes::Mixed => "mixed",
            _ => "unknown",
        }, erasure = it.erasure.map(Record),
    }
    Created { info = Record(it.info), is_new }
    SnapshotReport { filters_written, filters_unchanged, bytes_written }
    RebuildStatus {
        running = it.running.map(Record), last_success = it.last_success.map(Record),
        last_failure = it.last_failure.map(Record), failures, next_run, warnings,
    }
    RebuildRun { began, duration, rows }
    RebuildFailure { time, reason }
    Rebuilt { info = Record(it.info), inserted, skipped_expired, skipped_removed, revived, replayed }
}

/// A bool for each item, which becomes a list or a NumPy array.
pub(crate) struct Answers {
    pub(crate) maybe_present: Vec<bool>,
    pub(crate) is_array: bool,
}

impl<'py> IntoPyObject<'py> for Answers {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        if !self.is_array {
            return PyList::new(py, self.maybe_present)?.into_bound_py_any(py);
        }
        PyArray1::from_vec(py, self.maybe_present).into_bound_py_any(py)
    }
}
