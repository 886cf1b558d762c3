//! The calls to a server. `python/bloomgate/_calls.py` has their names for users, and their docs.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use bloomgate::bindings::StagedFile;
use bloomgate::client::{self, Batch, Builder, Client, Outcomes, Removed, RowsInserted, Update};
use bloomgate::filter::MergeOp;
use parking_lot::Mutex;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tokio::fs::File;

use crate::call::Call;
use crate::errors::Failure;
use crate::export_file::refuse_cluster_snapshot;
use crate::fork::ProcessLocal;
use crate::keys::{Keys, Scope, refuse_bare_string, with_items};
use crate::rebuild::Rebuild;
use crate::results::{Answers, Record, all};
use crate::runtime::Runtime;
use crate::settings::Settings;
use crate::table::Table;
use crate::time::{Span, Time};

type Any<'py> = Bound<'py, PyAny>;

/// A client that makes new connections in each process that uses it.
#[pyclass(frozen, module = "bloomgate._native")]
pub(crate) struct Connection {
    builder: Builder,
    /// `None` once it is closed. The lock is held only with the GIL.
    open: Mutex<Option<ProcessLocal<(Client, Arc<Runtime>)>>>,
}

impl Connection {
    fn open(builder: &Builder) -> PyResult<ProcessLocal<(Client, Arc<Runtime>)>> {
        let runtime = Arc::new(Runtime::new()?);
        let context = runtime.enter();
        let client = builder.clone().connect_lazily().map_err(Failure::from)?;
        drop(context);
        Ok(ProcessLocal::new((client, runtime)))
    }

    fn own(&self) -> PyResult<(Client, Arc<Runtime>)> {
        loop {
            let own = self.open.lock().as_ref().map(|open| open.get().cloned());
            match own.ok_or_else(|| PyRuntimeError::new_err("the client is closed"))? {
                Some(own) => return Ok(own),
                None => *self.open.lock() = Some(Self::open(&self.builder)?),
            }
        }
    }

    fn call<T, F>(&self, make: impl FnOnce(Client) -> F) -> PyResult<Call>
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
        F: Future<Output = Result<T, Failure>> + Send + 'static,
    {
        let (client, runtime) = self.own()?;
        Ok(Call::new(&runtime, make(client)))
    }
}

#[pymethods]
impl Connection {
    #[new]
    fn new(settings: Settings<'_>) -> PyResult<Self> {
        let builder = settings.builder()?;
        Ok(Self { open: Mutex::new(Some(Self::open(&builder)?)), builder })
    }

    /// Calls that are under way hold the runtime, and end as they would have.
    fn close(&self) {
        self.open.lock().take();
    }

    fn contains(
        &self,
        filter: String,
        items: &Any<'_>,
        scope: Scope,
        token: String,
    ) -> PyResult<Call> {
        let (scope, keys) = (scope.into_text()?, Keys::read("items", items)?);
        self.call(|client| async move {
            let answers = with_items!(keys, |items| client
                .contains_after(&filter, &scope, items, &token)
                .await);
            Ok(Answers { maybe_present: answers?, is_array: keys.is_array })
        })
    }

    fn screen(
        &self,
        filter: String,
        items: &Any<'_>,
        scope: Scope,
        token: String,
        timeout: Span,
    ) -> PyResult<Call> {
        let (scope, keys) = (scope.into_text()?, Keys::read("items", items)?);
        self.call(|client| async move {
            let screened = with_items!(keys, |items| client
                .screen_after(&filter, &scope, items, &token, timeout.0)
                .await);
            Ok((
                Answers { maybe_present: screened.maybe_present, is_array: keys.is_array },
                screened.error.map(Failure::from),
            ))
        })
    }

    fn contains_any(
        &self,
        filters: &Any<'_>,
        items: &Any<'_>,
        scope: Scope,
        token: String,
    ) -> PyResult<Call> {
        let (filters, scope) = (names("filters", filters)?, scope.into_text()?);
        let keys = Keys::read("items", items)?;
        self.call(|client| async move {
            let answers = with_items!(keys, |items| client
                .contains_any_after(&filters, &scope, items, &token)
                .await);
            Ok(Answers { maybe_present: answers?, is_array: keys.is_array })
        })
    }

    fn contains_each(
        &self,
        filters: &Any<'_>,
        items: &Any<'_>,
        scope: Scope,
        token: String,
    ) -> PyResult<Call> {
        let (filters, scope) = (names("filters", filters)?, scope.into_text()?);
        let keys = Keys::read("items", items)?;
        self.call(|client| async move {
            Ok(with_items!(keys, |items| client
                .contains_each(&filters, &scope, items, &token)
                .await)?)
        })
    }

