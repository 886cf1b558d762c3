//! Reading Arrow arrays, which is how Polars, pyarrow and pandas' newer columns hand over their values.

use std::sync::Arc;
use std::time::SystemTime;

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Float64Type, TimestampMicrosecondType, TimestampMillisecondType, TimestampNanosecondType,
    TimestampSecondType,
};
use arrow_array::{Array, ArrayRef, ArrowPrimitiveType, NullArray, downcast_integer_array};
use arrow_schema::{DataType, FieldRef, TimeUnit};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3_arrow::input::AnyArray;

use crate::keys::{Keys, not_of_keys};
use crate::time;

/// One column.
pub(crate) struct Chunks {
    chunks: Vec<ArrayRef>,
    field: FieldRef,
}

impl Chunks {
    pub(crate) fn read(values: &Bound<'_, PyAny>) -> PyResult<Self> {
        let column = values.extract::<AnyArray>()?;
        let field = column.field()?;
        let mut chunks: Vec<ArrayRef> = match field.data_type() {
            // Polars gives such a column a buffer, for which the Arrow crate refuses it.
            DataType::Null => vec![Arc::new(NullArray::new(values.len()?))],
            _ => column.into_chunked_array()?.into_inner().0,
        };
        chunks.retain(|chunk| !chunk.is_empty());
        Ok(Self { chunks, field })
    }

    pub(crate) fn is_table(&self) -> bool {
        matches!(self.field.data_type(), DataType::Struct(_))
    }

    /// The column in slices of up to `step` rows, unless it has nulls or is an extension's.
    pub(crate) fn slices_of_keys(
        &self,
        name: &str,
        step: usize,
    ) -> PyResult<impl Iterator<Item = ArrayRef>> {
        // Such as a UUID, whose stored bytes are not the text that others would send for it.
        if let Some(extension) = self.field.extension_type_name() {
            return Err(not_of_keys(name, extension, false));
        }
        self.refuse_nulls(name)?;
        // Each slice of a dictionary would have all its values to read.
        let is_whole = matches!(self.field.data_type(), DataType::Dictionary(..));
        let step = if is_whole { usize::MAX } else { step };
        Ok(self.chunks.iter().flat_map(move |chunk| {
            (0..chunk.len())
                .step_by(step)
                .map(move |at| chunk.slice(at, step.min(chunk.len() - at)))
        }))
    }

    fn refuse_nulls(&self, name: &str) -> PyResult<()> {
        let mut before = 0;
        for chunk in &self.chunks {
            let nulls = chunk.logical_nulls().filter(|nulls| nulls.null_count() > 0);
            if let Some(index) = nulls.and_then(|it| it.iter().position(|is_valid| !is_valid)) {
                let problem = format!("{name}[{}] is null; drop such rows", before + index);
                return Err(PyTypeError::new_err(problem));
            }
            before += chunk.len();
        }
        Ok(())
    }
}

pub(crate) fn push_keys(name: &str, array: &dyn Array, keys: &mut Keys) -> PyResult<()> {
    keys.expected = array.len();
    push_values(array, keys).map_err(|kind| not_of_keys(name, kind, kind.is_floating()))
}

/// The error is the type that is not one of keys.
fn push_values<'a>(array: &'a dyn Array, keys: &mut Keys) -> Result<(), &'a DataType> {
    // Only a dictionary's unused values can be null here.
    macro_rules! push_bytes {
        ($array:expr) => {
            $array.iter().for_each(|it| keys.push_bytes(it.unwrap_or_default().as_ref()))
        };
    }
    downcast_integer_array!(
        array => array.values().iter().for_each(|&number| keys.push_integer(number)),
        DataType::Utf8 => push_bytes!(array.as_string::<i32>()),
        DataType::LargeUtf8 => push_bytes!(array.as_string::<i64>()),
        DataType::Utf8View => push_bytes!(array.as_string_view()),
        DataType::Binary => push_bytes!(array.as_binary::<i32>()),
        DataType::LargeBinary => push_bytes!(array.as_binary::<i64>()),
        DataType::BinaryView => push_bytes!(array.as_binary_view()),
        DataType::FixedSizeBinary(_) => push_bytes!(array.as_fixed_size_binary()),
        // Those may be UUIDs, whose mark as an extension is lost inside a dictionary.
        DataType::Dictionary(_, values) if !matches!(**values, DataType::FixedSizeBinary(_)) => {
            let (dictionary, mut values) = (array.as_any_dictionary(), Keys::default());
            push_values(dictionary.values(), &mut values)?;
            dictionary.normalized_keys().into_iter().for_each(|index| keys.push_from(&values, index));
        }
        other => return Err(other),
    );
    Ok(())
}

pub(crate) fn times(column: &Chunks) -> PyResult<Vec<SystemTime>> {
    column.refuse_nulls("times")?;
    let mut times = Vec::new();
    for chunk in &column.chunks {
        let seconds = match chunk.data_type() {
            DataType::Timestamp(_, None) => return Err(time::without_zone()),
            DataType::Timestamp(TimeUnit::Second, _) => scaled::<TimestampSecondType>(chunk, 1.0),
            DataType::Timestamp(TimeUnit::Millisecond, _) => {
                scaled::<TimestampMillisecondType>(chunk, 1e3)
            }
            DataType::Timestamp(TimeUnit::Microsecond, _) => {
                scaled::<TimestampMicrosecondType>(chunk, 1e6)
            }
            DataType::Timestamp(TimeUnit::Nanosecond, _) => {
                scaled::<TimestampNanosecondType>(chunk, 1e9)
            }
            DataType::Float64 => chunk.as_primitive::<Float64Type>().values().to_vec(),
            _ => downcast_integer_array!(
                chunk => chunk.values().iter().map(|&it| it as f64).collect(),
                other => return Err(time::not_of_times(other)),
            ),
        };
        time::push_seconds(&seconds, &mut times)?;
    }
    Ok(times)
}

fn scaled<T: ArrowPrimitiveType<Native = i64>>(array: &dyn Array, per_second: f64) -> Vec<f64> {
    array.as_primitive::<T>().values().iter().map(|&it| it as f64 / per_second).collect()
}
