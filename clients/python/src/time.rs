//! Times and durations, as `datetime`'s types or as seconds.

use std::fmt::Display;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDateTime, PyDelta, PyFloat};

use crate::errors::Failure;
use crate::keys::type_name;

/// The years 2000 and 2500 in Unix seconds. A time outside them is in another unit.
const SECONDS: std::ops::Range<f64> = 946_684_800.0..16_725_225_600.0;

/// A `timedelta`, or a number of seconds.
#[derive(Clone, Copy)]
pub(crate) struct Span(pub(crate) Duration);

impl FromPyObject<'_, '_> for Span {
    type Error = PyErr;

    fn extract(value: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let seconds = span_seconds(&value)?;
        let problem = || format!("a duration cannot be {seconds} seconds");
        Ok(Self(Duration::try_from_secs_f64(seconds).map_err(|_| Failure::invalid(problem()))?))
    }
}

/// The same, but one that has run out is zero.
pub(crate) struct Budget(pub(crate) Duration);

impl FromPyObject<'_, '_> for Budget {
    type Error = PyErr;

    fn extract(value: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let has_run_out = span_seconds(&value)? < 0.0;
        Ok(Self(if has_run_out { Duration::ZERO } else { value.extract::<Span>()?.0 }))
    }
}

fn span_seconds(value: &Bound<'_, PyAny>) -> PyResult<f64> {
    if value.is_instance_of::<PyDelta>() {
        return value.call_method0("total_seconds")?.extract();
    }
    number(value, "a duration must be a timedelta or a number of seconds")
}

/// A `datetime` with a time zone, or Unix seconds.
#[derive(Clone, Copy)]
pub(crate) struct Time(pub(crate) SystemTime);

impl FromPyObject<'_, '_> for Time {
    type Error = PyErr;

    fn extract(value: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let seconds = if !value.is_instance_of::<PyDateTime>() {
            number(&value, "a time must be a datetime or Unix seconds")?
        } else if type_name(&value) == "NaTType" {
            return Err(PyTypeError::new_err("a time is missing"));
        } else if value.getattr("tzinfo")?.is_none() {
            return Err(without_zone());
        } else {
            value.call_method0("timestamp")?.extract()?
        };
        from_seconds(seconds).map(Self)
    }
}

fn number(value: &Bound<'_, PyAny>, rule: &str) -> PyResult<f64> {
    // NumPy's times turn into floats too, but in a unit of their own.
    let is_plain = value.is_instance_of::<PyFloat>() || value.extract::<i64>().is_ok();
    let number = value.extract().ok().filter(|_| is_plain && !value.is_instance_of::<PyBool>());
    number.ok_or_else(|| PyTypeError::new_err(format!("{rule}, not {}", type_name(value))))
}

/// Filters count in milliseconds. Rounding to a microsecond keeps a whole one from falling just short.
fn from_seconds(seconds: f64) -> PyResult<SystemTime> {
    if !SECONDS.contains(&seconds) {
        let problem = format!("the time {seconds} is not Unix seconds of the years 2000 to 2500");
        return Err(Failure::invalid(problem).into());
    }
    Ok(UNIX_EPOCH + Duration::from_micros((seconds * 1e6).round() as u64))
}

pub(crate) fn push_seconds(seconds: &[f64], times: &mut Vec<SystemTime>) -> PyResult<()> {
    seconds.iter().try_for_each(|&it| from_seconds(it).map(|time| times.push(time)))
}

/// A guess that is some hours early would make keys expire too soon.
pub(crate) fn without_zone() -> PyErr {
    PyTypeError::new_err(
        "a time has no time zone; give it one, as with datetime.now(timezone.utc), pandas' \
         .dt.tz_localize() or Polars' .dt.replace_time_zone()",
    )
}

pub(crate) fn not_of_times(kind: impl Display) -> PyErr {
    PyTypeError::new_err(format!(
        "times are of type {kind}; they must be datetimes with a time zone, or Unix seconds as integers or 64-bit floats"
    ))
}
