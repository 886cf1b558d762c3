//! Items and scopes, copied out of Python's values.
//!
//! A value that could stand for more than one key is refused, since a lookup of the wrong key
//! answers "absent" and no one would notice.

use std::fmt::Display;
use std::ops::Range;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyDict, PyFloat, PyInt, PyMemoryView, PyString};

const USUAL_KEY_BYTES: usize = 24;

/// A list of items or of scopes.
#[derive(Clone, Default)]
pub(crate) struct Keys {
    /// All the keys, for as long as each fits here.
    ids: Vec<u64>,
    /// Otherwise all their spellings, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// How many keys are coming, if that is known.
    pub(crate) expected: usize,
    /// They came as an array or a column, so their answers go back as an array.
    pub(crate) is_array: bool,
}

/// Evaluates `$body` with `$items` as a slice of ids or a slice of spellings.
macro_rules! with_items {
    ($keys:expr, $range:expr, |$items:ident| $body:expr) => {
        match $keys.ids($range) {
            Some($items) => $body,
            None => {
                let $items = &$keys.spellings($range)[..];
                $body
            }
        }
    };
    ($keys:expr, |$items:ident| $body:expr) => {
        with_items!($keys, 0..$keys.len(), |$items| $body)
    };
}
pub(crate) use with_items;

impl Keys {
    pub(crate) fn of_one(name: &str, value: &Bound<'_, PyAny>) -> PyResult<Self> {
        let mut keys = Self::default();
        keys.push(|| name.into(), value)?;
        Ok(keys)
    }

