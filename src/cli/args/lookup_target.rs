//! The filter that `check` or `info` reads: a named one, or the one in an export.

use std::path::Path;

use super::export_file::{ExportFile, shown};
use super::local::memory_budget;
use crate::cli::{Error, Global};
use crate::client::{Client, Erasure, FilterInfo};
use crate::model::partition_of;
use crate::server::InProcess;
use crate::service::add_up;
use crate::store::Store;

pub(crate) struct LookupTarget {
    client: Client,
    /// One name, or for a partitioned export that of each partition's part, in order. A part lacks
    /// the keys of the others, so it must be asked only about its own.
    parts: Vec<String>,
    /// What `info` calls it.
    name: String,
    /// Holds an export in memory. It has nothing to save, so it needs no closing.
    export: Option<InProcess>,
}

impl LookupTarget {
    pub(crate) async fn named(name: &str, global: &Global) -> Result<Self, Error> {
        let client = global.connect().await?;
        Ok(Self { client, parts: vec![name.into()], name: name.into(), export: None })
    }

    /// Loads an export. `piped` is how the command is told to read one from standard input.
    pub(crate) async fn export(path: &Path, piped: &str) -> Result<Self, Error> {
        let (name, store) = (shown(path), Store::in_memory(memory_budget()?));
        let parts = ExportFile::open(path, piped).and_then(|file| {
            store.restore_parts(file.reader()).map_err(|error| Error::Failed(error.to_string()))
        });
        let parts = parts.map_err(|error| error.during(format_args!("cannot read {name}")))?;
        let server = InProcess::over(store).await;
        let server = server.map_err(|error| Error::Failed(error.to_string()))?;
        Ok(Self { client: server.client(), parts, name, export: Some(server) })
    }

    pub(crate) async fn contains(
        &self,
        scope: &str,
        items: &[Vec<u8>],
    ) -> Result<Vec<bool>, Error> {
        if let [name] = &self.parts[..] {
            return Ok(self.client.contains(name, scope, items).await?);
        }
        let mut places = vec![Vec::new(); self.parts.len()];
        for (place, item) in items.iter().enumerate() {
            let partition = partition_of(scope.as_bytes(), item, self.parts.len() as u32);
            places[partition as usize].push(place);
        }
        let mut answers = vec![true; items.len()];
        for (name, places) in self.parts.iter().zip(places).filter(|(_, it)| !it.is_empty()) {
            let own: Vec<_> = places.iter().map(|&place| &items[place]).collect();
            for (place, maybe) in places.iter().zip(self.client.contains(name, scope, &own).await?)
            {
                answers[*place] = maybe;
            }
        }
        Ok(answers)
    }

    /// The parts of a partitioned export are added up as their cluster would add them.
    pub(crate) async fn info(&self) -> Result<FilterInfo, Error> {
        let info = if let [name] = &self.parts[..] {
            self.client.info(name).await?
        } else {
            let mut parts = Vec::new();
            for name in &self.parts {
                parts.push(Some(self.client.info(name).await?.into()));
            }
            add_up(parts).map_err(|error| Error::Failed(error.to_string()))?
        };
        // A file keeps its bits, whatever date the copy in memory gives for them.
        let erasure =
            info.erasure.filter(|&it| self.export.is_none() || it == Erasure::NeedsRebuild);
        Ok(FilterInfo { name: self.name.clone(), erasure, ..info })
    }
}
