//! Whole filters on the move: export, restore and merge. All of these block.

use std::io::Read;

use tracing::info;

use super::{Entry, Error, Store, check_name};
use crate::filter::{self, Filter, Image, MergeOp, Origin};
use crate::limits::MERGE_SOURCES_MAX;

impl Store {
    /// A filter as it is now, to be written out while inserts go on.
    pub(crate) fn export(&self, name: &str) -> Result<Image, Error> {
        self.catalog.with(name, |named| named.filter.image(Origin::default(), self.now()))
    }

    /// Reads a filter file beside whatever has the name, and puts it in that one's place only once
    /// all of it has been checked and is durable.
    pub(crate) fn restore(
        &self,
        name: &str,
        replace: bool,
        file: impl Read,
    ) -> Result<Entry, Error> {
        check_name(name)?;
        let check_vacancy = || match self.catalog.entry(name) {
            Ok(_) if !replace => Err(Error::Exists(name.into())),
            Ok(_) => Ok(()),
            Err(_) => self.check_filter_count(),
        };
        check_vacancy()?;
        self.free_dropped();
        let filter = Filter::read_from(file, &self.budget, self.now())?;

        let _control = self.control.lock();
        check_vacancy()?;
        let entry = self.install(name, filter)?;
        info!(filter = name, "restored");
        Ok(entry)
    }

    pub(crate) fn merge(
        &self,
        name: &str,
        op: MergeOp,
        source_names: &[String],
    ) -> Result<Entry, Error> {
        if source_names.len() > MERGE_SOURCES_MAX {
            let problem =
                format!("has {} names; the limit is {MERGE_SOURCES_MAX}", source_names.len());
            return Err(filter::Error::invalid("sources", problem).into());
        }
        let _control = self.control.lock();
        let named = self.catalog.get(name)?;
        let sources = source_names
            .iter()
            .map(|name| self.catalog.get(name))
            .collect::<Result<Vec<_>, _>>()?;
        let sources: Vec<_> = sources.iter().map(|source| &source.filter).collect();

        let replacement =
            named.filter.prepare_merge(op, &sources, self.now()).map_err(|error| match error {
                filter::Error::Unmergeable { source_index, problem } => Error::Unmergeable {
                    name: source_index.map_or(name, |index| &source_names[index]).into(),
                    problem,
                },
                other => other.into(),
            })?;
        let version = named.version().next();
        let saved = self.log_install(name, version, replacement.filter())?;
        // Only a clear or an update could have ended the replacement, and those need the lock.
        replacement.commit()?;
        named.advance();
        named.note_saved(saved);
        info!(filter = name, ?op, sources = ?source_names, "merged");
        Ok(Entry::Ready(named))
    }
}
