//! What `check` or `info` reads: named filters, or the one in an export.

use std::path::Path;

use super::export_file::{ExportFile, shown};
use super::local::memory_budget;
use crate::cli::{Error, Global, show};
use crate::client::{Client, Erasure, FilterInfo, Rows};
use crate::filter::Explanation;
use crate::model::{partition_of, split_rows};
use crate::server::InProcess;
use crate::service::add_up;
use crate::store::Store;

pub(crate) struct LookupTarget {
    client: Client,
    /// Never empty.
    filters: Vec<Filter>,
    /// Holds an export in memory. It has nothing to save, so it needs no closing.
    export: Option<InProcess>,
}

struct Filter {
    /// What the output calls it.
    name: String,
    /// One name, or for a partitioned export that of each partition's part, in order. A part lacks
    /// the keys of the others, so it must be asked only about its own.
    parts: Vec<String>,
}

impl Filter {
    fn partition_of(&self, scope: &[u8], item: &[u8]) -> usize {
        partition_of(scope, item, self.parts.len() as u32) as usize
    }
}

impl LookupTarget {
    /// There must be at least one name.
    pub(crate) async fn named(names: &[&str], global: &Global) -> Result<Self, Error> {
        let filters =
            names.iter().map(|&name| Filter { name: name.into(), parts: vec![name.into()] });
        Ok(Self { client: global.connect().await?, filters: filters.collect(), export: None })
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
        Ok(Self {
            client: server.client(),
            filters: vec![Filter { name, parts }],
            export: Some(server),
        })
    }

    pub(crate) fn names(&self) -> Vec<&str> {
        self.filters.iter().map(|filter| &*filter.name).collect()
    }

    /// A list of answers for each filter. Without `per_filter`, there may be one list for them all.
    pub(crate) async fn contains(
        &self,
        scope: &str,
        items: &[Vec<u8>],
        per_filter: bool,
    ) -> Result<Vec<Vec<bool>>, Error> {
        Ok(match &self.filters[..] {
            [Filter { parts, .. }] if parts.len() == 1 => {
                vec![self.client.contains(&parts[0], scope, items).await?]
            }
            [_] => {
                let mut rows = Rows::default();
                items.iter().for_each(|item| rows.push(scope, item, None));
                self.contains_rows(&rows).await?
            }
            _ if per_filter => self.client.contains_each(&self.names(), scope, items, "").await?,
            _ => vec![self.client.contains_any(&self.names(), scope, items).await?],
        })
    }

    /// A list of answers for each filter.
    pub(crate) async fn contains_rows(&self, rows: &Rows) -> Result<Vec<Vec<bool>>, Error> {
        let mut lists = Vec::new();
        for filter in &self.filters {
            if let [name] = &filter.parts[..] {
                lists.push(self.client.contains_rows(name, rows.clone()).await?);
                continue;
            }
            let mut of_parts = Vec::new();
            for (name, own) in filter.parts.iter().zip(split_rows(rows, filter.parts.len() as u32))
            {
                let answers = match own.is_empty() {
                    true => Vec::new(),
                    false => self.client.contains_rows(name, own).await?,
                };
                of_parts.push(answers.into_iter());
            }
            let partitions = rows.iter().map(|(scope, item, _)| filter.partition_of(scope, item));
            lists.push(partitions.map(|part| of_parts[part].next().unwrap_or(true)).collect());
        }
        Ok(lists)
    }

    /// Why each filter answers as it does.
    pub(crate) async fn explain(
        &self,
        scope: &[u8],
        item: &[u8],
    ) -> Result<Vec<Explanation>, Error> {
        let text = str::from_utf8(scope).map_err(|_| {
            let scope = show::excerpt(scope);
            Error::Failed(format!("--explain takes only scopes that are UTF-8, not \"{scope}\""))
        })?;
        let mut explanations = Vec::new();
        for filter in &self.filters {
            let name = &filter.parts[filter.partition_of(scope, item)];
            explanations.push(self.client.explain(name, text, item).await?);
        }
        Ok(explanations)
    }

    /// Of the `nth` filter. The parts of an export are added up as their cluster would add them.
    pub(crate) async fn info(&self, nth: usize) -> Result<FilterInfo, Error> {
        let filter = &self.filters[nth];
        let info = if let [name] = &filter.parts[..] {
            self.client.info(name).await?
        } else {
            let mut parts = Vec::new();
            for name in &filter.parts {
                parts.push(Some(self.client.info(name).await?.into()));
            }
            add_up(parts).map_err(|error| Error::Failed(error.to_string()))?
        };
        // A file keeps its bits, whatever date the copy in memory gives for them.
        let erasure =
            info.erasure.filter(|&it| self.export.is_none() || it == Erasure::NeedsRebuild);
        Ok(FilterInfo { name: filter.name.clone(), erasure, ..info })
    }
}
