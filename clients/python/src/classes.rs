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

/// A Python string that is made only once, since a small call would otherwise spend some of its CPU
/// on names. PyO3's `intern!` lets go of the GIL as it makes one, so a fork could copy it half set.
macro_rules! interned {
    ($py:expr, $text:expr) => {{
        use pyo3::types::PyString;
        static TEXT: std::sync::OnceLock<Py<PyString>> = std::sync::OnceLock::new();
        TEXT.get_or_init(|| PyString::intern($py, $text).unbind()).bind($py)
    }};
}
pub(crate) use interned;

/// An object of a dataclass, made without its `__init__`. As the interpreter exits, it kills a daemon
/// thread that is running Python code, and that aborts the process if Rust has called the code.
pub(crate) fn instance<'py>(name: &str, fields: Bound<'py, PyDict>) -> PyResult<Bound<'py, PyAny>> {
    let py = fields.py();
    let class = class(py, name)?;
    let made = class.call_method1(interned!(py, "__new__"), (&class,))?;
    made.getattr(interned!(py, "__dict__"))?.cast_into::<PyDict>()?.update(fields.as_mapping())?;
    Ok(made)
}
