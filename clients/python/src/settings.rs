//! The settings that Python gives a client, a filter and a rebuild, each as a dict.

use std::time::Duration;

use bloomgate::client::{Builder, Client, RebuildOptions};
use bloomgate::filter::{Layout, Spec};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::errors::Failure;
use crate::time::Span;

#[derive(FromPyObject)]
pub(crate) struct Settings<'py>(Bound<'py, PyDict>);

impl<'py> Settings<'py> {
    /// The arguments of `Client`, with its files read.
    pub(crate) fn builder(&self) -> PyResult<Builder> {
        let mut builder = Client::builder(&self.get::<String>("address")?)
            .timeout(self.get::<Span>("timeout")?.0)
            .retries(self.get("retries")?)
            .route_directly(self.get("route_directly")?);
        if let Some(token) = self.get::<Option<String>>("token")? {
            builder = builder.token(&token);
        }
        if self.get("tls")? {
            builder = builder.tls();
        }
        if let Some(pem) = self.get::<Option<Vec<u8>>>("ca_cert")? {
            builder = builder.ca_cert(pem);
        }
        if let Some((chain, key)) = self.get::<Option<(Vec<u8>, Vec<u8>)>>("identity")? {
            builder = builder.client_cert(chain, key);
        }
        if let Some(name) = self.get::<Option<String>>("server_name")? {
            builder = builder.server_name(&name);
        }
        Ok(builder)
    }

    /// The arguments of `Client.create` and of `Filter`.
    pub(crate) fn spec(&self) -> PyResult<Spec> {
        let mut spec = Spec::new(self.get("capacity")?);
        spec.false_positive_rate = self.get("false_positive_rate")?;
        spec.retention = self.duration("retention")?;
        spec.rotate_every = self.duration("rotate_every")?;
        spec.no_grow = self.get("no_grow")?;
        spec.shards = self.get("shards")?;
        spec.seed = self.get("seed")?;
        spec.layout = self.layout()?;
        Ok(spec)
    }

    /// The arguments of `Client.begin_rebuild`.
    pub(crate) fn rebuild_options(&self) -> PyResult<RebuildOptions> {
        let mut options = RebuildOptions::default();
        options.source_lag = self.get::<Span>("source_lag")?.0;
        options.force = self.get("force")?;
        options.headroom = self.get("headroom")?;
        options.capacity = self.get("capacity")?;
        options.false_positive_rate = self.get("false_positive_rate")?;
        options.retention = self.duration("retention")?;
        options.rotate_every = self.duration("rotate_every")?;
        options.layout = self.layout()?;
        options.drop_removals = self.get("drop_removals")?;
        options.drop_layers = self.get("drop_layers")?;
        Ok(options)
    }

    /// An error keeps its class, and gains the setting's name.
    fn get<T: FromPyObjectOwned<'py>>(&self, name: &str) -> PyResult<T> {
        let py = self.0.py();
        self.0.as_any().get_item(name)?.extract::<T>().map_err(|error| {
            let error: PyErr = error.into();
            PyErr::from_type(error.get_type(py), format!("{name}: {}", error.value(py)))
        })
    }

    fn duration(&self, name: &str) -> PyResult<Option<Duration>> {
        Ok(self.get::<Option<Span>>(name)?.map(|span| span.0))
    }

    fn layout(&self) -> PyResult<Option<Layout>> {
        let Some(name) = self.get::<Option<String>>("layout")? else { return Ok(None) };
        let invalid = |problem| Failure::invalid(format!("layout is {name:?}; {problem}"));
        Ok(Some(name.parse().map_err(invalid)?))
    }
}
