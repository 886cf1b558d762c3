//! Export, restore and merge. All of these block.

use std::io::Read;

use tracing::info;

use crate::filter::{self, Filter, Image, MergeOp, Origin, ReadError};
use crate::limits::MERGE_SOURCES_MAX;
use crate::model::{Partition, read_parts, verify_part};
use crate::store::apply::NewBits;
use crate::store::{Entry, Error, Store, check_name};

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
            Ok(entry) => Ok(Some(entry.version())),
            Err(_) => self.catalog.check_not_full().map(|()| None),
        };
        self.catch_up_blocking()?;
        check_vacancy()?;
        self.free_dropped();
        let filter = self.read_export(file)?;
        // No one restores a filter in order to have it dropped at once.
        if filter.attributes().is_due(self.now()) {
            filter.lift_expiry();
        }
        // `BF.LOADCHUNK` has made the key already, and a dump brings neither a name nor an expiry.
        if let Some(awaiting) =
            self.catalog.peek(name, Filter::attributes).filter(|it| it.is_loading)
        {
            filter.edit_attributes(|it| {
                (it.key, it.expires_at) = (awaiting.key.clone(), awaiting.expires_at)
            });
        }
        self.submit_restore(name, filter, check_vacancy)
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
        self.catch_up_blocking()?;
        // A shared log's records must go on being applied. They end the replacement if they have to.
        let _control = if self.shares_log() { None } else { Some(self.control.lock()) };
        let named = self.catalog.get(name)?;
        let version = named.version();
        if self.rebuilds.is_running(name) {
            return Err(Error::Rebuilding(name.into()));
        }
        let sources = source_names.iter().map(|name| self.catalog.get(name));
        let sources = sources.collect::<Result<Vec<_>, _>>()?;
        let sources: Vec<_> = sources.iter().map(|source| &source.filter).collect();

        let replacement =
            named.filter.prepare_merge(op, &sources, self.now()).map_err(|error| match error {
                filter::Error::Unmergeable { source_index, problem } => Error::Unmergeable {
                    name: source_index.map_or(name, |index| &source_names[index]).into(),
                    problem,
                },
                other => other.into(),
            })?;
        let entry = self.submit_bits(name, version, NewBits::Beside(&named, replacement))?;
        info!(filter = name, ?op, sources = ?source_names, "merged");
        Ok(entry)
    }

    /// Restores each part of an export as a filter of its own, and returns their names in the order
    /// of the partitions.
    pub(crate) fn restore_parts(&self, file: impl Read) -> Result<Vec<String>, Error> {
        let mut names = Vec::new();
        read_parts(file, |partition, part| {
            let name = format!("export-{}", partition.unwrap_or(Partition::WHOLE).index);
            let filter = Filter::read_from(part, &self.budget, self.now())?;
            self.submit_restore(&name, filter, || Ok(None))?;
            names.push(name);
            Ok::<_, Error>(())
        })?;
        Ok(names)
    }

    /// Reads this partition's part of a partitioned export, or all of a plain one.
    fn read_export(&self, file: impl Read) -> Result<Filter, Error> {
        let mut own = None;
        read_parts(file, |partition, part| match partition {
            Some(Partition { count, .. }) if count != self.partition.count => {
                Err(Error::BadFile(format!(
                    "is from a cluster of {count} partitions, and can be restored only to one of as many"
                )))
            }
            // The other parts are checked too, so that all partitions refuse a damaged file alike.
            Some(other) if other != self.partition => Ok(verify_part(part)?),
            _ => {
                own = Some(Filter::read_from(part, &self.budget, self.now())?);
                Ok(())
            }
        })?;
        Ok(own.ok_or(ReadError::Cut)?)
    }
}
