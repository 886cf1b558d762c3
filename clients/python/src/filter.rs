//! The library's filter, in this process. `python/bloomgate/filter.py` has its docs.
//!
//! Lookups and inserts keep the GIL, so no `fork` can copy one half done.

use std::io::Cursor;
use std::path::PathBuf;

use bloomgate::Clock;
use bloomgate::bindings::write_export;
use bloomgate::filter::{self, MemoryBudget, Spec, Stats};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyInt, PyString, PyTuple};

use crate::errors::Failure;
use crate::export_file;
use crate::keys::{Keys, Scope, with_items};
use crate::parts::{Action, Parts, STEP_KEYS};
use crate::results::{Answers, Record, all};
use crate::settings::Settings;
use crate::table::Table;
use crate::time::Time;

type Any<'py> = Bound<'py, PyAny>;

/// The base of `bloomgate.Filter`, which so inherits an `in` that runs no Python code.
#[pyclass(frozen, subclass, module = "bloomgate._native")]
pub(crate) struct Filter(Parts);

#[pymethods]
impl Filter {
    /// `source` is the settings of an empty filter, an export's bytes, or an export's path.
    #[new]
    fn new(source: &Any<'_>) -> PyResult<Self> {
        let (py, clock) = (source.py(), Clock::new());
        let filters = if let Ok(settings) = source.extract::<Settings<'_>>() {
            let empty =
                filter::Filter::new(&settings.spec()?, &MemoryBudget::unlimited(), clock.now());
            vec![empty.map_err(Failure::from)?]
        } else if let Ok(export) = source.extract::<&[u8]>() {
            py.detach(|| export_file::read(export, "the data".as_ref(), clock.now()))?
        } else {
            let path: PathBuf = source.extract()?;
            py.detach(|| export_file::load(&path, clock.now()))?
        };
        Ok(Self(Parts::new(filters, clock)))
    }

    fn _save(&self, py: Python<'_>, path: PathBuf) -> Result<(), Failure> {
        let saved = py.detach(|| export_file::save(&self.0.filters, &path, self.0.clock.now()));
        saved.map_err(Failure::of_file(&path))
    }

    fn _to_bytes(&self) -> PyResult<Vec<u8>> {
        let mut export = Cursor::new(Vec::new());
        write_export(&self.0.filters, &mut export, self.0.clock.now())?;
        Ok(export.into_inner())
    }

    fn __contains__(&self, key: &Any<'_>) -> PyResult<bool> {
        self.0.maintain();
        // The usual keys need no copy.
        if let Ok(text) = key.cast_exact::<PyString>() {
            let item = text.to_str()?.as_bytes();
            return Ok(self.0.of(b"", item).contains(item));
        }
        if let ([whole], Ok(number)) = (&self.0.filters[..], key.cast_exact::<PyInt>())
            && let Ok(id) = number.extract::<u64>()
        {
            return Ok(whole.contains(id));
        }
        let (scope, mut item) = match key.cast::<PyTuple>() {
            Err(_) => (Scope::default(), Keys::of_one("the item", key)?),
            Ok(pair) if pair.len() == 2 => {
                (pair.get_item(0)?.extract()?, Keys::of_one("the item", &pair.get_item(1)?)?)
            }
            Ok(_) => return Err(PyTypeError::new_err("a key is an item, or (scope, item)")),
        };
        item.spell_ids();
        let (scope, item) = (&scope.0[..], item.spelling(0));
        Ok(self.0.of(scope, item).contains((scope, item)))
    }

    fn _add(&self, item: &Any<'_>, scope: Scope) -> PyResult<()> {
        let keys = Keys::of_one("the item", item)?;
        self.0.act_on_items(item.py(), Action::Insert(None), &scope.0, &keys).map(drop)
    }

    /// Copying all the items first would take longer than looking them up.
    fn _contains(&self, items: &Any<'_>, scope: Scope) -> PyResult<Answers> {
        let mut maybe_present = Vec::new();
        let mut look_up = |keys: &mut Keys| {
            let outcome = self.0.act_on_items(items.py(), Action::LookUp, &scope.0, keys)?;
            maybe_present.extend(outcome.maybe_present);
            keys.clear();
            Ok(())
        };
        let mut rest = Keys::read_in_steps("items", items, STEP_KEYS, &mut look_up)?;
        look_up(&mut rest)?;
        Ok(Answers { maybe_present, is_array: rest.is_array })
    }

    fn _contains_rows(&self, items: &Any<'_>, scopes: &Any<'_>) -> PyResult<Answers> {
        let table = Table::read(items, scopes, None)?;
        let outcome = self.0.act_on_rows(items.py(), Action::LookUp, &table)?;
        Ok(Answers { maybe_present: outcome.maybe_present, is_array: true })
    }

    fn _insert(&self, items: &Any<'_>, scope: Scope, time: Option<Time>) -> PyResult<usize> {
        let (action, keys) = (Action::Insert(time.map(|it| it.0)), Keys::read("items", items)?);
        Ok(self.0.act_on_items(items.py(), action, &scope.0, &keys)?.inserted())
    }

    fn _insert_rows(
        &self,
        items: &Any<'_>,
        scopes: &Any<'_>,
        times: Option<&Any<'_>>,
    ) -> PyResult<usize> {
        let table = Table::read(items, scopes, times)?;
        Ok(self.0.act_on_rows(items.py(), Action::Insert(None), &table)?.inserted())
    }

    fn _remove(&self, items: &Any<'_>, scope: Scope, cut_off: Option<Time>) -> PyResult<()> {
        let (action, keys) = (Action::Remove(cut_off.map(|it| it.0)), Keys::read("items", items)?);
        self.0.act_on_items(items.py(), action, &scope.0, &keys).map(drop)
    }

    fn _forget(&self, scopes: &Any<'_>, cut_off: Option<Time>) -> PyResult<()> {
        let (keys, cut_off) = (Keys::read("scopes", scopes)?, cut_off.map(|it| it.0));
        // A part that does not hold a scope takes no harm from forgetting it.
        for filter in &self.0.filters {
            let now = self.0.clock.now();
            with_items!(keys, |scopes| filter.forget(scopes, cut_off, now))
                .map_err(Failure::from)?;
        }
        Ok(())
    }

    fn _clear(&self) {
        self.0.filters.iter().for_each(|filter| filter.clear(self.0.clock.now()));
    }

    /// One for each part.
    fn _specs(&self) -> Vec<Record<Spec>> {
        all(self.0.filters.iter().map(filter::Filter::spec).collect())
    }

    /// One for each part.
    fn _stats(&self) -> Vec<Record<Stats>> {
        self.0.maintain();
        all(self.0.filters.iter().map(|filter| filter.stats(self.0.clock.now())).collect())
    }
}
