//! The calls about whole filters. `python/bloomgate/_calls.py` has their docs.

use std::io;
use std::path::PathBuf;

use bloomgate::bindings::StagedFile;
use bloomgate::client::Update;
use bloomgate::filter::MergeOp;
use pyo3::prelude::*;
use tokio::fs::File;

use crate::call::{Call, NONE};
use crate::errors::Failure;
use crate::export_file::refuse_cluster_snapshot;
use crate::keys::names;
use crate::rebuild::Rebuild;
use crate::results::{Record, all};
use crate::settings::Settings;
use crate::time::Span;

#[pyfunction]
pub(crate) fn create(name: String, settings: Settings<'_>) -> PyResult<Call> {
    let spec = settings.spec()?;
    Ok(Call::new(move |client| async move { Ok(Record(client.create(&name, &spec).await?)) }))
}

#[pyfunction]
pub(crate) fn info(name: String) -> Call {
    Call::new(move |client| async move { Ok(Record(client.info(&name).await?)) })
}

#[pyfunction]
pub(crate) fn list_filters() -> Call {
    Call::new(move |client| async move { Ok(all(client.list().await?)) })
}

#[pyfunction]
pub(crate) fn update(
    name: String,
    retention: Option<Span>,
    no_grow: Option<bool>,
    shards: Option<u32>,
) -> Call {
    let mut update = Update::default();
    (update.retention, update.no_grow, update.shards) = (retention.map(|it| it.0), no_grow, shards);
    Call::new(move |client| async move { Ok(Record(client.update(&name, &update).await?)) })
}

#[pyfunction]
pub(crate) fn clear(name: String) -> Call {
    Call::new(move |client| async move { Ok(Record(client.clear(&name).await?)) })
}

#[pyfunction]
pub(crate) fn drop_filter(name: String) -> Call {
    Call::new(move |client| async move { Ok(client.drop_filter(&name).await.map(|()| NONE)?) })
}

#[pyfunction]
pub(crate) fn merge(
    destination: String,
    sources: &Bound<'_, PyAny>,
    intersect: bool,
) -> PyResult<Call> {
    let sources = names("sources", sources)?;
    let op = if intersect { MergeOp::Intersection } else { MergeOp::Union };
    Ok(Call::new(move |client| async move {
        Ok(Record(client.merge(&destination, op, &sources).await?))
    }))
}

#[pyfunction]
pub(crate) fn snapshot() -> Call {
    Call::new(move |client| async move { Ok(Record(client.snapshot().await?)) })
}

#[pyfunction]
pub(crate) fn export(name: String, path: PathBuf) -> Call {
    let failed = Failure::of_file(&path);
    Call::new(move |client| async move {
        let staged = StagedFile::create(&path).map_err(&failed)?;
        let file = File::from_std(staged.file().try_clone().map_err(&failed)?);
        let bytes = client.export(&name, file, |_, _| ()).await?;
        let committed = tokio::task::spawn_blocking(|| staged.commit()).await;
        committed.unwrap_or_else(|cause| Err(io::Error::other(cause))).map_err(failed)?;
        Ok(bytes)
    })
}

#[pyfunction]
pub(crate) fn restore(name: String, path: PathBuf, replace: bool) -> PyResult<Call> {
    refuse_cluster_snapshot(&path)?;
    Ok(Call::new(move |client| async move {
        let file = File::open(&path).await.map_err(Failure::of_file(&path))?;
        Ok(Record(client.restore(&name, replace, file, |_| ()).await?))
    }))
}

#[pyfunction]
pub(crate) fn begin_rebuild(name: String, settings: Settings<'_>) -> PyResult<Call> {
    let options = settings.rebuild_options()?;
    Ok(Call::new(move |client| async move {
        Ok(Rebuild::new(client.begin_rebuild(&name, &options).await?))
    }))
}

#[pyfunction]
pub(crate) fn cancel_rebuild(name: String) -> Call {
    Call::new(move |client| async move { Ok(client.cancel_rebuild(&name).await?) })
}