    #[inline(always)]
    pub(crate) fn push(
        &mut self,
        name: impl FnOnce() -> String,
        value: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        if let Ok(text) = value.cast_exact::<PyString>() {
            self.push_bytes(text.to_str()?.as_bytes());
        } else if let Some(id) = value.cast_exact::<PyInt>().ok().and_then(|it| it.extract().ok()) {
            self.push_id(id);
        } else {
            self.push_other(name, value)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn push_other(
        &mut self,
        name: impl FnOnce() -> String,
        value: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        if let Ok(bytes) = value.cast::<PyBytes>() {
            self.push_bytes(bytes.as_bytes());
        } else if let Ok(text) = value.cast::<PyString>() {
            self.push_bytes(text.to_str()?.as_bytes());
        } else if let Ok(bytes) = value.cast::<PyByteArray>() {
            self.push_bytes(&bytes.to_vec());
        } else if !is_bool(value) && value.hasattr("__index__")? {
            let number = value.call_method0("__index__")?;
            match number.extract() {
                Ok(id) => self.push_id(id),
                Err(_) => self.push_bytes(number.str()?.to_str()?.as_bytes()),
            }
        } else {
            return Err(not_a_key(&name(), value));
        }
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn push_id(&mut self, id: u64) {
        if self.ends.is_empty() {
            if self.ids.capacity() == 0 {
                self.ids.reserve(self.expected);
            }
            self.ids.push(id);
        } else {
            self.push_bytes(itoa::Buffer::new().format(id).as_bytes());
        }
    }

    #[inline(always)]
    pub(crate) fn push_integer<N: itoa::Integer + TryInto<u64>>(&mut self, number: N) {
        match number.try_into() {
            Ok(id) => self.push_id(id),
            Err(_) => self.push_bytes(itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    #[inline(always)]
    pub(crate) fn push_bytes(&mut self, bytes: &[u8]) {
        if self.ends.is_empty() {
            self.spell_ids();
        }
        self.bytes.extend_from_slice(bytes);
        self.ends.push(self.bytes.len());
    }

    /// Adds one key of another list.
    pub(crate) fn push_from(&mut self, other: &Self, index: usize) {
        match other.ids.get(index) {
            Some(&id) => self.push_id(id),
            None => self.push_bytes(other.spelling(index)),
        }
    }

    /// From now on the keys are kept as their spellings.
    #[cold]
    pub(crate) fn spell_ids(&mut self) {
        if self.ends.is_empty() {
            let keys = self.expected.max(self.ids.len());
            self.ends.reserve(keys);
            self.bytes.reserve(keys * USUAL_KEY_BYTES);
        }
        for id in std::mem::take(&mut self.ids) {
            self.bytes.extend_from_slice(itoa::Buffer::new().format(id).as_bytes());
            self.ends.push(self.bytes.len());
        }
    }

    /// Keeps the memory for more keys.
    pub(crate) fn clear(&mut self) {
        self.ids.clear();
        self.bytes.clear();
        self.ends.clear();
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.ids.len() + self.ends.len()
    }

    /// `None` if the keys are kept as their spellings.
    pub(crate) fn ids(&self, range: Range<usize>) -> Option<&[u64]> {
        self.ends.is_empty().then(|| &self.ids[range])
    }

    /// The keys must be kept as their spellings.
    #[inline]
    pub(crate) fn spelling(&self, index: usize) -> &[u8] {
        &self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    pub(crate) fn spellings(&self, range: Range<usize>) -> Vec<&[u8]> {
        range.map(|index| self.spelling(index)).collect()
    }
}

/// Python's, or NumPy's, which before 2.3 passes for an integer too.
fn is_bool(value: &Bound<'_, PyAny>) -> bool {
    value.get_type().name().is_ok_and(|name| name == "bool" || name == "bool_")
}

fn not_a_key(name: &str, value: &Bound<'_, PyAny>) -> PyErr {
    let what = if value.is_none() {
        "None".into()
    } else if value.is_instance_of::<PyFloat>() {
        format!("the float {value}, which may have lost digits")
    } else {
        format!("of type {}", type_name(value))
    };
    PyTypeError::new_err(format!("{name} is {what}; it must be a str, bytes or an int"))
}

pub(crate) fn type_name(value: &Bound<'_, PyAny>) -> String {
    value.get_type().name().map_or("?".into(), |name| name.to_string())
}

/// Python would iterate over these too: by character, by byte, or over only the keys.
pub(crate) fn refuse_non_list(name: &str, value: &Bound<'_, PyAny>) -> PyResult<()> {
    if value.is_instance_of::<PyDict>() {
        return Err(PyTypeError::new_err(format!(
            "{name} must be a list, not a dict; give its keys() or its values(), or use insert_many"
        )));
    }
    if value.is_instance_of::<PyString>()
        || value.is_instance_of::<PyBytes>()
        || value.is_instance_of::<PyByteArray>()
        || value.is_instance_of::<PyMemoryView>()
    {
        return Err(PyTypeError::new_err(format!(
            "{name} must be a list, not a single {}; put it in one, as in [value]",
            type_name(value)
        )));
    }
    Ok(())
}

/// A list of filters' names, or of tokens.
pub(crate) fn names(name: &str, values: &Bound<'_, PyAny>) -> PyResult<Vec<String>> {
    refuse_non_list(name, values)?;
    values.try_iter()?.map(|value| value?.extract()).collect()
}

/// The scope of all of a call's items. An empty one is no scope.
#[derive(Default)]
pub(crate) struct Scope(pub(crate) Vec<u8>);

impl Scope {
    /// The calls that have one scope send it as text.
    pub(crate) fn into_text(self) -> PyResult<String> {
        String::from_utf8(self.0).map_err(|_| {
            PyValueError::new_err("scope is not UTF-8; give such scopes to a call of rows")
        })
    }
}

impl FromPyObject<'_, '_> for Scope {
    type Error = PyErr;

    fn extract(value: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if value.is_none() {
            return Err(PyTypeError::new_err("scope is None; leave it out for keys with no scope"));
        }
        let mut keys = Keys::of_one("scope", &value)?;
        keys.spell_ids();
        Ok(Self(keys.bytes))
    }
}

pub(crate) fn not_of_keys(name: &str, kind: impl Display, is_float: bool) -> PyErr {
    let advice = match is_float {
        true => {
            "floats may have lost digits, so read the ids as integers or as text. pandas makes floats \
             of a column that has a missing value"
        }
        false => "cast them to integers, text or bytes",
    };
    PyTypeError::new_err(format!("{name} are of type {kind}; {advice}"))
}
