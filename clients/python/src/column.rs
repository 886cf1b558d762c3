//! Telling lists, NumPy arrays and Arrow arrays apart, and reading NumPy's.

use numpy::{
    Element, PyArrayDescr, PyArrayDescrMethods, PyReadonlyArray1, PyUntypedArray,
    PyUntypedArrayMethods,
};
use pyo3::exceptions::{PyImportError, PyTypeError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple};

use crate::arrow::{self, Chunks};
use crate::keys::{Keys, refuse_bare_string, type_name};

/// Where an argument keeps its values.
pub(crate) enum Storage<'py> {
    /// Python objects, to iterate over.
    Objects,
    /// It has one dimension.
    NumPy(Bound<'py, PyUntypedArray>),
    Arrow(Chunks),
}

/// The keys of an argument, or else its Python objects.
pub(crate) enum Column<'py> {
    Keys(Keys),
    Values { values: Bound<'py, PyAny>, is_array: bool },
}

pub(crate) fn is_array(values: &Bound<'_, PyAny>) -> PyResult<bool> {
    let is_plain = values.is_instance_of::<PyList>() || values.is_instance_of::<PyTuple>();
    Ok(!is_plain && (values.hasattr(intern!(values.py(), "__array__"))? || is_arrow(values)?))
}

fn is_arrow(values: &Bound<'_, PyAny>) -> PyResult<bool> {
    Ok(values.hasattr(intern!(values.py(), "__arrow_c_array__"))?
        || values.hasattr(intern!(values.py(), "__arrow_c_stream__"))?)
}

/// A masked array stays one, so that its holes are not read as values.
pub(crate) fn as_numpy<'py>(values: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyUntypedArray>> {
    let py = values.py();
    if let Ok(array) = values.cast::<PyUntypedArray>() {
        return Ok(array.clone());
    }
    Ok(py.import(intern!(py, "numpy"))?.call_method1("asanyarray", (values,))?.cast_into()?)
}

pub(crate) fn storage<'py>(name: &str, values: &Bound<'py, PyAny>) -> PyResult<Storage<'py>> {
    let py = values.py();
    refuse_bare_string(name, values)?;
    if !is_array(values)? {
        return match values.try_iter() {
            Ok(_) => Ok(Storage::Objects),
            Err(_) => Err(not_a_column(name, values)),
        };
    }
    // pandas offers Arrow for every column, but would have to convert those that NumPy holds.
    let dtype = values.getattr_opt(intern!(py, "dtype"))?;
    if !dtype.is_some_and(|it| it.is_instance_of::<PyArrayDescr>()) && is_arrow(values)? {
        match Chunks::read(values) {
            Ok(chunks) if chunks.is_table() => return Err(not_a_column(name, values)),
            Ok(chunks) => return Ok(Storage::Arrow(chunks)),
            // pandas without pyarrow.
            Err(error) if error.is_instance_of::<PyImportError>(py) => {}
            Err(error) => return Err(error),
        }
    }
    let array = as_numpy(values)?;
    if array.ndim() == 1 { Ok(Storage::NumPy(array)) } else { Err(not_a_column(name, values)) }
}

fn not_a_column(name: &str, values: &Bound<'_, PyAny>) -> PyErr {
    PyTypeError::new_err(format!(
        "{name} must be a list, an array of one dimension or one column, not this {}",
        type_name(values)
    ))
}

pub(crate) fn open<'py>(name: &str, values: &Bound<'py, PyAny>) -> PyResult<Column<'py>> {
    let array = match storage(name, values)? {
        Storage::Objects => return Ok(Column::Values { values: values.clone(), is_array: false }),
        Storage::Arrow(chunks) => return arrow::keys(name, &chunks).map(Column::Keys),
        Storage::NumPy(array) => array,
    };
    let is_plain = array.is_exact_instance_of::<PyUntypedArray>();
    match array.dtype().kind() {
        // `numpy.array([])` is of floats.
        _ if array.is_empty() => Ok(Column::Keys(Keys::default())),
        b'i' if is_plain => integers::<i64>(&array).map(Column::Keys),
        b'u' if is_plain => integers::<u64>(&array).map(Column::Keys),
        b'i' | b'u' | b'O' | b'S' | b'T' | b'U' => {
            Ok(Column::Values { values: array.call_method0("tolist")?, is_array: true })
        }
        kind => Err(not_of_keys(name, array.dtype(), kind == b'f')),
    }
}

fn integers<N: Element + itoa::Integer + TryInto<u64>>(
    array: &Bound<'_, PyUntypedArray>,
) -> PyResult<Keys> {
    let mut keys = Keys::default();
    numbers::<N>(array)?.as_slice()?.iter().for_each(|&number| keys.push_integer(number));
    Ok(keys)
}

/// The array as contiguous, aligned numbers of this type. It is copied only if it has to be.
pub(crate) fn numbers<'py, N: Element>(
    array: &Bound<'py, PyUntypedArray>,
) -> PyResult<PyReadonlyArray1<'py, N>> {
    let py = array.py();
    if let Ok(numbers) = array.extract::<PyReadonlyArray1<'py, N>>()
        && numbers.as_slice().is_ok()
    {
        return Ok(numbers);
    }
    Ok(array.call_method1(intern!(py, "astype"), (N::get_dtype(py),))?.extract()?)
}

pub(crate) fn not_of_keys(name: &str, kind: impl std::fmt::Display, is_float: bool) -> PyErr {
    let advice = match is_float {
        true => {
            "floats may have lost digits, so read the ids as integers or as text. pandas makes floats \
             of a column that has a missing value"
        }
        false => "cast them to integers, text or bytes",
    };
    PyTypeError::new_err(format!("{name} are of type {kind}; {advice}"))
}
