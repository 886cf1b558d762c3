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
use pyo3::types::PyTuple;

use crate::errors::Failure;
use crate::export_file;
use crate::keys::{Keys, Scope, with_items};
use crate::parts::{Action, Parts};
use crate::results::{Answers, Record, all};
use crate::settings::Settings;
use crate::table::Table;
use crate::time::Time;

type Any<'py> = Bound<'py, PyAny>;

#[pyclass(frozen, module = "bloomgate._native")]
pub(crate) struct Filter(Parts);

#[pymethods]
impl Filter {
    #[new]
    fn new(settings: Settings<'_>) -> PyResult<Self> {
        let clock = Clock::new();
        let filter =
            filter::Filter::new(&settings.spec()?, &MemoryBudget::unlimited(), clock.now());
        Ok(Self(Parts::new(vec![filter.map_err(Failure::from)?], clock)))
    }

    #[staticmethod]
    fn load(py: Python<'_>, path: PathBuf) -> Result<Self, Failure> {
        let clock = Clock::new();
        Ok(Self(Parts::new(py.detach(|| export_file::load(&path, clock.now()))?, clock)))
    }

    #[staticmethod]
    fn from_bytes(py: Python<'_>, export: &[u8]) -> Result<Self, Failure> {
        let clock = Clock::new();
        let filters = py.detach(|| export_file::read(export, "the data".as_ref(), clock.now()));
        Ok(Self(Parts::new(filters?, clock)))
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> Result<(), Failure> {
        let saved = py.detach(|| export_file::save(&self.0.filters, &path, self.0.clock.now()));
        saved.map_err(Failure::of_file(&path))
    }

    fn to_bytes(&self) -> PyResult<Vec<u8>> {
        let mut export = Cursor::new(Vec::new());
        write_export(&self.0.filters, &mut export, self.0.clock.now())?;
        Ok(export.into_inner())
    }

    fn __contains__(&self, key: &Any<'_>) -> PyResult<bool> {
        let (scope, mut item) = match key.cast::<PyTuple>() {
            Err(_) => (Scope::default(), Keys::of_one("the item", key)?),
            Ok(pair) if pair.len() == 2 => {
                (pair.get_item(0)?.extract()?, Keys::of_one("the item", &pair.get_item(1)?)?)
            }
            Ok(_) => return Err(PyTypeError::new_err("a key is an item, or (scope, item)")),
        };
        item.spell_ids();
        self.0.maintain();
        let (scope, item) = (&scope.0[..], item.spelling(0));
        Ok(self.0.of(scope, item).contains((scope, item)))
    }

    fn add(&self, item: &Any<'_>, scope: Scope) -> PyResult<()> {
        let keys = Keys::of_one("the item", item)?;
        self.0.act_on_items(item.py(), Action::Insert(None), &scope.0, keys).map(drop)
    }

    fn contains(&self, items: &Any<'_>, scope: Scope) -> PyResult<Answers> {
        let keys = Keys::read("items", items)?;
        let is_array = keys.is_array;
        let outcome = self.0.act_on_items(items.py(), Action::LookUp, &scope.0, keys)?;
        Ok(Answers { maybe_present: outcome.maybe_present, is_array })
    }

    fn contains_rows(&self, items: &Any<'_>, scopes: &Any<'_>) -> PyResult<Answers> {
        let table = Table::read(items, scopes, None)?;
        let outcome = self.0.act_on_rows(items.py(), Action::LookUp, &table)?;
        Ok(Answers { maybe_present: outcome.maybe_present, is_array: true })
    }

    fn insert(&self, items: &Any<'_>, scope: Scope, time: Option<Time>) -> PyResult<usize> {
        let (action, keys) = (Action::Insert(time.map(|it| it.0)), Keys::read("items", items)?);
        Ok(self.0.act_on_items(items.py(), action, &scope.0, keys)?.inserted())
    }

    fn insert_rows(
        &self,
        items: &Any<'_>,
        scopes: &Any<'_>,
        times: Option<&Any<'_>>,
    ) -> PyResult<usize> {
        let table = Table::read(items, scopes, times)?;
        Ok(self.0.act_on_rows(items.py(), Action::Insert(None), &table)?.inserted())
    }

    fn remove(&self, items: &Any<'_>, scope: Scope, cut_off: Option<Time>) -> PyResult<()> {
        let (action, keys) = (Action::Remove(cut_off.map(|it| it.0)), Keys::read("items", items)?);
        self.0.act_on_items(items.py(), action, &scope.0, keys).map(drop)
    }

    fn forget(&self, scopes: &Any<'_>, cut_off: Option<Time>) -> PyResult<()> {
        let (keys, cut_off) = (Keys::read("scopes", scopes)?, cut_off.map(|it| it.0));
        // A part that does not hold a scope takes no harm from forgetting it.
        for filter in &self.0.filters {
            let now = self.0.clock.now();
            with_items!(keys, |scopes| filter.forget(scopes, cut_off, now))
                .map_err(Failure::from)?;
        }
        Ok(())
    }

    fn clear(&self) {
        self.0.filters.iter().for_each(|filter| filter.clear(self.0.clock.now()));
    }

    /// One for each part.
    fn specs(&self) -> Vec<Record<Spec>> {
        all(self.0.filters.iter().map(filter::Filter::spec).collect())
    }

    /// One for each part.
    fn stats(&self) -> Vec<Record<Stats>> {
        self.0.maintain();
        all(self.0.filters.iter().map(|filter| filter.stats(self.0.clock.now())).collect())
    }
}
