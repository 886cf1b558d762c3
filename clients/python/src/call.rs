//! A call whose arguments have been read. A `Connection` then waits for it, or starts it.

use std::pin::Pin;

use bloomgate::client::Client;
use futures_util::FutureExt;
use parking_lot::Mutex;
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::errors::Failure;

/// Makes a call's result into a Python value. A call's future runs no Python code, since a blocking
/// call has let go of the GIL.
pub(crate) type Output = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;
pub(crate) type BoxFuture = Pin<Box<dyn Future<Output = Output> + Send>>;
type Make = Box<dyn FnOnce(Client) -> BoxFuture + Send>;

#[pyclass(frozen, generic, module = "bloomgate._native")]
pub(crate) struct Call {
    make: Mutex<Option<Make>>,
}

impl Call {
    pub(crate) fn new<T, F>(make: impl FnOnce(Client) -> F + Send + 'static) -> Self
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
        F: Future<Output = Result<T, Failure>> + Send + 'static,
    {
        let output =
            |result: Result<T, Failure>| -> Output { Box::new(|py| result?.into_py_any(py)) };
        let make: Make = Box::new(move |client| Box::pin(make(client).map(output)));
        Self { make: Mutex::new(Some(make)) }
    }

    pub(crate) fn begin(&self, client: Client) -> PyResult<BoxFuture> {
        let make = self.make.lock().take();
        Ok(make.ok_or_else(|| PyRuntimeError::new_err("the call has been made already"))?(client))
    }
}

/// Python's `None`, for a call with no result. A `()` would become an empty tuple.
pub(crate) const NONE: Option<bool> = None;