    fn contains_rows(
        &self,
        filter: String,
        items: &Any<'_>,
        scopes: &Any<'_>,
        token: String,
    ) -> PyResult<Call> {
        let table = Table::read(items, scopes, None)?;
        self.call(|client| async move {
            let mut maybe_present = Vec::with_capacity(table.len());
            for rows in table.messages() {
                maybe_present.extend(client.contains_rows_after(&filter, rows, &token).await?);
            }
            Ok(Answers { maybe_present, is_array: true })
        })
    }

    fn explain(&self, filter: String, item: &Any<'_>, scope: Scope) -> PyResult<Call> {
        let (scope, key) = (scope.into_text()?, Keys::of_one("item", item)?);
        self.call(|client| async move {
            Ok(Record(with_items!(key, |items| client.explain(&filter, &scope, &items[0]).await)?))
        })
    }

    fn insert(
        &self,
        filter: String,
        items: &Any<'_>,
        scope: Scope,
        time: Option<Time>,
    ) -> PyResult<Call> {
        let (scope, keys) = (scope.into_text()?, Keys::read("items", items)?);
        self.call(|client| async move {
            Ok(Record(with_items!(keys, |items| match time {
                None => client.insert(&filter, &scope, items).await?,
                Some(time) => client.insert_at(&filter, &scope, items, time.0).await?,
            })))
        })
    }

    fn insert_new(
        &self,
        filter: String,
        items: &Any<'_>,
        scope: Scope,
        time: Option<Time>,
    ) -> PyResult<Call> {
        let (scope, keys) = (scope.into_text()?, Keys::read("items", items)?);
        self.call(|client| async move {
            Ok(Record(with_items!(keys, |items| match time {
                None => client.insert_new(&filter, &scope, items).await?,
                Some(time) => client.insert_new_at(&filter, &scope, items, time.0).await?,
            })))
        })
    }

