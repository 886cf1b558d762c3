//! `screen`, whose result keeps the candidates.

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyList, PyType};

use crate::call::Call;
use crate::column;
use crate::errors::Failure;
use crate::keys::{Keys, Scope, refuse_bare_string, with_items};
use crate::results::Answers;
use crate::time::Span;

/// It becomes a `bloomgate.Screened`.
struct Screened {
    filter: String,
    candidates: Py<PyAny>,
    answers: Answers,
    error: Option<Failure>,
    cap: Option<i64>,
    on_error: Py<PyAny>,
}

/// `on_error` is called with the filter's name and the exception, if there is one.
#[pyfunction]
pub(crate) fn screen(
    filter: String,
    items: &Bound<'_, PyAny>,
    scope: Scope,
    token: String,
    timeout: Span,
    cap: Option<i64>,
    on_error: Py<PyAny>,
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
        Ok(Screened { filter, candidates, answers, error, cap, on_error })
    }))
}

/// The keys, and the same items as a new list of Python values.
fn read_candidates(items: &Bound<'_, PyAny>) -> PyResult<(Keys, Py<PyAny>)> {
    let py = items.py();
    if column::is_array(items)? {
        let keys = Keys::read("items", items)?;
        return Ok((keys, column::as_numpy(items)?.call_method0(intern!(py, "tolist"))?.unbind()));
    }
    refuse_bare_string("items", items)?;
    // An iterator can be read only once.
    let list = py.get_type::<PyList>().call1((items,))?;
    Ok((Keys::read("items", &list)?, list.unbind()))
}

impl<'py> IntoPyObject<'py> for Screened {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        static CLASS: PyOnceLock<Py<PyType>> = PyOnceLock::new();
        let error = self.error.map(|error| PyErr::from(error).into_value(py));
        if let Some(error) = &error {
            self.on_error.call1(py, (self.filter, error))?;
        }
        let cap = self.cap.filter(|_| error.is_some());
        let class = CLASS.import(py, "bloomgate.screened", "Screened")?;
        class.call1((self.candidates, self.answers, error, cap))
    }
}
