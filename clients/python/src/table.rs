//! Rows, given as columns of the same length.

use std::time::SystemTime;

use bloomgate::client::Rows;
use bloomgate::limits::KEY_BYTES_MAX;
use numpy::{PyArrayDescrMethods, PyUntypedArray, PyUntypedArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyEllipsis;

use crate::arrow;
use crate::column::{self, Storage};
use crate::errors::Failure;
use crate::keys::Keys;
use crate::time::{self, Time};

/// Its keys are kept as their spellings.
pub(crate) struct Table {
    items: Keys,
    scopes: Option<Keys>,
    times: Option<Vec<SystemTime>>,
}

impl Table {
    /// `scopes` is `...` for rows that have none. It checks every row, so that a bad one is found
    /// before any has been sent.
    pub(crate) fn read(
        items: &Bound<'_, PyAny>,
        scopes: &Bound<'_, PyAny>,
        times: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Self> {
        let has_scopes = !scopes.is_instance_of::<PyEllipsis>();
        let table = Self {
            items: spellings("items", items)?,
            scopes: has_scopes.then(|| spellings("scopes", scopes)).transpose()?,
            times: times.map(read_times).transpose()?,
        };
        let lengths = [
            ("scopes", table.scopes.as_ref().map(Keys::len)),
            ("times", table.times.as_ref().map(Vec::len)),
        ];
        for (name, length) in lengths {
            if let Some(length) = length.filter(|&length| length != table.len()) {
                let problem = format!("there are {} items, but {length} {name}", table.len());
                return Err(Failure::invalid(problem).into());
            }
        }
        Ok(table)
    }

    /// Rows with no scopes and no times.
    pub(crate) fn of_items(mut items: Keys) -> Self {
        items.spell_ids();
        Self { items, scopes: None, times: None }
    }

    pub(crate) fn len(&self) -> usize {
        self.items.len()
    }

    /// A row's scope and item.
    #[inline]
    pub(crate) fn key(&self, row: usize) -> (&[u8], &[u8]) {
        (self.scopes.as_ref().map_or(&[], |it| it.spelling(row)), self.items.spelling(row))
    }

    pub(crate) fn time(&self, row: usize) -> Option<SystemTime> {
        self.times.as_ref().map(|times| times[row])
    }

    /// The rows, a message at a time. No rows make one empty message, which still checks the filter.
    pub(crate) fn messages(&self) -> impl Iterator<Item = Rows> + Send {
        let mut next = Some(0);
        std::iter::from_fn(move || {
            let (mut row, mut rows) = (next?, Rows::default());
            while row < self.len() && !rows.is_full() {
                let (scope, item) = self.key(row);
                rows.push(scope, item, self.time(row));
                row += 1;
            }
            next = Some(row).filter(|&row| row < self.len());
            Some(rows)
        })
    }
}

fn spellings(name: &str, values: &Bound<'_, PyAny>) -> PyResult<Keys> {
    let keys = Keys::read_spelled(name, values)?;
    if let Some(row) = (0..keys.len()).find(|&row| keys.spelling(row).len() > KEY_BYTES_MAX) {
        let length = keys.spelling(row).len();
        let problem = format!("{name}[{row}] is {length} bytes long; the limit is {KEY_BYTES_MAX}");
        return Err(Failure::invalid(problem).into());
    }
    Ok(keys)
}

fn read_times(values: &Bound<'_, PyAny>) -> PyResult<Vec<SystemTime>> {
    let mut times = Vec::new();
    match column::storage("times", values)? {
        Storage::Arrow(chunks) => return arrow::times(&chunks),
        // A masked array's holes come out as `None`.
        Storage::NumPy(array) if !array.is_exact_instance_of::<PyUntypedArray>() => {
            return read_times(&array.call_method0("tolist")?);
        }
        Storage::NumPy(array) if array.dtype().kind() != b'O' => {
            match (array.dtype().kind(), array.dtype().itemsize()) {
                (b'M', _) => return Err(time::without_zone()),
                (b'i' | b'u', _) | (b'f', 8) => {
                    time::push_seconds(column::numbers(&array)?.as_slice()?, &mut times)?
                }
                _ => return Err(time::not_of_times(array.dtype())),
            }
        }
        _ => {
            for value in values.try_iter()? {
                times.push(value?.extract::<Time>()?.0);
            }
        }
    }
    Ok(times)
}