    fn insert_many(
        &self,
        filter: String,
        batches: Vec<(Scope, Any<'_>)>,
        time: Option<Time>,
    ) -> PyResult<Call> {
        let mut owned = Vec::new();
        for (scope, items) in batches {
            let mut keys = Keys::read("items", &items)?;
            keys.spell_ids();
            owned.push((scope.into_text()?, keys));
        }
        self.call(|client| async move {
            let lists: Vec<_> =
                owned.iter().map(|(_, keys)| keys.spellings(0..keys.len())).collect();
            let mut batches = Vec::new();
            for ((scope, _), items) in owned.iter().zip(&lists) {
                let batch = Batch::new(scope, items);
                batches.push(if let Some(time) = time { batch.at(time.0) } else { batch });
            }
            Ok(all(client.insert_many(&filter, &batches).await?))
        })
    }

    fn insert_rows(
        &self,
        filter: String,
        items: &Any<'_>,
        scopes: &Any<'_>,
        times: Option<&Any<'_>>,
    ) -> PyResult<Call> {
        let table = Table::read(items, scopes, times)?;
        self.call(|client| async move {
            let mut total = RowsInserted::default();
            for rows in table.messages() {
                bloomgate::bindings::add_up(&mut total, client.insert_rows(&filter, rows).await?);
            }
            Ok(Record(total))
        })
    }

    fn remove(
        &self,
        filter: String,
        items: &Any<'_>,
        scope: Scope,
        cut_off: Option<Time>,
    ) -> PyResult<Call> {
        let (scope, keys) = (scope.into_text()?, Keys::read("items", items)?);
        let cut_off = cut_off.map(|it| it.0);
        self.call(|client| async move {
            Ok(Record(with_items!(keys, |items| client
                .remove(&filter, &scope, items, cut_off)
                .await)?))
        })
    }

    fn remove_rows(
        &self,
        filter: String,
        items: &Any<'_>,
        scopes: &Any<'_>,
        cut_off: Option<Time>,
    ) -> PyResult<Call> {
        let (table, cut_off) = (Table::read(items, scopes, None)?, cut_off.map(|it| it.0));
        self.call(|client| async move {
            let mut total = Removed::default();
            for rows in table.messages() {
                let removed = client.remove_rows(&filter, rows, cut_off).await?;
                client::merge_tokens(&mut total.token, &removed.token);
            }
            Ok(Record(total))
        })
    }

    fn forget(&self, filter: String, scopes: &Any<'_>, cut_off: Option<Time>) -> PyResult<Call> {
        let (keys, cut_off) = (Keys::read("scopes", scopes)?, cut_off.map(|it| it.0));
        self.call(|client| async move {
            Ok(Record(with_items!(keys, |scopes| client.forget(&filter, scopes, cut_off).await)?))
        })
    }

    fn report_outcomes(&self, filter: String, counts: (u32, u32, u32)) -> PyResult<Call> {
        let mut outcomes = Outcomes::default();
        (outcomes.true_absents, outcomes.false_maybes, outcomes.false_absents) = counts;
        self.call(|client| async move {
            Ok(client.report_outcomes(&filter, outcomes).await.map(nothing)?)
        })
    }

    fn create(&self, name: String, settings: Settings<'_>) -> PyResult<Call> {
        let spec = settings.spec()?;
        self.call(|client| async move { Ok(Record(client.create(&name, &spec).await?)) })
    }

    fn info(&self, name: String) -> PyResult<Call> {
        self.call(|client| async move { Ok(Record(client.info(&name).await?)) })
    }

    fn list_filters(&self) -> PyResult<Call> {
        self.call(|client| async move { Ok(all(client.list().await?)) })
    }

    fn update(
        &self,
        name: String,
        retention: Option<Span>,
        no_grow: Option<bool>,
        shards: Option<u32>,
    ) -> PyResult<Call> {
        let mut update = Update::default();
        (update.retention, update.no_grow, update.shards) =
            (retention.map(|it| it.0), no_grow, shards);
        self.call(|client| async move { Ok(Record(client.update(&name, &update).await?)) })
    }

    fn clear(&self, name: String) -> PyResult<Call> {
        self.call(|client| async move { Ok(Record(client.clear(&name).await?)) })
    }

    fn drop(&self, name: String) -> PyResult<Call> {
        self.call(|client| async move { Ok(client.drop_filter(&name).await.map(nothing)?) })
    }

    fn merge(&self, destination: String, sources: &Any<'_>, intersect: bool) -> PyResult<Call> {
        let sources = names("sources", sources)?;
        let op = if intersect { MergeOp::Intersection } else { MergeOp::Union };
        self.call(
            |client| async move { Ok(Record(client.merge(&destination, op, &sources).await?)) },
        )
    }

    fn snapshot(&self) -> PyResult<Call> {
        self.call(|client| async move { Ok(Record(client.snapshot().await?)) })
    }

    fn export(&self, name: String, path: PathBuf) -> PyResult<Call> {
        let failed = Failure::of_file(&path);
        self.call(|client| async move {
            let staged = StagedFile::create(&path).map_err(&failed)?;
            let file = File::from_std(staged.file().try_clone().map_err(&failed)?);
            let bytes = client.export(&name, file, |_, _| ()).await?;
            let committed = tokio::task::spawn_blocking(|| staged.commit()).await;
            committed.unwrap_or_else(|cause| Err(io::Error::other(cause))).map_err(failed)?;
            Ok(bytes)
        })
    }

    fn restore(&self, name: String, path: PathBuf, replace: bool) -> PyResult<Call> {
        refuse_cluster_snapshot(&path)?;
        self.call(|client| async move {
            let file = File::open(&path).await.map_err(Failure::of_file(&path))?;
            Ok(Record(client.restore(&name, replace, file, |_| ()).await?))
        })
    }

    fn begin_rebuild(&self, name: String, settings: Settings<'_>) -> PyResult<Call> {
        let options = settings.rebuild_options()?;
        let (client, runtime) = self.own()?;
        Ok(Call::new(&Arc::clone(&runtime), async move {
            Ok(Rebuild::new(client.begin_rebuild(&name, &options).await?, runtime))
        }))
    }

    fn cancel_rebuild(&self, name: String) -> PyResult<Call> {
        self.call(|client| async move { Ok(client.cancel_rebuild(&name).await?) })
    }
}

/// Python's `None`. A `()` would become an empty tuple.
pub(crate) fn nothing((): ()) -> Option<bool> {
    None
}

fn names(name: &str, values: &Any<'_>) -> PyResult<Vec<String>> {
    refuse_bare_string(name, values)?;
    values.try_iter()?.map(|value| value?.extract()).collect()
}

/// Combines insert tokens into one short token that stands for them all.
#[pyfunction]
pub(crate) fn merge_tokens(tokens: &Any<'_>) -> PyResult<String> {
    let mut all = String::new();
    names("tokens", tokens)?.iter().for_each(|token| client::merge_tokens(&mut all, token));
    Ok(all)
}
