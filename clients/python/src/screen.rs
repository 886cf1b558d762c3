//! `screen`, whose result keeps the candidates.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};

use crate::call::Call;
use crate::classes::{instance, interned};
use crate::column;
use crate::errors::Failure;
use crate::keys::{Keys, Scope, refuse_non_list, with_items};
use crate::results::Answers;
use crate::time::Budget;

/// It becomes a `bloomgate.Screened`.
struct Screened {
    filter: String,
    candidates: Py<PyAny>,
    answers: Answers,
    error: Option<Failure>,
    cap: Option<i64>,
}

#[pyfunction]
pub(crate) fn screen(
    filter: String,
    items: &Bound<'_, PyAny>,
    scope: Scope,
    token: String,
    timeout: Budget,
    cap: Option<i64>,
) -> PyResult<Call> {
    if let Some(cap @ ..0) = cap {
        return Err(Failure::invalid(format!("max_fallthrough cannot be {cap}")).into());
    }
    let (scope, (keys, candidates)) = (scope.into_text()?, read_candidates(items)?);
    Ok(Call::new(move |client| async move {
        let screened = with_items!(keys, |items| {
            client.screen_after(&filter, &scope, items, &token, timeout.0).await
        });
        let answers = Answers { maybe_present: screened.maybe_present, is_array: keys.is_array };
        let error = screened.error.map(Failure::from);
        Ok(Screened { filter, candidates, answers, error, cap })
    }))
}

/// The keys, and the same items as a new list of Python values.
fn read_candidates(items: &Bound<'_, PyAny>) -> PyResult<(Keys, Py<PyAny>)> {
    let py = items.py();
    if column::is_array(items)? {
        let keys = Keys::read("items", items)?;
        let list = match items.hasattr("__array__")? {
            true => column::as_numpy(items)?.call_method0("tolist")?,
            false => items.call_method0("to_pylist")?,
        };
        return Ok((keys, list.unbind()));
    }
    refuse_non_list("items", items)?;
    // An iterator can be read only once.
    let list = py.get_type::<PyList>().call1((items,))?;
    Ok((Keys::read("items", &list)?, list.unbind()))
}

impl<'py> IntoPyObject<'py> for Screened {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let fields = PyDict::new(py);
        fields.set_item(interned!(py, "filter"), self.filter)?;
        fields.set_item(interned!(py, "candidates"), self.candidates)?;
        fields.set_item(interned!(py, "maybe_present"), self.answers)?;
        fields.set_item(interned!(py, "_cap"), self.cap.filter(|_| self.error.is_some()))?;
        let error = self.error.map(|error| PyErr::from(error).into_value(py));
        fields.set_item(interned!(py, "error"), error)?;
        instance("Screened", fields)
    }
}
