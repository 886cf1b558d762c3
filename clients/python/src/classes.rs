//! The package's Python classes: its results and its exceptions.

use std::sync::OnceLock;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// Set while the package is imported. If a call set it, a fork could copy it half set.
static CLASSES: OnceLock<Py<PyDict>> = OnceLock::new();

/// Takes the classes by their names.
#[pyfunction]
pub(crate) fn set_classes(classes: Py<PyDict>) {
    let _ = CLASSES.set(classes);
}

pub(crate) fn class<'py>(py: Python<'py>, name: &str) -> PyResult<Bound<'py, PyAny>> {
    let found = CLASSES.get().map(|classes| classes.bind(py).get_item(name)).transpose()?;
    found.flatten().ok_or_else(|| PyRuntimeError::new_err(format!("there is no class {name}")))
}

/// An object of a dataclass, made without its `__init__`. As the interpreter exits, it kills a daemon
/// thread that is running Python code, and that aborts the process if Rust has called the code.
pub(crate) fn instance<'py>(name: &str, fields: Bound<'py, PyDict>) -> PyResult<Bound<'py, PyAny>> {
    let class = class(fields.py(), name)?;
    let made = class.call_method1("__new__", (&class,))?;
    made.getattr("__dict__")?.cast_into::<PyDict>()?.update(fields.as_mapping())?;
    Ok(made)
}
