//! Telling lists, NumPy arrays and Arrow arrays apart, and reading NumPy's.

use numpy::{
    Element, PyArrayDescr, PyArrayDescrMethods, PyReadonlyArray1, PyUntypedArray,
    PyUntypedArrayMethods,
};
use pyo3::exceptions::{PyImportError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::{PyList, PySlice, PyTuple};

use crate::arrow::{self, Chunks};
use crate::keys::{Keys, not_of_keys, refuse_non_list, type_name};

/// Where an argument keeps its values.
pub(crate) enum Storage<'py> {
    /// Python objects, to iterate over.
    Objects,
    /// It has one dimension.
    NumPy(Bound<'py, PyUntypedArray>),
    Arrow(Chunks),
}

pub(crate) fn is_array(values: &Bound<'_, PyAny>) -> PyResult<bool> {
    let is_plain = values.is_instance_of::<PyList>() || values.is_instance_of::<PyTuple>();
    Ok(!is_plain && (values.hasattr("__array__")? || is_arrow(values)?))
}

fn is_arrow(values: &Bound<'_, PyAny>) -> PyResult<bool> {
    Ok(values.hasattr("__arrow_c_array__")? || values.hasattr("__arrow_c_stream__")?)
}

/// A masked array stays one, so that its holes are not read as values.
pub(crate) fn as_numpy<'py>(values: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyUntypedArray>> {
    let py = values.py();
    if let Ok(array) = values.cast::<PyUntypedArray>() {
        return Ok(array.clone());
    }
    Ok(py.import("numpy")?.call_method1("asanyarray", (values,))?.cast_into()?)
}

pub(crate) fn storage<'py>(name: &str, values: &Bound<'py, PyAny>) -> PyResult<Storage<'py>> {
    let py = values.py();
    refuse_non_list(name, values)?;
    if !is_array(values)? {
        return match values.try_iter() {
            Ok(_) => Ok(Storage::Objects),
            Err(_) => Err(not_a_column(name, values)),
        };
    }
    // pandas offers Arrow for every column, but would have to convert those that NumPy holds.
    let dtype = values.getattr_opt("dtype")?;
    if let Some(dtype) = &dtype
        && dtype.hasattr("ordered")?
    {
        // The type of pandas' categories is lost on the way through Arrow, so one is tried here.
        Keys::read(name, &dtype.getattr("categories")?.get_item(PySlice::new(py, 0, 1, 1))?)?;
    }
    // Polars gives Arrow only the addresses of the values in a column of objects.
    let is_for_numpy =
        |it: Bound<'_, PyAny>| it.is_instance_of::<PyArrayDescr>() || type_name(&it) == "Object";
    if !dtype.is_some_and(is_for_numpy) && is_arrow(values)? {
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

impl Keys {
    /// `name` is the argument's, for errors.
    pub(crate) fn read(name: &str, values: &Bound<'_, PyAny>) -> PyResult<Self> {
        Self::read_in_steps(name, values, usize::MAX, |_| Ok(()))
    }

    /// As [`Keys::read`], with ids too kept as their spellings.
    pub(crate) fn read_spelled(name: &str, values: &Bound<'_, PyAny>) -> PyResult<Self> {
        let mut keys = Self::read(name, values)?;
        keys.spell_ids();
        Ok(keys)
    }

    /// As [`Keys::read`], but `take` is given the keys whenever there are `step` or more, and must
    /// clear them. It may so get some before a later one is refused. Returns the rest.
    pub(crate) fn read_in_steps(
        name: &str,
        values: &Bound<'_, PyAny>,
        step: usize,
        mut take: impl FnMut(&mut Self) -> PyResult<()>,
    ) -> PyResult<Self> {
        let (mut keys, storage) = (Self::default(), storage(name, values)?);
        keys.is_array = !matches!(storage, Storage::Objects);
        let mut pause = |keys: &mut Self| if keys.len() >= step { take(keys) } else { Ok(()) };
        match storage {
            Storage::Objects => push_objects(name, values, &mut keys, step, pause)?,
            Storage::Arrow(column) => {
                for slice in column.slices_of_keys(name, step)? {
                    arrow::push_keys(name, &slice, &mut keys)?;
                    pause(&mut keys)?;
                }
            }
            // `numpy.array([])` is of floats.
            Storage::NumPy(array) if array.is_empty() => {}
            Storage::NumPy(array) => {
                let is_plain = array.is_exact_instance_of::<PyUntypedArray>();
                match array.dtype().kind() {
                    b'i' if is_plain => push_integers::<i64>(&array, &mut keys)?,
                    b'u' if is_plain => push_integers::<u64>(&array, &mut keys)?,
                    b'i' | b'u' | b'O' | b'S' | b'T' | b'U' => {
                        push_objects(name, &array.call_method0("tolist")?, &mut keys, step, pause)?
                    }
                    kind => return Err(not_of_keys(name, array.dtype(), kind == b'f')),
                }
            }
        }
        Ok(keys)
    }
}

fn push_objects(
    name: &str,
    values: &Bound<'_, PyAny>,
    keys: &mut Keys,
    step: usize,
    mut pause: impl FnMut(&mut Keys) -> PyResult<()>,
) -> PyResult<()> {
    if let Ok(list) = values.cast_exact::<PyList>() {
        keys.expected = list.len().min(step);
        for (index, value) in list.iter().enumerate() {
            keys.push(|| format!("{name}[{index}]"), &value)?;
            pause(keys)?;
        }
        return Ok(());
    }
    for (index, value) in values.try_iter()?.enumerate() {
        keys.push(|| format!("{name}[{index}]"), &value?)?;
        pause(keys)?;
    }
    Ok(())
}

fn push_integers<N: Element + itoa::Integer + TryInto<u64>>(
    array: &Bound<'_, PyUntypedArray>,
    keys: &mut Keys,
) -> PyResult<()> {
    keys.expected = array.len();
    numbers::<N>(array)?.as_slice()?.iter().for_each(|&number| keys.push_integer(number));
    Ok(())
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
    array.call_method1("astype", (N::get_dtype(py),))?.extract()
}

/// The bytes of each key, which are the same for `7`, `"7"` and `b"7"`.
#[pyfunction]
pub(crate) fn spell<'py>(name: &str, values: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyList>> {
    let keys = Keys::read_spelled(name, values)?;
    PyList::new(values.py(), keys.spellings(0..keys.len()))
}
